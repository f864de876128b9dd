"""The tilts that a method may choose from, as a linear function of one flat vector of parameters."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxis.core.limits import MAX_PARAMETERS
from jaxis.core.tree import Tree, static
from jaxis.noise.continuous import variance_under
from jaxis.noise.joint import JointFamily, Part
from jaxis.noise.poisson import NEVER
from jaxis.noise.source import Geometry
from jaxis.runtime.host import matmul, xp
from jaxis.runtime.programs import FOR_NO_PATHS, program
from jaxis.sampling.method import Method, basis_matrix

SHIFTS = ("drift", "uniform")  # the kinds of tilt that move the mean of normals
_FEWEST_JUMPS = 0.03  # a path, under a floor; jumps that a run never draws would be missing from its error bar
_POWERS_OF_TIME = {"drift": 0.5, "intensity": 1.0}  # the paper's parameters are per root year, and per year


class Group(NamedTuple):
    """Consecutive parameters of one kind: those of one source, or the columns of a user's matrix."""

    kind: str
    size: int
    entries: tuple[int, int]  # of the flat tilt that they move


def parameter_groups(family: JointFamily, method: Method) -> tuple[Group, ...]:
    """Refuses a basis that does not fit, or is too large."""
    groups = []
    for kind in method.tilt:
        spans = [(part.entries.start, part.entries.stop) for part in family.parts if part.kind == kind]
        if (matrix := basis_matrix(method, kind)) is None:
            groups += [Group(kind, stop - start, (start, stop)) for start, stop in spans]
        elif len(matrix) == (size := sum(stop - start for start, stop in spans)):
            groups.append(Group(kind, matrix.shape[1], (spans[0][0], spans[-1][1])))
        else:
            raise ValueError(f"`basis.{kind}` must have {size} rows for this problem, got {len(matrix)}.")
    if (count := sum(group.size for group in groups if group.kind != "scale")) > MAX_PARAMETERS:
        raise ValueError(
            f"This `basis` has {count:,} parameters, and at most {MAX_PARAMETERS:,} are allowed. "
            'Use `basis="reduced"`, `basis="adaptive"` or a narrower `Basis`.'
        )
    return tuple(groups)


def _unit(family: JointFamily, part: Part) -> jax.Array:
    size = part.rows * part.columns
    return xp.ones(size) * (family.horizons[part.source] ** _POWERS_OF_TIME[part.kind] if part.is_rate else 1.0)


def _through(matrix: jax.Array, kind: str, entries: Geometry) -> Geometry:
    """Of the columns of a user's matrix. The start comes closest to no tilt, if `B` cannot say that."""
    zeros = xp.zeros(matrix.shape[1])
    if kind == "drift":
        return Geometry(zeros, xp.linalg.norm(matrix, axis=0), zeros - np.inf, zeros + np.inf)
    start = matmul(entries.neutral, matrix) / matmul(matrix.sum(axis=1), matrix)
    return Geometry(start, matrix.sum(axis=0), zeros, zeros + np.inf)


class ParameterSpace(Tree):
    """A flat tilt is `fixed + parameters @ matrix`. Parameters follow `TILT_KINDS`, in the paper's units."""

    family: JointFamily
    untilted: jax.Array  # the flat tilt that changes nothing
    fixed: jax.Array
    matrix: jax.Array
    geometry: Geometry  # of each parameter
    groups: tuple[Group, ...] = static()
    intensity_floor: float = static()

    @classmethod
    def of(cls, family: JointFamily, entries: Geometry, method: Method) -> Self:
        groups, is_moved = parameter_groups(family, method), np.zeros(family.size, bool)
        units = xp.concatenate([xp.zeros(0), *(_unit(family, part) for part in family.parts)])
        rows, pieces = [xp.zeros((0, family.size))], [Geometry(*[xp.zeros(0)] * 4)]
        for kind, size, (start, stop) in groups:
            own, unit = Geometry(*(x[start:stop] for x in entries)), units[start:stop]
            if (matrix := basis_matrix(method, kind)) is None:
                matrix, geometry = xp.eye(size) * unit, own._replace(neutral=own.neutral / unit, gain=own.gain * unit)
            else:
                geometry = _through(matrix, kind, own)
            rows.append(xp.pad(matrix.T, ((0, 0), (start, family.size - stop))))
            pieces.append(geometry)
            is_moved[start:stop] = True
        return cls(
            family=family,
            untilted=entries.neutral,
            fixed=xp.where(is_moved, 0.0, entries.neutral),
            matrix=xp.concatenate(rows),
            geometry=Geometry(*map(xp.concatenate, zip(*pieces, strict=True))),
            groups=groups,
            intensity_floor=method.intensity_floor,
        )

    @property
    def start(self) -> jax.Array:
        """The parameters that tilt nothing."""
        return self.geometry.neutral

    @property
    def size(self) -> int:
        return sum(group.size for group in self.groups)

    @property
    def n_unscaled(self) -> int:
        """The parameters that a pilot with rounds always fits. It tries the scales apart."""
        return int(np.sum(~self.is_kind("scale")))

    @property
    def group_numbers(self) -> np.ndarray:
        """Of each parameter."""
        return np.repeat(np.arange(len(self.groups)), [group.size for group in self.groups])

    def is_kind(self, *kinds: str) -> np.ndarray:
        return np.array([group.kind in kinds for group in self.groups], bool)[self.group_numbers]

    def variances(self, parameters: jax.Array) -> jax.Array:
        """What each parameter is multiplied by to give a mean: the variance that goes with a drift, and else 1."""
        starts = np.cumsum([0, *(group.size for group in self.groups)])
        own = {
            group.entries: np.arange(start, start + group.size)
            for group, start in zip(self.groups, starts[:-1], strict=True)
        }
        places = {
            (part.kind, part.source): own.get((part.entries.start, part.entries.stop)) for part in self.family.parts
        }
        scales = np.full(self.size, -1)
        for source in self.family.families:
            drifts, scale = places.get(("drift", source)), places.get(("scale", source))
            if drifts is not None and scale is not None and len(scale) in (1, len(drifts)):
                scales[drifts] = scale
        return xp.where(scales < 0, 1.0, variance_under(parameters[..., scales]))

    def tilts(self, parameters: jax.Array) -> jax.Array:
        """Flat, along the last axis."""
        return self.fixed + matmul(parameters, self.matrix)

    def with_untilted(self, parameters: jax.Array) -> jax.Array:
        """The rows of a `Mixture`, from a row of parameters for each component."""
        return xp.concatenate([self.untilted[None], self.tilts(parameters)])

    @property
    def _expected_counts(self) -> jax.Array:
        return xp.where(self.is_kind("intensity"), self.start * self.geometry.gain, 1.0)

    @property
    def scale(self) -> jax.Array:
        """A change of each parameter that moves its statistic by about one standard deviation."""
        return xp.sqrt(self._expected_counts) / self.geometry.gain

    def bounds(self, evidence: ArrayLike) -> tuple[jax.Array, jax.Array]:
        """The box for Newton, given the effective number of paying pilot paths.

        Seeing no jump among them shows only that fewer than one in `evidence` has one. The floor is
        half of the best intensity in that case, and vanishes as the pilot grows.
        """
        counts, is_intensity = self._expected_counts, self.is_kind("intensity")
        floor = xp.maximum(0.5 / xp.sqrt(1 + counts * evidence), self.intensity_floor)
        if self.intensity_floor > 0:
            floor = xp.maximum(floor, _FEWEST_JUMPS / max(int(is_intensity.sum()), 1) / counts)
        lower = xp.where(is_intensity, self.start * floor, self.geometry.low)
        return xp.where(counts < NEVER, self.start, lower), xp.where(counts < NEVER, self.start, self.geometry.high)

    def rounded(self, parameters: jax.Array) -> jax.Array:
        """On a coarse grid, so that the order of sums on a mesh cannot change what the next round draws."""
        step = self.scale / 32
        return self.start + step * xp.round((parameters - self.start) / step)


@program(FOR_NO_PATHS)
def centred_on(space: ParameterSpace, statistics: jax.Array) -> jax.Array:
    """Parameters under which a path with these statistics is typical: one step of Fisher scoring."""

    def log_weight(parameters: jax.Array) -> jax.Array:
        offset, slopes = space.family.log_weight_terms(space.tilts(parameters))
        return offset + jnp.sum(statistics * slopes)

    # A size tilt must answer to the path's own count of jumps, which may be far above the mean.
    along_sizes = jnp.asarray(space.is_kind("jump_size"), float)
    score, curvature = jax.jvp(jax.grad(log_weight), (space.start,), (along_sizes,))
    return space.start - jnp.where(space.is_kind("scale"), 0.0, score / jnp.maximum(space.scale**-2, curvature))
