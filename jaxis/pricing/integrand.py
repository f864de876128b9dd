"""The discounted payoff of one path, and the choice of estimator for its derivatives."""

from collections.abc import Iterator
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import lax

from jaxis.core.checks import check_type, show
from jaxis.core.limits import MAX_INTENSITY, MAX_NUMBERS_A_PATH
from jaxis.core.record import Condition, Record
from jaxis.core.tree import static
from jaxis.engine.problem import Outcome, Problem
from jaxis.models.gaussian import GaussianModel
from jaxis.models.model import Model
from jaxis.noise.continuous import Uniform
from jaxis.noise.poisson import INTENSITY
from jaxis.noise.source import Source, step_lengths
from jaxis.numerics.special import quotient
from jaxis.options.conditional import Conditional
from jaxis.options.option import Option
from jaxis.pricing.conditioning import split
from jaxis.pricing.likelihood import likelihood_ratio, spot_slope, with_spot


def _intensities(record: Record) -> Iterator[tuple[str, Any]]:
    for name, value in record.__dict__.items():
        if isinstance(value, Record):
            yield from _intensities(value)
        elif record.domain_of(name) is INTENSITY:
            yield name, value


class Valuation(Problem, Record):
    """Derivatives are pathwise, unless `scored`. Then the path is held still and its density moves."""

    model: Model
    option: Option
    conditions: bool = static(False)
    relies_on_smoothing: bool = static(False)  # a step of the payoff moves, and conditioning must hide it
    scored: bool = static(False)
    nudges_spot: bool = static(False)  # the last source then gives the signs for `spot_slope`

    @classmethod
    def of(cls, model: Model, option: Option, **fields: Any) -> Self:
        check_type("model", model, Model, "a model, such as `jaxis.Merton(...)`")
        check_type("option", option, Option, "an option, such as `jaxis.European(...)`; wrap a function in `Payoff`")
        for record in (model, option):
            record.check_ranks()  # a stack of them has not been through the constructor
        option = option.for_assets(model.n_assets)
        model = model.for_option(option.maturity, option.n_dates)
        if (size := option.n_dates * model.numbers_per_date()) > MAX_NUMBERS_A_PATH:
            raise ValueError(
                f"The option's dates (`n_steps` or `times`) and the model's assets make {size:,} numbers a path, "
                f"and at most {MAX_NUMBERS_A_PATH:,} are allowed. Use fewer."
            )
        return cls(model=model, option=option, **fields)

    def _conditions(self) -> Iterator[Condition]:
        for name, intensity in _intensities(self.model):
            expected = intensity * self.option.maturity
            yield Condition(
                expected <= MAX_INTENSITY,
                lambda name=name, expected=expected: (  # type: ignore[misc]
                    f"`{name}` times `maturity` may be at most {MAX_INTENSITY:,.0f} jumps a path, got {show(expected)}."
                ),
            )

    @property
    def contract(self) -> Any:
        """The option as it is priced."""
        return self.option

    def is_valid(self) -> jax.Array:
        return jnp.all(jnp.array([self.has_valid_values(), *(source.has_valid_values() for source in self.noise())]))

    def is_certain(self) -> Any:
        return (self.option.maturity == 0) | self.model.is_deterministic()

    def step_bias(self, size: jax.Array, rms: jax.Array) -> jax.Array | float:
        return self.model.step_bias(self.contract.dates(), size, rms, self.option.is_continuous)

    def conditioned(self, wanted: bool) -> Self:
        is_possible = isinstance(self.model, GaussianModel) and isinstance(self.option, Conditional)
        return self._replace(conditions=wanted and is_possible)

    @property
    def is_conditioned(self) -> bool:
        return self.conditions

    def noise(self) -> tuple[Source, ...]:
        sources = self.model.noise(self.contract.dates())
        check_type("model.noise(times)", sources, tuple | list, "a tuple of sources")
        return (*sources, *[Uniform((2, self.model.n_assets))] * self.nudges_spot)

    def evaluate(self, *draws: Any) -> Outcome:
        outcome = self._outcome(draws)
        if outcome.score is None:
            return outcome
        central = lax.stop_gradient(self)._outcome(jax.tree.map(jnp.zeros_like, draws))
        baseline = lax.stop_gradient(central.value * jnp.exp(central.log_scale))
        return outcome._replace(baseline=jnp.where(jnp.isfinite(baseline), baseline, 0.0))

    def _outcome(self, draws: tuple[Any, ...]) -> Outcome:
        if self.conditions:
            return self._averaged(*self.model_draws(draws))
        if self.scored:
            return self._scored(draws)
        if isinstance(self.model, GaussianModel):
            normals, *others = self.model_draws(draws)
            steps, spot = self.model.checked_steps(self.contract.dates(), *others), self.model.spot_vector
            prices, score = spot * jnp.exp(steps.log_returns(spot, normals)), steps.score
        else:
            prices, score = self.prices(*self.model_draws(draws)), None
        value = self.contract.present_value(with_spot(self.model.spot_vector, prices), self.model.rate)
        return Outcome(value, controls=self._controls(prices), score=score)

    def model_draws(self, draws: tuple[Any, ...]) -> tuple[Any, ...]:
        return draws[:-1] if self.nudges_spot else draws

    def prices(self, *draws: Any) -> jax.Array:
        dates = self.contract.dates()
        prices, shape = self.model.path(dates, *draws), (len(dates), self.model.n_assets)
        if prices.shape != shape and not (prices.shape == shape[:1] and shape[1] == 1):
            raise ValueError(f"`model.path` must return prices of shape {shape}, got {prices.shape}.")
        return prices.reshape(shape)

    def _controls(self, prices: jax.Array) -> jax.Array | None:
        """Prices over their forwards: at the last date, and on average."""
        if not self.model.is_standard:
            return None
        forwards = self.model.spot_vector * jnp.exp(self.model.carry_rate * self.contract.dates()[:, None])
        excess = quotient(prices, forwards) - 1
        return jnp.stack([excess[-1].mean(), excess.mean()])

    def _averaged(self, normals: jax.Array, *others: Any) -> Outcome:
        model: Any = self.model
        option, spot = self.contract, model.spot_vector
        steps = model.checked_steps(option.dates(), *others)
        fan, _, drawn = split(steps, spot, normals, option)
        average, discount = option.conditional_mean(fan), jnp.exp(-model.rate * option.maturity)
        is_smoothed = not self.relies_on_smoothing or jnp.any(fan.loading[-1] != 0) | self.is_certain()
        return Outcome(
            value=discount * average.value,
            log_scale=average.log_scale,
            magnitude=discount * average.magnitude,
            unconditioned=option.present_value(
                with_spot(spot, spot * jnp.exp(fan.returns + fan.loading * drawn)), model.rate
            ),
            is_differentiable=is_smoothed,
            score=steps.score,
        )

    def _scored(self, draws: tuple[Any, ...]) -> Outcome:
        model: Any = self.model
        (normals, *others), option, spot = self.model_draws(draws), self.contract, model.spot_vector
        steps = model.checked_steps(option.dates(), *others)
        fixed, still_steps = lax.stop_gradient((spot, steps))
        prices = fixed * jnp.exp(still_steps.log_returns(fixed, normals))
        value = option.present_value(with_spot(fixed, prices), model.rate)
        if self.nudges_spot:
            slope = spot_slope(
                lambda row: option.present_value(with_spot(row, prices), model.rate),
                fixed,
                still_steps,
                draws[-1][0],
            )
            value = value + jnp.sum(lax.stop_gradient(slope) * (spot - fixed) / fixed)
        factor, has_density = likelihood_ratio(steps, spot, normals, step_lengths(option.dates()))
        controls = self._controls(prices)
        return Outcome(
            value * factor,
            controls=None if controls is None else controls * factor,
            is_differentiable=has_density,
            score=steps.score,
        )

    def for_derivatives(self, moving: Self) -> Self:
        def moves(*names: str) -> list[str]:
            return [name for name in names if any(jax.tree.leaves(getattr(moving.option, name, None)))]

        if getattr(self.option, "times", None) is not None and (names := moves("times", "maturity")):
            raise NotImplementedError(
                f"There is no derivative in `{names[0]}` for an option with `times`. "
                "Use `n_steps`, or the theta of `jaxis.greeks`, which moves all dates together."
            )
        names, self = moves(*self.option.discontinuous_in), self._replace(model=self.model.for_derivatives())
        if self.option.is_continuous or not (names or self._moves_paths(moving)):
            return self
        if self._is_smoothed():
            return self._replace(relies_on_smoothing=True)
        if names:
            raise NotImplementedError(self._refusal(names[0]))
        if not isinstance(self.model, GaussianModel):
            raise NotImplementedError(
                f"Autodiff would miss the jumps of this payoff, and `{type(self.model).__name__}` declares no density. "
                "Subclass `jaxis.GaussianModel`, or pass `continuous=True` to a `Payoff` that is."
            )
        return self._replace(conditions=False, scored=True, nudges_spot=self.option.reads_spot and moving.model.spot)

    def _is_smoothed(self) -> bool:
        """Whether conditioning surely moves every price that a step of the payoff depends on.

        With several assets it may not, and under mean reversion it barely moves the early dates.
        """
        option: Any = self.option
        return self.conditions and self.model.n_assets == 1 and (self.model.is_standard or not option.has_kinks)

    @property
    def has_steady_rates(self) -> bool:
        return self.model.is_standard

    def _moves_paths(self, moving: Self) -> bool:
        return any(jax.tree.leaves(moving.model)) or moving.option.maturity

    def _refusal(self, name: str) -> str:
        if name in ("params", "_closure"):
            what = "`params`" if name == "params" else "what `fn` closes over"
            return f"Autodiff in {what} would miss the jumps of `fn`. If it has none, pass `continuous=True`."
        remedy = 'Use `method="auto"` on one asset, or take' if isinstance(self.option, Conditional) else "Take"
        return f"The payoff jumps as `{name}` moves, which autodiff would miss. {remedy} a finite difference."

    def undefined_leaves(self) -> Self:
        flags = super().undefined_leaves()
        return flags._replace(
            model=flags.model._replace(**dict(self.model.fields_without_slope())),
            option=flags.option._replace(maturity=self.option.maturity == 0),
        )
