"""The value of a portfolio, from those of its trades.

All trades share a key, so their errors are correlated. But their replicates are independent of one another,
so the scatter of the netted replicates is an honest error bar, and offsetting errors cancel in it.
"""

import contextlib
import math
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxis.core.checks import Number, as_leaves
from jaxis.core.tree import is_traced
from jaxis.engine.job import Job
from jaxis.engine.parts import is_measurement
from jaxis.estimation.estimate import Diagnostics, Estimate, Measurement, Status, critical_value
from jaxis.estimation.progress import TradeBar
from jaxis.numerics.special import ratio
from jaxis.options.option import arrays_for
from jaxis.pricing.batch import Batch, Task
from jaxis.pricing.valuation import Valuation
from jaxis.runtime import host
from jaxis.runtime.host import xp
from jaxis.runtime.slopes import held_still, times_change
from jaxis.sampling.moments import rms
from jaxis.sampling.span import N_REPLICATES

_NEGLIGIBLE = 0.1  # of the netted error
_MOST_GROWTH = 16.0  # of the paths, from one attempt at a tolerance to the next
_MOST_DRY_PATHS = 2**24
_DRY = np.array([Status.NO_PAYING_PATHS, Status.FEW_PAYING_PATHS], np.int32)  # more paths may cure these
_NO_CAUSE = len(Status)


class _Attempt(NamedTuple):
    result: Any
    next_paths: jax.Array  # 0 if more would not help


def netted(task: Task, valuations: Sequence[Valuation], quantities: Sequence[Number], job: Job, bar: TradeBar) -> Any:
    """A tolerance applies to the netted value. The paths then grow alike for all trades, until it is met."""
    distinct, totals = _merged(valuations, quantities)
    batch, job = Batch(task=task, valuations=distinct), job._replace(keeps_deviations=True)
    bar.total = len(distinct)
    if job.tolerance is None:
        return _attempt(batch, totals, job, bar).result
    if not (is_traced((batch, totals, job)) or host.is_inside_jit()):
        return _search(batch, totals, job, bar)
    # A loop of unknown length has no derivative, so it only finds the count of paths.
    still = held_still((batch, totals, job))
    found = (_search_as_one_program if is_traced(still) else _search)(*still)
    return _attempt(batch, totals, job._replace(exact_paths=task.price(found).n_paths), bar).result


def _merged(valuations: Sequence[Valuation], quantities: Sequence[Number]) -> tuple[list[Valuation], jax.Array]:
    """Each distinct trade once, with its total quantity."""
    positions: dict[Hashable, tuple[Valuation, Number]] = {}
    for valuation, quantity in zip(valuations, quantities, strict=True):
        leaves, structure = jax.tree.flatten(valuation.option)
        identity = structure, *((x.shape, x.tobytes()) if isinstance(x, np.ndarray) else id(x) for x in leaves)
        positions[identity] = valuation, positions.get(identity, (None, 0))[1] + quantity
    distinct, totals = zip(*positions.values(), strict=True)
    return list(distinct), as_leaves(arrays_for(totals).stack(totals))


def _search(batch: Batch, quantities: jax.Array, job: Job, bar: TradeBar = TradeBar()) -> Any:
    def attempt(n_paths: Number) -> _Attempt:
        return _attempt(batch, quantities, job._replace(exact_paths=n_paths), bar)

    first = as_leaves(float(job.budget.first * job.budget.width))
    if host.is_inside_jit():  # the loop starts from a blank, or the trades would be compiled twice
        blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(attempt, first))._replace(next_paths=first)
        return host.while_loop(lambda last: last.next_paths > 0, lambda last: attempt(last.next_paths), blank).result
    last = attempt(first)
    while last.next_paths > 0:
        last = attempt(last.next_paths)
    return last.result


_search_as_one_program = jax.jit(_search)


def _attempt(batch: Batch, quantities: jax.Array, job: Job, bar: TradeBar) -> _Attempt:
    results = batch.run(job, bar)
    with contextlib.nullcontext() if is_traced((results, quantities, job)) else host.on_host():
        return as_leaves(_net(batch.task, results, host.fetch(quantities), host.fetch(job)))


def _net(task: Task, results: Any, quantities: jax.Array, job: Job) -> _Attempt:
    prices = task.price(results)
    total, (sampling_error, floor) = _sum(prices, quantities), _errors(prices, quantities)
    is_invalid = ~xp.isfinite(quantities).all() | (prices.status == int(Status.INVALID_INPUT)).any()
    # After a search for rare events, a trade that is worth next to nothing cannot spoil the error bar.
    is_negligible = xp.abs(quantities) * (xp.abs(prices.value) + prices.stderr) < _NEGLIGIBLE * total.stderr
    counts = (quantities != 0) & ~(is_negligible & (prices.status != 0) & (job.method.rounds > 1))
    last_cause, n_paths, growth = xp.asarray(int(Status.OK)), prices.n_paths[0], xp.zeros(())

    def status(of_trades: jax.Array) -> jax.Array:
        first = xp.where(counts & (of_trades != 0), of_trades, _NO_CAUSE).min()
        first = xp.where(first == _NO_CAUSE, last_cause, first)
        return xp.where(is_invalid, int(Status.INVALID_INPUT), first).astype(np.int32)

    if job.tolerance is not None:
        half_width = xp.maximum(job.tolerance.absolute, job.tolerance.relative * xp.abs(total.value))
        allowed = half_width / critical_value(0.95, N_REPLICATES - 1)
        is_invalid, is_wide = is_invalid | xp.isnan(sum(job.tolerance)), total.stderr > allowed
        is_out_of_reach = (floor > allowed) & (sampling_error < floor)
        is_dry = xp.isin(status(prices.status), _DRY)
        wanted = xp.exp2(xp.ceil(2 * xp.log2(total.stderr / allowed)))
        growth = xp.where(is_wide & ~is_out_of_reach, xp.clip(wanted, 2.0, _MOST_GROWTH), 0.0)
        growth = xp.where(is_dry & (n_paths < _MOST_DRY_PATHS), xp.maximum(growth, 4.0), growth)
        growth = xp.where(is_invalid | (n_paths >= float(job.budget.cap * job.budget.width)), 0.0, growth)
        last_cause = xp.where(is_wide, int(Status.TOLERANCE_NOT_MET), int(Status.OK))

    def net(of_trades: Any) -> Any:
        if not is_measurement(of_trades):
            return status(of_trades)
        result = jax.tree.map(lambda x: x + xp.where(is_invalid, np.nan, 0.0), _sum(of_trades, quantities))
        if not isinstance(of_trades, Estimate):
            return result
        worst = _worst(of_trades.diagnostics)
        return Estimate(**vars(result), n_paths=n_paths, status=status(prices.status), proposal=None, diagnostics=worst)

    most_paths = float(job.budget.cap * job.budget.width)
    return _Attempt(jax.tree.map(net, results, is_leaf=is_measurement), xp.minimum(n_paths * growth, most_paths))


def _weighted(quantities: jax.Array, rows: jax.Array) -> jax.Array:
    """A trade that is not held adds nothing, even if it has no value."""
    quantities = quantities.reshape(-1, *[1] * (rows.ndim - 1))
    return quantities * xp.where((quantities == 0) & ~xp.isfinite(rows), 0.0, rows)


def _sum(trades: Measurement, quantities: jax.Array) -> Measurement:
    value, stderr = _weighted(quantities, trades.value).sum(axis=0), xp.hypot(*_errors(trades, quantities))
    if is_traced(value):  # as for one trade, the derivative of the error is refused
        stderr = stderr + times_change(np.nan, value - held_still(value))
    return Measurement(value=value, stderr=stderr, _degrees_of_freedom=N_REPLICATES - 1)


def _errors(trades: Measurement, quantities: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Of the sum: what its replicates show, and what they cannot, such as rounding, which does not offset."""
    if not host.is_on_host():
        trades, quantities = held_still((trades, quantities))
    deviations = trades._deviations
    assert deviations is not None
    share = ratio(_scatter(xp.moveaxis(deviations, 1, 0)), trades.stderr)
    if math.isinf(trades._degrees_of_freedom):  # the paths have measured each trade's error better than replicates do
        deviations, share = ratio(deviations, share[:, None]), xp.sign(share)
    unseen = trades.stderr * xp.sqrt(xp.maximum(1 - share**2, 0.0))
    unseen = xp.maximum(unseen, jnp.finfo(trades.value.dtype).eps * xp.abs(trades.value))
    return _scatter(_weighted(quantities, deviations).sum(axis=0)), _weighted(xp.abs(quantities), unseen).sum(axis=0)


def _scatter(deviations: jax.Array) -> jax.Array:
    return rms(deviations) / math.sqrt(N_REPLICATES - 1)


def _worst(trades: Diagnostics) -> Diagnostics:
    highest = ("tail_index", "iterations", "pilot_rounds")
    return Diagnostics(*(x.max() if name in highest else x.min() for name, x in trades._asdict().items()))
