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
from jaxis.runtime.fusion import join_rows, stored, total

_MEAN_SIZE_OF_A_NORMAL = 0.8
_LEAST_SPREAD = 1e-4
_ROUNDING = 1e-5  # of a number's size; a smaller deviation is none


class PilotPaths(NamedTuple):
    """A row for today and for each date, and the paths last. Amounts of money are discounted to today."""

    prices: jax.Array
    state: jax.Array
    amount: jax.Array  # that exercise pays then, and so not discounted
    paid: jax.Array
    european: jax.Array  # the worth of waiting to the end, or 0 if that is not known
    gains: jax.Array  # from holding one of each asset over the next step
    counts: jax.Array  # whether the path is drawn from the model's own law from this row on


class _Later(NamedTuple):
    flows: jax.Array  # (schedules, paths): what each path goes on to pay, beyond the European price and the hedge
    decision: jax.Array
    network: Any


def learn(features: Features, times: jax.Array, paths: PilotPaths, rights: jax.Array) -> tuple[DateRule, jax.Array]:
    """The rule on each row but the last, and what waiting gains today under each schedule."""
    today, last = (jax.tree.map(lambda rows, at=at: rows[at], paths) for at in (0, -1))
    whole_life = _spreads(features, today, last)

    def one_date(later: _Later, row: tuple[jax.Array, PilotPaths, jax.Array]) -> tuple[_Later, DateRule]:
        time, now, may_stop = row
        spreads = _spreads(features, now, last)
        # With no strike to zoom in on, the whole range of prices matters to the end.
        spreads = spreads if features.underlying.has_strike else spreads._replace(moneyness=whole_life.moneyness)
        return _fit_date(features, time, now, may_stop, spreads, later)

    flows = jnp.broadcast_to(last.paid - last.european, (rights.shape[1], len(last.paid)))
    start = _Later(
        flows, jnp.asarray(Rule.blank(features, 1, len(flows)).by_date.decision[0]), features.regression.params
    )
    first, rule = lax.scan(one_date, start, jax.tree.map(lambda rows: rows[:-1], (times, paths, rights)), reverse=True)
    return rule, _mean(first.flows + (today.european - today.paid), today.counts)


def _fit_date(
    features: Features, time: jax.Array, now: PilotPaths, may_stop: jax.Array, spreads: Spreads, later: _Later
) -> tuple[_Later, DateRule]:
    each_path = functools.partial(vmap_last, n_paths=len(now.paid), has_slopes=False)
    seen = each_path(lambda *own: features.see(Situation(time, *own), spreads), now.prices, now.state, now.amount)
    seen = jax.tree.map(stored, seen)

    hedge_scaling = _scaling(seen.hedge_coordinates, now.counts)
    holdings = each_path(lambda own: of_hedge(own.moneyness, hedge_scaling.applied(own.hedge_coordinates)), seen)
    hedge, flows = _hedged(_joined(holdings), seen, now, later.flows)

    is_open = now.counts & (now.amount > 0)
    gains = jnp.where(is_open & may_stop[:, None], flows + (now.european - now.paid), 0.0)
    scaling, network = _scaling(seen.readings, is_open), later.network
    standard = each_path(scaling.applied, seen.readings)
    if network is not None:
        network = trained(features.regression, network, _joined(standard.inputs).T, gains[0])
    design = jnp.where(is_open, _joined(each_path(lambda own: features.of_decision(own, network), standard)), 0.0)
    design = stored(jnp.where(jnp.isfinite(design), design, 0.0))
    decision = lax.map(lambda own: least_regret(design, *own), (gains, later.decision))
    has_evidence = jnp.any(gains != 0, axis=1, keepdims=True)
    guess = jnp.where(has_evidence, decision, later.decision)
    decision = jnp.where(has_evidence, decision, jnp.zeros_like(decision).at[:, 0].set(-1.0))  # with none, it waits

    stops = is_open & may_stop[:, None] & (matmul(decision, design) >= 0)
    rule = DateRule(spreads, scaling, hedge_scaling, network, decision, hedge)
    return _Later(jnp.where(stops, now.paid - now.european, flows), guess, network), rule


def _hedged(holdings: jax.Array, seen: Seen, now: PilotPaths, flows: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The coefficients of the hedge that leaves least variance, and the flows net of it."""
    gains = jnp.stack([total(portfolio * now.gains, (0,)) for portfolio in seen.portfolios])
    units = ratio(1.0, jnp.sqrt(_mean(gains**2, now.counts)))
    instruments = ((units[:, None] * gains)[:, None] * holdings).reshape(-1, flows.shape[1])
    # The other features stand for the flows' mean, which would otherwise be noise.
    amount = ratio(now.amount, jnp.sqrt(_mean(now.amount**2, now.counts)))
    design = stored(jnp.where(now.counts, _joined([instruments, holdings, amount]), 0.0))
    coefficients = least_squares(design, jnp.where(now.counts, flows, 0.0))[:, : len(instruments)]
    hedge = coefficients.reshape(len(flows), len(units), -1) * units[:, None]
    return hedge, flows - matmul(coefficients, design[: len(instruments)])


def _spreads(features: Features, now: PilotPaths, last: PilotPaths) -> Spreads:
    """From mean sizes, which a few large jumps do not swamp."""

    def moves(before: jax.Array, after: jax.Array) -> jax.Array:
        log_returns = jnp.log(jnp.maximum(after, LEAST_PRICE) / jnp.maximum(before, LEAST_PRICE))
        in_moneyness = features.underlying.moneyness(after) - features.underlying.moneyness(before)
        return jnp.stack([jnp.abs(in_moneyness), jnp.minimum(jnp.abs(log_returns), 3.0).mean()])

    few = slice(len(now.paid) // 16)  # they come from the model's own law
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
