"""Cliquets."""

from collections.abc import Iterator
from typing import ClassVar

import jax
import jax.numpy as jnp

from jaxis.core.checks import Number, show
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
    """Pays at maturity the sum of one asset's returns from date to date, each and all within bounds.

    A return is `price / previous price - 1`, the first from the spot. A bound of None is no bound.

    Args:
        maturity: in years.
        n_steps, times: the reset dates, as in `Asian`.
        notional: multiplies the sum.
        local_floor, local_cap: on each return.
        global_floor, global_cap: on their sum.
    """

    notional: Number = number(default=1.0)
    local_floor: Number = number(default=None)
    local_cap: Number = number(default=None)
    global_floor: Number = number(default=None)
    global_cap: Number = number(default=None)

    is_single_asset: ClassVar[bool] = True

    def _conditions(self) -> Iterator[Condition]:
        yield from super()._conditions()
        yield from _ordered("local", self.local_floor, self.local_cap)
        yield from _ordered("global", self.global_floor, self.global_cap)

    @property
    def reads_spot(self) -> bool:
        return True

    def payoff(self, path: jax.Array) -> jax.Array:
        returns = jnp.clip(quotient(path[1:, 0], path[:-1, 0]) - 1, self.local_floor, self.local_cap)
        return self.notional * jnp.clip(
            jnp.where(self.is_fixing(), returns, 0.0).sum(), self.global_floor, self.global_cap
        )
