"""Run an optimiser from the host, keep its best point, and judge whether that is a minimum."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from jaxis.calibration.marquardt import levenberg_marquardt
from jaxis.calibration.quotes import Misfit, Quotes

UNIT = 0.01  # residuals are in this share of the spot, which suits the defaults of optax
_PATIENCE = 30  # steps between two checks of progress
_MOST_RETREATS = 30
_SCATTER = 1.0, 2.5  # how far the second start and the last may lie from the first, in each coordinate

Report = Callable[[float], None]


class Outcome(NamedTuple):
    point: np.ndarray
    misfit: Misfit
    n_steps: int
    has_converged: bool


def _size(misfit: Misfit) -> float:
    """The weighted root mean square of the residuals; infinite where no step can be taken."""
    is_finite = np.all(np.isfinite(misfit.residuals)) and np.all(np.isfinite(misfit.jacobian))
    return float(np.linalg.norm(misfit.residuals.astype(float))) if is_finite else np.inf


def _good_enough(point: np.ndarray) -> float:
    """A misfit that no market resolves, and that the working precision does."""
    return (1e-6 if point.dtype == np.float64 else 3e-6) / UNIT


def _room(misfit: Misfit) -> float:
    """How far `_size` would fall if prices were linear, with a step of up to 1 along each principal axis."""
    left, singular, _ = np.linalg.svd(misfit.jacobian.astype(float), full_matrices=False)
    along, size = np.abs(left.T @ misfit.residuals), _size(misfit)
    fall = np.sum(along**2 - np.maximum(along - singular, 0.0) ** 2)
    return size - np.sqrt(max(size**2 - fall, 0.0))


@jax.jit
def _default_update(quotes: Quotes, misfit: Misfit, state: Any, point: jax.Array) -> Any:
    method = levenberg_marquardt(len(misfit.residuals))
    return method.update(None, state, point, residuals=misfit.residuals, jacobian=misfit.jacobian)


def _given_update(optimizer: Any, quotes: Quotes, misfit: Misfit, state: Any, point: jax.Array) -> Any:
    grad, value = 2 * jnp.sum(misfit.residuals[:, None] * misfit.jacobian, 0), jnp.sum(misfit.residuals**2)
    return optax.with_extra_args_support(optimizer).update(
        grad, state, point, value=value, grad=grad, value_fn=quotes.loss
    )


def search(quotes: Quotes, start: np.ndarray, optimizer: Any, max_steps: int, n_starts: int, report: Report) -> Outcome:
    """Descend from `start` and then, unless the quotes are met, from points around it."""
    update = _default_update if optimizer is None else jax.jit(functools.partial(_given_update, optimizer))
    best = _descend(quotes, start, optimizer, update, max_steps, report)
    n_steps, random = best.n_steps, np.random.default_rng(0)
    for scatter in np.linspace(*_SCATTER, n_starts - 1):
        if n_steps == max_steps or not _good_enough(start) < _size(best.misfit) < np.inf:
            break
        point = start + random.uniform(-scatter, scatter, start.shape).astype(start.dtype)
        found = _descend(quotes, point, optimizer, update, max_steps - n_steps, report)
        n_steps += found.n_steps
        # Of equal fits, keep the one that the user's start led to.
        if _size(found.misfit) < 0.99 * _size(best.misfit):
            best = found
    return best._replace(n_steps=n_steps)


def _descend(quotes: Quotes, point: np.ndarray, optimizer: Any, update: Any, max_steps: int, report: Report) -> Outcome:
    def evaluate(point: np.ndarray) -> Misfit:
        return jax.device_get(quotes.misfit(point))

    def noise(misfit: Misfit) -> float:
        return float(np.linalg.norm(np.where(quotes.factors > 0, misfit.prices.stderr * quotes.factors, 0)))

    misfit = evaluate(point)
    best, n_steps, eps = (point, misfit), 0, np.finfo(point.dtype).eps
    if _size(misfit) == np.inf:
        return Outcome(*best, 0, False)
    is_default, has_stalled = optimizer is None, False
    state = (levenberg_marquardt(len(misfit.residuals)) if is_default else optimizer).init(jnp.asarray(point))
    # A weakly typed first state would compile the update twice.
    state = jax.tree.map(lambda x: x.astype(x.dtype) if getattr(x, "weak_type", False) else x, state)
    last_size = _size(misfit)
    floor = max(eps / 2, 1e-12 if is_default else 1e-9) / UNIT

    while n_steps < max_steps and _room(best[1]) > max(floor, 1e-9 * _size(best[1]), noise(best[1]) / 100):
        move, state = update(quotes, misfit, state, point)
        move = np.asarray(move, point.dtype)
        # The default optimiser stalls by shrinking its steps. Others may idle, as in a warm-up.
        least_move = 1e-3 if noise(best[1]) else 16 * eps
        has_stalled = is_default and n_steps > 0 and np.max(np.abs(point + move - best[0])) < least_move
        if has_stalled or not np.all(np.isfinite(move)):
            break
        trial = evaluate(point + move)
        for _ in range(0 if is_default else _MOST_RETREATS):  # back into the region of valid models
            if _size(trial) < np.inf:
                break
            move = move / 2
            trial = evaluate(point + move)
        point, misfit, n_steps = point + move, trial, n_steps + 1
        if _size(misfit) < _size(best[1]):
            best = point, misfit
        report(size := _size(best[1]))
        if is_default and n_steps % _PATIENCE == 0:
            # A crawl along a flat valley would use up the steps that another start needs.
            has_stalled = size > last_size * (0.5 if size <= _good_enough(point) else 0.98)
            if has_stalled:
                break
            last_size = size

    # Rounding or sampling noise hides the last of the descent, the more so if the quotes cannot be met.
    allowed = max(_good_enough(point), noise(best[1]), (1e-2 if has_stalled else 1e-3) * _size(best[1]))
    # A start at which no price responds is a plateau, not a minimum.
    is_flat = n_steps == 0 and _size(misfit) > max(allowed, 1e3 * np.linalg.norm(misfit.jacobian))
    return Outcome(*best, n_steps, bool(_room(best[1]) <= allowed and not is_flat))
