"""The estimator for early exercise: the cash flow under a learnt rule, with two martingales as controls.

Each control is a martingale that stops when the path does: the European price, and the gains of the rule's hedge.
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp

from jaxis.core.checks import Number
from jaxis.estimators.estimator import Draws, Estimator
from jaxis.estimators.european import EuropeanPrice, european_price
from jaxis.estimators.exercise_dates import with_bias_of_dates
from jaxis.estimators.likelihood import with_spot
from jaxis.estimators.pathwise import Pathwise
from jaxis.estimators.scored import Scored
from jaxis.estimators.steering import Steered
from jaxis.exercise.features import Features, Situation
from jaxis.exercise.regression import Regression
from jaxis.exercise.rule import Rule
from jaxis.models.gaussian import GaussianModel
from jaxis.models.model import Model, as_prices
from jaxis.models.walk import WalkModel
from jaxis.noise.continuous import Normal
from jaxis.numerics.special import quotient
from jaxis.options.exercise import EarlyExercise
from jaxis.runtime.slopes import without_tangents
from jaxis.sampling.integrand import Outcome


class Scene(NamedTuple):
    """One path, with a row for today and for each date."""

    situations: Situation
    gains: jax.Array  # from holding one of each asset over the next step, discounted; their mean is 0
    score: jax.Array | None  # as from `Estimator.outcome`


class Stopping(Estimator):
    option: EarlyExercise

    def discounts(self) -> jax.Array:
        return jnp.exp(-self.zero_rates() * self.option.payment_dates())

    @property
    def european(self) -> EuropeanPrice | None:
        return european_price(self.model, self.option)

    def scene(self, draws: Draws) -> Scene:
        """`draws` are the model's."""
        model, timeline, spot, score = self.model, self.timeline, self.model.spot_as_vector, None
        if isinstance(model, GaussianModel):
            steps, score = model.checked_steps(timeline.times, *draws[1:], scored=self.is_differentiated)
            prices, unpaid = timeline.prices(steps, spot, draws[0]), steps.prices(spot, draws[0])
            surprises = steps.shocks(draws[0])
        else:
            prices, surprises = self.prices(*draws), self._first_normals(draws)
            unpaid = prices if timeline.cash is None else as_prices(model.path(timeline.times, *draws), surprises.shape)
        path = with_spot(spot, prices)
        if model.has_built_in_law:
            returns = self._excess_returns(timeline.on_dates(unpaid))
        else:
            returns = jnp.diff(timeline.on_dates(jnp.cumsum(surprises, axis=0)), axis=0, prepend=0.0)
        gains = self.discounts()[:-1, None] * path[:-1] * returns
        return Scene(self._seeing(draws).option.situations(path), gains, score)

    def _first_normals(self, draws: Draws) -> jax.Array:
        """Of a model that promises nothing of its prices, only Brownian increments are sure to have a mean of 0."""
        shape, first = (len(self.timeline.times), self.model.n_assets), self.model.noise(self.timeline.times)[0]
        if isinstance(first, Normal) and first.dates is not None and first.cells == shape:
            return draws[0].reshape(shape)
        return jnp.zeros(shape)

    def _excess_returns(self, unpaid: jax.Array) -> jax.Array:
        """From the prices that the path would have with no cash dividends."""
        times = self.option.payment_dates()
        deflated = with_spot(self.model.spot_as_vector, unpaid) * jnp.exp(
            -self.model.carry(times).reshape(len(times), -1)
        )
        is_alive = deflated[:-1] > 0
        return jnp.where(is_alive, quotient(deflated[1:] - deflated[:-1], jnp.where(is_alive, deflated[:-1], 1.0)), 0.0)

    def _seeing(self, draws: Draws) -> Self:
        """With an option that knows this path's state, and the dividends."""
        timeline = self.timeline
        state = timeline.on_dates(jax.lax.stop_gradient(self.model.exercise_state(timeline.times, *draws)))
        cash = None if timeline.cash is None else jnp.pad(timeline.on_dates(timeline.cash), ((1, 0), (0, 0)))
        # Today's state is the same on all paths, so any constant will do for it.
        return self._replace(option=self.option._replace(state=jnp.pad(state, ((1, 0), (0, 0))), cash=cash))

    def worth(self, scene: Scene, start: Number = 0) -> Outcome:
        """The discounted cash flow from waiting on row `start` and then following the rule, and its two controls."""
        option, path, european = self.option, scene.situations, self.european
        course = option.course(path, start)
        value = jnp.sum(self.discounts() * option.cash_flows(path, course))
        move = jnp.zeros(())
        if european is not None:
            at_start = european.on_row(jnp.where(jnp.arange(len(path.time)) == start, 1.0, 0.0), path)
            pairs = zip(option.schedule_weights, course.stops, strict=True)
            move = sum(weight * european.on_row(stops, path) for weight, stops in pairs) - at_start
        controls = jnp.stack([move, jnp.sum(course.holdings * scene.gains)])
        return Outcome(value, magnitude=0.0 if european is None else european.magnitude, controls=controls)

    def _as_any_payoff(self, draws: Draws) -> Estimator:
        """With the rule's decisions a part of the payoff, and no controls of ours."""
        kind: type[Estimator] = Steered if isinstance(self.model, WalkModel) else Scored if self.scored else Pathwise
        return kind.with_fields_of(self._seeing(self.model_draws(draws)))

    def outcome(self, draws: Draws, survey_weight: Number) -> tuple[Outcome, jax.Array | None]:
        if self.scored:
            outcome, score = self._as_any_payoff(draws).outcome(draws, survey_weight)
            return outcome._replace(controls=None), score
        model, draws = self.model, self.model_draws(draws)
        scene, has_slopes = self.scene(draws), True
        if isinstance(model, WalkModel) and self.is_differentiated:
            has_slopes = model.walk(self.timeline.times, *draws[1:], has_slopes=True).is_continuous
        return self.worth(scene)._replace(is_differentiable=has_slopes), scene.score

    def gamma(self, draws: Draws) -> jax.Array:
        return self._as_any_payoff(draws).gamma(draws)

    def step_bias(self) -> jax.tree_util.Partial | None:
        return with_bias_of_dates(super().step_bias(), self.model, self.option)


def with_blank_rule(model: Model, option: EarlyExercise, n_rows: int) -> EarlyExercise:
    """The option as it is priced, with a rule of the shape that it will have once it is learnt."""
    n_states = _state.eval_shape(model, jax.ShapeDtypeStruct((n_rows,), jnp.result_type(float))).shape[1]
    regression = (option.rule or Regression()).traced(model.n_assets, n_states)
    features = Features(
        underlying=option.underlying(model.spot), regression=regression, n_assets=model.n_assets, n_states=n_states
    )
    blank = Rule.blank(features, option.n_dates, len(option.schedule_weights))
    return option._replace(rule=None, features=without_tangents(features), learnt=blank)


@jax.jit
def _state(model: Model, times: jax.Array) -> jax.Array:
    return model.exercise_state(times, *(jax.tree.map(jnp.zeros_like, x.draw_type()) for x in model.noise(times)))
