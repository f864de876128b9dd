"""Control variates: the weight, whose mean is 1, and whatever the problem knows the mean of."""

import jax
import jax.numpy as jnp

from jaxis.engine.objective import log_total_and_size
from jaxis.engine.pilot import Sample
from jaxis.numerics.linalg import matmul
from jaxis.numerics.special import ratio

_FEWEST_PATHS = 50.0  # effective, behind a control's variance; with fewer its tail is too heavy to use


def control_variates(weight: jax.Array, controls: jax.Array | None) -> list[jax.Array]:
    """Each has mean 0 under the proposal."""
    return [weight - 1, *([] if controls is None else weight * controls)]


def fit_controls(sample: Sample, log_weight: jax.Array) -> jax.Array:
    """Least-squares coefficients, as if the pilot had been drawn from the proposal with these weights."""
    log_density = sample.log_weight - log_weight
    density = jax.nn.softmax(log_density)
    log_target = sample.log_value + log_weight
    log_scale = jax.nn.logsumexp(log_target + log_density) - jax.nn.logsumexp(log_density)
    target = sample.sign * jnp.exp(log_target - log_scale)
    variates = jnp.stack(control_variates(jnp.exp(log_weight), sample.controls.T))
    variates = jnp.where(density > 0, variates, 0.0)

    def centred(x: jax.Array) -> jax.Array:
        return (x - matmul(x, density)[..., None]) * jnp.sqrt(density)

    target, variates = centred(jnp.where(density > 0, target, 0.0)), centred(variates)
    is_steady = log_total_and_size(jnp.log(variates**2))[1] > _FEWEST_PATHS
    variates = jnp.where(is_steady[:, None], variates, 0.0)
    deviations = jnp.linalg.norm(variates, axis=1)
    variates = ratio(variates, deviations[:, None])
    gram = matmul(variates, variates.T) + 1e-4 * jnp.eye(len(variates))
    coefficients = ratio(jnp.linalg.solve(gram, matmul(variates, target)), deviations) * jnp.exp(log_scale)
    return jnp.where(jnp.all(jnp.isfinite(coefficients)), coefficients, 0.0)
