"""Damped, projected Newton."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import cho_solve

from jaxis.core.checks import POSITIVE, Number, as_count, as_number, as_scalar, check_type

Objective = Callable[[jax.Array], jax.Array]

_SUFFICIENT_DECREASE = 1e-4
_QUADRATIC_REGION = 1e-3  # below this decrement a full step is right, and rounding could hide its gain
_SHORTEST_STEP = 2.0**-24


class NewtonResult(NamedTuple):
    """Where Newton's method stopped.

    Attributes:
        parameters: the last iterate.
        value: the objective there.
        decrement: the squared Newton decrement of the last step, about twice the decrease it expected.
        iterations: the steps taken.
        converged: whether the decrement fell below the tolerance.
    """

    parameters: jax.Array
    value: jax.Array
    decrement: jax.Array
    iterations: jax.Array
    converged: jax.Array


def newton(
    objective: Objective,
    start: Number,
    *,
    lower: Number = -jnp.inf,
    upper: Number = jnp.inf,
    tolerance: float | None = None,
    max_steps: int = 50,
) -> NewtonResult:
    """Minimise a convex function within a box, with derivatives from `jax.grad` and `jax.hessian`.

    As in the paper, a coordinate that must stay positive (`lower >= 0`) is halved when a step would
    take it to zero or below. A step that overshoots is halved until it descends.

    Args:
        objective: a function of a flat vector, such as `lambda x: u_n(x, pilot)`.
        start: a point in the box.
        lower: one bound for all coordinates, or one for each.
        upper: likewise.
        tolerance: on the squared Newton decrement, which, unlike the gradient's norm, has no
            units. By default 1e-6 in float32 and 1e-12 in float64.
        max_steps: the most steps to take.

    Example:
        >>> import jax.numpy as jnp, jaxis
        >>> result = jaxis.newton(lambda x: jnp.sum(x - 3 * jnp.log(x)), [20.0], lower=0)
        >>> round(float(result.parameters[0]), 4), bool(result.converged)
        (3.0, True)
    """
    check_type("objective", objective, Callable, "a function of the parameters")
    point = jnp.asarray(as_number("start", start))
    if point.ndim != 1:
        raise ValueError(f"`start` must be a flat vector, got shape {point.shape}.")
    lower, upper = _as_bound("lower", lower, point), _as_bound("upper", upper, point)
    default = 1e-12 if point.dtype == jnp.float64 else 1e-6
    tolerance = as_scalar("tolerance", default if tolerance is None else tolerance, POSITIVE)
    max_steps = as_count("max_steps", max_steps, 0, 10**6)

    def goes_on(state: NewtonResult) -> jax.Array:
        return (state.iterations < max_steps) & (state.decrement > tolerance) & jnp.isfinite(state.value)

    point = jnp.clip(point, lower, upper)
    first = NewtonResult(point, objective(point), jnp.asarray(jnp.inf, float), jnp.int32(0), jnp.array(False))
    last = lax.while_loop(goes_on, lambda state: _step(objective, state, lower, upper), first)
    return last._replace(converged=last.decrement <= tolerance)


def _as_bound(name: str, bound: Number, point: jax.Array) -> jax.Array:
    bound = as_number(name, bound)
    if bound.shape not in ((), point.shape):
        raise ValueError(f"`{name}` must be one number or {len(point)}, got shape {bound.shape}.")
    return jnp.broadcast_to(bound, point.shape)


def _direction(gradient: jax.Array, hessian: jax.Array, is_free: jax.Array, least: jax.Array) -> jax.Array:
    """Solve Newton's system in the free coordinates, with each curvature at least `least`."""
    curvature = jnp.maximum(jnp.diagonal(hessian), least)
    scale = jnp.where(is_free & (curvature > 0), lax.rsqrt(curvature), 0.0)
    ridge = 64 * jnp.finfo(gradient.dtype).eps
    system = jnp.where(jnp.eye(len(scale), dtype=bool), 1 + ridge, scale[:, None] * hessian * scale)
    solution = cho_solve((jnp.linalg.cholesky(system), True), scale * gradient)
    # Rounding can leave the system indefinite. The diagonal step still descends.
    return -scale * jnp.where(jnp.all(jnp.isfinite(solution)), solution, scale * gradient)


def _step(objective: Objective, state: NewtonResult, lower: jax.Array, upper: jax.Array) -> NewtonResult:
    point, is_positive = state.parameters, lower >= 0
    gradient, hessian = jax.grad(objective)(point), jax.hessian(objective)(point)
    is_held = ((point <= lower) & (gradient >= 0)) | ((point >= upper) & (gradient <= 0))
    # An intensity with no jump behind it has a slope and no curvature. Aim it at zero, not beyond.
    least = jnp.where(is_positive & (point > 0), gradient / point, 0.0)
    direction = _direction(gradient, hessian, ~is_held, least)
    decrement = -jnp.sum(gradient * direction)

    def attempt(length: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
        moved = point + length * direction
        moved = jnp.clip(jnp.where(is_positive & (moved <= 1e-3 * point), point / 2, moved), lower, upper)
        return length, moved, objective(moved)

    def descends(moved: jax.Array, value: jax.Array) -> jax.Array:
        promised = jnp.minimum(jnp.sum(gradient * (moved - point)), 0.0)
        slack = jnp.where(decrement < _QUADRATIC_REGION, _QUADRATIC_REGION, 0.0)
        return value <= state.value + _SUFFICIENT_DECREASE * promised + slack

    _, moved, value = lax.while_loop(
        lambda trial: ~descends(*trial[1:]) & (trial[0] > _SHORTEST_STEP),
        lambda trial: attempt(trial[0] / 2),
        (jnp.asarray(2.0, float), point, jnp.full_like(state.value, jnp.inf)),
    )
    accepted = descends(moved, value)
    return state._replace(
        parameters=jnp.where(accepted, moved, point),
        value=jnp.where(accepted, value, state.value),
        decrement=jnp.where(accepted, decrement, jnp.nan),  # NaN stops the loop, unconverged
        iterations=state.iterations + 1,
    )
