"""The bias that Heston's time step leaves in a price, and the step that makes it harmless.

The exponents follow the scaling of the variance's law, loosely. They and the constants are an envelope, fitted to the
errors of calls, puts and digitals against Fourier prices, and of spreads and baskets against finer steps. Only
operators are used, so that NumPy can choose a step before anything is traced, and JAX can judge it afterwards.
"""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from jaxis.core.checks import Number
from jaxis.core.limits import HARMLESS_BIAS
from jaxis.models.square_root import Dynamics
from jaxis.numerics.special import ratio
from jaxis.runtime.host import xp

_STEPS_A_YEAR = 24  # at least, as payoffs read more than the last date
_FEWEST_STEPS, _MOST_STEPS = 16, 2**14
_MOST_STEPS_FOR_TIME = 1024  # that a long maturity alone may ask for
_DEFAULT_DEPTH = 12.0  # of a payoff that about one path in 100,000 reaches
_TINY = 1e-12  # keeps 0 / 0 from a maturity or a variance of 0


class Market(NamedTuple):
    """Each number has an entry for each asset."""

    dynamics: Dynamics
    variance: Number
    coupling: Number  # the size of its largest correlation with another asset

    @classmethod
    def of(cls, dynamics: Dynamics, variance: Number, correlation: Number, n_assets: int) -> Self:
        coupling = (abs(correlation) * (1 - np.eye(n_assets, dtype=np.float32))).max(axis=1)
        return cls(dynamics, variance + 0 * coupling, coupling)


def relative_bias(market: Market, maturity: Number, n_steps: Number, depth: Number, is_continuous: Number) -> Number:
    """About the most that a price is off by, as a share of itself.

    `depth` is the log of the payoff's second moment over its squared mean: for a digital, -log(probability).
    """
    (kappa, long_variance, vol_of_vol, correlation), variance, coupling = market
    reversions = kappa * maturity * (1 + kappa * maturity)
    memory = (1 + reversions) ** -0.5  # how long a shock to the variance lasts, as a share of the maturity
    mean_variance = memory * (variance + long_variance * reversions * memory / (1 + memory))
    # How far the log price is from normal: its skewness is about the correlation times this.
    wildness = vol_of_vol * memory * (maturity / (mean_variance + _TINY)) ** 0.5
    step = 1 / (n_steps * memory)
    thinness = 1 / (1.02 - correlation**2)  # of the wing that the correlation works against

    # Paths whose variance rests near 0 make a narrow peak in the density, which a step blurs.
    exposure = 0.008 + is_continuous * (0.016 * ((depth + 0.1) / (depth + 3)) ** 1.5 - 0.008)
    peak = exposure * (step * wildness**2) ** 1.25 * thinness**0.5
    # Steps match two moments. The error in the higher ones grows into the wings.
    wings = 0.002 * (step * (1 + depth / 2)) ** 2.5 * wildness * thinness * (0.1 + abs(correlation))
    # A step loses some of the correlation between assets, and a spread feels that the most.
    sensitivity = coupling / (1.02 - coupling / (1 + 0.03 * wildness**2)) * (0.3 + depth / 2)
    shared = sensitivity * (0.03 * (kappa * maturity / n_steps) ** 2 + 0.0025 * (step * wildness**2) ** 1.5)
    return ((peak + wings + shared) * (mean_variance > 0)).max()


def absolute_bias(
    markets: Sequence[Market],
    maturity: Number,
    n_steps: Number,
    is_continuous: Number,
    size: Number,
    rms: Number,
) -> Number:
    """Of a payoff with this mean size and root mean square."""
    depth = 2 * xp.log(xp.maximum(ratio(rms, size), 1.0))
    at_stake = size * xp.minimum(
        2 * xp.sqrt(depth), 1.0
    )  # a payoff that is nearly certain has little to be wrong about
    shares = [relative_bias(market, maturity, n_steps, depth, is_continuous) for market in markets]
    return at_stake * xp.max(xp.stack(shares))


def default_steps(markets: Sequence[Market], maturity: float) -> int:
    """A power of two, so that nearby maturities and parameters share a compiled program."""

    def is_too_few(n_steps: int, market: Market) -> bool:
        # A continuous payoff this deep has the larger bias.
        bias = relative_bias(market, maturity, n_steps, _DEFAULT_DEPTH, is_continuous=True)
        return bool(
            n_steps < min(_STEPS_A_YEAR * maturity, _MOST_STEPS_FOR_TIME)
            or n_steps < np.max(market.dynamics.correlation * market.dynamics.vol_of_vol) * maturity
            or bias > HARMLESS_BIAS
        )

    n_steps = _FEWEST_STEPS
    with np.errstate(all="ignore"):  # under `jax.grad` a value may be invalid, and is reported as such later
        while n_steps < _MOST_STEPS and any(is_too_few(n_steps, market) for market in markets):
            n_steps *= 2
    return n_steps
