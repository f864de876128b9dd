"""Many trades, netted."""

import functools
from collections.abc import Iterable, Iterator, Mapping, Set
from typing import Any

import numpy as np

from jaxis.core.checks import Number, check_type, show
from jaxis.core.record import Record, number, subtree
from jaxis.options.option import Option, arrays_for


class Portfolio(Record, kw_only=False):
    """Several trades as one position, worth `sum(quantities * values)`.

    `price` and `greeks` give the netted value, with an error bar of its own. Each trade keeps its own dates and
    tuning. All draw the same number of paths from the same key, so where trades offset each other their errors do too.

    Args:
        options: a list of any options, portfolios included.
        quantities: one for each, negative if short, or one number for all. A price has a derivative in them.

    Example:
        >>> import jax, jaxis
        >>> calls = [jaxis.European(strike=strike, maturity=1) for strike in (95, 100, 105)]
        >>> butterfly = jaxis.Portfolio(calls, [1, -2, 1])
        >>> f"{jaxis.price(jax.random.key(0), jaxis.BlackScholes(spot=100, rate=0.05, sigma=0.2), butterfly).value:.3f}"
        '0.467'
    """

    options: Any = subtree()
    quantities: Number = number(default=1.0, ndim=1)

    def _convert_fields(self) -> None:
        self._set("options", as_trades("options", self.options))
        super()._convert_fields()

    def _check_structure(self) -> None:
        if self.quantities.shape not in ((), (count := len(self.options),)):
            raise ValueError(
                f"`quantities` must be one number or one for each of {count} options, got {len(self.quantities)}."
            )

    def __repr__(self) -> str:
        shown = [*map(repr, self.options[:3]), *["..."] * (len(self.options) > 3)]
        return f"Portfolio(options=[{', '.join(shown)}], quantities={show(self.quantities)})"

    @property
    def maturity(self) -> Number:
        """That of its last trade."""
        maturities = [option.maturity for option in self.options]
        return functools.reduce(arrays_for(maturities).maximum, maturities)

    def positions(self) -> Iterator[tuple[Option, Number]]:
        """Each option with its quantity, through any portfolios within."""
        self.check_ranks()  # a stack of portfolios has not been through the constructor
        self.check_values()
        for index, option in enumerate(self.options):
            quantity = self.quantities[index] if np.ndim(self.quantities) else self.quantities
            if isinstance(option, Portfolio):
                yield from ((inner, quantity * each) for inner, each in option.positions())
            else:
                yield option, quantity


Trade = Option | Portfolio


def is_book(value: object) -> bool:
    """Whether it is a list, or anything else that gives entries in an order, such as a pandas column."""
    return isinstance(value, Iterable) and not isinstance(value, str | Mapping | Set) and getattr(value, "ndim", 1) == 1


def as_trades(name: str, value: Any) -> tuple[Trade, ...]:
    if not is_book(value):
        raise TypeError(f"`{name}` must be a list of options, got {show(value)}.")
    if not (trades := tuple(value)):
        raise ValueError(f"`{name}` is empty. Pass at least one option.")
    for index, trade in enumerate(trades):
        check_type(f"{name}[{index}]", trade, Trade, "an option, such as `jaxis.European(...)`, or a `Portfolio`")
    return trades
