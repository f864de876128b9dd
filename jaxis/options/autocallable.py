"""Autocallable notes on the worst of several assets."""

import math
import warnings
from collections.abc import Iterator
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxis.core.checks import NON_NEGATIVE, POSITIVE, Domain, Number, as_flag, check_choice, check_per_asset, show
from jaxis.core.limits import MAX_DATES
from jaxis.core.record import Condition, number, subtree
from jaxis.core.tree import is_traced, static
from jaxis.numerics.special import positive_part
from jaxis.options.conditional import farthest
from jaxis.options.option import SAME_DATE, Option, Scheduled, arrays_for, as_substeps
from jaxis.options.ray import Ray, Triggered
from jaxis.options.watched import WatchedNote

_KNOCK_IN = Domain("a share of the initial level, from 0 to 10 (write 60% as 0.6)", low=0.0, high=10.0, open_high=False)
_WATCHED = Domain("after 0 and finite (for the past, there is `knocked_in`)", low=0.0, open_low=True)
_LEVEL = Domain("zero or more (infinity for never)", low=0.0, high=math.inf, open_high=False)
_SUSPECT_LEVELS = 10.0, 1e6  # between these lie percentages and prices; beyond, "never"
_MOST_DATES_WITH_MEMORY = 128  # to be smoothed, at a cost that grows as their square
_OBSERVATIONS_A_BUCKET = 4


class Autocallable(Scheduled, Triggered):
    """A note that pays coupons, repays early if its assets do well, and may lose capital if they do badly.

    All follows from the *performance*, `min(prices / initial_levels)`. Every barrier and the strike are in those
    terms, so write 70% as 0.7. On each observation date, while the note lives:

    - it pays a coupon if the performance is at or above `coupon_barrier`;
    - it repays the notional and ends if the performance is at or above `autocall_barrier`.

    If it outlives the last date, it repays the notional at maturity. If it was knocked in, it repays
    `notional * min(performance / strike, 1)` instead, by the performance on that last date.

    Args:
        maturity: in years.
        n_steps, times: the observation dates, as in `Asian`.
        notional: what it repays.
        coupon: what one date pays, as a share of the notional, and not a yearly rate. One number, or one for each date.
        autocall_barrier: one number, or one for each date. Use infinity for a date on which it cannot be called.
        coupon_barrier: one number, or one for each date. By default it is the autocall barrier.
        memory: whether a coupon that is paid brings the missed ones with it.
        knock_in_barrier: a performance below this knocks the note in.
        knock_in_on: when that is watched: on the `"last"` date, on `"all"` dates, or `"continuous"` from today to
            the last date.
        knock_in_times: exactly the dates on which it is watched, in place of `knock_in_on`. They increase, end by
            maturity, and may be `()`.
        strike: the performance below which a note that was knocked in loses capital.
        initial_levels: the prices fixed at issue. By default they are the spots and move with them, so that delta is 0.
        knocked_in: whether it has already been knocked in.
        missed_coupons: how many have been missed since the last that was paid, each the size of the next.
            Without `memory` they are lost.
        n_substeps: for a continuous knock-in, as in `Barrier`.

    Example:
        >>> import jax, jaxis
        >>> model = jaxis.BlackScholes(spot=100, rate=0.05, sigma=0.2)
        >>> note = jaxis.Autocallable(maturity=1, n_steps=4, notional=100, coupon=0.02, knock_in_barrier=0.7)
        >>> print(f"{jaxis.price(jax.random.key(0), model, note).value:.1f}")
        98.2
    """

    notional: Number = number(default=1.0)
    coupon: Number = number(ndim=1)
    autocall_barrier: Number = number(_LEVEL, 1.0, ndim=1)
    coupon_barrier: Number = number(_LEVEL, None, ndim=1)
    memory: bool = static(False)
    knock_in_barrier: Number = number(_KNOCK_IN)
    knock_in_on: str = static("last")
    strike: Number = number(POSITIVE, 1.0)
    initial_levels: Number = number(POSITIVE, None, ndim=1)
    knock_in_times: Number = number(_WATCHED, None, ndim=1)
    knocked_in: bool = static(False)
    missed_coupons: Number = number(NON_NEGATIVE, 0.0)
    n_substeps: int | None = static(None)
    _n_extra_dates: int = static(0, init=False, repr=False)  # of `knock_in_times`, that are not observation dates
    _is_knocked_in: Number = subtree(init=False, repr=False)
    # Once `reduced` has put the knock-in's dates among the others:
    _is_watched: Number = subtree(init=False, repr=False)
    _observed: Number = subtree(init=False, repr=False)  # the indices of the observation dates; the last may repeat
    _owed: Number = subtree(init=False, repr=False)

    _per_fixing: ClassVar[tuple[str, ...]] = ("coupon", "autocall_barrier", "coupon_barrier", "_is_watched")
    has_principal: ClassVar[bool] = True
    _may_be_empty: ClassVar[tuple[str, ...]] = ("knock_in_times",)
    discontinuous_in: ClassVar[tuple[str, ...]] = (
        "autocall_barrier",
        "coupon_barrier",
        "knock_in_barrier",
        "initial_levels",
    )

    def _check_structure(self) -> None:
        super()._check_structure()
        for name in ("memory", "knocked_in"):
            self._set(name, as_flag(name, getattr(self, name)))
        check_choice("knock_in_on", self.knock_in_on, ("last", "all", "continuous"))
        self._set("n_substeps", as_substeps(self.n_substeps, "knock_in_on", self.knock_in_on))
        if self.knock_in_on == "continuous" and self.knock_in_times is not None:
            raise ValueError('Pass either `knock_in_times` or `knock_in_on="continuous"`, got both.')
        for name in self._per_fixing:
            if (value := getattr(self, name)) is not None and value.shape not in ((), (self.n_fixings,)):
                raise ValueError(
                    f"`{name}` must be one number or one for each of {self.n_fixings} dates, got {len(value)}."
                )
        if self.knock_in_times is not None:
            self._set("knock_in_times", self.knock_in_times.reshape(-1))
            if (count := len(self.knock_in_times)) > MAX_DATES:
                raise ValueError(f"`knock_in_times` may hold at most {MAX_DATES:,} dates, got {count:,}.")
            is_extra = self._is_extra_date()
            self._set("_n_extra_dates", count if is_traced(is_extra) else int(is_extra.sum()))

    def __post_init__(self) -> None:
        super().__post_init__()
        low, high = _SUSPECT_LEVELS
        for name in ("autocall_barrier", "coupon_barrier", "strike"):
            level = getattr(self, name)
            if (
                level is not None
                and not is_traced(level)
                and np.any((np.asarray(level) > low) & (np.asarray(level) < high))
            ):
                warnings.warn(
                    f"`{name}` is a share of the initial level, but is {show(level)}. "
                    "Write 100% as 1, and a level that cannot be reached as infinity.",
                    stacklevel=3,
                )

    def _is_extra_date(self) -> Number:
        return ~_is_among(self.knock_in_times, self._fixing_times())

    def _conditions(self) -> Iterator[Condition]:
        yield from super()._conditions()
        if not np.ndim(self.coupon):  # coupons that differ may be owed in any ratio to the next
            yield Condition(
                self.missed_coupons % 1 == 0,
                lambda: f"`missed_coupons` must be a count of coupons, not an amount; got {show(self.missed_coupons)}.",
            )
        if (watched := self.knock_in_times) is None:
            return
        yield Condition(watched[1:] >= watched[:-1], lambda: f"`knock_in_times` must increase, got {show(watched)}.")
        yield Condition(
            watched <= self.maturity * (1 + SAME_DATE),
            lambda: f"`knock_in_times` must end by `maturity`, {show(self.maturity)}, got {show(watched)}.",
        )
        yield Condition(
            self._is_extra_date().sum() <= self._n_extra_dates,
            lambda: "The note's dates were moved behind the constructor's back. Use `dataclasses.replace`.",
        )

    def reduced(self, n_assets: int) -> Option:
        """The knock-in's own dates become dates with no coupon and no call."""
        if self.knock_in_on == "continuous":
            note = self._replace(knock_in_on="last")
            return note if self.knocked_in else WatchedNote.of(note)
        if self.knock_in_times is None:
            return self
        note = self._replace(
            knock_in_times=None, knock_in_on="last", _n_extra_dates=0, strike=self._if_valid(self.strike)
        )
        if self.knocked_in:
            return note
        observed, watched, is_extra = self._fixing_times(), self.knock_in_times, self._is_extra_date()
        arrays = arrays_for(observed, watched)
        dates = arrays.append(observed, arrays.where(is_extra, watched, np.inf))
        order = arrays.argsort(dates, stable=True)[: len(observed) + self._n_extra_dates]

        def merged(own: Number, others: Number) -> Number:
            ours = arrays_for(own, order)
            return ours.append(ours.broadcast_to(own, observed.shape), ours.broadcast_to(others, watched.shape))[order]

        slots = np.arange(-(-len(observed) // _OBSERVATIONS_A_BUCKET) * _OBSERVATIONS_A_BUCKET)
        idle = {"coupon": 0.0, "autocall_barrier": np.inf, "coupon_barrier": np.inf}
        return note._replace(
            n_steps=None,
            times=arrays.minimum(dates[order], arrays.append(observed, watched).max()),  # spare ones repeat the last
            _is_watched=merged(_is_among(observed, watched), is_extra),
            _observed=arrays.argmax(order == arrays.minimum(slots, len(observed) - 1)[:, None], axis=1).astype(float),
            _owed=self._arrears(),
            missed_coupons=0.0,
            **{name: merged(own, value) for name, value in idle.items() if (own := getattr(self, name)) is not None},
        )

    def for_assets(self, n_assets: int) -> Self:
        check_per_asset("initial_levels", self.initial_levels, n_assets)
        return super().for_assets(n_assets)._replace(knocked_in=None, _is_knocked_in=np.asarray(self.knocked_in))

    def padded(self, n_assets: int) -> Self:
        """Memory costs the square of the observations, so it takes the finer buckets of several assets."""
        return super().padded(n_assets + (self.memory and self._observed is None))

    @property
    def reads_spot(self) -> bool:
        return self.initial_levels is None

    def is_certain(self, prices_are_positive: bool, spot: Number) -> Number:
        """So it is if every level that it may meet is 0 or infinite, and it is surely called or cannot lose."""

        def is_surely_reached(level: Number) -> jax.Array:
            return jnp.broadcast_to(prices_are_positive and level == 0, self.n_dates)

        calls, pays = (is_surely_reached(x) | (x == np.inf) for x in (self.autocall_barrier, self._coupon_barrier))
        is_called = is_surely_reached(self.autocall_barrier)
        is_over = jnp.any(is_called) & (jnp.arange(self.n_dates) > jnp.argmax(is_called))
        is_unwatched = self._is_watched is not None and ~jnp.any(self._is_watched)
        cannot_lose = ~jnp.asarray(self._was_knocked_in) & (is_surely_reached(self.knock_in_barrier)[0] | is_unwatched)
        has_no_coupons = jnp.all(self.coupon == 0) & (self._arrears() == 0)
        is_known = jnp.all(is_over | calls & (pays | has_no_coupons)) & (jnp.any(is_called) | cannot_lose)
        return is_known | (self.notional == 0)

    @property
    def _coupon_barrier(self) -> Number:
        return self.autocall_barrier if self.coupon_barrier is None else self.coupon_barrier

    @property
    def _was_knocked_in(self) -> Number:
        return self.knocked_in if self._is_knocked_in is None else self._is_knocked_in

    def _arrears(self) -> Number:
        """What the next coupon that is paid brings with it."""
        return self.memory * self.missed_coupons * self.coupon.ravel()[0] if self._owed is None else self._owed

    def payment_dates(self) -> jax.Array:
        return jnp.append(self.dates(), super().payment_dates())

    def payoff(self, path: jax.Array) -> jax.Array:
        worst = (path[1:] / (path[0] if self.initial_levels is None else self.initial_levels)).min(axis=1)

        def observe(
            state: tuple[jax.Array, jax.Array], date: tuple[jax.Array, ...]
        ) -> tuple[tuple[jax.Array, jax.Array], jax.Array]:
            (alive, missed), (coupon, pays, calls) = state, date
            due = coupon + missed
            flow = alive * (jnp.where(pays, due, 0.0) + calls)
            return (jnp.where(calls, 0.0, alive), jnp.where(pays | (not self.memory), 0.0, due)), flow

        dates = (
            jnp.broadcast_to(self.coupon, worst.shape),
            (worst >= self._coupon_barrier) & self.is_fixing(),
            (worst >= self.autocall_barrier) & self.is_fixing(),
        )
        (alive, _), flows = lax.scan(observe, (jnp.ones(()), jnp.asarray(self._arrears(), float)), dates)
        if self._is_watched is None:
            final, lowest = worst[-1], worst[-1] if self.knock_in_on == "last" else worst.min()
        else:
            final = jnp.where(jnp.arange(len(worst), dtype=float) == self._observed[-1], worst, 0.0).sum()
            lowest = jnp.where(self._is_watched, worst, jnp.inf).min()
        is_knocked_in = (lowest < self.knock_in_barrier) | self._was_knocked_in
        loss = jnp.where(is_knocked_in, positive_part(1 - final / self.strike), 0.0)
        return self.notional * jnp.append(flows, alive * (1 - loss))

    def _initial(self, spot: jax.Array) -> jax.Array:
        return spot if self.initial_levels is None else self.initial_levels

    def _knock_in_levels(self, spot: jax.Array) -> jax.Array:
        is_watched = self._is_watched
        if is_watched is None:
            is_watched = (np.arange(self.n_dates) == self.n_dates - 1) | (self.knock_in_on == "all")
        return jnp.where(is_watched[:, None], self.knock_in_barrier * self._initial(spot), 0.0)

    def _observations(self) -> tuple[Number, jax.Array]:
        """The indices of their dates, and whether each is more than padding."""
        if self._observed is None:
            return np.arange(self.n_dates), self.is_fixing()
        return jnp.asarray(self._observed).astype(np.int32), jnp.diff(self._observed, prepend=-1.0) > 0

    @property
    def can_be_smoothed(self) -> bool:
        n_observations = self.n_dates if self._observed is None else len(self._observed)
        return not self.memory or n_observations <= _MOST_DATES_WITH_MEMORY

    def triggers(self, spot: jax.Array) -> list[jax.Array]:
        by_date = (jnp.broadcast_to(x, self.n_dates)[:, None] for x in (self.autocall_barrier, self._coupon_barrier))
        is_last = jnp.arange(self.n_dates, dtype=float) == (-1.0 if self._observed is None else self._observed[-1])
        call, coupon = (levels * self._initial(spot) for levels in by_date)
        return [self._knock_in_levels(spot), jnp.where(is_last[:, None], jnp.nan, call), coupon]

    def smoothed_value(self, ray: Ray, rates: jax.Array) -> tuple[jax.Array, jax.Array]:
        (dates, is_observed), initial, far = self._observations(), self._initial(ray.spot), farthest(ray.returns)
        observed, discounts = ray if self._observed is None else ray.on(dates), jnp.exp(-rates * self.payment_dates())

        def on_observations(by_date: Number) -> jax.Array:
            return jnp.broadcast_to(by_date, self.n_dates)[dates]

        def edges_of(barrier: Number) -> jax.Array:
            barrier = on_observations(barrier)[:, None]
            is_real = is_observed[:, None] & (barrier < jnp.inf)
            levels = jnp.where(is_real, jnp.where(is_real, barrier, 0.0) * initial, jnp.inf)
            return observed.all_above(levels, or_at=True, by_date=True)

        call_edges = edges_of(self.autocall_barrier)
        pays = ray.tail(call_edges if self.coupon_barrier is None else edges_of(self.coupon_barrier))
        ending_edges = _running_minimum(call_edges)
        has_ended = ray.tail(ending_edges)
        had_ended = jnp.pad(has_ended[:-1], (1, 0))
        coupons = jnp.where(is_observed, on_observations(self.coupon), 0.0)
        coupons = coupons + self._arrears() * (np.arange(len(coupons)) == 0)
        if self.memory:
            flows = _coupons_with_memory(coupons, pays, had_ended)
        else:
            flows = coupons * positive_part(pays - had_ended)
        paid = jnp.sum(discounts[dates] * (flows + has_ended - had_ended)) + discounts[-1] * ray.head(ending_edges[-1])

        final = observed.on(np.array([-1]))
        knock_in_edge = jnp.where(self._was_knocked_in, far, ray.all_above(self._knock_in_levels(ray.spot), or_at=True))
        # The put is worth 0 at its strike, so that edge needs no slope.
        strike_edge = lax.stop_gradient(final).all_above(lax.stop_gradient(self.strike * initial))
        prices, weight = final.last_prices_between(
            -far, jnp.stack([ending_edges[-1], knock_in_edge, strike_edge]).min()
        )
        loss = discounts[-1] * weight * positive_part(1 - (prices / initial).min() / self.strike)
        return self.notional * (paid - loss), jnp.abs(self.notional) * (jnp.abs(paid) + loss)


def _running_minimum(edges: jax.Array) -> jax.Array:
    """The derivative of `lax.cummin` is slow to compile."""
    return lax.scan(lambda lowest, edge: (jnp.where(edge < lowest, edge, lowest),) * 2, edges[0], edges)[1]


def _coupons_with_memory(coupons: jax.Array, pays: jax.Array, had_ended: jax.Array) -> jax.Array:
    """The mean of what each date pays. Each event is a tail of `z`, so of two the likelier holds the other."""

    def observe(was_paid: jax.Array, date: tuple[jax.Array, ...]) -> tuple[jax.Array, jax.Array]:
        is_due, pays, had_ended = date
        flow = jnp.sum(jnp.where(is_due, coupons, 0.0) * positive_part(pays - jnp.maximum(was_paid, had_ended)))
        return jnp.maximum(was_paid, jnp.where(is_due, pays, 0.0)), flow

    is_due = jnp.tri(len(coupons), dtype=bool)
    return lax.scan(observe, jnp.zeros_like(coupons), (is_due, pays, had_ended))[1]


def _is_among(dates: Number, others: Number) -> Number:
    """Up to rounding, since a step of almost no length would swamp the Greeks with noise. `others` increase."""
    arrays = arrays_for(dates, others)
    following = arrays.append(others, np.inf)[arrays.searchsorted(others, dates * (1 - SAME_DATE))]
    return following <= dates * (1 + SAME_DATE)
