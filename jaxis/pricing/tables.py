"""The results of a book: they print as tables, go into pandas, and warn of the trades that are not ok."""

import collections
import warnings
from collections.abc import Iterator, Mapping
from typing import Any

import jax
import numpy as np

from jaxis.core.display import html_table, shortened, text_table, with_error
from jaxis.core.tree import Tree, is_traced, static
from jaxis.estimation.estimate import ADVICE, Estimate, Measurement, Status, UnreliableEstimateWarning

_USERS_FRAME = 4  # the warning, `value_trades`, the public function, its caller
_MOST_NAMED = 8
_PRINTED_GREEKS = ("price", "delta", "gamma", "vega", "rho", "theta")


class Rows(Tree):
    """For a result whose leading axis runs over trades."""

    status: jax.Array
    _trades: tuple[str, ...] = static()

    def _columns(self) -> dict[str, np.ndarray]:
        """For pandas."""
        raise NotImplementedError

    def _printed(self) -> Mapping[str, Measurement]:
        raise NotImplementedError

    @property
    def _is_table(self) -> bool:
        """It is not once `vmap` has added an axis, or `jax.tree.map` has picked some rows."""
        is_concrete = isinstance(self.status, jax.Array | np.ndarray) and not is_traced(self)
        return is_concrete and self.status.shape == (len(self._trades),)

    def _statuses(self) -> list[str]:
        return [Status(code).name for code in np.asarray(self.status)]

    def __array__(self, dtype: object = None, copy: object = None) -> np.ndarray:
        """A dict for each trade, which is how `pandas.DataFrame` reads rows."""
        if not self._is_table or dtype not in (None, object):
            raise TypeError(
                "Only the whole result of one book, outside `jit`, makes a table. Its `.value` is an array."
            )
        columns = {
            "trade": self._trades,
            **self._columns(),
            "status": self._statuses(),
            "ok": np.asarray(self.status) == 0,
        }
        return np.array([dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)])

    def _cells(self) -> tuple[list[str], list[list[str]]]:
        printed, statuses = jax.device_get(list(self._printed().items())), self._statuses()
        n_paths = np.asarray(printed[0][1].n_paths)

        def cells(index: int) -> list[str]:
            numbers = [with_error(entry.value[index], entry.stderr[index]) for _, entry in printed]
            return [f"{index} {self._trades[index]}", *numbers, f"{n_paths[index]:,.0f}", statuses[index]]

        return ["trade", *self._printed(), "paths", "status"], shortened(cells, len(statuses))

    def _footer(self) -> str:
        counts = collections.Counter(self._statuses())
        return f"{len(self._trades):,} trades: {', '.join(f'{count:,} {name}' for name, count in counts.items())}"

    def __repr__(self) -> str:
        return f"{text_table(*self._cells())}\n{self._footer()}" if self._is_table else super().__repr__()

    def _repr_html_(self) -> str | None:
        return f"{html_table(*self._cells())}<p>{self._footer()}</p>" if self._is_table else None


class BookEstimate(Rows, Estimate):
    """An `Estimate` with a row for each trade. `result[i]` is that of one trade."""

    def __len__(self) -> int:
        return len(self.value)

    def __getitem__(self, index: Any) -> Estimate:
        rows = np.arange(len(self))[index]  # JAX would clamp an index that is out of range
        with jax.transfer_guard("allow"):
            picked = jax.tree.map(lambda leaf: leaf[rows], self)
        if not self._is_table:
            return picked
        return (
            picked._replace(_trades=tuple(self._trades[i] for i in rows))
            if rows.ndim
            else Estimate.with_fields_of(picked)
        )

    def __iter__(self) -> Iterator[Estimate]:
        return (self[index] for index in range(len(self)))

    def _columns(self) -> dict[str, np.ndarray]:
        value, stderr, n_paths = jax.device_get((self.value, self.stderr, self.n_paths))
        return {"value": value, "stderr": stderr, "n_paths": n_paths.astype(np.int64)}

    def _printed(self) -> Mapping[str, Measurement]:
        return {"value": self}


class GreeksRows(Rows):
    """For `Greeks` with a row for each trade."""

    def _columns(self) -> dict[str, np.ndarray]:
        """An entry of a vector or a matrix has a column of its own, such as `delta[0]`."""
        columns = {}
        for name, entry in jax.device_get(list(self.items())):  # type: ignore[attr-defined]
            for index in np.ndindex(entry.value.shape[1:]):
                label = f"{name}{list(index) if index else ''}"
                columns |= {label: entry.value[:, *index], f"{label}_stderr": entry.stderr[:, *index]}
        return columns

    def _printed(self) -> Mapping[str, Measurement]:
        """Those that fit a cell."""
        entries = dict(self.items())  # type: ignore[attr-defined]
        return {name: entries[name] for name in _PRINTED_GREEKS if name in entries and entries[name].value.ndim <= 2}


def warn_of_rows(status: jax.Array, refusals: Mapping[int, str]) -> None:
    """Once for the whole book. `refusals` say why some trades do not suit the model."""
    if is_traced(status) or not np.any(codes := jax.device_get(status)):
        return
    causes = collections.defaultdict(list)
    for index in np.flatnonzero(codes).tolist():
        cause = Status(codes[index])
        causes[cause.name, refusals.get(index, ADVICE[cause])].append(str(index))
    lines = [f"{np.count_nonzero(codes):,} of {len(codes):,} trades are not ok."]
    for (name, advice), rows in list(causes.items())[:_MOST_NAMED]:
        named = ", ".join(rows[:_MOST_NAMED] + ["..."] * (len(rows) > _MOST_NAMED))
        lines.append(f"Trade{'s' * (len(rows) > 1)} {named} ({name}): {advice}")
    warnings.warn("\n".join(lines), UnreliableEstimateWarning, stacklevel=_USERS_FRAME)
