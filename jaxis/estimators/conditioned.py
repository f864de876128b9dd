"""The estimator that averages the payoff over one normal in closed form."""

import functools

import jax
import jax.numpy as jnp
from jax import lax

from jaxis.core.checks import Number
from jaxis.estimators.conditioning import Split, split
from jaxis.estimators.dividend_conditioning import Tangent, corrected_mean, exact_mean, split_with_dividends
from jaxis.estimators.likelihood import spot_scores
from jaxis.estimators.pathwise import GaussianPath, Pathwise, Slopes
from jaxis.estimators.survival import surviving_if_better
from jaxis.models.gaussian import GaussianModel
from jaxis.models.model import Model
from jaxis.numerics.special import ratio, safe_sqrt
from jaxis.options.conditional import Average, Conditional, Fan
from jaxis.options.option import Option
from jaxis.options.vanilla import Digital, European
from jaxis.runtime.slopes import held_still
from jaxis.sampling.integrand import Outcome


class Conditioned(Pathwise):
    option: Conditional

    @staticmethod
    def suits(model: Model, option: Option) -> bool:
        has_a_mean = model.has_built_in_law and (option.is_continuous or isinstance(option, Digital))
        takes_dividends = model.cash_dividends is None or has_a_mean  # see `dividend_conditioning`
        return isinstance(model, GaussianModel) and isinstance(option, Conditional) and takes_dividends

    @property
    def is_exact_mean(self) -> bool:
        return self.model.cash_dividends is None or isinstance(self.option, European | Digital)

    @property
    def hides_steps(self) -> bool:
        """Whether no step of the payoff is left. Its normal may barely move an early date, or one of many assets."""
        return self.model.n_assets == 1 and not self.option.has_kinks

    def on_path(self, path: GaussianPath, survey_weight: Number) -> Outcome:
        averaged = functools.partial(self._averaged, path, survey_weight)
        if not self.model.has_built_in_law or self.model.cash_dividends is not None:
            return averaged()
        spot = self.model.spot_as_vector
        return surviving_if_better(path.steps, spot, path.normals, self.option, self._discount(), averaged)

    def _discount(self) -> jax.Array:
        return jnp.exp(-self.zero_rates() * self.option.payment_dates())

    def _split(self, path: GaussianPath) -> Split:
        spot, timeline = self.model.spot_as_vector, self.timeline
        if timeline.cash is None:
            return split(path.steps, spot, path.normals, self.option)
        return split_with_dividends(path.steps, spot, path.normals, self.option, timeline)

    def _conditional_mean(self, fan: Fan, drawn: jax.Array) -> Average:
        option, timeline = self.option, self.timeline
        if timeline.cash is None:
            return option.conditional_mean(fan)
        if isinstance(option, European | Digital):
            return exact_mean(option, fan, timeline.cash)
        return corrected_mean(option, fan, drawn, timeline)

    def _averaged(self, path: GaussianPath, survey_weight: Number) -> Outcome:
        fan, _, drawn = self._split(path)
        average, discount = self._conditional_mean(fan, drawn), self._discount()
        value = discount * average.value
        still, held_fan, held_drawn, held_value, probability = held_still(
            (self, fan[:3], drawn, value, average.probability)
        )
        timeline = still.timeline

        def surprise() -> jax.Array:
            """How far the plain payoff of this path lies from its mean on those that pay."""
            spot, returns, loading = held_fan
            prices = timeline.net_of_dividends(spot * jnp.exp(returns + loading * held_drawn))
            plain = still.present_value(spot, prices)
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
            is_differentiable=not self.payoff_steps or self._moves_last_price(fan) | self.is_certain(),
        )

    def _moves_last_price(self, fan: Fan) -> jax.Array:
        return jnp.any(self.timeline.on_dates(fan.loading)[-1] != 0)

    def spot_slopes(self, path: GaussianPath) -> Slopes:
        """Autodiff twice along what conditioning has made smooth, and a score across it."""
        fan, direction, drawn = self._split(path)
        if not self.is_exact_mean:  # the tilt leaves it to conditioning to reach the paths that pay
            tangent = Tangent.of(fan, self.option, self.timeline)
            first, second = super().spot_slopes(path._replace(normals=path.normals + tangent.shift * direction))
            return tangent.weight(drawn) * first, tangent.weight(drawn) * second
        spot, persistence, discount = self.model.spot_as_vector, path.steps.persistence(), self._discount()

        def slopes(spot_shift: jax.Array, path_shift: jax.Array) -> jax.Array:
            def value(shift: jax.Array) -> jax.Array:
                total = spot_shift + shift
                returns = fan.returns + path_shift + persistence * shift - total
                moved = fan._replace(spot=spot * jnp.exp(total), returns=returns, is_second_order=True)
                return discount * self._conditional_mean(moved, drawn).value

            return jax.grad(value)(jnp.zeros_like(spot))

        is_smooth = jnp.any(direction != 0) | self.is_certain()
        scores = jnp.where(is_smooth, 0.0, spot_scores(path.steps, path.normals))
        first, change = jax.linearize(slopes, jnp.zeros_like(spot), jnp.zeros_like(persistence))
        columns = jax.vmap(lambda unit: change(unit, jnp.where(is_smooth, persistence * unit, 0.0)))(jnp.eye(len(spot)))
        return first, columns + scores[:, None] * first

    def slopes_on_lean_steps(self, path: GaussianPath) -> Slopes:
        return self.spot_slopes(path) if self.is_exact_mean and self.hides_steps else self.slopes_by_differences(path)
