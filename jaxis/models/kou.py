"""Kou's jump diffusion."""

from collections.abc import Iterator

from jaxis.core.checks import POSITIVE, PROBABILITY, Domain, Number, show
from jaxis.core.record import Condition, number
from jaxis.models.jump_diffusion import JumpDiffusion
from jaxis.noise.laws import DoubleExponentialJumps, JumpLaw

_ETA_UP = Domain("finite and above 1, or the price has no finite mean", low=1.0, open_low=True)


class Kou(JumpDiffusion):
    """Black-Scholes with double-exponential jumps in the log price. Paths are exact at any dates.

    Args:
        spot, rate, dividend_yield, dividends, sigma, correlation: as in `BlackScholes`.
        jump_intensity: expected jumps a year, of each asset's own source. It may be a `Curve`.
        p_up: the probability that a jump is upward.
        eta_up: one over the mean upward log jump; above 1.
        eta_down: one over the mean length of a downward log jump.
        systemic: `DoubleExponentialJumps(...)` that hit all assets at once, or None.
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
