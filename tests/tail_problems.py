"""Tail-risk problems from the literature, with answers that were computed without jaxis.

VaR is a quantile of the loss `L`, and ES is `E[L | L > VaR]`. A gain is `p (1 - p)` over the variance of one
weighted sample. The gains are those of independent versions of the specialists' samplers.
"""

import dataclasses
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr
from scipy import special

import jaxis
from jaxis.numerics.special import normal_quantile


@dataclasses.dataclass(frozen=True)
class Problem:
    loss: Callable
    noise: tuple
    risks: dict  # from a level to VaR and ES
    tails: dict = dataclasses.field(default_factory=dict)  # from a threshold x to P(L > x)
    gains: dict = dataclasses.field(default_factory=dict)  # from a threshold to the specialists' best gain
    accuracy: float = 2e-6  # of the answers, relative


# Glasserman, Heidelberger and Shahabuddin (2000), "Variance reduction techniques for estimating value-at-risk".
# Ten independent assets with spot 100, volatility 0.3 and rate 0.05 stand at 100 + 6 z after 0.04 years.
# The book is short calls and puts struck at 100 on each. The answers are by FFT.
N_ASSETS, HORIZON = 10, 0.04


def call_and_put(spot, maturity, xp=jnp, cdf=ndtr):
    """Black-Scholes."""
    deviation, strike = 0.3 * maturity**0.5, 100 * float(np.exp(-0.05 * maturity))
    d1 = xp.log(spot / strike) / deviation + deviation / 2
    call = spot * cdf(d1) - strike * cdf(d1 - deviation)
    return call, call - spot + strike


def book_loss(z, shorts, maturity):
    """`shorts` holds how many calls, and how many puts, are sold: a number each, or one for each asset."""
    now = [float(x) for x in call_and_put(100.0, maturity, np, special.ndtr)]
    then = call_and_put(100 + 6 * z, maturity - HORIZON)
    return jnp.sum(shorts[0] * (then[0] - now[0]) + shorts[1] * (then[1] - now[1]))


SHORTS_A, SHORTS_C = (10.0, 5.0), (10.0, 11.733599279)

BOOK_A = Problem(
    loss=lambda z: book_loss(z, SHORTS_A, 0.5),
    noise=(jaxis.Normal(N_ASSETS),),
    risks={0.99: (185.3527, 218.0563), 0.999: (259.5225, 287.8576), 0.9999: (324.1493, 349.7875)},
    tails={184.854945: 0.0101422},
    gains={184.854945: 285},  # with strata; the tilt alone gains 30
)

# It is delta-hedged, so no drift helps. The best tilt has mean 0 and standard deviation 1.5.
BOOK_C = Problem(
    loss=lambda z: book_loss(z, SHORTS_C, 0.1),
    noise=(jaxis.Normal(N_ASSETS),),
    risks={0.99: (211.0062, 250.6071), 0.999: (301.0870, 336.3352), 0.9999: (381.6299, 414.1154)},
    tails={206.603163: 0.0110983},
    gains={206.603163: 30},  # with strata; the tilt alone gains 17
)

# Glasserman and Li (2005), "Importance sampling for portfolio credit risk": 1,000 obligors and 21 factors.
# The answers are by simulation with the market factor integrated out.
_OBLIGORS = np.arange(1, 1001)
DEFAULT_ODDS = 0.01 * (1 + np.sin(16 * np.pi * _OBLIGORS / 1000))
EXPOSURES = 1 + 99 * (_OBLIGORS - 1) / 999
DEFAULT_LEVELS = np.minimum(-special.ndtri(DEFAULT_ODDS), 100.0)


def credit_loss(factors, own):
    """The factors are the market's, then ten of industries and ten of regions."""
    systematic = 0.8 * factors[0] + 0.4 * factors[1:11, None, None] + 0.4 * factors[None, 11:, None]
    latent = (systematic + 0.2 * own.reshape(10, 10, 10)).ravel()
    return jnp.sum(jnp.where(latent > jnp.asarray(DEFAULT_LEVELS, float), jnp.asarray(EXPOSURES, float), 0.0))


CREDIT = Problem(
    loss=credit_loss,
    noise=(jaxis.Normal(21), jaxis.Normal(1000)),
    risks={0.99: (10_756, 17_618), 0.999: (26_952, 32_358)},
    tails={10_000: 1.1224e-2, 22_000: 2.057e-3, 40_000: 7.366e-5},
    gains={10_000: 32, 22_000: 124, 40_000: 968},  # of their two-step sampler
    accuracy=5e-4,
)

# The same, with nothing to tell the factors from the obligors' own noise.
CREDIT_IN_ONE_SOURCE = dataclasses.replace(
    CREDIT, loss=lambda z: credit_loss(z[:21], z[21:]), noise=(jaxis.Normal(1021),)
)


class ErlangJumps(jaxis.JumpLaw):
    """Gamma sizes of shape 2."""

    scale: float

    def quantile(self, below, above, tilt):
        target = jnp.where(below < 0.5, -jnp.log1p(-below), -jnp.log(above))  # of size - log(1 + size)
        size = target + jnp.sqrt(2 * target)
        for _ in range(4):
            size = size - (size - jnp.log1p(size) - target) * (1 + size) / size
        return size * self.scale / (1 - tilt * self.scale)

    def log_mgf(self, s):
        return -2 * jnp.log1p(-s * self.scale)

    def tilt_range(self):
        return -np.inf, 1 / self.scale


# Aggregate claims, by the Poisson series. The gains are those of an Esscher tilt.
CLAIMS = Problem(
    loss=lambda total: total,
    noise=(jaxis.CompoundPoisson(ErlangJumps(intensity=10, scale=1.0)),),
    risks={0.99: (40.81179, 44.58095), 0.9999: (56.97135, 60.02494)},
    tails={50: 8.346714e-4, 70: 1.209355e-6},
    gains={50: 263, 70: 113_000},
)


class LognormalJumps(jaxis.JumpLaw):
    """They have no moment function, and so no Esscher tilt."""

    log_mean: float
    log_std: float

    def quantile(self, below, above, tilt):
        return jnp.exp(self.log_mean + self.log_std * normal_quantile(below, above))


def heavy_claims():
    """By FFT."""
    sizes = LognormalJumps(intensity=100, log_mean=0.0, log_std=2.0)
    return Problem(lambda total: total, (jaxis.CompoundPoisson(sizes),), {0.999: (5853.06, 9470.71)}, accuracy=1e-4)


# One asset, with `L = 100 - S` after 0.04 years. By the Poisson series.
MERTON_ASSET = jaxis.Merton(spot=100, rate=0.05, sigma=0.2, jump_intensity=2, jump_mean=-0.08, jump_std=0.1)
MERTON_RISKS = {0.99: (18.10202, 22.67510), 0.999: (28.07254, 31.48815), 0.9999: (35.89641, 39.10211)}
