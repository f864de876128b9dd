"""A learnt exercise rule, and one path that follows it."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxis.exercise.features import Features, Readings, Seen, Situation, Spreads, combination, of_hedge
from jaxis.runtime.slopes import held_still


class Scaling(NamedTuple):
    """The pilot's mean of each of some numbers, and one over its standard deviation."""

    mean: Any
    precision: Any

    def applied(self, numbers: Any) -> Any:
        return jax.tree.map(lambda x, mean, precision: (x - mean) * precision, numbers, *self)


class DateRule(NamedTuple):
    """The rule on one date. An `American` has two schedules of dates, and each has its own coefficients."""

    spreads: Spreads
    of_readings: Scaling
    of_hedge: Scaling
    network: Any
    decision: jax.Array  # (schedules, features): exercise if their combination is not negative
    hedge: jax.Array  # (schedules, portfolios, features)

    def scores(self, features: Features, readings: Readings) -> list[jax.Array]:
        own = features.of_decision(self.of_readings.applied(readings), self.network)
        return [combination(coefficients, own) for coefficients in self.decision]

    def holdings(self, seen: Seen) -> list[jax.Array]:
        own = of_hedge(seen.moneyness, self.of_hedge.applied(seen.hedge_coordinates))
        return [
            sum(combination(row, own) * portfolio for row, portfolio in zip(rows, seen.portfolios, strict=True))  # type: ignore[misc]
            for rows in self.hedge
        ]


class Rule(NamedTuple):
    by_date: DateRule  # with a row for today, and for each date but the last
    waiting_gains: jax.Array  # for each schedule, what waiting is worth today beyond exercising
    looks_ahead: jax.Array  # whether the amounts were seen to depend on later prices

    @classmethod
    def blank(cls, features: Features, n_dates: int, n_schedules: int) -> "Rule":
        """It exercises as soon as that pays anything."""
        row = _blank_row.eval_shape(features, n_schedules)
        by_date = jax.tree.map(lambda x: np.zeros((n_dates, *x.shape), x.dtype), row)
        by_date = by_date._replace(spreads=jax.tree.map(np.ones_like, by_date.spreads))
        return cls(by_date, np.zeros(n_schedules, row.decision.dtype), np.zeros((), bool))  # type: ignore[arg-type]


@functools.partial(jax.jit, static_argnums=1)
def _blank_row(features: Features, n_schedules: int) -> DateRule:
    one, params = jnp.ones(()), features.regression.params
    spreads = Spreads(one, one)
    seen = features.see(Situation(one, jnp.ones(features.n_assets), jnp.ones(features.n_states), one), spreads)
    decision = jnp.hstack(features.of_decision(seen.readings, params))
    hedge = jnp.hstack(of_hedge(seen.moneyness, seen.hedge_coordinates))
    return DateRule(
        spreads=spreads,
        of_readings=Scaling(seen.readings, seen.readings),
        of_hedge=Scaling(seen.hedge_coordinates, seen.hedge_coordinates),
        network=params,
        decision=jnp.zeros((n_schedules, len(decision))),
        hedge=jnp.zeros((n_schedules, len(seen.portfolios), len(hedge))),
    )


class Course(NamedTuple):
    """What one path does. Row 0 is today."""

    stops: list[jax.Array]  # for each schedule, 1 on the row where it is exercised or expires, and 0 elsewhere
    wants: jax.Array  # on each row but the last: whether the first schedule would exercise, if it had not yet
    holdings: jax.Array  # (dates, assets): the hedge over the next step, summed over the schedules by their weights


def follow(
    rule: Rule, features: Features, path: Situation, rights: jax.Array, weights: tuple[float, ...], start: Any = 0
) -> Course:
    """From row `start`, on which it waits. `rights` says which rows each schedule has. Nothing here has a slope."""
    by_date, features, path = held_still((rule.by_date, features, path))

    def one_date(alive: list[jax.Array], row: tuple[Any, ...]) -> tuple[list[jax.Array], tuple[Any, ...]]:
        index, own, now, may_stop = row
        seen = features.see(now, own.spreads)
        is_open = [may & (now.amount > 0) for may in may_stop]
        # A user's feature that is not finite must spoil the price, and not quietly mean waiting.
        wants = [jnp.where(score >= 0, 1.0, 0 * score) for score in own.scores(features, seen.readings)]
        stops = [
            jnp.where(may & (index > start), x * want, 0.0) for want, may, x in zip(wants, is_open, alive, strict=True)
        ]
        alive = [x - stop for x, stop in zip(alive, stops, strict=True)]
        holdings = sum(weight * x * held for weight, x, held in zip(weights, alive, own.holdings(seen), strict=True))
        return alive, (stops, (wants[0] > 0) & is_open[0], jnp.where(index >= start, holdings, 0.0))

    rows = jnp.arange(len(rights) - 1), by_date, jax.tree.map(lambda x: x[:-1], path), rights[:-1]
    alive, (stops, wants, holdings) = lax.scan(one_date, [jnp.ones(())] * len(weights), rows)
    return Course([jnp.append(*pair) for pair in zip(stops, alive, strict=True)], wants, holdings)
