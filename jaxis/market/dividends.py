"""Cash dividends."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxis.core.checks import NON_NEGATIVE, Number
from jaxis.core.record import number
from jaxis.core.tree import is_traced
from jaxis.market.dated import Dated, by_date
from jaxis.numerics.linalg import running_total
from jaxis.numerics.special import positive_part, quotient

LEAST_PRICE = 1e-25  # stands in for one that underflowed


class Dividends(Dated, kw_only=False):
    """Known amounts of cash. On each date the price drops by that much, and not below 0, where it then stays.

    A fixing on that date sees the drop. A gradient has an entry for each of `cash`, and NaN for `times`.

    Args:
        times: the ex-dividend dates, in years. They need not be an option's dates, and may go on past its maturity.
        cash: one amount for each date, or one for all. With several assets, a column for each, with 0 where an
            asset pays nothing.

    Example:
        >>> import jaxis
        >>> jaxis.Dividends(times=[0.25, 0.75], cash=[2, 2.5])
        Dividends(times=[0.25, 0.75], cash=[2, 2.5])
    """

    cash: Number = number(NON_NEGATIVE, ndim=2)

    def __post_init__(self) -> None:
        if is_traced(self) or np.size(self.times) or (np.ndim(self.cash) and np.size(self.cash)):
            super().__post_init__()
        else:  # all have been paid, which a model takes for None
            self._set("times", np.zeros(0))
            self._set("cash", np.zeros(0))

    def _check_structure(self) -> None:
        super()._check_structure()
        cash = self.cash if self.cash.ndim else self.cash.repeat(len(self.times))
        self._set("cash", by_date("cash", cash, self.times))


def after_dividends(prices: jax.Array, cash: jax.Array) -> jax.Array:
    """The prices, of shape (dates, assets), of a path that pays this cash, from those of one that pays none.

    Returns must not depend on the price. Each dividend then takes its share of every later price.
    """
    return prices * positive_part(1 - running_total(quotient(cash, jnp.maximum(prices, LEAST_PRICE))))
