"""Sources of jumps whose intensity differs from one date to the next."""

from typing import Self

import jax
import jax.numpy as jnp
from jax import lax

from jaxis.core.record import subtree
from jaxis.noise.compound import CompoundPoisson
from jaxis.noise.jumping import Jumping
from jaxis.noise.poisson import EVENTS_FOR_DERIVATIVES, NEGLIGIBLE_MEAN
from jaxis.noise.replay import Replayable
from jaxis.noise.sequence import JumpSequence
from jaxis.noise.source import Draw, Tilt, step_lengths
from jaxis.noise.stream import Stream
from jaxis.numerics.special import at_least
from jaxis.runtime.fusion import total


class _Uneven(Jumping):
    """The law's own intensity is the mean over all dates. A tilt with one row scales every row alike."""

    expected: jax.Array = subtree()  # jumps in each cell

    def _means(self, rows: int) -> jax.Array:
        means = at_least(self.expected, NEGLIGIBLE_MEAN)
        return means if rows == len(means) else means.sum(axis=0, keepdims=True)

    def spread(self, kind: str, rows: int) -> jax.Array | None:
        if kind != "intensity" or rows == self.cells[0]:
            return None
        return (self._means(self.cells[0]) / self._means(1))[:, None]

    def draw(self, stream: Stream, tilt: Tilt) -> Draw:
        if self.cells[0] == 1:
            return super().draw(stream, tilt)  # type: ignore[safe-super]
        means = self._tilted_means(tilt, self.cells[0])
        shares = self.spread("intensity", len(means))
        wanted = means if shares is None else means * shares[:, 0, :, None]
        drawn = lax.stop_gradient(jnp.maximum(wanted, self._fewest()) if self._is_differentiated else wanted)
        draw = super().draw(stream, tilt | {"intensity": drawn})  # type: ignore[safe-super]
        counts = lax.stop_gradient(draw.statistics["intensity"])
        statistics = draw.statistics | {"intensity": counts if shares is None else total(counts, (0,))[None]}
        log_weight = draw.log_weight
        if self._is_differentiated:
            each_jump = stream.per_path(jnp.log(wanted / drawn))
            log_weight += stream.per_path((drawn - wanted).sum(axis=(0, 1))) + total(counts * each_jump, (0, 1))
        return draw._replace(statistics={kind: statistics[kind] for kind in tilt}, log_weight=log_weight)

    def _fewest(self) -> jax.Array:
        """The derivative in a bucket of no intensity needs some jumps there. Rows that pad the dates need none."""
        is_live = (self.times < self.times[-1]) | (step_lengths(self.times) > 0)
        return (EVENTS_FOR_DERIVATIVES * is_live / (jnp.maximum(is_live.sum(), 1) * self.cells[1]))[:, None, None]


class UnevenPoisson(_Uneven, CompoundPoisson):
    pass


class OrderedPoisson(_Uneven, Replayable):
    """Between two dates, jumps are spread evenly."""

    @classmethod
    def of(cls, source: CompoundPoisson, has_uniforms: bool) -> Self:
        """The same jumps, drawn so that a path can go through them one by one."""
        expected = source.untilted()["intensity"]
        return cls(jumps=source.jumps, times=source.times, expected=expected, has_uniforms=has_uniforms)


class UnevenSequence(_Uneven, JumpSequence):
    """Between two dates, jumps are spread evenly."""
