"""Barriers and autocallables with no steps left in them, so that their derivatives can follow the path.

One normal is split off the path, along which all prices rise, and the option averages over it. Surviving one date at
a time (Glasserman and Staum 2001) smooths each level only by that date's step, which is little with daily dates.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxis.core.checks import Number
from jaxis.estimators.lean_steps import may_be_lean
from jaxis.estimators.likelihood import baseline
from jaxis.estimators.pathwise import GaussianPath, Pathwise, Slopes, scaled_gamma
from jaxis.estimators.timeline import Timeline
from jaxis.models.gaussian import GaussianModel, GaussianSteps
from jaxis.models.model import Model
from jaxis.numerics.linalg import diagonal, matvec, running_total, solve_lower
from jaxis.numerics.special import ratio
from jaxis.options.option import Option
from jaxis.options.ray import Payouts, Ray, Triggered
from jaxis.runtime.slopes import held_still
from jaxis.sampling.integrand import Outcome

_LEAST_VARIANCE = 1e-30
_NUDGE = 0.003  # of a log spot
# A level is out of reach on a date if its squared distance, in standard deviations, exceeds the nearest's by this.
_OUT_OF_REACH = 36.0


class Smoothed(Pathwise):
    option: Triggered

    @staticmethod
    def suits(model: Model, option: Option) -> bool:
        takes_dividends = model.has_built_in_law or model.cash_dividends is None  # a user's steps may decay
        suits_option = isinstance(option, Triggered) and option.can_be_smoothed
        return isinstance(model, GaussianModel) and takes_dividends and suits_option

    def on_path(self, path: GaussianPath, survey_weight: Number) -> Outcome:
        ray = self._ray(path)
        value, magnitude = self.option.smoothed_value(ray, self.zero_rates())
        still, held, held_value, held_ray = held_still((self, path._replace(others=(), coins=None), value, ray))
        surprise = lax.cond(
            survey_weight > 0, lambda: still.plain(held.steps, held.normals).value - held_value, lambda: jnp.zeros(())
        )
        outcome = Outcome(
            value, magnitude=magnitude, plain_size=jnp.hypot(held_value, jnp.sqrt(survey_weight) * surprise)
        )
        if not self.is_differentiated:
            return outcome
        central = self.central_steps(path)
        outcome = outcome._replace(
            is_differentiable=_is_smooth(held_ray, held.steps, central, still.timeline) | self.is_certain()
        )
        if self.option.has_principal:
            outcome = outcome._replace(baseline=baseline(still.plain(central, jnp.zeros(path.normals.shape)).value))
        has_scores = self.model.has_built_in_law and not may_be_lean(self.model, self.timeline.times)
        if not (self.has_gamma and has_scores) or self.option.reads_spot:
            return outcome
        # Gamma then shares the steps with the value, and takes most of the noise out of theta.
        slopes = still._all_slopes(held)
        noise = _first_step_noise(slopes, path.steps, held.normals)
        return outcome._replace(value=value - noise, extras=scaled_gamma(slopes.first, slopes.second))

    def _ray(self, path: GaussianPath) -> Ray:
        return _ray_of(path.steps, self.model.spot_as_vector, path.normals, self.timeline)

    def _all_slopes(self, path: GaussianPath) -> "SpotSlopes":
        slopes = _spot_slopes(self.option, self._ray(path), self.zero_rates(), path.steps, path.normals, self.timeline)
        return slopes._replace(second=jnp.where(self.is_certain(), jnp.diag(slopes.first), slopes.second))

    def spot_slopes(self, path: GaussianPath) -> Slopes:
        return self._all_slopes(path)[:2]

    def slopes_on_lean_steps(self, path: GaussianPath) -> Slopes:
        return self.slopes_by_differences(path)


def rising_direction(steps: GaussianSteps) -> jax.Array:
    """A unit vector among the normals that lifts each price by much the same share of its standard deviation.

    With 252 even dates that share is 0.4 on the first and 0.8 on the last. It is 0 if no such vector was found.
    """
    steps = lax.stop_gradient(steps)
    variances = steps.variances()
    profile = jnp.sqrt(variances / jnp.maximum(running_total(variances), _LEAST_VARIANCE)).mean(axis=1, keepdims=True)
    direction = profile * jnp.sign(steps.scale)
    if steps.mixing is not None:
        direction = _unmixed(steps.mixing, direction)
    direction = ratio(direction, jnp.sqrt(jnp.sum(direction**2)))
    return jnp.where(steps.response(direction).min() >= 0, direction, 0.0)


def _unmixed(mixing: jax.Array, moves: jax.Array) -> jax.Array:
    """The normals that move each asset by so many of its standard deviations, or with no inverse the steepest."""
    norms = jnp.sqrt(jnp.sum(mixing**2, axis=-1))
    is_triangular = jnp.abs(jnp.triu(mixing, 1)).max(axis=(-2, -1)) == 0
    has_inverse = is_triangular & (jnp.abs(diagonal(mixing)).min(axis=-1) > 0)
    steepest = matvec(jnp.swapaxes(mixing, -1, -2), ratio(moves, norms))
    return jnp.where(has_inverse[..., None], solve_lower(mixing, moves * norms), steepest)


def _ray_of(steps: GaussianSteps, spot: jax.Array, normals: jax.Array, timeline: Timeline) -> Ray:
    direction = rising_direction(steps)
    drawn, loading = jnp.sum(direction * normals), steps.response(direction)
    returns = steps.log_returns(spot, normals - direction * drawn)
    ray = Ray(spot, timeline.on_dates(returns), timeline.on_dates(loading), drawn)
    if timeline.payments is None:
        return ray
    rows, cash = timeline.payments
    returns, loading = (by_row.at[rows].get(mode="promise_in_bounds") for by_row in (returns, loading))
    return ray._replace(
        payouts=Payouts(cash, returns, loading, is_paid_by=(rows <= timeline.rows[:, None]).astype(float))
    )


def _is_smooth(ray: Ray, steps: GaussianSteps, central: GaussianSteps, timeline: Timeline) -> jax.Array:
    """A price that the ray does not move must be the same on all paths, or it would still step over its level.

    `central` are the steps of a path with no jumps.
    """
    departures = timeline.on_dates(running_total(jnp.abs(steps.mean - central.mean) + jnp.sqrt(steps.variances())))
    return jnp.where(ray.loading > 0, 0.0, departures).max() < 1e-6


class SpotSlopes(NamedTuple):
    """Derivatives of the value in the log spots, on one path."""

    first: jax.Array
    second: jax.Array
    leaning: jax.Array  # of `first`, in the mean of `z`


def _spot_slopes(
    option: Triggered, ray: Ray, rates: jax.Array, steps: GaussianSteps, normals: jax.Array, timeline: Timeline
) -> SpotSlopes:
    """The first derivative follows the path. For the second, the steps' density takes up the move of the spot.

    That is shared by all steps before a level comes within reach, so it is no noisier for daily dates.
    """
    direction, persistence = rising_direction(steps), steps.persistence()

    def value_and_lean(shift: jax.Array) -> jax.Array:
        moved = ray._replace(spot=ray.spot * jnp.exp(shift))
        if steps.decay is not None:
            moved = moved._replace(returns=ray.returns + (timeline.on_dates(persistence) - 1) * shift)
        zero, one = jnp.zeros(()), jnp.ones(())
        return jnp.stack(
            jax.jvp(lambda mean: option.smoothed_value(moved._replace(mean=mean), rates)[0], (zero,), (one,))
        )

    slopes, unmoved = (jax.jacfwd if len(ray.spot) <= 2 else jax.jacrev)(value_and_lean), jnp.zeros_like(ray.spot)
    first, leaning = slopes(unmoved)
    if option.reads_spot:  # its levels move with the spot, so the value changes only slowly
        nudges = np.eye(len(ray.spot)) * _NUDGE
        up, down = jnp.split(jax.vmap(slopes)(np.concatenate([nudges, -nudges]))[:, 0], 2)
        return SpotSlopes(first, (up - down) / (2 * _NUDGE), leaning)
    shares = _opening_shares(option, ray.spot, steps, timeline) * persistence
    across, along = (_score(steps, shares, x) for x in (normals - direction * ray.drawn, direction))
    return SpotSlopes(first, first[:, None] * across + leaning[:, None] * along, leaning)


def _first_step_noise(slopes: SpotSlopes, steps: GaussianSteps, normals: jax.Array) -> jax.Array:
    """0, with a derivative whose mean is 0: the effect of the first step's size along the path, less that by gamma.

    The two agree by Stein's lemma. Theta moves that size fast, and the first way gets noisy as the step shrinks.
    """
    direction, first_step = rising_direction(steps), steps.first_step()
    root = jax.vmap(lambda unit: first_step.shocks(unit[None])[0], out_axes=1)(jnp.eye(len(slopes.first)))
    across = (normals - direction * jnp.sum(direction * normals))[0]
    by_gamma = jnp.sum(slopes.second[:, :, None] * lax.stop_gradient(root), axis=1)
    noise = slopes.first[:, None] * across + slopes.leaning[:, None] * direction[0] - by_gamma
    return jnp.sum(jnp.where(jnp.isfinite(by_gamma.sum()), noise, 0.0) * (root - lax.stop_gradient(root)))


def _score(steps: GaussianSteps, shares: jax.Array, normals: jax.Array) -> jax.Array:
    scores = jnp.where(shares != 0, shares * steps.mean_scores(normals), 0.0).sum(axis=0)
    return jnp.where(jnp.abs(shares).sum(axis=0) > 0, scores, jnp.nan)


def _opening_shares(option: Triggered, spot: jax.Array, steps: GaussianSteps, timeline: Timeline) -> jax.Array:
    """The share of each step in taking up a move of the spot: by their variances, until a price first matters."""
    variances = steps.variances()
    spreads = timeline.on_dates(jnp.maximum(running_total(variances), _LEAST_VARIANCE))
    centres = timeline.on_dates(steps.log_returns(spot, jnp.zeros_like(variances)))
    gaps = [jnp.square(jnp.log(jnp.maximum(levels, 0.0) / spot) - centres) for levels in option.triggers(spot)]
    distances = functools.reduce(jnp.minimum, gaps) / spreads
    is_out_of_reach = distances >= jnp.where(jnp.isnan(distances), jnp.inf, distances).min(axis=0) + _OUT_OF_REACH
    is_out_of_reach &= (np.arange(len(distances)) < len(distances) - 1)[:, None]
    rows = np.arange(len(variances), dtype=np.float32)[:, None]
    last = jnp.where(is_out_of_reach, jnp.inf, timeline.on_dates(jnp.asarray(rows, float))).min(axis=0)
    if timeline.cash is not None:  # after a dividend, a move of the spot no longer moves all prices alike
        last = jnp.minimum(last, jnp.where(timeline.cash != 0, rows, jnp.inf).min(axis=0))
    shares = jnp.where(rows <= last, variances, 0.0)
    return ratio(shares, shares.sum(axis=0))
