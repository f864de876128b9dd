"""Unbounded coordinates for the free fields of a model. A step of 1 is a large change in any of them."""

import dataclasses
import difflib
import math
import operator
from collections.abc import Iterable, Iterator, Mapping
from typing import TypeVar

import chex
import jax
import jax.numpy as jnp
import numpy as np

from jaxis.core.checks import Number, show
from jaxis.core.record import Record
from jaxis.market.curve import Curve, values_of
from jaxis.market.dated import Dated
from jaxis.models.correlated import CorrelatedModel
from jaxis.models.model import Model
from jaxis.noise.poisson import INTENSITY

_Record = TypeVar("_Record", bound=Record)

# A bound is infinitely far away in these coordinates, so a start on one moves this far inside.
_ON_BOUND, _INSIDE = 1e-6, 0.05
_INSIDE_INTENSITY = 1.0  # from rarer jumps, a fit tends to settle on too few that are too large
_LINEAR_WITHIN = 0.25  # a field of either sign is linear near 0, and logarithmic beyond


@dataclasses.dataclass(frozen=True)
class Field:
    """A free field whose entries each lie in an interval."""

    name: str
    shape: tuple[int, ...]
    low: float
    high: float
    inside: float = _INSIDE
    is_curve: bool = False

    @property
    def path(self) -> str:
        """The dotted name of its array."""
        return f"{self.name}.values" if self.is_curve else self.name

    @property
    def size(self) -> int:
        """The number of its coordinates."""
        return math.prod(self.shape)

    def encode(self, value: np.ndarray) -> np.ndarray:
        """The coordinates of a value, which first moves inside if it is on a bound."""
        if self.low == -math.inf:
            return np.arcsinh(value / _LINEAR_WITHIN)
        if self.high == math.inf:
            return np.log(np.where(value - self.low < _ON_BOUND, self.inside, value - self.low))
        share = (value - self.low) / (self.high - self.low)
        share = np.where(np.minimum(share, 1 - share) < _ON_BOUND, np.clip(share, _INSIDE, 1 - _INSIDE), share)
        return np.log(share / (1 - share))

    def decode(self, point: jax.Array) -> jax.Array:
        """The value at these coordinates."""
        point = point.reshape(self.shape)
        if self.low == -math.inf:
            return _LINEAR_WITHIN * jnp.sinh(point)
        if self.high == math.inf:
            return self.low + jnp.exp(point)
        return self.low + (self.high - self.low) * jax.nn.sigmoid(point)


class CorrelationMatrix(Field):
    """The coordinates fill a unit lower triangle, whose rows are then scaled to length 1."""

    @property
    def size(self) -> int:
        return math.comb(self.shape[0], 2)

    def encode(self, value: np.ndarray) -> np.ndarray:
        if np.linalg.eigvalsh(value)[0] < _ON_BOUND:
            value = (1 - _INSIDE) * value + _INSIDE * np.eye(len(value))
        root = np.linalg.cholesky(value)
        return np.arcsinh(root / root.diagonal()[:, None])[np.tril_indices(len(value), -1)]

    def decode(self, point: jax.Array) -> jax.Array:
        n = self.shape[0]
        root = jnp.eye(n).at[np.tril_indices(n, -1)].set(jnp.sinh(point))
        root /= jnp.linalg.norm(root, axis=1, keepdims=True)
        return jnp.where(np.eye(n, dtype=bool), 1.0, jnp.sum(root[:, None] * root[None], axis=-1))


def _fields(record: Record, prefix: str = "") -> Iterator[Field]:
    """All that can be fitted: each field that is one floating array or a curve, in nested records too."""
    numbers = {field.name for field in record.number_fields()} - ({"times"} if isinstance(record, Dated) else set())
    for name in (field.name for field in record._fields()):
        value, domain = getattr(record, name), record.domain_of(name)
        is_curve = isinstance(value, Curve)
        is_array = isinstance(value, np.ndarray | np.generic | jax.Array) and jnp.issubdtype(value.dtype, jnp.floating)
        if not (is_curve or (name in numbers and (is_array or isinstance(value, float)))):
            if isinstance(value, Record):
                yield from _fields(value, f"{prefix}{name}.")
            continue
        shape = np.shape(values_of(value))
        if name == "correlation" and isinstance(record, CorrelatedModel):
            if record.n_assets > 1:
                yield (CorrelationMatrix if shape else Field)(name, shape, -1 / (record.n_assets - 1), 1.0)
        elif domain is INTENSITY:  # its upper bound is only a safety limit
            yield Field(prefix + name, shape, 0.0, math.inf, _INSIDE_INTENSITY, is_curve)
        else:
            yield Field(prefix + name, shape, domain.low, domain.high, is_curve=is_curve)


def is_market(field: Field) -> bool:
    """Whether it moves the forward or the discount factor, and so is not fitted unless it is asked for."""
    return field.name in ("spot", "rate", "dividend_yield", "dividends.cash")


def free_fields(model: Model, free: str | Iterable[str] | None) -> tuple[Field, ...]:
    """The fields that `free` names, checked. A curve goes by its own name, or by that of its values."""
    fields = list(_fields(model))
    if free is None:
        if not (chosen := tuple(field for field in fields if not is_market(field))):
            raise ValueError(f"`{type(model).__name__}` has nothing to fit but its market. Name fields in `free`.")
        return chosen
    known = {field.path: field for field in fields} | {field.name: field for field in fields}
    names = [free] if isinstance(free, str) else list(free) if np.iterable(free) else [free]  # type: ignore[list-item]
    if not all(isinstance(name, str) for name in names):
        raise TypeError(f"`free` must be names of fields, such as `['sigma']`, got {show(free)}.")
    for name in names:
        if name not in known:
            hint = "".join(f" Did you mean {near!r}?" for near in difflib.get_close_matches(name, known, 1))
            listed = ", ".join(field.name for field in fields)
            raise ValueError(f"`free` names {name!r}, but this model can fit only {listed}.{hint}")
    if not names or len({known[name] for name in names}) < len(names):
        raise ValueError(f"`free` must name at least one field, and each only once; got {show(free)}.")
    return tuple(known[name] for name in names)


def read(record: Record, name: str) -> Number:
    """The field of a dotted name, such as `"systemic.intensity"`."""
    return operator.attrgetter(name)(record)


def write(record: _Record, values: Mapping[str, Number]) -> _Record:
    """A copy with new values in the fields of these dotted names, and no checks."""
    for name, value in values.items():
        head, _, rest = name.partition(".")
        record = record._replace(**{head: write(getattr(record, head), {rest: value}) if rest else value})
    return record


def encode(fields: tuple[Field, ...], model: Model) -> np.ndarray:
    """The point that holds the coordinates of all the fields, end to end."""
    return np.concatenate([np.ravel(f.encode(np.asarray(read(model, f.path), float))) for f in fields])


def decode(fields: tuple[Field, ...], model: Model, point: jax.Array) -> Model:
    """The model at a point. Each field is in its range, but a condition that ties fields together may fail."""
    ends = np.cumsum([field.size for field in fields])
    chex.assert_shape(point, (int(ends[-1]),))
    return write(model, {f.path: f.decode(point[end - f.size : end]) for f, end in zip(fields, ends, strict=True)})
