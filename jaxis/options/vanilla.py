"""Options on one asset's price at maturity."""

from typing import ClassVar

import jax
import jax.numpy as jnp

from jaxis.core.checks import Number, check_choice, show
from jaxis.core.record import number
from jaxis.core.tree import is_traced, static
from jaxis.numerics.special import positive_part
from jaxis.options.conditional import Average, Conditional, Fan, Terms, edge_magnitude, final_terms
from jaxis.options.option import Struck


class European(Struck, Conditional):
    """A call or put on one asset. At maturity the call pays `max(S - strike, 0)`, and the put `max(strike - S, 0)`.

    Args:
        strike: zero or more, in the currency of the spot.
        maturity: the time to expiry and payment, in years.
        kind: `"call"` or `"put"`.

    Example:
        >>> import jax, jaxis
        >>> model = jaxis.BlackScholes(spot=100, rate=0.05, sigma=0.2)
        >>> put = jaxis.European(strike=100, maturity=1, kind="put")
        >>> print(f"{jaxis.price(jax.random.key(0), model, put).value:.2f}")
        5.57
    """

    is_single_asset: ClassVar[bool] = True

    def payoff(self, path: jax.Array) -> jax.Array:
        return positive_part(self.sign * (path[-1, 0] - self.strike))

    def terms(self, fan: Fan) -> Terms:
        return final_terms(fan, 1.0, self.strike, self.sign)


class Digital(Struck, Conditional):
    """Pays a fixed amount, or the asset, if the price at maturity is above the strike. A put pays if it is below.

    Args:
        strike, maturity, kind: as in `European`.
        pays: `"cash"` or `"asset"`.
        cash: the amount, if it pays cash.

    Example:
        >>> import jax, jaxis
        >>> model = jaxis.BlackScholes(spot=100, rate=0.05, sigma=0.2)
        >>> print(f"{jaxis.price(jax.random.key(0), model, jaxis.Digital(strike=100, maturity=1)).value:.3f}")
        0.532
    """

    pays: str = static("cash")
    cash: Number = number(default=1.0)

    is_single_asset: ClassVar[bool] = True
    discontinuous_in: ClassVar[tuple[str, ...]] = ("strike",)

    def _check_structure(self) -> None:
        super()._check_structure()
        check_choice("pays", self.pays, ("cash", "asset"))
        if self.pays == "asset" and not is_traced(self.cash) and self.cash != 1:
            raise ValueError(
                f'`cash` has no effect with `pays="asset"`, got {show(self.cash)}. Scale the price instead.'
            )

    def is_certain(self, prices_are_positive: bool, spot: Number) -> Number:
        return (self.cash == 0) | super().is_certain(prices_are_positive, spot)

    def payoff(self, path: jax.Array) -> jax.Array:
        final = path[-1, 0]
        return jnp.where(self.sign * (final - self.strike) > 0, self.cash if self.pays == "cash" else final, 0.0)

    def terms(self, fan: Fan) -> Terms:
        return final_terms(fan, 1.0, self.strike, self.sign)

    def conditional_mean(self, fan: Fan) -> Average:
        edge = self.terms(fan).root(is_differentiable=True)
        paid = final_terms(fan, 1.0, jnp.zeros(()), 1.0)
        if self.pays == "cash":
            paid = Terms(jnp.zeros(1), jnp.zeros(1), jnp.zeros(1), jnp.asarray(self.cash))
        average = paid.between(edge)
        jump = edge_magnitude(self.cash if self.pays == "cash" else self.strike, edge, fan.loading)
        return average._replace(magnitude=average.magnitude + jump)
