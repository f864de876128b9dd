"""Bates's model."""

from typing import Any

import jax

from jaxis.core.checks import NON_NEGATIVE, Number
from jaxis.core.record import number
from jaxis.market.curve import values_of
from jaxis.models.bridged import Roughness
from jaxis.models.heston import Heston, JumpEffects
from jaxis.models.jumps import all_sources, by_step, compensated_growth, jump_sums, never_jumps, until
from jaxis.noise.laws import JumpLaw, NormalJumps
from jaxis.noise.poisson import INTENSITY
from jaxis.noise.source import Source, step_lengths


class Bates(Heston):
    """`Heston` with the jumps of `Merton` added to the log price. The jumps need no time step.

    With several assets each has jumps of its own, and each field is one number for all, or one for each.

    Args:
        spot, rate, dividend_yield, dividends, variance, kappa, long_variance, vol_of_vol, spot_vol_correlation,
            correlation, n_substeps: as in `Heston`.
        jump_intensity: the expected number of jumps a year. It may be a `Curve`.
        jump_mean: the mean of a jump in the log price.
        jump_std: its standard deviation.

    Example:
        >>> import jaxis
        >>> heston = dict(variance=0.04, kappa=1.5, long_variance=0.04, vol_of_vol=0.5, spot_vol_correlation=-0.7)
        >>> model = jaxis.Bates(spot=100, rate=0.05, jump_intensity=0.5, jump_mean=-0.1, jump_std=0.15, **heston)
        >>> print(f"{jaxis.fourier_price(model, jaxis.European(strike=100, maturity=1)):.2f}")
        11.45
    """

    jump_intensity: Number = number(INTENSITY, ndim=1, curve=True)
    jump_mean: Number = number(ndim=1)
    jump_std: Number = number(NON_NEGATIVE, ndim=1)

    def _jumps(self) -> JumpLaw:
        own = NormalJumps.unchecked({"intensity": self.jump_intensity, "mean": self.jump_mean, "std": self.jump_std})
        return all_sources(own, self.n_assets, None)

    def other_noise(self, times: jax.Array) -> tuple[Source, ...]:
        return *super().other_noise(times), jump_sums(self._jumps(), times)

    def _jump_effects(self, times: jax.Array, draw: Any) -> JumpEffects:
        return JumpEffects(
            mean=draw - by_step(self._jumps(), times).growth() * step_lengths(times)[:, None], sizes=draw
        )

    def roughness(self, maturity: Number) -> Roughness:
        return super().roughness(maturity)._replace(n_jumps=values_of(self.jump_intensity).max() * maturity)

    def is_deterministic(self) -> Number:
        return super().is_deterministic() & never_jumps(self._jumps())

    def log_mgf(self, z: jax.Array, maturity: jax.Array) -> jax.Array:
        of_jumps = compensated_growth(until(self._jumps(), maturity), z[..., None])
        return super().log_mgf(z, maturity) + maturity * of_jumps[..., 0]
