"""One round of the pilot: what is kept of its paths, and sums over them."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxis.runtime.host import xp
from jaxis.sampling.block import Paths
from jaxis.tuning.objective import Pilot
from jaxis.tuning.parameters import ParameterSpace


class Sample(NamedTuple):
    """A round's paths. Those that do not count have a log weight and a log value of minus infinity."""

    pilot: Pilot
    log_value: jax.Array  # log|f|
    sign: jax.Array
    log_weight: jax.Array  # of the law that drew the round
    controls: jax.Array

    @classmethod
    def of(cls, paths: Paths, space: ParameterSpace, n_paths: int) -> Self:
        is_used = xp.isfinite(paths.log_weight)
        log_weight, log_value = (
            xp.where(is_used, paths.log_weight, -np.inf),
            xp.log(xp.abs(paths.value)) + paths.log_scale,
        )
        # A far exploring path may overflow. The second stage reports a payoff that is not finite.
        log_value = xp.where(is_used & (log_value < np.inf), log_value, -np.inf)
        statistics = xp.where(is_used, paths.statistics, 0.0)
        centre = statistics.sum(axis=1) / n_paths
        log_terms = 2 * log_value + log_weight
        pilot = Pilot(
            space=space, centre=centre, statistics=statistics - centre[:, None], log_terms=log_terms, n_paths=n_paths
        )
        return cls(
            pilot, log_value, xp.where(paths.value < 0, -1.0, 1.0), log_weight, xp.where(is_used, paths.controls, 0.0)
        )

    @property
    def statistics(self) -> jax.Array:
        return self.pilot.statistics + self.pilot.centre[:, None]

    @property
    def log_sizes(self) -> jax.Array:
        """Of the weighted payoffs."""
        return self.log_value + self.log_weight


def log_total_and_size(log_weights: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Along the last axis, the log of the weights' sum and Kish's effective size: 0 if all are 0."""
    highest = xp.maximum(log_weights.max(axis=-1), jnp.finfo(log_weights.dtype).min)
    weights = xp.exp(log_weights - highest[..., None])
    total = weights.sum(axis=-1)
    return highest + xp.log(total), total**2 / xp.maximum((weights**2).sum(axis=-1), 1.0)


def column_of_largest(scores: jax.Array, table: jax.Array) -> jax.Array:
    """`table[..., argmax(scores)]`, by a masked sum, since indexing would gather the whole pilot from a mesh."""
    return xp.where(xp.arange(len(scores)) == xp.argmax(scores), table, 0.0).sum(axis=-1)


def with_row(rows: jax.Array, index: jax.Array, row: jax.Array) -> jax.Array:
    """`rows.at[index].set(row)`, for NumPy too."""
    return xp.where((np.arange(len(rows)) == index).reshape(-1, *[1] * (rows.ndim - 1)), row, rows)
