"""Training a user's network on one date."""

import jax
import jax.numpy as jnp
from jax import lax

from jaxis.exercise.fits import in_mean_sizes, regret
from jaxis.exercise.regression import Regression

_BATCH = 512
_Arrays = dict[str, jax.Array]


def trained(regression: Regression, params: _Arrays, inputs: jax.Array, gains: jax.Array) -> _Arrays:
    """From these parameters, on inputs of shape (paths, inputs). It takes the paths that count, a batch at a time."""
    import optax  # slow to import

    optimizer, network = regression.optimizer or optax.adam(0.01), regression.traced_network
    assert network is not None
    weights = {name: array for name, array in params.items() if jnp.issubdtype(array.dtype, jnp.floating)}
    gains, (counted,), count = in_mean_sizes(gains), jnp.nonzero(gains, size=len(gains)), jnp.sum(gains != 0)

    def loss(weights: _Arrays, batch: jax.Array) -> jax.Array:
        scores = jax.vmap(lambda one: network(params | weights, one))(inputs[batch])
        return regret(scores, gains[batch]).mean()

    def update(index: jax.Array, state: tuple[_Arrays, optax.OptState]) -> tuple[_Arrays, optax.OptState]:
        batch = counted[(index * _BATCH + jnp.arange(_BATCH)) % jnp.maximum(count, 1)]
        changes, moments = optimizer.update(jax.grad(loss)(state[0], batch), state[1], state[0])
        return optax.apply_updates(state[0], changes), moments

    n_updates = jnp.where(count > 0, regression.n_updates, 0)
    new = lax.fori_loop(0, n_updates, update, (weights, optimizer.init(weights)))[0]
    is_sound = jnp.all(jnp.array([True, *(jnp.isfinite(array).all() for array in new.values())]))
    return params | jax.tree.map(lambda a, b: jnp.where(is_sound, a, b), new, weights)
