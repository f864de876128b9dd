"""The Levenberg-Marquardt method. Its matrices are small, so it runs in NumPy and compiles nothing."""

from typing import NamedTuple

import chex
import numpy as np

_WARY, _BOLD = (0.175, 0.7), (0.7, 1.4)  # the first step and the longest


class _Linearisation(NamedTuple):
    point: np.ndarray
    residuals: np.ndarray
    jacobian: np.ndarray


def _damped_step(residuals: np.ndarray, jacobian: np.ndarray, radius: float, eps: float) -> np.ndarray:
    """The least damped step within the radius. `eps` is the relative rounding error of the Jacobian."""
    left, singular, right = np.linalg.svd(jacobian, full_matrices=False)
    gradient = singular * (residuals @ left)
    enough = np.linalg.norm(gradient) / radius + np.finfo(float).tiny
    dampings = np.maximum(enough * 0.8 ** np.arange(256), (eps * singular[0]) ** 2)
    steps = gradient / (singular**2 + dampings[:, None])
    least = max(np.count_nonzero(np.linalg.norm(steps, axis=1) <= radius) - 1, 0)
    return -steps[least] @ right


class LevenbergMarquardt:
    """In trust-region form. It holds the best point so far, and makes each trial from there."""

    def __init__(self, is_nearly_linear: bool) -> None:
        self._first, self._longest = _BOLD if is_nearly_linear else _WARY

    def restart(self, point: np.ndarray) -> None:
        self._eps, self._radius = float(np.finfo(point.dtype).eps), self._first
        self._best: _Linearisation | None = None
        self._predicted = 0.0  # the fall in the loss that the linear model gave the last trial

    def move(self, point: np.ndarray, residuals: np.ndarray, jacobian: np.ndarray) -> np.ndarray:
        """From the last trial to the next. A trial that is worse, or not finite, is taken back."""
        chex.assert_shape(jacobian, (len(residuals), len(point)))
        trial = _Linearisation(*(x.astype(float) for x in (point, residuals, jacobian)))
        best = self._best = trial if self._best is None else self._judge(self._best, trial)
        step = _damped_step(best.residuals, best.jacobian, max(self._radius, self._eps**2), self._eps)
        change = best.jacobian @ step
        self._predicted = -float(change @ (2 * best.residuals + change))
        return (best.point - trial.point) + step

    def _judge(self, best: _Linearisation, trial: _Linearisation) -> _Linearisation:
        """The better of the two. The radius follows how well the fall in the loss was predicted."""
        fall = np.sum(best.residuals**2) - np.sum(trial.residuals**2)
        is_better = fall > 0 and np.all(np.isfinite(trial.jacobian))
        length = float(np.linalg.norm(trial.point - best.point))
        if not is_better or fall < 0.2 * self._predicted:
            self._radius = length / 2.5
        elif fall > 0.7 * self._predicted:
            self._radius = min(max(self._radius, 2 * length), self._longest)
        return trial if is_better else best
