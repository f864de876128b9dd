"""Options that watch the prices all the time, as they are priced. Each wraps the option that a user wrote.

A path is cut into Brownian bridges. An option measures each, and gathers the measures into one number. Log prices
are taken from an `origin`, which is the spot held still.
"""

import abc
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxis.core.checks import Number, as_leaves
from jaxis.core.record import subtree
from jaxis.core.tree import static
from jaxis.numerics.bridges import OUT_OF_REACH, Bridges, hazard, highest, mean_excess
from jaxis.numerics.special import positive_part, quotient
from jaxis.options.option import Option, lowest_price, never_pays

WIPED_OUT = -50.0  # the log price that stands for 0
_NO_EDGE = 20.0  # a log performance
_APART = 0.01  # two levels that are nearer than this share cannot be moved one by one


class Passage(NamedTuple):
    """What an option knows of one path."""

    path: jax.Array  # the spot, and the prices on its dates
    first: Bridges  # from the spot. It is kept apart, since gamma moves its start alone
    rest: jax.Array  # the measures of the others, gathered
    correlation: jax.Array | None


class Worth(NamedTuple):
    """See `Outcome`."""

    value: jax.Array
    magnitude: jax.Array
    plain_size: jax.Array


class Watched(Option):
    plain: Any = subtree()
    is_exact: bool = static(False)  # if so the added dates are the times of curves; otherwise they make short steps
    has_edges: bool = static(False)  # whether the payoff may step at some `edges`

    needs_uniforms: ClassVar[bool] = False
    steps_everywhere: ClassVar[bool] = False  # on each of its dates
    usual_depth: ClassVar[float] = 4.0  # that a default step allows for: a payoff that one path in 50 reaches
    nothing: ClassVar[float] = 0.0  # the measure of no bridge

    @classmethod
    def of(cls, plain: Option) -> Self:
        return cls.unchecked({"maturity": plain.maturity, "plain": plain})

    @abc.abstractmethod
    def bounds(self, spot: jax.Array) -> tuple[jax.Array | None, jax.Array | None]:
        """The log prices, lower and upper, between which it does not matter where a bridge goes."""

    @property
    def sides(self) -> tuple[Number, Number]:
        """Whether it watches low prices, and whether high ones."""
        return True, False

    def measure(self, spot: jax.Array, bridges: Bridges, correlation: Number) -> jax.Array:
        return hazard(bridges, *self.bounds(spot), correlation)

    def gather(self, measures: jax.Array) -> jax.Array:
        return measures.sum()

    def join(self, measure: jax.Array, other: jax.Array) -> jax.Array:
        return measure + other

    @abc.abstractmethod
    def worth(self, passage: Passage, rates: jax.Array) -> Worth:
        """The discounted payoff's mean, given the bridges' ends."""

    def _odds(self, passage: Passage) -> tuple[jax.Array, jax.Array]:
        """That no bound is reached, and that one is."""
        total = self.measure(passage.path[0], passage.first, passage.correlation) + passage.rest
        return jnp.exp(-total), -jnp.expm1(-total)

    def may_step(self, may_pay_at_the_end: bool) -> bool:
        """Whether the payoff may step as a price on one of its dates moves, if a dividend may fall on the last."""
        return False

    def steps_on(self, pays_at_the_end: jax.Array) -> jax.Array:
        """Whether it does, for each date."""
        raise NotImplementedError

    def edges(self, spot: jax.Array, pays_at_the_end: jax.Array) -> jax.Array:
        """The log prices at which it then steps, of shape (edges, dates, assets)."""
        raise NotImplementedError

    def fields_without_slope(self, pays_at_the_end: jax.Array) -> dict[str, Number]:
        """Of `plain`."""
        return {}

    def steps_at_zero(self) -> Number:
        """Whether the payoff steps as a dividend takes all of an asset's price."""
        return False

    def scales_with(self, spot: jax.Array) -> Number:
        """Whether, with no cash dividends, its value is linear in the spots near these."""
        return False

    def payoff(self, path: jax.Array) -> jax.Array:
        raise TypeError("The prices on some dates do not tell what a continuously watched option pays.")

    @property
    def times(self) -> Number:
        return self.plain.times

    @property
    def n_dates(self) -> int:
        return self.plain.n_dates

    def dates(self) -> jax.Array:
        return self.plain.dates()

    def payment_dates(self) -> jax.Array:
        return self.plain.payment_dates()

    def for_assets(self, n_assets: int) -> Self:
        return self._replace(maturity=as_leaves(self.maturity), plain=self.plain.for_assets(n_assets))

    def moved(self, stretch: jax.Array, elapsed: jax.Array) -> Self:
        return super().moved(stretch, elapsed)._replace(plain=self.plain.moved(stretch, elapsed))


def _log_level(level: Number, spot: jax.Array, of_zero: float = -OUT_OF_REACH) -> jax.Array:
    origin, is_real = lax.stop_gradient(spot), (level > 0) & (level < jnp.inf)
    unreal = jnp.where(level > 0, OUT_OF_REACH, jnp.where(level == 0, of_zero, -OUT_OF_REACH))
    return jnp.where(is_real, jnp.log(quotient(jnp.where(is_real, level, origin), origin)), unreal)


class WatchedBarrier(Watched):
    def bounds(self, spot: jax.Array) -> tuple[jax.Array | None, jax.Array | None]:
        low, high = (None if x is None else _log_level(x, spot, WIPED_OUT + 1) for x in self._levels)
        return low, high

    @property
    def sides(self) -> tuple[Number, Number]:
        return self.plain.lower is not None, self.plain.upper is not None

    @property
    def _levels(self) -> tuple[Number, Number]:
        return self.plain.lower, self.plain.upper

    def worth(self, passage: Passage, rates: jax.Array) -> Worth:
        barrier, (untouched, touched), spot = self.plain, self._odds(passage), passage.path[0]
        lives, dies = (jnp.where(barrier._knocks_out, *odds) for odds in ((untouched, touched), (touched, untouched)))
        parts, discount = barrier._weights * passage.path[-1], jnp.exp(-rates * self.payment_dates())
        paid = positive_part(barrier.sign * (parts.sum() - barrier.strike))
        value = lives * paid + dies * barrier.rebate
        # Near a barrier the value goes with the distance, which is only as exact as the prices.
        distance = jnp.stack([jnp.abs(bound).min() for bound in self.bounds(spot) if bound is not None]).min()
        nearness = untouched * touched / jnp.maximum(distance, 1e-7)
        magnitude = lives * jnp.where(paid > 0, jnp.abs(parts).sum(), 0.0) + nearness * jnp.abs(paid - barrier.rebate)
        size = jnp.hypot(jnp.sqrt(lives) * paid, jnp.sqrt(dies) * barrier.rebate)
        return Worth(discount * value, *lax.stop_gradient((discount * magnitude, discount * size)))

    def _is_touched(self, spot: Number) -> jax.Array:
        lower, upper = self._levels
        return jnp.any((lower is not None and spot <= lower) | (upper is not None and spot >= upper))

    def is_settled(self, prices_are_positive: bool, spot: Number) -> Number:
        return self.plain._knocks_out & self._is_touched(spot)

    def is_certain(self, prices_are_positive: bool, spot: Number) -> Number:
        barrier, lowest, (lower, upper) = self.plain, lowest_price(prices_are_positive), self._levels
        low = lowest if lower is None else jnp.where(barrier._knocks_out, lower, lowest)
        high = jnp.inf if upper is None else jnp.where(barrier._knocks_out, upper, jnp.inf)
        is_worthless = never_pays(barrier.sign * barrier._weights, barrier.sign * barrier.strike, low, high)
        is_idle = (barrier.rebate == 0) | self._is_touched(spot)
        return self.is_settled(prices_are_positive, spot) | (is_worthless & is_idle)

    def may_step(self, may_pay_at_the_end: bool) -> bool:
        """After any earlier drop, the odds of surviving fall smoothly to 0 at the barrier."""
        return may_pay_at_the_end and self.plain.lower is not None

    def steps_on(self, pays_at_the_end: jax.Array) -> jax.Array:
        return pays_at_the_end & (np.arange(self.n_dates) == self.n_dates - 1)

    def edges(self, spot: jax.Array, pays_at_the_end: jax.Array) -> jax.Array:
        return jnp.broadcast_to(_log_level(self.plain.lower, spot, -_NO_EDGE), (1, self.n_dates, len(spot)))

    def steps_at_zero(self) -> Number:
        return self.plain.lower is not None and self.plain.lower == 0


class WatchedLookback(Watched):
    """Prices are mirrored if it reads the lowest, so that the extreme is a maximum."""

    needs_uniforms: ClassVar[bool] = True
    nothing: ClassVar[float] = -OUT_OF_REACH

    @property
    def _floor(self) -> jax.Array:
        """What an extreme must exceed to matter."""
        lookback, side = self.plain, self.plain._side
        return jnp.maximum(lookback._past(), -jnp.inf if lookback.strike is None else side * lookback.strike)

    def _log_floor(self, spot: jax.Array) -> jax.Array:
        side = self.plain._side
        return side * _log_level(side * self._floor, spot)

    def bounds(self, spot: jax.Array) -> tuple[jax.Array, jax.Array]:
        floor, reads_highest = self._log_floor(spot), self.plain._side > 0
        return jnp.where(reads_highest, -OUT_OF_REACH, -floor), jnp.where(reads_highest, floor, OUT_OF_REACH)

    @property
    def sides(self) -> tuple[Number, Number]:
        return self.plain._side < 0, self.plain._side > 0

    def measure(self, spot: jax.Array, bridges: Bridges, correlation: Number) -> jax.Array:
        return highest(bridges.mirrored(self.plain._side))[..., 0]

    def gather(self, measures: jax.Array) -> jax.Array:
        return measures.max() if len(measures) else jnp.asarray(self.nothing)

    def join(self, measure: jax.Array, other: jax.Array) -> jax.Array:
        return jnp.maximum(measure, other)

    def worth(self, passage: Passage, rates: jax.Array) -> Worth:
        """The first bridge's maximum is averaged over, which makes the slope in its start continuous."""
        lookback, side, spot = self.plain, self.plain._side, passage.path[0]
        first, origin, floor = passage.first.mirrored(side), lax.stop_gradient(spot), self._log_floor(spot)
        reached = jnp.maximum(jnp.maximum(first.start, first.end), passage.rest)
        is_beyond = reached > floor
        extreme = jnp.where(is_beyond, side * origin * jnp.exp(side * reached), self._floor)
        excess = origin * mean_excess(first, jnp.where(is_beyond, reached, floor), side)
        reference = side * (passage.path[-1] if lookback.strike is None else lookback.strike)
        discount = jnp.exp(-rates * self.payment_dates())
        value = discount * jnp.sum(extreme - reference + excess)
        magnitude = discount * jnp.sum(jnp.where(extreme == reference, 0.0, jnp.abs(extreme)))
        return Worth(value, *lax.stop_gradient((magnitude, value)))

    def scales_with(self, spot: jax.Array) -> Number:
        return self.plain._side * spot[0] > self._floor

    def is_certain(self, prices_are_positive: bool, spot: Number) -> Number:
        return self.plain.is_certain(prices_are_positive, spot)


class WatchedNote(Watched):
    """`plain` watches its knock-in on the last date only, and is not yet knocked in."""

    steps_everywhere: ClassVar[bool] = True
    usual_depth: ClassVar[float] = 0.0

    def bounds(self, spot: jax.Array) -> tuple[jax.Array, None]:
        return _log_level(self.plain.knock_in_barrier * self._initial(spot), spot), None

    def _initial(self, spot: jax.Array) -> jax.Array:
        return spot if self.plain.initial_levels is None else self.plain.initial_levels

    def worth(self, passage: Passage, rates: jax.Array) -> Worth:
        untouched, touched = self._odds(passage)

        def value_if(is_knocked_in: Number) -> jax.Array:
            note = self.plain._replace(knock_in_barrier=0.0, _is_knocked_in=is_knocked_in)
            return note.present_value(passage.path, rates)

        safe, exposed = value_if(np.asarray(False)), value_if(np.asarray(True))
        size = jnp.hypot(jnp.sqrt(untouched) * safe, jnp.sqrt(touched) * exposed)
        return Worth(safe + touched * (exposed - safe), jnp.zeros(()), lax.stop_gradient(size))

    def may_step(self, may_pay_at_the_end: bool) -> bool:
        return True

    def steps_on(self, pays_at_the_end: jax.Array) -> jax.Array:
        return jnp.ones(self.n_dates, bool)

    def _levels(self, pays_at_the_end: jax.Array) -> dict[str, jax.Array]:
        """By date, the performances at which the payoff steps. Infinity stands for none."""
        note, is_last = self.plain, self.dates() == self.dates()[-1]
        levels = {"autocall_barrier": note.autocall_barrier, "coupon_barrier": note.coupon_barrier}
        levels["knock_in_barrier"] = jnp.where(pays_at_the_end & is_last, note.knock_in_barrier, jnp.inf)
        return {name: jnp.broadcast_to(x, self.n_dates) for name, x in levels.items() if x is not None}

    def edges(self, spot: jax.Array, pays_at_the_end: jax.Array) -> jax.Array:
        levels = jnp.stack(list(self._levels(pays_at_the_end).values()))
        performances = jnp.clip(_log_level(levels, jnp.ones(())), -_NO_EDGE, _NO_EDGE)
        return performances[..., None] + _log_level(self._initial(spot), spot)

    def fields_without_slope(self, pays_at_the_end: jax.Array) -> dict[str, Number]:
        levels, flags = self._levels(pays_at_the_end), {}
        for name, level in levels.items():
            others = jnp.stack([x for other, x in levels.items() if other != name])
            is_crowded = jnp.any(jnp.abs(others - level) < _APART * level, axis=0)
            flags[name] = is_crowded if np.ndim(getattr(self.plain, name)) else jnp.any(is_crowded)
        return flags

    def scales_with(self, spot: jax.Array) -> Number:
        return self.plain.initial_levels is None

    def is_certain(self, prices_are_positive: bool, spot: Number) -> Number:
        return self.plain.is_certain(prices_are_positive, spot)

    def padded(self, n_assets: int) -> Self:
        return self._replace(plain=self.plain.padded(n_assets))
