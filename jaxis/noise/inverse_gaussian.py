"""Inverse Gaussian noise."""

from collections.abc import Iterator
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import lax

from jaxis.core.checks import NON_NEGATIVE, Number, show
from jaxis.core.record import Condition, number
from jaxis.noise.clock import Clock, log_change
from jaxis.noise.stream import Levels
from jaxis.numerics.inverse_gaussian import half_log_quantile, half_log_slope
from jaxis.numerics.special import quotient

_LEAST_RATIO, _MOST_RATIO = 1e-12, 1e12  # of the shape to the mean; no uniform or float32 tells the rest from these


class InverseGaussian(Clock, kw_only=False):
    """Noise for `expectation` or a model: independent inverse Gaussian draws, of variance `mean**3 / shape`.

    A draw has the broadcast shape of the two fields. `"auto"` gives it an Esscher tilt.

    Args:
        mean: the mean of a draw. Where it is 0, so is the draw.
        shape: the law's shape parameter, often written λ. It may be 0 only where the mean is.
        times: as in `Gamma`.

    Example:
        >>> import jax, jaxis
        >>> clock = jaxis.InverseGaussian(mean=2, shape=8)
        >>> print(f"{jaxis.expectation(jax.random.key(0), lambda x: x**2, clock).value:.1f}")
        5.0
    """

    mean: Number = number(NON_NEGATIVE, ndim=None)
    shape: Number = number(NON_NEGATIVE, ndim=None)

    index: ClassVar[float] = 0.5

    def _conditions(self) -> Iterator[Condition]:
        yield Condition(
            (self.shape > 0) | (self.mean == 0),
            lambda: f"`shape` must be positive wherever `mean` is, got {show(self.shape)}.",
        )

    def _ratios(self) -> jax.Array:
        """The shape of the draw over its mean."""
        is_idle = self.mean == 0
        ratios = quotient(jnp.where(is_idle, 1.0, self.shape), jnp.where(is_idle, 1.0, self.mean))
        return jnp.clip(ratios, _LEAST_RATIO, _MOST_RATIO)

    def _means_and_tails(self) -> tuple[jax.Array, jax.Array]:
        return self.mean, 2 * self.mean / self._ratios()

    def _log_quantile(self, levels: Levels, log_stretch: jax.Array) -> jax.Array:
        tilted = self._on_cells(self._ratios())[..., None] * jnp.exp(-log_stretch / 2)
        still = lax.stop_gradient(tilted)
        half = half_log_quantile(still, *levels)
        if self._is_differentiated and not self._is_scored:
            half = half + half_log_slope(still, half) * log_change(tilted)
        return log_stretch / 2 + 2 * half

    def _score(self, log_ratio: jax.Array) -> jax.Array:
        mean, shape, ratios = (self._on_cells(x)[..., None] for x in (self.mean, self.shape, self._ratios()))
        excess = jnp.expm1(log_ratio)
        in_mean = lax.stop_gradient(ratios) * excess
        return in_mean * log_change(mean) + (1 - in_mean * excess * jnp.exp(-log_ratio)) / 2 * log_change(shape)
