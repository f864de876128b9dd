"""A user's loss as an integrand, and the layers of it whose means give the derivatives of VaR and ES."""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp

from jaxis.core.checks import NON_NEGATIVE, Number, as_flag, as_leaves, as_scalar, check_type
from jaxis.core.record import subtree
from jaxis.core.tree import static
from jaxis.core.user_data import UserData, as_user_data
from jaxis.expectation import Expectation
from jaxis.models.model import Model
from jaxis.options.option import Option
from jaxis.pricing.valuation import Valuation
from jaxis.runtime.closure import Closure
from jaxis.sampling.integrand import Integrand, Outcome


class Cut(NamedTuple):
    """A quantile, and the paths beyond it: those above `high`, and `share` of each from `low` to `high`."""

    quantile: jax.Array
    low: jax.Array
    high: jax.Array
    share: jax.Array

    def excess(self, loss: jax.Array) -> jax.Array:
        # Another program may round the same path's loss another way, and must still find it in its atom.
        slack = 4 * jnp.finfo(loss.dtype).eps * jnp.abs(self.quantile)
        share = jnp.where(loss > self.high + slack, 1.0, jnp.where(loss >= self.low - slack, self.share, 0.0))
        return share * (loss - self.quantile)


class Layer(NamedTuple):
    """The part of a loss between two quantiles.

    Hold those still, and the derivative of its mean is that of the integral of the quantile function between them.
    """

    lower: Cut
    upper: Cut

    def of(self, loss: jax.Array) -> jax.Array:
        return self.lower.excess(loss) - self.upper.excess(loss)


class Loss(Integrand):
    """An integrand whose value is a path's loss."""

    @abc.abstractmethod
    def layered(self, layer: Layer) -> Self:
        """With that layer of the loss as its value."""


class NoiseLoss(Expectation, Loss):
    layer: Layer | None = None

    def layered(self, layer: Layer) -> Self:
        return self._replace(layer=layer)

    def evaluate(self, *draws: jax.Array, survey_weight: jax.Array | float = 0.0) -> Outcome:
        loss = super().evaluate(*draws).value
        return Outcome(loss if self.layer is None else self.layer.of(loss))


class _AtHorizon(Option):
    """A loss as an option that is not discounted. Of `params`, only the arrays are left, by name."""

    closure: Closure = subtree()
    params: dict[str, jax.Array] = subtree()
    continuous: bool = static(False)
    layer: Layer | None = subtree()

    @property
    def discontinuous_in(self) -> tuple[str, ...]:  # type: ignore[override]
        return () if self.continuous else ("params", "closure")

    @property
    def numbers_in_user_code(self) -> int:
        return self.closure.numbers_made(n_shared=len(self.params))

    def for_assets(self, n_assets: int) -> Self:
        """A user's arrays keep their types."""
        return self._replace(maturity=as_leaves(self.maturity))

    def payoff(self, path: jax.Array) -> jax.Array:
        return jnp.asarray(self.closure(self.params, path[-1]), float)

    def present_value(self, path: jax.Array, rate: jax.Array) -> jax.Array:
        return self.payoff(path) if self.layer is None else self.layer.of(self.payoff(path))


class MarketLoss(Valuation, Loss):
    @classmethod
    def at(cls, horizon: Number, model: Model, loss: Callable[..., Any], params: Any, continuous: bool) -> Self:
        check_type("model", model, Model, "a model, such as `jaxis.Merton(...)`")
        check_type("loss", loss, Callable, "a function of the spots at the horizon")
        maturity, continuous = as_scalar("horizon", horizon, NON_NEGATIVE), as_flag("continuous", continuous)

        def trace(data: UserData) -> Closure:
            def call(arrays: dict[str, jax.Array], spots: jax.Array) -> object:
                value = loss(spots) if params is None else loss(spots, data.rebuilt(arrays))
                return value[0] if isinstance(value, jax.Array) and value.shape == (1,) else value

            return Closure.of(
                "loss", call, data.arrays, jax.ShapeDtypeStruct((model.n_assets,), jnp.result_type(float))
            )

        data, closure = UserData.with_trace(as_user_data("params", params), trace)
        closure.check_result("loss", (), "one number")
        return cls.of(model, _AtHorizon(maturity=maturity, closure=closure, params=data.arrays, continuous=continuous))

    def layered(self, layer: Layer) -> Self:
        return self._replace(option=self.option._replace(layer=layer))

    def _refusal(self, name: str) -> str:
        return "Autodiff would miss the jumps of `loss`. If it has none, pass `continuous=True`."
