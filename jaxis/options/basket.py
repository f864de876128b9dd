"""Options on several assets' prices at maturity."""

from typing import Self

import jax
import jax.numpy as jnp

from jaxis.core.checks import Number, check_per_asset
from jaxis.core.record import number
from jaxis.numerics.special import positive_part
from jaxis.options.conditional import Conditional, Fan, Terms, final_terms
from jaxis.options.option import Struck, lowest_price, never_pays


class Basket(Struck, Conditional):
    """A call or put on `sum(weights * prices)` at maturity.

    Args:
        weights: one for each asset, of either sign, so spreads too.
        strike: of either sign.
        maturity, kind: as in `European`.
    """

    strike: Number = number()
    weights: Number = number(ndim=1)

    def for_assets(self, n_assets: int) -> Self:
        check_per_asset("weights", self.weights, n_assets)
        return super().for_assets(n_assets)

    def is_certain(self, prices_are_positive: bool, spot: Number) -> Number:
        slopes = self.sign * self.weights
        return never_pays(slopes, self.sign * self.strike, lowest_price(prices_are_positive), jnp.inf)

    def payoff(self, path: jax.Array) -> jax.Array:
        return positive_part(self.sign * (jnp.sum(self.weights * path[-1]) - self.strike))

    def terms(self, fan: Fan) -> Terms:
        return final_terms(fan, self.weights, self.strike, self.sign)


class BestOf(Struck):
    """A call or put on the highest of the prices at maturity.

    Args:
        strike, maturity, kind: as in `European`.
    """

    def payoff(self, path: jax.Array) -> jax.Array:
        return positive_part(self.sign * (path[-1].max() - self.strike))


class WorstOf(Struck):
    """A call or put on the lowest of the prices at maturity.

    Args:
        strike, maturity, kind: as in `European`.
    """

    def payoff(self, path: jax.Array) -> jax.Array:
        return positive_part(self.sign * (path[-1].min() - self.strike))
