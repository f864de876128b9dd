"""Many small NumPy arrays as a few. A call on a mesh takes about 0.2 ms to place each argument, however small."""

import math
from collections.abc import Hashable
from typing import Generic, Self, TypeVar

import jax
import numpy as np

from jaxis.core.tree import Tree, static

_T = TypeVar("_T")


class Packed(Tree, Generic[_T]):
    """A pytree, as the argument of a program."""

    packs: dict[str, np.ndarray]  # by type
    others: list[jax.Array]
    structure: Hashable = static()
    places: tuple[tuple[str, int, tuple[int, ...]] | None, ...] = static()  # of each leaf that is packed

    @classmethod
    def of(cls, tree: _T, is_worth_it: bool) -> Self:
        """Unpacking costs the program a kernel for each leaf, which one device does not repay."""
        leaves, structure = jax.tree.flatten(tree)
        pieces: dict[str, list[np.ndarray]] = {}
        others, places = [], []
        for leaf in leaves:
            if is_worth_it and isinstance(leaf, np.ndarray):
                earlier = pieces.setdefault(leaf.dtype.name, [])
                places.append((leaf.dtype.name, sum(piece.size for piece in earlier), leaf.shape))
                earlier.append(np.ravel(leaf))
            else:
                places.append(None)  # type: ignore[arg-type]
                others.append(leaf)
        packs = {name: np.concatenate(arrays) for name, arrays in pieces.items()}
        return cls(packs=packs, others=others, structure=structure, places=tuple(places))

    def unpacked(self) -> _T:
        others = iter(self.others)

        def leaf(name: str, start: int, shape: tuple[int, ...]) -> np.ndarray:
            return self.packs[name][start : start + math.prod(shape)].reshape(shape)

        leaves = [next(others) if place is None else leaf(*place) for place in self.places]
        return jax.tree.unflatten(self.structure, leaves)  # type: ignore[arg-type]
