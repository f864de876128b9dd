"""Random tilts that look for paying regions, with no slope to follow."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxis.engine.family import Family
from jaxis.noise.source import Tilt

_RADII = (2.0, 8.0)  # in standard deviations; 6 is a probability of 1e-9
_FARTHEST = 14.0  # along one parameter; float32 holds no rarer probability


def explore(key: jax.Array, family: Family, count: int, dry_rounds: jax.Array) -> jax.Array:
    """`count` rows of parameters. They reach further with each round in which nothing has paid.

    A quarter move one parameter, a quarter move all of a kind together, and half go any way.
    """
    kinds = np.searchsorted(sorted(Tilt._fields), family.kinds())
    size, rows = len(kinds), np.arange(count)[:, None]
    normals = jax.random.normal(key, (count, size + len(Tilt._fields) + 1))
    dense, by_kind, for_radius = normals[:, :size], normals[:, size:-1], normals[:, -1:]
    single = jnp.where(jnp.abs(dense) == jnp.abs(dense).max(axis=1, keepdims=True), dense, 0.0)
    directions = jnp.where(rows % 4 == 0, single, jnp.where(rows % 4 == 1, by_kind[:, kinds], dense))
    directions = directions / jnp.linalg.norm(directions, axis=1, keepdims=True)

    # An unknown direction among many is met only by moving every parameter far.
    stretch = jnp.where(rows % 4 >= 2, max(size / 2, 1.0) ** jnp.minimum(dry_rounds / 8, 0.5), 1.0)
    radius = _RADII[0] + (_RADII[1] - _RADII[0] + dry_rounds) * jax.scipy.special.ndtr(for_radius)
    moves = jnp.clip(directions * radius * stretch, -_FARTHEST, _FARTHEST)
    # A count's upper tail is longer than a normal's.
    skew = jnp.where(family.kinds() == "intensity", jnp.maximum(moves, 0.0) ** 2 / 6, 0.0) / family.reach()
    return jnp.clip(family.start() + moves * family.scale() + skew, *family.bounds(evidence=100.0))
