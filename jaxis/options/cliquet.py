"""Cliquets."""

from collections.abc import Iterator
from typing import ClassVar

import jax
import jax.numpy as jnp

from jaxis.core.checks import POSITIVE, Number, show
from jaxis.core.record import Condition, number
from jaxis.numerics.special import quotient
from jaxis.options.option import Scheduled


def _ordered(scope: str, floor: Number, cap: Number) -> Iterator[Condition]:
    if floor is not None and cap is not None:
        yield Condition(
            floor <= cap,
            lambda: f"`{scope}_floor` must not exceed `{scope}_cap`, got {show(floor)} and {show(cap)}.",
        )


class Cliquet(Scheduled):
    """Pays the sum of one asset's returns from each reset date to the next, with floors and caps. At maturity that is

        notional * clip(sum(clip(returns, local_floor, local_cap)), global_floor, global_cap)

    A return is `price / previous price - 1`, and the first is from the spot. Write a bound of 5% as 0.05. A bound of
    None is no bound.

    Args:
        maturity: in years.
        n_steps, times: the reset dates, as in `Asian`.
        notional: what the sum is multiplied by.
        local_floor, local_cap: the bounds on each return.
        global_floor, global_cap: the bounds on their sum.
        last_reset: for a trade under way, the price at the last reset. The first return is then from that.
        accrued: the sum of the past returns, each within its local bounds. The global bounds apply to it too.

    Example:
        >>> import jax, jaxis
        >>> model = jaxis.BlackScholes(spot=100, rate=0.05, sigma=0.2)
        >>> quarterly = jaxis.Cliquet(maturity=1, n_steps=4, notional=100, local_floor=0, local_cap=0.05)
        >>> print(f"{jaxis.price(jax.random.key(0), model, quarterly).value:.1f}")
        8.2
    """

    notional: Number = number(default=1.0)
    local_floor: Number = number(default=None)
    local_cap: Number = number(default=None)
    global_floor: Number = number(default=None)
    global_cap: Number = number(default=None)
    last_reset: Number = number(POSITIVE, None)
    accrued: Number = number(default=0.0)

    is_single_asset: ClassVar[bool] = True

    def _conditions(self) -> Iterator[Condition]:
        yield from super()._conditions()
        yield from _ordered("local", self.local_floor, self.local_cap)
        yield from _ordered("global", self.global_floor, self.global_cap)

    @property
    def reads_spot(self) -> bool:
        return self.last_reset is None

    @property
    def breaks_at_zero(self) -> bool:
        return True

    def _range_of_sum(self, prices_are_positive: bool) -> tuple[Number, Number]:
        """The least and the most that the sum can come to, before its global bounds."""
        returns = (-1.0 if prices_are_positive else -jnp.inf), jnp.inf
        least, most = (self.accrued + self.n_fixings * jnp.clip(x, self.local_floor, self.local_cap) for x in returns)
        return least, most

    def is_settled(self, prices_are_positive: bool, spot: Number) -> Number:
        least, most = self._range_of_sum(prices_are_positive)
        is_floored = self.global_floor is not None and most < self.global_floor
        return is_floored | (self.global_cap is not None and least > self.global_cap)

    def is_certain(self, prices_are_positive: bool, spot: Number) -> Number:
        least, most = (jnp.clip(x, self.global_floor, self.global_cap) for x in self._range_of_sum(prices_are_positive))
        return (least == most) | (self.notional == 0)

    def payoff(self, path: jax.Array) -> jax.Array:
        before = path[:-1, 0] if self.last_reset is None else jnp.append(self.last_reset, path[1:-1, 0])
        is_alive = before != 0  # a price that dividends have brought to 0 stays there, and returns nothing
        returns = jnp.where(is_alive, quotient(path[1:, 0], jnp.where(is_alive, before, 1)) - 1, 0.0)
        total = jnp.where(self.is_fixing(), jnp.clip(returns, self.local_floor, self.local_cap), 0.0).sum()
        return self.notional * jnp.clip(self.accrued + total, self.global_floor, self.global_cap)
