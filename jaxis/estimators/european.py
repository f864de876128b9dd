"""The price of the European option on each date of a path, where it is known. Discounted, it is a martingale."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxis.core.checks import Number
from jaxis.exercise.features import Situation
from jaxis.market.dividends import LEAST_PRICE
from jaxis.models.black_scholes import BlackScholes
from jaxis.models.model import Model
from jaxis.numerics.special import normal_tail, positive_part, safe_sqrt
from jaxis.options.exercise import EarlyCallOrPut, EarlyExercise


class EuropeanPrice(NamedTuple):
    """Black's formula, with an entry for today and for each date. Prices are discounted to today."""

    growths: jax.Array  # of the forward, from each row to the last
    deviations: jax.Array  # of the log price, likewise
    discount: jax.Array
    strike: Number
    sign: Number

    def on_row(self, is_row: jax.Array, path: Situation) -> jax.Array:
        """On the row where `is_row` is 1."""
        return self._black(jnp.sum(is_row * path.prices[:, 0] * self.growths), jnp.sum(is_row * self.deviations))

    def on_each_row(self, path: Situation) -> jax.Array:
        return self._black(path.prices[:, 0] * self.growths, self.deviations)

    def _black(self, forward: jax.Array, deviation: jax.Array) -> jax.Array:
        is_open = (deviation > 0) & (self.strike > 0) & (forward > LEAST_PRICE)
        spread = jnp.where(is_open, deviation, 1.0)
        distance = jnp.log(jnp.where(is_open, forward, 1.0) / jnp.where(is_open, self.strike, 1.0)) / spread
        in_shares, in_cash = (normal_tail(-self.sign * (distance + side * spread / 2)) for side in (1, -1))
        black = self.sign * (forward * in_shares - self.strike * in_cash)
        return self.discount * jnp.where(is_open, black, positive_part(self.sign * (forward - self.strike)))


def european_price(model: Model, option: EarlyExercise) -> EuropeanPrice | None:
    is_plain = isinstance(option, EarlyCallOrPut) and option.is_on_the_asset and model.cash_dividends is None
    if not (is_plain and isinstance(option, EarlyCallOrPut) and isinstance(model, BlackScholes)):
        return None
    times = option.payment_dates()
    carry, variances = model.carry(times).reshape(-1), model.checked_steps(times[1:])[0].variances()[:, 0]
    deviations = safe_sqrt(jnp.append(jnp.cumsum(variances[::-1])[::-1], 0.0))
    return EuropeanPrice(
        jnp.exp(carry[-1] - carry), deviations, model.discount_factor(times[-1]), option.strike, option.sign
    )
