"""Asian options."""

from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxis.core.checks import NON_NEGATIVE, POSITIVE, Number, as_flag, check_choice
from jaxis.core.record import number
from jaxis.core.tree import is_traced, static
from jaxis.numerics.special import positive_part, quotient
from jaxis.options.conditional import Conditional, Fan, Terms
from jaxis.options.option import Scheduled, Struck


class Asian(Struck, Scheduled, Conditional):
    """A call or put on the average of one asset's fixings, paid at maturity.

    Args:
        strike: None floats it: the call then pays `(price at maturity - average)+`.
        maturity, kind: as in `European`.
        n_steps: fixings at `j * maturity / n_steps`, for j from 1. Or pass `times`.
        times: increasing; the last may come before maturity.
        average: `"arithmetic"` or `"geometric"`.
        include_spot: whether today's price is a fixing too.
        past_fixings: the prices already fixed, which count in the average like the others.
    """

    strike: Number = number(NON_NEGATIVE, nullable=True)
    average: str = static("arithmetic")
    include_spot: bool = static(False)
    past_fixings: Number = number(POSITIVE, None, ndim=1)

    is_single_asset: ClassVar[bool] = True

    def __post_init__(self) -> None:
        if not is_traced(self.past_fixings) and np.shape(self.past_fixings) == (0,):
            self._set("past_fixings", None)
        super().__post_init__()

    def _check_structure(self) -> None:
        super()._check_structure()
        check_choice("average", self.average, ("arithmetic", "geometric"))
        self._set("include_spot", as_flag("include_spot", self.include_spot))

    @property
    def reads_spot(self) -> bool:
        return self.include_spot

    @property
    def _needs_final_price(self) -> bool:
        return self.strike is None

    def _known(self, spot: jax.Array) -> tuple[jax.Array, Number]:
        """The fixings that are already known, and the count of all fixings."""
        past = jnp.zeros(0) if self.past_fixings is None else jnp.ravel(self.past_fixings)
        known = jnp.append(past, spot) if self.include_spot else past
        return known, len(known) + self.n_fixings

    def _sum_of_fixings(self, by_date: jax.Array) -> jax.Array:
        return jnp.where(self.is_fixing(), by_date, 0.0).sum()

    def payoff(self, path: jax.Array) -> jax.Array:
        prices, (known, count) = path[1:, 0], self._known(path[0])
        if self.average == "arithmetic":
            average = (self._sum_of_fixings(prices) + known.sum()) / count
        else:
            final = prices[-1]  # logs of ratios keep more digits, and do not bring in the spot
            logs = self._sum_of_fixings(jnp.log(quotient(prices, final))) + jnp.log(quotient(known, final)).sum()
            average = final * jnp.exp(logs / count)
        return positive_part(self.sign * (prices[-1] - average if self.strike is None else average - self.strike))

    def terms(self, fan: Fan) -> Terms:
        spot, (known, count) = fan.spot[0], self._known(fan.spot)
        returns, loadings = fan.returns[:, 0], fan.loading[:, 0]
        if self.average == "arithmetic":
            weights, constant = jnp.where(self.is_fixing(), 1 / count, 0.0), known.sum() / count
        else:
            mean_return = (self._sum_of_fixings(returns) + jnp.log(quotient(known, spot)).sum()) / count
            kept = 1 if self.strike is not None else 2
            returns = jnp.stack([mean_return, returns[-1]][:kept])
            loadings = jnp.stack([self._sum_of_fixings(loadings) / count, loadings[-1]][:kept])
            weights, constant = jnp.array([1.0, 0.0][:kept]), jnp.zeros(())
        if self.strike is None:
            # The price at maturity and a fixing on that date make one term, also where padding repeats the date.
            last = self._last_date() if self.average == "arithmetic" else 1
            weights, constant = (jnp.arange(len(weights)) == last) - weights, -constant
        else:
            constant = constant - self.strike
        return Terms(self.sign * spot * weights, returns, loadings, self.sign * constant)

    def _last_date(self) -> jax.Array:
        """The index of the first date that is the maturity."""
        dates = self.dates()
        return jnp.sum(dates < dates[-1])
