"""Bates's model."""

from collections.abc import Sequence

import jax

from jaxis.core.checks import NON_NEGATIVE, Number
from jaxis.core.record import number
from jaxis.models.gaussian import GaussianSteps
from jaxis.models.heston import Heston
from jaxis.noise.compound import CompoundPoisson
from jaxis.noise.laws import JumpLaw, NormalJumps
from jaxis.noise.poisson import INTENSITY
from jaxis.noise.source import Source, step_lengths


class Bates(Heston):
    """Heston's model with normal jumps in the log price. The jumps are exact at any dates.

    Args:
        spot, rate, dividend_yield, variance, kappa, long_variance, vol_of_vol, spot_vol_correlation,
            n_substeps: as in `Heston`.
        jump_intensity: expected jumps a year.
        jump_mean: the mean of a log jump.
        jump_std: its standard deviation.
    """

    jump_intensity: Number = number(INTENSITY)
    jump_mean: Number = number()
    jump_std: Number = number(NON_NEGATIVE)

    def _jumps(self) -> JumpLaw:
        return NormalJumps.unchecked({"intensity": self.jump_intensity, "mean": self.jump_mean, "std": self.jump_std})

    def other_noise(self, times: jax.Array) -> tuple[Source, ...]:
        return *super().other_noise(times), CompoundPoisson(jumps=self._jumps(), times=times)

    def _steps_and_score(
        self, times: jax.Array, draws: Sequence[jax.Array], wants_score: bool
    ) -> tuple[GaussianSteps, jax.Array]:
        (diffusion, score), growth = super()._steps_and_score(times, draws[:-1], wants_score), self._jumps().growth()
        return diffusion._replace(mean=(diffusion.mean - growth * step_lengths(times)) + draws[-1]), score

    def is_deterministic(self) -> Number:
        return super().is_deterministic() & (self.jump_intensity == 0)

    def log_mgf(self, z: jax.Array, maturity: jax.Array) -> jax.Array:
        jumps = self._jumps()
        return super().log_mgf(z, maturity) + maturity * (jumps.growth(z) - z * jumps.growth())
