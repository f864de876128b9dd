"""Derivatives when a step's variance is often all but 0, as it is on a gamma clock.

The score of one step is its normal over its scale, so it then has no variance, and perhaps no mean.
"""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np

from jaxis.estimators.likelihood import SPOT_NUDGE
from jaxis.models.gaussian import GaussianModel, GaussianSteps
from jaxis.models.model import Model
from jaxis.noise.gamma import Gamma
from jaxis.noise.source import step_lengths

_SHAPE_AN_ORDER = 1.5  # a gamma's reciprocal has the moments below its shape, and an error bar needs some to spare
_LEAST_SHARE, _LEAST_VARIANCE = 0.01, 1e-9  # that a lean step must keep, of its usual variance and at all
_KINK = 0.01  # of a slope or of the value: a change of slope this large, over the least nudge, is a jump
_ROUNDING = 4.0  # of a slope, in units of the last place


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


def by_differences(
    value: Callable[[jax.Array], jax.Array], steps: GaussianSteps, central: GaussianSteps
) -> tuple[jax.Array, jax.Array]:
    """The first and second derivatives of a function of the log spots' shifts, from its slopes on either side.

    The nudge lies between the share of one step's spread that others use, and that share of this whole path's.
    `central` are the steps on a clock that stands still, around which the density has its peak.
    """
    n_steps, n_assets = steps.mean.shape
    spreads, eps = jnp.sqrt(steps.variances().sum(axis=0)), float(jnp.finfo(steps.mean.dtype).eps)
    least_nudge = eps ** (2 / 3)
    nudges = jnp.maximum(SPOT_NUDGE * n_steps**-0.25 * spreads, least_nudge)[:, None]
    shifts = nudges * np.eye(n_assets)
    values, slopes = jax.vmap(jax.value_and_grad(value))(jnp.concatenate([shifts, -shifts]))
    # Over the spots' growth, they are the same on both sides if the value is linear in the spots.
    up, down = slopes[:n_assets] * jnp.exp(-shifts), slopes[n_assets:] * jnp.exp(shifts)
    first, change, size = jnp.diagonal(up + down) / 2, up - down, jnp.maximum(jnp.abs(up), jnp.abs(down))
    bend = jnp.where(jnp.abs(change) <= _ROUNDING * eps * size, 0.0, change / (2 * nudges))
    # A difference across a kink would blur a peak that is narrower than the nudge, so NaN refuses gamma there.
    is_at_peak = spreads + jnp.abs(steps.mean - central.mean).sum(axis=0) < least_nudge
    is_blurred = is_at_peak[:, None] & (jnp.abs(change) > _KINK * jnp.maximum(size, jnp.abs(values).max()))
    return first, jnp.where(is_blurred, jnp.nan, bend) + jnp.diag(first)
