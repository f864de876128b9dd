"""The Black-Scholes model."""

from typing import ClassVar

import jax
import jax.numpy as jnp

from jaxis.core.checks import NON_NEGATIVE, Number
from jaxis.core.record import number
from jaxis.models.correlated import CorrelatedModel
from jaxis.models.gaussian import GaussianSteps
from jaxis.noise.source import step_lengths
from jaxis.numerics.special import safe_sqrt


class Diffusion(CorrelatedModel):
    """Geometric Brownian motion, which the jump diffusions build on."""

    sigma: Number = number(NON_NEGATIVE, ndim=1)

    has_built_in_law: ClassVar[bool] = True

    def steps(self, times: jax.Array, *draws: jax.Array) -> GaussianSteps:
        lengths = step_lengths(times)[:, None]
        return GaussianSteps(
            (self.rate_less_yield - self.sigma**2 / 2) * lengths,
            self.sigma * safe_sqrt(lengths),
            self.correlation_root(),
        )

    def is_deterministic(self) -> Number:
        return jnp.all(self.sigma == 0)

    def log_mgf(self, z: jax.Array, maturity: jax.Array) -> jax.Array:
        return jnp.sum(self.sigma**2) * maturity * z * (z - 1) / 2


class BlackScholes(Diffusion):
    """Correlated geometric Brownian motions.

    Args:
        spot: today's price; a vector makes several assets. Each other field but `rate` is then one
            number for all, or one for each.
        rate: the continuous interest rate.
        dividend_yield: continuous.
        sigma: the volatility, per root year.
        correlation: one number for all pairs, or a matrix.
    """
