"""Steering what XLA fuses on a CPU.

XLA hands a sum, with the broadcasts around it, to a library that then takes up to 100 times as
long as the pieces would take apart. Some of these functions are primitives, so that only a CPU sees their
tricks, and so that their way back has the same ones.
"""

import functools
import math
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

_MOST_RECOMPUTED, MOST_WRITTEN_OUT = 2, 12  # terms of a sum
_MOST_STACKED = 8  # rows; the work grows as their square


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


def join_rows(pieces: Sequence[jax.Array], on_cpu: bool) -> jax.Array:
    """`jnp.concatenate` of blocks of rows. A CPU stacks a few, and fills in more by blocks, for the same reason."""
    filled = [piece for piece in pieces if len(piece)]
    if len(filled) < 2 or not on_cpu:
        return jnp.concatenate(pieces)
    shape = sum(map(len, filled)), *filled[0].shape[1:]
    if shape[0] <= _MOST_STACKED:
        return stack_rows([row for piece in filled for row in jnp.unstack(piece)])
    joined, start = lax.optimization_barrier(jnp.zeros(shape, filled[0].dtype)), 0  # or XLA would make it a padding
    for piece in filled:
        joined, start = lax.dynamic_update_slice_in_dim(joined, piece, start, 0), start + len(piece)
    return joined


def total(x: jax.Array, axes: Sequence[int]) -> jax.Array:
    """A sum over some axes. A short one is written out, and so fuses with what makes its terms."""
    return _total.bind(x, axes=tuple(sorted(axes))) if axes else x


def stretch(x: jax.Array, shape: tuple[int, ...]) -> jax.Array:
    """A broadcast between arrays of one rank, whose transpose is a `total`."""
    axes = tuple(axis for axis, size in enumerate(shape) if x.shape[axis] != size)
    return _stretch.bind(lax.squeeze(x, axes), shape=shape, axes=axes) if axes else x


def _total_on_cpu(x: jax.Array, axes: tuple[int, ...]) -> jax.Array:
    n_terms = math.prod(x.shape[axis] for axis in axes)
    if not 0 < n_terms <= MOST_WRITTEN_OUT:
        return unfused(lax.reduce_sum(unfused(x), axes))
    for axis in reversed(axes):
        x = functools.reduce(lax.add, jnp.unstack(x, axis=axis))
    return _behind_a_barrier(x) if n_terms > _MOST_RECOMPUTED else x


def _stretched(x: jax.Array, shape: tuple[int, ...], axes: tuple[int, ...]) -> jax.Array:
    return lax.broadcast_in_dim(x, shape, [axis for axis in range(len(shape)) if axis not in axes])


def _linear(name: str, plain: Callable[..., jax.Array], on_cpu: Callable[..., jax.Array]) -> Primitive:
    primitive = Primitive(name)
    primitive.def_impl(plain)
    mlir.register_lowering(primitive, mlir.lower_fun(plain, multiple_results=False))
    mlir.register_lowering(primitive, mlir.lower_fun(on_cpu, multiple_results=False), platform="cpu")
    return primitive


def _with_shape(array: jax.core.ShapedArray, shape: Sequence[int]) -> jax.core.ShapedArray:
    return array.update(shape=tuple(shape), sharding=array.sharding.update(spec=jax.P()))


def _batched_total(operands: tuple[jax.Array], batch: tuple[int], axes: tuple[int, ...]) -> tuple[jax.Array, int]:
    return total(jnp.moveaxis(operands[0], batch[0], 0), [axis + 1 for axis in axes]), 0


def _batched_stretch(
    operands: tuple[jax.Array], batch: tuple[int], shape: tuple[int, ...], axes: tuple[int, ...]
) -> tuple[jax.Array, int]:
    x = jnp.moveaxis(operands[0], batch[0], 0)
    return _stretch.bind(x, shape=(len(x), *shape), axes=tuple(axis + 1 for axis in axes)), 0


_total, _stretch = _linear("total", lax.reduce_sum, _total_on_cpu), _linear("stretch", _stretched, _stretched)
_total.def_abstract_eval(lambda x, axes: _with_shape(x, [n for axis, n in enumerate(x.shape) if axis not in axes]))
_stretch.def_abstract_eval(lambda x, shape, axes: _with_shape(x, shape))
ad.deflinear2(_total, lambda cotangent, x, axes: [_stretch.bind(stored(cotangent), shape=x.aval.shape, axes=axes)])
ad.deflinear2(_stretch, lambda cotangent, _, shape, axes: [total(cotangent, axes)])
batching.primitive_batchers[_total] = _batched_total
batching.primitive_batchers[_stretch] = _batched_stretch
