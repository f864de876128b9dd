"""The tilts that a method may choose from, as a function of one flat vector of parameters."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxis.core.tree import Tree, static
from jaxis.engine.basis import Part, drift_shapes, is_by_cell, parameter_counts, parts_of, user_matrix
from jaxis.engine.chunk import Tilts, log_weight_terms
from jaxis.engine.method import Method
from jaxis.noise.continuous import mix_rows
from jaxis.noise.poisson import NEGLIGIBLE_MEAN
from jaxis.noise.source import Source, Tilt
from jaxis.numerics.linalg import matmul

_NEVER = 1e3 * NEGLIGIBLE_MEAN  # expected jumps
_FEWEST_JUMPS = 0.03  # a path, under a floor; jumps that a run never draws would be missing from its error bar


class Geometry(NamedTuple):
    """An entry for each parameter."""

    start: jax.Array  # tilts nothing, or comes closest if the user's B cannot say so
    reach: jax.Array  # how far a unit moves the statistic: in deviations, or in jumps on average
    low: jax.Array
    high: jax.Array


def _geometry(part: Part, source: Any, unit: Any) -> Geometry:
    zeros = jnp.zeros(part.size)
    if part.kind == "drift":
        return Geometry(zeros, zeros + unit, zeros - jnp.inf, zeros + jnp.inf)
    means = jnp.ravel(source._means(part.rows))
    if part.kind == "intensity":
        return Geometry(means / unit, zeros + unit, zeros, zeros + jnp.inf)
    low, high, one_deviation = (jnp.ravel(x) for x in source._size_tilt_range())
    low, high = (jnp.where(means < _NEVER, 0.0, bound) for bound in (low, high))
    return Geometry(zeros, jnp.sqrt(jnp.maximum(means, 1.0)) / one_deviation, low, high)


def _through(matrix: jax.Array, kind: str, cells: Geometry) -> Geometry:
    zeros = jnp.zeros(matrix.shape[1])
    if kind == "drift":
        return Geometry(zeros, jnp.linalg.norm(matrix, axis=0), zeros - jnp.inf, zeros + jnp.inf)
    start = matmul(cells.start, matrix) / matmul(matrix.sum(axis=1), matrix)
    return Geometry(start, matrix.sum(axis=0), zeros, zeros + jnp.inf)


def _join(pieces: Sequence[Geometry]) -> Geometry:
    return Geometry(*map(jnp.concatenate, zip(*pieces, strict=True))) if pieces else Geometry(*[jnp.zeros(0)] * 4)


class Family(Tree):
    """Parameters run over drifts, then intensities, then jump sizes, in the paper's units.

    A basis with fewer rows than dates is itself a smaller bundle of the same noise. Tilts and
    statistics are *compact* when they are written in it, and the log weight keeps its form there.
    """

    noise: tuple[Source, ...]
    method: Method
    geometry: Geometry
    units: tuple[Any, ...]  # of each part: the paper's parameters are per year, and per root year
    shapes: dict[int, jax.Array]  # of each source whose drift has fewer rows than dates
    parts: tuple[Part, ...] = static()
    counts: tuple[int, ...] = static()

    @classmethod
    def of(cls, noise: Sequence[Source], method: Method) -> "Family":
        parts, powers = parts_of(noise, method), {"drift": 0.5, "intensity": 1}
        counts = parameter_counts(parts, method)
        units = [
            noise[index]._horizon() ** powers[kind]
            if kind in powers and not is_by_cell(method, kind, noise[index])
            else 1.0
            for kind, index, _, _ in parts
        ]
        pieces = []
        for kind in dict.fromkeys(part.kind for part in parts):
            cells = _join(
                [_geometry(p, noise[p.source], u) for p, u in zip(parts, units, strict=True) if p.kind == kind]
            )
            matrix = user_matrix(method, kind)
            pieces.append(cells if matrix is None else _through(matrix, kind, cells))
        shapes = {
            index: drift_shapes(noise[index], rows)
            for kind, index, rows, _ in parts
            if kind == "drift" and rows < noise[index]._cells[0]
        }
        fields = {
            "geometry": _join(pieces),
            "units": tuple(units),
            "shapes": shapes,
            "parts": parts,
            "counts": counts,
        }
        return cls(noise=tuple(noise), method=method, **fields)  # type: ignore[arg-type]

    @property
    def start(self) -> jax.Array:
        return self.geometry.start

    @property
    def kinds(self) -> np.ndarray:
        """Each parameter's place in `Tilt`."""
        return np.repeat(np.arange(len(self.counts)), self.counts)

    @property
    def is_intensity(self) -> np.ndarray:
        return self.kinds == Tilt._fields.index("intensity")

    @property
    def _expected_counts(self) -> jax.Array:
        return jnp.where(self.is_intensity, self.start * self.geometry.reach, 1.0)

    @property
    def scale(self) -> jax.Array:
        """A change of each parameter that moves its statistic by about one standard deviation."""
        return jnp.sqrt(self._expected_counts) / self.geometry.reach

    def bounds(self, evidence: Any) -> tuple[jax.Array, jax.Array]:
        """The box for Newton, given the effective number of paying pilot paths.

        Seeing no jump among them shows only that fewer than one in `evidence` has one. The floor is
        half of the best intensity in that case, and vanishes as the pilot grows.
        """
        counts = self._expected_counts
        floor = jnp.maximum(0.5 * jax.lax.rsqrt(1 + counts * evidence), self.method.intensity_floor)
        if self.method.intensity_floor > 0:
            floor = jnp.maximum(floor, _FEWEST_JUMPS / max(self.is_intensity.sum(), 1) / counts)
        lower = jnp.where(self.is_intensity, self.start * floor, self.geometry.low)
        return jnp.where(counts < _NEVER, self.start, lower), jnp.where(counts < _NEVER, self.start, self.geometry.high)

    def _compact(self, parameters: jax.Array) -> Tilts:
        fields: list[dict[str, jax.Array]] = [{} for _ in self.noise]
        rest = dict(zip(Tilt._fields, jax.lax.split(parameters, self.counts), strict=True))
        for kind in Tilt._fields:
            if (matrix := user_matrix(self.method, kind)) is not None:
                rest[kind] = matmul(matrix, rest[kind])
        for part, unit in zip(self.parts, self.units, strict=True):
            fields[part.source][part.kind] = rest[part.kind][: part.size].reshape(part.rows, -1) * unit
            rest[part.kind] = rest[part.kind][part.size :]
        return tuple(Tilt(**field) for field in fields)

    def tilts(self, parameters: jax.Array) -> Tilts:
        """What to draw under: the drift has a row for each date."""
        return tuple(
            tilt._replace(drift=matmul(self.shapes[index], tilt.drift)) if index in self.shapes else tilt
            for index, tilt in enumerate(self._compact(parameters))
        )

    def untilted(self) -> Tilts:
        """The model's own law, counted by date only where the basis needs that."""
        by_date = {part.source for part in self.parts if part.kind == "intensity" and part.rows > 1}
        return tuple(
            Tilt(intensity=s._neutral().intensity) if i in by_date else Tilt() for i, s in enumerate(self.noise)
        )

    @jax.jit  # traced once, however many times the pilot asks
    def log_weight_terms(self, parameters: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The log weight is `offset + statistics @ slopes`, with the statistics from `project`."""
        offset, slopes = log_weight_terms(self.noise, self._compact(parameters))
        return offset, jnp.concatenate([jnp.zeros(0), *map(jnp.ravel, jax.tree.leaves(slopes))])

    def _statistics(self) -> list[Part]:
        """In the order of the slopes. A size tilt weighs the count of jumps too."""
        parts = {(p.source, 1): p._replace(kind="intensity") for p in self.parts if p.kind == "jump_size"}
        parts |= {(p.source, Tilt._fields.index(p.kind)): p for p in self.parts}
        return [parts[place] for place in sorted(parts)]

    @property
    def n_statistics(self) -> int:
        return sum(part.size for part in self._statistics())

    def project(self, statistics: Sequence[Tilt], n_paths: int) -> jax.Array:
        """A chunk's compact statistics, a row a path. They are all that the pilot keeps of its noise."""
        rows = [jnp.zeros((0, n_paths))]
        for kind, index, _, _ in self._statistics():
            cells = getattr(statistics[index], kind)
            if kind == "drift" and index in self.shapes:
                cells = mix_rows(self.shapes[index].T, cells)
            rows.append(cells.reshape(-1, n_paths))
        return jnp.concatenate(rows).T

    def centred_on(self, statistics: jax.Array) -> jax.Array:
        """Parameters under which a path with these statistics is typical: one step of Fisher scoring."""

        def log_weight(parameters: jax.Array) -> jax.Array:
            offset, slopes = self.log_weight_terms(parameters)
            return offset + jnp.sum(statistics * slopes)

        # A size tilt must answer to the path's own count of jumps, which may be far above the mean.
        is_size = self.kinds == Tilt._fields.index("jump_size")
        score, curvature = jax.jvp(jax.grad(log_weight), (self.start,), (jnp.asarray(is_size, float),))
        return self.start - score / jnp.maximum(self.scale**-2, curvature)

    def rounded(self, parameters: jax.Array) -> jax.Array:
        """On a coarse grid, so that the order of sums on a mesh cannot change what the next round draws."""
        step = self.scale / 32
        return self.start + step * jnp.round((parameters - self.start) / step)
