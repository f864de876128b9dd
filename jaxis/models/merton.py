"""Merton's jump diffusion."""

from jaxis.core.checks import NON_NEGATIVE, Number
from jaxis.core.record import number
from jaxis.models.jump_diffusion import JumpDiffusion
from jaxis.noise.laws import JumpLaw, NormalJumps


class Merton(JumpDiffusion):
    """Black-Scholes with normal jumps in the log price. Paths are exact at any dates.

    Args:
        spot, rate, dividend_yield, dividends, sigma, correlation: as in `BlackScholes`.
        jump_intensity: expected jumps a year, of each asset's own source. It may be a `Curve`.
        jump_mean: the mean of a log jump.
        jump_std: its standard deviation. The paper's δ is the square of this.
        systemic: `NormalJumps(...)` that hit all assets at once, or None.
    """

    jump_mean: Number = number(ndim=1)
    jump_std: Number = number(NON_NEGATIVE, ndim=1)

    def _own_jumps(self) -> JumpLaw:
        return NormalJumps.unchecked({"intensity": self.jump_intensity, "mean": self.jump_mean, "std": self.jump_std})
