"""The Black-Scholes model."""

from collections.abc import Iterator
from typing import ClassVar

import jax
import jax.numpy as jnp

from jaxis.core.checks import NON_NEGATIVE, Number
from jaxis.core.record import number
from jaxis.market.curve import Curve, integral, step_integrals, values_of
from jaxis.models.bridged import Bridged, BridgedSteps, Roughness
from jaxis.models.correlated import CorrelatedModel
from jaxis.models.gaussian import GaussianSteps
from jaxis.models.step_roots import pairs_of
from jaxis.noise.source import step_lengths
from jaxis.numerics.special import safe_sqrt


class Diffusion(CorrelatedModel, Bridged):
    """Geometric Brownian motion, which the jump diffusions build on."""

    sigma: Number = number(NON_NEGATIVE, ndim=1, curve=True)

    has_built_in_law: ClassVar[bool] = True
    has_even_steps: ClassVar[bool] = True

    def steps(self, times: jax.Array, *draws: jax.Array) -> GaussianSteps:
        lengths, carry = step_lengths(times)[:, None], self.carry_by_step(times)
        if not isinstance(self.sigma, Curve):
            mean = (carry - self.sigma**2 / 2) * lengths
            return GaussianSteps(mean, self.sigma * safe_sqrt(lengths), self.correlation_root())
        variances = step_integrals(self.sigma.map(jnp.square), times)
        mean = carry * lengths - variances / 2
        if not self._has_unlike_curves:
            return GaussianSteps(mean, safe_sqrt(variances), self.correlation_root())
        # Volatilities that move apart within a step leave its returns less correlated.
        products = self.sigma.map(lambda vols: jnp.multiply(*pairs_of(jnp.asarray(vols))))
        return GaussianSteps(mean, 1.0, self.covariance_roots(step_integrals(products, times)))

    def bridged_steps(self, times: jax.Array, *draws: jax.Array, scored: bool) -> BridgedSteps:
        steps, score = self.checked_steps(times, *draws, scored=scored)
        return BridgedSteps(steps, score, steps.variances(), correlation=self._correlation_matrix())

    def roughness(self, maturity: Number) -> Roughness:
        return Roughness(correlation=self.correlation)

    @property
    def _has_unlike_curves(self) -> bool:
        return isinstance(self.sigma, Curve) and self.sigma.values.ndim > 1 and self.n_assets > 1

    def fields_without_slope(self) -> Iterator[tuple[str, jax.Array]]:
        yield from super().fields_without_slope()
        if self._has_unlike_curves:  # a step's root has a kink where an asset has no variance
            yield "sigma.values", self.sigma.values == 0

    def is_deterministic(self) -> Number:
        return jnp.all(values_of(self.sigma) == 0)

    def log_mgf(self, z: jax.Array, maturity: jax.Array) -> jax.Array:
        variance = self.sigma.map(jnp.square) if isinstance(self.sigma, Curve) else self.sigma**2
        return jnp.sum(integral(variance, maturity)) * z * (z - 1) / 2

    def has_moment(self, power: jax.Array, maturity: jax.Array) -> jax.Array:
        return jnp.ones(power.shape, bool)


class BlackScholes(Diffusion):
    """One asset or several that follow geometric Brownian motions. Paths are exact on any dates.

        dS / S = (rate - dividend_yield) dt + sigma dW

    Args:
        spot: today's price. A list makes several assets; each other field but `rate` is then one number for all of
            them, or a list with one for each.
        rate: the interest rate, continuously compounded; write 5% as 0.05. It may be a `Curve`.
        dividend_yield: the continuous yield, or a currency's foreign rate. It may be a `Curve`.
        dividends: cash dividends, as `Dividends(times, cash)`.
        sigma: the annual volatility; write 20% as 0.2. It may be a `Curve`.
        correlation: that of the Brownian motions: one number for all pairs, or a matrix of shape (assets, assets).

    Example:
        >>> import jaxis
        >>> model = jaxis.BlackScholes(spot=100, rate=0.05, sigma=0.2)
        >>> print(f"{jaxis.fourier_price(model, jaxis.European(strike=100, maturity=1)):.2f}")
        10.45
        >>> two_assets = jaxis.BlackScholes(spot=[100, 50], rate=0.05, sigma=[0.2, 0.3], correlation=0.6)
    """
