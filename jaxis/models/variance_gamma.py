"""The variance gamma model of Madan, Carr and Chang (1998)."""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp

from jaxis.core.checks import NON_NEGATIVE, POSITIVE, Number, show
from jaxis.core.record import Condition, number
from jaxis.models.levy import LevyModel
from jaxis.noise.gamma import Gamma
from jaxis.noise.source import Source, step_lengths
from jaxis.numerics.complex import log_ratio


class VarianceGamma(LevyModel):
    """A Brownian motion with drift that runs on a random clock. Paths are exact on any dates.

        log S(t) = log spot + drift t + theta G(t) + sigma W(G(t))

    The clock `G(t)` is gamma, of mean `t` and variance `nu t`. The drift makes the mean price grow at
    `rate - dividend_yield`, which needs `nu * (theta + sigma**2 / 2) < 1`.

    Args:
        spot, rate, dividend_yield, dividends: as in `BlackScholes`.
        sigma: the annual volatility of the Brownian motion.
        nu: the variance of one year on the clock. It sets the kurtosis.
        theta: the annual drift of the Brownian motion, which sets the skew. In `greeks` it is `"model.theta"`.
        correlation: that of the Brownian motions. Several assets share one clock, and so one `nu`.

    Example:
        >>> import jaxis
        >>> model = jaxis.VarianceGamma(spot=100, rate=0.1, sigma=0.12, nu=0.2, theta=-0.14)
        >>> print(f"{jaxis.fourier_price(model, jaxis.European(strike=90, maturity=1)):.2f}")
        19.10
    """

    sigma: Number = number(NON_NEGATIVE, ndim=1)
    nu: Number = number(POSITIVE)
    theta: Number = number(ndim=1)

    def _conditions(self) -> Iterator[Condition]:
        yield from super()._conditions()
        growth = self.nu * self._on_the_clock(1.0)
        yield Condition(
            growth < 1,
            lambda: f"`nu` * (`theta` + `sigma`**2 / 2) must be below 1 for a finite forward, got {show(growth)}.",
        )

    def _on_the_clock(self, z: Number) -> Number:
        """The exponent of the Brownian motion."""
        return z * (self.theta + self.sigma**2 / 2 * z)

    def _exponent(self, z: jax.Array) -> jax.Array:
        brownian = self._on_the_clock(z)
        return brownian * log_ratio(-self.nu * brownian)

    def other_noise(self, times: jax.Array) -> tuple[Source, ...]:
        return (Gamma(step_lengths(times) / self.nu, self.nu, times=times),)

    def _moves(self, times: jax.Array, *draws: Any) -> tuple[jax.Array, jax.Array]:
        return self.theta * draws[0][:, None], self.sigma**2 * draws[0][:, None]

    def has_moment(self, power: jax.Array, maturity: jax.Array) -> jax.Array:
        return self.nu * self._on_the_clock(power) < 1

    def is_deterministic(self) -> Number:
        return jnp.all((self.sigma == 0) & (self.theta == 0))
