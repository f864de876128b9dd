"""The quotes of a calibration, in groups that are valued together."""

from collections.abc import Hashable, Mapping, Sequence
from typing import NamedTuple, Protocol, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxis.calibration.model_vol import Implied
from jaxis.core.checks import Number
from jaxis.core.record import is_built_in
from jaxis.core.tree import Tree, is_traced, static
from jaxis.fourier.contracts import Contract, Price, Surface
from jaxis.fourier.price import has_fourier_prices
from jaxis.market.curve import integral
from jaxis.models.model import Model
from jaxis.options.option import Option
from jaxis.options.vanilla import Digital, European
from jaxis.pricing.price import price
from jaxis.pricing.valuation import Valuation

Array = jax.Array | np.ndarray


class Values(NamedTuple):
    """Prices or volatilities, with an entry for each quote."""

    value: Array
    stderr: Array
    ok: Array


class Group(Protocol):
    def values(self, model: Model, key: jax.Array, settings: Mapping[str, Hashable]) -> Values: ...

    def simulated(self) -> list[Option]:
        """One option of each kind that takes Monte Carlo prices."""


class FourierGroup(Tree):
    """Options that have a Fourier price. Its values run on into the surface's padding."""

    surface: Surface
    is_in_volatility: bool = static()

    def values(self, model: Model, key: jax.Array, settings: Mapping[str, Hashable]) -> Values:
        return self.read(self.surface.prices(model))

    def read(self, prices: Price) -> Values:
        if self.is_in_volatility:
            implied = Implied.of(prices, self.surface.contracts.maturity)
            return Values(implied.vol, jnp.zeros_like(implied.vol), implied.is_accurate)
        return Values(prices.amount, jnp.zeros_like(prices.value), jnp.isfinite(prices.value))

    def simulated(self) -> list[Option]:
        return []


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

    def values(self, model: Model, key: jax.Array, settings: Mapping[str, Hashable]) -> Values:
        leaves, structure = jax.tree.flatten(self.first)
        fixed = {} if self.maturity is None else {"maturity": np.asarray(self.maturity)}

        def one(rows: dict[int, np.ndarray]) -> Values:
            option = jax.tree.unflatten(structure, [rows.get(at, leaf) for at, leaf in enumerate(leaves)])
            estimate = price(key, model, option._replace(**fixed), **settings)  # type: ignore[arg-type]
            return Values(estimate.value, estimate.stderr, estimate.ok)

        return jax.vmap(one, axis_size=self.size)(self.stacks)

    def simulated(self) -> list[Option]:
        return [self.first]


def _is_float(leaf: Number) -> bool:
    return isinstance(leaf, np.ndarray | jax.Array) and jnp.issubdtype(leaf.dtype, jnp.floating)


class Selection(Tree):
    """Several groups, with their values in the order of the quotes."""

    groups: tuple[Group, ...]
    places: np.ndarray  # of each quote, when the groups are laid end to end

    def values(self, model: Model, key: jax.Array, settings: Mapping[str, Hashable]) -> Values:
        parts = [group.values(model, key, settings) for group in self.groups]
        return jax.tree.map(lambda *leaves: jnp.concatenate(leaves)[self.places], *parts)

    def simulated(self) -> list[Option]:
        return [option for group in self.groups for option in group.simulated()]


class ImpliedGroup(Tree):
    """The volatilities of Europeans that may take Monte Carlo prices."""

    prices: Selection
    contracts: Contract

    def values(self, model: Model, key: jax.Array, settings: Mapping[str, Hashable]) -> Values:
        prices, (_, sign, strike, maturity, _) = self.prices.values(model, key, settings), self.contracts
        forward = forwards(model, maturity)
        unit = forward * model.discount_factor(maturity)
        share = prices.value / unit - jnp.maximum(sign * (1 - strike / forward), 0.0)
        reduced = Price(share, prices.stderr / unit, jnp.zeros_like(unit), unit, jnp.log(strike / forward))
        implied = Implied.of(reduced, maturity)
        return Values(implied.vol, implied.error, prices.ok)

    def simulated(self) -> list[Option]:
        return self.prices.simulated()


def forwards(model: Model, maturity: Array) -> Array:
    """Of one asset, less the cash dividends that are due by each maturity. It is in float64 if all is concrete."""
    xp = jnp if is_traced((model, maturity)) else np

    def growth(times: Array) -> Array:
        return xp.exp(integral(model.rate, times).reshape(-1) - integral(model.dividend_yield, times).reshape(-1))

    spot = xp.reshape(model.spot, ())
    if (dividends := model.cash_dividends) is not None:
        spot = spot - xp.sum(
            (dividends.times <= maturity[:, None]) * dividends.cash.ravel() / growth(dividends.times), 1
        )
    return spot * growth(maturity)


def of_options(model: Model, options: Sequence[Option]) -> Selection:
    """Their prices."""
    by_fourier: list[int] = []
    by_structure: dict[tuple[float | None, Hashable], list[int]] = {}
    for index, option in enumerate(options):
        # A subclass of an option may pay something else.
        if type(option) in (European, Digital) and has_fourier_prices(model, option.maturity):
            by_fourier.append(index)
            continue
        Valuation.of(model, option)  # raises now what would be only NaN once traced
        maturity = float(option.maturity) if getattr(model, "n_substeps", 0) is None else None
        leaves, structure = jax.tree.flatten(option)
        kinds = tuple((leaf.shape, leaf.dtype) if _is_float(leaf) else id(leaf) for leaf in leaves)
        by_structure.setdefault((maturity, (structure, kinds)), []).append(index)

    groups: list[Group] = [MonteCarloGroup.of([options[i] for i in at], key[0]) for key, at in by_structure.items()]
    simulated, places = [index for at in by_structure.values() for index in at], np.zeros(len(options), np.int32)
    places[simulated] = np.arange(len(simulated))
    if by_fourier:
        surface, on_surface = Surface.of(_stacked([options[i] for i in by_fourier]))
        groups.append(FourierGroup(surface=surface, is_in_volatility=False))
        places[by_fourier] = len(simulated) + on_surface
    return Selection(groups=tuple(groups), places=places)


def of_volatilities(model: Model, strike: np.ndarray, maturity: np.ndarray) -> Selection:
    """The volatilities of Europeans with these strikes and maturities."""
    if has_fourier_prices(model, maturity.max()):
        surface, places = Surface.of(Contract.out_of_the_money(strike, maturity))
        return Selection(groups=(FourierGroup(surface=surface, is_in_volatility=True),), places=places)
    kinds = np.where(strike < forwards(model, maturity), "put", "call").tolist()
    options = [European(strike=k, maturity=t, kind=kind) for k, t, kind in zip(strike, maturity, kinds, strict=True)]
    group = ImpliedGroup(prices=of_options(model, options), contracts=_stacked(options))
    return Selection(groups=(group,), places=np.arange(len(options)))


def _stacked(options: Sequence[Option]) -> Contract:
    return Contract(*map(np.stack, zip(*map(Contract.of, options), strict=True)))
