"""Linear algebra on covariance matrices that may be singular, or differ on every path.

LAPACK's Cholesky fails on a correlation of 1, and takes the small matrices of a block one by one.
"""

import functools

import jax
import jax.numpy as jnp
from jax import lax

from jaxis.runtime.fusion import stored

_MOST_UNROLLED = 8


def matmul(left: jax.Array, right: jax.Array) -> jax.Array:
    """A product at full precision, which is not the default on GPU and TPU."""
    return jnp.matmul(left, right, precision=lax.Precision.HIGHEST)


def _scaled_column(column: jax.Array, pivot: jax.Array, original_pivot: jax.Array) -> jax.Array:
    is_positive = pivot > 8 * jnp.finfo(pivot.dtype).eps * original_pivot
    return column * jnp.where(is_positive, lax.rsqrt(jnp.where(is_positive, pivot, 1.0)), 0.0)


def cholesky(matrix: jax.Array) -> jax.Array:
    """The lower root of positive semi-definite matrices. A vanishing pivot gives a zero column."""
    size = matrix.shape[-1]
    if size <= _MOST_UNROLLED:
        return _unrolled_cholesky(matrix)
    rows, originals = jnp.arange(size), diagonal(matrix)

    def eliminate(rest: jax.Array, k: jax.Array) -> tuple[jax.Array, jax.Array]:
        column = lax.dynamic_index_in_dim(rest, k, -1, keepdims=False)
        pivot, original = (lax.dynamic_index_in_dim(x, k, -1) for x in (column, originals))
        column = stored(_scaled_column(jnp.where(rows >= k, column, 0.0), pivot, original))
        return rest - column[..., :, None] * column[..., None, :], column

    return jnp.moveaxis(lax.scan(eliminate, matrix, rows)[1], 0, -1)


def _unrolled_cholesky(matrix: jax.Array) -> jax.Array:
    size, rest, columns = matrix.shape[-1], matrix, []
    for k in range(size):
        column = _scaled_column(rest[..., :, :1], rest[..., :1, :1], matrix[..., k : k + 1, k : k + 1])
        columns.append(jnp.concatenate([jnp.zeros_like(matrix[..., :k, :1]), column], axis=-2))
        rest = rest[..., 1:, 1:] - column[..., 1:, :] * jnp.swapaxes(column[..., 1:, :], -1, -2)
    return jnp.concatenate(columns, axis=-1)


def diagonal(matrix: jax.Array) -> jax.Array:
    """The diagonal of the last two axes, with no gather."""
    if matrix.shape[-1] <= _MOST_UNROLLED:
        return jnp.concatenate([matrix[..., k, k : k + 1] for k in range(matrix.shape[-1])], axis=-1)
    return jnp.sum(jnp.where(jnp.eye(matrix.shape[-1], dtype=bool), matrix, 0.0), axis=-1)


def matvec(matrices: jax.Array, vectors: jax.Array) -> jax.Array:
    """Each matrix times its own vector."""
    if vectors.shape[-1] > _MOST_UNROLLED:
        return jnp.sum(matrices * vectors[..., None, :], axis=-1)
    return functools.reduce(jnp.add, (matrices[..., k] * vectors[..., k : k + 1] for k in range(vectors.shape[-1])))


def solve_transposed(root: jax.Array, target: jax.Array) -> jax.Array:
    """Solve `root.T @ x = target` along the last axis, for lower triangular `root`."""
    positions = jnp.arange(root.shape[-1])

    def substitute(rest: jax.Array, k: jax.Array) -> tuple[jax.Array, jax.Array]:
        row = root[..., k, :]
        entry = rest[..., k] / row[..., k]
        return rest - entry[..., None] * row, entry

    return jnp.moveaxis(lax.scan(substitute, target, positions, reverse=True)[1], 0, -1)
