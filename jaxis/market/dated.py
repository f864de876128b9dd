"""What curves and dividends share: their own dates, in which a price has no derivative."""

from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np

from jaxis.core.checks import Domain, Number, show
from jaxis.core.record import Condition, Record, number
from jaxis.runtime.slopes import times_change

DATE = Domain("after 0 and finite, in years from today (leave out past dates)", low=0.0, open_low=True)


class Dated(Record, kw_only=False):
    """Amounts with a row for each of `times`, and perhaps a column for each asset."""

    times: Number = number(DATE, ndim=1)

    def _check_structure(self) -> None:
        self._set("times", self.times.reshape(-1))

    def _conditions(self) -> Iterator[Condition]:
        # Dates that differ may round to one in float32.
        yield Condition(self.times[1:] >= self.times[:-1], lambda: f"`times` must increase, got {show(self.times)}.")


def by_date(name: str, amounts: Number, times: Number) -> Number:
    """With a row for each time."""
    amounts = amounts.reshape(1) if amounts.ndim == 0 else amounts
    if amounts.ndim > 2 or len(amounts) != len(times):
        raise ValueError(
            f"`{name}` must have an entry or a row for each of the {len(times)} `times`, got shape {amounts.shape}."
        )
    return amounts


def dates_in(tree: object) -> dict[str, Number]:
    """The times of each curve and each list of dividends in a pytree, by their dotted names."""
    nodes = jax.tree.leaves_with_path(tree, is_leaf=lambda node: isinstance(node, Dated))
    return {
        jax.tree_util.keystr((*path, jax.tree_util.GetAttrKey("times")), simple=True, separator="."): node.times
        for path, node in nodes
        if isinstance(node, Dated)
    }


def without_slopes_in_dates(value: jax.Array, tree: object) -> jax.Array:
    """`value`, with a derivative of NaN in the times of each curve and dividend of the pytree that it came from."""
    for times in dates_in(tree).values():
        if isinstance(times, jax.core.Tracer):
            value = value + _zero_with_no_slope(times).astype(value.dtype)
    return value


@jax.custom_jvp
def _zero_with_no_slope(times: jax.Array) -> jax.Array:
    return jnp.zeros((), times.dtype)


_zero_with_no_slope.defjvps(lambda change, _, times: times_change(np.nan, change).sum())
