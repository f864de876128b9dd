"""Rotations of standard normals that put the directions that matter on the first Sobol dimensions."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxis.noise.stream import Stream
from jaxis.numerics.linalg import matmul
from jaxis.numerics.special import ratio
from jaxis.runtime.fusion import stored, total

_LOG_OF_NOTHING = -80.0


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


def with_radius_second(normals: jax.Array, spare: jax.Array, is_wanted: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Let the second of these normals set the length of all but the first. The `spare` takes its place among them.

    A tilt of the mean and the variance then has a weight that depends on the first two coordinates alone, and so has a
    payoff that it suits. The squared length is Wilson and Hilferty's cube of a normal, as Marsaglia and Tsang
    wrote it. With the new normals comes the log weight that makes this exact.
    """
    place = np.arange(normals[..., 0].size).reshape(*normals.shape[:2], 1)
    score, shape = normals.reshape(place.size, -1)[1], (place.size - 1) / 2  # half the square is gamma
    mode = shape - 1 / 3
    step = stored(jnp.maximum(score / math.sqrt(9 * mode), -1.0))
    constant = mode * math.log(mode) - math.log(mode) / 6 - mode - math.lgamma(shape) + math.log(2 * math.pi) / 2
    log_weight = constant + score**2 / 2 + 3 * mode * (jnp.log1p(step) - step - step**2 - step**3 / 3)
    others = jnp.where(place == 0, 0.0, jnp.where(place == 1, spare, normals))
    stretch = stored(jnp.sqrt(2 * mode * (1 + step) ** 3 / total(others**2, (0, 1))))
    return (
        jnp.where(is_wanted & (place > 0), others * stretch, normals),
        jnp.where(is_wanted, jnp.maximum(log_weight, _LOG_OF_NOTHING), 0.0),
    )


def mix_rows(matrix: jax.Array, cells: jax.Array) -> jax.Array:
    """`matrix @ cells` over the rows, for cells of shape (rows, columns, paths)."""
    stack = jnp.broadcast_to(matrix, (cells.shape[1], *matrix.shape))
    return jnp.swapaxes(matmul(stack, jnp.swapaxes(cells, 0, 1)), 0, 1)
