"""Sums in the form that a CPU runs fastest.

XLA hands a sum, with the broadcasts around it, to a library that then takes up to 100 times as
long as the pieces would take apart.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import lax


def unfused(x: jax.Array) -> jax.Array:
    """The same array. That library does not reach past it, here or in the transposed program."""
    if not jnp.issubdtype(x.dtype, jnp.floating):
        return x
    info = jnp.finfo(x.dtype)
    return lax.reduce_precision(x, info.nexp, info.nmant)


def total(x: jax.Array, axes: Sequence[int]) -> jax.Array:
    return unfused(lax.reduce_sum(unfused(x), tuple(axes)))
