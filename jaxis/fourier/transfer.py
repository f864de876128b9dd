"""Explicit transfers, which `jax.transfer_guard("disallow")` lets through."""

from typing import TypeVar

import jax

_T = TypeVar("_T")


def to_device(tree: _T) -> _T:
    """Put the leaves that are on the host on the default device. A backward pass then finds them there too."""
    leaves, structure = jax.tree.flatten(tree)
    moved = iter(jax.device_put([leaf for leaf in leaves if not isinstance(leaf, jax.Array)]))
    return jax.tree.unflatten(structure, [leaf if isinstance(leaf, jax.Array) else next(moved) for leaf in leaves])
