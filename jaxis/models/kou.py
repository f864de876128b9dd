"""Kou's jump diffusion."""

from collections.abc import Iterator

from jaxis.core.checks import POSITIVE, PROBABILITY, Domain, Number, show
from jaxis.core.record import Condition, number
from jaxis.models.jump_diffusion import JumpDiffusion
from jaxis.noise.laws import DoubleExponentialJumps, JumpLaw

_ETA_UP = Domain("finite and above 1, or the price has no finite mean", low=1.0, open_low=True)


class Kou(JumpDiffusion):
    """Black-Scholes with jumps of exponential size, up or down, in the log price. Paths are exact on any dates.

        d log S = drift dt + sigma dW + Y dN

    `N` counts the jumps, and a size `Y` has the law of `DoubleExponentialJumps`. The drift makes the mean price grow
    at `rate - dividend_yield`. With several assets, each has jumps of its own.

    Args:
        spot, rate, dividend_yield, dividends, sigma, correlation: as in `BlackScholes`.
        jump_intensity: the expected number of jumps a year. It may be a `Curve`.
        p_up: the probability that a jump is upward.
        eta_up: one over the mean size of an upward jump, so that 10 is about 10%. It must be above 1.
        eta_down: the same for a downward jump, as a positive number.
        systemic: `DoubleExponentialJumps` that hit all assets at once.

    Example:
        >>> import jaxis
        >>> model = jaxis.Kou(spot=100, rate=0.05, sigma=0.16, jump_intensity=1, p_up=0.4, eta_up=10, eta_down=5)
        >>> print(f"{jaxis.fourier_price(model, jaxis.European(strike=98, maturity=0.5)):.2f}")
        9.15
    """

    p_up: Number = number(PROBABILITY, ndim=1)
    eta_up: Number = number(_ETA_UP, ndim=1)
    eta_down: Number = number(POSITIVE, ndim=1)

    def _own_jumps(self) -> JumpLaw:
        sizes = {"p_up": self.p_up, "eta_up": self.eta_up, "eta_down": self.eta_down}
        return DoubleExponentialJumps.unchecked({"intensity": self.jump_intensity, **sizes})

    def _conditions(self) -> Iterator[Condition]:
        yield from super()._conditions()
        if isinstance(self.systemic, DoubleExponentialJumps):
            eta_up = self.systemic.eta_up
            yield Condition(
                _ETA_UP.holds(eta_up),
                lambda: f"`systemic.eta_up` must be {_ETA_UP.text}, got {show(eta_up)}.",
            )
