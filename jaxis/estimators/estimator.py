"""How one path becomes an outcome. This plainest way suits any model, and each other way is a subclass."""

from typing import Any, Self

import chex
import jax
import jax.numpy as jnp

from jaxis.core.checks import Number
from jaxis.core.tree import Tree, static
from jaxis.estimators.likelihood import for_scores, with_spot
from jaxis.estimators.timeline import Timeline
from jaxis.market.curve import mean_until
from jaxis.models.gaussian import GaussianModel
from jaxis.models.model import Model, as_prices
from jaxis.noise.continuous import UntiltedUniform
from jaxis.noise.source import Source, step_lengths
from jaxis.numerics.special import quotient
from jaxis.options.option import Option
from jaxis.sampling.integrand import Outcome

Draws = tuple[Any, ...]  # one of each source


class Estimator(Tree):
    """The discounted payoff of the model's path. Derivatives follow the path, unless `scored`."""

    model: Model
    option: Option
    is_differentiated: bool = static(False)
    payoff_steps: bool = static(False)  # as an input moves, so that the estimator must hide or weigh the step
    scored: bool = static(False)  # the path is held still, and its density moves
    nudges_spot: bool = static(False)  # the last source then gives the signs for `spot_slope`
    has_gamma: bool = static(False)  # whether `gamma` is wanted, so that `outcome` may give it as its extras

    @property
    def timeline(self) -> Timeline:
        return Timeline.of(self.model, self.option.dates())

    def noise(self) -> tuple[Source, ...]:
        sources = [source.for_model() for source in self.model.noise(self.timeline.times)]
        return (
            *(map(for_scores, sources) if self.scored else sources),
            *[UntiltedUniform((2, self.model.n_assets))] * self.nudges_spot,
        )

    def model_draws(self, draws: Draws) -> Draws:
        """As `model.path` takes them."""
        return draws[:-1] if self.nudges_spot else draws

    def outcome(self, draws: Draws, survey_weight: Number) -> tuple[Outcome, jax.Array | None]:
        """If some draws are held still, it comes with a 0 whose derivative is their score."""
        return Outcome(self.present_value(self.model.spot_as_vector, self.prices(*draws))), None

    def gamma(self, draws: Draws) -> jax.Array:
        """`spot[i] * spot[j]` times the second derivative in those spots, flat."""
        raise NotImplementedError

    @property
    def is_exact_mean(self) -> bool:
        """Whether one normal is integrated out, with nothing of it left to draw."""
        return False

    def step_bias(self) -> jax.tree_util.Partial | None:
        return self.model.bound_on_step_bias(self.timeline.times, self.option.is_continuous)

    def undefined_in_option(self, flags: Any) -> Any:
        """`flags`, which mark the option's leaves that have no derivative, with any more."""
        return flags

    @property
    def prices_are_positive(self) -> bool:
        """Or 0, at the least."""
        return self.model.has_built_in_law or isinstance(self.model, GaussianModel)

    def is_certain(self) -> jax.Array:
        is_known = self.option.is_certain(self.prices_are_positive, self.model.spot)
        return (self.option.maturity == 0) | self.model.is_deterministic() | is_known

    def at_spot(self, spot: jax.Array) -> Self:
        return self._replace(model=self.model._replace(spot=spot.reshape(jnp.shape(self.model.spot))))

    def zero_rates(self) -> jax.Array:
        """To each of the option's payments, or one for all."""
        return mean_until(self.model.rate, self.option.payment_dates())

    def prices(self, *draws: jax.Array) -> jax.Array:
        """On the option's dates."""
        timeline = self.timeline
        times, shape = timeline.times, (len(timeline.times), self.model.n_assets)
        if timeline.cash is None:
            return timeline.on_dates(as_prices(self.model.path(times, *draws), shape))
        prices = self.model.path_with_dividends(times, jnp.broadcast_to(timeline.cash, shape), *draws)
        return timeline.on_dates(as_prices(prices, shape))

    def present_value(self, row: jax.Array, prices: jax.Array) -> jax.Array:
        """The option reads `row` as its row 0."""
        chex.assert_shape(prices, (self.option.n_dates, self.model.n_assets))
        return self.option.present_value(with_spot(row, prices), self.zero_rates())

    def controls(self, prices: jax.Array) -> jax.Array | None:
        """Each row's prices with no cash dividends, over their forwards: at the last date, and on average."""
        if not self.model.has_built_in_law:
            return None
        dates = self.timeline.times
        forwards = self.model.spot_as_vector * jnp.exp(self.model.carry(dates).reshape(len(dates), -1))
        excess, is_new = quotient(prices, forwards) - 1, step_lengths(dates)[:, None] > 0
        return jnp.stack([excess[-1].mean(), jnp.where(is_new, excess, 0.0).mean()])


def with_score(outcome: Outcome, score: jax.Array) -> Outcome:
    """`score` is 0, and carries the slope of a log density."""
    controls = None if outcome.controls is None else outcome.controls * (1 + score)
    return outcome._replace(value=outcome.value * (1 + score), controls=controls)
