"""The payoff of a path with Gaussian steps, and its gamma.

Autodiff twice gives 0 at a kink. So the outer derivative holds the path still and moves its density.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxis.core.checks import Number
from jaxis.estimators.estimator import Draws, Estimator
from jaxis.estimators.lean_steps import by_differences, may_be_lean
from jaxis.estimators.likelihood import LEAST_NUDGE, SPOT_NUDGE, opening, spot_slope, with_spot
from jaxis.models.gaussian import GaussianModel, GaussianSteps
from jaxis.models.jump_diffusion import JumpDiffusion
from jaxis.noise.compound import CompoundPoisson
from jaxis.noise.laws import JumpLaw
from jaxis.runtime.slopes import held_still
from jaxis.sampling.integrand import Outcome

Slopes = tuple[jax.Array, jax.Array]  # the first and second derivatives in the log spots


class GaussianPath(NamedTuple):
    steps: GaussianSteps
    normals: jax.Array
    others: Sequence[Any]  # the draws behind the steps
    coins: Any  # for `spot_slope`, if the estimator `nudges_spot`


class Pathwise(Estimator):
    """The base of the estimators for a `GaussianModel`."""

    model: GaussianModel

    def outcome(self, draws: Draws, survey_weight: Number) -> tuple[Outcome, jax.Array | None]:
        normals, *others = self.model_draws(draws)
        steps, score = self.model.checked_steps(self.timeline.times, *others, scored=self.is_differentiated)
        return self.on_path(GaussianPath(steps, normals, others, draws[-1]), survey_weight), score

    def on_path(self, path: GaussianPath, survey_weight: Number) -> Outcome:
        return self.plain(path.steps, path.normals)

    def plain(self, steps: GaussianSteps, normals: jax.Array) -> Outcome:
        spot, timeline = self.model.spot_as_vector, self.timeline
        prices = timeline.prices(steps, spot, normals)
        controls = self.controls(prices if timeline.cash is None else steps.prices(spot, normals))
        return Outcome(self.present_value(spot, prices), controls=controls)

    def central_steps(self, path: GaussianPath) -> GaussianSteps:
        """With no jumps, and any variance on its central path."""
        still = held_still(self)
        return still.model.checked_steps(still.timeline.times, *jax.tree.map(jnp.zeros_like, path.others))[0]

    def gamma(self, draws: Draws) -> jax.Array:
        model, (normals, *others), times = self.model, self.model_draws(draws), self.timeline.times
        # These formulas need steps that do not depend on the spot. If a user's do, NaN refuses gamma.
        probed = model if model.has_built_in_law else model._replace(spot=model.spot * jnp.nan)
        path = GaussianPath(probed.checked_steps(times, *others)[0], normals, others, draws[-1])
        if isinstance(model, JumpDiffusion) and model.has_built_in_law and self.option.is_continuous:
            central, (source,) = self.central_steps(path), model.other_noise(times)
            spread = _spread_of_jumps(cast(CompoundPoisson, source).jumps)
            lacks_diffusion = (central.variances()[0].min() == 0) & (spread < jnp.inf) & ~self.is_certain()
            slopes = lax.cond(
                lacks_diffusion, lambda: self._slopes_by_jumps(path, central, spread), lambda: self.spot_slopes(path)
            )
        else:
            slopes = self.slopes_on_lean_steps(path) if may_be_lean(model, times) else self.spot_slopes(path)
        return jnp.where(jnp.isnan(jnp.sum(path.steps.mean + path.steps.scale)), jnp.nan, scaled_gamma(*slopes))

    def shifted_payoff(self, steps: GaussianSteps, normals: jax.Array) -> Callable[..., jax.Array]:
        """The payoff as a function of row 0, and of a shift of the log spots."""
        spot, timeline = self.model.spot_as_vector, self.timeline
        unmoved, persistence = timeline.prices(steps, spot, normals), steps.persistence()

        def prices(shift: jax.Array | float) -> jax.Array:
            if timeline.cash is None:
                return unmoved * jnp.exp(persistence * shift)
            return timeline.prices(steps, spot * jnp.exp(shift), normals)

        def value(row: jax.Array, shift: jax.Array | float = 0.0, row_moves: bool = True) -> jax.Array:
            smooth, row = self.option.on_one_side(spot, row)
            path = with_spot(row * jnp.exp(shift) if row_moves else row, prices(shift))
            return smooth.present_value(path, self.zero_rates())

        return value

    def spot_slopes(self, path: GaussianPath) -> Slopes:
        """The pathwise delta, and that times the score of the opening step."""
        spot, value = self.model.spot_as_vector, self.shifted_payoff(path.steps, path.normals)
        step, unmoved = opening(path.steps, spot, path.normals, self.timeline), jnp.zeros_like(spot)

        def slopes(row: jax.Array) -> jax.Array:
            return jax.grad(value, argnums=1)(row, unmoved)

        first = slopes(spot)
        second = first[:, None] * step.scores(step.normals)
        if self.nudges_spot:
            second += spot_slope(slopes, spot, step.steps, path.coins[1])
        if step.gearing is not None:  # it falls as the spot rises
            second += jnp.eye(len(spot)) * (jax.grad(value, 1)(spot, unmoved, False) * (1 - step.gearing))
        return first, jnp.where(self.is_certain(), jax.hessian(value, argnums=1)(spot, unmoved), second)

    def slopes_on_lean_steps(self, path: GaussianPath) -> Slopes:
        """With no score of a single step: see `lean_steps.py`."""
        value, spot = self.shifted_payoff(path.steps, path.normals), self.model.spot_as_vector
        # Row 0 moves before the option picks its side, or the nudge could cross a kink in the spot alone.
        return by_differences(
            lambda shift: value(spot * jnp.exp(shift), shift, False), path.steps, self.central_steps(path)
        )

    def slopes_by_differences(self, path: GaussianPath) -> Slopes:
        """Of what `on_path` gives."""
        bare, spot = self._replace(has_gamma=False), self.model.spot_as_vector
        return by_differences(
            lambda shift: bare.at_spot(spot * jnp.exp(shift)).on_path(path, 0.0).value,
            path.steps,
            self.central_steps(path),
        )

    def _slopes_by_jumps(self, path: GaussianPath, central: GaussianSteps, spread: jax.Array) -> Slopes:
        """With no diffusion only the jumps' sizes smooth a kink. So this is a central difference of pathwise slopes.

        A path that nothing has moved has no density at all, and keeps its own second derivative.
        """
        spot, value = self.model.spot_as_vector, self.shifted_payoff(path.steps, path.normals)
        unmoved, nudge = jnp.zeros_like(spot), jnp.maximum(SPOT_NUDGE * spread, LEAST_NUDGE)
        slopes = jax.grad(lambda shift: value(spot * jnp.exp(shift), shift, False))  # as in `slopes_on_lean_steps`
        up, down = jnp.split(jax.vmap(slopes)(nudge * np.concatenate([np.eye(len(spot)), -np.eye(len(spot))])), 2)
        is_unmoved = jnp.max(jnp.abs(path.steps.mean - central.mean) + path.steps.variances()) == 0
        return slopes(unmoved), jnp.where(is_unmoved, jax.jacfwd(slopes)(unmoved), (up - down) / (2 * nudge))


def scaled_gamma(first: jax.Array, second: jax.Array) -> jax.Array:
    """From the derivatives in the log spots, what `Estimator.gamma` gives."""
    return ((second + second.T) / 2 - jnp.eye(len(first)) * first).ravel()


def _spread_of_jumps(jumps: JumpLaw) -> jax.Array:
    """About the least standard deviation of a size, among the sources that jump. Infinite if none does."""
    below, untilted = jnp.full(jumps.batch_shape, 0.16), jnp.zeros(jumps.batch_shape)
    spreads = (jumps.quantile(1 - below, below, untilted) - jumps.quantile(below, 1 - below, untilted)) / 2
    return jnp.where(jumps.intensity > 0, spreads, jnp.inf).min()
