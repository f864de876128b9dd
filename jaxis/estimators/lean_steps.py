"""Derivatives when a step's variance is often all but 0, as it is on a gamma clock.

The score of one step is its normal over its scale, so it then has no variance, and perhaps no mean.
"""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np

from jaxis.estimators.likelihood import LEAST_NUDGE, SPOT_NUDGE
from jaxis.models.gaussian import GaussianModel, GaussianSteps
from jaxis.models.model import Model
from jaxis.noise.gamma import Gamma
from jaxis.noise.source import step_lengths

_SHAPE_AN_ORDER = 1.5  # a gamma's reciprocal has the moments below its shape, and an error bar needs some to spare
_LEAST_SHARE, _LEAST_VARIANCE = 0.01, 1e-9  # that a lean step must keep, of its usual variance and at all


def may_be_lean(model: Model, times: jax.Array) -> bool:
    return any(isinstance(source, Gamma) for source in model.noise(times))


def has_tame_scores(model: GaussianModel, times: jax.Array, draws: Sequence[jax.Array], order: int) -> jax.Array | bool:
    """Whether the likelihood ratios of single steps give derivatives of this order. `draws` lend only their shapes."""
    if not may_be_lean(model, times):
        return True

    def variances(less: float) -> jax.Array:
        low = [
            jnp.maximum(source.shape - less, 0.0) * source.scale
            if isinstance(source, Gamma)
            else jax.tree.map(jnp.zeros_like, draw)
            for source, draw in zip(model.other_noise(times), draws, strict=True)
        ]
        return model.checked_steps(times, *low)[0].variances()

    is_kept = variances(order * _SHAPE_AN_ORDER) > _LEAST_SHARE * variances(0.0) + _LEAST_VARIANCE
    return jnp.all(is_kept | (step_lengths(times)[:, None] == 0))


def by_differences(value: Callable[[jax.Array], jax.Array], steps: GaussianSteps) -> tuple[jax.Array, jax.Array]:
    """The first and second derivatives of a function of the log spots' shifts, from its slopes on either side.

    The nudge lies between the share of one step's spread that others use, and that share of this whole path's.
    """
    n_steps, n_assets = steps.mean.shape
    nudges = jnp.maximum(SPOT_NUDGE * n_steps**-0.25 * jnp.sqrt(steps.variances().sum(axis=0)), LEAST_NUDGE)
    slopes = jax.vmap(jax.grad(value))(nudges * np.concatenate([np.eye(n_assets), -np.eye(n_assets)]))
    up, down = slopes[:n_assets], slopes[n_assets:]
    return jnp.diagonal(up + down) / 2, (up - down) / (2 * nudges[:, None])
