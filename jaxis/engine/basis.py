"""Which cells of the noise a method's parameters stand for."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxis.core.limits import MAX_PARAMETERS
from jaxis.engine.method import Basis, Method
from jaxis.noise.source import Source, Tilt
from jaxis.numerics.linalg import matmul

_MOST_DRIFT_SHAPES = 3
_DRIFT_BUDGET = 20  # parameters, beyond which a further shape costs more noise than it gains
_SHAPES_WITHOUT_DATES = 32


class Part(NamedTuple):
    """One way of tilting one source, in `rows` rows: one for each date, or fewer."""

    kind: str
    source: int
    rows: int
    columns: int

    @property
    def size(self) -> int:
        return self.rows * self.columns


def user_matrix(method: Method, kind: str) -> Any:
    is_given = isinstance(method.basis, Basis) and kind in method.tilt
    return getattr(method.basis, kind, None) if is_given else None


def is_by_cell(method: Method, kind: str, source: Source) -> bool:
    """Whether parameters are the tilts of the cells themselves, and not rates in time."""
    return method.basis == "full" or source.dates is None or user_matrix(method, kind) is not None


def _rows(method: Method, kind: str, source: Source) -> int:
    rows, columns = source._cells
    if kind == "jump_size" or (kind == "intensity" and method.basis == "adaptive"):
        return 1
    if method.basis == "adaptive":
        affordable = min(max(_DRIFT_BUDGET // columns, 1), _MOST_DRIFT_SHAPES)
        return min(rows, _SHAPES_WITHOUT_DATES if source.dates is None else affordable)
    return rows if is_by_cell(method, kind, source) else 1


def parts_of(noise: Sequence[Source], method: Method) -> tuple[Part, ...]:
    """In the order of the parameters: drifts, then intensities, then jump sizes."""
    return tuple(
        Part(kind, index, _rows(method, kind, source), source._cells[1])
        for kind in method.tilt
        for index, source in enumerate(noise)
        if kind in source._tilt_kinds
    )


def parameter_counts(parts: Sequence[Part], method: Method) -> tuple[int, ...]:
    """Of each kind. Refuses a basis that does not fit, or is too large."""
    counts = []
    for kind in Tilt._fields:
        size, matrix = sum(part.size for part in parts if part.kind == kind), user_matrix(method, kind)
        if matrix is not None and len(matrix) != size:
            raise ValueError(f"`basis.{kind}` must have {size} rows for this problem, got {len(matrix)}.")
        counts.append(size if matrix is None else matrix.shape[1])
    if sum(counts) > MAX_PARAMETERS:
        raise ValueError(
            f"This `basis` has {sum(counts):,} parameters, and at most {MAX_PARAMETERS:,} are allowed. "
            'Use `basis="reduced"`, `basis="adaptive"` or a narrower `Basis`.'
        )
    return tuple(counts)


def drift_shapes(source: Source, count: int) -> jax.Array:
    """Orthonormal columns over the dates: a constant drift first, then ever faster cosines."""
    rows = source._cells[0]
    cosines = np.cos(np.outer(np.arange(rows) + 0.5, np.arange(count)) * np.pi / rows)
    even = cosines / np.linalg.norm(cosines, axis=0)
    # A reflection takes the constant drift of even dates to that of these dates.
    mirror = even[:, 0] + jnp.sqrt(source._shares())
    return 2 * jnp.outer(mirror, matmul(mirror, even)) / jnp.sum(mirror**2) - even
