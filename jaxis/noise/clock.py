"""Positive draws that can serve as the steps of a random clock, and their Esscher tilt."""

import abc
import math
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxis.core.checks import NON_NEGATIVE, Number
from jaxis.core.limits import MAX_NUMBERS_A_PATH
from jaxis.core.record import number
from jaxis.core.tree import static
from jaxis.noise.source import Draw, Family, Geometry, Source, Tilt
from jaxis.noise.stream import Levels, Stream
from jaxis.numerics.special import ratio
from jaxis.runtime.fusion import stored, total

_MOST_OWN_TILTS = 32  # more draws than this, with no dates, share one tilt
_MOST_STRETCH = 50.0  # of a tail's length, by a tilt
_FARTHEST, _FARTHEST_IN_TAIL = 14.0, 30.0  # that a tilt moves the mean: in standard deviations, and in tail lengths
_LEAST_IN_A_MODEL = 1e-10  # of the mean. No price can tell, and the reciprocal of a step's variance stays finite


class EsscherClock(Family):
    """Draws `X` weighted by `exp(s X)`, whose log weight is `log M(s) - s ΣX`, with one `s` for each column.

    Their laws are tempered stable: they are sums of jumps of density `x^(-1 - index) exp(-x / tail)`.
    """

    means: jax.Array  # of each cell
    tails: jax.Array
    index: float = static()  # 0 for a gamma law, and 1/2 for an inverse Gaussian

    def geometry(self) -> dict[str, Geometry]:
        mean, variance = self.means.sum(axis=0), (1 - self.index) * jnp.sum(self.means * self.tails, axis=0)
        tail = jnp.where(self.means > 0, self.tails, 0.0).max(axis=0)
        growth = 1 + ratio(_FARTHEST * jnp.sqrt(variance) + _FARTHEST_IN_TAIL * tail, mean)
        stretch = jnp.minimum(growth ** (1 / (1 - self.index)), _MOST_STRETCH)
        low, high = ratio(1 - _MOST_STRETCH, tail), ratio(1 - 1 / stretch, tail)
        gain = jnp.where(variance > 0, jnp.sqrt(jnp.maximum(variance, tail**2)), 1.0)
        return {"jump_size": Geometry(*(x[None] for x in (jnp.zeros_like(gain), gain, low, high)))}

    def held(self, tilt: jax.Array) -> jax.Array:
        """The same tilt, of shape (1, columns, ...), held still in lengths of the tail while the law moves.

        Near its bound, a fixed tilt would magnify each draw's move, for its weight to cancel.
        """
        return tilt * (1 - log_change(self.tails.max(axis=0))).reshape(1, -1, *[1] * (tilt.ndim - 2))

    def log_weight_terms(self, tilt: Tilt) -> tuple[jax.Array, Tilt]:
        held = self.held(tilt["jump_size"])
        log_shrink = jnp.log1p(-held * self.tails)
        exponent = jnp.expm1(self.index * log_shrink) / self.index if self.index else log_shrink
        return -jnp.sum(ratio(self.means, self.tails) * exponent), {"jump_size": -held}


class Clock(Source):
    """Independent positive draws, one for each entry of the fields. One whose mean is 0 is 0."""

    times: Number = number(NON_NEGATIVE, None, ndim=1)
    _is_differentiated: bool = static(False, init=False, repr=False)
    _is_scored: bool = static(False, init=False, repr=False)
    _is_in_a_model: bool = static(False, init=False, repr=False)

    tilt_kinds: ClassVar[tuple[str, ...]] = ("jump_size",)
    index: ClassVar[float]

    @abc.abstractmethod
    def _means_and_tails(self) -> tuple[jax.Array, jax.Array]:
        """See `EsscherClock`."""

    @abc.abstractmethod
    def _log_quantile(self, levels: Levels, log_stretch: jax.Array) -> jax.Array:
        """The log of a draw over its untilted mean, under a tilt that stretches the tail so."""

    @abc.abstractmethod
    def _score(self, log_ratio: jax.Array) -> jax.Array:
        """Zero, with the slope of the log density at this result of `_log_quantile`."""

    def _laws(self) -> dict[str, Number]:
        return {field.name: getattr(self, field.name) for field in self.number_fields() if field.name != "times"}

    @property
    def _draw_shape(self) -> tuple[int, ...]:
        return np.broadcast_shapes(*map(np.shape, self._laws().values()))

    def _check_structure(self) -> None:
        shapes = " and ".join(f"`{name}` {value.shape}" for name, value in self._laws().items())
        try:
            shape = self._draw_shape
        except ValueError:
            raise ValueError(f"The fields must broadcast together, got {shapes}.") from None
        if math.prod(shape) > MAX_NUMBERS_A_PATH:
            raise ValueError(f"A draw may hold at most {MAX_NUMBERS_A_PATH:,} numbers, got {shapes}.")
        if self.times is not None and (not shape or self.times.shape != shape[:1]):
            raise ValueError(f"`times` must hold one date for each row of {shapes}, got {self.times.shape}.")

    def draw_type(self) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(self._draw_shape, jnp.result_type(float))

    @property
    def cells(self) -> tuple[int, int]:
        size = math.prod(self._draw_shape)
        if self.times is not None:
            return len(self.times), size // len(self.times)
        return (1, size) if size <= _MOST_OWN_TILTS else (size, 1)

    def _on_cells(self, value: jax.Array) -> jax.Array:
        return jnp.broadcast_to(value, self._draw_shape).reshape(self.cells)

    def _drawn(self) -> Self:
        return lax.stop_gradient(self) if self._is_scored else self

    def family(self, rows: dict[str, int]) -> EsscherClock:
        means, tails = map(self._on_cells, self._drawn()._means_and_tails())
        return EsscherClock(means=means, tails=jnp.where(means > 0, tails, 0.0), index=self.index)

    def untilted(self) -> Tilt:
        return {"jump_size": jnp.zeros((1, self.cells[1]))}

    def sobol_ranks(self) -> np.ndarray:
        return np.repeat(0.1 + np.arange(self.cells[0]) / 4, self.cells[1])

    def for_model(self) -> Self:
        return self._replace(_is_in_a_model=True)

    def for_derivatives(self) -> Self:
        return self._replace(_is_differentiated=True)

    def for_discontinuous(self, moving: Self) -> Self:
        """Hold the draws still, and differentiate their density."""
        return self._replace(_is_scored=any(jax.tree.leaves(moving)))

    def undefined_leaves(self) -> Self:
        """A draw that is always 0 does not show what a slightly larger one would do."""
        is_idle = jnp.any(self._means_and_tails()[0] == 0)
        return super().undefined_leaves()._replace(**{name: is_idle & (x == 0) for name, x in self._laws().items()})

    def draw(self, stream: Stream, tilt: Tilt) -> Draw:
        family, levels = self.family({}), stream.levels(np.arange(math.prod(self.cells)).reshape(self.cells))
        means, log_stretch = family.means[..., None], jnp.zeros((*self.cells, 1))
        if tilt:
            log_stretch = stream.per_path(-jnp.log1p(-family.held(tilt["jump_size"]) * family.tails[..., None]))
        log_ratio = self._drawn()._log_quantile(levels, log_stretch)
        least = lax.stop_gradient(means) * _LEAST_IN_A_MODEL if self._is_in_a_model else jnp.finfo(means.dtype).tiny
        value = stored(jnp.where(means > 0, jnp.maximum(means * jnp.exp(log_ratio), least), 0.0))
        log_weight = total(jnp.where(means > 0, self._score(log_ratio), 0.0), (0, 1)) if self._is_scored else 0.0
        statistics = {kind: total(value, (0,))[None] for kind in tilt}
        return Draw(value.reshape(*self._draw_shape, -1), statistics, log_weight)


def log_change(x: jax.Array) -> jax.Array:
    """Zero, with the slope of `log(x)`, or none where `x` is 0."""
    still = lax.stop_gradient(x)
    return (x - still) * ratio(1.0, still)
