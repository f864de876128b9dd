"""Continuous watching where the steps depend on the price: a bridge from row to row, with the variance midway."""

import dataclasses
from collections.abc import Sequence
from typing import Any, cast

import jax
import jax.numpy as jnp
from jax import lax

from jaxis.core.checks import Number
from jaxis.estimators.likelihood import LEAST_NUDGE, with_spot
from jaxis.estimators.steering import Steering
from jaxis.estimators.watching import Watch
from jaxis.models.walk import Walk, WalkModel
from jaxis.numerics.bridges import Bridges
from jaxis.numerics.special import quotient
from jaxis.options.watched import WIPED_OUT, Passage, Watched, Worth
from jaxis.sampling.integrand import Outcome


@dataclasses.dataclass(frozen=True)
class _Bridging(Steering):
    option: Watched
    uniforms: jax.Array | None

    @property
    def reads_spot(self) -> bool:
        return self.option.plain.reads_spot

    def value(self, spot: jax.Array, row: jax.Array, prices: jax.Array) -> jax.Array:
        return self.worth(spot, row, prices)[0].value

    def worth(self, spot: jax.Array, row: jax.Array, prices: jax.Array) -> tuple[Worth, jax.Array]:
        """With it comes whether it is continuous: a bridge with no variance reaches a barrier surely, or not at all."""
        origin, timeline, is_alive = lax.stop_gradient(row), self.timeline, prices > 0

        def logs(prices: jax.Array) -> jax.Array:
            return jnp.where(prices > 0, jnp.log(quotient(jnp.where(prices > 0, prices, origin), origin)), WIPED_OUT)

        starts = logs(with_spot(spot, prices[:-1]))
        ends = logs(prices if timeline.cash is None else jnp.where(is_alive, prices + timeline.cash, 0.0))
        middles = origin * jnp.exp(jnp.where(is_alive, (starts + ends) / 2, 0.0))
        variances, skews = (
            jnp.where(is_alive, x[:, None], 0.0) for x in self.model.bridge_variances(timeline.times, middles[:, 0])
        )
        bridges = Bridges(starts, ends, variances, skews, self.uniforms)
        first, others = (jax.tree.map(lambda x, at=at: x[at], bridges) for at in (0, slice(1, None)))
        rest = self.option.gather(self.option.measure(row, others, None))
        passage = Passage(with_spot(row, timeline.on_dates(prices)), first, rest, None)
        is_blurred = jnp.where(is_alive & (timeline.lengths > 0)[:, None], variances, 1.0).min() > 0
        is_continuous = is_blurred & (is_alive[-1, 0] | ~jnp.any(self.option.steps_at_zero()))
        return self.option.worth(passage, self.zero_rates), is_continuous | self.model.is_deterministic()

    def nudge(self, walk: Walk) -> jax.Array:
        """It stops short of a barrier."""
        bounds = [jnp.abs(x).min() for x in self.option.bounds(self.model.spot_as_vector) if x is not None]
        room = lax.stop_gradient(jnp.stack(bounds).min()) / 2
        return jnp.minimum(super().nudge(walk), jnp.maximum(room, LEAST_NUDGE / 10))


class WalkWatch(Watch):
    """A `Watch` for a `WalkModel`. Where the payoff steps on its dates, the path is steered to the same prices."""

    def _bridging(self, all_draws: Sequence[Any]) -> _Bridging:
        model, rates = cast(WalkModel, self.model), self.zero_rates()
        return _Bridging(model, self.option, self.timeline, rates, self.holds, self._sorted(all_draws).uniforms)

    def outcome(self, all_draws: Sequence[Any], survey_weight: Number) -> tuple[Outcome, None]:
        bridging, draws, spot = self._bridging(all_draws), self.model_draws(all_draws), self.model.spot_as_vector
        value, prices, score, has_slopes = bridging.walked(draws, self.is_differentiated)
        worth, is_continuous = bridging.worth(spot, spot, prices)
        if score is not None:
            value = value + (value - bridging.central_value(draws)) * score
        variates = None
        if self.timeline.cash is None:
            variates = cast(jax.Array, self.controls(prices)) * (1 if score is None else 1 + score)
        outcome = Outcome(
            value=value,
            magnitude=worth.magnitude,
            plain_size=worth.plain_size,
            controls=variates,
            is_differentiable=has_slopes & is_continuous,
        )
        return outcome, None

    def gamma(self, all_draws: Sequence[Any]) -> jax.Array:
        return self._bridging(all_draws).gamma(self.model_draws(all_draws))

    def undefined_in_option(self, flags: Watched) -> Watched:
        """A level at which the payoff steps has no density to move."""
        names = self.option.plain.discontinuous_in if self.option.has_edges else ()
        refused = {name: True for name in names if getattr(self.option.plain, name) is not None}
        return flags._replace(plain=flags.plain._replace(**refused))
