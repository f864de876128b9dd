"""A user's model or payoff may read globals, so its type and leaves do not tell which program it is."""

import dataclasses
import hashlib
import numbers
from collections.abc import Hashable
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import jaxpr_as_fun

from jaxis.core.record import Record
from jaxis.core.tree import Tree, is_traced, static
from jaxis.models.model import Model


def is_built_in(value: object) -> bool:
    """Whether it holds only plain data and records of jaxis's own, and so no code of a user's."""
    if isinstance(value, Record):
        return type(value).__module__.startswith("jaxis.") and all(map(is_built_in, vars(value).values()))
    if type(value) in (tuple, list):
        return all(map(is_built_in, value))  # type: ignore[call-overload]
    return value is None or isinstance(value, str) or is_array(value)


def is_array(leaf: object) -> bool:
    """Whether it can be an argument of a compiled program."""
    return isinstance(leaf, jax.Array | np.ndarray | np.generic | numbers.Number)


@dataclasses.dataclass(frozen=True)
class _Skeleton:
    structure: Hashable
    others: tuple[Hashable, ...]  # the leaves that are not arrays, with None for those that are


class CurrentModel(Tree):
    """A user's model as an argument of `jit`, which compiles anew when the model's code has read other values."""

    arrays: list[jax.Array | None]
    skeleton: _Skeleton = static()
    digest: bytes | None = static()  # of all that a Fourier price runs of that code; None if it read a tracer

    @classmethod
    def of(cls, model: Model) -> Self:
        leaves, structure = jax.tree.flatten(model)
        skeleton = _Skeleton(structure, tuple(None if is_array(leaf) else leaf for leaf in leaves))
        current = cls(arrays=[leaf if is_array(leaf) else None for leaf in leaves], skeleton=skeleton, digest=None)

        def run(current: CurrentModel) -> tuple[jax.typing.ArrayLike, ...]:
            model = current.model()
            log_moments = model.log_mgf(jnp.zeros((2, 2), complex), jnp.ones(()))
            return log_moments, model.carry_rate, model.has_valid_values(), model.is_deterministic()

        program = jax.make_jaxpr(run)(current)
        if is_traced(program.consts):
            return current
        text = jax.jit(jaxpr_as_fun(program)).lower(*program.in_avals).as_text()
        return current._replace(digest=hashlib.blake2b(text.encode()).digest())

    def model(self) -> Model:
        pairs = zip(self.arrays, self.skeleton.others, strict=True)
        leaves = [other if array is None else array for array, other in pairs]
        return jax.tree.unflatten(self.skeleton.structure, leaves)  # type: ignore[arg-type]
