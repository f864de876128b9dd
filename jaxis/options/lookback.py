"""Lookback options."""

from typing import ClassVar, Self

import jax
import jax.numpy as jnp

from jaxis.core.checks import NON_NEGATIVE, Number
from jaxis.core.record import number
from jaxis.numerics.special import positive_part
from jaxis.options.option import Scheduled, Struck


class Lookback(Struck, Scheduled):
    """A call or put on one asset's extreme over the spot and the dates.

    The call pays `(highest - strike)+` and the put `(strike - lowest)+`.

    Args:
        strike: None floats it. The call then pays `(price at maturity - lowest)+`, and the put
            `(highest - price at maturity)+`.
        maturity, kind: as in `European`.
        n_steps, times: the dates, as in `Asian`.
    """

    strike: Number = number(NON_NEGATIVE, nullable=True)

    is_single_asset: ClassVar[bool] = True

    @property
    def reads_spot(self) -> bool:
        return True

    @property
    def _needs_final_price(self) -> bool:
        return self.strike is None

    def on_one_side(self, spot: jax.Array, row: jax.Array) -> tuple[Self, jax.Array]:
        """In the money, the strike only shifts the payoff. Out of it, the spot is never the extreme that pays."""
        if self.strike is None:
            return self, row
        is_in_the_money = self.sign * (spot[0] - self.strike) > 0
        strike = jnp.where(is_in_the_money, spot[0] * (1 - self.sign), self.strike)
        return self._replace(strike=strike), jnp.where(is_in_the_money, row, spot)

    def payoff(self, path: jax.Array) -> jax.Array:
        watched = self.sign * jnp.where(jnp.append(True, self.is_fixing()), path[:, 0], path[0, 0])
        if self.strike is None:
            return positive_part(self.sign * path[-1, 0] - watched.min())
        return positive_part(watched.max() - self.sign * self.strike)
