"""The discounted payoff of one path, and the choice of estimator for its derivatives."""

from collections.abc import Iterator
from typing import Self, cast

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxis.core.checks import Number, check_type, show
from jaxis.core.limits import MAX_INTENSITY, MAX_NUMBERS_A_PATH
from jaxis.core.record import Record
from jaxis.core.tree import is_traced, static
from jaxis.models.gaussian import GaussianModel, GaussianSteps
from jaxis.models.model import Model
from jaxis.models.traced import as_priced
from jaxis.noise.continuous import Normal, UntiltedUniform
from jaxis.noise.poisson import INTENSITY, NEVER
from jaxis.noise.source import Source, step_lengths
from jaxis.numerics.special import quotient, ratio, safe_sqrt
from jaxis.options.conditional import Conditional
from jaxis.options.option import Option
from jaxis.pricing.conditioning import split
from jaxis.pricing.likelihood import likelihood_ratio, spot_slope, with_spot
from jaxis.runtime.promotion import standard_promotion
from jaxis.runtime.slopes import held_still
from jaxis.sampling.integrand import Facts, Integrand, Outcome


class Valuation(Integrand):
    """Derivatives are pathwise, unless `scored`. Then the path is held still and its density moves."""

    model: Model
    option: Option
    model_name: str = static()
    conditions: bool = static(False)
    is_differentiated: bool = static(False)
    relies_on_smoothing: bool = static(False)  # a step of the payoff moves, and conditioning must hide it
    scored: bool = static(False)
    nudges_spot: bool = static(False)  # the last source then gives the signs for `spot_slope`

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
        priced, model = option.for_assets(model.n_assets), model.for_option(option.maturity, option.n_dates)
        _check_size(model, option)
        return cls(model=as_priced(model, option.n_dates), option=priced, model_name=type(model).__name__)

    @property
    def contract(self) -> Option:
        """The option as it is priced."""
        return self.option

    def conditioned(self, wanted: bool) -> Self:
        is_possible = isinstance(self.model, GaussianModel) and isinstance(self.option, Conditional)
        return self._replace(conditions=wanted and is_possible)

    @property
    def is_conditioned(self) -> bool:
        return self.conditions

    def padded(self) -> tuple[Self, int]:
        option = self.option.padded(self.model.n_assets) if self.model.has_built_in_law else self.option
        return self._replace(option=option), option.n_dates - self.option.n_dates

    @property
    def numbers_in_user_code(self) -> int:
        return self.model.numbers_in_user_code + self.option.numbers_in_user_code

    def is_certain(self) -> jax.Array:
        return (self.option.maturity == 0) | self.model.is_deterministic()

    def facts(self, noise: tuple[Source, ...]) -> Facts:
        dates, records = self.contract.dates(), (self.model, self.option, *noise)
        return Facts(
            is_valid=jnp.all(jnp.array([record.has_valid_values() for record in records])),
            is_certain=self.is_certain(),
            has_no_exceptions=self.conditions and jnp.all(jnp.array([True, *map(self._acts_smoothly, noise[1:])])),
            step_bias=self.model.bound_on_step_bias(dates, self.option.is_continuous),
            share_behind_slopes=self.model.share_behind_slopes(dates) if self.is_differentiated else 1.0,
        )

    def _acts_smoothly(self, source: Source) -> Number:
        """On a conditional mean, which is then the same on all paths if it is on some."""
        if "intensity" in source.tilt_kinds:
            return jnp.all(source.untilted()["intensity"] < NEVER)
        return isinstance(source, Normal) and self.model.has_built_in_law

    def noise(self) -> tuple[Source, ...]:
        return (
            *self.model.noise(self.contract.dates()),
            *[UntiltedUniform((2, self.model.n_assets))] * self.nudges_spot,
        )

    def model_draws(self, draws: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        return draws[:-1] if self.nudges_spot else draws

    def evaluate(self, *draws: jax.Array, survey_weight: jax.Array | float = 0.0) -> Outcome:
        outcome, score = self._outcome_and_score(draws, survey_weight)
        if score is None:
            return outcome
        # Any number common to all paths may be taken off what a score multiplies. The central path's cuts its noise.
        central, _ = held_still(self)._outcome_and_score(jax.tree.map(jnp.zeros_like, draws), 0.0)
        baseline = lax.stop_gradient(central.value * jnp.exp(central.log_scale - outcome.log_scale))
        outcome = _times(outcome, 1 + score)
        return outcome._replace(value=outcome.value - jnp.where(jnp.isfinite(baseline), baseline, 0.0) * score)

    def _outcome_and_score(
        self, draws: tuple[jax.Array, ...], survey_weight: jax.Array | float
    ) -> tuple[Outcome, jax.Array | None]:
        if not isinstance(self.model, GaussianModel):
            return self._plain(self.prices(*draws)), None
        normals, *others = self.model_draws(draws)
        steps, score = self.model.checked_steps(self.contract.dates(), *others, scored=self.is_differentiated)
        if self.conditions:
            return self._averaged(steps, normals, survey_weight), score
        if self.scored:
            return self._scored(steps, normals, coins=draws[-1]), score
        return self._plain(steps.prices(self.model.spot_as_vector, normals)), score

    def prices(self, *draws: jax.Array) -> jax.Array:
        dates = self.contract.dates()
        prices, shape = self.model.path(dates, *draws), (len(dates), self.model.n_assets)
        if prices.shape != shape and not (prices.shape == shape[:1] and shape[1] == 1):
            raise ValueError(f"`model.path` must return prices of shape {shape}, got {prices.shape}.")
        return prices.reshape(shape)

    def _present_value(self, row: jax.Array, prices: jax.Array) -> jax.Array:
        chex.assert_shape(prices, (self.contract.n_dates, self.model.n_assets))
        return self.contract.present_value(with_spot(row, prices), self.model.rate)

    def _plain(self, prices: jax.Array) -> Outcome:
        return Outcome(self._present_value(self.model.spot_as_vector, prices), controls=self._controls(prices))

    def _controls(self, prices: jax.Array) -> jax.Array | None:
        """Prices over their forwards: at the last date, and on average."""
        if not self.model.has_built_in_law:
            return None
        dates = self.contract.dates()
        forwards = self.model.spot_as_vector * jnp.exp(self.model.rate_less_yield * dates[:, None])
        excess, is_new = quotient(prices, forwards) - 1, step_lengths(dates)[:, None] > 0
        return jnp.stack([excess[-1].mean(), jnp.where(is_new, excess, 0.0).mean()])

    def _averaged(self, steps: GaussianSteps, normals: jax.Array, survey_weight: jax.Array | float) -> Outcome:
        option, spot = cast(Conditional, self.contract), self.model.spot_as_vector
        fan, _, drawn = split(steps, spot, normals, option)
        average, discount = option.conditional_mean(fan), jnp.exp(-self.model.rate * option.payment_dates())
        value = discount * average.value
        still, held_fan, held_drawn, held_value, probability = held_still(
            (self, fan[:3], drawn, value, average.probability)
        )

        def surprise() -> jax.Array:
            """How far the plain payoff of this path lies from its mean on those that pay."""
            spot, returns, loading = held_fan
            plain = still._present_value(spot, spot * jnp.exp(returns + loading * held_drawn))
            gap = plain * jnp.exp(-lax.stop_gradient(average.log_scale)) - ratio(held_value, probability)
            return jnp.where((plain != 0) & jnp.isfinite(gap), gap, 0.0)

        # The first part is known even where the plain payoff is too rare for any path to pay it.
        known, surveyed = (
            ratio(held_value, safe_sqrt(probability)),
            lax.cond(survey_weight > 0, surprise, lambda: jnp.zeros(())),
        )
        return Outcome(
            value=value,
            log_scale=average.log_scale,
            magnitude=discount * average.magnitude,
            plain_size=jnp.hypot(known, jnp.sqrt(survey_weight) * surveyed),
            is_differentiable=not self.relies_on_smoothing or jnp.any(fan.loading[-1] != 0) | self.is_certain(),
        )

    def _scored(self, steps: GaussianSteps, normals: jax.Array, coins: jax.Array) -> Outcome:
        spot = self.model.spot_as_vector
        fixed, still_steps = lax.stop_gradient((spot, steps))
        prices = still_steps.prices(fixed, normals)
        value = self._present_value(fixed, prices)
        if self.nudges_spot:
            slope = spot_slope(lambda row: self._present_value(row, prices), fixed, still_steps, coins[0])
            value = value + jnp.sum(lax.stop_gradient(slope) * (spot - fixed) / fixed)
        factor, has_density = likelihood_ratio(steps, spot, normals, step_lengths(self.contract.dates()))
        return _times(Outcome(value, controls=self._controls(prices), is_differentiable=has_density), factor)

    def for_tuning(self) -> Integrand:
        return Valuation(model=self.model, option=self.option, model_name=self.model_name, conditions=self.conditions)

    def for_derivatives(self, moving: Self) -> Self:
        def moves(*names: str) -> list[str]:
            return [name for name in names if any(jax.tree.leaves(getattr(moving.option, name, None)))]

        if getattr(self.option, "times", None) is not None and (names := moves("maturity", "times")):
            raise NotImplementedError(
                f"There is no derivative in `{names[0]}` for an option with `times`. "
                "Use `n_steps`, or the theta and the maturity of `jaxis.greeks`, which move all dates together."
            )
        names, pathwise = moves(*self.option.discontinuous_in), self._replace(is_differentiated=True)
        if self.option.is_continuous or not (names or any(jax.tree.leaves(moving.model)) or moving.option.maturity):
            return pathwise
        if self._is_smoothed():
            return pathwise._replace(relies_on_smoothing=True)
        if names:
            raise NotImplementedError(self._refusal(names[0]))
        if not isinstance(self.model, GaussianModel):
            raise NotImplementedError(
                f"Autodiff would miss the jumps of this payoff, and `{self.model_name}` declares no density. "
                "Subclass `jaxis.GaussianModel`, or pass `continuous=True` to a `Payoff` that is."
            )
        return pathwise._replace(
            conditions=False, scored=True, nudges_spot=self.option.reads_spot and moving.model.spot
        )

    def _is_smoothed(self) -> bool:
        """Whether conditioning surely moves every price that a step of the payoff depends on.

        With several assets it may not, and under mean reversion it barely moves the early dates.
        """
        has_kinks = isinstance(self.option, Conditional) and self.option.has_kinks
        return self.conditions and self.model.n_assets == 1 and (self.model.has_built_in_law or not has_kinks)

    def _refusal(self, name: str) -> str:
        if name in ("params", "closure"):
            what = "`params`" if name == "params" else "what `fn` closes over"
            return f"Autodiff in {what} would miss the jumps of `fn`. If it has none, pass `continuous=True`."
        remedy = 'Use `method="auto"` on one asset, or take' if isinstance(self.option, Conditional) else "Take"
        return f"The payoff jumps as `{name}` moves, which autodiff would miss. {remedy} a finite difference."

    def undefined_leaves(self) -> Self:
        flags = super().undefined_leaves()
        return flags._replace(
            model=flags.model.with_leaves(dict(self.model.fields_without_slope())),
            option=flags.option._replace(maturity=self.option.maturity == 0),
        )


def _times(outcome: Outcome, factor: jax.Array) -> Outcome:
    """`factor` is 1, and carries the slope of a density."""
    return outcome._replace(
        value=outcome.value * factor, controls=None if outcome.controls is None else outcome.controls * factor
    )


def _intensities(record: Record) -> Iterator[tuple[str, Number]]:
    for name, value in record.__dict__.items():
        if isinstance(value, Record):
            yield from _intensities(value)
        elif name in record.__dataclass_fields__ and record.domain_of(name) is INTENSITY:
            yield name, value


def _check_size(model: Model, option: Option) -> None:
    """Before memory or time is asked for. A traced intensity that is too large gives NaN instead."""
    if (size := model.numbers_per_path(option.n_dates)) > MAX_NUMBERS_A_PATH:
        raise ValueError(
            f"The option's dates (`n_steps` or `times`) and the model's assets make {size:,} numbers a path, "
            f"and at most {MAX_NUMBERS_A_PATH:,} are allowed. Use fewer."
        )
    for name, intensity in _intensities(model):
        if is_traced((intensity, option.maturity)):
            continue
        if np.any((expected := np.asarray(intensity) * np.asarray(option.maturity)) > MAX_INTENSITY):
            raise ValueError(
                f"`{name}` times `maturity` may be at most {MAX_INTENSITY:,.0f} jumps a path, got {show(expected)}."
            )
