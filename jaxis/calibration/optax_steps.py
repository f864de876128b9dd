"""A user's optax optimiser, in the form that the search takes. optax is slow to import, so this file is on demand."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import optax


class OptaxSteps:
    """Compiled once for a calibration, and restarted for each start."""

    def __init__(self, optimizer: optax.GradientTransformation, loss: Callable[[jax.Array], jax.Array]) -> None:
        def init(point: jax.Array) -> optax.OptState:
            # A weakly typed first state would compile the update twice.
            state = optimizer.init(point)
            return jax.tree.map(lambda x: x.astype(x.dtype) if getattr(x, "weak_type", False) else x, state)

        def update(
            state: optax.OptState, point: jax.Array, residuals: jax.Array, jacobian: jax.Array
        ) -> tuple[optax.Updates, optax.OptState]:
            grad, value = 2 * jnp.sum(residuals[:, None] * jacobian, axis=0), jnp.sum(residuals**2)
            return optax.with_extra_args_support(optimizer).update(
                grad, state, point, value=value, grad=grad, value_fn=loss
            )

        self._init, self._update = jax.jit(init), jax.jit(update)

    def restart(self, point: np.ndarray) -> None:
        self._state = self._init(point)

    def move(self, point: np.ndarray, residuals: np.ndarray, jacobian: np.ndarray) -> np.ndarray:
        """From this point to the next."""
        move, self._state = self._update(self._state, point, residuals, jacobian)
        return np.asarray(move)
