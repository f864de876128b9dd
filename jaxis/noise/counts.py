"""Poisson counts by inversion, for any mean, with no count cut off."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxis.core.limits import MAX_INTENSITY
from jaxis.noise.stream import Levels, Stream
from jaxis.numerics.special import horner

_ABOVE, _BELOW = 22, 4  # counts tried in one pass; one pass serves any mean up to 3
_TABLED = 16
_STIRLING_ERRORS = [0.0] + [
    math.lgamma(k + 1) - k * math.log(k) + k - math.log(2 * math.pi * k) / 2 for k in range(1, _TABLED)
]


@jax.jit
def _probability(count: jax.Array, mean: jax.Array) -> jax.Array:
    """Loader's saddle-point form, in which nothing large cancels and `exp(-mean)` never stands alone."""
    k = jnp.maximum(count, 1.0)
    series = horner((-1 / 1680, 1 / 1260, -1 / 360, 1 / 12), 1 / k**2) / k
    tabled = jnp.asarray(_STIRLING_ERRORS)[jnp.minimum(k, _TABLED - 1).astype(jnp.int32)]
    deviance = k * jnp.log1p((k - mean) / mean) - (k - mean)
    positive = jnp.exp(-deviance - jnp.where(k < _TABLED, tabled, series)) * lax.rsqrt(2 * math.pi * k)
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
    reach = jnp.sqrt(2 * (depth + 7) * mean) + depth / 3  # Bernstein's bound, with room to spare
    mode = jnp.floor(mean)
    n_passes = stream.most(jnp.ceil(jnp.maximum(reach / _ABOVE, jnp.minimum(reach, mode) / _BELOW)))
    # A pass tries some counts above the mode, farthest first, and then some below it.
    widths = np.repeat([_ABOVE, -_BELOW], [_ABOVE, _BELOW])
    places = np.append(np.arange(_ABOVE), -np.arange(_BELOW))
    is_above, column = widths > 0, (-1, *[1] * mean.ndim)
    is_farther = (np.tri(len(widths), dtype=bool) & (is_above == is_above[:, None])).reshape(len(widths), *column)

    def close_in(index: jax.Array, state: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        counts, over, under = state
        tried = mode + ((n_passes - index) * widths - places).astype(float).reshape(column)
        tails = jnp.sum(jnp.where(is_farther, _probability(tried, mean), 0.0), axis=1)
        tails = (tails + jnp.where(is_above.reshape(column), over, under))[..., None]
        return counts + _passed(levels, tails), tails[_ABOVE - 1, ..., 0], tails[-1, ..., 0]

    start = jnp.broadcast_to(mode[..., None], levels.below.shape), jnp.zeros_like(mean), jnp.zeros_like(mean)
    return lax.fori_loop(0, n_passes, close_in, start)[0]


@jax.jit
def _passed(levels: Levels, tails: jax.Array) -> jax.Array:
    """The counts above the mode that each level reaches, less those below it."""
    ups = sum((levels.above < tail).astype(jnp.int32) for tail in jnp.unstack(tails[:_ABOVE]))
    downs = sum((levels.below < tail).astype(jnp.int32) for tail in jnp.unstack(tails[_ABOVE:]))
    return jnp.asarray(ups - downs, float)
