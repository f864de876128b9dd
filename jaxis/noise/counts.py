"""Poisson counts by inversion, for any mean, with no count cut off."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxis.core.limits import MAX_INTENSITY
from jaxis.core.special import horner
from jaxis.noise.stream import Levels, Stream

_WINDOW = 16  # counts tried in one pass, on each side of the mode
_STIRLING_ERRORS = [0.0] + [
    math.lgamma(k + 1) - k * math.log(k) + k - math.log(2 * math.pi * k) / 2 for k in range(1, _WINDOW)
]


def _probability(count: jax.Array, mean: jax.Array) -> jax.Array:
    """Loader's saddle-point form, in which nothing large cancels and `exp(-mean)` never stands alone."""
    k = jnp.maximum(count, 1.0)
    series = horner((-1 / 1680, 1 / 1260, -1 / 360, 1 / 12), 1 / k**2) / k
    tabled = jnp.asarray(_STIRLING_ERRORS)[jnp.minimum(k, _WINDOW - 1).astype(jnp.int32)]
    deviance = k * jnp.log1p((k - mean) / mean) - (k - mean)
    positive = jnp.exp(-deviance - jnp.where(k < _WINDOW, tabled, series)) * lax.rsqrt(2 * math.pi * k)
    return jnp.where(count > 0, positive, jnp.where(count == 0, jnp.exp(-mean), 0.0))


def poisson_quantile(mean: jax.Array, levels: Levels, stream: Stream) -> jax.Array:
    """Counts, as floats, of shape `mean.shape + (paths,)`.

    Each tail is summed from its far end towards the mode and compared with the level that is exact
    there. The far ends lie beyond the smallest uniform.
    """
    mean = lax.stop_gradient(mean)
    # A bad mean is reported through the status. It must not keep the loops running.
    mean = jnp.where((mean > 0) & (mean <= 4 * MAX_INTENSITY), mean, 1e-20)
    depth = 37.0 if mean.dtype == jnp.float64 else 23.0  # minus the log of the smallest uniform
    reach = jnp.sqrt(2 * depth * mean) + depth / 3  # by Bernstein's inequality
    n_passes = stream.most(jnp.ceil(reach / _WINDOW))
    mode = jnp.floor(mean)
    offsets = np.arange(_WINDOW).reshape(-1, *[1] * mean.ndim)
    is_included = np.tri(_WINDOW, dtype=bool).reshape(_WINDOW, _WINDOW, *[1] * mean.ndim)

    def accumulate(beyond: jax.Array, counts: jax.Array) -> jax.Array:
        return beyond + jnp.sum(jnp.where(is_included, _probability(counts, mean)[None], 0.0), axis=1)

    def close_in(index: jax.Array, state: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        counts, over, under = state
        distances = ((n_passes - index) * _WINDOW - offsets).astype(float)
        overs, unders = accumulate(over, mode + distances), accumulate(under, mode - distances)
        for k in range(_WINDOW):
            counts = jnp.where(levels.above < overs[k][..., None], counts + 1, counts)
            counts = jnp.where(levels.below < unders[k][..., None], counts - 1, counts)
        return counts, overs[-1], unders[-1]

    start = jnp.broadcast_to(mode[..., None], levels.below.shape), jnp.zeros_like(mean), jnp.zeros_like(mean)
    return lax.fori_loop(0, n_passes, close_in, start)[0]
