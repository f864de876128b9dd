"""Damped, projected Newton."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxis.core.checks import POSITIVE, Number, as_count, as_number, as_scalar, check_type
from jaxis.runtime import host
from jaxis.runtime.host import xp
from jaxis.runtime.promotion import callers_promotion, standard_promotion

Objective = Callable[[jax.Array], jax.Array]

_SUFFICIENT_DECREASE = 1e-4
_QUADRATIC_REGION = 1e-3  # below this decrement a full step is right, and rounding could hide its gain
_SHORTEST_STEP = 2.0**-24
_MOST_STEPS = 50


class NewtonResult(NamedTuple):
    """What `newton` returns: where the search stopped.

    Attributes:
        parameters: the last point, in the shape of the start.
        value: the objective there.
        decrement: the squared Newton decrement there, `gradient @ inv(hessian) @ gradient`. It is about twice the
            distance of `value` from the minimum.
        iterations: the steps taken.
        converged: whether the decrement fell below the tolerance.

    Example:
        >>> import jaxis
        >>> result = jaxis.newton(lambda x: ((x - 2) ** 2).sum() + 1, [0.0])
        >>> print(f"{result.parameters[0]:.2f} {result.value:.2f}", result.converged)
        2.00 1.00 True
    """

    parameters: jax.Array
    value: jax.Array
    decrement: jax.Array
    iterations: jax.Array
    converged: jax.Array


class Expansion(NamedTuple):
    """Of an objective at a point, to second order."""

    value: jax.Array
    gradient: jax.Array
    hessian: jax.Array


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
    max_steps: int = _MOST_STEPS,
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
    tolerance = None if tolerance is None else as_scalar("tolerance", tolerance, POSITIVE)

    def users_objective(point: jax.Array) -> jax.Array:
        with callers_promotion():
            return objective(point)

    max_steps = as_count("max_steps", max_steps, 0, 10**6)
    return descend(functools.partial(expand, users_objective), point, (lower, upper), tolerance, max_steps)


def _as_bound(name: str, bound: Number, point: jax.Array) -> jax.Array:
    bound = as_number(name, bound)
    if bound.shape not in ((), point.shape):
        raise ValueError(f"`{name}` must be one number or {len(point)}, got shape {bound.shape}.")
    return jnp.broadcast_to(bound, point.shape)


def expand(objective: Objective, point: jax.Array) -> Expansion:
    """All that Newton's method needs of an objective. No derivative is written by hand."""
    traced_once = jax.jit(objective)
    return Expansion(traced_once(point), jax.grad(traced_once)(point), jax.hessian(traced_once)(point))


def descend(
    expansion_at: Callable[[jax.Array], Expansion],
    start: jax.Array,
    bounds: tuple[jax.Array, jax.Array],
    tolerance: float | None = None,
    max_steps: int = _MOST_STEPS,
) -> NewtonResult:
    """`newton`, without its checks."""
    if tolerance is None:
        tolerance = 1e-14 if jnp.result_type(float) == jnp.float64 else 1e-8

    def goes_on(state: _Search) -> jax.Array:
        best = state.best
        return (best.decrement > tolerance) & (best.iterations < max_steps) & (state.length > _SHORTEST_STEP)

    point, infinity = xp.clip(start, *bounds), xp.asarray(np.inf, float)
    unknown = NewtonResult(point, infinity, infinity, xp.asarray(-1, np.int32), xp.asarray(False))
    first = _Search(unknown, 0 * point, 0 * point, xp.ones(()))
    last = host.while_loop(goes_on, lambda state: _attempt(expansion_at, state, *bounds), first).best
    return last._replace(converged=last.decrement <= tolerance)


def _direction(gradient: jax.Array, hessian: jax.Array, is_free: jax.Array, least: jax.Array) -> jax.Array:
    """Solve Newton's system in the free coordinates, with each curvature at least `least`."""
    curvature = xp.maximum(xp.diagonal(hessian), least)
    scale = xp.where(is_free & (curvature > 0), 1 / xp.sqrt(curvature), 0.0)
    ridge = 64 * float(jnp.finfo(hessian.dtype).eps)
    system = xp.where(xp.eye(len(scale), dtype=bool), 1 + ridge, xp.nan_to_num(scale[:, None] * hessian * scale))
    solution = host.solve(system, scale * gradient)
    # Rounding can leave the system indefinite. The diagonal step still descends.
    return -scale * xp.where(xp.sum(solution * scale * gradient) > 0, solution, scale * gradient)


def _attempt(
    expansion_at: Callable[[jax.Array], Expansion], state: _Search, lower: jax.Array, upper: jax.Array
) -> _Search:
    """Try one point. If it descends it is the next iterate; if not, the step is halved."""
    best, is_positive = state.best, lower >= 0
    point = best.parameters + state.length * state.direction
    point = xp.clip(xp.where(is_positive & (point <= 1e-3 * best.parameters), best.parameters / 2, point), lower, upper)
    value, gradient, hessian = expansion_at(point)

    is_held = ((point <= lower) & (gradient >= 0)) | ((point >= upper) & (gradient <= 0))
    # An intensity with no jump behind it has a slope and no curvature. Aim it at zero, not beyond.
    least = xp.where(is_positive & (point > 0), gradient / point, 0.0)
    direction = _direction(gradient, hessian, ~is_held, least)
    decrement = -xp.sum(gradient * direction)

    promised = xp.minimum(xp.sum(state.gradient * (point - best.parameters)), 0.0)
    slack = xp.where(best.decrement < _QUADRATIC_REGION, _QUADRATIC_REGION, 0.0)
    descends = (value <= best.value + _SUFFICIENT_DECREASE * promised + slack) | (best.iterations < 0)
    # A start at which the objective is not finite gets a decrement of NaN, which ends the search.
    moved = NewtonResult(
        point, value, xp.where(xp.isfinite(value), decrement, np.nan), best.iterations + 1, best.converged
    )
    return host.choose(
        descends, _Search(moved, gradient, direction, xp.ones(())), state._replace(length=state.length / 2)
    )
