"""The tilts that a method may choose from, as a function of one flat vector of parameters."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxis.core.limits import MAX_PARAMETERS
from jaxis.core.linalg import matmul
from jaxis.core.special import ratio
from jaxis.core.tree import Tree
from jaxis.engine.chunk import Tilts
from jaxis.engine.method import Basis, Method
from jaxis.noise.continuous import mix_rows
from jaxis.noise.poisson import NEGLIGIBLE_MEAN
from jaxis.noise.source import Source, Tilt

_MOST_DRIFT_SHAPES = 3
_DRIFT_BUDGET = 20  # parameters, beyond which a further shape costs more noise than it gains
_SHAPES_WITHOUT_DATES = 32


class _Part(NamedTuple):
    """One way of tilting one source."""

    kind: str
    index: int
    source: Source
    rows: int

    @property
    def size(self) -> int:
        return self.rows * self.source._cells[1]


def kinds_of(source: Source) -> list[str]:
    neutral = jax.eval_shape(lambda source: source._neutral(), source)
    return [kind for kind in Tilt._fields if getattr(neutral, kind) is not None]


def _drift_shapes(source: Source, count: int) -> jax.Array:
    """Orthonormal columns over the dates: a constant drift first, then ever faster cosines."""
    rows = source._cells[0]
    cosines = np.cos(np.outer(np.arange(rows) + 0.5, np.arange(count)) * np.pi / rows)
    even = jnp.asarray(cosines / np.linalg.norm(cosines, axis=0), float)
    mirror = even[:, 0] + jnp.sqrt(source._shares())
    return 2 * jnp.outer(mirror, matmul(mirror, even)) / jnp.sum(mirror**2) - even


class Family(Tree):
    """Parameters run over drifts, then intensities, then jump sizes, in the paper's units.

    A basis with fewer rows than dates is itself a smaller bundle of the same noise. Tilts and
    statistics are *compact* when they are written in it, and the log weight keeps its form there.
    """

    noise: tuple[Source, ...]
    method: Method

    def _matrix(self, kind: str) -> Any:
        return getattr(self.method.basis, kind, None) if isinstance(self.method.basis, Basis) else None

    def _rows(self, kind: str, source: Source) -> int:
        rows, columns = source._cells
        if kind == "jump_size":
            return 1
        if self.method.basis == "adaptive":
            affordable = min(max(_DRIFT_BUDGET // columns, 1), _MOST_DRIFT_SHAPES)
            shapes = _SHAPES_WITHOUT_DATES if source._dates is None else affordable
            return min(rows, shapes) if kind == "drift" else 1
        is_full = self.method.basis == "full" or source._dates is None or self._matrix(kind) is not None
        return rows if is_full else 1

    def _parts(self, kind: str) -> list[_Part]:
        return [
            _Part(kind, index, source, self._rows(kind, source))
            for index, source in enumerate(self.noise)
            if kind in self.method.tilt and kind in kinds_of(source)
        ]

    def _unit(self, part: _Part) -> Any:
        """Turns a parameter into a compact tilt: the paper's are per year, and per root year."""
        if part.kind == "jump_size" or self.method.basis == "full" or self._matrix(part.kind) is not None:
            return 1.0
        return part.source._horizon() ** (0.5 if part.kind == "drift" else 1.0)

    def sizes(self) -> list[int]:
        """The number of parameters of each kind."""
        sizes = []
        for kind in Tilt._fields:
            size, matrix = sum(part.size for part in self._parts(kind)), self._matrix(kind)
            if matrix is not None and kind in self.method.tilt:
                if len(matrix) != size:
                    raise ValueError(
                        f"`basis.{kind}` must have {size} rows for this problem, got {len(matrix)}."
                    )
                size = matrix.shape[1]
            sizes.append(size)
        if sum(sizes) > MAX_PARAMETERS:
            raise ValueError(
                f"This `basis` has {sum(sizes):,} parameters, and at most {MAX_PARAMETERS:,} are allowed. "
                'Use `basis="reduced"`, `basis="adaptive"` or a narrower `Basis`.'
            )
        return sizes

    def _by_kind(self, of_part: Callable[[_Part], jax.Array]) -> Iterator[tuple[str, jax.Array]]:
        """A value for each cell of the compact tilt, flat, one kind at a time."""
        for kind in Tilt._fields:
            if parts := self._parts(kind):
                yield kind, jnp.concatenate([jnp.ravel(of_part(part)) for part in parts])

    def _means(self, part: _Part) -> jax.Array:
        source: Any = part.source
        return source._means(part.rows)

    def start(self) -> jax.Array:
        """The parameters that tilt nothing, or that come closest if the user's `B` cannot say so."""

        def neutral(part: _Part) -> jax.Array:
            return self._means(part) / self._unit(part) if part.kind == "intensity" else jnp.zeros(part.size)

        pieces = [jnp.zeros(0)]
        for kind, cells in self._by_kind(neutral):
            if (matrix := self._matrix(kind)) is not None:
                cells = matmul(cells, matrix)
                cells = cells if kind == "drift" else cells / matmul(matrix.sum(axis=1), matrix)
            pieces.append(cells)
        return jnp.concatenate(pieces)

    def kinds(self) -> np.ndarray:
        """The name of each parameter's kind."""
        return np.repeat(Tilt._fields, self.sizes())

    def reach(self) -> jax.Array:
        """How far a unit of each parameter moves its statistic's law: a deviation, or a jump on average."""

        def of_part(part: _Part) -> jax.Array:
            if part.kind != "jump_size":
                return jnp.full(part.size, self._unit(part))
            return jnp.sqrt(jnp.maximum(self._means(part), 1.0)) / part.source._size_tilt_range()[2]

        pieces = []
        for kind, cells in self._by_kind(of_part):
            if (matrix := self._matrix(kind)) is not None:
                cells = jnp.linalg.norm(matrix, axis=0) if kind == "drift" else matrix.sum(axis=0)
            pieces.append(cells)
        return jnp.concatenate(pieces)

    def expected_counts(self) -> jax.Array:
        """The jumps that each intensity parameter stands for in the model; 1 for other parameters."""
        return jnp.where(self.kinds() == "intensity", self.start() * self.reach(), 1.0)

    def scale(self) -> jax.Array:
        """A change of each parameter that moves its statistic by about one standard deviation."""
        return jnp.sqrt(self.expected_counts()) / self.reach()

    def bounds(self, evidence: Any) -> tuple[jax.Array, jax.Array]:
        """The box for Newton, given the effective number of paying pilot paths.

        Seeing no jump among them shows only that fewer than one in `evidence` has one. The floor is
        half of the best intensity in that case, and vanishes as the pilot grows.
        """
        start, counts, is_intensity = self.start(), self.expected_counts(), self.kinds() == "intensity"
        floor = jnp.maximum(0.5 * jax.lax.rsqrt(1 + counts * evidence), self.method.intensity_floor)
        never_jumps = counts < 1e3 * NEGLIGIBLE_MEAN
        lower = jnp.where(is_intensity, start * jnp.where(never_jumps, 1.0, floor), -jnp.inf)
        upper = jnp.where(is_intensity & never_jumps, start, jnp.inf)
        first = sum(self.sizes()[:2])
        for part in self._parts("jump_size"):
            low, high, _ = part.source._size_tilt_range()
            cells, jumps = slice(first, first + part.size), self._means(part) >= 1e3 * NEGLIGIBLE_MEAN
            lower = lower.at[cells].set(jnp.where(jumps, low, 0.0)[0])
            upper = upper.at[cells].set(jnp.where(jumps, high, 0.0)[0])
            first += part.size
        return lower, upper

    def _compact(self, parameters: jax.Array) -> Tilts:
        fields: list[dict[str, jax.Array]] = [{} for _ in self.noise]
        for kind, values in zip(
            Tilt._fields, jnp.split(parameters, np.cumsum(self.sizes())[:-1]), strict=True
        ):
            parts, matrix = self._parts(kind), self._matrix(kind)
            cells = matmul(matrix, values) if parts and matrix is not None else values
            for part in parts:
                fields[part.index][kind] = cells[: part.size].reshape(part.rows, -1) * self._unit(part)
                cells = cells[part.size :]
        return tuple(Tilt(**field) for field in fields)

    def tilts(self, parameters: jax.Array) -> Tilts:
        """What to draw under: the drift has a row for each date."""
        tilts = list(self._compact(parameters))
        for part in self._parts("drift"):
            if part.rows < part.source._cells[0]:
                drift = matmul(_drift_shapes(part.source, part.rows), tilts[part.index].drift)
                tilts[part.index] = tilts[part.index]._replace(drift=drift)
        return tuple(tilts)

    def _terms(self, parameters: jax.Array) -> list[tuple[Any, Tilt]]:
        pairs = zip(self.noise, self._compact(parameters), strict=True)
        return [source._log_weight_terms(tilt) for source, tilt in pairs]

    def log_weight_terms(self, parameters: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The log weight is `offset + statistics @ slopes`, with the statistics from `project`."""
        offsets, slopes = zip(*self._terms(parameters), strict=True)
        return sum(offsets), jnp.concatenate([jnp.zeros(0), *map(jnp.ravel, jax.tree.leaves(slopes))])

    def _slope_shapes(self) -> list[Tilt]:
        return [slopes for _, slopes in jax.eval_shape(lambda family: family._terms(family.start()), self)]

    def n_statistics(self) -> int:
        return sum(math.prod(slope.shape) for slope in jax.tree.leaves(self._slope_shapes()))

    def project(self, statistics: Sequence[Tilt], n_paths: int) -> jax.Array:
        """A chunk's compact statistics, a row a path. They are all that the pilot keeps of its noise."""
        rows = [jnp.zeros((0, n_paths))]
        for source, slopes, drawn in zip(self.noise, self._slope_shapes(), statistics, strict=True):
            for slope, cells in zip(slopes, drawn, strict=True):
                if slope is not None and slope.shape[0] < len(cells):
                    cells = mix_rows(_drift_shapes(source, slope.shape[0]).T, cells)
                if slope is not None:
                    rows.append(cells.reshape(-1, n_paths))
        return jnp.concatenate(rows).T

    def match(self, statistics: jax.Array) -> jax.Array:
        """Parameters under which a path with these statistics is typical: one step of Fisher scoring."""

        def log_weight(parameters: jax.Array) -> jax.Array:
            offset, slopes = self.log_weight_terms(parameters)
            return offset + matmul(statistics, slopes)

        return self.start() - self.scale() ** 2 * jax.grad(log_weight)(self.start())

    def rounded(self, parameters: jax.Array) -> jax.Array:
        """On a coarse grid, so that the order of sums on a mesh cannot change what the next round draws."""
        step = self.scale() / 32
        return self.start() + step * jnp.round(ratio(parameters - self.start(), step))
