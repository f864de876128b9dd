"""The quotes to fit, in groups that share one compiled pricer."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxis.calibration.coordinates import Field, decode
from jaxis.core.checks import as_leaves
from jaxis.core.tree import Tree, static
from jaxis.fourier.price import has_fourier_price, signed_price
from jaxis.models.model import Model
from jaxis.options.option import Option
from jaxis.pricing.integrand import Valuation
from jaxis.pricing.price import price


class Prices(NamedTuple):
    value: jax.Array
    stderr: jax.Array
    ok: jax.Array


class Group(Tree):
    """Options of one structure, stacked. Only those priced by Fourier have `signs`."""

    model: Model
    options: Any
    signs: Any
    maturity: float | None = static(None)  # of them all, if the model picks its time step from it

    def prices(self, model: Model, key: jax.Array, settings: Mapping[str, Any]) -> Prices:
        if self.signs is not None:
            axes = jax.tree.map(lambda leaf: 0 if leaf.ndim else None, self.options)
            value = jax.vmap(signed_price, (None, axes, 0))(model, self.options, self.signs)
            return Prices(value, jnp.zeros(value.shape), jnp.isfinite(value))
        fixed = {} if self.maturity is None else {"maturity": np.asarray(self.maturity)}
        estimate = jax.vmap(lambda one: price(key, model, one._replace(**fixed), **settings))(self.options)
        return Prices(estimate.value, estimate.stderr, estimate.ok)


def grouped(model: Model, options: Sequence[Option]) -> tuple[tuple[Group, ...], np.ndarray]:
    """The groups, and where each option comes when they are laid end to end."""
    members: dict[Any, list[tuple[int, Group]]] = {}
    for index, option in enumerate(options):
        if has_fourier_price(model, option):
            vanilla: Any = option
            one = Group(model=model, options=vanilla._replace(kind="call"), signs=vanilla.sign)
        else:
            Valuation.of(model, option)  # raises now what would be only NaN once traced
            maturity = float(option.maturity) if getattr(model, "n_substeps", 0) is None else None
            one = Group(model=model, options=option, signs=None, maturity=maturity)
        leaves, structure = jax.tree.flatten(one)
        members.setdefault((structure, *map(np.shape, leaves)), []).append((index, one))

    def stack(ones: list[Group]) -> Group:
        stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *ones)
        options = stacked.options
        if stacked.signs is not None and np.ptp(options.maturity) == 0:
            options = options._replace(maturity=options.maturity[0])  # a smile shares its moments
        return as_leaves(stacked._replace(model=ones[0].model, options=options))

    groups = tuple(stack([one for _, one in group]) for group in members.values())
    return groups, np.argsort([index for group in members.values() for index, _ in group])


class Misfit(NamedTuple):
    """The state of the fit at one point. The squares of `residuals` sum to the loss."""

    residuals: Any
    jacobian: Any
    prices: Prices


class Quotes(Tree):
    groups: tuple[Group, ...]
    order: Any
    targets: Any
    factors: Any  # turn differences in price into the residuals of the loss
    key: Any
    fields: tuple[Field, ...] = static()
    settings: tuple[tuple[str, Any], ...] = static()

    def residuals(self, point: jax.Array) -> tuple[jax.Array, Prices]:
        """NaN where the model is not valid."""
        parts = [g.prices(decode(self.fields, g.model, point), self.key, dict(self.settings)) for g in self.groups]
        prices = jax.tree.map(lambda *leaves: jnp.concatenate(leaves)[self.order], *parts)
        return jnp.where(self.factors > 0, (prices.value - self.targets) * self.factors, 0.0), prices

    def loss(self, point: jax.Array) -> jax.Array:
        return jnp.sum(self.residuals(point)[0] ** 2)

    @jax.jit
    def misfit(self, point: jax.Array) -> Misfit:
        def twice(point: jax.Array) -> tuple[jax.Array, tuple[jax.Array, Prices]]:
            residuals, prices = self.residuals(point)
            return residuals, (residuals, prices)

        jacobian, (residuals, prices) = jax.jacfwd(twice, has_aux=True)(point)
        return Misfit(residuals, jacobian, prices)
