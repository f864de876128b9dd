"""Conversion and checks of single arguments."""

import dataclasses
import datetime
import math
import numbers
import re
from collections.abc import Sequence
from typing import Any, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxis.core.tree import is_traced

_T = TypeVar("_T")
Number: TypeAlias = Any
"""On the way in: a float, an int, a list, or an array of any library. Once stored: one floating leaf."""


@dataclasses.dataclass(frozen=True)
class Domain:
    """An interval of allowed values. An open end excludes its bound; NaN is in no domain."""

    text: str
    low: float = -math.inf
    high: float = math.inf
    open_low: bool = False
    open_high: bool = True

    def holds(self, value: Number) -> Number:
        above = value > self.low if self.open_low or self.low == -math.inf else value >= self.low
        return above & (value < self.high if self.open_high else value <= self.high)


FINITE = Domain("a finite number")
POSITIVE = Domain("positive and finite", low=0.0, open_low=True)
NON_NEGATIVE = Domain("zero or positive, and finite", low=0.0)
PROBABILITY = Domain("a probability from 0 to 1 (write 35% as 0.35)", low=0.0, high=1.0, open_high=False)
CORRELATION = Domain("from -1 to 1", low=-1.0, high=1.0, open_high=False)


def show(value: object) -> str:
    """A value, short enough for one line of a message."""
    if isinstance(value, np.ndarray | np.generic | jax.Array) and not is_traced(value) and value.dtype.kind == "f":
        formatter: Any = {"float_kind": "{:.7g}".format}
        text = np.array2string(np.asarray(value), separator=", ", threshold=12, formatter=formatter)
        return " ".join(text.split())
    text = repr(value)
    return text if len(text) <= 60 else f"{text[:57]}..."


def as_number(name: str, value: Number) -> Number:
    """One floating array. Constants stay NumPy: `jnp` would make tracers of them inside `jit`."""
    traced = not isinstance(value, dict) and is_traced(value)
    try:
        array = jnp.asarray(value) if traced else np.asarray(value)
    except ValueError:
        raise ValueError(f"`{name}` must have rows of equal length, got {show(value)}.") from None
    if array.dtype == object and all(isinstance(entry, numbers.Real) for entry in array.ravel()):
        array = array.astype(float)
    if array.dtype.kind in "mM" or (array.dtype.kind in "OU" and any(map(_is_date, array.ravel()))):
        raise TypeError(
            f"`{name}` must be a plain number, got {show(value)}. "
            "Times are in years: use `jaxis.year_fraction(today, dates)`, or divide days by 365."
        )
    if not (jnp.issubdtype(array.dtype, jnp.floating) or jnp.issubdtype(array.dtype, jnp.integer)):
        raise TypeError(f"`{name}` must be a real number or an array of them, got {show(value)}.")
    if array.size == 0:
        raise ValueError(f"`{name}` is empty. Pass at least one number.")
    return array.astype(float)


def _is_date(entry: object) -> bool:
    is_written = isinstance(entry, str) and re.match(r"\d{4}-\d\d-\d\d", entry) is not None
    return is_written or isinstance(entry, datetime.date | datetime.timedelta)


def as_within(name: str, value: Number, domain: Domain) -> Number:
    """One floating array, checked against `domain` if it is concrete."""
    array = as_number(name, value)
    if not is_traced(array) and not np.all(domain.holds(array)):
        raise ValueError(f"`{name}` must be {domain.text}, got {show(array)}.")
    return array


def as_scalar(name: str, value: Number, domain: Domain) -> Number:
    """The same, of one number."""
    if shape := as_number(name, value).shape:
        raise ValueError(f"`{name}` must be one number, got shape {shape}.")
    return as_within(name, value, domain)


def as_count(name: str, value: Number, low: int, high: int) -> int:
    """A whole number from `low` to `high`. A whole float, such as 1e6, will do."""
    if is_traced(value):
        raise TypeError(f"`{name}` fixes the program, so it cannot be traced. Make it a static argument.")
    if isinstance(value, np.ndarray | jax.Array) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"`{name}` must be a whole number, got {show(value)}.")
    if not (low <= float(value) <= high and float(value).is_integer()):
        raise ValueError(f"`{name}` must be a whole number from {low:,} to {high:,}, got {value}.")
    return int(float(value))


def check_choice(name: str, value: object, choices: Sequence[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"`{name}` must be {' or '.join(map(repr, choices))}, got {show(value)}.")


def as_flag(name: str, value: object) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"`{name}` must be True or False, got {show(value)}.")
    return bool(value)


def check_type(name: str, value: object, kind: Any, wanted: str) -> None:
    if not isinstance(value, kind):
        raise TypeError(f"`{name}` must be {wanted}, got {show(value)}.")


def check_per_asset(name: str, value: Number, n_assets: int) -> None:
    if value is not None and value.shape not in ((), (n_assets,)):
        raise ValueError(
            f"`{name}` has {len(value)} entries, but `spot` has {n_assets}. Pass one number, or one for each asset."
        )


def as_leaves(tree: _T) -> _T:
    """Give every floating leaf the working type, so that how a number was typed never recompiles."""
    dtype = jnp.result_type(float)

    def convert(leaf: Number) -> Number:
        if isinstance(leaf, jax.Array):
            is_float = jnp.issubdtype(leaf.dtype, jnp.floating)
            return leaf.astype(dtype) if is_float and (leaf.dtype != dtype or leaf.weak_type) else leaf
        array = np.asarray(leaf)
        return array.astype(dtype) if array.dtype.kind == "f" else array

    return jax.tree.map(convert, tree)
