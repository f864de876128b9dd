"""Lévy processes that are Brownian motions with drift, run on a random clock."""

import abc
from typing import Any, ClassVar

import jax
import jax.numpy as jnp

from jaxis.models.correlated import CorrelatedModel
from jaxis.models.gaussian import GaussianSteps
from jaxis.noise.source import step_lengths
from jaxis.numerics.special import safe_sqrt
from jaxis.runtime.promotion import standard_promotion


class LevyModel(CorrelatedModel):
    """All assets share the clock, and `correlation` is that of their Brownian motions."""

    has_built_in_law: ClassVar[bool] = True

    @abc.abstractmethod
    def _exponent(self, z: jax.Array) -> jax.Array:
        """`log E[exp(z X)]` for complex z, where X is a year's move. A last axis may run over the assets."""

    @abc.abstractmethod
    def _moves(self, times: jax.Array, *draws: Any) -> tuple[jax.Array, jax.Array]:
        """The mean and the variance of each step of X, given the clock. They broadcast to (dates, assets)."""

    def _growth(self, times: jax.Array) -> jax.Array:
        """What is taken off the drift of paths on these dates, to keep the forward."""
        return self._exponent(jnp.ones((), complex)).real

    def steps(self, times: jax.Array, *draws: Any) -> GaussianSteps:
        mean, variance = self._moves(times, *draws)
        drift = (self.carry_by_step(times) - self._growth(times)) * step_lengths(times)[:, None]
        return GaussianSteps(drift + mean, safe_sqrt(variance), self.correlation_root())

    @standard_promotion()
    def log_mgf(self, z: jax.Array, maturity: jax.Array) -> jax.Array:
        return maturity * (self._exponent(z) - z * self._exponent(jnp.ones((), complex)).real)
