"""A list of unlike trades, valued in one call. Each keeps its own two stages, and they share programs."""

import collections
import contextlib
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxis.core.checks import Number, as_leaves, check_type
from jaxis.engine.job import Job
from jaxis.engine.settings import prepare
from jaxis.estimation.estimate import Status, warn_if_unreliable
from jaxis.estimation.progress import TradeBar
from jaxis.models.model import Model
from jaxis.options.cash import Cash
from jaxis.options.option import Option
from jaxis.options.portfolio import Portfolio, Trade, as_trades, is_book
from jaxis.pricing.batch import Batch, Task, changed, gathered, on_devices, stacked
from jaxis.pricing.netting import netted
from jaxis.pricing.tables import warn_of_rows
from jaxis.pricing.valuation import Valuation
from jaxis.runtime.promotion import standard_promotion
from jaxis.sampling.integrand import Integrand, Outcome
from jaxis.sampling.method import resolution_of

_UNSUITABLE = (ValueError, TypeError, IndexError, NotImplementedError)  # as a user's `fn` may raise on other assets


class _Row(NamedTuple):
    valuations: list[Valuation]
    quantities: list[Number]  # none unless it is a portfolio


def value_trades(
    task: Task, key: jax.Array, model: Model, option: Trade | Iterable[Trade], settings: Mapping[str, Any]
) -> Any:
    """The result for one option, a portfolio or a list of them, with a warning if it is not ok."""
    if is_book(option):
        result, refusals = _value_book(task, key, model, as_trades("option", option), settings)
        warn_of_rows(result.status, refusals)
        return result
    if isinstance(option, Portfolio):
        result = _value_portfolio(task, key, model, option, settings)
    else:
        result = task.run(*prepare(key, task.valuation(model, option), settings))  # type: ignore[arg-type]
        result = changed(result, _is_lower_bound=True) if option.is_lower_bound else result  # type: ignore[union-attr]
    warn_if_unreliable(result.status, depth=1)
    return result


@standard_promotion()
@jax.transfer_guard("allow")
def _value_portfolio(task: Task, key: jax.Array, model: Model, trade: Portfolio, settings: Mapping[str, Any]) -> Any:
    _check_model(model)
    row = _row(task, model, trade)
    job = _job(key, row.valuations[0], settings)
    (row,) = _in_shared_shapes([row], job)
    with contextlib.closing(TradeBar(len(row.valuations), settings.get("progress", False))) as bar:
        return on_devices(netted(task, row.valuations, row.quantities, job, bar), job)


@standard_promotion()
@jax.transfer_guard("allow")
def _value_book(
    task: Task, key: jax.Array, model: Model, trades: Sequence[Trade], settings: Mapping[str, Any]
) -> tuple[Any, dict[int, str]]:
    """With the result comes the reason for each trade that does not suit the model."""
    _check_model(model)
    rows, refusals = {}, {}
    for index, trade in enumerate(trades):
        try:
            rows[index] = _row(task, model, trade)
        except _UNSUITABLE as error:
            refusals[index] = str(error)
    # With no trade to go by, the shapes of the result come from one that suits any model.
    first = next(iter(rows.values())).valuations[0] if rows else task.valuation(model, Cash(amount=0, maturity=0))
    job = _job(key, first, settings)
    rows = dict(zip(rows, _in_shared_shapes(list(rows.values()), job), strict=True))
    singles = {index: row.valuations[0] for index, row in rows.items() if not row.quantities}

    with contextlib.closing(TradeBar(len(rows), settings.get("progress", False))) as bar:
        parts = [(list(singles), Batch(task=task, valuations=list(singles.values())).run(job, bar))] if singles else []
        for index, row in rows.items():
            if row.quantities:
                parts.append(([index], stacked([netted(task, row.valuations, row.quantities, job, TradeBar())])))
                bar.tick()
    if refusals:
        stand_in = Batch(task=task, valuations=[first])
        like = parts[0][1] if parts else jax.eval_shape(lambda: stand_in.run(job, TradeBar()))
        parts.append((list(refusals), _invalid(like, len(refusals))))
    return task.table.of(on_devices(gathered(parts), job), trades), refusals


def _check_model(model: Model) -> None:
    """What is wrong with it is no one trade's fault, and raises."""
    check_type("model", model, Model, "a model, such as `jaxis.Merton(...)`")
    model.check_ranks()
    model.check_values()


def _job(key: jax.Array, example: Valuation, settings: Mapping[str, Any]) -> Job:
    """One for all trades."""
    if settings.get("proposal") is not None:
        raise TypeError("`proposal` suits one trade, but those of a list or a `Portfolio` are each tuned on their own.")
    return prepare(key, example, settings)[1]._replace(n_idle_rows=0, progress=False)


def _valuation(task: Task, model: Model, option: Option) -> Valuation:
    valuation = task.valuation(model, option)
    if not model.has_built_in_law:  # only a trace shows whether a user's model gives the shapes of these dates
        _one_path.eval_shape(valuation.for_tuning())
    return valuation


@jax.jit
def _one_path(integrand: Integrand) -> Outcome:
    return integrand.evaluate(*(jax.tree.map(jnp.zeros_like, source.draw_type()) for source in integrand.noise()))


def _row(task: Task, model: Model, trade: Trade) -> _Row:
    if not isinstance(trade, Portfolio):
        return _Row([_valuation(task, model, trade)], [])
    options, quantities = zip(*trade.positions(), strict=True)
    valuations = []
    for index, option in enumerate(options):
        try:
            valuations.append(_valuation(task, model, option))
        except _UNSUITABLE as error:
            error.add_note(f"It is trade {index} of the portfolio: {option!r}")
            raise
    return _Row(valuations, list(as_leaves(quantities)))


def _in_shared_shapes(rows: Sequence[_Row], job: Job) -> list[_Row]:
    """As `prepare` leaves a lone trade, but aligned with the others of its kind and its model's sub-steps."""
    valuations = [valuation.conditioned(job.method.conditioning) for row in rows for valuation in row.valuations]
    if not resolution_of(job.method).by_date:
        kinds = collections.defaultdict(list)
        for index, valuation in enumerate(valuations):
            kinds[type(valuation.option), jax.tree.structure(valuation.model)].append(index)
        for (kind, _), indices in kinds.items():
            options = kind.aligned([valuations[index].option for index in indices], valuations[0].model.n_assets)
            for index, option in zip(indices, options, strict=True):
                valuations[index] = valuations[index]._replace(option=option).padded()[0]
    remaining = iter(valuations)
    return [row._replace(valuations=[next(remaining) for _ in row.valuations]) for row in rows]


def _invalid(like: Any, count: int) -> Any:
    """So many rows of NaN, with the status that says why."""

    def blank(path: jax.tree_util.KeyPath, leaf: jax.Array) -> np.ndarray:
        name = jax.tree_util.keystr(path[-1:], simple=True)
        fill = Status.INVALID_INPUT if name == "status" else np.nan if name in ("value", "stderr") else 0
        return np.full((count, *leaf.shape[1:]), fill, leaf.dtype)

    return jax.tree.map_with_path(blank, like)
