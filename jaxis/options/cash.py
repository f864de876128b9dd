"""What is left of a trade whose outcome is known."""

import jax
import jax.numpy as jnp

from jaxis.core.checks import Number
from jaxis.core.record import number
from jaxis.options.option import Option


class Cash(Option):
    """Pays `amount` at maturity."""

    amount: Number = number()

    def is_settled(self, prices_are_positive: bool, spot: Number) -> Number:
        return True

    def payoff(self, path: jax.Array) -> jax.Array:
        return jnp.asarray(self.amount)
