"""The coefficients of the control variates."""

import jax
import numpy as np

from jaxis.numerics.special import ratio
from jaxis.runtime.host import matmul, solve, xp
from jaxis.sampling.block import control_variates
from jaxis.tuning.pilot import Sample, log_total_and_size

_FEWEST_PATHS = 50.0  # effective, behind a control's variance; with fewer its tail is too heavy to use


def fit_controls(sample: Sample, log_weight: jax.Array) -> jax.Array:
    """By least squares, as if the pilot had been drawn from the mixture that gives these weights.

    Each entry of an array has its own, after the first axis.
    """
    log_density = xp.where(sample.log_weight > -np.inf, sample.log_weight - log_weight, -np.inf)
    log_density = log_density - log_total_and_size(log_density)[0]
    density, log_target = xp.exp(log_density), sample.log_entries + log_weight
    log_scale = log_total_and_size(log_target + log_density)[0][..., None]

    def centred(x: jax.Array) -> jax.Array:
        x = xp.where(density > 0, x, 0.0)
        return (x - matmul(x, density)[..., None]) * xp.sqrt(density)

    target = centred(sample.sign * xp.exp(log_target - log_scale))
    variates = centred(xp.stack(control_variates(xp.exp(log_weight), sample.controls)))
    is_steady = log_total_and_size(xp.log(variates**2))[1] > _FEWEST_PATHS
    variates = xp.where(is_steady[:, None], variates, 0.0)
    deviations = xp.linalg.norm(variates, axis=1)
    variates = ratio(variates, deviations[:, None])
    gram = matmul(variates, variates.T) + 1e-4 * np.eye(len(variates))
    covariances = matmul(target, variates.T).reshape(-1, len(variates)).T
    coefficients = ratio(solve(gram, covariances), deviations[:, None]) * xp.exp(log_scale.ravel())
    return xp.where(xp.isfinite(coefficients).all(axis=0), coefficients, 0.0).reshape(-1, *target.shape[:-1])
