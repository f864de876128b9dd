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
    log_value: jax.Array  # log|f| or, of an array, see `_as_one`
    log_entries: jax.Array  # log|f|, with the integrand's shape before the paths
    sign: jax.Array  # of each entry
    log_weight: jax.Array  # of the law that drew the round
    controls: jax.Array

    @classmethod
    def of(cls, paths: Paths, space: ParameterSpace, n_paths: int) -> Self:
        is_used = xp.isfinite(paths.log_weight)
        log_weight, log_entries = (
            xp.where(is_used, paths.log_weight, -np.inf),
            xp.log(xp.abs(paths.value)) + paths.log_scale,
        )
        # A far exploring path may overflow. The second stage reports a payoff that is not finite.
        log_entries = xp.where(is_used & (log_entries < np.inf), log_entries, -np.inf)
        log_value = log_entries if log_entries.ndim == 1 else _as_one(log_entries, log_weight)
        statistics = xp.where(is_used, paths.statistics, 0.0)
        centre = statistics.sum(axis=1) / n_paths
        log_terms = 2 * log_value + log_weight
        pilot = Pilot(
            space=space, centre=centre, statistics=statistics - centre[:, None], log_terms=log_terms, n_paths=n_paths
        )
        sign, controls = xp.where(paths.value < 0, -1.0, 1.0), xp.where(is_used, paths.controls, 0.0)
        return cls(pilot, log_value, log_entries, sign, log_weight, controls)

    @property
    def statistics(self) -> jax.Array:
        return self.pilot.statistics + self.pilot.centre[:, None]

    @property
    def log_sizes(self) -> jax.Array:
        """Of the weighted payoffs."""
        return self.log_value + self.log_weight


def _as_one(log_entries: jax.Array, log_weight: jax.Array) -> jax.Array:
    """The log of one payoff whose second moment is, under any tilt, the sum of the entries' relative second moments."""
    log_entries = log_entries.reshape(-1, len(log_weight))
    log_totals = log_total_and_size(log_entries + log_weight)[0][:, None]
    return log_total_and_size(xp.where(log_totals > -np.inf, 2 * (log_entries - log_totals), -np.inf).T)[0] / 2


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
