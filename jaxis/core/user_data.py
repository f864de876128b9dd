"""Pytrees that users hand to their own code: `params`, and the fields of their models."""

from collections.abc import Callable
from typing import Any, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxis.core.checks import Number, as_number

_T = TypeVar("_T")
_EXACT_IN_FLOAT32, _LARGEST_INT32 = 2**24, 2**31 - 1


class WrittenAsInts(np.ndarray):
    """Python ints, held as floats. `level=55` usually means a float, as `jax.grad` needs, but it may be an index."""


def as_user_numbers(name: str, value: Number) -> Number:
    """Python numbers, or a pandas column, as one floating array."""
    array = as_number(name, value)
    is_whole = isinstance(array, np.ndarray) and np.asarray(value).dtype.kind in "iu"
    return array.view(WrittenAsInts) if is_whole else array


def as_user_data(name: str, tree: Any) -> Any:
    """Python numbers become floating leaves. Arrays, flags and all else stay as they are."""

    def convert(path: jax.tree_util.KeyPath, leaf: object) -> object:
        if isinstance(leaf, bool) or (isinstance(leaf, int) and _EXACT_IN_FLOAT32 < abs(leaf) <= _LARGEST_INT32):
            return leaf
        is_in_module = any(not isinstance(key, jax.tree_util.DictKey | jax.tree_util.SequenceKey) for key in path)
        is_written = isinstance(leaf, int | float | str) and not is_in_module
        return as_user_numbers(name, leaf) if is_written or hasattr(leaf, "to_numpy") else leaf

    return jax.tree.map_with_path(convert, tree)


class UserData:
    """A pytree, parted into its numbers, which a program takes as arguments, and all else, which it closes over."""

    def __init__(self, tree: Any, restores_ints: bool = False) -> None:
        leaves, self._structure = jax.tree.flatten_with_path(tree)
        self._leaves = [(jax.tree_util.keystr(path, simple=True, separator="."), leaf) for path, leaf in leaves]
        self.arrays = {name: _as_array(leaf, restores_ints) for name, leaf in self._leaves if _is_numeric(leaf)}
        if len(self.arrays) < sum(_is_numeric(leaf) for _, leaf in self._leaves):
            raise ValueError("Two leaves of your pytree have the same dotted name. Rename one of their keys.")

    @classmethod
    def with_trace(cls, tree: Any, trace: Callable[[Self], _T]) -> tuple[Self, _T]:
        """Call `trace` with Python's ints as floats or, if the user's code refuses those, as ints."""
        try:
            return (data := cls(tree)), trace(data)
        except (TypeError, IndexError, ValueError, AssertionError):
            if not any(isinstance(leaf, WrittenAsInts) for leaf in jax.tree.leaves(tree)):
                raise
        return (data := cls(tree, restores_ints=True)), trace(data)

    def rebuilt(self, arrays: dict[str, jax.Array]) -> Any:
        """The pytree, with these in place of its numbers."""
        return jax.tree.unflatten(self._structure, [arrays.get(name, leaf) for name, leaf in self._leaves])


def _is_numeric(leaf: object) -> bool:
    """A Python flag or number that is left, as within a module, is not: its code may branch on it."""
    if isinstance(leaf, np.ndarray | np.generic):
        return leaf.dtype == bool or jnp.issubdtype(leaf.dtype, jnp.number)
    return isinstance(leaf, jax.Array)


def _as_array(leaf: Number, restores_ints: bool) -> Number:
    """With a strong type, so that how a number was typed never recompiles."""
    if isinstance(leaf, jax.Array):
        return leaf.astype(leaf.dtype) if getattr(leaf, "weak_type", False) else leaf
    array = np.asarray(leaf)
    if restores_ints and isinstance(leaf, WrittenAsInts) and np.all(array % 1 == 0):
        array = array.astype(int)
    return array.astype(jax.dtypes.canonicalize_dtype(array.dtype), copy=False)
