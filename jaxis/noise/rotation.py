"""Rotations of standard normals that put the directions that matter on the first Sobol dimensions."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxis.noise.stream import Stream
from jaxis.numerics.linalg import matmul
from jaxis.numerics.special import ratio
from jaxis.runtime.fusion import total


def principal_components(times: jax.Array, count: int) -> jax.Array:
    """The leading principal components of a random walk, as orthonormal columns of increments.

    Steps of no length at the end, which pad the dates, are left out of the walk.
    """
    times = lax.stop_gradient(times)
    n_steps = 1.0 + jnp.sum(times < times[-1], dtype=float)
    step, order = np.arange(len(times))[:, None], np.arange(count)
    angles = np.pi * (step + 0.5) * (order + 0.5) / (n_steps + 0.5)
    cosines = jnp.cos(angles) * lax.rsqrt(n_steps / 2 + 0.25)
    return jnp.where(np.maximum(step, order) < n_steps, cosines, step == order)


def lead_with(direction: jax.Array, normals: jax.Array, stream: Stream) -> jax.Array:
    """Reflect normals of shape (rows, columns, paths), so that the first runs along its own tilt's `direction`."""
    unit = ratio(direction, jnp.sqrt(jnp.sum(direction**2, axis=(0, 1))))
    is_first = np.arange(unit[..., 0].size).reshape(*unit.shape[:2], 1) == 0
    mirror = jnp.where(is_first, unit + jnp.where(unit < 0, -1.0, 1.0), unit)
    mirror = stream.per_path(mirror * lax.rsqrt(jnp.sum(mirror**2, axis=(0, 1)) / 2))
    return normals - mirror * total(mirror * normals, (0, 1))


def mix_rows(matrix: jax.Array, cells: jax.Array) -> jax.Array:
    """`matrix @ cells` over the rows, for cells of shape (rows, columns, paths)."""
    stack = jnp.broadcast_to(matrix, (cells.shape[1], *matrix.shape))
    return jnp.swapaxes(matmul(stack, jnp.swapaxes(cells, 0, 1)), 0, 1)
