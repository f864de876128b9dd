"""Poisson noise, and the likelihood ratio of every source that counts."""

import abc
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxis.core.checks import Domain, Number
from jaxis.core.limits import MAX_INTENSITY
from jaxis.core.record import number
from jaxis.core.tree import static
from jaxis.noise.counts import poisson_quantile
from jaxis.noise.source import Draw, Family, Geometry, Source, Tilt, free_cells
from jaxis.noise.stream import Stream
from jaxis.numerics.special import at_least

INTENSITY = Domain(f"from 0 to {MAX_INTENSITY:,.0f}", low=0.0, high=MAX_INTENSITY, open_high=False)

# A mean of 0 stands in as this. It is too small to draw a jump, yet a path with one jump keeps a
# weight that float32 can hold, and that weight's slope is the derivative at zero intensity.
NEGLIGIBLE_MEAN = 1e-12
NEVER = 1e3 * NEGLIGIBLE_MEAN  # below this mean there is nothing to tune
EVENTS_FOR_DERIVATIVES = 0.2  # a path, over all cells: the derivative in a mean needs some


class ScaledCounts(Family):
    """Poisson counts `N` with the mean `λ` in place of `μ`, whose log weight is `λ - μ + N log(μ/λ)`."""

    means: jax.Array

    def geometry(self) -> dict[str, Geometry]:
        zeros = jnp.zeros_like(self.means)
        return {"intensity": Geometry(self.means, zeros + 1, zeros, zeros + jnp.inf)}

    def log_weight_terms(self, tilt: Tilt) -> tuple[jax.Array, Tilt]:
        excess = tilt["intensity"] - self.means
        # log1p keeps the digits that thousands of jumps need, but loses them far below the mean.
        is_near = jnp.abs(excess) < self.means / 2
        near = jnp.log1p(jnp.where(is_near, excess, 0.0) / self.means)
        return excess.sum(), {"intensity": jnp.where(is_near, -near, jnp.log(self.means) - jnp.log(tilt["intensity"]))}


class Counting(Source):
    """A source whose cells hold Poisson numbers of events."""

    _is_differentiated: bool = static(False, init=False, repr=False)

    tilt_kinds: ClassVar[tuple[str, ...]] = ("intensity",)

    @abc.abstractmethod
    def _means(self, rows: int) -> jax.Array:
        """The expected counts by row, or over all rows if `rows` is 1. None is below `NEGLIGIBLE_MEAN`."""

    def family(self, rows: dict[str, int]) -> Family:
        return ScaledCounts(means=self._means(rows["intensity"]))

    def untilted(self) -> Tilt:
        return {"intensity": self._means(self.cells[0])}

    def for_derivatives(self) -> Self:
        return self._replace(_is_differentiated=True)

    def _tilted_means(self, tilt: Tilt, rows: int = 1) -> jax.Array:
        """With a last axis for the tilts."""
        return tilt["intensity"] if tilt else self._means(rows)[..., None]


class Poisson(Counting, kw_only=False):
    """Noise for `expectation` or a model: independent Poisson counts, as int32. Importance sampling changes their mean.

    Args:
        mean: the expected count, as a number or an array. A draw has its shape.

    Example:
        >>> import jax, jaxis
        >>> print(f"{jaxis.expectation(jax.random.key(0), lambda n: n >= 10, jaxis.Poisson(1)).value:.1e}")
        1.1e-07
    """

    mean: Number = number(INTENSITY, ndim=None)

    @property
    def cells(self) -> tuple[int, int]:
        return free_cells(self.mean.size)

    def _means(self, rows: int) -> jax.Array:
        means = at_least(jnp.reshape(self.mean, self.cells), NEGLIGIBLE_MEAN)
        return means if rows == len(means) else means.sum(axis=0, keepdims=True)

    def spread(self, kind: str, rows: int) -> jax.Array | None:
        return None if rows == self.cells[0] else (self._means(self.cells[0]) / self._means(1))[:, None]

    def draw_type(self) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(self.mean.shape, jnp.int32)

    def sobol_ranks(self) -> np.ndarray:
        return np.zeros(self.mean.size)

    def draw(self, stream: Stream, tilt: Tilt) -> Draw:
        means = self._tilted_means(tilt, self.cells[0])
        shares = self.spread("intensity", len(means))
        wanted = drawn = means if shares is None else means * shares[:, 0, :, None]
        must_reach_all = shares is not None and self._is_differentiated
        if must_reach_all:
            drawn = lax.stop_gradient(jnp.maximum(wanted, EVENTS_FOR_DERIVATIVES / self.mean.size))
        counts = poisson_quantile(drawn, stream.levels(np.arange(self.mean.size).reshape(self.cells)), stream)
        statistics = {"intensity": counts if shares is None else counts.sum(axis=0, keepdims=True)} if tilt else {}
        draw = Draw(counts.reshape(*self.mean.shape, -1).astype(jnp.int32), statistics)
        if not must_reach_all:
            return draw
        log_ratios = stream.per_path(drawn - wanted) + counts * stream.per_path(jnp.log(wanted / drawn))
        return draw._replace(log_weight=log_ratios.sum(axis=(0, 1)))
