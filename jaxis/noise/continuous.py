"""Normal noise, and uniform noise, which is tilted as the normal behind it."""

import functools
import math
from collections.abc import Sequence
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxis.core.checks import NON_NEGATIVE, Number, as_count
from jaxis.core.limits import MAX_NUMBERS_A_PATH
from jaxis.core.record import number
from jaxis.core.tree import static
from jaxis.noise.rotation import lead_with, mix_rows, principal_components, with_radius_second
from jaxis.noise.sobol import SOBOL_DIMENSIONS
from jaxis.noise.source import N_SMOOTH_SHAPES, Draw, Family, Geometry, Source, Tilt, free_cells
from jaxis.noise.stream import Stream
from jaxis.numerics.linalg import matmul
from jaxis.numerics.special import normal_quantile, normal_tail
from jaxis.runtime.fusion import total

_MOST_COMPONENTS = 16
_MOST_VARIANCES = 32  # a source with more drifts has one variance for all
_VARIANCES = (0.55, 64.0)  # at 1/2 or below, the weights' own variance is infinite
_FEWEST_ON_A_SPHERE = 4  # Sobol points serve fewer normals well as they are


class ShiftedNormals(Family):
    """Standard normals `G` with the mean `θ`, whose log weight is `-θ·G + ‖θ‖²/2`."""

    kind: str = static()
    shape: tuple[int, int] = static()

    def geometry(self) -> dict[str, Geometry]:
        return {self.kind: Geometry(*(jnp.full(self.shape, value, float) for value in (0, 1, -np.inf, np.inf)))}

    def log_weight_terms(self, tilt: Tilt) -> tuple[jax.Array, Tilt]:
        return 0.5 * jnp.sum(tilt[self.kind] ** 2), {self.kind: -tilt[self.kind]}


class ScaledNormals(ShiftedNormals):
    """Normals whose density is weighted by `exp(η·G + ζ·G²)`: the `"drift"` and the `"scale"`.

    Their variance is `1 / (1 - 2ζ)`, and their mean `η` times that. In these natural parameters `u_n` is convex.
    """

    scale_shape: tuple[int, int] = static()
    n_scaled: int = static()  # normals to each entry of the scale

    def geometry(self) -> dict[str, Geometry]:
        values = 0, math.sqrt(2 * self.n_scaled), *map(scale_for, _VARIANCES)
        return super().geometry() | {"scale": Geometry(*(jnp.full(self.scale_shape, value, float) for value in values))}

    def log_weight_terms(self, tilt: Tilt) -> tuple[jax.Array, Tilt]:
        drift, scale = tilt["drift"], tilt["scale"]
        offset = jnp.sum(drift**2 * variance_under(scale)) - self.n_scaled * jnp.sum(jnp.log1p(-2 * scale))
        return offset / 2, {"drift": -drift, "scale": -scale}


def variance_under(scale: jax.Array) -> jax.Array:
    return 1 / (1 - 2 * scale)


def scale_for(variance: Number) -> Number:
    return (1 - 1 / variance) / 2


class _Shiftable(Source, kw_only=False):
    """A source made of standard normals."""

    shape: Any = static(())  # an int or a tuple, and then always a tuple

    def _check_structure(self) -> None:
        sizes: Sequence[int] = self.shape if isinstance(self.shape, tuple | list) else (self.shape,)
        self._set("shape", tuple(as_count("shape", size, 1, MAX_NUMBERS_A_PATH) for size in sizes))
        if math.prod(self.shape) > MAX_NUMBERS_A_PATH:
            raise ValueError(f"`shape` may hold at most {MAX_NUMBERS_A_PATH:,} numbers, got {self.shape}.")

    @property
    def cells(self) -> tuple[int, int]:
        if self.dates is None:
            return free_cells(math.prod(self.shape))
        return self.shape[0], math.prod(self.shape[1:])

    def family(self, rows: dict[str, int]) -> Family:
        ((kind, count),) = rows.items()
        return ShiftedNormals(kind=kind, shape=(count, self.cells[1]))

    def untilted(self) -> Tilt:
        return {kind: jnp.zeros(self.cells) for kind in self.tilt_kinds}

    def spread(self, kind: str, rows: int) -> jax.Array | None:
        shapes = None if kind == "scale" else self._shapes(rows)
        return None if shapes is None else shapes[..., None]

    def _shapes(self, count: int) -> jax.Array | None:
        """Orthonormal columns over the rows: a constant drift in time or, with no dates, ever faster cosines.

        Any further columns come first, and each serves one of the leading rows alone.
        """
        rows = self.cells[0]
        if count == rows:
            return None
        if self.dates is not None:
            return lax.stop_gradient(jnp.sqrt(self.time_shares()))[:, None]
        shapes, n_own = np.eye(rows, count), count - N_SMOOTH_SHAPES
        cosines = np.cos(np.outer(np.arange(rows - n_own) + 0.5, np.arange(N_SMOOTH_SHAPES)) * np.pi / (rows - n_own))
        shapes[n_own:, n_own:] = cosines / np.linalg.norm(cosines, axis=0)
        return jnp.asarray(shapes, float)

    def _coordinates(self, first_row: int, n_rows: int) -> np.ndarray:
        columns = self.cells[1]
        return np.arange(first_row * columns, (first_row + n_rows) * columns).reshape(-1, columns)

    def _normals(self, stream: Stream, first_row: int, n_rows: int) -> jax.Array:
        return normal_quantile(*stream.levels(self._coordinates(first_row, n_rows)))

    def _shifted(self, normals: jax.Array, tilts: jax.Array, stream: Stream) -> tuple[jax.Array, jax.Array]:
        """The normals under these drifts, and their statistic."""
        shapes, drift = self._shapes(len(tilts)), stream.per_path(tilts)
        if shapes is None:
            return normals + drift, normals + drift
        if len(drift) == 1:
            return normals + shapes[..., None] * drift, total(shapes[..., None] * normals, (0,))[None] + drift
        return normals + stream.per_path(mix_rows(shapes, tilts)), mix_rows(shapes.T, normals) + drift


class Normal(_Shiftable, kw_only=False):
    """Noise for `expectation` or a model: independent standard normals.

    Importance sampling shifts their mean, and may change their variance.

    Args:
        shape: the shape of one draw, as an int or a tuple. By default it is one number.
        times: pass these if the rows are the steps of Brownian motions: the date, in years, on which each row's
            step ends. The draws are still standard normals, but the tuning then needs only one drift for each
            column, and Sobol points go to the principal components of the path.

    Example:
        >>> import jax, jaxis
        >>> print(f"{jaxis.expectation(jax.random.key(0), lambda g: g.sum() > 4, jaxis.Normal(4)).value:.3f}")
        0.023
    """

    times: Number = number(NON_NEGATIVE, None, ndim=1)

    tilt_kinds: ClassVar[tuple[str, ...]] = ("drift", "scale")

    def _check_structure(self) -> None:
        super()._check_structure()
        if self.times is not None and (not self.shape or self.times.shape != self.shape[:1]):
            raise ValueError(f"`times` must hold one date a row of shape {self.shape}, got {self.times.shape}.")

    def tilt_shape(self, kind: str, rows: int) -> tuple[int, int]:
        is_shared = kind == "scale" and (rows * self.cells[1] > _MOST_VARIANCES or self._is_smoothed(rows))
        return (1, 1) if is_shared else (rows, self.cells[1])

    def _is_smoothed(self, rows: int) -> bool:
        """Whether a drift with these rows leaves out some directions of a source with no dates."""
        return self.times is None and rows < self.cells[0]

    def family(self, rows: dict[str, int]) -> Family:
        if "scale" not in rows:
            return super().family(rows)
        shape, scale_shape = (rows["drift"], self.cells[1]), self.tilt_shape("scale", rows["scale"])
        n_scaled = math.prod(self.shape if self.times is None else shape) // math.prod(scale_shape)
        return ScaledNormals(kind="drift", shape=shape, scale_shape=scale_shape, n_scaled=n_scaled)

    @property
    def _n_leading_rows(self) -> int:
        """The rows that Sobol points serve: principal components, if there are dates."""
        rows, columns = self.cells
        if self.times is None:
            return rows
        return min(rows, _MOST_COMPONENTS, max(1, SOBOL_DIMENSIONS // (3 * columns)))

    def sobol_ranks(self) -> np.ndarray:
        """In a model, a row's later columns act smoothly, so they wait for a jump's count, size and date."""
        waits = (np.arange(self.cells[1]) > 0) * (0.0 if self.times is None else 0.8)
        return (np.arange(self._n_leading_rows)[:, None] + waits).ravel()

    def draw(self, stream: Stream, tilt: Tilt) -> Draw:
        drift, scale = tilt.get("drift"), tilt.get("scale")
        if drift is not None and scale is not None:
            drift = drift * variance_under(scale)
        log_weight: jax.Array | float = 0.0
        if stream.dimensions is None:
            normals = self._normals(stream, 0, self.cells[0])
        else:
            normals, log_weight = self._leading_normals(stream, scale)
            normals = self._ordered(normals, stream, drift)
        statistics: Tilt = {}
        if drift is not None and scale is not None:
            deviation = stream.per_path(jnp.sqrt(variance_under(scale)))
            normals, statistics = self._scaled(normals, drift, deviation, stream)
        elif drift is not None:
            normals, statistics["drift"] = self._shifted(normals, drift, stream)
        return Draw(normals.reshape(*self.shape, -1), statistics, log_weight)

    def _scaled(
        self, normals: jax.Array, drift: jax.Array, deviation: jax.Array, stream: Stream
    ) -> tuple[jax.Array, Tilt]:
        """With dates, the variance changes only along the drift: in the reduced basis, that of where a path ends."""
        shapes = self._shapes(len(drift))
        if self.times is None or shapes is None:
            normals, statistic = self._shifted(normals * deviation, drift, stream)
            squares = normals**2
        else:
            along = total(shapes[..., None] * normals, (0,))[None]
            statistic = stream.per_path(drift) + deviation * along
            normals, squares = normals + shapes[..., None] * (statistic - along), statistic**2
        is_shared = squares.shape[:2] != deviation.shape[:2]
        return normals, {"drift": statistic, "scale": total(squares, (0, 1))[None, None] if is_shared else squares}

    def _leading_normals(self, stream: Stream, scale: jax.Array | None) -> tuple[jax.Array, jax.Array | float]:
        """With their log weight. A tilt that widens them spends the second coordinate on their length."""
        normals, size = self._normals(stream, 0, self._n_leading_rows), math.prod(self.shape)
        if scale is None or size < _FEWEST_ON_A_SPHERE or (self.times is not None and self.cells[0] > 1):
            return normals, 0.0
        spare = normal_quantile(*stream.levels(np.array([size])))[0]
        return with_radius_second(normals, spare, stream.per_path(scale.sum(axis=(0, 1))) > 0)

    def _ordered(self, normals: jax.Array, stream: Stream, drift: jax.Array | None) -> jax.Array:
        """Spend the first coordinates on the drift's direction and on the principal components."""
        rows, count = self.cells[0], self._n_leading_rows
        components = None if self.times is None or rows == 1 else principal_components(self.times, count)
        shapes = None if drift is None else self._shapes(len(drift))
        if components is not None and shapes is not None and self.cells[1] == 1:
            # Every tilt of one Brownian motion lies along one direction, so one matrix does both rotations.
            reflection = lead_with(matmul(components.T, shapes)[..., None], jnp.eye(count)[:, None], stream)
            components = matmul(components, reflection[:, 0])
        elif drift is not None and normals[..., 0].size > 1:
            matrices = [
                matrix for matrix in (None if components is None else components.T, shapes) if matrix is not None
            ]
            if matrices:
                matrix = functools.reduce(matmul, matrices)
                drift = matrix[..., None] * drift if len(drift) == 1 else mix_rows(matrix, drift)
            normals = lead_with(drift, normals, stream)
        if components is None:
            return normals
        if count == rows:
            return mix_rows(components, normals)
        others = self._normals(stream, count, rows)
        return others + mix_rows(components, normals - mix_rows(components.T, others))


class Uniform(_Shiftable, kw_only=False):
    """Noise for `expectation` or a model: independent uniforms, strictly between 0 and 1.

    To get any other law, apply its inverse distribution function. `"auto"` draws each uniform as `Φ(G)` and shifts
    the mean of the normal `G`. In float32 no draw is nearer to 1 than 6e-8, so put a far tail at 0.

    Args:
        shape: the shape of one draw, as an int or a tuple. By default it is one number.

    Example:
        >>> import jax, jaxis
        >>> print(f"{jaxis.expectation(jax.random.key(0), lambda u: u.max(), jaxis.Uniform(3)).value:.2f}")
        0.75
    """

    tilt_kinds: ClassVar[tuple[str, ...]] = ("uniform",)

    def sobol_ranks(self) -> np.ndarray:
        return np.arange(math.prod(self.shape)) / 8

    def draw(self, stream: Stream, tilt: Tilt) -> Draw:
        levels = stream.levels(self._coordinates(0, self.cells[0]))
        uniforms, statistics = levels.below, {}
        if tilt:
            normals, statistics["uniform"] = self._shifted(normal_quantile(*levels), tilt["uniform"], stream)
            uniforms = normal_tail(-normals)
        limits = jnp.finfo(uniforms.dtype)
        uniforms = jnp.clip(uniforms, limits.tiny, 1 - limits.epsneg)
        # Near 1 the floats are far apart for a function that reads `1 - u`, and the last stands for all beyond it.
        rounding = total(jnp.square(limits.epsneg / (1 - uniforms)) / 4, (0, 1))
        return Draw(uniforms.reshape(*self.shape, -1), statistics, rounding=rounding)


class UntiltedUniform(Uniform, kw_only=False):
    """For an estimator's own coin flips, which no pilot has seen."""

    tilt_kinds: ClassVar[tuple[str, ...]] = ()
