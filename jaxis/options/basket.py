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
    """A call or put on a weighted sum. At maturity the call pays `max(sum(weights * prices) - strike, 0)`.

    Args:
        weights: one for each asset, of either sign, so that a spread is a basket too.
        strike: of either sign.
        maturity, kind: as in `European`.

    Example:
        >>> import jax, jaxis
        >>> model = jaxis.BlackScholes(spot=[100, 100], rate=0.05, sigma=0.2, correlation=0.5)
        >>> exchange = jaxis.Basket(weights=[1, -1], strike=0, maturity=1)
        >>> print(f"{jaxis.price(jax.random.key(0), model, exchange).value:.1f}")
        8.0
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
    """A call or put on the highest of several prices. At maturity the call pays `max(max(prices) - strike, 0)`.

    It compares prices, not returns. For the best return, give every asset the same spot.

    Args:
        strike, maturity, kind: as in `European`.

    Example:
        >>> import jax, jaxis
        >>> model = jaxis.BlackScholes(spot=[100, 100], rate=0.05, sigma=0.2, correlation=0.5)
        >>> print(f"{jaxis.price(jax.random.key(0), model, jaxis.BestOf(strike=100, maturity=1)).value:.1f}")
        15.5
    """

    def payoff(self, path: jax.Array) -> jax.Array:
        return positive_part(self.sign * (path[-1].max() - self.strike))


class WorstOf(Struck):
    """A call or put on the lowest of several prices. At maturity the call pays `max(min(prices) - strike, 0)`.

    It compares prices, not returns. For the worst return, give every asset the same spot.

    Args:
        strike, maturity, kind: as in `European`.

    Example:
        >>> import jax, jaxis
        >>> model = jaxis.BlackScholes(spot=[100, 100], rate=0.05, sigma=0.2, correlation=0.5)
        >>> print(f"{jaxis.price(jax.random.key(0), model, jaxis.WorstOf(strike=100, maturity=1)).value:.1f}")
        5.4
    """

    def payoff(self, path: jax.Array) -> jax.Array:
        return positive_part(self.sign * (path[-1].min() - self.strike))
