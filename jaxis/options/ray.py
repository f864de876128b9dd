"""Payoffs that jump at price levels, averaged over one standard normal `z` along which every price rises.

A price is then above a level just when `z` is above an edge. So each event of such a payoff is an interval of `z`,
whose probability moves smoothly with every parameter.
"""

import abc
from typing import ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import lax

from jaxis.core.checks import Number
from jaxis.numerics.special import normal_tail, positive_part, quotient
from jaxis.numerics.truncation import truncated_normal
from jaxis.options.conditional import farthest
from jaxis.options.option import Option
from jaxis.runtime.fusion import stored

_LEAST_LOADING = 1e-15
_TIE_BREAK = 1e-13  # in a log price; it decides a price that does not move and sits on its level
_LARGEST_EXPONENT = 70.0
_EDGE_TOLERANCE = 3e-3  # of Newton's step; one more follows, so the edge is good to about its fourth power
_MOST_STEPS = 30


class Payouts(NamedTuple):
    """Cash dividends, a row for each, with the returns and loadings on their dates."""

    cash: jax.Array
    returns: jax.Array
    loading: jax.Array
    is_paid_by: jax.Array  # (dates, dividends)


class Ray(NamedTuple):
    """The paths `spot * exp(returns + loading * z)`, less dividends, by date and asset. No loading is negative."""

    spot: jax.Array
    returns: jax.Array
    loading: jax.Array
    drawn: jax.Array  # this path's own `z`
    payouts: Payouts | None = None
    mean: Number = 0.0  # of `z`. It is 0, but gamma needs the derivative in it

    def on(self, dates: Number) -> Self:
        """Only these dates, by their indices."""

        def picked(by_date: jax.Array) -> jax.Array:
            return by_date.at[dates].get(mode="promise_in_bounds")

        payouts = self.payouts and self.payouts._replace(is_paid_by=picked(self.payouts.is_paid_by))
        return self._replace(returns=picked(self.returns), loading=picked(self.loading), payouts=payouts)

    def tail(self, edge: jax.Array) -> jax.Array:
        """The probability that `z` is above an edge."""
        return normal_tail(edge - self.mean)

    def head(self, edge: jax.Array) -> jax.Array:
        """The probability that it is below."""
        return normal_tail(self.mean - edge)

    def last_prices_between(self, low: Number, high: Number) -> tuple[jax.Array, jax.Array]:
        """The last prices at one draw of `z` between two edges, and the weight of that draw."""
        z, probability = truncated_normal(self.drawn, jnp.asarray(low, float), jnp.asarray(high, float))
        z, spot = stored(z), self.spot
        if (paid := self.payouts) is not None:
            spot = positive_part(spot - jnp.sum(paid.is_paid_by[-1, :, None] * paid.cash * _shrinkage(paid, z), axis=0))
        return spot * jnp.exp(self.returns[-1] + self.loading[-1] * z), probability * (1 + self.mean * z)

    def all_above(self, levels: Number, or_at: bool = False, by_date: bool = False) -> jax.Array:
        """The `z` above which every price is above its level: on all dates, or on each."""
        return self._edge(levels, -_TIE_BREAK if or_at else _TIE_BREAK, 1.0, (1,) if by_date else (0, 1))

    def all_below(self, levels: Number) -> jax.Array:
        """The `z` below which every price on every date is below its level."""
        return self._edge(levels, -_TIE_BREAK, -1.0, (0, 1))

    def _edge(self, levels: Number, tie_break: float, side: float, axes: tuple[int, ...]) -> jax.Array:
        """The highest over `axes` of the `z` at which a price meets its level, or the lowest if `side` is -1."""
        far = farthest(self.returns)
        is_real = (levels > 0) & (levels < jnp.inf)
        log_levels = jnp.log(quotient(jnp.where(is_real, levels, self.spot), self.spot)) + tie_break
        if_unreal = jnp.where(levels > 0, far, -far)

        def outermost(edges: jax.Array, is_real: jax.Array) -> jax.Array:
            edges = side * jnp.where(is_real, edges, if_unreal)
            return jnp.clip(side * edges.max(axis=axes, keepdims=True), -far, far)

        edge = outermost((log_levels - self.returns) * (1 / jnp.maximum(self.loading, _LEAST_LOADING)), is_real)
        if self.payouts is None:
            return edge.squeeze(axes)
        # Dividends may take a price down to a level of 0.
        is_met = is_real | (levels == 0) & (tie_break > 0)
        log_levels = jnp.where(is_real, log_levels, -jnp.inf)
        still, still_levels = lax.stop_gradient((self, log_levels))

        def step(state: tuple[jax.Array, jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array, jax.Array]:
            z, _, count = state
            moved = outermost(still._newton_step(still_levels, z), is_met)
            return moved, jnp.abs(moved - z).max(), count + 1

        def goes_on(state: tuple[jax.Array, jax.Array, jax.Array]) -> jax.Array:
            return (state[1] > _EDGE_TOLERANCE) & (state[2] < _MOST_STEPS)

        edge = lax.while_loop(goes_on, step, (lax.stop_gradient(edge), jnp.asarray(jnp.inf, float), jnp.zeros(())))[0]
        return outermost(self._newton_step(log_levels, edge), is_met).squeeze(axes)

    def _newton_step(self, log_levels: jax.Array, z: jax.Array) -> jax.Array:
        """For each price, towards the `z` at which the spot just covers its level and the dividends before it.

        The log of what is owed is convex and falls in `z`, so no step overshoots.
        """
        assert self.payouts is not None
        paid = self.payouts
        level = jnp.exp(jnp.minimum(log_levels - self.returns - self.loading * z, _LARGEST_EXPONENT))
        shares = paid.is_paid_by[..., None] * stored(quotient(paid.cash, self.spot) * _shrinkage(paid, z[:, None]))
        owed = jnp.maximum(level + shares.sum(axis=1), 1e-15)
        slope = lax.stop_gradient((level * self.loading + jnp.sum(shares * paid.loading, axis=1)) / owed)
        return z + jnp.log(owed) / jnp.maximum(slope, _LEAST_LOADING)


def _shrinkage(paid: Payouts, z: jax.Array) -> jax.Array:
    """The spot that grows to 1 by each dividend's date."""
    return jnp.exp(jnp.minimum(-paid.returns - paid.loading * z, _LARGEST_EXPONENT))


class Triggered(Option):
    """An option whose payoff jumps only where a price meets one of its levels."""

    has_principal: ClassVar[bool] = False  # whether most of what it pays is the same on most paths

    @property
    def can_be_smoothed(self) -> bool:
        return True

    @abc.abstractmethod
    def smoothed_value(self, ray: Ray, rates: jax.Array) -> tuple[jax.Array, jax.Array]:
        """An unbiased present value along the ray that is continuous in it, and the size of what cancels in that.

        It may weigh events only through `Ray.tail`, `Ray.head` and `Ray.last_prices_between`.
        """

    @abc.abstractmethod
    def triggers(self, spot: jax.Array) -> list[jax.Array]:
        """Its levels, each of shape (dates, assets), and 0 or infinite where there is none.

        The payoff may depend on a price before the last date only through its side of these, or on a date
        where the level is NaN.
        """
