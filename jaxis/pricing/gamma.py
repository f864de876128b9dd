"""Second derivatives in the log spots, on one path.

Autodiff twice gives 0 at a kink. So the outer derivative holds the path still and moves its
density, except along what conditioning has already made smooth.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Self, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxis.core.tree import static
from jaxis.models.gaussian import GaussianModel, GaussianSteps
from jaxis.models.jump_diffusion import JumpDiffusion
from jaxis.models.walk import WalkModel
from jaxis.noise.compound import CompoundPoisson
from jaxis.noise.laws import JumpLaw
from jaxis.options.conditional import Conditional
from jaxis.options.ray import Triggered
from jaxis.pricing.dividend_conditioning import Tangent
from jaxis.pricing.lean_steps import by_differences, has_tame_scores, may_be_lean
from jaxis.pricing.likelihood import SPOT_NUDGE, baseline, opening, opening_row, spot_scores, spot_slope, with_spot
from jaxis.pricing.smoothing import SpotSlopes, first_step_noise, spot_slopes
from jaxis.pricing.valuation import Valuation
from jaxis.runtime.slopes import held_still
from jaxis.sampling.integrand import Integrand, Outcome

_LEAST_NUDGE = 1e-4  # of a log spot


def _averaged(valuation: Valuation, steps: GaussianSteps, normals: jax.Array) -> tuple[jax.Array, jax.Array]:
    spot, persistence = valuation.model.spot_as_vector, steps.persistence()
    option = cast(Conditional, valuation.contract)
    (fan, direction, drawn), discount = valuation.split(steps, normals), valuation.discount()

    def slopes(spot_shift: jax.Array, path_shift: jax.Array) -> jax.Array:
        def value(shift: jax.Array) -> jax.Array:
            total = spot_shift + shift
            returns = fan.returns + path_shift + persistence * shift - total
            moved = fan._replace(spot=spot * jnp.exp(total), returns=returns, is_second_order=True)
            return discount * valuation.conditional_mean(moved, drawn).value

        return jax.grad(value)(jnp.zeros_like(spot))

    is_smooth = (jnp.any(direction != 0) & (not option.has_kinks)) | valuation.is_certain()
    scores = jnp.where(is_smooth, 0.0, spot_scores(steps, normals - direction * drawn))
    along = spot_scores(steps, direction)
    first, change = jax.linearize(slopes, jnp.zeros_like(spot), jnp.zeros_like(persistence))

    def column(unit: jax.Array) -> jax.Array:
        return change(unit, jnp.where(is_smooth, persistence * unit, fan.loading * jnp.sum(along * unit)))

    return first, jax.vmap(column)(jnp.eye(len(spot))) + scores[:, None] * first


def _plain_value(valuation: Valuation, steps: GaussianSteps, normals: jax.Array) -> Callable[..., jax.Array]:
    """The payoff as a function of row 0, and of a shift of the log spots."""
    option, spot, timeline = valuation.contract, valuation.model.spot_as_vector, valuation.timeline
    unmoved, persistence = timeline.prices(steps, spot, normals), steps.persistence()

    def prices(shift: jax.Array | float) -> jax.Array:
        if timeline.cash is None:
            return unmoved * jnp.exp(persistence * shift)
        return timeline.prices(steps, spot * jnp.exp(shift), normals)

    def value(row: jax.Array, shift: jax.Array | float = 0.0, row_moves: bool = True) -> jax.Array:
        smooth, row = option.on_one_side(spot, row)
        path = with_spot(row * jnp.exp(shift) if row_moves else row, prices(shift))
        return smooth.present_value(path, valuation.zero_rates())

    return value


def _plain(
    valuation: Valuation, steps: GaussianSteps, normals: jax.Array, coins: jax.Array
) -> tuple[jax.Array, jax.Array]:
    spot, timeline, value = valuation.model.spot_as_vector, valuation.timeline, _plain_value(valuation, steps, normals)
    step, its_normals, gearing = opening(steps, spot, normals, timeline)

    def scores_of(normals: jax.Array) -> jax.Array:
        return spot_scores(step, normals) if gearing is None else gearing * spot_scores(step, normals)

    scores = scores_of(its_normals)
    if valuation.scored:  # what the payoff would be with no opening step is independent of the scores
        nearby = _plain_value(valuation, steps, jnp.where(opening_row(steps, spot, timeline), 0.0, normals))

    def excess(row: jax.Array) -> jax.Array:
        return value(row) - baseline(nearby(row))

    def slopes(row: jax.Array) -> jax.Array:
        if not valuation.scored:
            return jax.grad(value, argnums=1)(row, jnp.zeros_like(spot))
        return excess(row) * scores + (spot_slope(value, row, step, coins[0]) if valuation.nudges_spot else 0.0)

    first = slopes(spot)
    second = first[:, None] * scores + (spot_slope(slopes, spot, step, coins[1]) if valuation.nudges_spot else 0.0)
    if gearing is not None:  # it falls as the spot rises
        along_path = (
            excess(spot) * scores if valuation.scored else jax.grad(value, 1)(spot, jnp.zeros_like(spot), False)
        )
        second = second + jnp.eye(len(spot)) * (along_path * (1 - gearing))
    if valuation.scored:
        # The scores are linear in the normals, and themselves move with the spot.
        roots = jax.vmap(lambda unit: scores_of(unit[None]))(jnp.eye(len(spot)))
        return first, second - excess(spot) * jnp.sum(roots[:, :, None] * roots[:, None, :], axis=0)
    certain = jax.hessian(value, argnums=1)(spot, jnp.zeros_like(spot))
    return first, jnp.where(valuation.is_certain(), certain, second)


def _along_ray(valuation: Valuation, steps: GaussianSteps, normals: jax.Array) -> SpotSlopes:
    option, ray = cast(Triggered, valuation.contract), valuation.ray(steps, normals)
    slopes = spot_slopes(option, ray, valuation.zero_rates(), steps, normals, valuation.timeline)
    return slopes._replace(second=jnp.where(valuation.is_certain(), jnp.diag(slopes.first), slopes.second))


def _with_density(
    valuation: Valuation, steps: GaussianSteps, normals: jax.Array, coins: jax.Array
) -> tuple[jax.Array, jax.Array]:
    if valuation.smooths:
        return _along_ray(valuation, steps, normals)[:2]
    if valuation.conditions_exactly:
        return _averaged(valuation, steps, normals)
    if not valuation.conditions:
        return _plain(valuation, steps, normals, coins)
    # The tilt leaves it to conditioning to reach the paths that pay.
    fan, direction, drawn = valuation.split(steps, normals)
    tangent = Tangent.of(fan, cast(Conditional, valuation.contract), valuation.timeline)
    first, second = _plain(valuation, steps, normals + tangent.shift * direction, coins)
    return tangent.weight(drawn) * first, tangent.weight(drawn) * second


def _by_jumps(
    valuation: Valuation, steps: GaussianSteps, normals: jax.Array, central: GaussianSteps, spread: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """With no diffusion only the jumps' sizes smooth a kink. So this is a central difference of the pathwise slopes.

    A path that nothing has moved has no density at all, and keeps its own second derivative.
    """
    spot, value = valuation.model.spot_as_vector, _plain_value(valuation, steps, normals)
    slopes, nudge = functools.partial(jax.grad(value, argnums=1), spot), jnp.maximum(SPOT_NUDGE * spread, _LEAST_NUDGE)
    moved = jax.vmap(slopes)(nudge * np.concatenate([np.eye(len(spot)), -np.eye(len(spot))]))
    is_unmoved = jnp.max(jnp.abs(steps.mean - central.mean) + steps.variances()) == 0
    unmoved, differences = jnp.zeros_like(spot), (moved[: len(spot)] - moved[len(spot) :]) / (2 * nudge)
    return slopes(unmoved), jnp.where(is_unmoved, jax.jacfwd(slopes)(unmoved), differences)


def _spread_of_jumps(jumps: JumpLaw) -> jax.Array:
    """About the least standard deviation of a size, among the sources that jump. Infinite if none does."""
    below, untilted = jnp.full(jumps.batch_shape, 0.16), jnp.zeros(jumps.batch_shape)
    spreads = (jumps.quantile(1 - below, below, untilted) - jumps.quantile(below, 1 - below, untilted)) / 2
    return jnp.where(jumps.intensity > 0, spreads, jnp.inf).min()


def _on_lean_steps(
    valuation: Valuation, steps: GaussianSteps, draws: tuple[jax.Array, ...]
) -> tuple[jax.Array, jax.Array]:
    """With no score of a single step, unless the payoff leaves no other way."""
    model, (normals, *others) = cast(GaussianModel, valuation.model), valuation.model_draws(draws)
    if valuation.scored:
        first, second = _plain(valuation, steps, normals, draws[-1])
        return first, jnp.where(has_tame_scores(model, valuation.timeline.times, others, 2), second, jnp.nan)
    if valuation.conditions_exactly and valuation._has_smooth_mean():
        return _averaged(valuation, steps, normals)
    if not valuation.is_conditioned:
        return by_differences(functools.partial(_plain_value(valuation, steps, normals), model.spot_as_vector), steps)

    def value(shift: jax.Array) -> jax.Array:
        spot = (model.spot_as_vector * jnp.exp(shift)).reshape(np.shape(model.spot))
        moved = Valuation.with_fields_of(valuation)._replace(model=model._replace(spot=spot))
        moved = moved._replace(option=valuation.contract)
        if valuation.smooths:
            return moved._smoothed(steps, normals, 0.0, others).value
        return moved._conditioned(steps, normals, 0.0).value

    return by_differences(value, steps)


def gamma(valuation: Valuation, draws: tuple[jax.Array, ...]) -> jax.Array:
    """`spot[i] * spot[j]` times the second derivative in those spots, flat."""
    if valuation.watch:
        return valuation.watch.gamma(draws)
    if isinstance(valuation.model, WalkModel):
        return valuation.steering().gamma(valuation.model_draws(draws))
    model = cast(GaussianModel, valuation.model)
    (normals, *others), dates = valuation.model_draws(draws), valuation.timeline.times
    # These formulas need steps that do not depend on the spot. If a user's do, NaN refuses gamma.
    steps, _ = (model if model.has_built_in_law else model._replace(spot=model.spot * jnp.nan)).checked_steps(
        dates, *others
    )
    usual = functools.partial(_with_density, valuation, steps, normals, draws[-1])
    if isinstance(model, JumpDiffusion) and model.has_built_in_law and valuation.option.is_continuous:
        central, (source,) = valuation.steps_without_noise(others), model.other_noise(dates)
        spread = _spread_of_jumps(cast(CompoundPoisson, source).jumps)
        lacks_diffusion = (central.variances()[0].min() == 0) & (spread < jnp.inf) & ~valuation.is_certain()
        first, second = lax.cond(lacks_diffusion, lambda: _by_jumps(valuation, steps, normals, central, spread), usual)
    elif may_be_lean(model, dates):
        first, second = _on_lean_steps(valuation, steps, draws)
    else:
        first, second = usual()
    is_defined = ~jnp.isnan(jnp.sum(steps.mean + steps.scale))
    return jnp.where(is_defined, _in_spots(first, second), jnp.nan)


def _in_spots(first: jax.Array, second: jax.Array) -> jax.Array:
    return ((second + second.T) / 2 - jnp.eye(len(first)) * first).ravel()


class ValuationWithGamma(Valuation):
    """What `price` estimates. Autodiff may go through it twice, in the spots."""

    has_gamma: bool = static(False)  # the extras are then the second derivatives in the spots

    def for_tuning(self) -> Integrand:
        return ValuationWithGamma(**vars(super().for_tuning()))

    def for_second_derivatives(self, first: Self, second: Self) -> Self:
        if not all(moving.model.spot and sum(jax.tree.leaves(moving)) == 1 for moving in (first, second)):
            raise NotImplementedError(
                "A price has second derivatives only in the spots, with all else held still. "
                "For others use `fourier_price`, or a finite difference of `jax.grad`."
            )
        if not isinstance(self.model, GaussianModel | WalkModel):
            raise NotImplementedError(
                f"Autodiff twice would miss the kinks of the payoff, and `{self.model_name}` declares no density. "
                "Subclass `jaxis.GaussianModel`."
            )
        return self.for_derivatives(first).with_gamma()

    def with_gamma(self) -> Self:
        """To follow `for_derivatives`. A plain payoff that reads row 0 then needs nudges."""
        is_plain = not (self.conditions_exactly or self.smooths)
        return self._replace(has_gamma=True, nudges_spot=self.option.reads_spot and is_plain)

    def evaluate(self, *draws: jax.Array, survey_weight: jax.Array | float = 0.0) -> Outcome:
        outcome = super().evaluate(*draws, survey_weight=survey_weight)
        if not self.has_gamma:
            return outcome
        scaled = gamma(*held_still((self, draws))) if outcome.extras is None else outcome.extras
        return outcome._replace(extras=self._as_extras(scaled))

    def _as_extras(self, scaled: jax.Array) -> jax.Array:
        spot = lax.stop_gradient(self.model.spot_as_vector)
        return (scaled.reshape(len(spot), -1) / spot / spot[:, None]).ravel()

    def _smoothed(
        self, steps: GaussianSteps, normals: jax.Array, survey_weight: jax.Array | float, others: Sequence[jax.Array]
    ) -> Outcome:
        """Gamma shares the steps with the value, and takes most of the noise out of theta."""
        outcome = super()._smoothed(steps, normals, survey_weight, others)
        has_scores = self.model.has_built_in_law and not may_be_lean(self.model, self.timeline.times)
        if not (self.has_gamma and has_scores) or self.option.reads_spot:
            return outcome
        slopes = _along_ray(*held_still((self, steps, normals)))
        value = outcome.value - first_step_noise(slopes, steps, lax.stop_gradient(normals))
        return outcome._replace(value=value, extras=_in_spots(slopes.first, slopes.second))
