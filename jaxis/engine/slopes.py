"""Which of a problem's leaves a pass differentiates in."""

import dataclasses
from collections.abc import Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree

from jaxis.engine.problem import Problem

_P = TypeVar("_P", bound=Problem)


@dataclasses.dataclass(frozen=True)
class Slopes:
    is_moving: tuple[bool, ...]  # of each leaf

    @classmethod
    def of(cls, moving: Any) -> "Slopes":
        return cls(tuple(jax.tree.leaves(moving)))

    def take(self, problem: Problem) -> list[jax.Array]:
        return [leaf for leaf, moves in zip(jax.tree.leaves(problem), self.is_moving, strict=True) if moves]

    def put(self, problem: _P, taken: Sequence[jax.Array]) -> _P:
        new, (leaves, structure) = iter(taken), jax.tree.flatten(problem)
        leaves = [next(new) if moves else leaf for leaf, moves in zip(leaves, self.is_moving, strict=True)]
        return jax.tree.unflatten(structure, leaves)

    def size(self, problem: Problem) -> int:
        return sum(leaf.size for leaf in self.take(problem))

    def gradient(self, problem: _P, means: jax.Array) -> _P:
        """The gradient at the end of `means`, shaped as the problem, with NaN where there is none."""
        _, unravel = ravel_pytree(self.take(problem))
        pairs = zip(unravel(means[-self.size(problem) :]), self.take(problem.undefined_leaves()), strict=True)
        is_valid = problem.is_valid()
        slopes = [jnp.where(is_undefined | ~is_valid, jnp.nan, slope) for slope, is_undefined in pairs]
        return self.put(jax.tree.map(jnp.zeros_like, problem), slopes)
