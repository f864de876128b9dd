"""Term structures, and the integrals over time of a field that holds one number or a curve."""

from collections.abc import Callable, Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxis.core.checks import Domain, Number, as_number, as_within, show
from jaxis.core.record import number
from jaxis.core.tree import is_traced
from jaxis.market.dated import DATE, Dated, by_date
from jaxis.numerics.special import ratio
from jaxis.runtime.promotion import standard_promotion

_ROUNDING = 1e-6  # relative, in a total variance that went through float32
_ZERO_RATE = Domain("from -1 to 1 (write 4% as 0.04)", low=-1.0, high=1.0, open_high=False)
_FACTOR = Domain("positive and at most 5 (write 97% as 0.97)", low=0.0, high=5.0, open_low=True, open_high=False)
_TERM_VOL = Domain("from 0 to 5 (write 25% as 0.25)", low=0.0, high=5.0, open_high=False)


class Curve(Dated, kw_only=False):
    """An instantaneous value that is constant within each bucket of time.

    It may stand for a model's `rate`, `dividend_yield`, `sigma` or `jump_intensity`. A gradient has an entry for
    each of `values`, and NaN for `times`.

    Args:
        times: where each bucket ends, in years. They need not be an option's dates.
        values: `values[i]` holds after `times[i - 1]` and up to `times[i]`, and the last for ever after.
            With several assets, there may be a column for each.

    Example:
        >>> import jaxis
        >>> curve = jaxis.Curve.from_zero_rates([1, 2], [0.02, 0.03])
        >>> print(curve, curve.integral(1.5).round(6))
        Curve(times=[1, 2], values=[0.02, 0.04]) 0.04
    """

    values: Number = number(ndim=2)

    @classmethod
    @standard_promotion()
    def from_zero_rates(cls, times: Number, rates: Number) -> Self:
        """The forward rates that give these continuously compounded zero rates."""
        times, ends, rates = _pillars(times, "rates", rates, _ZERO_RATE)
        return cls(times, _slopes(ends, rates * ends))

    @classmethod
    @standard_promotion()
    def from_discount_factors(cls, times: Number, factors: Number) -> Self:
        """The forward rates that give these discount factors. A first factor of 1 at time 0 may be among them."""
        times, factors = as_number("times", times), as_number("factors", factors)
        is_known = not is_traced((times, factors)) and times.ndim == 1 and factors.shape[:1] == times.shape != (1,)
        if is_known and times[0] == 0 and np.all(factors[0] == 1):
            times, factors = times[1:], factors[1:]
        times, ends, factors = _pillars(times, "factors", factors, _FACTOR)
        return cls(times, _slopes(ends, -_arrays(factors).log(factors)))

    @classmethod
    @standard_promotion()
    def from_term_vols(cls, times: Number, vols: Number) -> Self:
        """The forward volatilities that give these Black-Scholes volatilities to each time."""
        times, ends, vols = _pillars(times, "vols", vols, _TERM_VOL)
        arrays, totals = _arrays((ends, vols)), vols**2 * ends
        gains = _increments(totals)
        is_valid = (gains >= -_ROUNDING * totals) & (vols >= 0)
        if not is_traced(is_valid) and not is_valid.all():
            row = np.argwhere(~is_valid)[0, 0]
            raise ValueError(
                f"`vols` must give a total variance, `vols**2 * times`, that never falls. It goes from "
                f"{show(totals[row - 1, ...])} to {show(totals[row, ...])} at time {times[row]:g}."
            )
        return cls(times, arrays.where(is_valid, arrays.sqrt(arrays.maximum(gains, 0.0) / _increments(ends)), np.nan))

    @standard_promotion()
    def integral(self, end: Number, start: Number = 0.0) -> Number:
        """The integral over time from `start` to `end`. It has their shape, and a further axis if there are columns."""
        end, start = as_number("end", end), as_number("start", start)
        arrays = _arrays((self, end, start))
        knots, values = arrays.asarray(self.times)[:-1], arrays.asarray(self.values)
        opens, closes = arrays.append(-np.inf, knots), arrays.append(knots, np.inf)

        def within_each_bucket(time: Number) -> Number:
            """On a knot, the slope is that of the bucket that ends there."""
            time = time[..., None]
            return arrays.where(time > closes, closes, arrays.where(time <= opens, opens, time))

        spans = within_each_bucket(end) - within_each_bucket(start)
        return (spans * values).sum(-1) if values.ndim == 1 else (spans[..., None] * values).sum(-2)

    def map(self, change: Callable[[Number], Number]) -> Self:
        """With `change(values)` for its values, and no checks."""
        return self._replace(values=change(self.values))

    def _check_structure(self) -> None:
        super()._check_structure()
        self._set("values", by_date("values", self.values, self.times))
        _check_increasing(self.times)


@standard_promotion()
def integral(field: Number | Curve, end: Number) -> Number:
    """From 0 to `end`, in its shape, with a further axis if the field has an entry for each asset."""
    if isinstance(field, Curve):
        return field.integral(end)
    return field * (end[..., None] if np.ndim(field) and np.ndim(end) else end)


@standard_promotion()
def mean_until(field: Number | Curve, end: Number) -> Number:
    """The mean from 0 to `end`, such as a zero rate, shaped as `integral` is. A constant is returned as it is."""
    if not isinstance(field, Curve):
        return field
    arrays, total = _arrays((field, end)), field.integral(end)
    end = arrays.asarray(end)[..., None] if field.values.ndim > 1 else end
    return arrays.where(end == 0, field.values[0], total / arrays.where(end == 0, 1.0, end))


def step_integrals(curve: Curve, times: jax.Array) -> jax.Array:
    """From each date to the next, of shape (dates, 1 or columns)."""
    return jnp.reshape(curve.integral(times, jnp.pad(times[:-1], (1, 0))), (len(times), -1))


def step_means(field: Number | Curve, times: jax.Array) -> Number:
    """The same as means, which are 0 for a step of no length. A constant is returned as it is."""
    if not isinstance(field, Curve):
        return field
    return ratio(step_integrals(field, times), jnp.diff(times, prepend=0.0)[:, None])


def values_of(field: Number | Curve) -> Number:
    """Every value that the field takes."""
    return field.values if isinstance(field, Curve) else field


def as_columns(name: str, entries: Sequence[Number | Curve]) -> Curve:
    """One curve with a column for each of these curves and numbers, on all their times."""
    curves = [entry for entry in entries if isinstance(entry, Curve)]
    if any(is_traced(curve.times) or curve.values.ndim > 1 for curve in curves):
        raise ValueError(
            f"A list of curves for `{name}` needs concrete times and one column in each. "
            "Pass one `Curve` with a column for each asset."
        )
    times = np.unique(np.concatenate([curve.times for curve in curves]))

    def column(entry: Number | Curve) -> Number:
        if isinstance(entry, Curve):
            return entry.values[np.searchsorted(entry.times[:-1], times)]
        if (constant := as_number(name, entry)).ndim:
            raise ValueError(f"`{name}` must hold one number or one `Curve` for each asset, got {show(entry)}.")
        return constant.repeat(len(times))

    columns = [column(entry) for entry in entries]
    return Curve(times, _arrays(columns).stack(columns, axis=1))


def _arrays(tree: object) -> Any:
    """NumPy for what is concrete, which keeps float64 and compiles nothing."""
    return jnp if is_traced(tree) else np


def _check_increasing(times: Number) -> None:
    if not is_traced(times) and np.any(np.diff(times) <= 0):
        raise ValueError(f"`times` must increase, got {show(times)}.")


def _pillars(times: Number, name: str, amounts: Number, domain: Domain) -> tuple[Number, Number, Number]:
    """The checked times, those again in a shape that broadcasts against the amounts, and the amounts."""
    times = as_within("times", times, DATE)
    if times.ndim > 1:
        raise ValueError(f"`times` must be one number or a list of numbers, got shape {times.shape}.")
    times = times.reshape(-1)
    _check_increasing(times)
    amounts = by_date(name, as_within(name, amounts, domain), times)
    return times, times if amounts.ndim == 1 else times[:, None], amounts


def _increments(totals: Number) -> Number:
    return _arrays(totals).diff(totals, axis=0, prepend=0.0)


def _slopes(ends: Number, totals: Number) -> Number:
    return _increments(totals) / _increments(ends)
