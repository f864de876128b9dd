"""The discounted payoff of one path, and the choice of estimator for its derivatives."""

import functools
from collections.abc import Iterator, Sequence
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
from jaxis.market.curve import integral, mean_until
from jaxis.models.bridged import Bridged
from jaxis.models.gaussian import GaussianModel, GaussianSteps
from jaxis.models.model import Model, as_prices
from jaxis.models.traced import as_priced
from jaxis.models.walk import WalkModel
from jaxis.noise.clock import Clock
from jaxis.noise.compound import CompoundPoisson
from jaxis.noise.continuous import Normal, UntiltedUniform
from jaxis.noise.laws import DoubleExponentialJumps
from jaxis.noise.poisson import INTENSITY, NEVER
from jaxis.noise.source import Source, step_lengths
from jaxis.noise.traced_law import TracedLaw
from jaxis.numerics.special import quotient, ratio, safe_sqrt
from jaxis.options.conditional import Average, Conditional, Fan
from jaxis.options.option import Option
from jaxis.options.ray import Ray, Triggered
from jaxis.options.vanilla import Digital, European
from jaxis.options.watched import Watched
from jaxis.pricing import cuts
from jaxis.pricing.conditioning import Split, split
from jaxis.pricing.dividend_conditioning import corrected_mean, exact_mean, split_with_dividends
from jaxis.pricing.lean_steps import has_tame_scores
from jaxis.pricing.likelihood import baseline, opening, opening_row, score_noise, scores_by_row, spot_slope, with_spot
from jaxis.pricing.smoothing import is_smooth, ray_of
from jaxis.pricing.steering import Steering
from jaxis.pricing.survival import surviving_if_better
from jaxis.pricing.timeline import Timeline, n_rows, pays_on_a_date
from jaxis.pricing.walk_watching import WalkWatch
from jaxis.pricing.watching import Watch
from jaxis.runtime.promotion import standard_promotion
from jaxis.runtime.slopes import held_still
from jaxis.sampling.integrand import Facts, Integrand, Outcome


class Valuation(Integrand):
    """Derivatives are pathwise, unless `scored`. Then the path is held still and its density moves.

    It may average the payoff over one normal: in closed form if it `conditions`, or along a `Ray` if it `smooths`.
    """

    model: Model
    option: Option
    model_name: str = static()
    conditions: bool = static(False)
    smooths: bool = static(False)
    stays_plain: bool = static(False)  # even for derivatives, since a given tilt suits only the plain payoff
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
        option = option.reduced(model.n_assets)
        if isinstance(option, Watched):
            model, option = cuts.with_added_dates(model, option)
        rows = n_rows(model, option.n_dates + option.n_added_dates)
        priced, model = option.for_assets(model.n_assets), model.for_option(option.maturity, rows)
        _check_size(model, option)
        return cls(model=as_priced(model, rows), option=priced, model_name=type(model).__name__)

    @property
    def contract(self) -> Option:
        """The option as it is priced."""
        return self.option

    @property
    def timeline(self) -> Timeline:
        return self.watch.timeline if self.watch else Timeline.of(self.model, self.contract.dates())

    @property
    def watch(self) -> Watch | None:
        """If the option is watched continuously, this draws and values its paths."""
        if not isinstance(self.contract, Watched):
            return None
        kind = WalkWatch if isinstance(self.model, WalkModel) else Watch
        return kind(cast(Bridged, self.model), self.contract, self.is_differentiated)

    def zero_rates(self) -> jax.Array:
        """To each of the option's payments, or one for all."""
        return mean_until(self.model.rate, self.contract.payment_dates())

    def discount(self) -> jax.Array:
        return jnp.exp(-self.zero_rates() * self.contract.payment_dates())

    def conditioned(self, wanted: bool, is_final: bool = False) -> Self:
        is_possible = isinstance(self.model, GaussianModel) and isinstance(self.option, Conditional)
        if self.model.cash_dividends is not None:
            has_a_mean = self.option.is_continuous or isinstance(self.option, Digital)  # see `dividend_conditioning`
            is_possible = is_possible and has_a_mean and self.model.has_built_in_law
        smooths = wanted and not is_possible and self._can_smooth
        return self._replace(conditions=wanted and is_possible, smooths=smooths, stays_plain=is_final and not wanted)

    @property
    def _can_smooth(self) -> bool:
        is_linear = self.model.has_built_in_law or self.model.cash_dividends is None  # a user's steps may decay
        suits_option = isinstance(self.option, Triggered) and self.option.can_be_smoothed
        return isinstance(self.model, GaussianModel) and is_linear and suits_option

    @property
    def is_conditioned(self) -> bool:
        return self.conditions or self.smooths

    def shares_tilts_with(self, other: Self) -> bool:
        return (self.conditions, self.smooths) == (other.conditions, other.smooths)

    @property
    def conditions_exactly(self) -> bool:
        """Whether one normal is integrated out, with no correction left to draw."""
        return self.conditions and (self.model.cash_dividends is None or isinstance(self.option, European | Digital))

    def padded(self) -> tuple[Self, int]:
        option = self.option.padded(self.model.n_assets) if self.model.has_built_in_law else self.option
        return self._replace(option=option), option.n_dates - self.option.n_dates

    @property
    def numbers_in_user_code(self) -> int:
        return self.model.numbers_in_user_code + self.option.numbers_in_user_code

    def is_certain(self) -> jax.Array:
        is_known = self.option.is_certain(self._prices_are_positive, self.model.spot)
        return (self.option.maturity == 0) | self.model.is_deterministic() | is_known

    @property
    def _prices_are_positive(self) -> bool:
        """Or 0, at the least."""
        return self.model.has_built_in_law or isinstance(self.model, GaussianModel)

    def facts(self, noise: tuple[Source, ...]) -> Facts:
        dates, records = self.timeline.times, (self.model, self.option, *noise)
        acts_smoothly = self.conditions_exactly and jnp.all(jnp.array([True, *map(self._acts_smoothly, noise[1:])]))
        if self.watch:
            step_bias = cuts.bound_on_step_bias(self.model, self.watch.option, dates)
        else:
            step_bias = self.model.bound_on_step_bias(dates, self.option.is_continuous)
        return Facts(
            is_valid=jnp.all(jnp.array([record.has_valid_values() for record in records])),
            is_certain=self.is_certain(),
            has_no_exceptions=acts_smoothly,
            step_bias=step_bias,
            share_behind_slopes=self.model.share_behind_slopes(dates) if self.is_differentiated else 1.0,
        )

    def _acts_smoothly(self, source: Source) -> Number:
        """On a conditional mean, which is then the same on all paths if it is on some."""
        if "intensity" in source.tilt_kinds:
            return jnp.all(source.untilted()["intensity"] < NEVER)
        return isinstance(source, Normal) and self.model.has_built_in_law

    def noise(self) -> tuple[Source, ...]:
        if self.watch:
            return tuple(map(_for_scores, self.watch.noise())) if self.watch.holds else self.watch.noise()
        sources = [source.for_model() for source in self.model.noise(self.timeline.times)]
        return (
            *(map(_for_scores, sources) if self.scored else sources),
            *[UntiltedUniform((2, self.model.n_assets))] * self.nudges_spot,
        )

    def model_draws(self, draws: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        if self.watch:
            return self.watch.model_draws(draws)
        return draws[:-1] if self.nudges_spot else draws

    def evaluate(self, *draws: jax.Array, survey_weight: jax.Array | float = 0.0) -> Outcome:
        outcome, score = self._outcome_and_score(draws, survey_weight)
        if self.is_differentiated and self.option.breaks_at_zero and self.model.cash_dividends is not None:
            is_alive = held_still(self).prices(*held_still(self.model_draws(draws)))[-1].min() > 0
            outcome = outcome._replace(is_differentiable=is_alive & outcome.is_differentiable)
        if (is_settled := self.option.is_settled(self._prices_are_positive, self.model.spot)) is not None:
            controls = None if outcome.controls is None else jnp.where(is_settled, 0.0, outcome.controls)
            outcome = outcome._replace(controls=controls, is_constant=jnp.asarray(is_settled))
        if score is None:
            return outcome
        # Any number common to all paths may be taken off what a score multiplies. The central path's cuts its noise.
        central, _ = held_still(self)._outcome_and_score(jax.tree.map(jnp.zeros_like, draws), 0.0)
        common = baseline(lax.stop_gradient(central.value * jnp.exp(central.log_scale - outcome.log_scale)))
        outcome = _times(outcome, 1 + score)
        return outcome._replace(value=outcome.value - common * score)

    def _outcome_and_score(
        self, draws: tuple[jax.Array, ...], survey_weight: jax.Array | float
    ) -> tuple[Outcome, jax.Array | None]:
        if self.watch:
            return self.watch.outcome(draws, self._controls), None
        if isinstance(self.model, WalkModel):
            value, prices, score, has_slopes = self.steering().walked(self.model_draws(draws), self.is_differentiated)
            controls = self._controls(prices, self.timeline.times) if self.timeline.cash is None else None
            return Outcome(value, controls=controls, is_differentiable=has_slopes), score
        if not isinstance(self.model, GaussianModel):
            return Outcome(self._present_value(self.model.spot_as_vector, self.prices(*draws))), None
        normals, *others = self.model_draws(draws)
        steps, score = self.model.checked_steps(self.timeline.times, *others, scored=self.is_differentiated)
        if self.conditions:
            return self._conditioned(steps, normals, survey_weight), score
        if self.smooths:
            return self._smoothed(steps, normals, survey_weight, others), score
        if self.scored:
            return self._scored(steps, normals, others, coins=draws[-1]), score
        return self._plain(steps, normals), score

    def steering(self) -> Steering:
        return Steering(cast(WalkModel, self.model), self.contract, self.timeline, self.zero_rates(), self.scored)

    def prices(self, *draws: jax.Array) -> jax.Array:
        """On the option's dates."""
        timeline = self.timeline
        times, shape = timeline.times, (len(timeline.times), self.model.n_assets)
        if timeline.cash is None:
            return timeline.on_dates(as_prices(self.model.path(times, *draws), shape))
        prices = self.model.path_with_dividends(times, jnp.broadcast_to(timeline.cash, shape), *draws)
        return timeline.on_dates(as_prices(prices, shape))

    def _present_value(self, row: jax.Array, prices: jax.Array) -> jax.Array:
        chex.assert_shape(prices, (self.contract.n_dates, self.model.n_assets))
        return self.contract.present_value(with_spot(row, prices), self.zero_rates())

    def _plain(self, steps: GaussianSteps, normals: jax.Array) -> Outcome:
        spot, timeline = self.model.spot_as_vector, self.timeline
        prices = timeline.prices(steps, spot, normals)
        controls = self._controls(prices if timeline.cash is None else steps.prices(spot, normals), timeline.times)
        return Outcome(self._present_value(spot, prices), controls=controls)

    def _controls(self, prices: jax.Array, dates: jax.Array) -> jax.Array | None:
        """Prices with no cash dividends, over their forwards: at the last date, and on average."""
        if not self.model.has_built_in_law:
            return None
        forwards = self.model.spot_as_vector * jnp.exp(self.model.carry(dates).reshape(len(dates), -1))
        excess, is_new = quotient(prices, forwards) - 1, step_lengths(dates)[:, None] > 0
        return jnp.stack([excess[-1].mean(), jnp.where(is_new, excess, 0.0).mean()])

    def split(self, steps: GaussianSteps, normals: jax.Array) -> Split:
        option, spot, timeline = cast(Conditional, self.contract), self.model.spot_as_vector, self.timeline
        if timeline.cash is None:
            return split(steps, spot, normals, option)
        return split_with_dividends(steps, spot, normals, option, timeline)

    def conditional_mean(self, fan: Fan, drawn: jax.Array) -> Average:
        option, timeline = cast(Conditional, self.contract), self.timeline
        if timeline.cash is None:
            return option.conditional_mean(fan)
        if isinstance(option, European | Digital):
            return exact_mean(option, fan, timeline.cash)
        return corrected_mean(option, fan, drawn, timeline)

    def _conditioned(self, steps: GaussianSteps, normals: jax.Array, survey_weight: jax.Array | float) -> Outcome:
        averaged = functools.partial(self._averaged, steps, normals, survey_weight)
        if not self.model.has_built_in_law or self.model.cash_dividends is not None:
            return averaged()
        option, spot = cast(Conditional, self.contract), self.model.spot_as_vector
        return surviving_if_better(steps, spot, normals, option, self.discount(), averaged)

    def _averaged(self, steps: GaussianSteps, normals: jax.Array, survey_weight: jax.Array | float) -> Outcome:
        fan, _, drawn = self.split(steps, normals)
        average, discount = self.conditional_mean(fan, drawn), self.discount()
        value = discount * average.value
        still, held_fan, held_drawn, held_value, probability = held_still(
            (self, fan[:3], drawn, value, average.probability)
        )
        timeline = still.timeline

        def surprise() -> jax.Array:
            """How far the plain payoff of this path lies from its mean on those that pay."""
            spot, returns, loading = held_fan
            prices = timeline.net_of_dividends(spot * jnp.exp(returns + loading * held_drawn))
            plain = still._present_value(spot, prices)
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
            is_differentiable=not self.relies_on_smoothing or self._moves_last_price(fan) | self.is_certain(),
        )

    def _moves_last_price(self, fan: Fan) -> jax.Array:
        return jnp.any(self.timeline.on_dates(fan.loading)[-1] != 0)

    def ray(self, steps: GaussianSteps, normals: jax.Array) -> Ray:
        return ray_of(steps, self.model.spot_as_vector, normals, self.timeline)

    def steps_without_noise(self, others: Sequence[jax.Array]) -> GaussianSteps:
        """With no jumps, and any variance on its central path."""
        still = held_still(self)
        zeros = jax.tree.map(jnp.zeros_like, others)
        return cast(GaussianModel, still.model).checked_steps(still.timeline.times, *zeros)[0]

    def _smoothed(
        self, steps: GaussianSteps, normals: jax.Array, survey_weight: jax.Array | float, others: Sequence[jax.Array]
    ) -> Outcome:
        option, ray = cast(Triggered, self.contract), self.ray(steps, normals)
        value, magnitude = option.smoothed_value(ray, self.zero_rates())
        still, held_steps, held_normals, held_value, held_ray = held_still((self, steps, normals, value, ray))
        surprise = lax.cond(
            survey_weight > 0, lambda: still._plain(held_steps, held_normals).value - held_value, lambda: jnp.zeros(())
        )
        outcome = Outcome(
            value, magnitude=magnitude, plain_size=jnp.hypot(held_value, jnp.sqrt(survey_weight) * surprise)
        )
        if not self.is_differentiated:
            return outcome
        central = self.steps_without_noise(others)
        return outcome._replace(
            is_differentiable=is_smooth(held_ray, held_steps, central, still.timeline) | self.is_certain(),
            baseline=baseline(still._plain(central, jnp.zeros(normals.shape)).value) if option.has_principal else None,
        )

    def _scored(
        self, steps: GaussianSteps, normals: jax.Array, others: Sequence[jax.Array], coins: jax.Array
    ) -> Outcome:
        spot = self.model.spot_as_vector
        fixed, still_steps = lax.stop_gradient((spot, steps))
        timeline = self.timeline
        still_timeline = lax.stop_gradient(timeline)
        prices = still_timeline.prices(still_steps, fixed, normals)
        value = self._present_value(fixed, prices)
        if self.nudges_spot:
            step = opening(still_steps, fixed, normals, still_timeline).steps
            slope = spot_slope(lambda row: self._present_value(row, prices), fixed, step, coins[0])
            value = value + jnp.sum(lax.stop_gradient(slope) * (spot - fixed) / fixed)
        row_scores, has_density = scores_by_row(steps, spot, normals, timeline)
        has_density &= has_tame_scores(cast(GaussianModel, held_still(self.model)), still_timeline.times, others, 1)
        controls = self._controls(prices, timeline.times) if timeline.cash is None else None
        outcome = _times(Outcome(value, controls=controls, is_differentiable=has_density), 1 + row_scores.sum())
        still = held_still(self)

        def value_of(steps: GaussianSteps, normals: jax.Array) -> jax.Array:
            return still._present_value(fixed, still_timeline.prices(steps, fixed, normals))

        central, is_opening = self.steps_without_noise(others), opening_row(steps, spot, timeline)
        noise = score_noise(value_of, row_scores, steps, central, normals, is_opening)
        common = baseline(value_of(central, jnp.zeros(normals.shape)))
        return outcome._replace(value=outcome.value - jnp.where(has_density, noise, 0.0), baseline=common)

    def for_tuning(self) -> Integrand:
        names = "model", "option", "model_name", "conditions", "smooths"
        return Valuation(**{name: getattr(self, name) for name in names})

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
        if not self.stays_plain:
            if (averaged := pathwise.conditioned(True))._has_smooth_mean():
                return averaged._replace(relies_on_smoothing=True)
            if self._can_smooth:
                return pathwise._replace(conditions=False, smooths=True)
        if names:
            raise NotImplementedError(self._refusal(names[0]))
        if not isinstance(self.model, GaussianModel | WalkModel):
            raise NotImplementedError(
                f"Autodiff would miss the jumps of this payoff, and `{self.model_name}` declares no density. "
                "Subclass `jaxis.GaussianModel`, or pass `continuous=True` to a `Payoff` that is."
            )
        return pathwise._replace(
            conditions=False, scored=True, nudges_spot=self.option.reads_spot and moving.model.spot
        )

    def _has_smooth_mean(self) -> bool:
        """Whether the closed form hides every step of the payoff. It may barely move an early date, or an asset."""
        return self.conditions and self.model.n_assets == 1 and not cast(Conditional, self.option).has_kinks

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
        option = flags.option._replace(maturity=in_maturity)
        option = self.watch.undefined_leaves(cast(Watched, option)) if self.watch else option
        return flags._replace(model=flags.model.with_leaves(in_model), option=option)


def _for_scores(source: Source) -> Source:
    """The steps' score may take up a jump's move only if that is the same under every tilt.

    It is not when each side of a law has its own scale, or for a clock. Those are held still, with their own score.
    Of a user's law nothing is known, so its sizes are not tilted.
    """
    is_two_sided = isinstance(source, CompoundPoisson) and isinstance(source.jumps, DoubleExponentialJumps)
    if is_two_sided or isinstance(source, Clock):
        return source.for_discontinuous(jax.tree.map(lambda _: True, source))
    if isinstance(source, CompoundPoisson) and isinstance(source.jumps, TracedLaw):
        return source._replace(jumps=source.jumps._replace(tilts_sizes=False))
    return source


def _times(outcome: Outcome, factor: jax.Array) -> Outcome:
    """`factor` is 1, and carries the slope of a density."""
    return outcome._replace(
        value=outcome.value * factor, controls=None if outcome.controls is None else outcome.controls * factor
    )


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
