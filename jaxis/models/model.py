"""What a model must provide."""

import abc
import dataclasses
import types
from collections.abc import Iterator
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxis.core.checks import POSITIVE, Number, as_number, check_per_asset, check_type
from jaxis.core.limits import MAX_ASSETS
from jaxis.core.record import Condition, Record, is_ours, number, subtree, within
from jaxis.core.tree import named_leaves, with_leaves
from jaxis.core.user_data import as_user_data, as_user_numbers
from jaxis.market.curve import Curve, as_columns, integral, step_means
from jaxis.market.dated import dates_in
from jaxis.market.dividends import Dividends, after_dividends
from jaxis.noise.source import Source
from jaxis.runtime.promotion import standard_promotion

_LAW = ("noise", "other_noise", "path", "steps", "exercise_state")
_KNOWN_OF_A_LAW = {"is_deterministic", "log_mgf", "has_moment", "exercise_state", "takes_curves", "takes_dividends"}


class Model(Record, abc.ABC):
    """The base of all models. To add your own, subclass it and write `noise` and `path`.

    A subclass becomes a frozen dataclass and a pytree by itself. A field may hold numbers, a jump law, or any pytree,
    such as a network. Declare a count or a flag with `dataclasses.field(metadata={"static": True})`.

    Such a model gets importance sampling, Sobol points, meshes, and the first derivatives of continuous payoffs.
    For gamma, and for the Greeks of payoffs that jump, subclass `GaussianModel` instead.

    Args:
        spot: today's price. A list makes several assets.
        rate: the interest rate, continuously compounded, at which payoffs are discounted. One number, or a `Curve`.
        dividend_yield: the continuous yield: one number, one for each asset, or a `Curve`.
        dividends: cash dividends, as `Dividends(times, cash)`.

    Attributes:
        takes_curves: set it to True in a class that reads `rate` and `dividend_yield` only through `carry` and
            `discount_factor`. Otherwise a `Curve` in those fields is refused.
        takes_dividends: set it to True in a class that is right on any dates, and whose returns do not depend
            on the price, or which is a `GaussianModel`, or which has its own `path_with_dividends`.

    Example:
        >>> import jax.numpy as jnp, jaxis
        >>> class Bachelier(jaxis.Model):
        ...     width: float  # the standard deviation of a year's move in the price
        ...     def noise(self, times):
        ...         return (jaxis.Normal(len(times), times),)
        ...     def path(self, times, normals):
        ...         moves = self.width * jnp.sqrt(jnp.diff(times, prepend=0)) * normals
        ...         return (self.spot + jnp.cumsum(moves))[:, None]
        >>> model = Bachelier(spot=100, rate=0, width=20)
    """

    spot: Number = number(POSITIVE, ndim=1)
    rate: Number = number(curve=True)
    dividend_yield: Number = number(default=0.0, ndim=1, curve=True)
    dividends: Dividends | None = subtree()

    takes_curves: ClassVar[bool] = False
    takes_dividends: ClassVar[bool] = False

    # Only for the models of this package. It promises that prices grow at the carry on average, a step of no length
    # changes nothing, the methods read nothing but the fields, and a `GaussianModel`'s returns ignore the spot.
    has_built_in_law: ClassVar[bool] = False

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if is_ours(cls):
            for name in vars(cls).keys() & _LAW:  # a user's subclass may call these under its own rules of promotion
                setattr(cls, name, standard_promotion()(vars(cls)[name]))
            if vars(cls).get("has_built_in_law"):
                cls.takes_curves = cls.takes_dividends = True
            return
        methods = {
            name for kind in cls.__mro__ if is_ours(kind) for name, x in vars(kind).items() if _is_method(name, x)
        }
        written = {name for kind in cls.__mro__ if not is_ours(kind) for name in vars(kind)}
        if written & methods:
            cls.has_built_in_law = False
            # What a parent knows of its law no longer holds.
            for name in _KNOWN_OF_A_LAW - written:
                setattr(cls, name, getattr(Model, name))

    @abc.abstractmethod
    def noise(self, times: jax.Array) -> tuple[Source, ...]:
        """A tuple of the independent sources, such as `Normal`, that one path needs. `times` has the shape (dates,)."""

    @abc.abstractmethod
    def path(self, times: jax.Array, *draws: Any) -> jax.Array:
        """The prices at `times`, of shape (dates, assets), from one draw of each source."""

    def path_with_dividends(self, times: jax.Array, cash: jax.Array, *draws: Any) -> jax.Array:
        """`path`, if each price drops by `cash`, of shape (dates, assets), and not below 0.

        `times` include the dividends' dates. Override this if returns depend on the price.
        """
        prices = as_prices(self.path(times, *draws), cash.shape)
        with standard_promotion():
            return after_dividends(prices, cash)

    def exercise_state(self, times: jax.Array, *draws: Any) -> jax.Array:
        """What a holder knows on each date beyond the prices, such as the volatility, of shape (dates, any).

        An exercise rule sees it. It takes the draws that `path` does, and a row must not depend on later noise.
        """
        return jnp.zeros((len(times), 0))

    @standard_promotion()
    def discount_factor(self, times: Number) -> Number:
        """Today's worth of 1 that is paid at each of `times`."""
        return jnp.exp(-integral(self.rate, as_number("times", times)))

    @standard_promotion()
    def carry(self, times: Number) -> Number:
        """The integral of `rate - dividend_yield` from 0 to each of `times`, of shape `times.shape + spot.shape`.

        With no cash dividends, the forward is `spot * exp(carry(times))`.
        """
        times = as_number("times", times)
        interest, paid = (integral(x, times).reshape(*times.shape, -1) for x in (self.rate, self.dividend_yield))
        return jnp.broadcast_to(interest - paid, (*times.shape, self.n_assets)).reshape(
            times.shape + np.shape(self.spot)
        )

    @property
    def n_assets(self) -> int:
        return jnp.size(self.spot)

    @property
    def spot_as_vector(self) -> jax.Array:
        return jnp.reshape(self.spot, -1)

    def carry_by_step(self, times: jax.Array) -> Number:
        """The mean of `rate - dividend_yield` over each step, which broadcasts to (dates, assets)."""
        return step_means(self.rate, times) - step_means(self.dividend_yield, times)

    @property
    def can_branch(self) -> bool:
        """Whether the rows of each source with dates are independent, so that a path can go on with fresh noise."""
        return True

    def for_option(self, maturity: Number, n_dates: int) -> Self:
        """Settle what depends on the option, such as a number of sub-steps."""
        return self

    def numbers_per_path(self, n_dates: int) -> int:
        """Roughly how many a path over this many dates needs at once."""
        return n_dates * self.n_assets

    @property
    def numbers_in_user_code(self) -> int:
        """All that a user's own methods make for one path."""
        return 0

    def is_deterministic(self) -> Number:
        """Whether there is only one path."""
        return False

    def fields_without_slope(self) -> Iterator[tuple[str, Number]]:
        """Fields, each with whether its derivative cannot be estimated at these values."""
        return iter(())

    def bound_on_step_bias(self, times: jax.Array, is_continuous: bool) -> jax.tree_util.Partial | None:
        """If the model takes a time step, a function in `xp` of a payoff's mean size and root mean square.

        It gives about the most that the step shifts that payoff's mean.
        """
        return None

    def share_behind_slopes(self, times: jax.Array) -> Number:
        """The least share of paths on which a derivative that is not refused rests."""
        return 1.0

    def log_mgf(self, z: jax.Array, maturity: jax.Array) -> jax.Array:
        """`log E[(S / F)^z]` for one asset with forward F and no cash dividends, for complex z."""
        raise NotImplementedError

    def has_moment(self, power: jax.Array, maturity: jax.Array) -> jax.Array:
        """Whether `E[S^power]` is finite, for each real power. Without it, jaxis works that out from `log_mgf`."""
        return jnp.ones(power.shape, bool)

    def named_leaves(self) -> dict[str, Number]:
        """By their dotted names, such as `"systemic.intensity"`."""
        return named_leaves(self)

    def market_dates(self) -> dict[str, Number]:
        """Those of the named leaves that are the times of a curve or of dividends."""
        return dates_in(self)

    def curves(self) -> dict[str, Curve]:
        """The fields that may hold a number, and hold a curve."""
        names = (field.name for field in self._fields() if field.metadata.get("curve"))
        return {name: value for name in names if isinstance(value := getattr(self, name), Record)}  # type: ignore[misc]

    def with_leaves(self, changes: dict[str, Number]) -> Self:
        """A copy with some of its named leaves changed, and no checks."""
        return with_leaves(self, changes)

    def _convert_fields(self) -> None:
        for field in self._fields():
            value = getattr(self, field.name)
            if _is_users(field) and not isinstance(value, Record):
                self._set(field.name, _as_users_field(field, value))
            elif "domain" in field.metadata and not (value is None and field.default is None):
                self._set(field.name, self._as_number_or_curve(field, value))
        if not _is_users(self._all_fields["dividends"]):
            check_type("dividends", self.dividends, Dividends | None, "`jaxis.Dividends(times, cash)` or None")
            if self.dividends is not None and not self.dividends.times.size:
                self._set("dividends", None)

    def _as_number_or_curve(self, field: dataclasses.Field[Any], value: Any) -> Number:
        is_list = isinstance(value, list | tuple) and any(isinstance(entry, Curve) for entry in value)
        if not (is_list or isinstance(value, Curve)):
            return as_number(field.name, value)
        if not field.metadata["curve"]:
            raise TypeError(f"`{field.name}` cannot be a `Curve`. Pass a number.")
        if not self.takes_curves:
            raise TypeError(
                f"`{field.name}` is a `Curve`, which `{type(self).__name__}` does not take. Pass a number, or have "
                "the model call `self.carry(times)` and set `takes_curves = True` in its class."
            )
        return as_columns(field.name, value) if is_list else value

    def check_ranks(self) -> None:
        super().check_ranks()
        for record in filter(None, (*self.curves().values(), self.cash_dividends)):
            record.check_ranks()

    @property
    def cash_dividends(self) -> Dividends | None:
        """`dividends`, unless a user's model has a field of its own by that name."""
        return None if _is_users(self._all_fields["dividends"]) else self.dividends

    def number_fields(self) -> Iterator[dataclasses.Field[Any]]:
        for field in super().number_fields():
            value = getattr(self, field.name)
            is_array = isinstance(value, np.ndarray | np.generic | jax.Array)
            if not _is_users(field) or (is_array and jnp.issubdtype(value.dtype, jnp.floating)):
                yield field

    def _check_structure(self) -> None:
        if self.n_assets > MAX_ASSETS:
            raise ValueError(f"`spot` may hold at most {MAX_ASSETS} assets, got {self.n_assets}.")
        for field in self.number_fields():
            if field.metadata.get("ndim") == 1:
                check_per_asset(field.name, getattr(self, field.name), self.n_assets)
        for name, curve in self.curves().items():
            if curve.values.ndim > 1 and not self._all_fields[name].metadata["ndim"]:
                raise ValueError(f"`{name}` must be one curve with no columns, got shape {curve.values.shape}.")
            self._check_columns(name, curve.values)
        if self.cash_dividends is not None:
            self._check_columns("dividends.cash", self.cash_dividends.cash)
            if not self.takes_dividends:
                raise TypeError(
                    f"`dividends` are not taken by `{type(self).__name__}`. If its returns do not depend on the "
                    "price, set `takes_dividends = True` in its class."
                )

    def _check_columns(self, name: str, by_date: Number) -> None:
        if by_date.shape[1:] not in ((), (self.n_assets,)):
            raise ValueError(
                f"`{name}` has {by_date.shape[1]} columns, but `spot` has {self.n_assets}. "
                "Pass a row for each date, and a column for each asset."
            )

    def _conditions(self) -> Iterator[Condition]:
        yield from super()._conditions()
        for name, curve in self.curves().items():
            yield within(name, curve.values, self.domain_of(name))


def as_prices(prices: jax.Array, shape: tuple[int, ...]) -> jax.Array:
    """What a model's `path` returned, in this shape of (dates, assets)."""
    if prices.shape != shape and not (prices.shape == shape[:1] and shape[1] == 1):
        raise ValueError(f"`model.path` must return prices of shape {shape}, got {prices.shape}.")
    return prices.reshape(shape)


def _is_method(name: str, member: object) -> bool:
    return not name.startswith("__") and isinstance(member, types.FunctionType | property)


def _is_users(field: dataclasses.Field[Any]) -> bool:
    return field.metadata.keys().isdisjoint(("domain", "static", "subtree"))


def _as_users_field(field: dataclasses.Field[Any], value: object) -> object:
    """A list of Python's numbers is one array. So is any array that is annotated `float`, whatever its type."""
    leaves = jax.tree.leaves(value)
    is_list = type(value) in (list, tuple) and not any(isinstance(entry, dict) for entry in value)  # type: ignore[attr-defined]
    is_written = is_list and bool(leaves) and all(type(leaf) in (int, float) or np.isscalar(leaf) for leaf in leaves)
    if (is_written and not isinstance(leaves[0], bool)) or (field.type in (float, "float") and value is not None):
        return as_user_numbers(field.name, value)
    return as_user_data(field.name, value)
