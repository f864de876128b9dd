"""Bates's model."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp

from jaxis.core.checks import NON_NEGATIVE, Number
from jaxis.core.record import number
from jaxis.models.gaussian import GaussianSteps
from jaxis.models.heston import Heston
from jaxis.models.jumps import by_step, compensated_growth, jump_sums, never_jumps, until
from jaxis.noise.laws import JumpLaw, NormalJumps
from jaxis.noise.poisson import INTENSITY
from jaxis.noise.source import Source, step_lengths


class Bates(Heston):
    """Heston's model with normal jumps in the log price. The jumps are exact at any dates.

    Args:
        spot, rate, dividend_yield, dividends, variance, kappa, long_variance, vol_of_vol, spot_vol_correlation,
            n_substeps: as in `Heston`.
        jump_intensity: expected jumps a year. It may be a `Curve`.
        jump_mean: the mean of a log jump.
        jump_std: its standard deviation.
    """

    jump_intensity: Number = number(INTENSITY, curve=True)
    jump_mean: Number = number()
    jump_std: Number = number(NON_NEGATIVE)

    def _jumps(self) -> JumpLaw:
        return NormalJumps.unchecked({"intensity": self.jump_intensity, "mean": self.jump_mean, "std": self.jump_std})

    def other_noise(self, times: jax.Array) -> tuple[Source, ...]:
        return *super().other_noise(times), jump_sums(self._jumps(), times)

    def _steps_and_score(
        self, times: jax.Array, draws: Sequence[jax.Array], wants_score: bool
    ) -> tuple[GaussianSteps, jax.Array]:
        diffusion, score = super()._steps_and_score(times, draws[:-1], wants_score)
        growth = jnp.squeeze(by_step(self._jumps(), times).growth())
        return diffusion._replace(mean=(diffusion.mean - growth * step_lengths(times)) + draws[-1]), score

    def is_deterministic(self) -> Number:
        return super().is_deterministic() & never_jumps(self._jumps())

    def log_mgf(self, z: jax.Array, maturity: jax.Array) -> jax.Array:
        return super().log_mgf(z, maturity) + maturity * compensated_growth(until(self._jumps(), maturity), z)
