"""Merton's jump diffusion."""

from jaxis.core.checks import NON_NEGATIVE, Number
from jaxis.core.record import number
from jaxis.models.jump_diffusion import JumpDiffusion
from jaxis.noise.laws import JumpLaw, NormalJumps


class Merton(JumpDiffusion):
    """Black-Scholes with jumps of normal size in the log price. Paths are exact on any dates.

        d log S = drift dt + sigma dW + Y dN,    Y ~ Normal(jump_mean, jump_std**2)

    `N` counts the jumps. The drift makes the mean price grow at `rate - dividend_yield`. With several assets, each
    has jumps of its own.

    Args:
        spot, rate, dividend_yield, dividends, sigma, correlation: as in `BlackScholes`.
        jump_intensity: the expected number of jumps a year. It may be a `Curve`.
        jump_mean: the mean of a jump in the log price; -0.1 is a fall of about 10%.
        jump_std: its standard deviation. The paper's δ is the square of this.
        systemic: `NormalJumps` that hit all assets at once.

    Example:
        >>> import jaxis
        >>> model = jaxis.Merton(spot=100, rate=0.05, sigma=0.2, jump_intensity=1, jump_mean=-0.1, jump_std=0.15)
        >>> print(f"{jaxis.fourier_price(model, jaxis.European(strike=100, maturity=1)):.2f}")
        12.76
    """

    jump_mean: Number = number(ndim=1)
    jump_std: Number = number(NON_NEGATIVE, ndim=1)

    def _own_jumps(self) -> JumpLaw:
        return NormalJumps.unchecked({"intensity": self.jump_intensity, "mean": self.jump_mean, "std": self.jump_std})
