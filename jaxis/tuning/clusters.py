"""Sorting a pilot's paying paths into regions, each of which may get a tilt of its own."""

from typing import NamedTuple, Self

import jax
import numpy as np

from jaxis.numerics.special import ratio
from jaxis.runtime import host
from jaxis.runtime.host import matmul, xp
from jaxis.runtime.programs import FOR_NO_PATHS, program
from jaxis.tuning.parameters import SHIFTS, ParameterSpace, centred_on
from jaxis.tuning.pilot import Sample, column_of_largest, log_total_and_size, with_row

USUAL_CLUSTERS = 4
_APART = 6.0  # the log density ratio, beyond one a parameter, that earns a further cluster
_CROWD = 32  # shifts, from which one path is too noisy to be a centre
_POWER_STEPS = 8
_SAME_WAY = 0.5  # a cosine


class Clusters(NamedTuple):
    count: jax.Array  # type: ignore[assignment]
    centres: jax.Array  # parameters, a row a cluster
    nearest: jax.Array  # the cluster of each path

    @classmethod
    def none(cls, sample: Sample, most: int) -> Self:
        nearest = xp.zeros(len(sample.log_value), np.int32)
        return cls(xp.zeros((), np.int32), xp.tile(sample.pilot.start, (most, 1)), nearest)

    def sizes(self, sample: Sample) -> jax.Array:
        """The effective number of paying paths in each."""
        is_member = self.nearest == np.arange(len(self.centres))[:, None]
        return log_total_and_size(xp.where(is_member, sample.log_sizes, -np.inf))[1]


@program(FOR_NO_PATHS)
def _centre(space: ParameterSpace, statistics: jax.Array, bounds: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, ...]:
    """The tilt under which this path is typical, and the terms of its log weight."""
    centre = xp.clip(centred_on(space, statistics), *bounds)
    return centre, *space.family.log_weight_terms(space.tilts(centre))


def _halves(sample: Sample) -> jax.Array:
    """The mean statistics of the paying paths on either side of their principal axis, as a hedged book's lie."""
    space, statistics = sample.pilot.space, sample.statistics
    shares = xp.nan_to_num(xp.exp(sample.log_sizes - log_total_and_size(sample.log_sizes)[0]))
    shifts = xp.concatenate([statistics[part.entries] for part in space.family.parts if part.kind in SHIFTS])
    shifts = shifts - matmul(shifts, shares)[:, None]

    def towards_the_axis(_: jax.Array, along: jax.Array) -> jax.Array:
        axis = matmul(shifts, shares * along)
        return matmul(ratio(axis, xp.linalg.norm(axis)), shifts)

    along = host.repeat(towards_the_axis, xp.asarray(_POWER_STEPS, np.int32), shares)
    sides = xp.stack([along > 0, along <= 0]) * shares
    return matmul(ratio(sides, sides.sum(axis=1, keepdims=True)), statistics.T)


def find_clusters(
    sample: Sample, none: Clusters, bounds: tuple[jax.Array, jax.Array], is_wanted: jax.Array | bool = True
) -> Clusters:
    """Centre a tilt on the paying path that the tilts so far cover worst, and repeat. Give each path its nearest.

    Among many normals, the first two centres are those of `_halves`.
    """
    space, statistics, most = sample.pilot.space, sample.statistics, len(none.centres)

    halves = None
    if space.is_kind(*SHIFTS).sum() >= _CROWD:
        halves = host.when(xp.asarray(is_wanted), lambda _: _halves(sample), xp.zeros((2, len(statistics))))

    def add_centre(state: tuple[Clusters, jax.Array, jax.Array]) -> tuple[Clusters, jax.Array, jax.Array]:
        clusters, covered, _ = state
        neglect = sample.log_sizes + xp.where(clusters.count == 0, 0.0, covered)
        typical = column_of_largest(neglect, statistics)
        if halves is not None:
            typical = xp.where(clusters.count < len(halves), halves[clusters.count % len(halves)], typical)
        centre, offset, slopes = _centre(space, typical, bounds)
        log_weights = offset + matmul(slopes, statistics)
        is_new = (clusters.count < USUAL_CLUSTERS) | (
            column_of_largest(neglect, covered - log_weights) > space.n_unscaled + _APART
        )
        clusters = clusters._replace(
            count=clusters.count + is_new,
            centres=with_row(clusters.centres, clusters.count, centre),
            nearest=xp.where(is_new & (log_weights < covered), clusters.count, clusters.nearest),
        )
        return clusters, xp.minimum(covered, log_weights), is_new & (clusters.count < most)

    start = none, xp.full_like(sample.log_value, np.inf), xp.asarray(is_wanted)
    return host.while_loop(lambda state: state[2], add_centre, start)[0]


def count_regions(parameters: jax.Array, matters: jax.Array, space: ParameterSpace) -> jax.Array:
    """Among the clusters that matter. Those whose tilts point the same way share a region."""
    moves = (parameters - space.start) / space.scale
    directions = ratio(moves, xp.linalg.norm(moves, axis=1, keepdims=True))
    is_repeat = xp.tril(matmul(directions, directions.T) > _SAME_WAY, -1) & matters
    return xp.sum(matters & ~is_repeat.any(axis=1))
