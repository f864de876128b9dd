"""Pytrees that users hand to their own code: `params`, and the fields of their models."""

import contextlib
from collections.abc import Callable
from typing import Any, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxis.core.checks import Number, as_number

_T = TypeVar("_T")
_REFUSALS = (TypeError, IndexError, ValueError, AssertionError)  # what code raises for a number of the wrong type


class WrittenAsInts(np.ndarray):
    """Python ints, held as floats. `level=55` usually means a float, as `jax.grad` needs, but it may be an index."""


def as_user_numbers(name: str, value: Number) -> Number:
    """Python numbers, or a pandas column, as one floating array."""
    array = as_number(name, value)
    is_whole = isinstance(array, np.ndarray) and np.asarray(value).dtype.kind in "iu"
    return array.view(WrittenAsInts) if is_whole else array


def as_user_data(name: str, tree: Any) -> Any:
    """Python's numbers become floating leaves, within dicts, lists and tuples.

    Arrays and flags stay as they are. A module stays the user's own object, which they may yet train in place.
    """

    def convert(node: object) -> object:
        is_written = isinstance(node, int | float | str) and not isinstance(node, bool)
        return as_user_numbers(name, node) if is_written or hasattr(node, "to_numpy") else node

    return jax.tree.map(convert, tree, is_leaf=lambda node: not isinstance(node, dict | list | tuple))


class UserData:
    """A pytree, parted into its numbers, which a program takes as arguments, and all else, which it closes over."""

    def __init__(self, tree: Any, as_written: bool = False) -> None:
        leaves, self._structure = jax.tree.flatten_with_path(tree)
        self._leaves = [(jax.tree_util.keystr(path, simple=True, separator="."), leaf) for path, leaf in leaves]
        self.arrays = {
            name: _as_array(leaf, as_written) for name, leaf in self._leaves if _is_numeric(leaf, as_written)
        }
        if len(self.arrays) < sum(_is_numeric(leaf, as_written) for _, leaf in self._leaves):
            raise ValueError("Two leaves of your pytree have the same dotted name. Rename one of their keys.")

    @classmethod
    def with_trace(cls, tree: Any, trace: Callable[[Self], _T]) -> tuple[Self, _T]:
        """Call `trace` with Python's numbers as floating arrays or, if the user's code refuses those, as written."""
        try:
            return (data := cls(tree)), trace(data)
        except _REFUSALS:
            leaves = jax.tree.leaves(tree)
            if any(map(_is_integer_array, leaves)):  # code written for 0.1.0 was given these as floats
                floats = jax.tree.map(lambda leaf: leaf.astype(float) if _is_integer_array(leaf) else leaf, tree)
                with contextlib.suppress(*_REFUSALS):
                    return (data := cls(floats)), trace(data)
            if not any(type(leaf) in (WrittenAsInts, int, float) for leaf in leaves):
                raise
        return (data := cls(tree, as_written=True)), trace(data)

    def rebuilt(self, arrays: dict[str, jax.Array]) -> Any:
        """The pytree, with these in place of its numbers."""
        return jax.tree.unflatten(self._structure, [arrays.get(name, leaf) for name, leaf in self._leaves])


def _is_numeric(leaf: object, as_written: bool) -> bool:
    if type(leaf) in (int, float):  # within a module, whose code may branch on it
        return not as_written
    if isinstance(leaf, np.ndarray | np.generic):
        return leaf.dtype == bool or jnp.issubdtype(leaf.dtype, jnp.number)
    return isinstance(leaf, jax.Array)


def _is_integer_array(leaf: object) -> bool:
    return isinstance(leaf, jax.Array | np.ndarray | np.generic) and jnp.issubdtype(leaf.dtype, jnp.integer)


def _as_array(leaf: Number, as_written: bool) -> Number:
    """With a strong type, so that how a number was typed never recompiles."""
    if isinstance(leaf, jax.Array):
        return leaf.astype(leaf.dtype) if getattr(leaf, "weak_type", False) else leaf
    array = np.asarray(leaf, float if type(leaf) is int else None)
    if as_written and isinstance(leaf, WrittenAsInts) and np.all(array % 1 == 0):
        array = array.astype(int)
    narrowed = array.astype(jax.dtypes.canonicalize_dtype(array.dtype), copy=False)
    has_wrapped = _is_integer_array(array) and np.any(narrowed != array)  # a notional in yen may not fit 32 bits
    return array.astype(jnp.result_type(float)) if has_wrapped else narrowed
