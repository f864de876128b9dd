"""Steering what XLA fuses on a CPU.

XLA hands a sum, with the broadcasts around it, to a library that then takes up to 100 times as
long as the pieces would take apart.
"""

import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir


def unfused(x: jax.Array) -> jax.Array:
    """The same array. That library does not reach past it, here or in the transposed program."""
    if not jnp.issubdtype(x.dtype, jnp.floating):
        return x
    info = jnp.finfo(x.dtype)
    return lax.reduce_precision(x, info.nexp, info.nmant)


def stored(x: jax.Array) -> jax.Array:
    """The same array. A CPU computes it once, in a kernel of its own. An accelerator is left free to fuse it."""
    return _stored.bind(x)


def _behind_a_barrier(x: jax.Array) -> jax.Array:
    if jax.__version_info__ >= (0, 11):
        return lax.optimization_barrier(x)
    if not jnp.issubdtype(x.dtype, jnp.floating):
        return _behind_a_barrier(x.astype(float)).astype(x.dtype)
    # This XLA fuses past a barrier, but not past a division, unless the divisor is a mere broadcast.
    one, another = lax.optimization_barrier((jnp.ones((), x.dtype),) * 2)
    return x / jnp.where(x > 0, one, another)


_stored = Primitive("stored")
_stored.def_impl(jnp.asarray)
_stored.def_abstract_eval(lambda x: x)
mlir.register_lowering(_stored, lambda _, x: [x])
mlir.register_lowering(_stored, mlir.lower_fun(_behind_a_barrier, multiple_results=False), platform="cpu")
ad.deflinear2(_stored, lambda cotangent, _: [stored(cotangent)])
batching.defvectorized(_stored)


def stack_rows(rows: Sequence[jax.Array]) -> jax.Array:
    """`jnp.stack` of a few vectors. A kernel that ends in a concatenation is not vectorised."""
    numbers = lax.broadcasted_iota(jnp.int32, (len(rows), *rows[0].shape), 0)
    stacked = lax.broadcast(rows[0], (len(rows),))
    for number, row in enumerate(rows[1:], 1):
        stacked = lax.select(numbers == number, lax.broadcast(row, (len(rows),)), stacked)
    return stacked


def total(x: jax.Array, axes: Sequence[int]) -> jax.Array:
    return unfused(lax.reduce_sum(unfused(x), tuple(axes)))


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def stretch(x: jax.Array, shape: tuple[int, ...]) -> jax.Array:
    """A broadcast whose transpose is a `total`. The value itself is left free to fuse."""
    return jnp.broadcast_to(x, shape)


@stretch.defjvp
def _stretch_slope(
    shape: tuple[int, ...], primals: tuple[jax.Array], tangents: tuple[jax.Array]
) -> tuple[jax.Array, jax.Array]:
    return stretch(primals[0], shape), unfused(jnp.broadcast_to(unfused(tangents[0]), shape))
