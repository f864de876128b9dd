"""Damped, projected Newton."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxis.core.checks import POSITIVE, Number, as_count, as_number, as_scalar, check_type
from jaxis.core.tree import where
from jaxis.runtime.promotion import callers_promotion, standard_promotion

Objective = Callable[[jax.Array], jax.Array]

_SUFFICIENT_DECREASE = 1e-4
_QUADRATIC_REGION = 1e-3  # below this decrement a full step is right, and rounding could hide its gain
_SHORTEST_STEP = 2.0**-24
_MOST_BY_HAND = 40  # parameters; beyond them LAPACK repays the third of a second that its import takes


class NewtonResult(NamedTuple):
    """Where Newton's method stopped.

    Attributes:
        parameters: the last iterate.
        value: the objective there.
        decrement: the squared Newton decrement there, about twice what is left to gain.
        iterations: the steps taken.
        converged: whether the decrement fell below the tolerance.
    """

    parameters: jax.Array
    value: jax.Array
    decrement: jax.Array
    iterations: jax.Array
    converged: jax.Array


class _Search(NamedTuple):
    best: NewtonResult
    gradient: jax.Array
    direction: jax.Array
    length: jax.Array


@standard_promotion()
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
            units. By default 1e-8 in float32 and 1e-14 in float64.
        max_steps: the most steps to take.

    Example:
        >>> import jax.numpy as jnp, jaxis
        >>> result = jaxis.newton(lambda x: jnp.sum(x - 3 * jnp.log(x)), [20.0], lower=0)
        >>> round(float(result.parameters[0]), 3), bool(result.converged)
        (3.0, True)
    """
    check_type("objective", objective, Callable, "a function of the parameters")
    point = jnp.asarray(as_number("start", start))
    if point.ndim != 1:
        raise ValueError(f"`start` must be a flat vector, got shape {point.shape}.")
    lower, upper = _as_bound("lower", lower, point), _as_bound("upper", upper, point)
    default = 1e-14 if point.dtype == jnp.float64 else 1e-8
    tolerance = as_scalar("tolerance", default if tolerance is None else tolerance, POSITIVE)
    max_steps = as_count("max_steps", max_steps, 0, 10**6)

    @jax.jit  # traced once, for its value and both derivatives
    def traced_objective(point: jax.Array) -> jax.Array:
        with callers_promotion():
            return objective(point)

    def goes_on(state: _Search) -> jax.Array:
        best = state.best
        return (best.decrement > tolerance) & (best.iterations < max_steps) & (state.length > _SHORTEST_STEP)

    def attempt(state: _Search) -> _Search:
        return _attempt(traced_objective, state, lower, upper)

    point, infinity = jnp.clip(point, lower, upper), jnp.asarray(jnp.inf, float)
    unknown = NewtonResult(point, infinity, infinity, jnp.int32(-1), jnp.array(False))
    last = lax.while_loop(goes_on, attempt, _Search(unknown, 0 * point, 0 * point, jnp.ones(()))).best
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
    solution = _solve(system, scale * gradient)
    # Rounding can leave the system indefinite. The diagonal step still descends.
    return -scale * jnp.where(jnp.all(jnp.isfinite(solution)), solution, scale * gradient)


def _solve(system: jax.Array, target: jax.Array) -> jax.Array:
    """NaN unless the system is positive definite."""
    if len(target) > _MOST_BY_HAND:
        return jax.scipy.linalg.cho_solve((jnp.linalg.cholesky(system), True), target)
    rows = jnp.arange(len(target))[:, None]

    def eliminate(k: jax.Array, table: jax.Array) -> jax.Array:
        row, column = (lax.dynamic_slice_in_dim(table, k, 1, axis) for axis in (0, 1))
        pivot = lax.dynamic_slice_in_dim(row, k, 1, 1)
        row = row / jnp.where(pivot > 0, pivot, jnp.nan)
        return jnp.where(rows == k, row, table - column * row)

    return lax.fori_loop(0, len(target), eliminate, jnp.concatenate([system, target[:, None]], axis=1))[:, -1]


def _attempt(objective: Objective, state: _Search, lower: jax.Array, upper: jax.Array) -> _Search:
    """Try one point. If it descends it is the next iterate; if not, the step is halved."""
    best, is_positive = state.best, lower >= 0
    point = best.parameters + state.length * state.direction
    point = jnp.where(is_positive & (point <= 1e-3 * best.parameters), best.parameters / 2, point)
    point = jnp.clip(point, lower, upper)
    (value, gradient), hessian = jax.value_and_grad(objective)(point), jax.hessian(objective)(point)

    is_held = ((point <= lower) & (gradient >= 0)) | ((point >= upper) & (gradient <= 0))
    # An intensity with no jump behind it has a slope and no curvature. Aim it at zero, not beyond.
    least = jnp.where(is_positive & (point > 0), gradient / point, 0.0)
    direction = _direction(gradient, hessian, ~is_held, least)
    decrement = -jnp.sum(gradient * direction)

    promised = jnp.minimum(jnp.sum(state.gradient * (point - best.parameters)), 0.0)
    slack = jnp.where(best.decrement < _QUADRATIC_REGION, _QUADRATIC_REGION, 0.0)
    descends = (value <= best.value + _SUFFICIENT_DECREASE * promised + slack) | (best.iterations < 0)
    # A start at which the objective is not finite gets a decrement of NaN, which ends the search.
    decrement = jnp.where(jnp.isfinite(value), decrement, jnp.nan)
    moved = NewtonResult(point, value, decrement, best.iterations + 1, best.converged)
    return where(descends, _Search(moved, gradient, direction, jnp.ones(())), state._replace(length=state.length / 2))
