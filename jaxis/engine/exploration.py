"""Random tilts that look for paying regions, with no slope to follow."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxis.engine.family import Family
from jaxis.noise.source import Tilt
from jaxis.noise.stream import Stream
from jaxis.numerics.special import normal_quantile

_N_ALONG_AXES = 16
_OWN_SOURCE = 2**20  # no problem has this many, so the stream is apart from those of its paths
_RADII = (2.0, 8.0)  # in standard deviations; 6 is a probability of 1e-9
_FARTHEST = 14.0  # along one parameter; float32 holds no rarer probability


def explore(
    seed: jax.Array, family: Family, count: int, rounds: jax.Array, dry_rounds: jax.Array, known: jax.Array
) -> jax.Array:
    """`count` rows of parameters. They reach further with each round in which nothing has paid.

    A quarter move one parameter, a quarter move all of a kind together, and half go any way. Once a
    region is `known`, any other that matters is about as far. The first rows then try each axis in turn.
    """
    size, rows = family.start.size, np.arange(count)[:, None]
    stream = Stream(seed, jnp.uint32(0), count, source=_OWN_SOURCE, dimensions=None)
    # The last coordinates serve a whole kind each, and then the radius.
    levels = stream.levels(np.concatenate([np.arange(size), size + family.kinds, [size + len(Tilt._fields)]]))
    normals, for_radius = normal_quantile(*levels).T, levels.below[-1][:, None]
    dense, by_kind = normals[:, :size], normals[:, size:-1]
    single = jnp.where(jnp.abs(dense) == jnp.abs(dense).max(axis=1, keepdims=True), dense, 0.0)
    directions = jnp.where(rows % 4 == 0, single, jnp.where(rows % 4 == 1, by_kind, dense))
    directions = directions / jnp.linalg.norm(directions, axis=1, keepdims=True)

    # An unknown direction among many is met only by moving every parameter far.
    stretch = jnp.where(rows % 4 >= 2, max(size / 2, 1.0) ** jnp.minimum(dry_rounds / 8, 0.5), 1.0)
    radius = _RADII[0] + (_RADII[1] - _RADII[0] + dry_rounds) * for_radius
    moves = jnp.clip(directions * radius * stretch, -_FARTHEST, _FARTHEST)
    turn = _N_ALONG_AXES * rounds + rows
    axes = jnp.where(turn // 2 % size == np.arange(size), 1 - 2 * (turn % 2), 0)
    distance = jnp.clip(jnp.linalg.norm((known - family.start) / family.scale), _RADII[0], _FARTHEST)
    moves = jnp.where((rows < _N_ALONG_AXES) & (rounds > dry_rounds), axes * distance, moves)
    # A count's upper tail is longer than a normal's.
    skew = jnp.where(family.is_intensity, jnp.maximum(moves, 0.0) ** 2 / 6, 0.0) / family.geometry.reach
    return jnp.clip(family.start + moves * family.scale + skew, *family.bounds(evidence=100.0))
