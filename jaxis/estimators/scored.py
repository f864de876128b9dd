"""The estimator for a payoff that may jump anywhere: the path is held still, and its Gaussian density moves."""

import jax
import jax.numpy as jnp
from jax import lax

from jaxis.core.checks import Number
from jaxis.estimators.estimator import with_score
from jaxis.estimators.lean_steps import has_tame_scores
from jaxis.estimators.likelihood import baseline, opening, opening_row, score_noise, scores_by_row, spot_slope
from jaxis.estimators.pathwise import GaussianPath, Pathwise, Slopes
from jaxis.models.gaussian import GaussianSteps
from jaxis.runtime.slopes import held_still
from jaxis.sampling.integrand import Outcome


class Scored(Pathwise):
    def on_path(self, path: GaussianPath, survey_weight: Number) -> Outcome:
        (steps, normals, others, coins), spot, timeline = path, self.model.spot_as_vector, self.timeline
        still, fixed, still_steps, still_timeline = held_still((self, spot, steps, timeline))
        prices = still_timeline.prices(still_steps, fixed, normals)
        value = self.present_value(fixed, prices)
        if self.nudges_spot:
            step = opening(still_steps, fixed, normals, still_timeline).steps
            slope = spot_slope(lambda row: self.present_value(row, prices), fixed, step, coins[0])
            value = value + jnp.sum(lax.stop_gradient(slope) * (spot - fixed) / fixed)
        row_scores, has_density = scores_by_row(steps, spot, normals, timeline)
        has_density &= has_tame_scores(still.model, still_timeline.times, others, 1)
        controls = self.controls(prices) if timeline.cash is None else None
        outcome = with_score(Outcome(value, controls=controls, is_differentiable=has_density), row_scores.sum())

        def value_of(steps: GaussianSteps, normals: jax.Array) -> jax.Array:
            return still.present_value(fixed, still_timeline.prices(steps, fixed, normals))

        central, is_opening = self.central_steps(path), opening_row(steps, spot, timeline)
        noise = score_noise(value_of, row_scores, steps, central, normals, is_opening)
        # Only what a low, a level and a high path all pay, such as a principal, is safely taken off a weight's slope.
        rising = jnp.full(normals.shape, normals.size**-0.5)
        usual = jax.vmap(lambda z: baseline(value_of(central, z * rising)))(jnp.array([-1.0, 0.0, 1.0]))
        common = jnp.clip(0.0, usual.min(), usual.max())
        return outcome._replace(value=outcome.value - jnp.where(has_density, noise, 0.0), baseline=common)

    def spot_slopes(self, path: GaussianPath) -> Slopes:
        """By the first and second scores of the opening step."""
        (steps, normals, _, coins), spot, timeline = path, self.model.spot_as_vector, self.timeline
        step, value = opening(steps, spot, normals, timeline), self.shifted_payoff(steps, normals)
        # What the payoff would be with no opening step is independent of the scores.
        nearby = self.shifted_payoff(steps, jnp.where(opening_row(steps, spot, timeline), 0.0, normals))
        scores = step.scores(step.normals)

        def excess(row: jax.Array) -> jax.Array:
            return value(row) - baseline(nearby(row))

        def slopes(row: jax.Array) -> jax.Array:
            return excess(row) * scores + (spot_slope(value, row, step.steps, coins[0]) if self.nudges_spot else 0.0)

        first = slopes(spot)
        second = first[:, None] * scores + (spot_slope(slopes, spot, step.steps, coins[1]) if self.nudges_spot else 0.0)
        if step.gearing is not None:  # it falls as the spot rises
            second += jnp.eye(len(spot)) * (excess(spot) * scores * (1 - step.gearing))
        # The scores are linear in the normals, and themselves move with the spot.
        roots = jax.vmap(lambda unit: step.scores(unit[None]))(jnp.eye(len(spot)))
        return first, second - excess(spot) * jnp.sum(roots[:, :, None] * roots[:, None, :], axis=0)

    def slopes_on_lean_steps(self, path: GaussianPath) -> Slopes:
        """The payoff leaves no way but the scores."""
        first, second = self.spot_slopes(path)
        return first, jnp.where(has_tame_scores(self.model, self.timeline.times, path.others, 2), second, jnp.nan)
