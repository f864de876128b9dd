"""Tables that come as one argument for each column."""

import re
from collections.abc import Iterable, Mapping

import numpy as np

from jaxis.core.checks import Domain, Number, as_number
from jaxis.core.tree import is_traced


def as_columns(given: Mapping[str, Number]) -> list[np.ndarray]:
    """Float64 vectors of one length, read by position. One number stands for a column, and a gap is NaN."""
    columns = {name: _as_column(name, value) for name, value in given.items()}
    lengths = {len(column) for column in columns.values() if column.ndim}
    if len(lengths) > 1:
        listed = ", ".join(f"`{name}` {len(column)}" for name, column in columns.items() if column.ndim)
        raise ValueError(f"The columns must have one length, got {listed}.")
    return [np.broadcast_to(column, max(lengths, default=1)) for column in columns.values()]


def _as_column(name: str, value: Number) -> np.ndarray:
    if is_traced(value):
        raise TypeError(f"`{name}` is market data and cannot be traced. Build it outside `jit`, `vmap` and `grad`.")
    if isinstance(value, np.ma.MaskedArray):
        value = np.ma.filled(value.astype(float), np.nan)
    elif isinstance(value, list | tuple) or getattr(value, "dtype", None) == np.dtype(object):
        value = [np.nan if entry is None or type(entry).__name__ == "NAType" else entry for entry in value]
        _check_no_text(name, value)
    elif getattr(getattr(value, "dtype", None), "kind", "") in ("O", "U"):  # as pandas's own type for strings is
        _check_no_text(name, value)
    column = as_number(name, value)
    if column.ndim > 1:
        raise ValueError(f"`{name}` must be one column, got shape {column.shape}. Flatten a grid with `np.ravel`.")
    return column


def _check_no_text(name: str, column: Iterable[object]) -> None:
    """One dash in a file turns a whole column into text, so name an entry that is no number if there is one."""
    for row, entry in enumerate(column):
        if isinstance(entry, str) and not re.fullmatch(r"[\d\s.eE+-]*\d[\d\s.]*", entry):
            raise TypeError(
                f"`{name}` must hold numbers, got {entry!r} at index {row}. "
                'Convert the column with `pandas.to_numeric(column, errors="coerce")`.'
            )


def check_rows(name: str, column: np.ndarray, domain: Domain, where: Number = True, remedy: str = "") -> None:
    """Raise for the first of these rows whose entry is not in `domain`."""
    for row in np.flatnonzero(where & ~domain.holds(column)):
        raise ValueError(f"Each of `{name}` must be {domain.text}, got {column[row]:.7g} at index {row}.{remedy}")
