"""Poisson noise, and the likelihood ratio of every source that counts."""

import abc
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxis.core.checks import Domain, Number
from jaxis.core.limits import MAX_INTENSITY
from jaxis.core.record import number
from jaxis.noise.counts import poisson_quantile
from jaxis.noise.source import Draw, Source, Tilt, free_cells
from jaxis.noise.stream import Stream
from jaxis.numerics.special import at_least

INTENSITY = Domain(f"from 0 to {MAX_INTENSITY:,.0f}", low=0.0, high=MAX_INTENSITY, open_high=False)

# A mean of 0 stands in as this. It is too small to draw a jump, yet a path with one jump keeps a
# weight that float32 can hold, and that weight's slope is the derivative at zero intensity.
NEGLIGIBLE_MEAN = 1e-12


class Counting(Source):
    """A source whose cells hold Poisson numbers of events."""

    _tilt_kinds: ClassVar[tuple[str, ...]] = ("intensity",)

    @abc.abstractmethod
    def _expected_counts(self) -> jax.Array:
        """Of each cell."""

    def _means(self, rows: int) -> jax.Array:
        """The expected counts by date, or over all dates if `rows` is 1."""
        means = self._expected_counts()
        return at_least(means.sum(axis=0, keepdims=True) if rows == 1 else means, NEGLIGIBLE_MEAN)

    def _row_shares(self) -> jax.Array:
        """How a one-row intensity is spread over the cells."""
        means = self._means(self._cells[0])
        return means / means.sum(axis=0)

    def _tilted_means(self, tilt: Tilt) -> jax.Array:
        return self._means(1) if tilt.intensity is None else tilt.intensity

    def _neutral(self) -> Tilt:
        return Tilt(intensity=self._means(self._cells[0]))

    def _log_weight_terms(self, tilt: Tilt) -> tuple[Any, Tilt]:
        if tilt.intensity is None:
            return 0.0, Tilt()
        means = self._means(len(tilt.intensity))
        excess = tilt.intensity - means
        # log1p keeps the digits that thousands of jumps need, but loses them far below the mean.
        is_near = jnp.abs(excess) < means / 2
        near = jnp.log1p(jnp.where(is_near, excess, 0.0) / means)
        return excess.sum(), Tilt(intensity=jnp.where(is_near, -near, jnp.log(means) - jnp.log(tilt.intensity)))


class Poisson(Counting, kw_only=False):
    """Independent Poisson counts, as int32. The tilt changes their mean.

    Args:
        mean: a number or an array; a draw has its shape.
    """

    mean: Number = number(INTENSITY, ndim=None)

    @property
    def _cells(self) -> tuple[int, int]:
        return free_cells(self.mean.size)

    def _expected_counts(self) -> jax.Array:
        return jnp.reshape(self.mean, self._cells)

    def _draw_type(self) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(self.mean.shape, jnp.int32)

    def _ranks(self) -> np.ndarray:
        return np.zeros(self.mean.size)

    def _draw(self, stream: Stream, tilt: Tilt) -> Draw:
        means = self._means(self._cells[0]) if tilt.intensity is None else tilt.intensity
        is_pooled = len(means) < self._cells[0]
        if is_pooled:
            means = means * self._row_shares()
        counts = poisson_quantile(means, stream.levels(np.arange(means.size).reshape(self._cells)), stream)
        statistics = Tilt(intensity=counts.sum(axis=0, keepdims=True) if is_pooled else counts)
        return Draw(counts.reshape(*self.mean.shape, -1).astype(jnp.int32), statistics)
