"""The value and the derivatives of a path whose steps depend on the price.

A payoff that jumps must not see its prices move. So as an input moves, the normals steer the path back to the same
price by each of the option's dates, and their likelihood ratio carries the derivative. Each step takes its share of
the time that is left, so the noise grows only as the logarithm of the steps. These are Malliavin weights, exact for
the discrete steps. They take no second derivative of the volatility, which would miss its kinks.
"""

import dataclasses
import functools
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import lax

from jaxis.core.checks import Number
from jaxis.estimators.estimator import Draws, Estimator
from jaxis.estimators.likelihood import LEAST_NUDGE, SPOT_NUDGE, baseline, with_spot
from jaxis.estimators.timeline import Timeline
from jaxis.models.walk import Move, Walk, WalkModel
from jaxis.numerics.special import positive_part, quotient, ratio
from jaxis.options.option import Option
from jaxis.sampling.integrand import Outcome


class _Plan(NamedTuple):
    """For each step."""

    share: jax.Array  # of the time left to the option's next date; 0 for a step of no length
    is_held: jax.Array  # whether it ends on such a date
    cash: jax.Array | None

    @classmethod
    def of(cls, walk: Walk, timeline: Timeline) -> Self:
        ends, lengths = lax.stop_gradient((walk.ends, walk.lengths))
        is_held = jnp.zeros(len(ends), bool).at[timeline.on_dates(walk.last)].set(True)
        left = lax.cummin(jnp.where(is_held, ends, jnp.inf), reverse=True) - ends
        cash = None if timeline.cash is None else walk.on_steps(timeline.cash[:, 0])
        return cls(ratio(lengths, lengths + left), is_held, cash)

    def at(self, price: jax.Array, scale: jax.Array) -> "_Plan":
        """Only a living price with some noise can be steered.

        It is held at a dividend that may take most of it too, or the slope of its log would have heavy tails.
        """
        is_held = self.is_held if self.cash is None else self.is_held | (self.cash > price / 2)
        can_steer = (price > 0) & (scale > 0)
        return _Plan(jnp.where(can_steer, jnp.where(is_held, 1.0, self.share), 0.0), is_held & can_steer, self.cash)


def _steered(
    still: Move, moved: Move, offset: jax.Array, normal: jax.Array, plan: _Plan
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """One step of a path whose log price starts `offset` from that of the path that stands still.

    Returns the offset that is left, the path's own normal, and that normal's log likelihood ratio.
    """
    gap, widening = offset + (moved.mean - still.mean), moved.scale - still.scale
    undone_gap, undone_widening = plan.share * gap, jnp.where(plan.is_held, widening, 0.0)
    inverse = 1 / jnp.where(moved.scale > 0, moved.scale, 1.0)
    turn = (undone_gap + undone_widening * normal) * inverse
    log_weight = turn * (normal - turn / 2) + jnp.log1p(-undone_widening * inverse)
    return (gap - undone_gap) + (widening - undone_widening) * normal, normal - turn, log_weight


def _held_prices(
    walk: Walk, plan: _Plan, spot: jax.Array, normals: jax.Array
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Prices with no slopes on the option's dates; 0 with the slope of their log density; and whether there is one."""

    def step(state: tuple[Any, ...], inputs: tuple[Any, ...]) -> tuple[tuple[Any, ...], jax.Array]:
        (memory, price, score, n_stuck), (row, normal, planned) = state, inputs
        memory, move = walk.law(memory, price, row)
        still, still_price = lax.stop_gradient((move, price))
        now = planned.at(still_price, still.scale)
        n_stuck += jnp.where(planned.is_held & (planned.share > 0) & (still_price > 0) & ~now.is_held, 1.0, 0.0)
        offset, _, log_weight = _steered(still, move, ratio(price - still_price, still_price), normal, now)
        before = still.applied(still_price, lax.stop_gradient(normal))
        price = before * (1 + offset)
        if now.cash is not None:
            # For the price after a dividend to stay, the one before it moves with the cash. Where the dividend
            # takes all, it moves in proportion, which has no Jacobian.
            cash = lax.stop_gradient(now.cash)
            lift = jnp.where(now.is_held, ratio(now.cash - cash, jnp.maximum(before, cash)), 0.0)
            log_weight -= lift * (ratio(normal, still.scale) + (before > cash))
            price = positive_part(price - jnp.where(now.is_held, cash, now.cash))
        return (memory, price, score + log_weight, n_stuck), price

    start = walk.memory, spot[0], jnp.zeros(()), jnp.zeros(())
    (*_, score, n_stuck), prices = lax.scan(step, start, (walk.rows, normals, plan))
    return prices[walk.last][:, None], score, n_stuck == 0


def _normals_from(
    walk: Walk, plan: _Plan, spot: jax.Array, others: jax.Array, normals: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """From each of these other spots, the normals that lead to the same prices, and their likelihood ratio."""

    def step(state: tuple[Any, ...], inputs: tuple[Any, ...]) -> tuple[tuple[Any, ...], jax.Array]:
        (memory, price, memories, prices, log_weights), (row, normal, planned) = state, inputs
        memory, still = walk.law(memory, price, row)
        memories, moved = jax.vmap(walk.law, (0, 0, None))(memories, prices, row)
        lower = jnp.minimum(price, prices)
        offsets = jnp.log1p(jnp.where(lower > 0, ratio(prices - price, price), 0.0))
        now = planned.at(lower, jnp.minimum(still.scale, moved.scale))
        _, own, log_weight = _steered(still, moved, offsets, normal, now)
        price, prices = still.applied(price, normal), moved.applied(prices, own)
        if now.cash is not None:
            price, prices = positive_part(price - now.cash), positive_part(prices - now.cash)
        return (memory, price, memories, prices, log_weights + log_weight), own

    memories = jax.tree.map(lambda x: jnp.broadcast_to(x, (len(others), *x.shape)), walk.memory)
    start = walk.memory, spot[0], memories, others, jnp.zeros_like(others)
    (*_, log_weights), own = lax.scan(step, start, (walk.rows, normals, plan))
    return own, jnp.exp(log_weights)


class Walked(NamedTuple):
    """What one path gives."""

    value: jax.Array
    prices: jax.Array  # on every row of the timeline
    score: jax.Array | None  # 0, with the derivative of the log density of the prices, if those are held still
    is_differentiable: jax.Array


@dataclasses.dataclass(frozen=True)
class Steering:
    """An option under such a model. Derivatives are pathwise, unless `scored`."""

    model: WalkModel
    option: Option
    timeline: Timeline
    zero_rates: jax.Array
    scored: bool

    def walked(self, draws: tuple[jax.Array, ...], has_slopes: bool) -> Walked:
        walk, spot = self.model.walk(self.timeline.times, *draws[1:], has_slopes=has_slopes), self.model.spot_as_vector
        return self._walked(walk, spot, spot, draws[0])

    @property
    def reads_spot(self) -> bool:
        return self.option.reads_spot

    def value(self, spot: jax.Array, row: jax.Array, prices: jax.Array) -> jax.Array:
        """Of a path from `spot` through these prices, if the option reads `row` as its row 0."""
        return self.option.present_value(with_spot(row, self.timeline.on_dates(prices)), self.zero_rates)

    def _walked(self, walk: Walk, spot: jax.Array, row: jax.Array, normals: jax.Array) -> Walked:
        value = functools.partial(self.value, spot)
        if not self.scored:
            prices = walk.prices(spot, normals, self.timeline.cash)
            has_slope = (prices[-1, 0] > 0) | (not self.option.breaks_at_zero)
            return Walked(value(row, prices), prices, None, has_slope & walk.is_continuous)
        prices, score, has_density = _held_prices(walk, _Plan.of(walk, self.timeline), spot, normals)
        still_row, still_prices = lax.stop_gradient((row, prices))
        held = value(still_row, prices)
        if self.reads_spot:  # a payoff may jump as row 0 moves, and row 0 has no density
            up, down = (still_row * (1 + side * self.nudge(walk)) for side in (1, -1))
            slope = lax.stop_gradient(value(up, still_prices) - value(down, still_prices))
            held += slope * quotient(row - still_row, up - down)[0]
        return Walked(held, prices, score, has_density & walk.is_continuous)

    def nudge(self, walk: Walk) -> jax.Array:
        """A small share of the log price's standard deviation up to the option's first date."""
        first = jax.tree.map(lambda rows: rows[0], walk.rows)
        scale = walk.law(walk.memory, self.model.spot_as_vector[0], first)[1].scale
        deviation = scale * jnp.sqrt(ratio(self.timeline.on_dates(self.timeline.times)[0], walk.lengths[0]))
        return lax.stop_gradient(jnp.clip(SPOT_NUDGE * deviation, LEAST_NUDGE, SPOT_NUDGE))

    def central_value(self, draws: tuple[jax.Array, ...]) -> jax.Array:
        """Any number common to all paths may be taken off what a score multiplies. This one cuts its noise."""
        return baseline(lax.stop_gradient(self.walked(jax.tree.map(jnp.zeros_like, draws), has_slopes=False).value))

    def gamma(self, draws: tuple[jax.Array, ...]) -> jax.Array:
        """The spot squared times a central difference of deltas, on paths that are steered to the same prices."""
        spot, walk = self.model.spot_as_vector, self.model.walk(self.timeline.times, *draws[1:])
        # The nudge may depend on the jumps, but not on the normals.
        spots = spot * (1 + jnp.array([1.0, -1.0]) * self.nudge(walk))
        normals, weights = _normals_from(walk, _Plan.of(walk, self.timeline), spot, spots, draws[0])
        common = self.central_value(draws) if self.scored else 0.0

        def delta(start: jax.Array, normals: jax.Array) -> jax.Array:
            def value(start: jax.Array) -> jax.Array:
                option, row = self.option.on_one_side(spot, start)
                path = dataclasses.replace(self, option=option)._walked(walk, start, row, normals)
                return path.value if path.score is None else path.value + (path.value - common) * path.score

            return jax.jvp(value, (start[None],), (spot,))[1]

        up, down = weights * jax.vmap(delta, (0, 1))(spots, normals)
        return (up - down) * quotient(spot, spots[0] - spots[1])


class Steered(Estimator):
    """The estimator for a `WalkModel`."""

    model: WalkModel

    def _steering(self) -> Steering:
        return Steering(self.model, self.option, self.timeline, self.zero_rates(), self.scored)

    def outcome(self, draws: Draws, survey_weight: Number) -> tuple[Outcome, jax.Array | None]:
        value, prices, score, has_slopes = self._steering().walked(self.model_draws(draws), self.is_differentiated)
        controls = self.controls(prices) if self.timeline.cash is None else None
        return Outcome(value, controls=controls, is_differentiable=has_slopes), score

    def gamma(self, draws: Draws) -> jax.Array:
        return self._steering().gamma(self.model_draws(draws))
