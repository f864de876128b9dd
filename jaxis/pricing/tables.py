"""The results of a book: they print as tables, go into pandas, and warn of the trades that are not ok.

`pandas.DataFrame` reads a sequence of named tuples as rows, and a dict of arrays as columns.
So a book's measurements are the first, and its Greeks the second.
"""

import collections
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, Self

import jax
import numpy as np

from jaxis.core.display import html_table, shortened, text_table, with_error
from jaxis.core.tree import Tree, is_traced, static
from jaxis.engine.parts import is_measurement
from jaxis.estimation.estimate import ADVICE, Estimate, Measurement, Status, UnreliableEstimateWarning, status_names
from jaxis.options.option import Option
from jaxis.options.portfolio import Trade

_USERS_FRAME = 4  # the warning, `value_trades`, the public function, its caller
_MOST_NAMED = 8
_PRINTED_GREEKS = ("price", "delta", "gamma", "vega", "rho", "theta")


class MeasurementRow(NamedTuple):
    trade: str
    value: Any
    stderr: Any


class EstimateRow(NamedTuple):
    trade: str
    value: float
    stderr: float
    n_paths: int
    status: Status
    ok: bool


class Table(Tree):
    """A result whose leading axis runs over trades."""

    _trades: tuple[str, ...] = static()  # their names
    _lower_bounds: tuple[str, ...] = static(())  # the names of those whose price is one

    @classmethod
    def of(cls, result: Tree, trades: Sequence[Trade]) -> Self:
        names = tuple(type(trade).__name__ for trade in trades)
        bounded = {type(trade).__name__ for trade in trades if isinstance(trade, Option) and trade.is_lower_bound}
        return cls.unchecked(vars(result) | {"_trades": names, "_lower_bounds": tuple(sorted(bounded))})

    def _printed(self) -> Mapping[str, Measurement]:
        raise NotImplementedError

    @property
    def _is_whole(self) -> bool:
        """It is not within `jit`, nor once `vmap` has added an axis or `jax.tree.map` has picked some rows."""
        first = next(iter(self._printed().values()))
        shape = np.shape(first.value) if isinstance(first, Estimate) else np.shape(first.value)[:1]
        return first.is_printable and shape == (len(self._trades),)

    def _table(self) -> tuple[list[str], list[Any]]:
        printed = jax.device_get(list(self._printed().values()))
        header = ["trade", *self._printed()]
        has_status = isinstance(printed[0], Estimate)

        def cells(index: int) -> list[str]:
            row = [f"{index} {self._trades[index]}", *(with_error(x.value[index], x.stderr[index]) for x in printed)]
            if has_status:
                row += [f"{printed[0].n_paths[index]:,.0f}", Status(int(self._host_status[index])).name]
            return row

        return header + ["paths", "status"] * has_status, shortened(cells, len(self._trades))

    @property
    def _host_status(self) -> np.ndarray:
        return jax.device_get(self.status)  # type: ignore[attr-defined]

    def _footer(self) -> str:
        """It counts the rows that a long table leaves out."""
        total = f"{len(self._trades):,} trade{'s' * (len(self._trades) > 1)}"
        if not hasattr(self, "status"):
            return total
        bounded = " or ".join(self._lower_bounds)
        counts = collections.Counter(Status(code).name for code in self._host_status.tolist())
        footer = f"{total}: {', '.join(f'{count:,} {name}' for name, count in counts.items())}"
        return f"{footer}. The price of each {bounded} is a lower bound." if bounded else footer

    def __repr__(self) -> str:
        if self._is_whole:
            return f"{text_table(*self._table())}\n{self._footer()}"
        parts = [f"{name}: {Measurement.__repr__(entry)}" for name, entry in self._printed().items()]
        if hasattr(self, "status") and next(iter(self._printed().values())).is_printable:
            parts.append(status_names(self._host_status))
        return ", ".join(parts)

    def _repr_html_(self) -> str | None:
        return f"{html_table(*self._table())}<p>{self._footer()}</p>" if self._is_whole else None


class BookMeasurement(Table, Measurement, Sequence[Any]):
    """A sequence of rows, one for each trade. As an array, it is the values."""

    def _printed(self) -> Mapping[str, Measurement]:
        return {"value": self}

    def _row(self, index: int, trade: str) -> Any:
        return MeasurementRow(trade, *(jax.device_get(x)[index] for x in (self.value, self.stderr)))

    def __len__(self) -> int:
        return len(self._trades)

    def __getitem__(self, index: Any) -> Any:
        if not self._is_whole:
            raise TypeError("Only the whole result of one book, outside `jit`, has rows. Index its `.value` instead.")
        if isinstance(index, slice):
            return [self[row] for row in range(len(self))[index]]
        return self._row(index, self._trades[index])

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        """With an entry for each trade, as a column needs, even if that entry is a vector."""
        values = np.array(jax.device_get(self.value), dtype)
        return values if values.ndim <= 1 or dtype else np.fromiter(values, object, len(values))


class BookEstimate(BookMeasurement, Estimate):
    def _row(self, index: int, trade: str) -> EstimateRow:
        value, stderr, n_paths, code = (
            np.asarray(x)[index].item() for x in (self.value, self.stderr, self.n_paths, self.status)
        )
        return EstimateRow(trade, value, stderr, int(n_paths), Status(code), code == Status.OK)


class GreeksTable(Table):
    """For `Greeks`, with `dict` as the last base. That dict stays empty: the entries are those of `Greeks`."""

    __setitem__ = __delitem__ = None

    @classmethod
    def of(cls, result: Tree, trades: Sequence[Trade]) -> Self:
        def as_table(node: Any) -> Any:
            kind = BookEstimate if isinstance(node, Estimate) else BookMeasurement
            return kind.of(node, trades) if is_measurement(node) else node

        return super().of(jax.tree.map(as_table, result, is_leaf=is_measurement), trades)

    @classmethod
    def unchecked(cls, values: Mapping[str, Any]) -> Self:
        table = dict.__new__(cls)  # type: ignore[type-var]
        table.__dict__.update(values)
        return table

    def __reduce__(self) -> tuple[Callable[..., Self], tuple[object, ...]]:
        return self.unchecked, (vars(self),)

    def _printed(self) -> Mapping[str, Measurement]:
        """The usual ones, but for a matrix, which does not fit a cell."""
        entries = dict(self.items())  # type: ignore[attr-defined]
        most_axes = np.ndim(entries["price"].value) + 1
        usual = [name for name in _PRINTED_GREEKS if name in entries]
        return {name: entries[name] for name in usual if np.ndim(entries[name].value) <= most_axes}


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
