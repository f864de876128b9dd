"""Derivatives that hold the path still and move its Gaussian density instead."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax

from jaxis.models.gaussian import GaussianSteps

SPOT_NUDGE = 0.03  # in standard deviations of the first step


def with_spot(spot: jax.Array, prices: jax.Array) -> jax.Array:
    return jnp.concatenate([spot[None], prices])


def likelihood_ratio(
    steps: GaussianSteps, spot: jax.Array, normals: jax.Array, lengths: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """A factor of 1 whose derivative is the path's score, and whether the path has a density."""
    fixed = lax.stop_gradient(steps)
    takes_time = lengths[:, None] > 0
    scores = jnp.where(takes_time, fixed.mean_scores(normals), 0.0)
    has_density = jnp.isfinite(jnp.sum(scores))
    earlier = with_spot(jnp.log(spot), lax.stop_gradient(jnp.log(spot) + fixed.log_returns(spot, normals))[:-1])
    centres = (1.0 if steps.decay is None else steps.decay) * earlier + steps.mean + steps.shocks(normals)
    pivots = steps.pivots()
    log_pivots = jnp.log(jnp.where(takes_time & (pivots != 0), jnp.abs(pivots), 1.0))
    score = jnp.sum(jnp.where(has_density, scores, 0.0) * centres - log_pivots)
    return 1 + (score - lax.stop_gradient(score)), has_density


def spot_scores(steps: GaussianSteps, normals: jax.Array) -> jax.Array:
    """The derivative of the path's log density in each log spot."""
    first = steps.first_step()
    return (first.mean_scores(normals[:1]) * first.persistence())[0]


def spot_slope(
    fn: Callable[[jax.Array], jax.Array], spot: jax.Array, steps: GaussianSteps, coins: jax.Array
) -> jax.Array:
    """The mean's slope in each log spot of row 0, the rest of the path held still. A new last axis.

    A payoff may jump as row 0 moves, and row 0 has no density. So this is a central difference,
    along random signs. It is exactly 0 for a payoff that ignores row 0.
    """
    first = steps.first_step()
    deviations = jnp.abs(first.pivots()[0])
    nudge = jnp.where(coins < 0.5, -1.0, 1.0) * jnp.maximum(SPOT_NUDGE * deviations, 1e-5)
    up, down = spot * (1 + nudge), spot * (1 - nudge)
    return (fn(up) - fn(down))[..., None] * (spot / (up - down))
