"""What a model must provide."""

import abc
import dataclasses
import types
from collections.abc import Iterator
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxis.core.checks import POSITIVE, Number, as_number, check_per_asset
from jaxis.core.limits import MAX_ASSETS
from jaxis.core.record import Record, is_ours, number
from jaxis.core.user_data import as_user_data, as_user_numbers
from jaxis.noise.source import Source
from jaxis.runtime.promotion import standard_promotion

_LAW = ("noise", "other_noise", "path", "steps")


class Model(Record, abc.ABC):
    """The base of all models. Subclass it, or better `GaussianModel`, to add your own.

    A subclass is a frozen dataclass and a pytree without further ado. A field may hold numbers, a jump
    law, or any pytree, such as a network. Declare a count or a flag with
    `dataclasses.field(metadata={"static": True})`.

    With only `noise` and `path`, a model gets tuning, Sobol points, meshes, and the first
    derivatives of continuous payoffs. Gamma and the Greeks of other payoffs need `GaussianModel`.

    Args:
        spot: today's price; a vector makes several assets.
        rate: the continuous interest rate, which discounts.
        dividend_yield: continuous; one number, or one for each asset.
    """

    spot: Number = number(POSITIVE, ndim=1)
    rate: Number = number()
    dividend_yield: Number = number(default=0.0, ndim=1)

    # Only for the models of this package. It promises that prices grow at the carry on average, returns do not
    # depend on the spot, a step of no length changes nothing, and the methods read nothing but the fields.
    has_built_in_law: ClassVar[bool] = False

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if is_ours(cls):
            for name in vars(cls).keys() & _LAW:  # a user's subclass may call these under its own rules of promotion
                setattr(cls, name, standard_promotion()(vars(cls)[name]))
            return
        methods = {
            name for kind in cls.__mro__ if is_ours(kind) for name, x in vars(kind).items() if _is_method(name, x)
        }
        written = {name for kind in cls.__mro__ if not is_ours(kind) for name in vars(kind)}
        if written & methods:
            cls.has_built_in_law = False
            for name in {"is_deterministic", "log_mgf"} - written:  # what a parent knows of its law no longer holds
                setattr(cls, name, getattr(Model, name))

    @abc.abstractmethod
    def noise(self, times: jax.Array) -> tuple[Source, ...]:
        """The independent sources that one path over these dates needs."""

    @abc.abstractmethod
    def path(self, times: jax.Array, *draws: Any) -> jax.Array:
        """The prices at `times`, of shape (dates, assets), from one draw of each source."""

    @property
    def n_assets(self) -> int:
        return jnp.size(self.spot)

    @property
    def spot_as_vector(self) -> jax.Array:
        return jnp.reshape(self.spot, -1)

    @property
    def rate_less_yield(self) -> jax.Array:
        return self.rate - self.dividend_yield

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
        """`log E[(S / F)^z]` for one asset with forward F, for complex z with real part from 0 to 1."""
        raise NotImplementedError

    def named_leaves(self) -> dict[str, Number]:
        """By their dotted names, such as `"systemic.intensity"`."""
        leaves = jax.tree.leaves_with_path(self)
        return {jax.tree_util.keystr(path, simple=True, separator="."): leaf for path, leaf in leaves}

    def with_leaves(self, changes: dict[str, Number]) -> Self:
        """A copy with some of its named leaves changed, and no checks."""
        return jax.tree.unflatten(jax.tree.structure(self), (self.named_leaves() | changes).values())

    def _convert_fields(self) -> None:
        for field in self._fields():
            if _is_users(field) and not isinstance(getattr(self, field.name), Record):
                self._set(field.name, _as_users_field(field, getattr(self, field.name)))
        for field in self.number_fields():
            if not _is_users(field):
                self._set(field.name, as_number(field.name, getattr(self, field.name)))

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
