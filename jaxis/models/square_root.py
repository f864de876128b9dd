"""Steps of a square-root variance: Andersen's quadratic-exponential scheme, with its martingale correction.

The next variance has its exact mean and variance. The integral of the variance over a step is its
exact regression on the next variance, where Andersen takes a trapezium.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxis.core.special import at_least, horner, normal_tail, positive_part
from jaxis.noise.source import step_lengths

_LEAST_VARIANCE = 1e-14  # its inverse square still fits in float32
_SWITCH = 1.5  # of the variance over the squared mean; either law can match from 1 to 2
_THIRD_REMAINDER = tuple((-1) ** k / math.factorial(k + 3) for k in reversed(range(7)))
_ROUND_UP_FROM = 0.5093  # not a half, where even dates would tie and rounding would pick the grid


class Grid(NamedTuple):
    """Sub-steps: where each ends, its length, and whether it follows a date. Each date has a `last` one."""

    times: jax.Array
    lengths: jax.Array
    is_first: jax.Array
    last: jax.Array


def subdivide(times: jax.Array, n_spare: int) -> Grid:
    """One sub-step for each date, and `n_spare` more that the gaps share by their lengths."""
    dates, index = jnp.arange(len(times)), jnp.arange(len(times) + n_spare)
    shares = lax.stop_gradient(jnp.where(times[-1] > 0, times / times[-1], 1.0))
    last = dates + jnp.floor(n_spare * shares + (1 - _ROUND_UP_FROM)).astype(int)
    counts = jnp.diff(last, prepend=-1)
    date = jnp.cumsum(jnp.zeros_like(index).at[last[:-1] + 1].set(1))
    lengths, n_left = (step_lengths(times) / counts)[date], last[date] - index
    return Grid(times[date] - n_left * lengths, lengths, n_left == counts[date] - 1, last)


class Moments(NamedTuple):
    """What a step needs of its length, so that paths share it. Below, `v` is the opening variance."""

    decay: jax.Array  # the next variance has the mean `decay * v + inflow`
    inflow: jax.Array
    horizon: jax.Array  # the integral has the mean `horizon * v + inflow_integral`
    inflow_integral: jax.Array
    root_horizon: jax.Array
    weight: jax.Array  # the integral's slope on the next variance, if `v` dwarfs the inflow
    inflow_weight: jax.Array  # and if `v` is 0
    residual: jax.Array  # what that slope leaves of the integral's variance, over `vol_of_vol**2 * mean`


def _remainders(x: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
    """What the first one, two and three terms of its series leave of `exp(-x)`, over that power of `-x`."""
    is_small = x < (0.1 if x.dtype == jnp.float64 else 0.5)
    small, large = jnp.where(is_small, x, 0.0), jnp.where(is_small, 1.0, x)
    series = horner(_THIRD_REMAINDER, small)
    first = jnp.where(is_small, 1 - small * (0.5 - small * series), (1 - jnp.exp(-large)) / large)
    second = jnp.where(is_small, 0.5 - small * series, (1 - first) / large)
    return first, second, jnp.where(is_small, series, (0.5 - second) / large)


def moments(kappa: jax.Array, long_variance: jax.Array, lengths: jax.Array) -> Moments:
    takes_time = lengths > 0
    lengths = jnp.where(takes_time, lengths, 0.0)  # a root has no slope at 0, so nothing else may have one
    decay, (first, second, third) = jnp.exp(-kappa * lengths), _remainders(kappa * lengths)
    bridge, horizon, added = second - 2 * third, lengths * first, kappa * long_variance * lengths
    return Moments(
        decay=decay,
        inflow=at_least(added * first, _LEAST_VARIANCE),
        horizon=horizon,
        inflow_integral=at_least(added, _LEAST_VARIANCE) * lengths * second,
        root_horizon=jnp.where(takes_time, jnp.sqrt(jnp.where(takes_time, horizon, 1.0)), 0.0),
        weight=lengths * second / first,
        inflow_weight=lengths * (2 * (second**2 - bridge) / first + bridge) / first,
        residual=lengths**2 * bridge / (1 + decay),
    )


def advance(
    variance: jax.Array,
    normal: jax.Array,
    step: Moments,
    kappa: jax.Array,
    vol_of_vol: jax.Array,
    correlation: jax.Array,
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """One sub-step: the next variance, the log of a factor of mean 1 on the price, and the variance left.

    The correction that gives the factor its mean exists if `correlation * vol_of_vol * length <= 1`.
    """
    kept = step.decay * variance
    mean, level = kept + step.inflow, kept + step.inflow / 2
    weight = step.inflow_weight + (step.weight - step.inflow_weight) * (kept / level)
    loading = correlation + weight * (correlation * (kappa - correlation * vol_of_vol / 2))
    shock, log_mgf = _shock(mean, level, normal, loading, step, vol_of_vol)
    move, expected = vol_of_vol * shock, step.horizon * variance + step.inflow_integral
    # The end points leave part of the price's noise open. It joins the Gaussian part.
    unexplained = (correlation * kappa - vol_of_vol / 2) ** 2 * step.residual * expected
    left = (1 - correlation**2) * positive_part(expected + weight * move) + unexplained
    return jnp.where(mean + move < 0, 0.0, mean + move), loading * shock - log_mgf, left


def _shock(
    mean: jax.Array,
    level: jax.Array,
    normal: jax.Array,
    loading: jax.Array,
    step: Moments,
    vol_of_vol: jax.Array,
) -> tuple[jax.Array, jax.Array]:
    """`(next variance - mean) / vol_of_vol`, of variance `horizon * level`, and its log mgf at `loading`."""
    inverse = 1 / mean
    dispersion = vol_of_vol**2 * step.horizon * (level * inverse)
    is_quadratic = dispersion <= _SWITCH * mean

    # The square of a shifted normal, expanded so that nothing is divided by `vol_of_vol`.
    central = jnp.sqrt(1 - jnp.where(is_quadratic, dispersion, 0.0) * inverse / 2)
    share = level / (1 + central)
    linear = step.root_horizon * jnp.sqrt(2 * share * central)
    square = vol_of_vol * step.horizon / 2 * (share * inverse)

    # An atom at 0 and an exponential tail. Too small a `vol_of_vol` never gets here.
    unit = 1 / jnp.where(vol_of_vol > 1e-10, vol_of_vol, 1.0)
    tail_mean = (mean + dispersion) / 2
    above = jnp.maximum(normal_tail(normal), 1e-18)
    exponential = tail_mean * positive_part(jnp.log(mean / tail_mean / above))

    shock = jnp.where(is_quadratic, linear * normal + square * (normal**2 - 1), (exponential - mean) * unit)
    # Both laws share one division and one logarithm.
    pole = 1 / (1 - loading * jnp.where(is_quadratic, 2 * square, tail_mean * unit))
    pull = loading * jnp.where(is_quadratic, square, mean * unit)
    logarithm = jnp.log(jnp.where(is_quadratic, pole, 1 + pull * pole))
    return shock, jnp.where(is_quadratic, (logarithm + (loading * linear) ** 2 * pole) / 2, logarithm) - pull
