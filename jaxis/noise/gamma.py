"""Gamma noise."""

from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import lax

from jaxis.core.checks import NON_NEGATIVE, POSITIVE, Number
from jaxis.core.record import number
from jaxis.noise.clock import Clock, log_change
from jaxis.noise.stream import Levels
from jaxis.numerics.gamma import LEAST_SHAPE, GammaQuantiles


class Gamma(Clock, kw_only=False):
    """Noise for `expectation` or a model: independent gamma draws, of mean `shape * scale`.

    The density is proportional to `x**(shape - 1) * exp(-x / scale)`. A draw has the broadcast shape of the two
    fields. One that would underflow is the least positive float. `"auto"` changes the scale (an Esscher tilt).

    Args:
        shape: the law's shape parameter, and not the shape of an array. Where it is 0, so is the draw.
        scale: one over the rate.
        times: pass these if the rows are the steps of a random clock: the date, in years, on which each row's step
            ends. The rows then share one tilt.

    Example:
        >>> import jax, jaxis
        >>> rare = jaxis.expectation(jax.random.key(0), lambda x: x > 20, jaxis.Gamma(shape=1, scale=1))
        >>> f"{rare.value:.0e}"
        '2e-09'
    """

    shape: Number = number(NON_NEGATIVE, ndim=None)
    scale: Number = number(POSITIVE, ndim=None)

    index: ClassVar[float] = 0.0

    def _means_and_tails(self) -> tuple[jax.Array, jax.Array]:
        return self.shape * self.scale, self.scale

    def _shapes(self) -> jax.Array:
        """For the cells. One number needs only one polynomial."""
        return jnp.maximum(self._on_cells(self.shape) if self.shape.ndim else self.shape.reshape(1, 1), LEAST_SHAPE)

    def _log_quantile(self, levels: Levels, log_stretch: jax.Array) -> jax.Array:
        shapes = self._shapes()
        still = lax.stop_gradient(shapes)

        def quantile(shapes: jax.Array) -> jax.Array:
            return GammaQuantiles.of(shapes).log_over_shape(*levels)

        if self._is_scored or not self._is_differentiated:
            return log_stretch + quantile(still)
        # Forward mode keeps the fit of the polynomials, and their slopes, out of the loop over blocks.
        value, slope = jax.jvp(quantile, (still,), (still,))
        return log_stretch + value + slope * log_change(shapes)[..., None]

    def _score(self, log_ratio: jax.Array) -> jax.Array:
        shape, scale = self._shapes()[..., None], self._on_cells(self.scale)[..., None]
        still = lax.stop_gradient(shape)
        excess = jnp.where(still > 20, (0.5 + 1 / (12 * still)) / still, jnp.log(still) - lax.digamma(still))
        return still * ((log_ratio + excess) * log_change(shape) + jnp.expm1(log_ratio) * log_change(scale))
