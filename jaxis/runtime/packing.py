"""Many small arrays as a few.

A call on a mesh takes about 0.2 ms to place each argument, however small. A loop has a kernel for each that it carries.
"""

import math
from collections.abc import Callable, Hashable
from types import ModuleType
from typing import Generic, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxis.core.tree import Tree, static

_T = TypeVar("_T")
_MOST_IF_SMALL = 64  # numbers


class Packed(Tree, Generic[_T]):
    """A pytree, as the argument of a program or the state of a loop."""

    packs: dict[str, np.ndarray]  # by type
    others: list[jax.Array]
    structure: Hashable = static()
    places: tuple[tuple[str, int, tuple[int, ...]] | None, ...] = static()  # of each leaf that is packed

    @classmethod
    def of(cls, tree: _T, is_worth_it: bool) -> Self:
        """Of its NumPy arrays. Unpacking costs the program a kernel for each, which one device does not repay."""
        return cls._of(tree, lambda leaf: is_worth_it and isinstance(leaf, np.ndarray), np)

    @classmethod
    def of_small(cls, tree: _T) -> Self:
        """In a trace."""
        return cls._of(jax.tree.map(jnp.asarray, tree), lambda leaf: leaf.size <= _MOST_IF_SMALL, jnp)

    @classmethod
    def _of(cls, tree: _T, is_packed: Callable[[jax.Array], bool], arrays: ModuleType) -> Self:
        leaves, structure = jax.tree.flatten(tree)
        pieces: dict[str, list[jax.Array]] = {}
        others, places = [], []
        for leaf in leaves:
            if is_packed(leaf):
                earlier = pieces.setdefault(leaf.dtype.name, [])
                places.append((leaf.dtype.name, sum(piece.size for piece in earlier), leaf.shape))
                earlier.append(leaf.ravel())
            else:
                places.append(None)  # type: ignore[arg-type]
                others.append(leaf)
        packs = {name: arrays.concatenate(flat) for name, flat in pieces.items()}
        return cls(packs=packs, others=others, structure=structure, places=tuple(places))

    def unpacked(self) -> _T:
        others = iter(self.others)

        def leaf(name: str, start: int, shape: tuple[int, ...]) -> np.ndarray:
            return self.packs[name][start : start + math.prod(shape)].reshape(shape)

        leaves = [next(others) if place is None else leaf(*place) for place in self.places]
        return jax.tree.unflatten(self.structure, leaves)  # type: ignore[arg-type]
