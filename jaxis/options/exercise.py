"""Options that the holder may exercise early. Given a rule, each is one more payoff of the path."""

import abc
from collections.abc import Iterator, Sequence
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxis.core.checks import (
    NON_NEGATIVE,
    Number,
    as_leaves,
    as_number,
    check_choice,
    check_per_asset,
    check_type,
    show,
)
from jaxis.core.record import Condition, number, subtree, within
from jaxis.exercise.features import Features, Situation
from jaxis.exercise.regression import Regression
from jaxis.exercise.rule import Course, Rule, follow
from jaxis.exercise.underlying import Extreme, Underlying, Weighted
from jaxis.numerics.special import positive_part
from jaxis.options.option import Option, Struck, lowest_price, never_pays

LOOKS_AHEAD = (
    "`fn` reads later rows of the path than the date that it pays on, so the holder would know the future. "
    "Entry `k` of its result may depend on `path[: k + 2]` alone: use running sums and extremes, such as `jnp.cumsum`."
)


class EarlyExercise(Option):
    """Its rows are today and each date. The pricer adds the rule, and on each path the model's state."""

    rule: Regression | None = subtree()
    features: Features = subtree(init=False, repr=False)
    learnt: Rule = subtree(init=False, repr=False)
    state: Number = subtree(init=False, repr=False)
    cash: Number = subtree(init=False, repr=False)  # the dividend that each row's prices have just lost

    schedule_weights: ClassVar[tuple[float, ...]] = (1.0,)  # the price is this sum over its schedules of dates
    is_lower_bound: ClassVar[bool] = True

    def _check_structure(self) -> None:
        super()._check_structure()
        check_type("rule", self.rule, Regression | None, "`jaxis.Regression(...)` or None")

    def _conditions(self) -> Iterator[Condition]:
        yield from super()._conditions()
        if self.learnt is not None:
            yield Condition(~self.learnt.looks_ahead, lambda: LOOKS_AHEAD)

    @abc.abstractmethod
    def amounts(self, path: jax.Array) -> jax.Array:
        """What exercise pays on each row: never less than 0, since the holder may let it lapse."""

    @abc.abstractmethod
    def underlying(self, spot: Number) -> Underlying: ...

    def rights(self) -> jax.Array:
        """Whether each schedule may be exercised on each row. A repeated last date counts once."""
        dates = self.dates()
        return jnp.concatenate([jnp.zeros(1, bool), dates[:-1] < dates[-1], jnp.ones(1, bool)])[:, None]

    def payment_dates(self) -> jax.Array:
        return jnp.pad(self.dates(), (1, 0))

    def situations(self, path: jax.Array) -> Situation:
        return Situation(self.payment_dates(), path, self.state, self.amounts(path))

    def course(self, path: Situation, start: Number = 0) -> Course:
        return follow(self.learnt, self.features, path, self.rights(), self.schedule_weights, start)

    def cash_flows(self, path: Situation, course: Course) -> jax.Array:
        return path.amount * sum(weight * x for weight, x in zip(self.schedule_weights, course.stops, strict=True))

    def payoff(self, path: jax.Array) -> jax.Array:
        situations = self.situations(path)
        return self.cash_flows(situations, self.course(situations))

    def padded(self, n_assets: int) -> Self:
        """The rule is still blank, and grows with the dates."""
        option = super().padded(n_assets)
        by_date = jax.tree.map(lambda rows: np.resize(rows, (option.n_dates, *rows.shape[1:])), self.learnt.by_date)
        return option._replace(learnt=self.learnt._replace(by_date=by_date))


@jax.tree_util.register_static
class _Side(str):
    """A name in a field that may also hold numbers. It is no leaf, so the option passes through `jit`."""

    def __reduce__(self) -> tuple[type, tuple[str]]:
        return str, (str(self),)


class EarlyCallOrPut(EarlyExercise, Struck):
    """On one asset, on the best or the worst of several, or on a weighted sum."""

    strike: Number = number()
    on: Any = subtree()
    _side: Number = subtree(init=False, repr=False)  # 1 for the best and -1 for the worst, once it is priced

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state | ({"on": _Side(state["on"])} if isinstance(state["on"], str) else {}))

    def _check_structure(self) -> None:
        super()._check_structure()
        if isinstance(self.on, str):
            check_choice("on", self.on, ("best", "worst"))
            self._set("on", _Side(self.on))
        elif self.on is not None:
            self._set("on", as_number("on", self.on))
            if self.on.ndim > 1:
                raise ValueError(f'`on` must be "best", "worst" or a weight for each asset, got {show(self.on)}.')

    @property
    def _has_weights(self) -> bool:
        return not (self.on is None or isinstance(self.on, str))

    @property
    def is_on_the_asset(self) -> bool:
        """Once it is priced: whether that is on one asset's own price."""
        return self.on is None and self._side is None

    def _conditions(self) -> Iterator[Condition]:
        yield from super()._conditions()
        if self._has_weights:
            yield within("on", self.on, self.domain_of("on"))
        else:
            yield within("strike", self.strike, NON_NEGATIVE)

    def for_assets(self, n_assets: int) -> Self:
        if self.on is None and n_assets > 1:
            raise ValueError(
                f"`option` is on one asset ({type(self).__name__}), but the model's `spot` has {n_assets}. "
                'Pass `on="best"`, `on="worst"`, or `on` with a weight for each asset.'
            )
        if self._has_weights:
            check_per_asset("on", self.on, n_assets)
        option = super().for_assets(n_assets)
        if not isinstance(self.on, str):
            return option
        return option._replace(on=None, _side=as_leaves(1.0 if self.on == "best" else -1.0) if n_assets > 1 else None)

    def underlying(self, spot: Number) -> Underlying:
        if self._side is not None:
            return Extreme(side=self._side, strike=self.strike)
        return Weighted(weights=as_leaves(1.0) if self.on is None else self.on, strike=self.strike)

    def amount_at(self, prices: jax.Array) -> jax.Array:
        """With the assets on the last axis."""
        return positive_part(self.sign * (self.underlying(None).level(prices, None) - self.strike))

    def amounts(self, path: jax.Array) -> jax.Array:
        return self.amount_at(path)

    def is_certain(self, prices_are_positive: bool, spot: Number) -> Number:
        slopes = self.sign * (1.0 if self.on is None else self.on)
        is_void = never_pays(slopes, self.sign * self.strike, lowest_price(prices_are_positive), jnp.inf)
        return is_void | Option.is_certain(self, prices_are_positive, spot)

    @classmethod
    def aligned(cls, options: Sequence[Self], n_assets: int) -> Sequence[Self]:
        """Idle dates would cost more than they do for other options."""
        return options
