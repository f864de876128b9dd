"""Second derivatives in the log spots, on one path.

Autodiff twice gives 0 at a kink. So the outer derivative holds the path still and moves its
density, except along what conditioning has already made smooth.
"""

from typing import cast

import jax
import jax.numpy as jnp

from jaxis.models.gaussian import GaussianModel, GaussianSteps
from jaxis.options.conditional import Conditional
from jaxis.pricing.dividend_conditioning import Tangent
from jaxis.pricing.likelihood import opening, spot_scores, spot_slope, with_spot
from jaxis.pricing.valuation import Valuation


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


def _plain(
    valuation: Valuation, steps: GaussianSteps, normals: jax.Array, coins: jax.Array
) -> tuple[jax.Array, jax.Array]:
    option, spot, timeline = valuation.contract, valuation.model.spot_as_vector, valuation.timeline
    step, its_normals, gearing = opening(steps, spot, normals, timeline)
    unmoved, persistence = timeline.prices(steps, spot, normals), steps.persistence()

    def scores_of(normals: jax.Array) -> jax.Array:
        return spot_scores(step, normals) if gearing is None else gearing * spot_scores(step, normals)

    def prices(shift: jax.Array | float) -> jax.Array:
        if timeline.cash is None:
            return unmoved * jnp.exp(persistence * shift)
        return timeline.prices(steps, spot * jnp.exp(shift), normals)

    def value(row: jax.Array, shift: jax.Array | float = 0.0, row_moves: bool = True) -> jax.Array:
        smooth, row = option.on_one_side(spot, row)
        path = with_spot(row * jnp.exp(shift) if row_moves else row, prices(shift))
        return smooth.present_value(path, valuation.zero_rates())

    scores = scores_of(its_normals)

    def slopes(row: jax.Array) -> jax.Array:
        if not valuation.scored:
            return jax.grad(value, argnums=1)(row, jnp.zeros_like(spot))
        return value(row) * scores + (spot_slope(value, row, step, coins[0]) if valuation.nudges_spot else 0.0)

    first = slopes(spot)
    second = first[:, None] * scores + (spot_slope(slopes, spot, step, coins[1]) if valuation.nudges_spot else 0.0)
    if gearing is not None:  # it falls as the spot rises
        along_path = value(spot) * scores if valuation.scored else jax.grad(value, 1)(spot, jnp.zeros_like(spot), False)
        second = second + jnp.eye(len(spot)) * (along_path * (1 - gearing))
    if valuation.scored:
        # The scores are linear in the normals, and themselves move with the spot.
        roots = jax.vmap(lambda unit: scores_of(unit[None]))(jnp.eye(len(spot)))
        return first, second - value(spot) * jnp.sum(roots[:, :, None] * roots[:, None, :], axis=0)
    certain = jax.hessian(value, argnums=1)(spot, jnp.zeros_like(spot))
    return first, jnp.where(valuation.is_certain(), certain, second)


def gamma(valuation: Valuation, draws: tuple[jax.Array, ...]) -> jax.Array:
    """`spot[i] * spot[j]` times the second derivative in those spots, flat."""
    model = cast(GaussianModel, valuation.model)
    (normals, *others), dates = valuation.model_draws(draws), valuation.timeline.times
    # These formulas need steps that do not depend on the spot. If a user's do, NaN refuses gamma.
    steps, _ = (model if model.has_built_in_law else model._replace(spot=model.spot * jnp.nan)).checked_steps(
        dates, *others
    )
    if valuation.conditions_exactly:
        first, second = _averaged(valuation, steps, normals)
    elif valuation.conditions:  # the tilt leaves it to conditioning to reach the paths that pay
        fan, direction, drawn = valuation.split(steps, normals)
        tangent = Tangent.of(fan, cast(Conditional, valuation.contract), valuation.timeline)
        shifted = _plain(valuation, steps, normals + tangent.shift * direction, draws[-1])
        first, second = (tangent.weight(drawn) * slopes for slopes in shifted)
    else:
        first, second = _plain(valuation, steps, normals, draws[-1])
    is_defined = ~jnp.isnan(jnp.sum(steps.mean + steps.scale))
    return jnp.where(is_defined, (second + second.T) / 2 - jnp.eye(len(first)) * first, jnp.nan).ravel()
