"""What an option gives the pricer, and the dates that it looks at."""

import abc
from collections.abc import Iterator
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp

from jaxis.core.checks import NON_NEGATIVE, Domain, Number, as_count, check_choice, show
from jaxis.core.limits import MAX_DATES
from jaxis.core.record import Condition, Record, number
from jaxis.core.tree import is_traced, static

_DATE = Domain("after 0 and finite (today's price is the spot; past ones are `past_fixings`)", low=0.0, open_low=True)
_SAME_DATE = 1e-6  # relative


class Option(Record, abc.ABC):
    """The base of all options. A path has shape (dates + 1, assets), and its row 0 is the spot."""

    maturity: Number = number(NON_NEGATIVE)

    _is_single_asset: ClassVar[bool] = False
    discontinuous_in: ClassVar[tuple[str, ...]] = ()  # the payoff jumps as one of these moves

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
    def n_dates(self) -> int:
        return 1

    def dates(self) -> jax.Array:
        """When the model must give prices."""
        return jnp.reshape(self.maturity, 1)

    def payment_dates(self) -> jax.Array:
        return jnp.asarray(self.maturity)

    def present_value(self, path: jax.Array, rate: jax.Array) -> jax.Array:
        return jnp.sum(jnp.exp(-rate * self.payment_dates()) * self.payoff(path))

    def for_assets(self, n_assets: int) -> Self:
        """Check that the option suits this many assets, and settle what depends on them."""
        if self._is_single_asset and n_assets > 1:
            raise ValueError(
                f"`option` is on one asset ({type(self).__name__}), but the model's `spot` has {n_assets}. "
                "Use `Basket`, `BestOf`, `WorstOf` or `Payoff`."
            )
        return self

    def on_one_side(self, spot: jax.Array, row: jax.Array) -> tuple[Self, jax.Array]:
        """An option and a row 0 with the slopes of this one near `spot`, but no kink in the spot alone."""
        return self, row

    def _stretched(self, factor: jax.Array) -> Self:
        """With every date multiplied by `factor`."""
        return self._replace(maturity=self.maturity * factor)


class Struck(Option):
    """A call or a put."""

    strike: Number = number(NON_NEGATIVE)
    kind: str = static("call")

    def _check_structure(self) -> None:
        super()._check_structure()
        check_choice("kind", self.kind, ("call", "put"))

    @property
    def sign(self) -> float:
        return 1.0 if self.kind == "call" else -1.0


class Scheduled(Option):
    """An option with fixings: `n_steps` even ones up to maturity, or the given `times`."""

    n_steps: Any = static(None)
    times: Number = number(_DATE, None, ndim=1)
    _ends_early: bool = static(False, init=False, repr=False)

    def _check_structure(self) -> None:
        super()._check_structure()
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
        if self._needs_final_price:
            self._set("_ends_early", is_traced((self.times, self.maturity)) or not self._ends_at_maturity())

    def _ends_at_maturity(self) -> Any:
        return self.times[-1] >= self.maturity * (1 - _SAME_DATE)

    def _conditions(self) -> Iterator[Condition]:
        yield from super()._conditions()
        if self.times is None:
            return
        yield Condition(self.times[1:] > self.times[:-1], lambda: f"`times` must increase, got {show(self.times)}.")
        yield Condition(
            self.times[-1] <= self.maturity * (1 + _SAME_DATE),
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
    def _needs_final_price(self) -> bool:
        """Whether the payoff reads the price at maturity, even if the fixings end before it."""
        return False

    @property
    def n_fixings(self) -> int:
        return self.n_steps or len(self.times)

    @property
    def n_dates(self) -> int:
        return self.n_fixings + self._ends_early

    def dates(self) -> jax.Array:
        if self.times is None:
            return self.maturity * (jnp.arange(1, self.n_steps + 1) / self.n_steps)
        times = jnp.asarray(self.times)
        return jnp.append(times, jnp.maximum(self.maturity, times[-1])) if self._ends_early else times

    def _fixings(self, path: jax.Array) -> jax.Array:
        return path[1 : self.n_fixings + 1]

    def _stretched(self, factor: jax.Array) -> Self:
        return super()._stretched(factor)._replace(times=None if self.times is None else self.times * factor)
