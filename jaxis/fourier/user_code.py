"""A user's model or payoff may read globals, so its type and leaves do not tell which program it is."""

import dataclasses
from collections.abc import Hashable
from typing import Self

import jax
import jax.numpy as jnp

from jaxis.core.record import is_array
from jaxis.core.tree import Tree, is_traced, static
from jaxis.models.model import Model
from jaxis.runtime.jaxprs import fingerprint_with_values


@dataclasses.dataclass(frozen=True)
class _Skeleton:
    structure: Hashable
    others: tuple[Hashable, ...]  # the leaves that are not arrays, with None for those that are


class CurrentModel(Tree):
    """A user's model as an argument of `jit`, which compiles anew when the model's code has read other values."""

    arrays: list[jax.Array | None]
    skeleton: _Skeleton = static()
    digest: Hashable = static()  # of all that a Fourier price runs of that code; None if it read a tracer

    @classmethod
    def of(cls, model: Model) -> Self:
        leaves, structure = jax.tree.flatten(model)
        skeleton = _Skeleton(structure, tuple(None if is_array(leaf) else leaf for leaf in leaves))
        current = cls(arrays=[leaf if is_array(leaf) else None for leaf in leaves], skeleton=skeleton, digest=None)

        def run(current: CurrentModel) -> tuple[jax.typing.ArrayLike, ...]:
            model = current.model()
            log_moments = model.log_mgf(jnp.zeros((2, 2), complex), jnp.ones(()))
            return log_moments, model.rate_less_yield, model.has_valid_values(), model.is_deterministic()

        program = jax.make_jaxpr(run)(current)
        return current if is_traced(program.consts) else current._replace(digest=fingerprint_with_values(program))

    def model(self) -> Model:
        pairs = zip(self.arrays, self.skeleton.others, strict=True)
        leaves = [other if array is None else array for array, other in pairs]
        return jax.tree.unflatten(self.skeleton.structure, leaves)  # type: ignore[arg-type]
