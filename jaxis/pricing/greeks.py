"""All the Greeks of a price, each with its standard error."""

import warnings
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, Self, Unpack

import jax
import jax.numpy as jnp
import numpy as np

from jaxis.core.checks import Number, as_leaves
from jaxis.core.display import html_table, text_table, with_error
from jaxis.core.tree import Tree, is_traced, static
from jaxis.engine import calls
from jaxis.engine.gradient import Sensitivities, WithSensitivities
from jaxis.engine.job import Job
from jaxis.engine.settings import Settings
from jaxis.estimation.estimate import Measurement, Status, status_names
from jaxis.estimators.likelihood import SPOT_NUDGE
from jaxis.models.model import Model
from jaxis.noise.source import Source
from jaxis.numerics.special import quotient, ratio
from jaxis.options.option import Option
from jaxis.options.payoff import Payoff
from jaxis.options.portfolio import Trade
from jaxis.pricing.batch import Task
from jaxis.pricing.book import value_trades
from jaxis.pricing.exercise import with_rule
from jaxis.pricing.tables import GreeksTable
from jaxis.pricing.valuation import Valuation
from jaxis.runtime.host import fetch, xp
from jaxis.sampling.integrand import MovingLeaves, Outcome
from jaxis.sampling.span import N_REPLICATES

_ROUNDING_OF_A_DERIVATIVE = 4.0  # against that of the price, relative to its size
_HEDGED = ("delta", "gamma", "vega")
_HARMFUL_NOISE = 0.1  # of the price, in what a Greek says of a 100% move
_PARALLEL = {"rho": "rate.values", "vega": "sigma.values"}  # these Greeks move every bucket of a curve at once


class Greeks(Tree, Mapping[str, Measurement]):
    """What `greeks` returns: a mapping from names to a `Measurement` each. It prints as a table, and is a pytree.

    The names are `"price"`, `"delta"`, `"gamma"`, `"vega"`, `"rho"`, `"theta"`, `"maturity"`, and each field of the
    model, such as `"jump_intensity"` or `"systemic.intensity"`. A curve has an entry for each bucket, as in
    `"rate.values"`, and dividends have `"dividends.cash"`. `"price"` is a whole `Estimate`.

    Attributes:
        status: that of the price. If the price is ok, it is `NONFINITE` if a derivative is infinite, and
            `HEAVY_TAILS` if one rests on too few paths.
        ok: whether the error bar of every entry that is not NaN can be trusted.

    Example:
        >>> import jax, jaxis
        >>> model = jaxis.BlackScholes(spot=100, rate=0.05, sigma=0.2)
        >>> risk = jaxis.greeks(jax.random.key(0), model, jaxis.European(strike=100, maturity=1))
        >>> print(f"{risk['vega'].value / 100:.3f} a point, {risk['theta'].value / 365:.4f} a day")
        0.375 a point, -0.0176 a day
    """

    status: jax.Array
    _entries: tuple[Measurement, ...]
    _names: tuple[str, ...] = static()

    __hash__ = object.__hash__
    __eq__ = object.__eq__

    def __getitem__(self, name: str) -> Any:
        if name not in self._names:
            raise KeyError(f"There is no Greek {name!r}. The names are {', '.join(self._names)}.")
        return self._entries[self._names.index(name)]

    def __iter__(self) -> Iterator[str]:
        return iter(self._names)

    def __len__(self) -> int:
        return len(self._names)

    @property
    def ok(self) -> jax.Array:
        return jnp.logical_not(self.status)

    def _table(self) -> tuple[list[str], list[tuple[str, str]]]:
        rows = []
        for name, entry in self.items():
            values, errors = np.asarray(entry.value), np.asarray(entry.stderr)
            for index in np.ndindex(values.shape[:-1]):
                rows.append((f"{name}{list(index) if index else ''}", with_error(values[index], errors[index])))
        noisy = f"; mostly noise: {', '.join(names)}" if (names := self._mostly_noise()) else ""
        return [f"Greeks ({status_names(self.status)}{noisy})", "value ± stderr"], rows

    def _mostly_noise(self) -> list[str]:
        """The main Greeks of which every entry has an error of over half its size."""
        entries = {name: jax.device_get(self[name]) for name in _HEDGED if name in self}
        return [name for name, x in entries.items() if np.all((x.stderr > np.abs(x.value) / 2) & (x.value != 0))]

    def __repr__(self) -> str:
        return text_table(*self._table()) if self["price"].is_printable else f"Greeks({dict(self)})"

    def _repr_html_(self) -> str | None:
        return html_table(*self._table()) if self["price"].is_printable else None


class _GreeksIntegrand(Valuation, WithSensitivities[Greeks]):
    """A valuation whose dates can move, with gamma among its extras."""

    stretch: Number = None  # 1, and `elapsed` 0: see `Option.moved`
    elapsed: Number = None
    shifts: Any = None  # 0 for each of `_PARALLEL` whose field is a curve

    @classmethod
    def of(cls, model: Model, option: Option) -> Self:
        plain = super().of(model, option)
        leaves = plain.model.named_leaves()
        shifts = {greek: np.zeros(leaves[name].shape[1:]) for greek, name in _PARALLEL.items() if name in leaves}
        return plain._replace(**as_leaves({"stretch": 1.0, "elapsed": 0.0, "shifts": shifts}))

    @property
    def contract(self) -> Option:
        return self.option.moved(self.stretch, self.elapsed)

    def _model_fields(self) -> dict[str, jax.Array]:
        leaves, dates = self.model.named_leaves(), self.model.market_dates()
        return {
            name: leaf
            for name, leaf in leaves.items()
            if jnp.issubdtype(leaf.dtype, jnp.floating) and name[0] != "_" and name not in dates
        }

    def _in_moved_market(self) -> Self:
        """As time passes, the dates of curves and dividends come nearer too."""
        leaves = self.model.named_leaves()
        changes = {name: times - self.elapsed for name, times in self.model.market_dates().items()}
        changes |= {_PARALLEL[greek]: leaves[_PARALLEL[greek]] + shift for greek, shift in self.shifts.items()}
        return self._replace(model=self.model.with_leaves(changes))

    def noise(self) -> tuple[Source, ...]:
        return Valuation.noise(self._in_moved_market())

    def undefined_leaves(self) -> Self:
        flags = super().undefined_leaves()
        in_model = flags.model.named_leaves()
        shifts = {greek: jnp.any(jnp.atleast_1d(in_model[_PARALLEL[greek]]), axis=0) for greek in self.shifts}
        return flags._replace(stretch=flags.option.maturity, shifts=shifts)

    def moving_leaves(self) -> Self:
        still = jax.tree.map(lambda _: False, self)
        model = still.model.with_leaves(dict.fromkeys(self._model_fields(), True))
        return still._replace(model=model, stretch=True, elapsed=True, shifts=dict.fromkeys(self.shifts, True))

    def for_derivatives(self, moving: Self) -> Self:
        rewritten = super().for_derivatives(moving)
        return rewritten.with_gamma() if self.has_density else rewritten

    def evaluate(self, *draws: jax.Array, survey_weight: jax.Array | float = 0.0) -> Outcome:
        return Valuation.evaluate(self._in_moved_market(), *draws, survey_weight=survey_weight)

    def _as_extras(self, scaled: jax.Array) -> jax.Array:
        """Times the spots, so that their squares stay within the floating type."""
        return scaled

    def report(self, result: Sensitivities) -> Greeks:
        price, moving = result.estimate, MovingLeaves.of(self.moving_leaves())
        fields, maturity = fetch((self._model_fields(), self.option.maturity))
        slopes, errors = moving.put(self, result.gradient), moving.put(self, result.gradient_errors)
        field_slopes, field_errors = slopes.model.named_leaves(), errors.model.named_leaves()

        def measured(value: jax.Array, error: jax.Array, unit: Number, factor: Number = 1.0) -> Measurement:
            """`unit` is how far the input must move to change the price by about its own size."""
            rounding = result.least_error * (ratio(xp.abs(value), xp.abs(price.value)) + 1 / unit)
            error = xp.hypot(error, _ROUNDING_OF_A_DERIVATIVE * rounding)
            is_refused = (price.status == int(Status.INVALID_INPUT)) | xp.isnan(value)
            value, error = (xp.where(is_refused, np.nan, x) for x in (value, error))
            return Measurement(
                value=factor * value, stderr=xp.abs(factor) * error, _degrees_of_freedom=N_REPLICATES - 1
            )

        def in_field(name: str, factor: Number = 1.0) -> Measurement:
            unit = fields[name] if name == "spot" else xp.maximum(xp.abs(fields[name].astype(float)), 1.0)
            return measured(field_slopes[name], field_errors[name], unit, factor)

        def per_spot_squared(x: jax.Array) -> jax.Array:
            return quotient((x / fields["spot"]).T, fields["spot"])

        shape, per_year = 2 * fields["spot"].shape, xp.where(maturity > 0, 1 / maturity, np.nan)
        second = [
            x.reshape(shape) if self.has_density else xp.full(shape, np.nan)
            for x in (result.extras, result.extra_errors)
        ]
        entries: dict[str, Measurement] = {
            "price": price,
            "delta": in_field("spot"),
            "gamma": jax.tree.map(
                per_spot_squared, measured(second[0], second[1], SPOT_NUDGE if self.option.reads_spot else 1.0)
            ),
        }
        parallel = {name: measured(slopes.shifts[name], errors.shifts[name], 1.0) for name in self.shifts}
        if "sigma" in fields or "vega" in parallel:
            entries["vega"] = parallel.get("vega") or in_field("sigma")
        elif "variance" in fields:
            entries["vega"] = in_field("variance", 2 * xp.sqrt(fields["variance"]))
        entries["rho"] = parallel.get("rho") or in_field("rate")
        entries["theta"] = measured(slopes.elapsed * maturity, errors.elapsed * maturity, 1.0, per_year)
        entries["maturity"] = measured(slopes.stretch, errors.stretch, 1.0, per_year)
        # A user's field may be called rho or theta. The Greek keeps that name.
        entries |= {f"model.{name}" if name in entries else name: in_field(name) for name in self._model_fields()}
        return Greeks(status=result.status, _entries=tuple(entries.values()), _names=tuple(entries))


class _BookGreeks(GreeksTable, Greeks, dict):  # type: ignore[misc]
    """With a row for each trade."""


def _report(integrand: _GreeksIntegrand, job: Job) -> Greeks:
    return calls.report_prepared(with_rule(integrand, job), job)


_GREEKS = Task(_GreeksIntegrand.of, _report, lambda result: result["price"], _BookGreeks)


def greeks(key: jax.Array, model: Model, option: Trade | Iterable[Trade], **settings: Unpack[Settings]) -> Greeks:
    """The price and its derivatives, each with a standard error, from one set of paths.

    Each is a plain derivative, per unit of its input: divide vega by 100 for one point of volatility, and theta by 365
    for one day. With several assets, delta is a vector and gamma a matrix. Theta is the passing of time, with every
    date coming nearer. Rho and vega move all buckets of a curve at once. Under a random variance, vega is the
    derivative in the square root of today's variance. What cannot be estimated is NaN.

    Args:
        key, model, option, **settings: as for `price`. A tolerance applies to the price. For a list of
            trades, every entry has a leading axis.

    Returns:
        A `Greeks`.

    Example:
        >>> import jax, jaxis
        >>> model = jaxis.BlackScholes(spot=100, rate=0.05, sigma=0.2)
        >>> result = jaxis.greeks(jax.random.key(0), model, jaxis.European(strike=100, maturity=1))
        >>> f"{result['delta'].value:.4f} {result['gamma'].value:.4f}"
        '0.6368 0.0188'
    """
    result = value_trades(_GREEKS, key, model, option, settings)
    if isinstance(option, Payoff) and not option.continuous and not is_traced((result, model)):
        _warn_of_noise(result, model.spot)
    return result


def _warn_of_noise(result: Greeks, spot: Number) -> None:
    """Such an error bar is right, so the result stays ok."""
    table, units = jax.device_get(result), {"delta": jax.device_get(spot), "vega": 1.0}
    harmful = _HARMFUL_NOISE * np.abs(table["price"].value)
    if names := [x for x in table._mostly_noise() if x in units and np.any(table[x].stderr * units[x] > harmful)]:
        warnings.warn(
            f"These Greeks are mostly noise: {', '.join(names)}. A `Payoff` is assumed to have jumps, which makes its "
            "Greeks noisy. If it has none, pass `continuous=True`. Otherwise use more `n_paths`, or a built-in "
            "`Barrier` or `Autocallable`.",
            RuntimeWarning,
            stacklevel=3,
        )
