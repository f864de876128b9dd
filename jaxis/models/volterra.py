"""The Volterra process `Y(t) = sqrt(2 H) * integral of (t - s)^(H - 1/2) dW(s)`, for `t` from 0 to 1, on any steps.

The power is a mixture of exponentials, and the trapezium rule in the log of their rates takes a few of them. Each is a
factor that one step updates, so `n` steps cost `n log n`. Only the increments of `W` are drawn, and all else is a
mean given those.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxis.numerics.special import decayed_time, safe_sqrt

_SLOWEST_RATE, _SPACING = 0.5, 1.4  # the kernel is then good to about 0.2% at each lag, and far better on average


class VolterraSteps(NamedTuple):
    """A row a step. With `Z` its normal, the mean of `Y` over the step is `readout @ factors + own * Z`."""

    readout: jax.Array
    own: jax.Array
    decay: jax.Array  # the next factors are `decay * factors + inflow * Z`
    inflow: jax.Array
    foreseen: jax.Array  # the variance of `readout @ factors`
    unforeseen: jax.Array  # what that leaves of the variance of `Y`, on average over the step
    increment: jax.Array  # the variance that `Y` gains from the step's own stretch of `W`


def _exponentials(hurst: jax.Array, n_steps: int) -> tuple[jax.Array, jax.Array]:
    """Weights and rates. The slowest stands for all slower ones, and the fastest for all faster, by two moments."""
    power, count = 0.5 - hurst, 1 + math.ceil(math.log(n_steps / _SLOWEST_RATE) / _SPACING)
    rates = jnp.asarray(_SLOWEST_RATE * np.exp(_SPACING * np.arange(count)), float)
    densities = jnp.sqrt(2 * hurst) * _SPACING * jnp.exp(power * jnp.log(rates) - lax.lgamma(1 + power))
    slow = decayed_time(-power, jnp.asarray(_SPACING))  # expm1(power * spacing) / power, and so right at a power of 0
    slowest = rates[0] * power * slow / jnp.expm1((1 + power) * _SPACING)
    first, second = (jnp.expm1((order - power) * _SPACING) for order in (1, 2))
    weights = densities[0] / slow, power * densities, power * densities[-1] * second / first**2
    return jnp.hstack(weights), jnp.hstack([slowest, rates, rates[-1] * second / first])


def _power(base: jax.Array, exponent: jax.Array) -> jax.Array:
    """With a gradient of 0 at a base of 0."""
    return jnp.where(base > 0, jnp.where(base > 0, base, 1.0) ** exponent, 0.0)


def volterra_steps(hurst: jax.Array, ends: jax.Array, lengths: jax.Array) -> VolterraSteps:
    weights, rates = _exponentials(hurst, len(ends))
    spans = rates * lengths[:, None]
    means = decayed_time(spans, jnp.ones(()))  # of each exponential over the step
    readout, decay, inflow = weights * means, jnp.exp(-spans), means * safe_sqrt(lengths)[:, None]

    def advance(covariance: jax.Array, step: tuple[jax.Array, ...]) -> tuple[jax.Array, jax.Array]:
        read, kept, added = (row[:, None] * row for row in step)
        return kept * covariance + added, jnp.sum(read * covariance)

    foreseen = lax.scan(advance, jnp.zeros((len(rates),) * 2), (readout, decay, inflow))[1]
    # The mean of t^(2H) over a step, with no cancellation if the step is short.
    order, share = 2 * hurst + 1, jnp.where(lengths > 0, lengths, 1.0) / jnp.where(lengths > 0, ends, 1.0)
    is_first = share > 1 - 1e-6
    lost = jnp.where(is_first, 1.0, -jnp.expm1(order * jnp.log1p(-jnp.where(is_first, 0.0, share))))
    variance = _power(ends, 2 * hurst) * lost / (order * share)
    own = jnp.sqrt(2 * hurst) * _power(lengths, hurst) / ((hurst + 0.5) * (hurst + 1.5))
    return VolterraSteps(readout, own, decay, inflow, foreseen, variance - foreseen, _power(lengths, 2 * hurst))
