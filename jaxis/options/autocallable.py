"""Autocallable notes on the worst of several assets."""

import math
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
from jax import lax

from jaxis.core.checks import POSITIVE, Domain, Number, as_flag, check_choice, check_per_asset
from jaxis.core.record import number
from jaxis.core.tree import static
from jaxis.numerics.special import positive_part
from jaxis.options.option import Scheduled

_KNOCK_IN = Domain("a share of the initial level, from 0 to 10 (write 60% as 0.6)", low=0.0, high=10.0, open_high=False)
_LEVEL = Domain("zero or more (infinity for never)", low=0.0, high=math.inf, open_high=False)


class Autocallable(Scheduled):
    """A note on the worst performance, `min(prices / initial_levels)`. Levels are in those terms.

    On each date, while it lives, it pays a coupon if the performance is at or above
    `coupon_barrier`, and it ends and repays the notional if it is at or above `autocall_barrier`.
    If it outlives the last date, it repays at maturity, less `notional * (1 - performance / strike)+`
    if it was knocked in.

    Args:
        maturity: in years.
        n_steps, times: the observation dates, as in `Asian`.
        notional: what it repays.
        coupon: of one date, as a share of the notional. One number, or one for each date.
        autocall_barrier: one number, or one for each date: falling for a step-down, infinity for
            a date with no call.
        coupon_barrier: likewise. By default the autocall barrier.
        memory: whether a coupon that is paid brings the missed ones with it.
        knock_in_barrier: the put is knocked in by a performance below it.
        knock_in_on: `"last"` watches the last date, `"all"` every date.
        strike: of the put.
        initial_levels: the prices fixed at issue. By default the spot, which leaves no delta.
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

    _per_fixing: ClassVar[tuple[str, ...]] = ("coupon", "autocall_barrier", "coupon_barrier")
    discontinuous_in: ClassVar[tuple[str, ...]] = (
        "autocall_barrier",
        "coupon_barrier",
        "knock_in_barrier",
        "initial_levels",
    )

    def _check_structure(self) -> None:
        super()._check_structure()
        self._set("memory", as_flag("memory", self.memory))
        check_choice("knock_in_on", self.knock_in_on, ("last", "all"))
        for name in self._per_fixing:
            if (value := getattr(self, name)) is not None and value.shape not in ((), (self.n_fixings,)):
                raise ValueError(
                    f"`{name}` must be one number or one for each of {self.n_fixings} dates, got {len(value)}."
                )

    def for_assets(self, n_assets: int) -> Self:
        check_per_asset("initial_levels", self.initial_levels, n_assets)
        return super().for_assets(n_assets)

    @property
    def reads_spot(self) -> bool:
        return self.initial_levels is None

    def payment_dates(self) -> jax.Array:
        return jnp.append(self.dates(), super().payment_dates())

    def payoff(self, path: jax.Array) -> jax.Array:
        worst = (path[1:] / (path[0] if self.initial_levels is None else self.initial_levels)).min(axis=1)
        coupon_barrier = self.autocall_barrier if self.coupon_barrier is None else self.coupon_barrier

        def observe(
            state: tuple[jax.Array, jax.Array], date: tuple[jax.Array, ...]
        ) -> tuple[tuple[jax.Array, jax.Array], jax.Array]:
            (alive, missed), (coupon, pays, calls) = state, date
            due = coupon + missed
            flow = alive * (jnp.where(pays, due, 0.0) + calls)
            return (jnp.where(calls, 0.0, alive), jnp.where(pays | (not self.memory), 0.0, due)), flow

        dates = (
            jnp.broadcast_to(self.coupon, worst.shape),
            (worst >= coupon_barrier) & self.is_fixing(),
            (worst >= self.autocall_barrier) & self.is_fixing(),
        )
        (alive, _), flows = lax.scan(observe, (jnp.ones(()), jnp.zeros(())), dates)
        is_knocked_in = (worst[-1] if self.knock_in_on == "last" else worst.min()) < self.knock_in_barrier
        loss = jnp.where(is_knocked_in, positive_part(1 - worst[-1] / self.strike), 0.0)
        return self.notional * jnp.append(flows, alive * (1 - loss))
