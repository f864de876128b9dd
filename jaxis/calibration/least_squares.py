"""A calibration as a least-squares problem: residuals and their Jacobian, from groups of options priced together."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import NamedTuple, Self

import chex
import jax
import jax.numpy as jnp
import numpy as np

from jaxis.calibration.coordinates import Field, decode, read
from jaxis.core.checks import Number, as_leaves
from jaxis.core.record import is_built_in
from jaxis.core.tree import Tree, static
from jaxis.fourier.price import Contract, contract_price, has_fourier_price
from jaxis.models.model import Model
from jaxis.options.option import Option
from jaxis.pricing.price import price
from jaxis.pricing.valuation import Valuation

Array = jax.Array | np.ndarray


class Prices(NamedTuple):
    """An entry for each option."""

    value: Array
    stderr: Array
    ok: Array


class FourierGroup(Tree):
    """All options that have a Fourier price, stacked. A smile keeps one maturity, and so shares its moments."""

    contracts: Contract

    @classmethod
    def of(cls, options: Sequence[Option]) -> Self:
        stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *map(Contract.of, options))
        shared = {name: x[0] for name in ("maturity", "payoff") if np.ptp(x := getattr(stacked, name)) == 0}
        return cls(contracts=stacked._replace(**shared))

    def prices(self, model: Model, key: jax.Array, settings: Mapping[str, Hashable]) -> Prices:
        axes = jax.tree.map(lambda leaf: 0 if leaf.ndim else None, self.contracts)
        value = jax.vmap(lambda contract: contract_price(model, contract), (axes,))(self.contracts)
        return Prices(value, jnp.zeros(value.shape), jnp.isfinite(value))


class MonteCarloGroup(Tree):
    """Options of one structure: the first, and a stack of each leaf that is not common to all."""

    first: Option
    stacks: dict[int, np.ndarray]  # by the leaf's number
    size: int = static()
    maturity: float | None = static()  # of them all, if the model picks its time step from it

    @classmethod
    def of(cls, options: Sequence[Option], maturity: float | None) -> Self:
        columns = enumerate(zip(*map(jax.tree.leaves, options), strict=True))
        # A built-in option's leaves are all stacked, so that other values compile nothing new.
        stacks_all = is_built_in(options[0])
        stacks = {at: np.stack(x) for at, x in columns if _is_float(x[0]) and (stacks_all or np.ptp(x, axis=0).any())}
        return cls(first=options[0], stacks=stacks, size=len(options), maturity=maturity)

    def prices(self, model: Model, key: jax.Array, settings: Mapping[str, Hashable]) -> Prices:
        leaves, structure = jax.tree.flatten(self.first)
        fixed = {} if self.maturity is None else {"maturity": np.asarray(self.maturity)}

        def one(rows: dict[int, np.ndarray]) -> Prices:
            option = jax.tree.unflatten(structure, [rows.get(at, leaf) for at, leaf in enumerate(leaves)])
            estimate = price(key, model, option._replace(**fixed), **settings)  # type: ignore[arg-type]
            return Prices(estimate.value, estimate.stderr, estimate.ok)

        return jax.vmap(one, axis_size=self.size)(self.stacks)


Group = FourierGroup | MonteCarloGroup


def _is_float(leaf: Number) -> bool:
    return isinstance(leaf, np.ndarray | jax.Array) and jnp.issubdtype(leaf.dtype, jnp.floating)


def grouped(model: Model, options: Sequence[Option]) -> tuple[tuple[Group, ...], np.ndarray]:
    """The groups, and where each option comes when they are laid end to end."""
    by_fourier: list[int] = []
    by_structure: dict[tuple[float | None, Hashable], list[int]] = {}
    for index, option in enumerate(options):
        if has_fourier_price(model, option):
            by_fourier.append(index)
            continue
        Valuation.of(model, option)  # raises now what would be only NaN once traced
        maturity = float(option.maturity) if getattr(model, "n_substeps", 0) is None else None
        leaves, structure = jax.tree.flatten(option)
        kinds = tuple((leaf.shape, leaf.dtype) if _is_float(leaf) else id(leaf) for leaf in leaves)
        by_structure.setdefault((maturity, (structure, kinds)), []).append(index)

    groups: list[Group] = [FourierGroup.of([options[i] for i in by_fourier])] if by_fourier else []
    groups += [MonteCarloGroup.of([options[i] for i in at], maturity) for (maturity, _), at in by_structure.items()]
    return tuple(groups), np.argsort([*by_fourier, *(index for at in by_structure.values() for index in at)])


class Misfit(NamedTuple):
    """The state of the fit at one point. The squares of `residuals` sum to the loss."""

    residuals: np.ndarray  # (quotes,)
    jacobian: np.ndarray  # (quotes, coordinates)
    prices: Prices
    values: dict[str, np.ndarray]  # of the free fields


class LeastSquares(Tree):
    """The residuals of a model's prices, as a function of a point in the coordinates of its free fields."""

    model: Model
    groups: tuple[Group, ...]
    order: np.ndarray
    targets: np.ndarray
    factors: np.ndarray  # turn differences in price into the residuals of the loss
    key: jax.Array
    fields: tuple[Field, ...] = static()
    settings: tuple[tuple[str, Hashable], ...] = static()

    def _residuals(self, model: Model) -> tuple[jax.Array, Prices]:
        """NaN where the model is not valid."""
        parts = [group.prices(model, self.key, dict(self.settings)) for group in self.groups]
        prices = jax.tree.map(lambda *leaves: jnp.concatenate(leaves)[self.order], *parts)
        chex.assert_equal_shape([*prices, self.targets, self.factors])
        return jnp.where(self.factors > 0, (prices.value - self.targets) * self.factors, 0.0), prices

    def loss(self, point: jax.Array) -> jax.Array:
        """The sum of the squared residuals."""
        return jnp.sum(self._residuals(decode(self.fields, self.model, point))[0] ** 2)

    def _misfit(self, point: jax.Array) -> Misfit:
        def with_details(point: jax.Array) -> tuple[jax.Array, tuple[jax.Array, Prices, dict[str, jax.Array]]]:
            model = decode(self.fields, self.model, point)
            residuals, prices = self._residuals(model)
            return residuals, (residuals, prices, {field.name: read(model, field.name) for field in self.fields})

        jacobian, (residuals, prices, values) = jax.jacfwd(with_details, has_aux=True)(point)
        return Misfit(residuals, jacobian, prices, values)

    _shared_misfit = jax.jit(_misfit)

    def compiled_misfit(self) -> Callable[[np.ndarray], Misfit]:
        """Good for one calibration. A user's code is traced anew for each, since what it reads may have changed."""
        if is_built_in([self.model, *(group.first for group in self.groups if isinstance(group, MonteCarloGroup))]):
            on_device = jax.device_put(as_leaves(self))
            return lambda point: jax.device_get(on_device._shared_misfit(point))
        misfit = jax.jit(lambda point: self._misfit(point))
        return lambda point: jax.device_get(misfit(point))
