"""The two regressions of a date. Features have shape (features, paths).

A small ridge keeps each sound if the features are collinear, or if few paths or none count.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxis.numerics.linalg import matmul
from jaxis.numerics.special import ratio

_RELATIVE_RIDGE = 2e-5  # float32 cannot solve with much less
_HEDGE_RIDGE, _DECISION_RIDGE = 1.0, 1e-3  # in paths
_MOST_NEWTON_STEPS = 64
_SETTLED = 2e-4  # of the loss, in what one more step could gain


def _solve(gram: jax.Array, target: jax.Array, ridge: float) -> jax.Array:
    scale = lax.rsqrt(jnp.diagonal(gram) + ridge)[:, None]
    scaled = scale * gram * scale.T + np.eye(len(gram)) * (_RELATIVE_RIDGE + ridge * scale**2)
    solution = scale * jax.scipy.linalg.cho_solve((jnp.linalg.cholesky(scaled), True), scale * target)
    return jnp.where(jnp.isfinite(solution).all(), solution, 0.0)


def least_squares(features: jax.Array, targets: jax.Array) -> jax.Array:
    """A row of coefficients for each row of targets. The features are of about size 1."""
    return _solve(matmul(features, features.T), matmul(features, targets.T), _HEDGE_RIDGE).T


def regret(scores: jax.Array, gains: jax.Array) -> jax.Array:
    """A smooth, convex bound on what each path loses by exercising where its score is positive.

    `gains` is what it gains by waiting. At the least mean regret, a score is the log of the mean loss from waiting over
    the mean gain, so its sign is the right decision. Far from the boundary any large score will do, so that features
    are spent on the boundary alone. Least squares would spend them on the size of the gain everywhere.
    """
    margin = jnp.where(gains > 0, scores, -scores)
    return jnp.abs(gains) * (jnp.maximum(margin, 0.0) + jnp.log1p(jnp.exp(-jnp.abs(margin))))


def in_mean_sizes(gains: jax.Array) -> jax.Array:
    """A gain of 0 marks a path that does not count."""
    return ratio(gains * jnp.sum(gains != 0), jnp.abs(gains).sum())


class _Newton(NamedTuple):
    best: jax.Array
    loss: jax.Array
    step: jax.Array  # from `best`, to try next
    hope: jax.Array  # what that may gain
    n_tries: jax.Array


def least_regret(features: jax.Array, gains: jax.Array, guess: jax.Array) -> jax.Array:
    """The coefficients of a score, by a weighted logistic regression. Newton halves each step that fails."""
    gains = in_mean_sizes(gains)

    def try_step(state: _Newton) -> _Newton:
        trial = state.best + state.step
        scores = matmul(trial, features)
        loss = regret(scores, gains).sum() + _DECISION_RIDGE * jnp.sum(trial**2) / 2
        chance = jax.nn.sigmoid(scores)
        miss = chance - (gains < 0)
        slope = matmul(features, jnp.abs(gains) * miss) + _DECISION_RIDGE * trial
        # A score that is sure and wrong has next to no curvature, and would send a true Newton step far too far.
        bend = jnp.maximum(chance * (1 - chance), jnp.abs(miss) / (2 + jnp.abs(scores)))
        curvature = matmul(features * (jnp.abs(gains) * bend), features.T)
        step = -_solve(curvature, slope[:, None], _DECISION_RIDGE)[:, 0]
        taken = _Newton(trial, loss, step, -jnp.sum(step * slope) / 2, state.n_tries + 1)
        halved = state._replace(step=state.step / 2, n_tries=state.n_tries + 1)
        return jax.tree.map(lambda a, b: jnp.where(loss < state.loss, a, b), taken, halved)

    def goes_on(state: _Newton) -> jax.Array:
        return (state.n_tries < _MOST_NEWTON_STEPS) & (state.hope > _SETTLED * (state.loss + 1))

    at_zero = jnp.abs(gains).sum() * np.log(2).item()
    start = _Newton(jnp.zeros_like(guess), at_zero * 1.001, guess, at_zero, jnp.zeros((), np.int32))
    return lax.while_loop(goes_on, try_step, start).best
