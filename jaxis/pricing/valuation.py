"""An option under a model as an integrand, and the choice of `Estimator` for its value and its derivatives."""

from collections.abc import Iterator
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxis.core.checks import Number, check_type, show
from jaxis.core.limits import MAX_INTENSITY, MAX_NUMBERS_A_PATH
from jaxis.core.record import Record
from jaxis.core.tree import is_traced, static
from jaxis.estimators import cuts
from jaxis.estimators.conditioned import Conditioned
from jaxis.estimators.estimator import Estimator, with_score
from jaxis.estimators.exercise_dates import with_dates
from jaxis.estimators.likelihood import baseline
from jaxis.estimators.pathwise import Pathwise
from jaxis.estimators.scored import Scored
from jaxis.estimators.smoothed import Smoothed
from jaxis.estimators.steering import Steered
from jaxis.estimators.stopping import Stopping, with_blank_rule
from jaxis.estimators.timeline import n_rows, pays_on_a_date
from jaxis.estimators.walk_watching import WalkWatch
from jaxis.estimators.watching import Watch
from jaxis.market.curve import integral
from jaxis.models.gaussian import GaussianModel
from jaxis.models.model import Model
from jaxis.models.traced import as_priced
from jaxis.models.walk import WalkModel
from jaxis.noise.continuous import Normal
from jaxis.noise.poisson import INTENSITY, NEVER
from jaxis.noise.source import Source
from jaxis.options.american import American
from jaxis.options.exercise import EarlyExercise
from jaxis.options.option import Option
from jaxis.options.watched import Watched
from jaxis.runtime.promotion import standard_promotion
from jaxis.runtime.slopes import held_still
from jaxis.sampling.integrand import Facts, Integrand, Outcome


class Valuation(Integrand):
    """It may average the payoff over one normal: in closed form if it `conditions`, or along a `Ray` if it `smooths`.

    The last flags are those of `Estimator`.
    """

    model: Model
    option: Option
    model_name: str = static()
    conditions: bool = static(False)
    smooths: bool = static(False)
    stays_plain: bool = static(False)  # even for derivatives, since a given tilt suits only the plain payoff
    is_differentiated: bool = static(False)
    payoff_steps: bool = static(False)
    scored: bool = static(False)
    nudges_spot: bool = static(False)
    has_gamma: bool = static(False)  # the extras are then the second derivatives in the spots

    @classmethod
    @standard_promotion()
    @jax.transfer_guard("allow")
    def of(cls, model: Model, option: Option) -> Self:
        check_type("model", model, Model, "a model, such as `jaxis.Merton(...)`")
        check_type("option", option, Option, "an option, such as `jaxis.European(...)`; wrap a function in `Payoff`")
        option = option.as_built_in()
        for record in (model, option):  # a stack of them, or a gradient, has not been through the constructor
            record.check_ranks()
            record.check_values()
        option = option.reduced(model.n_assets)
        if isinstance(option, Watched):
            model, option = cuts.with_added_dates(model, option)
        if isinstance(option, American):
            option = with_dates(model, option)
        rows = n_rows(model, option.n_dates + option.n_added_dates)
        priced, model = option.for_assets(model.n_assets), model.for_option(option.maturity, rows)
        _check_size(model, option)
        name, model = type(model).__name__, as_priced(model, rows, with_state=isinstance(priced, EarlyExercise))
        if isinstance(priced, EarlyExercise):
            priced = with_blank_rule(model, priced, rows)
        return cls(model=model, option=priced, model_name=name)

    @property
    def contract(self) -> Option:
        """The option as it is priced."""
        return self.option

    @property
    def estimator(self) -> Estimator:
        return self._kind_of_estimator().with_fields_of(self._replace(option=self.contract))

    def _kind_of_estimator(self) -> type[Estimator]:
        if isinstance(self.option, EarlyExercise):
            return Stopping
        if isinstance(self.option, Watched):
            return WalkWatch if isinstance(self.model, WalkModel) else Watch
        if isinstance(self.model, WalkModel):
            return Steered
        if not isinstance(self.model, GaussianModel):
            return Estimator
        return Conditioned if self.conditions else Smoothed if self.smooths else Scored if self.scored else Pathwise

    @property
    def has_density(self) -> bool:
        """Without one, there is no gamma, and no derivative of a payoff that jumps."""
        return isinstance(self.model, GaussianModel | WalkModel)

    def conditioned(self, wanted: bool, is_final: bool = False) -> Self:
        conditions = wanted and Conditioned.suits(self.model, self.option)
        smooths = wanted and not conditions and Smoothed.suits(self.model, self.option)
        return self._replace(conditions=conditions, smooths=smooths, stays_plain=is_final and not wanted)

    @property
    def is_conditioned(self) -> bool:
        return self.conditions or self.smooths

    def shares_tilts_with(self, other: Self) -> bool:
        return (self.conditions, self.smooths) == (other.conditions, other.smooths)

    def padded(self) -> tuple[Self, int]:
        option = self.option.padded(self.model.n_assets) if self.model.has_built_in_law else self.option
        return self._replace(option=option), option.n_dates - self.option.n_dates

    @property
    def numbers_in_user_code(self) -> int:
        return self.model.numbers_in_user_code + self.option.numbers_in_user_code

    @property
    def may_gain_by_scale(self) -> bool:
        """A few drifts reach all that a built-in option pays on, and both tails of one asset."""
        return self.option.numbers_in_user_code > 0 and self.model.n_assets > 1

    def facts(self, noise: tuple[Source, ...]) -> Facts:
        estimator, records = self.estimator, (self.model, self.option, *noise)
        acts_smoothly = estimator.is_exact_mean and jnp.all(jnp.array([True, *map(self._acts_smoothly, noise[1:])]))
        times = estimator.timeline.times
        return Facts(
            is_valid=jnp.all(jnp.array([record.has_valid_values() for record in records])),
            is_certain=estimator.is_certain(),
            has_no_exceptions=acts_smoothly,
            step_bias=estimator.step_bias(),
            share_behind_slopes=self.model.share_behind_slopes(times) if self.is_differentiated else 1.0,
        )

    def _acts_smoothly(self, source: Source) -> Number:
        """On a conditional mean, which is then the same on all paths if it is on some."""
        if "intensity" in source.tilt_kinds:
            return jnp.all(source.untilted()["intensity"] < NEVER)
        return isinstance(source, Normal) and self.model.has_built_in_law

    def noise(self) -> tuple[Source, ...]:
        return self.estimator.noise()

    def evaluate(self, *draws: jax.Array, survey_weight: jax.Array | float = 0.0) -> Outcome:
        estimator = self.estimator
        outcome, score = estimator.outcome(draws, survey_weight)
        if self.is_differentiated and self.option.breaks_at_zero and self.model.cash_dividends is not None:
            is_alive = held_still(estimator).prices(*held_still(estimator.model_draws(draws)))[-1].min() > 0
            outcome = outcome._replace(is_differentiable=is_alive & outcome.is_differentiable)
        if (is_settled := self.option.is_settled(estimator.prices_are_positive, self.model.spot)) is not None:
            controls = None if outcome.controls is None else jnp.where(is_settled, 0.0, outcome.controls)
            outcome = outcome._replace(controls=controls, is_constant=jnp.asarray(is_settled))
        if self.has_gamma:
            scaled = held_still(estimator).gamma(held_still(draws)) if outcome.extras is None else outcome.extras
            outcome = outcome._replace(extras=self._as_extras(scaled))
        if score is None:
            return outcome
        # Any number common to all paths may be taken off what a score multiplies. The central path's cuts its noise.
        central, _ = held_still(estimator)._replace(has_gamma=False).outcome(jax.tree.map(jnp.zeros_like, draws), 0.0)
        common = baseline(lax.stop_gradient(central.value * jnp.exp(central.log_scale - outcome.log_scale)))
        outcome = with_score(outcome, score)
        return outcome._replace(value=outcome.value - common * score)

    def _as_extras(self, scaled_gamma: jax.Array) -> jax.Array:
        spot = lax.stop_gradient(self.model.spot_as_vector)
        return (scaled_gamma.reshape(len(spot), -1) / spot / spot[:, None]).ravel()

    def for_tuning(self) -> Integrand:
        names = "model", "option", "model_name", "conditions", "smooths"
        return Valuation(**{name: getattr(self, name) for name in names})

    def for_derivatives(self, moving: Self) -> Self:
        def moves(*names: str) -> list[str]:
            return [name for name in names if any(jax.tree.leaves(getattr(moving.option, name, None)))]

        if getattr(self.option, "times", None) is not None and (names := moves("maturity", "times")):
            raise NotImplementedError(
                f"There is no derivative in `{names[0]}` for an option with `times`. "
                "Use `n_steps`, or the theta and the maturity of `jaxis.greeks`, which move all dates together. "
                "For other fields, move only those: `lambda x: price(key, model, replace(option, strike=x)).value`."
            )
        names, pathwise = moves(*self.option.discontinuous_in), self._replace(is_differentiated=True)
        if self.option.is_continuous or not (names or any(jax.tree.leaves(moving.model)) or moving.option.maturity):
            return pathwise
        pathwise = pathwise._replace(payoff_steps=True)
        if not self.stays_plain:
            averaged = pathwise.conditioned(True)
            if isinstance(estimator := averaged.estimator, Conditioned) and estimator.hides_steps:
                return averaged
            if Smoothed.suits(self.model, self.option):
                return pathwise._replace(conditions=False, smooths=True)
        if names:
            raise NotImplementedError(self._refusal(names[0]))
        if not self.has_density:
            raise NotImplementedError(
                f"Autodiff would miss the jumps of this payoff, and `{self.model_name}` declares no density. "
                "Subclass `jaxis.GaussianModel` or, if a `Payoff` has no jumps, pass it `continuous=True`."
            )
        return pathwise._replace(
            conditions=False, scored=True, nudges_spot=self.option.reads_spot and moving.model.spot
        )

    def for_second_derivatives(self, first: Self, second: Self) -> Self:
        if not all(moving.model.spot and sum(jax.tree.leaves(moving)) == 1 for moving in (first, second)):
            raise NotImplementedError(
                "A price has second derivatives only in the spots, with all else held still. "
                "For others use `fourier_price`, or a finite difference of `jax.grad`."
            )
        if not self.has_density:
            raise NotImplementedError(
                f"Autodiff twice would miss the kinks of the payoff, and `{self.model_name}` declares no density. "
                "Subclass `jaxis.GaussianModel`."
            )
        return self.for_derivatives(first).with_gamma()

    def with_gamma(self) -> Self:
        """To follow `for_derivatives`. A plain payoff that reads row 0 then needs nudges."""
        is_plain = not (self.estimator.is_exact_mean or self.smooths)
        return self._replace(has_gamma=True, nudges_spot=self.option.reads_spot and is_plain)

    def _refusal(self, name: str) -> str:
        if name in ("params", "closure"):
            what = "`params`" if name == "params" else "what `fn` closes over"
            return f"Autodiff in {what} would miss the jumps of `fn`. If it has none, pass `continuous=True`."
        remedy = "Leave out `proposal`, or take" if self.stays_plain else "Take"
        return f"The payoff jumps as `{name}` moves, which autodiff would miss. {remedy} a finite difference."

    def undefined_leaves(self) -> Self:
        flags = super().undefined_leaves()
        in_model = dict.fromkeys(self.model.market_dates(), True) | dict(self.model.fields_without_slope())
        in_maturity = (self.option.maturity == 0) | pays_on_a_date(self.model, self.option.dates())
        option = self.estimator.undefined_in_option(flags.option._replace(maturity=in_maturity))
        return flags._replace(model=flags.model.with_leaves(in_model), option=option)


def _intensities(record: Record) -> Iterator[tuple[str, Number]]:
    for name, value in record.__dict__.items():
        if name in record.__dataclass_fields__ and record.domain_of(name) is INTENSITY:
            yield name, value
        elif isinstance(value, Record):
            yield from _intensities(value)


def _check_size(model: Model, option: Option) -> None:
    """Before memory or time is asked for. A traced intensity that is too large gives NaN instead."""
    if (size := model.numbers_per_path(n_rows(model, option.n_dates + option.n_added_dates))) > MAX_NUMBERS_A_PATH:
        raise ValueError(
            f"The option's dates (`n_steps` or `times`) and the model's assets make {size:,} numbers a path, "
            f"and at most {MAX_NUMBERS_A_PATH:,} are allowed. Use fewer."
        )
    for name, intensity in _intensities(model):
        if is_traced((intensity, option.maturity)):
            continue
        if np.any((expected := integral(*jax.device_get((intensity, option.maturity)))) > MAX_INTENSITY):
            raise ValueError(
                f"`{name}` times `maturity` may be at most {MAX_INTENSITY:,.0f} jumps a path, got {show(expected)}."
            )
