"""Derivatives that hold the path still and move its Gaussian density instead."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxis.estimators.timeline import Timeline
from jaxis.models.gaussian import GaussianSteps
from jaxis.noise.clock import Clock
from jaxis.noise.compound import CompoundPoisson
from jaxis.noise.laws import DoubleExponentialJumps
from jaxis.noise.source import Source
from jaxis.noise.traced_law import TracedLaw
from jaxis.numerics.linalg import running_total
from jaxis.numerics.special import ratio

SPOT_NUDGE = 0.03  # in standard deviations of the first step
LEAST_NUDGE = 1e-4  # of a log spot
_LEAST_JUMP = 3.0  # standard deviations of its step
_NEVER_FALLS = 8.0  # standard deviations
_MOST_PAID_OUT = 0.9  # of a price that has fallen that far


def with_spot(spot: jax.Array, prices: jax.Array) -> jax.Array:
    return jnp.concatenate([spot[None], prices])


def for_scores(source: Source) -> Source:
    """The steps' score may take up a jump's move only if that is the same under every tilt.

    It is not when each side of a law has its own scale, or for a clock. Those are held still, with their own score.
    Of a user's law nothing is known, so its sizes are not tilted.
    """
    is_two_sided = isinstance(source, CompoundPoisson) and isinstance(source.jumps, DoubleExponentialJumps)
    if is_two_sided or isinstance(source, Clock):
        return source.for_discontinuous(jax.tree.map(lambda _: True, source))
    if isinstance(source, CompoundPoisson) and isinstance(source.jumps, TracedLaw):
        return source._replace(jumps=source.jumps._replace(tilts_sizes=False))
    return source


def scores_by_row(
    steps: GaussianSteps, spot: jax.Array, normals: jax.Array, timeline: Timeline
) -> tuple[jax.Array, jax.Array]:
    """For each step a 0 whose derivative is its score, and whether the path has a density."""
    fixed, is_held = lax.stop_gradient(steps), timeline.lengths[:, None] > 0
    if timeline.cash is None:
        logs = lax.stop_gradient(jnp.log(spot) + fixed.log_returns(spot, normals))
    else:
        prices, is_leading = steps.prices(spot, normals, timeline.cash), _leading_rows(steps, spot, timeline)
        logs = jnp.log(jnp.where(prices > 0, prices, 1.0))
        logs, is_held = jnp.where(is_leading, logs, lax.stop_gradient(logs)), is_held & ~is_leading
    scores = jnp.where(is_held, fixed.mean_scores(normals), 0.0)
    has_density = jnp.isfinite(jnp.sum(scores))
    scores, earlier = jnp.where(has_density, scores, 0.0), with_spot(jnp.log(spot), logs[:-1])
    centres = (1.0 if steps.decay is None else steps.decay) * earlier + steps.mean + steps.shocks(normals)
    pivots = steps.pivots()
    score = scores * centres - jnp.log(jnp.where(is_held & (pivots != 0), jnp.abs(pivots), 1.0))
    if timeline.cash is not None:
        # For the price after a dividend to stay, the one before it moves with the cash. Where the dividend
        # takes all, it moves in proportion, which has no Jacobian.
        moved = timeline.cash * lax.stop_gradient(ratio(1.0, prices + timeline.cash))
        score -= jnp.where(is_held, (scores + (prices > 0)) * moved, 0.0)
    return (score - lax.stop_gradient(score)).sum(axis=1), has_density


def score_noise(
    value_of: Callable[[GaussianSteps, jax.Array], jax.Array],
    row_scores: jax.Array,
    steps: GaussianSteps,
    central: GaussianSteps,
    normals: jax.Array,
    is_opening: jax.Array,
) -> jax.Array:
    """0, with a derivative whose mean is 0 and which holds most of the noise of the payoff times its score.

    Each part of the score is multiplied by the payoff of a path that is close to this one, but independent of that
    part. Three parts grow with the count of dates: those of the opening step, of the steps with a jump, and of the
    overall size of the other normals. The rest gets the payoff of the `central` steps, which have no noise.
    """
    still, pivots = lax.stop_gradient(steps), steps.pivots()
    excess = (still.mean - central.mean) ** 2 - _LEAST_JUMP**2 * still.variances()
    has_jump = (excess.max(axis=1, keepdims=True) > 0) & ~is_opening
    is_other = (pivots != 0) & ~is_opening & ~has_jump
    count, size = jnp.where(is_other, 1.0, 0.0).sum(), jnp.where(is_other, normals**2, 0.0).sum()
    widening = ratio(jnp.log(jnp.where(is_other, jnp.abs(pivots), 1.0)).sum(), count)
    parts = [
        (jnp.where(rows[:, 0], row_scores, 0.0).sum(), still, jnp.where(rows, 0.0, normals))
        for rows in (is_opening, has_jump)
    ]
    of_size = (size - count) * (widening - lax.stop_gradient(widening))
    parts.append((of_size, still, jnp.where(is_other, normals * jnp.sqrt(ratio(count, size)), normals)))
    parts.append((row_scores.sum() - sum(part[0] for part in parts), central, jnp.zeros(normals.shape)))
    return sum((score * baseline(value_of(law, lax.stop_gradient(near))) for score, law, near in parts), jnp.zeros(()))


def baseline(value: jax.Array) -> jax.Array:
    """The payoff of a path that is never drawn may be NaN."""
    return jnp.where(jnp.isfinite(value), value, 0.0)


def _leading_rows(steps: GaussianSteps, spot: jax.Array, timeline: Timeline) -> jax.Array:
    """The rows, as a column of flags, that move with the parameters and are not held still.

    A dividend that comes soon makes the first step short, and its score noisy. The option does not see those
    prices, so the widest step up to its first date can take up their change, if they cannot have fallen to 0.
    """
    if steps.decay is not None:
        return jnp.zeros((len(steps.mean), 1), bool)
    steps, spot, timeline = lax.stop_gradient((steps, spot, timeline))
    variances = steps.variances()
    lowest = spot * jnp.exp(running_total(steps.mean) - _NEVER_FALLS * jnp.sqrt(running_total(variances)))
    paid_out = running_total(timeline.cash / jnp.maximum(lowest, 1e-25)).max(axis=1)
    may_take_up = (jnp.pad(paid_out[:-1], (1, 0)) < _MOST_PAID_OUT) & (np.arange(len(paid_out)) <= timeline.rows[0])
    widths = jnp.where(may_take_up, variances.min(axis=1), -1.0)
    return running_total((widths == widths.max())[:, None].astype(float)) == 0


class Opening(NamedTuple):
    """The step whose density takes up a move of the spots. It is the first row of `steps` and of `normals`."""

    steps: GaussianSteps
    normals: jax.Array
    gearing: jax.Array | None = None  # the slope of each log price that it starts from, in the log spot; None for 1

    def scores(self, normals: jax.Array) -> jax.Array:
        """In each log spot, for these normals of the step."""
        scores = spot_scores(self.steps, normals)
        return scores if self.gearing is None else self.gearing * scores


def opening_row(steps: GaussianSteps, spot: jax.Array, timeline: Timeline) -> jax.Array:
    """That step, as a column of flags."""
    if timeline.cash is None:
        return jnp.asarray(np.arange(len(steps.mean))[:, None] == 0)
    is_leading = _leading_rows(steps, spot, timeline)
    return ~is_leading & jnp.pad(is_leading[:-1], ((1, 0), (0, 0)), constant_values=True)


def opening(steps: GaussianSteps, spot: jax.Array, normals: jax.Array, timeline: Timeline) -> Opening:
    if timeline.cash is None or steps.decay is not None:
        return Opening(steps, normals)
    is_leading, is_opening = _leading_rows(steps, spot, timeline), opening_row(steps, spot, timeline)

    def picked(by_row: jax.Array) -> jax.Array:
        is_picked = is_opening if by_row.ndim == 2 else is_opening[..., None]
        return jnp.where(is_picked, by_row, 0.0).sum(axis=0, keepdims=True)

    mixing = picked(steps.mixing) if np.ndim(steps.mixing) == 3 else steps.mixing
    paid_out = jnp.where(is_leading, timeline.cash / steps.prices(spot, normals), 0.0).sum(axis=0)
    return Opening(GaussianSteps(picked(steps.mean), picked(steps.scale), mixing), picked(normals), 1 / (1 - paid_out))


def spot_scores(steps: GaussianSteps, normals: jax.Array) -> jax.Array:
    """The derivative of the path's log density in each log spot."""
    first = steps.first_step()
    return (first.mean_scores(normals[:1]) * first.persistence())[0]


def spot_slope(
    fn: Callable[[jax.Array], jax.Array], spot: jax.Array, steps: GaussianSteps, coins: jax.Array
) -> jax.Array:
    """The mean's slope in each log spot of row 0, the rest of the path held still. A new last axis.

    A payoff may jump as row 0 moves, and row 0 has no density. So this is a central difference,
    along random signs. It is exactly 0 for a payoff that ignores row 0.
    """
    first = steps.first_step()
    deviations = jnp.abs(first.pivots()[0])
    nudge = jnp.where(coins < 0.5, -1.0, 1.0) * jnp.maximum(SPOT_NUDGE * deviations, 1e-5)
    up, down = spot * (1 + nudge), spot * (1 - nudge)
    return (fn(up) - fn(down))[..., None] * (spot / (up - down))
