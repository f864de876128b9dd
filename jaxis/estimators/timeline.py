"""The dates that a model is drawn on: an option's own, and those of the cash dividends between them."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxis.core.checks import Number
from jaxis.market.dividends import Dividends, after_dividends
from jaxis.models.gaussian import GaussianSteps
from jaxis.models.model import Model
from jaxis.noise.source import step_lengths
from jaxis.options.option import SAME_DATE

_IDLE_STEP = 2.0**-10  # of the last date


class Timeline(NamedTuple):
    """Each dividend adds a row, so that no value changes a shape.

    A dividend on one of the option's dates, or after the last, leaves its row idle at the end.
    """

    times: jax.Array
    rows: Number = None  # of the option's dates; None, like `cash`, if there are no dividends
    cash: Number = None  # (rows, 1 or assets)
    payments: tuple[jax.Array, jax.Array] | None = None  # the row and the cash of each dividend

    @classmethod
    def of(cls, model: Model, dates: jax.Array) -> Self:
        if (dividends := model.cash_dividends) is None:
            return cls(dates)
        nearest, is_on_a_date = _nearest(dividends, dates)
        paid_at, last = jnp.where(is_on_a_date, nearest, dividends.times), dates[-1]
        is_between = ~is_on_a_date & (paid_at < last) & (step_lengths(paid_at) > 0)
        # A user's model need not allow for a step of no length.
        idle = last if model.has_built_in_law else last * (1 + _IDLE_STEP * (1 + np.arange(len(paid_at))))
        times = jnp.sort(jnp.concatenate([dates, jnp.where(is_between, paid_at, idle)]))
        rows = np.arange(len(dates)) + jnp.sum(is_between & (paid_at < dates[:, None]), axis=1)

        amounts = jnp.where((paid_at <= last)[:, None], jnp.reshape(dividends.cash, (len(paid_at), -1)), 0.0)
        paid_in = jnp.sum(times < jnp.minimum(paid_at, last)[:, None], axis=1)
        return cls(times, rows, jnp.zeros((len(times), amounts.shape[1])).at[paid_in].add(amounts), (paid_in, amounts))

    @property
    def lengths(self) -> jax.Array:
        """Of each step, and 0 for an idle one."""
        lengths = step_lengths(self.times)
        return lengths if self.rows is None else jnp.where(np.arange(len(lengths)) <= self.rows[-1], lengths, 0.0)

    def on_dates(self, by_row: jax.Array) -> jax.Array:
        """The rows of the option's dates."""
        return by_row if self.rows is None else by_row.at[self.rows].get(mode="promise_in_bounds")

    def prices(self, steps: GaussianSteps, spot: jax.Array, normals: jax.Array) -> jax.Array:
        """What the option sees."""
        return self.on_dates(steps.prices(spot, normals, self.cash))

    def net_of_dividends(self, prices: jax.Array) -> jax.Array:
        """The same, from the prices that the path would have on each row if it paid no dividends."""
        return prices if self.cash is None else self.on_dates(after_dividends(prices, self.cash))


def n_rows(model: Model, n_dates: int) -> int:
    return n_dates + (0 if model.cash_dividends is None else len(model.cash_dividends.times))


def pays_on_a_date(model: Model, dates: jax.Array) -> jax.Array | bool:
    """If so, a price jumps as the option's dates move past the dividend's."""
    if (dividends := model.cash_dividends) is None:
        return False
    return jnp.any(_nearest(dividends, dates)[1] & (dividends.cash.T > 0))


def _nearest(dividends: Dividends, dates: jax.Array) -> tuple[jax.Array, jax.Array]:
    """For each dividend the nearest date, and whether only rounding parts the two."""
    nearest = dates[jnp.argmin(jnp.abs(dates[:, None] - dividends.times), axis=0)]
    return nearest, jnp.abs(nearest - dividends.times) <= SAME_DATE * nearest
