"""A calibration as a least-squares problem: the residuals of a model's values, and their Jacobian."""

from collections.abc import Callable, Hashable
from typing import Any, NamedTuple, Self

import chex
import jax
import jax.numpy as jnp
import numpy as np

from jaxis.calibration.coordinates import Field, decode, read
from jaxis.calibration.groups import FourierGroup, Selection, Values
from jaxis.core.checks import as_leaves
from jaxis.core.record import is_built_in
from jaxis.core.tree import Tree, static
from jaxis.fourier.contracts import Price, Surface, padded_length
from jaxis.fourier.loop import jacobian_past_loops
from jaxis.fourier.user_code import OfModel
from jaxis.models.model import Model
from jaxis.runtime import host
from jaxis.runtime.programs import FOR_FEW_PATHS, FOR_NO_PATHS, program


class Misfit(NamedTuple):
    """The state of the fit at one point. The squares of `residuals` sum to the loss."""

    residuals: np.ndarray  # (quotes,)
    jacobian: np.ndarray  # (quotes, coordinates)
    values: Values
    fitted: dict[str, np.ndarray]  # the free fields, by their paths


def _fitted(fields: tuple[Field, ...], model: Model) -> dict[str, Any]:
    return {field.path: read(model, field.path) for field in fields}


class LeastSquares(Tree):
    """The residuals of a model's values, as a function of a point in the coordinates of its free fields."""

    model: Model
    quotes: Selection
    targets: np.ndarray
    factors: np.ndarray  # turn differences from the targets into the residuals of the loss
    key: Any  # None if nothing is simulated
    fields: tuple[Field, ...] = static()
    settings: tuple[tuple[str, Hashable], ...] = static()

    def _residuals(self, values: Values) -> jax.Array:
        """NaN where the model is not valid."""
        chex.assert_equal_shape([*values, self.targets, self.factors])
        return jnp.where(self.factors > 0, (values.value - self.targets) * self.factors, 0.0)

    def loss(self, point: jax.Array) -> jax.Array:
        """The sum of the squared residuals."""
        model = decode(self.fields, self.model, point)
        return jnp.sum(self._residuals(self.quotes.values(model, self.key, dict(self.settings))) ** 2)

    def _misfit(self, point: jax.Array) -> Misfit:
        def with_details(point: jax.Array) -> tuple[jax.Array, tuple[jax.Array, Values, dict[str, Any]]]:
            model = decode(self.fields, self.model, point)
            residuals = self._residuals(values := self.quotes.values(model, self.key, dict(self.settings)))
            return residuals, (residuals, values, _fitted(self.fields, model))

        jacobian, (residuals, values, fitted) = jax.jacfwd(with_details, has_aux=True)(point)
        return Misfit(residuals, jacobian, values, fitted)

    def _padded(self) -> Self:
        """With quotes of no weight, so that other counts share the program."""
        padding = 0, padded_length(len(self.targets)) - len(self.targets)
        quotes = self.quotes._replace(places=np.pad(self.quotes.places, padding))
        return self._replace(
            quotes=quotes, targets=np.pad(self.targets, padding), factors=np.pad(self.factors, padding)
        )

    def compiled_misfit(self) -> Callable[[np.ndarray], Misfit]:
        """Good for one calibration. A user's payoff is traced anew for each, since what it reads may have changed."""
        if not (simulated := self.quotes.simulated()):
            return self._by_fourier()
        if is_built_in([self.model, *simulated]):
            on_device = jax.device_put(as_leaves(self))
            return lambda point: jax.device_get(_by_simulation(on_device, point))
        misfit = jax.jit(lambda point: self._misfit(point))
        return lambda point: jax.device_get(misfit(point))

    def _by_fourier(self) -> Callable[[np.ndarray], Misfit]:
        """In two programs. The second knows no model, and compiles while the first is traced."""
        (group,), count = self.quotes.groups, sum(field.size for field in self.fields)
        assert isinstance(group, FourierGroup)
        rest = jax.device_put(as_leaves(self._padded()._replace(model=None, key=None, settings=(), fields=())))
        table = as_leaves(np.zeros((len(Price._fields), len(group.surface.contracts.strike))))
        with host.on_host():
            compiling = _of_prices.compile_ahead(rest, *jax.device_put((table, table[..., None].repeat(count, -1))))
        with_slopes = _prices.bind(self.model, _Pricing(surface=group.surface, fields=self.fields))

        def evaluate(point: np.ndarray) -> Misfit:
            slopes, (table, fitted) = with_slopes(point)
            compiling.result()
            with host.on_host():
                by_quote = _of_prices(rest, table, slopes)
            residuals, jacobian, values = jax.tree.map(lambda leaf: leaf[: len(self.targets)], by_quote)
            return Misfit(residuals, jacobian, values, fitted)

        return evaluate


class _Pricing(Tree):
    surface: Surface
    fields: tuple[Field, ...] = static()


def _prices_with_slopes(model: Model, pricing: _Pricing, point: jax.Array) -> Any:
    """The Jacobian of a stacked `Price`; and with it that stack, and the free fields."""

    def stacked(point: jax.Array) -> tuple[jax.Array, tuple[jax.Array, dict[str, Any]]]:
        moved = decode(pricing.fields, model, point)
        table = jnp.stack(pricing.surface.prices(moved))
        return table, (table, _fitted(pricing.fields, moved))

    return jacobian_past_loops(stacked, has_aux=True)(point)


@program(FOR_NO_PATHS)
def _of_prices(problem: LeastSquares, table: jax.Array, slopes: jax.Array) -> tuple[jax.Array, jax.Array, Values]:
    """The residuals, their Jacobian and the values."""
    group: Any = problem.quotes.groups[0]

    def residuals(table: jax.Array) -> tuple[jax.Array, Values]:
        values = jax.tree.map(lambda leaf: leaf[problem.quotes.places], group.read(Price(*table)))
        return problem._residuals(values), values

    return jax.vmap(lambda slope: jax.jvp(residuals, (table,), (slope,), has_aux=True), -1, (None, 1, None))(slopes)


_prices = OfModel(_prices_with_slopes, FOR_FEW_PATHS)
_by_simulation = jax.jit(LeastSquares._misfit)
