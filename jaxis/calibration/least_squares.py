"""A calibration as a least-squares problem: the residuals of a model's values, and their Jacobian."""

from collections.abc import Callable, Hashable
from typing import Any, NamedTuple, Self

import chex
import jax
import jax.numpy as jnp
import numpy as np

from jaxis.calibration.coordinates import Field, decode, read
from jaxis.calibration.groups import Selection, Values
from jaxis.core.checks import as_leaves
from jaxis.core.record import is_built_in
from jaxis.core.tree import Tree, static
from jaxis.fourier.contracts import padded_length
from jaxis.fourier.loop import jacobian_past_loops
from jaxis.fourier.user_code import OfModel
from jaxis.models.model import Model


class Misfit(NamedTuple):
    """The state of the fit at one point. The squares of `residuals` sum to the loss."""

    residuals: np.ndarray  # (quotes,)
    jacobian: np.ndarray  # (quotes, coordinates)
    values: Values
    fitted: dict[str, np.ndarray]  # the free fields, by their paths


class LeastSquares(Tree):
    """The residuals of a model's values, as a function of a point in the coordinates of its free fields."""

    model: Model
    quotes: Selection
    targets: np.ndarray
    factors: np.ndarray  # turn differences from the targets into the residuals of the loss
    key: Any  # None if nothing is simulated
    fields: tuple[Field, ...] = static()
    settings: tuple[tuple[str, Hashable], ...] = static()

    def _residuals(self, model: Model) -> tuple[jax.Array, Values]:
        """NaN where the model is not valid."""
        values = self.quotes.values(model, self.key, dict(self.settings))
        chex.assert_equal_shape([*values, self.targets, self.factors])
        return jnp.where(self.factors > 0, (values.value - self.targets) * self.factors, 0.0), values

    def loss(self, point: jax.Array) -> jax.Array:
        """The sum of the squared residuals."""
        return jnp.sum(self._residuals(decode(self.fields, self.model, point))[0] ** 2)

    def misfit(self, point: jax.Array) -> Misfit:
        def with_details(point: jax.Array) -> tuple[jax.Array, tuple[jax.Array, Values, dict[str, jax.Array]]]:
            model = decode(self.fields, self.model, point)
            residuals, values = self._residuals(model)
            return residuals, (residuals, values, {field.path: read(model, field.path) for field in self.fields})

        jacobian, (residuals, values, fitted) = jacobian_past_loops(with_details, has_aux=True)(point)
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
        simulated = self.quotes.simulated()
        if not simulated:
            run = _by_fourier.bind(self.model, self._padded()._replace(model=None, key=None, settings=()))
        elif is_built_in([self.model, *simulated]):
            run = jax.tree_util.Partial(_by_simulation, jax.device_put(as_leaves(self)))
        else:
            run = jax.jit(lambda point: self.misfit(point))

        def evaluate(point: np.ndarray) -> Misfit:
            *by_quote, fitted = jax.tree.map(np.asarray, run(point))
            residuals, jacobian, values = jax.tree.map(lambda leaf: leaf[: len(self.targets)], by_quote)
            return Misfit(residuals, jacobian, values, fitted)

        return evaluate


_by_fourier = OfModel(lambda model, problem, point: problem._replace(model=model).misfit(point))
_by_simulation = jax.jit(LeastSquares.misfit)
