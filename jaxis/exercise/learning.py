"""Learning a rule from pilot paths, from the last date back to today (Longstaff and Schwartz 2001).

Each date first fits a hedge, whose gains have a mean of 0, and takes them off each path's cash flow (Potters, Bouchaud
and Sestovic 2001). The decision is then fitted on far less noise, and the hedge later serves as a control variate.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxis.exercise.features import Features, Seen, Situation, Spreads, of_hedge
from jaxis.exercise.fits import least_regret, least_squares
from jaxis.exercise.network import trained
from jaxis.exercise.rule import DateRule, Rule, Scaling
from jaxis.market.dividends import LEAST_PRICE
from jaxis.numerics.linalg import matmul
from jaxis.numerics.special import ratio
from jaxis.runtime.batching import vmap_last
from jaxis.runtime.fusion import join_rows, stack_rows, stored, total

PILOT_BLOCK = 512  # paths, all under one tilt
_MEAN_SIZE_OF_A_NORMAL = 0.8
_LEAST_SPREAD = 1e-4
_ROUNDING = 1e-5  # of a number's size; a smaller deviation is none


class PilotPaths(NamedTuple):
    """Of shape (blocks, rows, ..., paths), with a row for today and for each date."""

    prices: jax.Array
    state: jax.Array
    amount: jax.Array  # that exercise pays
    european: jax.Array  # the discounted worth of waiting to the end, or 0 if that is not known
    gains: jax.Array  # from holding one of each asset over the next step, discounted
    counts: jax.Array  # whether the path is drawn from the model's own law from this row on

    def row(self, index: jax.Array | int) -> "PilotPaths":
        """With all the blocks along the last axis."""

        def take(blocks: jax.Array) -> jax.Array:
            own = jnp.moveaxis(blocks[:, index], 0, -2)
            return own.reshape(*own.shape[:-2], own.shape[-2] * own.shape[-1])

        return jax.tree.map(take, self)


class Calendar(NamedTuple):
    """With a row for today and for each date."""

    times: jax.Array
    discounts: jax.Array
    rights: jax.Array  # whether each schedule may be exercised


class _Later(NamedTuple):
    flows: jax.Array  # (schedules, paths): what each path goes on to pay, beyond the European price and the hedge
    decision: jax.Array
    network: Any


def learn(features: Features, calendar: Calendar, paths: PilotPaths) -> tuple[DateRule, jax.Array]:
    """The rule on each row but the last, and what waiting gains today under each schedule."""
    (n_rows, n_schedules), today, last = calendar.rights.shape, paths.row(0), paths.row(-1)
    idle = jax.tree.map(lambda rows: jnp.asarray(rows[0]), Rule.blank(features, 1, n_schedules).by_date)
    idle = idle._replace(decision=_always_waiting(idle.decision))

    def fit(later: _Later, index: jax.Array) -> tuple[_Later, DateRule]:
        now = paths.row(index)
        spreads = _spreads(features, now, last)
        if not features.underlying.has_strike:  # there is none to zoom in on, so all prices matter to the end
            spreads = spreads._replace(moneyness=_spreads(features, today, last).moneyness)
        return _fit_date(features, jax.tree.map(lambda rows: rows[index], calendar), now, spreads, later)

    def one_date(later: _Later, index: jax.Array) -> tuple[_Later, DateRule]:
        is_padding = calendar.times[index] == calendar.times[-1]
        return lax.cond(is_padding, lambda later, _: (later, idle), fit, later, index)

    flows = jnp.tile(calendar.discounts[-1] * last.amount - last.european, (n_schedules, 1))
    start = _Later(flows, jnp.zeros_like(idle.decision), features.regression.params)
    first, rule = lax.scan(one_date, start, jnp.arange(n_rows - 1), reverse=True)
    return rule, _mean(first.flows + (today.european - today.amount), today.counts)


def _fit_date(
    features: Features, date: Calendar, now: PilotPaths, spreads: Spreads, later: _Later
) -> tuple[_Later, DateRule]:
    each_path = functools.partial(vmap_last, n_paths=len(now.amount), has_slopes=False)
    seen = each_path(lambda *own: features.see(Situation(date.times, *own), spreads), now.prices, now.state, now.amount)
    seen = jax.tree.map(stored, seen)

    hedge_scaling = _scaling(*_some((seen.hedge_coordinates, now.counts)))
    holdings = each_path(lambda own: of_hedge(own.moneyness, hedge_scaling.applied(own.hedge_coordinates)), seen)
    hedge, flows = _hedged(_joined(holdings), seen, now, later.flows)

    is_open = now.counts & (now.amount > 0)
    may_stop, premium = is_open & date.rights[:, None], date.discounts * now.amount - now.european
    gains = jnp.where(may_stop, flows - premium, 0.0)
    scaling, network = _scaling(seen.readings, is_open), later.network
    standard = each_path(scaling.applied, seen.readings)
    if network is not None:
        network = trained(features.regression, network, _joined(standard.inputs).T, gains[0])
    own = each_path(lambda own: features.of_decision(own, network), standard)
    design = _joined([jnp.where(is_open, x, 0.0) for x in own])
    decision = lax.map(lambda own: least_regret(design, *own), (gains, later.decision))
    has_evidence = jnp.any(gains != 0, axis=1, keepdims=True)
    guess = jnp.where(has_evidence, decision, later.decision)
    decision = jnp.where(has_evidence, decision, _always_waiting(decision))

    flows = jnp.where(may_stop & (matmul(decision, design) >= 0), premium, flows)
    return _Later(flows, guess, network), DateRule(spreads, scaling, hedge_scaling, network, decision, hedge)


def _always_waiting(decision: jax.Array) -> jax.Array:
    """The first feature is the constant."""
    return jnp.zeros_like(decision).at[:, 0].set(-1.0)


def _hedged(holdings: jax.Array, seen: Seen, now: PilotPaths, flows: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The coefficients of the hedge that leaves least variance, and the flows net of it."""
    gains = stack_rows([total(portfolio * now.gains, (0,)) for portfolio in seen.portfolios])
    hedge = _hedge(*_some((holdings, gains, now.amount, flows, now.counts)))
    held = matmul(hedge.reshape(-1, len(holdings)), holdings).reshape(len(flows), *gains.shape)
    return hedge, flows - total(held * gains, (1,))


def _hedge(holdings: jax.Array, gains: jax.Array, amount: jax.Array, flows: jax.Array, counts: jax.Array) -> jax.Array:
    units = ratio(1.0, jnp.sqrt(_mean(gains**2, counts)))
    instruments = ((units[:, None] * gains)[:, None] * holdings).reshape(-1, len(counts))
    # The other features stand for the flows' mean, which would otherwise be noise.
    others = holdings, ratio(amount, jnp.sqrt(_mean(amount**2, counts)))
    design = _joined([jnp.where(counts, x, 0.0) for x in (instruments, *others)])
    coefficients = least_squares(design, jnp.where(counts, flows, 0.0))[:, : len(instruments)]
    return coefficients.reshape(len(flows), len(units), -1) * units[:, None]


def _some(arrays: Any) -> Any:
    """The first quarter of each run of paths. A hedge needs far fewer than a decision does."""

    def take(x: jax.Array) -> jax.Array:
        return x.reshape(*x.shape[:-1], -1, PILOT_BLOCK)[..., : PILOT_BLOCK // 4].reshape(*x.shape[:-1], -1)

    return jax.tree.map(take, arrays)


def _spreads(features: Features, now: PilotPaths, last: PilotPaths) -> Spreads:
    """From mean sizes, which a few large jumps do not swamp."""

    def moves(before: jax.Array, after: jax.Array) -> jax.Array:
        log_returns = jnp.log(jnp.maximum(after, LEAST_PRICE) / jnp.maximum(before, LEAST_PRICE))
        in_moneyness = features.underlying.moneyness(after) - features.underlying.moneyness(before)
        return jnp.stack([jnp.abs(in_moneyness), jnp.minimum(jnp.abs(log_returns), 3.0).mean()])

    few = slice(len(now.amount) // 16)  # they come from the model's own law
    sizes = vmap_last(moves, now.prices[:, few], last.prices[:, few], n_paths=few.stop, has_slopes=False)
    return Spreads(*jnp.maximum(_mean(sizes, now.counts[few]) / _MEAN_SIZE_OF_A_NORMAL, _LEAST_SPREAD))


def _mean(values: jax.Array, counts: jax.Array) -> jax.Array:
    """Over the paths that count."""
    return ratio(stored(jnp.where(counts, values, 0.0)).sum(axis=-1), jnp.sum(counts, dtype=float))


def _scaling(numbers: Any, counts: jax.Array) -> Scaling:
    def precision(values: jax.Array, mean: jax.Array) -> jax.Array:
        deviation = jnp.sqrt(_mean((values - mean[..., None]) ** 2, counts))
        return jnp.where(deviation > _ROUNDING * jnp.abs(mean), ratio(1.0, deviation), 0.0)

    means = jax.tree.map(lambda values: _mean(values, counts), numbers)
    return Scaling(means, jax.tree.map(precision, numbers, means))


def _joined(features: list[jax.Array]) -> jax.Array:
    return join_rows([jnp.atleast_2d(x) for x in features], on_cpu=True)
