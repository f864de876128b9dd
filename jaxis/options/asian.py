"""Asian options."""

from typing import ClassVar, Self

import jax
import jax.numpy as jnp

from jaxis.core.checks import NON_NEGATIVE, POSITIVE, Number, as_flag, as_leaves, check_choice
from jaxis.core.record import number, subtree
from jaxis.core.tree import static
from jaxis.numerics.special import positive_part, quotient
from jaxis.options.conditional import Conditional, Fan, Terms
from jaxis.options.option import Scheduled, Struck, arrays_for, is_empty


class Asian(Struck, Scheduled, Conditional):
    """A call or put on the average of one asset's fixings. At maturity the call pays `max(average - strike, 0)`.

    Args:
        strike: as in `European`. None makes it float: the call then pays `max(S - average, 0)`, where `S` is the
            price at maturity.
        maturity, kind: as in `European`.
        n_steps: the number of fixings, evenly spaced, with the last at maturity. Pass this or `times`.
        times: the dates of the fixings, in years from today, in increasing order. The last may come before maturity.
            Pass `()` once every fixing is past.
        average: `"arithmetic"` or `"geometric"`.
        include_spot: whether today's price is a fixing too.
        past_fixings: the prices already fixed, which count in the average like the others.

    Example:
        >>> import jax, jaxis
        >>> model = jaxis.BlackScholes(spot=100, rate=0.05, sigma=0.2)
        >>> monthly = jaxis.Asian(strike=100, maturity=1, n_steps=12)
        >>> print(f"{jaxis.price(jax.random.key(0), model, monthly).value:.1f}")
        6.2
    """

    strike: Number = number(NON_NEGATIVE, nullable=True)
    average: str = static("arithmetic")
    include_spot: bool = static(False)
    past_fixings: Number = number(POSITIVE, None, ndim=1)
    _n_past: Number = subtree(init=False, repr=False)  # once priced, when `past_fixings` holds just their average

    is_single_asset: ClassVar[bool] = True
    _may_be_empty: ClassVar[tuple[str, ...]] = ("times",)

    def __post_init__(self) -> None:
        if is_empty(self.past_fixings):
            self._set("past_fixings", None)
        super().__post_init__()

    def _check_structure(self) -> None:
        super()._check_structure()
        check_choice("average", self.average, ("arithmetic", "geometric"))
        self._set("include_spot", as_flag("include_spot", self.include_spot))
        if is_empty(self.times) and self.past_fixings is None and not self.include_spot:
            raise ValueError("`times` is empty, so every fixing is past. Pass them as `past_fixings`.")

    def reduced(self, n_assets: int) -> Self:
        """With every fixing past, maturity is the one date, and is no fixing."""
        return self._replace(times=None, n_steps=1, _n_fixings=0.0) if is_empty(self.times) else self

    def for_assets(self, n_assets: int) -> Self:
        """Any count of past fixings shares one program."""
        mean, count = self._past()
        return super().for_assets(n_assets)._replace(past_fixings=as_leaves(mean), _n_past=as_leaves(count))

    @property
    def reads_spot(self) -> bool:
        return self.include_spot

    @property
    def breaks_at_zero(self) -> bool:
        return self.average == "geometric"

    @property
    def _needs_final_price(self) -> bool:
        return self.strike is None

    def _past(self) -> tuple[Number, Number]:
        """The average of the past fixings, and their count."""
        if self._n_past is not None:
            return self.past_fixings, self._n_past
        if self.past_fixings is None:
            return 1.0, 0.0
        past, arrays = self.past_fixings.ravel(), arrays_for(self.past_fixings)
        mean = past.mean() if self.average == "arithmetic" else past[0] * arrays.exp(arrays.log(past / past[0]).mean())
        return arrays.where(POSITIVE.holds(past).all(), mean, arrays.nan), float(len(past))

    @property
    def _count(self) -> Number:
        """Of all fixings."""
        return self._past()[1] + self.include_spot + self.n_fixings

    def _sum_of_known(self, spot: jax.Array, unit: jax.Array | None = None) -> jax.Array:
        """Of the fixings that are already known or, if a unit is given, of their logs in it."""
        past, n_past = self._past()
        if unit is not None:
            past, spot = (jnp.log(quotient(price, unit)) for price in (past, spot))
        return n_past * past + spot if self.include_spot else n_past * past

    def _sum_of_fixings(self, by_date: jax.Array) -> jax.Array:
        return jnp.where(self.is_fixing(), by_date, 0.0).sum()

    def _margin_of_put(self, spot: Number) -> Number:
        """What it would pay if every further fixing were 0."""
        if self.average == "geometric":
            return self.strike
        return self.strike - self._sum_of_known(jnp.sum(spot)) / self._count

    def is_settled(self, prices_are_positive: bool, spot: Number) -> Number | None:
        if self.strike is None:
            return None
        return (self.n_fixings == 0) | (prices_are_positive and (self.sign < 0) & (self._margin_of_put(spot) < 0))

    def is_certain(self, prices_are_positive: bool, spot: Number) -> Number:
        if self.strike is None:  # a lone fixing at maturity is its own average
            return (self._count == 1) & (self.n_fixings == 1) & (self._last_date() == 0)
        return (self.n_fixings == 0) | (prices_are_positive and (self.sign < 0) & (self._margin_of_put(spot) <= 0))

    def payoff(self, path: jax.Array) -> jax.Array:
        spot, prices = path[0, 0], path[1:, 0]
        if self.average == "arithmetic":
            average = (self._sum_of_fixings(prices) + self._sum_of_known(spot)) / self._count
        else:
            # Logs of ratios keep more digits. The unit must not bring in the spot, nor be a price of 0.
            is_zero = prices == 0
            unit = jnp.where(is_zero[-1] | (self.n_fixings == 0), self._past()[0], prices[-1])
            logs = self._sum_of_fixings(jnp.log(quotient(jnp.where(is_zero, unit, prices), unit)))
            average = unit * jnp.exp((logs + self._sum_of_known(spot, unit)) / self._count)
            average = jnp.where(self._sum_of_fixings(is_zero.astype(float)) > 0, 0.0, average)
        return positive_part(self.sign * (prices[-1] - average if self.strike is None else average - self.strike))

    def terms(self, fan: Fan) -> Terms:
        spot, count = fan.spot[0], self._count
        returns, loadings = fan.returns[:, 0], fan.loading[:, 0]
        if self.average == "arithmetic":
            weights, constant = jnp.where(self.is_fixing(), 1 / count, 0.0), self._sum_of_known(spot) / count
        else:
            mean_return = (self._sum_of_fixings(returns) + self._sum_of_known(spot, spot)) / count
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
