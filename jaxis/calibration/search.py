"""Run an optimiser from the host, keep its best point, and judge whether that is a minimum."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from jaxis.calibration.least_squares import LeastSquares, Misfit
from jaxis.calibration.marquardt import LevenbergMarquardt
from jaxis.calibration.targets import UNIT

_PATIENCE = 30  # steps between two checks of progress
_MOST_RETREATS = 30
_SCATTER = 1.0, 2.5  # how far the second start and the last may lie from the first, in each coordinate
_ORDINARY = 3.0  # coordinates: a positive field from 0.05 to 20

Report = Callable[[float], None]  # is told the least misfit after each step


class Optimiser(Protocol):
    """What the search needs of a method of descent."""

    def restart(self, point: np.ndarray) -> None:
        """Forget all earlier steps."""

    def move(self, point: np.ndarray, residuals: np.ndarray, jacobian: np.ndarray) -> np.ndarray:
        """What to add to `point`, to get the next one to try."""


class Descent(NamedTuple):
    """The best point of a search."""

    point: np.ndarray
    misfit: Misfit
    n_steps: int
    has_converged: bool


def _rms(misfit: Misfit) -> float:
    """The weighted root mean square of the residuals; infinite where no step can be taken."""
    is_finite = np.all(np.isfinite(misfit.residuals)) and np.all(np.isfinite(misfit.jacobian))
    return float(np.linalg.norm(misfit.residuals.astype(float))) if is_finite else np.inf


def _good_enough(point: np.ndarray) -> float:
    """A misfit that no market resolves, and that the working precision does."""
    return (1e-6 if point.dtype == np.float64 else 3e-6) / UNIT


def _predicted_fall(misfit: Misfit) -> float:
    """How far `_rms` would fall if prices were linear, with a step of up to 1 along each principal axis."""
    left, singular, _ = np.linalg.svd(misfit.jacobian.astype(float), full_matrices=False)
    along, size = np.abs(left.T @ misfit.residuals), _rms(misfit)
    fall = np.sum(along**2 - np.maximum(along - singular, 0.0) ** 2)
    return size - np.sqrt(max(size**2 - fall, 0.0))


def _has_idle_field(misfit: Misfit) -> bool:
    """A false minimum mostly lies where a field has run to its bound, and no longer moves the fit."""
    return bool(np.linalg.norm(misfit.jacobian, axis=0).min() < 0.01 * _rms(misfit))


class Starts(NamedTuple):
    """When to stop trying other starts, unless the quotes are met first."""

    most: int
    n_agreeing: int  # so many have converged to the best fit


def search(
    problem: LeastSquares, start: np.ndarray, optimiser: Optimiser, max_steps: int, starts: Starts, report: Report
) -> Descent:
    """Descend from `start`, and then from points around it."""
    evaluate = problem.compiled_misfit()
    best = _descend(evaluate, problem.factors, start, optimiser, max_steps, report)
    n_steps, n_agreeing, random = best.n_steps, int(best.has_converged), np.random.default_rng(0)
    for scatter in np.linspace(*_SCATTER, starts.most - 1):
        is_doubtful = _has_idle_field(best.misfit)
        is_confirmed = n_agreeing >= starts.n_agreeing + 2 * is_doubtful
        if is_confirmed or n_steps == max_steps or not _good_enough(start) < _rms(best.misfit) < np.inf:
            break
        centre = np.clip(start, -_ORDINARY, _ORDINARY) if is_doubtful else start
        point = centre + random.uniform(-scatter, scatter, start.shape).astype(start.dtype)
        found = _descend(evaluate, problem.factors, point, optimiser, max_steps - n_steps, report)
        n_steps += found.n_steps
        # Of equal fits, keep the one that the user's start led to.
        is_equal = found.has_converged and _rms(found.misfit) < 1.01 * _rms(best.misfit)
        if _rms(found.misfit) < 0.99 * _rms(best.misfit) or (is_equal and not best.has_converged):
            best, n_agreeing = found, int(found.has_converged)
        else:
            n_agreeing += is_equal
    return best._replace(n_steps=n_steps)


def _descend(
    evaluate: Callable[[np.ndarray], Misfit],
    factors: np.ndarray,
    point: np.ndarray,
    optimiser: Optimiser,
    max_steps: int,
    report: Report,
) -> Descent:
    """From one start, until a Gauss-Newton step promises no gain or the optimiser stalls."""

    def noise(misfit: Misfit) -> float:
        """The Monte Carlo error in `_rms`."""
        return float(np.linalg.norm(np.where(factors > 0, misfit.values.stderr * factors, 0)))

    misfit = evaluate(point)
    best, n_steps, eps = (point, misfit), 0, np.finfo(point.dtype).eps
    if _rms(misfit) == np.inf:
        return Descent(*best, 0, False)
    is_default, has_stalled = isinstance(optimiser, LevenbergMarquardt), False
    optimiser.restart(point)
    last_size = _rms(misfit)
    floor = max(eps / 2, 1e-12 if is_default else 1e-9) / UNIT

    while n_steps < max_steps and _predicted_fall(best[1]) > max(floor, 1e-9 * _rms(best[1]), noise(best[1]) / 100):
        move = optimiser.move(point, misfit.residuals, misfit.jacobian).astype(point.dtype)
        # The default optimiser stalls by shrinking its steps. Others may idle, as in a warm-up.
        least_move = 1e-3 if noise(best[1]) else 16 * eps
        has_stalled = is_default and n_steps > 0 and np.max(np.abs(point + move - best[0])) < least_move
        if has_stalled or not np.all(np.isfinite(move)):
            break
        trial = evaluate(point + move)
        for _ in range(0 if is_default else _MOST_RETREATS):  # back into the region of valid models
            if _rms(trial) < np.inf:
                break
            move = move / 2
            trial = evaluate(point + move)
        point, misfit, n_steps = point + move, trial, n_steps + 1
        if _rms(misfit) < _rms(best[1]):
            best = point, misfit
        report(size := _rms(best[1]))
        if is_default and n_steps % _PATIENCE == 0:
            # A crawl along a flat valley would use up the steps that another start needs.
            has_stalled = size > last_size * (0.5 if size <= _good_enough(point) else 0.98)
            if has_stalled:
                break
            last_size = size

    # Rounding or sampling noise hides the last of the descent, the more so if the quotes cannot be met.
    allowed = max(_good_enough(point), noise(best[1]), (1e-2 if has_stalled else 1e-3) * _rms(best[1]))
    # A start at which no price responds is a plateau, not a minimum.
    is_flat = n_steps == 0 and _rms(misfit) > max(allowed, 1e3 * np.linalg.norm(misfit.jacobian))
    return Descent(*best, n_steps, bool(_predicted_fall(best[1]) <= allowed and not is_flat))
