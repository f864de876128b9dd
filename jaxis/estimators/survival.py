"""Knock-outs on several assets: draw each asset in turn so that it survives, and weigh the path by the odds of that.

This is the Geweke-Hajivassiliou-Keane simulator, on one normal of each asset's Brownian motion. One direction
alone, as in `conditioning.py`, cannot bring many assets to safety at once.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax

from jaxis.models.gaussian import GaussianSteps
from jaxis.numerics.linalg import diagonal
from jaxis.numerics.special import normal_tail, positive_part, ratio
from jaxis.numerics.truncation import truncated_normal
from jaxis.options.conditional import Conditional, Corridor, Fan, crossing, farthest
from jaxis.runtime.fusion import stored
from jaxis.runtime.slopes import held_still
from jaxis.sampling.integrand import Outcome

_WORTH_SURVIVING = 0.1  # assets, on average, that reach a barrier towards which the payoff pulls them
_NO_EDGE = 1e4


def surviving_if_better(
    steps: GaussianSteps,
    spot: jax.Array,
    normals: jax.Array,
    option: Conditional,
    discount: jax.Array,
    averaged: Callable[[], Outcome],
) -> Outcome:
    """`averaged()`, unless the option is such a knock-out. The steps must not decay, and no scale may be negative."""
    corridor = option.corridor(spot)
    if corridor is None or steps.mixing is None or steps.mixing.ndim != 2:
        return averaged()
    is_threatened = _threat(*held_still((steps, corridor, option.exposure(spot)[-1]))) > _WORTH_SURVIVING
    is_triangular = jnp.all(jnp.triu(steps.mixing, 1) == 0) & jnp.all(diagonal(steps.mixing) > 0)
    return lax.cond(
        corridor.knocks_out & is_triangular & is_threatened,
        lambda: _surviving(steps, spot, normals, option, corridor, discount),
        averaged,
    )


def _threat(steps: GaussianSteps, corridor: Corridor, exposure: jax.Array) -> jax.Array:
    """Where the payoff rises away from the barriers, or they are far, averaging along one direction does better."""
    deviations, threat = jnp.sqrt(jnp.sum(steps.scale**2, axis=0)), jnp.zeros(())
    for side, edges in ((-1, corridor.low), (1, corridor.high)):
        if edges is not None:
            distances = crossing((side * edges).min(axis=0), deviations)
            threat += jnp.sum(jnp.where(side * exposure > 0, 2 * normal_tail(distances), 0.0))
    return threat


def _time_profile(steps: GaussianSteps) -> jax.Array:
    """A unit vector over the steps. An early step moves more of the watched prices, so it gets a larger share."""
    deviations = lax.stop_gradient(steps.scale).mean(axis=1)
    variances = ratio(deviations, deviations.max()) ** 2
    shares = jnp.sqrt(variances) * (lax.cumsum(variances, reverse=True) - variances / 2)
    return ratio(shares, jnp.sqrt(jnp.sum(shares**2)))[:, None]


def _surviving(
    steps: GaussianSteps,
    spot: jax.Array,
    normals: jax.Array,
    option: Conditional,
    corridor: Corridor,
    discount: jax.Array,
) -> Outcome:
    profile, far = _time_profile(steps), farthest(normals)
    drawn = jnp.sum(profile * normals, axis=0)
    returns = steps.log_returns(spot, normals - profile * drawn)
    loading = jnp.cumsum(steps.scale * profile, axis=0)
    # Each asset is safe while its entry of `mixing @ drawn` lies between these.
    lows, highs = jnp.full(spot.shape, -_NO_EDGE), jnp.full(spot.shape, _NO_EDGE)
    if corridor.low is not None:
        lows = crossing(corridor.low - returns, loading, _NO_EDGE).max(axis=0)
    if corridor.high is not None:
        highs = crossing(corridor.high - returns, loading, _NO_EDGE).min(axis=0)

    def next_asset(
        state: tuple[jax.Array, jax.Array], asset: tuple[jax.Array, ...]
    ) -> tuple[tuple[jax.Array, jax.Array], None]:
        (moves, survival), (index, column, own, normal, low, high) = state, asset
        so_far = lax.dynamic_index_in_dim(moves, index, keepdims=False, allow_negative_indices=False)
        normal, share = truncated_normal(normal, *(jnp.clip((edge - so_far) / own, -far, far) for edge in (low, high)))
        return (moves + column * stored(normal), survival * share), None

    assets = jnp.arange(len(spot), dtype=jnp.int32), steps.mixing.T, diagonal(steps.mixing), drawn, lows, highs
    (moves, survival), _ = lax.scan(next_asset, (jnp.zeros_like(spot), jnp.ones(())), assets)
    terms = option.terms(Fan(spot, returns + loading * moves, loading))
    log_scale = terms.log_scale()
    parts, shrink = terms.coefficients * jnp.exp(terms.returns - log_scale), jnp.exp(-log_scale)
    paid, rebate = positive_part(parts.sum() + terms.constant * shrink), corridor.rebate * shrink
    root_mean_square = jnp.hypot(jnp.sqrt(survival) * paid, jnp.sqrt(positive_part(1 - survival)) * rebate)
    return Outcome(
        value=discount * (survival * paid + (1 - survival) * rebate),
        log_scale=log_scale,
        magnitude=discount * (survival * jnp.where(paid > 0, jnp.abs(parts).sum(), 0.0) + jnp.abs(rebate)),
        plain_size=lax.stop_gradient(discount * root_mean_square),
    )
