"""The model of Carr, Geman, Madan and Yor (2002)."""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxis.core.checks import POSITIVE, Domain, Number, show
from jaxis.core.record import Condition, number
from jaxis.models.cgmy_scheme import LEAST_Y_ON_A_CLOCK, Fields, Scheme, scheme_of
from jaxis.models.levy import LevyModel
from jaxis.noise.gamma import Gamma
from jaxis.noise.gamma_jumps import GammaJumpSums
from jaxis.noise.source import Source, step_lengths
from jaxis.numerics.complex import expm1_ratio, log_ratio


class CGMY(LevyModel):
    """Carr, Geman, Madan and Yor's model: the log price moves only by jumps. Those of size `x` come at the rate

        C exp(-M x) / x**(1 + Y)        for x > 0
        C exp(-G |x|) / |x|**(1 + Y)    for x < 0

    The drift makes the mean price grow at `rate - dividend_yield`. On a path, the smallest jumps are replaced by a
    simpler process with the same first cumulants, which moves a price by less than 0.05%.

    Args:
        spot, rate, dividend_yield, dividends: as in `BlackScholes`.
        C: the overall rate of jumps, per year.
        G: how fast the lower tail falls.
        M: how fast the upper tail falls. It must be above 1.
        Y: how much small jumps dominate; below 2. Under 0 there are finitely many jumps, at 0 the model is variance
            gamma, and near 2 it is almost Black-Scholes.
        correlation: that of the Brownian motions behind several assets. They share one random clock, and so these
            four fields.

    Example:
        >>> import jaxis
        >>> model = jaxis.CGMY(spot=100, rate=0.1, C=1, G=5, M=5, Y=0.5)
        >>> print(f"{jaxis.fourier_price(model, jaxis.European(strike=100, maturity=1)):.2f}")
        19.81
    """

    C: Number = number(POSITIVE)
    G: Number = number(POSITIVE)
    M: Number = number(Domain("above 1 for a finite forward", low=1.0, open_low=True))
    Y: Number = number(Domain("below 2", high=2.0))

    def _conditions(self) -> Iterator[Condition]:
        yield from super()._conditions()
        yield Condition(
            (self.Y > LEAST_Y_ON_A_CLOCK) | (self.n_assets == 1),
            lambda: f"With several assets `Y` must be above {LEAST_Y_ON_A_CLOCK}, got {show(self.Y)}.",
        )

    def _exponent(self, z: jax.Array) -> jax.Array:
        """Less its mean, in forms that have no pole at a `Y` of 0 or 1."""
        is_low = self.Y < 0.5

        def of_side(rate: jax.Array, move: jax.Array) -> jax.Array:
            x = move / rate
            log = x * log_ratio(x)
            power = log * expm1_ratio(jnp.where(is_low, self.Y, self.Y - 1) * log) * jnp.where(is_low, 1.0, 1 + x)
            return (power - x) * jnp.exp(lax.lgamma(2 - self.Y) + self.Y * jnp.log(rate))

        return (of_side(self.M, -z) + of_side(self.G, z)) * (self.C / jnp.where(is_low, self.Y - 1, self.Y))

    def _scheme(self, times: jax.Array) -> Scheme:
        return scheme_of(Fields(self.C, self.G, self.M, self.Y), times)

    def other_noise(self, times: jax.Array) -> tuple[Source, ...]:
        scheme = self._scheme(times)
        remainder = Gamma(scheme.shape * step_lengths(times), scheme.scale, times=times)
        return remainder, *(GammaJumpSums(law, times) for law in scheme.laws())

    def _moves(self, times: jax.Array, *draws: Any) -> tuple[jax.Array, jax.Array]:
        scheme = self._scheme(times)
        variance = draws[0] + scheme.speed * step_lengths(times)
        mean = (self.G - self.M) / 2 * variance
        for source, sums in enumerate(draws[1:]):
            mean, variance = mean + scheme.means[source] * sums, variance + scheme.variances[source] * sums
        return mean[:, None], variance[:, None]

    def _growth(self, times: jax.Array) -> jax.Array:
        return self._scheme(times).growth

    def has_moment(self, power: jax.Array, maturity: jax.Array) -> jax.Array:
        return (power > -self.G) & (power < self.M)
