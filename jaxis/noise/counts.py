"""Poisson counts by inversion, for any mean, with no count cut off."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxis.core.limits import MAX_INTENSITY
from jaxis.noise.stream import Levels, Stream
from jaxis.numerics.special import horner
from jaxis.runtime import host

_ABOVE, _BELOW = 22, 4  # counts tried in one pass; one pass serves any mean up to 3
_STIRLING_SERIES = (1 / 1188, -1 / 1680, 1 / 1260, -1 / 360, 1 / 12)
_SERIES_FROM = 5
_MANY_SOURCES = 4


def _probability(count: jax.Array, mean: jax.Array) -> jax.Array:
    """Loader's saddle-point form, in which nothing large cancels and `exp(-mean)` never stands alone."""
    k = jnp.maximum(count, 1.0)
    stirling_error = horner(_STIRLING_SERIES, 1 / (k * k)) / k
    for n in range(1, _SERIES_FROM):
        exact = math.lgamma(n + 1) - n * math.log(n) + n - math.log(2 * math.pi * n) / 2
        stirling_error = jnp.where(k == n, exact, stirling_error)
    deviance = k * jnp.log1p((k - mean) / mean) - (k - mean)
    exponent = jnp.where(count > 0, deviance + stirling_error, jnp.where(count == 0, mean, jnp.inf))
    return jnp.exp(-exponent) * jnp.where(count > 0, lax.rsqrt(2 * math.pi * k), 1.0)


def poisson_quantile(mean: jax.Array, levels: Levels, stream: Stream) -> jax.Array:
    """Counts, as floats, in the shape of the levels. `mean` has a last axis for the tilts, and they for the paths.

    Each tail is summed from its far end towards the mode and compared with the level that is exact
    there. The far ends lie beyond the smallest uniform.
    """
    shape, n_tilts, mean = levels.below.shape, mean.shape[-1], lax.stop_gradient(mean).ravel()
    levels = Levels(*(level.reshape(len(mean), -1) for level in levels))
    # A bad mean is reported through the status. It must not keep the loops running.
    mean = jnp.where((mean > 0) & (mean <= 4 * MAX_INTENSITY), mean, 1e-20)
    depth = 37.0 if mean.dtype == jnp.float64 else 23.0  # minus the log of the smallest uniform
    reach = jnp.sqrt(2 * (depth + 7) * mean) + depth / 3  # Bernstein's bound, with room to spare
    mode = jnp.floor(mean)
    n_passes = stream.loops.turns(jnp.ceil(jnp.maximum(reach / _ABOVE, jnp.minimum(reach, mode) / _BELOW)), usual=1)
    # A pass tries some counts above the mode, farthest first, and then some below it.
    widths = np.repeat([_ABOVE, -_BELOW], [_ABOVE, _BELOW]).astype(mean.dtype)[:, None]
    places = np.append(np.arange(_ABOVE), -np.arange(_BELOW)).astype(mean.dtype)[:, None]
    is_above = widths > 0
    is_farther = (np.tri(len(widths), dtype=bool) & (is_above == is_above.T)).astype(mean.dtype)

    def tail_sums(tried: jax.Array, mean: jax.Array) -> jax.Array:
        return jnp.matmul(is_farther, _probability(tried, mean), precision="highest")

    def close_in(index: jax.Array, state: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        counts, tails = state
        tried = mode + (jnp.asarray(n_passes - index, mean.dtype) * widths - places)
        beyond = jnp.where(is_above, tails[_ABOVE - 1], tails[-1])
        tails = _for_each_tilt(tail_sums, tried, mean, n_tilts if stream.on_cpu else 1) + beyond
        return counts + _passed(levels, tails[..., None], stream.on_cpu), tails

    start = jnp.broadcast_to(mode[:, None], levels.below.shape), jnp.zeros((len(widths), len(mean)))
    return host.repeat(close_in, n_passes, start)[0].reshape(shape)


def _for_each_tilt(fn: Callable[..., jax.Array], tried: jax.Array, mean: jax.Array, n_tilts: int) -> jax.Array:
    """`fn(tried, mean)`. In most blocks all paths have one tilt, and with many sources it pays to notice that."""
    if n_tilts == 1 or len(mean) < _MANY_SOURCES * n_tilts:
        return fn(tried, mean)
    first = mean[::n_tilts]
    is_shared = jnp.all(mean.reshape(-1, n_tilts) == first[:, None])
    return lax.cond(
        is_shared, lambda: jnp.repeat(fn(tried[:, ::n_tilts], first), n_tilts, axis=1), lambda: fn(tried, mean)
    )


def _passed(levels: Levels, tails: jax.Array, on_cpu: bool) -> jax.Array:
    """The counts above the mode that each level reaches, less those below it."""
    if not on_cpu:  # a sum is a loop within the kernel there, and quick to compile
        return (levels.above[None] < tails[:_ABOVE]).sum(axis=0, dtype=float) - (
            levels.below[None] < tails[_ABOVE:]
        ).sum(axis=0, dtype=float)
    count = jnp.zeros(levels.below.shape, jnp.int32)
    for place, tail in enumerate(jnp.unstack(tails)):
        level, step = (levels.above, lax.add) if place < _ABOVE else (levels.below, lax.sub)
        count = step(count, lax.convert_element_type(lax.lt(level, tail), jnp.int32))
    return count.astype(float)
