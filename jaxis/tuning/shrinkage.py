"""Taking out of a fitted tilt what is only the noise of a small pilot. Each parameter's noise adds to the variance."""

import math

import jax

from jaxis.numerics.special import ratio
from jaxis.runtime.host import xp
from jaxis.tuning.parameters import ParameterSpace

_MANY = 16  # parameters in a group, from which they tell each other's noise


def towards_no_tilt(parameters: jax.Array, gain: jax.Array, n_paying: jax.Array, space: ParameterSpace) -> jax.Array:
    """James-Stein: pull the tilt back by the share of its gain in `u_n` that fitting noise would show anyway."""
    noise = space.size / (3 * n_paying)
    return space.start + xp.where(gain > noise, 1 - noise / gain, 0.0) * (parameters - space.start)


def denoised(parameters: jax.Array, n_paying: jax.Array, space: ParameterSpace) -> jax.Array:
    """Each row's many shifts of one source, pulled towards their mean. Those that stand out from the noise stay."""
    size = xp.maximum(n_paying, 1.0)[:, None]
    variance = (1 + 1 / size) / (2 * size)  # of one shift, in standard deviations
    pieces, start = [parameters[:, :0]], 0
    for group in space.groups:
        own, scale = parameters[:, start : start + group.size], space.scale[start : start + group.size]
        is_many = group.size >= _MANY and group.kind in ("drift", "uniform")
        pieces.append(_towards_their_mean(own / scale, variance) * scale if is_many else own)
        start += group.size
    return xp.concatenate(pieces, axis=1)


def _towards_their_mean(shifts: jax.Array, variance: jax.Array) -> jax.Array:
    is_common = (shifts - shifts.mean(axis=1, keepdims=True)) ** 2 < 2 * math.log(shifts.shape[1]) * variance * 2

    def common_mean(x: jax.Array) -> jax.Array:
        return ratio(xp.sum(x * is_common, axis=1, keepdims=True), xp.sum(is_common, axis=1, keepdims=True))

    mean = common_mean(shifts)
    kept = xp.maximum(1 - variance / common_mean((shifts - mean) ** 2), 0.0)
    return xp.where(is_common, mean + kept * (shifts - mean), shifts)
