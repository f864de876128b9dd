"""Barrier options."""

import functools
import math
from collections.abc import Iterator, Sequence
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxis.core.checks import NON_NEGATIVE, Domain, Number, as_flag, as_leaves, check_choice, check_per_asset, show
from jaxis.core.record import Condition, number, subtree
from jaxis.core.tree import is_traced, static
from jaxis.numerics.special import normal_between, normal_tail, positive_part, quotient, ratio
from jaxis.options.basket import Basket
from jaxis.options.cash import Cash
from jaxis.options.conditional import (
    Average,
    Conditional,
    Corridor,
    Fan,
    Terms,
    crossing,
    edge_magnitude,
    farthest,
    final_terms,
)
from jaxis.options.option import Monitored, Option, Struck, lowest_price, never_pays
from jaxis.options.ray import Ray, Triggered
from jaxis.options.vanilla import European
from jaxis.options.watched import WatchedBarrier

_UPPER = Domain(
    "positive (infinity for an asset with no barrier)", low=0.0, high=math.inf, open_low=True, open_high=False
)
_PER_ASSET = ("lower", "upper", "weights")
_OUT_OF_REACH = 1e4  # a log distance


class Barrier(Struck, Monitored, Conditional, Triggered):
    """A call or put that is cancelled (knocked out), or comes alive (knocked in), if the price reaches a barrier.

    By default the barriers are watched on the option's dates, and today is not one of them. With several assets, it is
    enough that any one reaches its own barrier.

    Args:
        strike, maturity, kind: as in `Basket`.
        n_steps, times: the dates on which the barriers are watched, as in `Asian`.
        lower: a price at or below this reaches it. One number, or one for each asset.
        upper: a price at or above this reaches it. Pass either barrier, or both.
        knock: `"out"` or `"in"`.
        weights: the call or put is on `sum(weights * prices)`. They are needed with several assets.
        rebate: cash that is paid at maturity if the option is knocked out, or is never knocked in.
        touched: whether a barrier has already been reached. What is left is the rebate, or the plain call or put.
        monitoring: `"discrete"` watches the dates. `"continuous"` watches all the time, today included, and needs
            no dates.
        n_substeps: time steps for each date, under a model that needs them for continuous watching. By default
            jaxis picks enough.

    Example:
        >>> import jax, jaxis
        >>> model = jaxis.BlackScholes(spot=100, rate=0.05, sigma=0.2)
        >>> down_and_out = jaxis.Barrier(strike=100, maturity=1, lower=90, n_steps=12)
        >>> print(f"{jaxis.price(jax.random.key(0), model, down_and_out).value:.1f}")
        9.6
    """

    strike: Number = number()
    lower: Number = number(NON_NEGATIVE, None, ndim=1)
    upper: Number = number(_UPPER, None, ndim=1)
    knock: str = static("out")
    weights: Number = number(default=None, ndim=1)
    rebate: Number = number(default=0.0)
    touched: bool = static(False)
    _is_out: Number = subtree(init=False, repr=False)
    _has_lower: Number = subtree(init=False, repr=False)

    discontinuous_in: ClassVar[tuple[str, ...]] = ("lower", "upper")

    def _check_structure(self) -> None:
        super()._check_structure()
        check_choice("knock", self.knock, ("out", "in"))
        self._set("touched", as_flag("touched", self.touched))
        if self.lower is None and self.upper is None:
            raise ValueError("A barrier needs `lower`, `upper` or both.")
        given = {field.name: getattr(self, field.name) for field in self.number_fields() if field.name in _PER_ASSET}
        vectors = {name: len(value) for name, value in given.items() if value.ndim}
        if len(set(vectors.values())) > 1:
            lengths = ", ".join(f"`{name}` has {length}" for name, length in vectors.items())
            raise ValueError(f"Each list needs one entry for each asset, but {lengths}.")

    def _conditions(self) -> Iterator[Condition]:
        yield from super()._conditions()
        if self.lower is not None and self.upper is not None:
            yield Condition(
                self.lower < self.upper,
                lambda: f"`lower` must be below `upper`, got {show(self.lower)} and {show(self.upper)}.",
            )

    def _check_assets(self, n_assets: int) -> None:
        if self.weights is None and n_assets > 1:
            raise ValueError(f"A barrier on the {n_assets} assets of `spot` needs `weights`, one for each.")
        for name in _PER_ASSET:
            check_per_asset(name, getattr(self, name), n_assets)

    def reduced(self, n_assets: int) -> Option:
        if not self.touched:
            return WatchedBarrier.of(self) if self.monitoring == "continuous" else self
        self._check_assets(n_assets)
        if self.knock == "out":
            return Cash(amount=self._if_valid(self.rebate), maturity=self.maturity)
        plain = {"strike": self._if_valid(self.strike), "maturity": self.maturity, "kind": self.kind}
        is_european = self.weights is None and not is_traced(plain["strike"]) and self.strike >= 0
        return European(**plain) if is_european else Basket(weights=self._weights, **plain)

    def for_assets(self, n_assets: int) -> Self:
        self._check_assets(n_assets)
        return super().for_assets(n_assets)._replace(knock=None, _is_out=np.asarray(self._knocks_out))

    @classmethod
    def aligned(cls, options: Sequence[Self], n_assets: int) -> Sequence[Self]:
        """A side that only some have is out of reach for the others."""
        if len({(option.lower is None, option.upper is None) for option in options}) > 1:
            options = [option._with_both_sides() for option in options]
        return super().aligned(options, n_assets)

    def _with_both_sides(self) -> Self:
        """A `lower` of 0 is not enough, since a price may reach it."""
        return self._replace(
            lower=as_leaves(0.0) if self.lower is None else self.lower,
            upper=as_leaves(np.inf) if self.upper is None else self.upper,
            _has_lower=np.asarray(self.lower is not None),
        )

    def is_certain(self, prices_are_positive: bool, spot: Number) -> Number:
        """With no rebate, it pays nothing if it is out of the money at every last price that leaves it alive."""
        is_worthless = functools.partial(never_pays, self.sign * self._weights, self.sign * self.strike)
        lowest, dates = lowest_price(prices_are_positive), self.dates()
        lower, upper = -jnp.inf if self.lower is None else self._lower, jnp.inf if self.upper is None else self.upper
        watches_the_end = jnp.any(self.is_fixing() & (dates == dates[-1]))
        if_out = watches_the_end & is_worthless(jnp.maximum(lower, lowest), upper)
        if_in = (  # only the last price can still knock it in
            (np.size(spot) == 1) & (dates[0] == dates[-1])
            & (jnp.all(lower < lowest) | is_worthless(lowest, lower))
            & (jnp.all(upper == jnp.inf) | is_worthless(upper, jnp.inf))
        )  # fmt: skip
        return (self.rebate == 0) & (is_worthless(lowest, jnp.inf) | jnp.where(self._knocks_out, if_out, if_in))

    @property
    def _knocks_out(self) -> Number:
        return self.knock == "out" if self._is_out is None else self._is_out

    @property
    def _needs_final_price(self) -> bool:
        return True

    @property
    def has_kinks(self) -> bool:
        return self.n_dates - self._ends_early > 1

    @property
    def _weights(self) -> Number:
        return 1.0 if self.weights is None else self.weights

    @property
    def _lower(self) -> Number:
        return self.lower if self._has_lower is None else jnp.where(self._has_lower, self.lower, -jnp.inf)

    def _levels(self) -> list[tuple[float, Number]]:
        """Each barrier, with the sign of `price - level` that is safe."""
        return [(side, level) for side, level in ((1.0, self._lower), (-1.0, self.upper)) if level is not None]

    def _least(self, cells: jax.Array) -> jax.Array:
        """Over the fixings and the assets."""
        return jnp.where(self.is_fixing()[:, None], cells, jnp.inf).min()

    def payoff(self, path: jax.Array) -> jax.Array:
        # On a CPU, a minimum of floats is many times faster than `all` of flags.
        margin = jnp.stack([self._least(side * (path[1:] - level)) for side, level in self._levels()]).min()
        return jnp.where((margin > 0) == self._knocks_out, self._vanilla(path[-1]), self.rebate)

    def _vanilla(self, prices: jax.Array) -> jax.Array:
        return positive_part(self.sign * (jnp.sum(self._weights * prices) - self.strike))

    def _on_fixings(self, side: float, level: Number) -> jax.Array:
        return jnp.where(self.is_fixing()[:, None], level, -side * jnp.inf)

    def triggers(self, spot: jax.Array) -> list[jax.Array]:
        return [self._on_fixings(side, level) for side, level in self._levels()]

    def smoothed_value(self, ray: Ray, rates: jax.Array) -> tuple[jax.Array, jax.Array]:
        far, is_out = farthest(ray.returns), self._knocks_out
        low = -far if self.lower is None else ray.all_above(self._on_fixings(1.0, self._lower))
        high = far if self.upper is None else ray.all_below(self._on_fixings(-1.0, self.upper))
        low, high = jnp.asarray(low, float), jnp.where(high > low, high, low)
        start, end = self._in_the_money(ray)

        def vanilla_between(low: Number, high: Number) -> jax.Array:
            prices, weight = ray.last_prices_between(
                jnp.where(low > start, low, start), jnp.where(high < end, high, end)
            )
            return weight * self._vanilla(prices)

        # A knock-out pays within the untouched interval, and a knock-in below it and above it.
        if self.lower is None or self.upper is None:
            is_above = is_out == (self.upper is None)
            edge = low if self.upper is None else high
            value = vanilla_between(jnp.where(is_above, edge, -far), jnp.where(is_above, far, edge))
        else:
            value = vanilla_between(jnp.where(is_out, low, -far), jnp.where(is_out, high, low))
            value += jnp.where(is_out, 0.0, vanilla_between(high, far))
        under_low, over_high = ray.head(low), ray.tail(high)
        untouched = jnp.where(low + high < 0, ray.head(high) - under_low, ray.tail(low) - over_high)
        value += self.rebate * jnp.where(is_out, under_low + over_high, untouched)
        discount = jnp.exp(-rates * self.payment_dates())
        return discount * value, jnp.zeros(())

    def _in_the_money(self, ray: Ray) -> tuple[Number, Number]:
        """An interval of `z` outside which the call or put pays nothing. Its ends need no slope: it pays 0 there."""
        far = farthest(ray.returns)
        if len(ray.spot) > 1:
            return -far, far
        ray, strike, weight = lax.stop_gradient((ray, self.strike, jnp.sum(self._weights)))
        edge = ray.on(np.array([-1])).all_above(ratio(strike, weight), or_at=True)
        return jnp.where(self.sign * weight > 0, edge, -far), jnp.where(self.sign * weight < 0, edge, far)

    def terms(self, fan: Fan) -> Terms:
        return final_terms(fan, self._weights, self.strike, self.sign)

    def corridor(self, spot: jax.Array) -> Corridor:
        edges = {
            side: jnp.where(self.is_fixing()[:, None], _log_distance(side, level, spot), -side * _OUT_OF_REACH)
            for side, level in self._levels()
        }
        return Corridor(edges.get(1.0), edges.get(-1.0), self._knocks_out, self.rebate)

    def _untouched(self, fan: Fan) -> tuple[jax.Array, jax.Array]:
        """The interval of `z` in which no barrier is reached."""
        returns, loading = fan.returns, fan.loading
        far = farthest(returns)
        low, high = jnp.asarray(-far), jnp.asarray(far)
        for side, level in self._levels():
            distance = _log_distance(side, level, fan.spot)
            # Safe means `side * loading * z > side * (distance - returns)`.
            edges, is_floor = crossing(side * (distance - returns), side * loading), side * loading >= 0
            low = jnp.maximum(low, -self._least(jnp.where(is_floor, -edges, far)))
            high = jnp.minimum(high, self._least(jnp.where(is_floor, far, edges)))
        low = jnp.minimum(low, far)
        return low, jnp.maximum(low, high)

    def conditional_mean(self, fan: Fan) -> Average:
        terms, (low, high) = self.terms(fan), self._untouched(fan)
        root = terms.root(fan.is_second_order)
        # A knock-out pays within the untouched interval, and a knock-in below it and above it.
        is_out = self._knocks_out
        first = terms.between(jnp.where(is_out, jnp.maximum(root, low), root), jnp.where(is_out, high, low))
        above = terms.between(jnp.maximum(root, high))
        rebated = jnp.where(is_out, normal_tail(-low) + normal_tail(high), normal_between(low, high))
        shrink = jnp.exp(-first.log_scale)
        rebate, step = self.rebate * rebated * shrink, (jnp.abs(self.strike) + jnp.abs(self.rebate)) * shrink
        value = first.value + jnp.where(is_out, 0.0, above.value) + rebate
        edges = edge_magnitude(step, low, fan.loading) + edge_magnitude(step, high, fan.loading)
        magnitude = first.magnitude + jnp.where(is_out, 0.0, above.magnitude) + jnp.minimum(edges, 100 * jnp.abs(value))
        paying = (
            first.probability + jnp.where(is_out, 0.0, above.probability) + jnp.where(self.rebate != 0, rebated, 0.0)
        )
        return Average(value, magnitude, first.log_scale, paying)


def _log_distance(side: float, level: Number, spot: jax.Array) -> jax.Array:
    is_real = (level > 0) & jnp.isfinite(level)
    return jnp.where(is_real, jnp.log(quotient(jnp.where(is_real, level, spot), spot)), -side * _OUT_OF_REACH)
