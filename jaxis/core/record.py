"""Pytrees that users build: the constructor converts each field and checks it."""

import dataclasses
import numbers
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxis.core.checks import FINITE, Domain, Number, as_number, show
from jaxis.core.tree import Tree, is_traced

_SHAPES = ("one number", "one number or a list of numbers", "a number or a matrix")


def number(
    domain: Domain = FINITE,
    default: Any = dataclasses.MISSING,
    *,
    ndim: int | None = 0,
    nullable: bool = False,
    curve: bool = False,
) -> Any:
    """Declare a field of numbers within `domain`, with at most `ndim` axes. With `curve`, they may vary over time."""
    metadata = {"domain": domain, "ndim": ndim, "nullable": nullable, "curve": curve}
    return dataclasses.field(default=default, metadata=metadata)


def subtree(default: Any = None, **options: Any) -> Any:
    """Declare a field that the class converts and checks by itself."""
    return dataclasses.field(default=default, metadata={"subtree": True}, **options)


class Condition(NamedTuple):
    """Something that must hold, and what to say if it does not."""

    holds: Number
    complaint: Callable[[], str]


def within(name: str, value: Number, domain: Domain) -> Condition:
    return Condition(domain.holds(value), lambda: f"`{name}` must be {domain.text}, got {show(value)}.")


class Record(Tree):
    """Each condition is stated once: a concrete value that breaks it raises, a traced one is not valid."""

    def __post_init__(self) -> None:
        with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"), jax.transfer_guard("allow"):
            self._convert_fields()
            self.check_ranks()
            self._check_structure()
            self.check_values()

    def __repr__(self) -> str:
        values = {field.name: getattr(self, field.name) for field in self._fields() if field.repr}
        texts = {name: repr(v) if isinstance(v, Record) else show(v) for name, v in values.items()}
        shown = [f"{name}={text}" for name, text in texts.items() if values[name] is not None]
        return f"{type(self).__name__}({', '.join(shown)})"

    def _convert_fields(self) -> None:
        for field in self.number_fields():
            self._set(field.name, as_number(field.name, getattr(self, field.name)))

    def check_ranks(self) -> None:
        for field in self.number_fields():
            shape, ndim = np.shape(getattr(self, field.name)), field.metadata.get("ndim")
            if ndim is not None and len(shape) > ndim:
                remedy = " Use `jax.vmap` to price many at once." if ndim == 0 else ""
                raise ValueError(f"`{field.name}` must be {_SHAPES[ndim]}, got shape {shape}.{remedy}")

    def _check_structure(self) -> None:
        """Check what is known even while tracing: shapes, names, flags."""

    def _conditions(self) -> Iterator[Condition]:
        """Conditions that tie fields together. They must work on NumPy arrays and tracers alike."""
        return iter(())

    def _fields(self) -> tuple[dataclasses.Field[Any], ...]:
        return dataclasses.fields(self)  # type: ignore[arg-type]

    def number_fields(self) -> Iterator[dataclasses.Field[Any]]:
        """Those that hold one array of numbers."""
        for field in self._fields():
            value = getattr(self, field.name)
            if field.metadata.get("static") or field.metadata.get("subtree"):
                continue
            is_omitted = value is None and (field.default is None or field.metadata.get("nullable"))
            may_nest = "domain" not in field.metadata or field.metadata.get("curve")
            if not is_omitted and not (may_nest and isinstance(value, Record)):
                yield field

    def domain_of(self, name: str) -> Domain:
        return self._all_fields[name].metadata.get("domain", FINITE)

    def _all_conditions(self) -> Iterator[Condition]:
        for field in self.number_fields():
            yield within(field.name, getattr(self, field.name), self.domain_of(field.name))
        for value in self.__dict__.values():
            if isinstance(value, Record):
                yield from value._all_conditions()
        yield from self._conditions()

    def check_values(self) -> None:
        """Raise for the first concrete value that is not allowed."""
        on_host = jax.tree.map(_on_host, self)
        for condition in on_host._all_conditions():
            if not is_traced(condition.holds) and not np.all(condition.holds):
                raise ValueError(condition.complaint())

    def has_valid_values(self) -> jax.Array:
        """The same conditions as a flag, for traced values."""
        return jnp.all(jnp.array([True, *(jnp.all(check.holds) for check in self._all_conditions())]))


def _on_host(leaf: object) -> object:
    is_concrete = isinstance(leaf, jax.Array) and not is_traced(leaf)
    if isinstance(leaf, numbers.Number) or (is_concrete and jnp.issubdtype(leaf.dtype, jnp.floating)):  # type: ignore[attr-defined]
        return np.asarray(jax.device_get(leaf))
    return leaf


def is_ours(kind: type) -> bool:
    return kind.__module__.partition(".")[0] == "jaxis"


def is_built_in(value: object) -> bool:
    """Whether it holds only plain data and records of jaxis's own, and so no code of a user's."""
    if isinstance(value, Record):
        return is_ours(type(value)) and all(map(is_built_in, vars(value).values()))
    if type(value) in (tuple, list):
        return all(map(is_built_in, value))  # type: ignore[call-overload]
    return value is None or isinstance(value, str) or is_array(value)


def is_array(leaf: object) -> bool:
    """Whether it can be an argument of a compiled program."""
    return isinstance(leaf, jax.Array | np.ndarray | np.generic | numbers.Number)
