"""Normal and uniform noise."""

import functools
import math
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxis.core.checks import NON_NEGATIVE, Number, as_count
from jaxis.core.limits import MAX_NUMBERS_A_PATH
from jaxis.core.record import number
from jaxis.core.tree import static
from jaxis.noise.sobol import SOBOL_DIMENSIONS
from jaxis.noise.source import Draw, Source, Tilt, free_cells
from jaxis.noise.stream import Stream
from jaxis.numerics.linalg import matmul
from jaxis.numerics.special import normal_quantile, ratio
from jaxis.runtime.fusion import total

_MOST_COMPONENTS = 16


def _as_shape(shape: Any) -> tuple[int, ...]:
    sizes = shape if isinstance(shape, tuple | list) else (shape,)
    whole = tuple(as_count("shape", size, 1, MAX_NUMBERS_A_PATH) for size in sizes)
    if math.prod(whole) > MAX_NUMBERS_A_PATH:
        raise ValueError(f"`shape` may hold at most {MAX_NUMBERS_A_PATH:,} numbers, got {whole}.")
    return whole


@functools.cache
def _principal_components(n_dates: int, count: int) -> np.ndarray:
    """The leading principal components of a random walk, as orthonormal columns of increments."""
    angles = np.outer(np.arange(n_dates) + 0.5, np.arange(count) + 0.5) * np.pi / (n_dates + 0.5)
    return np.cos(angles) / np.linalg.norm(np.cos(angles), axis=0)


def _lead_with(direction: jax.Array, normals: jax.Array) -> jax.Array:
    """Reflect standard normals so that the first of them runs along `direction`."""
    unit = ratio(direction, jnp.linalg.norm(direction))
    mirror = unit.at[0, 0].add(jnp.where(unit[0, 0] < 0, -1.0, 1.0))[..., None]
    return normals - mirror * (total(mirror * normals, (0, 1)) * (2 / jnp.sum(mirror**2)))


def mix_rows(matrix: Any, cells: jax.Array) -> jax.Array:
    """`matrix @ cells` over the dates, for cells of shape (dates, columns, paths)."""
    stack = jnp.broadcast_to(jnp.asarray(matrix, float), (cells.shape[1], *matrix.shape))
    return jnp.swapaxes(matmul(stack, jnp.swapaxes(cells, 0, 1)), 0, 1)


class Normal(Source, kw_only=False):
    """Independent standard normals. The tilt shifts their mean.

    Args:
        shape: of one draw; an int or a tuple.
        times: in a model, the date that each row leads up to. The rows are then taken for Brownian
            increments: the reduced basis has one drift a column, and Sobol points follow the
            principal components.
    """

    shape: Any = static(())
    times: Number = number(NON_NEGATIVE, None, ndim=1)

    _tilt_kinds: ClassVar[tuple[str, ...]] = ("drift",)

    def _check_structure(self) -> None:
        self._set("shape", _as_shape(self.shape))
        if self.times is not None and (not self.shape or self.times.shape != self.shape[:1]):
            raise ValueError(f"`times` must hold one date a row of shape {self.shape}, got {self.times.shape}.")

    @property
    def _cells(self) -> tuple[int, int]:
        if self.times is None:
            return free_cells(math.prod(self.shape))
        return self.shape[0], math.prod(self.shape[1:])

    @property
    def _n_leading_rows(self) -> int:
        """The rows that Sobol points serve: principal components, if there are dates."""
        rows, columns = self._cells
        if self.times is None:
            return rows
        return min(rows, _MOST_COMPONENTS, max(1, SOBOL_DIMENSIONS // (3 * columns)))

    def _ranks(self) -> np.ndarray:
        """In a model, a row's later columns act smoothly, so they wait for a jump's count, size and date."""
        waits = (np.arange(self._cells[1]) > 0) * (0.0 if self.times is None else 0.8)
        return (np.arange(self._n_leading_rows)[:, None] + waits).ravel()

    def _neutral(self) -> Tilt:
        return Tilt(drift=jnp.zeros(self._cells))

    def _log_weight_terms(self, tilt: Tilt) -> tuple[Any, Tilt]:
        if tilt.drift is None:
            return 0.0, Tilt()
        return 0.5 * jnp.sum(tilt.drift**2), Tilt(drift=-tilt.drift)

    def _draw(self, stream: Stream, tilt: Tilt) -> Draw:
        if stream.is_sobol:
            normals = self._ordered_normals(stream, tilt.drift)
        else:
            normals = self._normals(stream, 0, self._cells[0])
        if tilt.drift is not None:
            normals = normals + tilt.drift[..., None]
        return Draw(normals.reshape(*self.shape, -1), Tilt(drift=normals))

    def _normals(self, stream: Stream, first_row: int, n_rows: int) -> jax.Array:
        columns = self._cells[1]
        coordinates = np.arange(first_row * columns, (first_row + n_rows) * columns).reshape(-1, columns)
        return normal_quantile(*stream.levels(coordinates))

    def _ordered_normals(self, stream: Stream, drift: jax.Array | None) -> jax.Array:
        """Spend the first coordinates on the drift's direction and on the principal components."""
        rows, count = self._cells[0], self._n_leading_rows
        leading = self._normals(stream, 0, count)
        if self.times is None or rows == 1:
            return leading if drift is None else _lead_with(drift, leading)
        components = _principal_components(rows, count)
        if drift is not None:
            leading = _lead_with(matmul(jnp.asarray(components.T, float), drift), leading)
        if count == rows:
            return mix_rows(components, leading)
        padding = self._normals(stream, count, rows)
        return padding + mix_rows(components, leading - mix_rows(components.T, padding))


class Uniform(Source, kw_only=False):
    """Independent uniforms, strictly between 0 and 1. They are never tilted.

    Args:
        shape: of one draw; an int or a tuple.
    """

    shape: Any = static(())

    def _check_structure(self) -> None:
        self._set("shape", _as_shape(self.shape))

    @property
    def _cells(self) -> tuple[int, int]:
        return 1, math.prod(self.shape)

    def _ranks(self) -> np.ndarray:
        return np.arange(self._cells[1]) / 8

    def _draw(self, stream: Stream, tilt: Tilt) -> Draw:
        uniforms = stream.levels(np.arange(self._cells[1]).reshape(self.shape)).below
        return Draw(jnp.minimum(uniforms, 1 - jnp.finfo(uniforms.dtype).epsneg), Tilt())
