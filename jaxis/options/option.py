"""What an option gives the pricer, and the dates that it looks at."""

import abc
from collections.abc import Iterator, Sequence
from types import ModuleType
from typing import Any, ClassVar, Self

import chex
import jax
import jax.numpy as jnp
import numpy as np

from jaxis.core.checks import NON_NEGATIVE, Domain, Number, as_count, as_leaves, as_number, check_choice, show
from jaxis.core.limits import MAX_DATES
from jaxis.core.record import Condition, Record, is_ours, number, subtree
from jaxis.core.tree import is_traced, static

_DATE = Domain("after 0 and finite (today's price is the spot; past ones are `past_fixings`)", low=0.0, open_low=True)
SAME_DATE = 1e-6  # relative; float32 and a schedule's arithmetic part two equal dates by less
# Counts of dates that share a program. A path of one asset is so cheap that compiling costs more than idle dates do.
_BUCKETS_OF_ONE_ASSET, _BUCKETS_OF_SEVERAL = (1, 4, 12, 64), (1, 4, 12, 24, 36, 64)


class Option(Record, abc.ABC):
    """The base of all options. A path has shape (dates + 1, assets), and its row 0 is the spot.

    An option must provide `payoff`. Every other member has a default.
    """

    maturity: Number = number(NON_NEGATIVE)
    _elapsed: Number = subtree(init=False, repr=False)  # see `moved`
    n_added_dates: int = static(0, init=False, repr=False)  # at which it needs the model, but reads no price

    is_single_asset: ClassVar[bool] = False
    is_lower_bound: ClassVar[bool] = False  # whether its price is that of an exercise rule, which may not be the best
    discontinuous_in: ClassVar[tuple[str, ...]] = ()  # the payoff jumps as one of these fields moves
    _may_be_empty: ClassVar[tuple[str, ...]] = ()  # lists of dates, all of which may be past

    def __setstate__(self, state: dict[str, Any]) -> None:
        """An older pickle lacks the newer fields."""
        self.__dict__.update(state)
        for field in self.number_fields():
            if field.name not in state:
                self._set(field.name, as_number(field.name, field.default))

    def _convert_fields(self) -> None:
        empty = [name for name in self._may_be_empty if is_empty(getattr(self, name))]
        self.__dict__.update(dict.fromkeys(empty))
        super()._convert_fields()
        self.__dict__.update(dict.fromkeys(empty, np.zeros(0)))

    @abc.abstractmethod
    def payoff(self, path: jax.Array) -> jax.Array:
        """One amount, paid at maturity, or one for each of `payment_dates`."""

    @property
    def is_continuous(self) -> bool:
        return not self.discontinuous_in

    @property
    def reads_spot(self) -> bool:
        """Whether row 0 of the path matters."""
        return False

    @property
    def breaks_at_zero(self) -> bool:
        """Whether a payoff that is otherwise continuous jumps, or has no slope, where a price reaches 0."""
        return False

    def is_settled(self, prices_are_positive: bool, spot: Number) -> Number | None:
        """Whether no future price matters, even if a field moves a little. None if that is never so.

        A user's model may give prices below 0, and `prices_are_positive` says that this one does not.
        """
        return None

    def is_certain(self, prices_are_positive: bool, spot: Number) -> Number:
        """Whether every path pays the same, at these values of the fields."""
        return False if (is_settled := self.is_settled(prices_are_positive, spot)) is None else is_settled

    @property
    def numbers_in_user_code(self) -> int:
        """That a user's code in the payoff makes."""
        return 0

    @property
    def n_dates(self) -> int:
        return 1

    def dates(self) -> jax.Array:
        """When the model must give prices."""
        return self._from_now(jnp.reshape(self.maturity, 1))

    def payment_dates(self) -> jax.Array:
        return self._from_now(jnp.asarray(self.maturity))

    def _from_now(self, dates: jax.Array) -> jax.Array:
        return dates if self._elapsed is None else dates - self._elapsed

    def present_value(self, path: jax.Array, rate: jax.Array) -> jax.Array:
        chex.assert_shape(path, (self.n_dates + 1, None))
        return jnp.sum(jnp.exp(-rate * self.payment_dates()) * self.payoff(path))

    def as_built_in(self) -> "Option":
        """A user's subclass may add helpers, which pricing ignores. It cannot pay something else."""
        kind = next(filter(is_ours, type(self).__mro__))
        if type(self).payoff is not kind.payoff or hasattr(self, "_payoff"):  # type: ignore[attr-defined]
            raise TypeError(
                f"`option` overrides the payoff of `{kind.__name__}`. Write it as a `jaxis.Payoff` instead."
            )
        return kind.with_fields_of(self)  # type: ignore[attr-defined]

    def reduced(self, n_assets: int) -> "Option":
        """The plainest option that pays the same from today on. It is what gets priced."""
        return self

    def _if_valid(self, value: Number) -> Number:
        """NaN if a traced field is bad. An option that stands in for this one may not hold that field."""
        return jnp.where(self.has_valid_values(), value, jnp.nan) if is_traced(self) else value

    def for_assets(self, n_assets: int) -> Self:
        """Check that the option suits this many assets, and give it as it is priced.

        Its fields are then in the working type, and choices such as call or put are numbers, which never recompile.
        """
        if self.is_single_asset and n_assets > 1:
            raise ValueError(
                f"`option` is on one asset ({type(self).__name__}), but the model's `spot` has {n_assets}. "
                "Use `Basket`, `BestOf`, `WorstOf` or `Payoff`."
            )
        return as_leaves(self)

    def padded(self, n_assets: int) -> Self:
        """With the last date repeated up to the size of its bucket, so that other counts of dates share its program."""
        return self

    @classmethod
    def aligned(cls, options: Sequence[Self], n_assets: int) -> Sequence[Self]:
        """A book's options of this class, from `for_assets`, rewritten to share programs where that costs little."""
        return options

    def on_one_side(self, spot: jax.Array, row: jax.Array) -> tuple[Self, jax.Array]:
        """An option and a row 0 with the slopes of this one near `spot`, but no kink in the spot alone."""
        return self, row

    def moved(self, stretch: jax.Array, elapsed: jax.Array) -> Self:
        """With every date multiplied by `stretch`, and then nearer by `elapsed`."""
        return self._replace(maturity=self.maturity * stretch, _elapsed=elapsed)


class Struck(Option):
    """A call or a put."""

    strike: Number = number(NON_NEGATIVE)
    kind: str = static("call")
    _sign: Number = subtree(init=False, repr=False)

    def _check_structure(self) -> None:
        super()._check_structure()
        check_choice("kind", self.kind, ("call", "put"))

    @property
    def sign(self) -> Number:
        """1 for a call, and -1 for a put."""
        return (1.0 if self.kind == "call" else -1.0) if self._sign is None else self._sign

    def is_certain(self, prices_are_positive: bool, spot: Number) -> Number:
        """A put of strike 0 pays nothing."""
        is_void = self.strike is not None and prices_are_positive and (self.sign < 0) & (self.strike == 0)
        return is_void | super().is_certain(prices_are_positive, spot)

    def for_assets(self, n_assets: int) -> Self:
        return super().for_assets(n_assets)._replace(kind=None, _sign=as_leaves(self.sign))


class Scheduled(Option):
    """An option with fixings: `n_steps` even ones up to maturity, or the given `times`."""

    n_steps: int = static(None)
    times: Number = number(_DATE, None, ndim=1)
    _ends_early: bool = static(False, init=False, repr=False)
    _least_dates: int = static(0, init=False, repr=False)  # to pad to: see `aligned`
    _n_fixings: Number = subtree(init=False, repr=False)  # once padded, when the dates after these are no fixings

    _per_fixing: ClassVar[tuple[str, ...]] = ()  # fields that may hold a number for each fixing

    def _check_structure(self) -> None:
        super()._check_structure()
        if self.n_steps is None and self.times is None and not self._needs_fixings:
            return
        if (self.n_steps is None) == (self.times is None):
            raise ValueError(
                f"Pass either `n_steps` or `times` to {type(self).__name__}, got "
                f"{'neither' if self.times is None else 'both'}."
            )
        if self.times is None:
            self._set("n_steps", as_count("n_steps", self.n_steps, 1, MAX_DATES))
            return
        self._set("times", self.times.reshape(-1))
        if len(self.times) > MAX_DATES:
            raise ValueError(f"`times` may hold at most {MAX_DATES:,} dates, got {len(self.times):,}.")
        if not is_traced(self.times) and np.any(np.diff(self.times) == 0):
            raise ValueError(f"`times` must increase, but holds one date twice: {show(self.times)}.")
        if self._needs_final_price and len(self.times):
            self._set("_ends_early", is_traced((self.times, self.maturity)) or not self._ends_at_maturity())

    def _ends_at_maturity(self) -> Number:
        return self.times[-1] >= self.maturity * (1 - SAME_DATE)

    def _conditions(self) -> Iterator[Condition]:
        yield from super()._conditions()
        if self.times is None or not len(self.times):
            return
        # Dates that differ may round to one in float32. Each is still a fixing.
        yield Condition(self.times[1:] >= self.times[:-1], lambda: f"`times` must increase, got {show(self.times)}.")
        yield Condition(
            self.times[-1] <= self.maturity * (1 + SAME_DATE),
            lambda: f"`times` must end by `maturity`, {show(self.maturity)}, got {show(self.times)}.",
        )
        if self._needs_final_price and not self._ends_early:
            yield Condition(
                self._ends_at_maturity(),
                lambda: (
                    "`maturity` was moved past the last of `times` behind the constructor's back. "
                    "Use `dataclasses.replace`."
                ),
            )

    @property
    def _needs_fixings(self) -> bool:
        """If not, and none are given, the maturity is the only date."""
        return True

    @property
    def _needs_final_price(self) -> bool:
        """Whether the payoff reads the price at maturity, even if the fixings end before it."""
        return False

    @property
    def n_dates(self) -> int:
        return (self.n_steps or (1 if self.times is None else len(self.times))) + self._ends_early

    @property
    def n_fixings(self) -> Number:
        return self.n_dates - self._ends_early if self._n_fixings is None else self._n_fixings

    def is_fixing(self) -> jax.Array:
        """For each date. The fixings come first."""
        return jnp.arange(self.n_dates, dtype=float) < self.n_fixings

    def dates(self) -> jax.Array:
        if self.times is not None:
            return self._from_now(jnp.asarray(self._times_to_the_end()))
        steps = jnp.arange(1, self.n_dates + 1, dtype=float)
        return self._from_now(self.maturity * jnp.where(steps < self.n_fixings, steps / self.n_fixings, 1.0))

    def _times_to_the_end(self) -> Number:
        if not self._ends_early:
            return self.times
        arrays = arrays_for(self.times, self.maturity)
        return arrays.append(self.times, arrays.maximum(self.maturity, self.times[-1]))

    def _fixing_times(self) -> Number:
        """Before padding. Unlike `dates`, they stay concrete inside `jit`."""
        if self.times is not None:
            return self.times
        return self.maturity * (np.arange(1, self.n_steps + 1) / self.n_steps).astype(self.maturity.dtype)

    @classmethod
    def aligned(cls, options: Sequence[Self], n_assets: int) -> Sequence[Self]:
        """On one asset the shorter buckets all join the longest. If some have `times`, so do all that can."""
        short = [option.n_dates for option in options if n_assets == 1 and option.n_dates <= _BUCKETS_OF_ONE_ASSET[-1]]
        least_dates, has_times = max(short, default=0), any(option.times is not None for option in options)

        def align(option: Any) -> Any:
            if has_times and not is_traced(option.maturity) and option.maturity > 0:
                option = option._replace(n_steps=None, times=option._fixing_times())
            return option._replace(_least_dates=least_dates)

        return [align(option) for option in options]

    def padded(self, n_assets: int) -> Self:
        count = max(self.n_dates, self._least_dates)
        buckets = _BUCKETS_OF_ONE_ASSET if n_assets == 1 else _BUCKETS_OF_SEVERAL
        size = next((size for size in buckets if size >= count), -(-count // buckets[-1]) * buckets[-1])
        vectors = {name: getattr(self, name) for name in self._per_fixing if np.ndim(getattr(self, name))}
        if self.times is not None:
            vectors["times"] = self._times_to_the_end()
        return self._replace(
            n_steps=self.n_steps and size,
            _ends_early=False,
            _least_dates=0,
            _n_fixings=as_leaves(float(self.n_fixings)),
            **{name: _with_last_repeated(vector, size) for name, vector in vectors.items()},
        )

    def moved(self, stretch: jax.Array, elapsed: jax.Array) -> Self:
        return super().moved(stretch, elapsed)._replace(times=None if self.times is None else self.times * stretch)


class Monitored(Scheduled):
    """An option that watches the prices on its dates, or all the time."""

    monitoring: str = static("discrete")
    n_substeps: int | None = static(None)

    def _check_structure(self) -> None:
        check_choice("monitoring", self.monitoring, ("discrete", "continuous"))
        if not self._needs_fixings and self.times is not None:
            raise ValueError(
                f'`times` cannot be given with `monitoring="continuous"`, which watches from today to `maturity`; '
                f"got {show(self.times)}."
            )
        self._set("n_substeps", as_substeps(self.n_substeps, "monitoring", self.monitoring))
        super()._check_structure()

    @property
    def _needs_fixings(self) -> bool:
        return self.monitoring == "discrete"


def as_substeps(count: int | None, name: str, watching: str) -> int | None:
    """An option's `n_substeps`, if its field of this name is `watching`."""
    if count is not None and watching != "continuous":
        raise ValueError(f'An option takes `n_substeps` only with `{name}="continuous"`, got {show(count)}.')
    return None if count is None else as_count("n_substeps", count, 1, MAX_DATES)


def _with_last_repeated(vector: Number, size: int) -> Number:
    return arrays_for(vector).pad(vector, (0, size - len(vector)), mode="edge")


def arrays_for(*values: Number) -> ModuleType:
    """NumPy if it can be, since inside `jit` `jax.numpy` would make tracers of constants."""
    return jnp if is_traced(values) else np


def is_empty(value: object) -> bool:
    return getattr(value, "shape", None) == (0,) or (isinstance(value, list | tuple | range) and not value)


def never_pays(slopes: Number, strike: Number, low: Number, high: Number) -> jax.Array:
    """Whether `sum(slopes * prices)` is at most `strike` for all prices from `low` to `high`."""
    return jnp.sum(slopes * jnp.where(slopes > 0, high, jnp.where(slopes < 0, low, 0.0))) <= strike


def lowest_price(prices_are_positive: bool) -> float:
    return 0.0 if prices_are_positive else -np.inf
