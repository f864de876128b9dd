"""The normal inverse Gaussian model of Barndorff-Nielsen (1997)."""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp

from jaxis.core.checks import POSITIVE, Number, show
from jaxis.core.record import Condition, number
from jaxis.models.levy import LevyModel
from jaxis.noise.inverse_gaussian import InverseGaussian
from jaxis.noise.source import Source, step_lengths
from jaxis.numerics.complex import reciprocal, sqrt


class NIG(LevyModel):
    """Normal inverse Gaussian: a Brownian motion that runs on a random clock. Paths are exact on any dates.

        log S(t) = log spot + drift t + beta I(t) + W(I(t))

    The clock `I(t)` is inverse Gaussian, of mean `delta t / sqrt(alpha**2 - beta**2)` and shape `(delta t)**2`. The
    drift makes the mean price grow at `rate - dividend_yield`.

    Args:
        spot, rate, dividend_yield, dividends: as in `BlackScholes`.
        alpha: how fast the tails fall: the upper at the rate `alpha - beta`, and the lower at `alpha + beta`.
        beta: the skew. It lies between `-alpha` and `alpha - 1`.
        delta: the scale, per year. With no skew, the variance is `delta / alpha` a year. In `greeks` it is
            `"model.delta"`.
        correlation: that of the Brownian motions. Several assets share one clock, and so these three fields.

    Example:
        >>> import jaxis
        >>> model = jaxis.NIG(spot=100, rate=0.05, alpha=15, beta=-5, delta=0.5)
        >>> print(f"{jaxis.fourier_price(model, jaxis.European(strike=100, maturity=1)):.2f}")
        10.28
    """

    alpha: Number = number(POSITIVE)
    beta: Number = number()
    delta: Number = number(POSITIVE)

    def _conditions(self) -> Iterator[Condition]:
        yield from super()._conditions()
        yield Condition(
            (-self.alpha < self.beta) & (self.beta < self.alpha - 1),
            lambda: (
                "`beta` must lie between -`alpha` and `alpha` - 1 for a finite forward, "
                f"got `beta` {show(self.beta)} and `alpha` {show(self.alpha)}."
            ),
        )

    def _gamma(self) -> jax.Array:
        return jnp.sqrt((self.alpha - self.beta) * (self.alpha + self.beta))

    def _exponent(self, z: jax.Array) -> jax.Array:
        root = sqrt((self.alpha - self.beta - z) * (self.alpha + self.beta + z))
        return self.delta * z * (2 * self.beta + z) * reciprocal(self._gamma() + root)

    def other_noise(self, times: jax.Array) -> tuple[Source, ...]:
        scales = self.delta * step_lengths(times)
        return (InverseGaussian(scales / self._gamma(), scales**2, times=times),)

    def _moves(self, times: jax.Array, *draws: Any) -> tuple[jax.Array, jax.Array]:
        return self.beta * draws[0][:, None], draws[0][:, None]

    def has_moment(self, power: jax.Array, maturity: jax.Array) -> jax.Array:
        return jnp.abs(self.beta + power) < self.alpha
