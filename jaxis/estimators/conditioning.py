"""Splitting one Gaussian direction off a path, for an option to average over in closed form."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxis.models.gaussian import GaussianSteps
from jaxis.numerics.special import ratio
from jaxis.options.conditional import Conditional, Fan


class Split(NamedTuple):
    fan: Fan
    direction: jax.Array  # a unit vector among the normals, or 0 where the path is left whole
    drawn: jax.Array  # the normals' own component along it


def split(steps: GaussianSteps, spot: jax.Array, normals: jax.Array, option: Conditional) -> Split:
    """Take the direction in which the payoff rises fastest.

    It may depend on the jumps, but not on the normals, so any choice is unbiased. That includes
    giving up on the paths where the payoff might cross zero twice.
    """
    fixed_steps, fixed_spot, fixed_option = lax.stop_gradient((steps, spot, option))
    exposure = fixed_option.exposure(fixed_spot)
    _, pull_back = jax.vjp(fixed_steps.response, jnp.zeros(normals.shape))
    (steepest,) = pull_back(ratio(exposure, jnp.abs(exposure).max()))
    direction = ratio(steepest, jnp.sqrt(jnp.sum(steepest**2)))
    loading = steps.response(direction)
    is_usable = option.terms(Fan(spot, loading, loading)).rises_through_zero_once()
    direction, loading = jnp.where(is_usable, direction, 0.0), jnp.where(is_usable, loading, 0.0)
    drawn = jnp.sum(direction * normals)
    return Split(Fan(spot, steps.log_returns(spot, normals) - loading * drawn, loading), direction, drawn)
