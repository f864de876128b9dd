"""Linear algebra on covariance matrices that may be singular, or differ on every path.

LAPACK's Cholesky fails on a correlation of 1, and takes the small matrices of a block one by one.
"""

from collections.abc import Sequence

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxis.runtime.fusion import stored

_MOST_UNROLLED = 8
_MOST_BY_PRODUCT, _HUGE = 32, 1e30
_LEAST_PIVOT = 2  # in units of rounding; a smaller share of a variance is noise
_MOST_GROWTH = 1.25  # of an entry over the largest pivot, which in exact arithmetic is at most 1


def matmul(left: jax.Array, right: jax.Array) -> jax.Array:
    """A product at full precision, which is not the default on GPU and TPU."""
    return jnp.matmul(left, right, precision=lax.Precision.HIGHEST)


def running_total(rows: jax.Array) -> jax.Array:
    """`cumsum` down a matrix. For one short column, a product is quicker than a loop, to compile and to run."""
    if rows.shape[1] > 1 or not 1 < len(rows) <= _MOST_BY_PRODUCT:
        return jnp.cumsum(rows, axis=0)
    return matmul(jnp.asarray(np.tri(len(rows)), rows.dtype), jnp.clip(rows, -_HUGE, _HUGE))  # 0 times infinity is NaN


def _inverse_root(pivot: jax.Array, variance: jax.Array | float) -> jax.Array:
    """What scales a column of the root: one over the root of its pivot, or 0 if that is only rounding in `variance`."""
    is_positive = pivot > _LEAST_PIVOT * float(jnp.finfo(pivot.dtype).eps) * variance
    return jnp.where(is_positive, lax.rsqrt(jnp.where(is_positive, pivot, 1.0)), 0.0)


def cholesky(matrix: jax.Array) -> jax.Array:
    """The lower triangular root of matrices on the last two axes. A variance of 0 gives a zero column.

    The other variables must be clearly positive definite: a pivot near rounding ruins the columns after it.
    """
    size = matrix.shape[-1]
    chex.assert_shape(matrix, (..., size, size))
    rows, variances = jnp.arange(size), diagonal(matrix)

    def eliminate(rest: jax.Array, k: jax.Array) -> tuple[jax.Array, jax.Array]:
        column = lax.dynamic_index_in_dim(rest, k, -1, keepdims=False)
        pivot, variance = (lax.dynamic_index_in_dim(x, k, -1) for x in (column, variances))
        column = stored(jnp.where(rows >= k, column, 0.0) * _inverse_root(pivot, variance))
        return rest - column[..., :, None] * column[..., None, :], column

    return jnp.moveaxis(lax.scan(eliminate, matrix, rows)[1], 0, -1)


def pivoted_cholesky(correlation: jax.Array, in_order: jax.Array | bool = False) -> jax.Array:
    """A root, to rounding, of correlation matrices on the last two axes, however singular.

    Each column is that of the variable with the most variance left, so no small pivot divides a large
    entry. The root is then not triangular. With `in_order` it is that of `cholesky`.
    """
    size = correlation.shape[-1]
    chex.assert_shape(correlation, (..., size, size))
    rows = jnp.arange(size)

    def eliminate(state: tuple[jax.Array, jax.Array], k: jax.Array) -> tuple[tuple[jax.Array, jax.Array], jax.Array]:
        rest, variances = state  # a variable that has had its column has the variance -inf
        chosen = jnp.where(in_order, k, jnp.argmax(variances, axis=-1, keepdims=True))
        column = jnp.take_along_axis(rest, chosen[..., None], -2, mode="promise_in_bounds")[..., 0, :]
        pivot = jnp.take_along_axis(column, chosen, -1, mode="promise_in_bounds")
        limit = jnp.where(in_order, jnp.inf, _MOST_GROWTH * pivot)
        column = jnp.where(variances > -jnp.inf, jnp.clip(column, -limit, limit), 0.0)
        column = stored(column * _inverse_root(pivot, 1.0))
        variances = jnp.where(rows == chosen, -jnp.inf, variances - lax.stop_gradient(column) ** 2)
        return (rest - column[..., :, None] * column[..., None, :], variances), column

    start = correlation, jnp.ones_like(correlation[..., 0])
    return jnp.moveaxis(lax.scan(eliminate, start, rows)[1], 0, -1)


def has_eigenvalues_above(matrix: jax.Array, least: float) -> jax.Array:
    """Whether a symmetric matrix does, to rounding: elimination on `matrix - least` then has positive pivots."""
    size = len(matrix)
    chex.assert_shape(matrix, (size, size))

    def eliminate(rest: jax.Array, k: jax.Array) -> tuple[jax.Array, jax.Array]:
        row = lax.dynamic_index_in_dim(rest, k, keepdims=False)
        pivot = lax.dynamic_index_in_dim(row, k, keepdims=False)
        column = stored(jnp.where(jnp.arange(size) > k, row, 0.0) * lax.rsqrt(pivot))
        return rest - column[:, None] * column[None, :], pivot

    shifted = lax.stop_gradient(matrix) - least * jnp.eye(size, dtype=matrix.dtype)
    return jnp.all(lax.scan(eliminate, shifted, jnp.arange(size))[1] > 0)


def unrolled_cholesky(entries: Sequence[Sequence[jax.Array]]) -> jax.Array:
    """`cholesky` with no loop, from an array for each entry. A CPU is slow in kernels that join or pad as they go."""
    size = len(entries)
    root = [[jnp.zeros_like(entries[0][0])] * size for _ in range(size)]
    for k in range(size):
        column = [entries[i][k] for i in range(k, size)]
        for j in range(k):
            column = [entry - root[i][j] * root[k][j] for i, entry in enumerate(column, k)]
        scale = _inverse_root(column[0], entries[k][k])
        for i, entry in enumerate(column, k):
            root[i][k] = stored(entry * scale)
    return jnp.stack([entry for row in root for entry in row], axis=-1).reshape(*entries[0][0].shape, size, size)


def diagonal(matrix: jax.Array) -> jax.Array:
    """The diagonal of the last two axes, with no gather."""
    if matrix.shape[-1] <= _MOST_UNROLLED:
        return jnp.concatenate([matrix[..., k, k : k + 1] for k in range(matrix.shape[-1])], axis=-1)
    return jnp.sum(jnp.where(jnp.eye(matrix.shape[-1], dtype=bool), matrix, 0.0), axis=-1)


def matvec(matrices: jax.Array, vectors: jax.Array) -> jax.Array:
    """Each matrix times its own vector."""
    chex.assert_shape(matrices, (..., None, vectors.shape[-1]))
    return stored(jnp.sum(matrices * vectors[..., None, :], axis=-1))


def solve_lower(root: jax.Array, target: jax.Array) -> jax.Array:
    """Solve `root @ x = target` along the last axis, for lower triangular `root`."""
    return jnp.flip(solve_transposed(jnp.flip(jnp.swapaxes(root, -1, -2), (-1, -2)), jnp.flip(target, -1)), -1)


def solve_transposed(root: jax.Array, target: jax.Array) -> jax.Array:
    """Solve `root.T @ x = target` along the last axis, for lower triangular `root`."""
    chex.assert_shape(root, (..., target.shape[-1], target.shape[-1]))
    positions = jnp.arange(root.shape[-1])

    def substitute(rest: jax.Array, k: jax.Array) -> tuple[jax.Array, jax.Array]:
        row = root[..., k, :]
        entry = rest[..., k] / row[..., k]
        return rest - entry[..., None] * row, entry

    return jnp.moveaxis(lax.scan(substitute, target, positions, reverse=True)[1], 0, -1)
