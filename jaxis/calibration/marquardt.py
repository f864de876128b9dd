"""The Levenberg-Marquardt method as an optax transformation."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

_LONGEST_STEP = 0.7


class _State(NamedTuple):
    """The best point so far, and the trial that was made from it."""

    point: jax.Array
    residuals: jax.Array
    jacobian: jax.Array
    radius: jax.Array
    promised: jax.Array  # the fall in the loss that the linear model gave the trial


def _damped_step(residuals: jax.Array, jacobian: jax.Array, radius: jax.Array) -> jax.Array:
    """The least damped step within the radius. The SVD spares float32 a squared condition number."""
    left, singular, right = jnp.linalg.svd(jacobian, full_matrices=False)
    pull = singular * jnp.sum(left * residuals[:, None], axis=0)
    enough = jnp.linalg.norm(pull) / radius + jnp.finfo(radius.dtype).tiny
    dampings = jnp.maximum(enough * 0.8 ** jnp.arange(256), (jnp.finfo(radius.dtype).eps * singular[0]) ** 2)
    steps = pull / (singular**2 + dampings[:, None])
    least = jnp.maximum(jnp.sum(jnp.linalg.norm(steps, axis=1) <= radius) - 1, 0)
    return -jnp.sum(steps[least][:, None] * right, axis=0)


def levenberg_marquardt(n_residuals: int) -> optax.GradientTransformationExtraArgs:
    """In trust-region form. `update` takes `residuals` and `jacobian`, and moves to the next trial point.

    A trial that is worse, or not finite, is taken back by the next update.
    """

    def init(point: Any) -> _State:
        worst, jacobian = jnp.full(n_residuals, jnp.inf, float), jnp.zeros((n_residuals, len(point)))
        return _State(point, worst, jacobian, jnp.asarray(_LONGEST_STEP / 4, float), jnp.ones(()))

    def update(_: Any, state: Any, point: Any = None, **extra: Any) -> tuple[jax.Array, _State]:
        residuals, jacobian = extra["residuals"], extra["jacobian"]
        fall = jnp.sum(state.residuals**2) - jnp.sum(residuals**2)
        is_better = (fall > 0) & jnp.all(jnp.isfinite(jacobian))
        length, quality = jnp.linalg.norm(point - state.point), jnp.where(is_better, fall / state.promised, 0)
        radius = jnp.where(quality > 0.7, jnp.maximum(state.radius, 2 * length), state.radius)
        radius = jnp.minimum(jnp.where(quality < 0.2, length / 2.5, radius), _LONGEST_STEP)
        trial = state._replace(point=point, residuals=residuals, jacobian=jacobian)
        best = optax.tree.where(is_better, trial, state)
        step = _damped_step(best.residuals, best.jacobian, jnp.maximum(radius, jnp.finfo(radius.dtype).eps ** 2))
        change = jnp.sum(best.jacobian * step, axis=1)
        promised = -jnp.sum(change * (2 * best.residuals + change))
        return (best.point - point) + step, best._replace(radius=radius, promised=promised)

    return optax.GradientTransformationExtraArgs(init, update)
