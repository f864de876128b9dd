"""Sorting a pilot's paying paths into regions, each of which may get a tilt of its own."""

import jax
import jax.numpy as jnp
from jax import lax

from jaxis.engine.family import Family
from jaxis.engine.objective import Pilot
from jaxis.numerics.linalg import matmul
from jaxis.numerics.special import ratio

USUAL_CLUSTERS = 4
_APART = 6.0  # the log density ratio, beyond one a parameter, that earns a further cluster
_SAME_WAY = 0.5  # a cosine


def cluster(
    pilot: Pilot, log_sizes: jax.Array, count: int, bounds: tuple[jax.Array, jax.Array]
) -> tuple[jax.Array, jax.Array]:
    """Centre a tilt on the paying path that the tilts so far cover worst. Give each path its nearest."""
    family = pilot._family

    def add_centre(
        state: tuple[jax.Array, jax.Array], index: jax.Array
    ) -> tuple[tuple[jax.Array, jax.Array], jax.Array]:
        covered, nearest = state
        neglect = log_sizes + jnp.where(index == 0, 0.0, covered)
        is_worst = (neglect == neglect.max()).astype(float)
        statistics = pilot._centre + matmul(is_worst, pilot._statistics) / is_worst.sum()
        centre = jnp.clip(family.centred_on(statistics), *bounds)
        log_weights = pilot._log_weights(centre)
        is_apart = jnp.where(neglect == neglect.max(), covered - log_weights, -jnp.inf).max() > centre.size + _APART
        log_weights = jnp.where((index < USUAL_CLUSTERS) | is_apart, log_weights, jnp.inf)
        return (jnp.minimum(covered, log_weights), jnp.where(log_weights < covered, index, nearest)), centre

    start = jnp.full_like(log_sizes, jnp.inf), jnp.zeros(log_sizes.shape, jnp.int32)
    (_, nearest), centres = lax.scan(add_centre, start, jnp.arange(count, dtype=jnp.int32))
    return centres, nearest


def count_regions(parameters: jax.Array, matters: jax.Array, family: Family) -> jax.Array:
    """Among the clusters that matter. Those whose tilts point the same way share a region."""
    moves = (parameters - family.start) / family.scale
    directions = ratio(moves, jnp.linalg.norm(moves, axis=1, keepdims=True))
    is_repeat = jnp.tril(matmul(directions, directions.T) > _SAME_WAY, -1) & matters
    return jnp.sum(matters & ~is_repeat.any(axis=1))
