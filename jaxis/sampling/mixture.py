"""The law that paths are drawn from: a few tilts, each with its share of the paths."""

from typing import NamedTuple, Self

import chex
import jax
import jax.numpy as jnp
import numpy as np

from jaxis.noise.joint import JointFamily
from jaxis.noise.source import Focus
from jaxis.runtime import host, recurrence
from jaxis.runtime.host import xp
from jaxis.runtime.loops import Loops
from jaxis.runtime.programs import FOR_NO_PATHS, program

UNTILTED = 0  # the first tilt of every mixture is the model's own law
_LOG_OF_NOTHING = -1e4
_MOST_UNROLLED = 8
_USUAL_TILTS = 2  # the model's own, and one more


class MixtureSize(NamedTuple):
    """Every mixture that a program takes is padded to one size, so that the pilot and the estimate share it."""

    n_tilts: int
    n_slots: int


class Mixture(NamedTuple):
    """The paths are divided into equal, consecutive *slots*, and each slot is drawn under one tilt."""

    tilts: jax.Array  # (tilts, entries)
    slots: jax.Array  # the row of `tilts` for each slot
    first: jax.Array  # the tilts that draw any path lie among `n_used` rows from this one on
    n_used: jax.Array
    log_shares: jax.Array  # of the paths that each tilt draws
    offsets: jax.Array  # under one tilt alone, a path's log weight is `offset + slopes @ statistics`
    slopes: jax.Array
    focus: Focus

    @classmethod
    def of(cls, family: JointFamily, tilts: jax.Array, slots: jax.Array, size: MixtureSize) -> Self:
        chex.assert_shape(tilts, (None, family.size))
        log_shares = xp.maximum(xp.log(slot_shares(slots, size.n_tilts)), _LOG_OF_NOTHING)
        first, n_used = slots.min(), slots.max() - slots.min() + 1
        tilts = xp.concatenate([tilts, xp.broadcast_to(tilts[:1], (size.n_tilts - len(tilts), family.size))])
        slots = xp.concatenate([slots, xp.broadcast_to(slots[:1], size.n_slots - len(slots))])
        terms = _log_weight_terms(family, tilts) if family.size else (xp.zeros(len(tilts)), tilts)
        return cls(tilts, slots, first, n_used, log_shares, *terms, family.no_focus())

    @classmethod
    def shapes(cls, family: JointFamily, size: MixtureSize) -> Self:
        each, table = (np.zeros(shape, jnp.result_type(float)) for shape in (size.n_tilts, (size.n_tilts, family.size)))
        slots, index = np.zeros(size.n_slots, np.int32), np.zeros((), np.int32)
        focus = {source: np.zeros(size, np.int32) for source, size in family.long_normals}
        return cls(table, slots, index, index, each, each, table, focus)  # type: ignore[arg-type]

    def against(self, family: JointFamily) -> Self:
        """The same law, weighed against a model whose parameters have moved."""
        offsets, slopes = jax.vmap(family.log_weight_terms)(self.tilts)
        return self._replace(offsets=offsets, slopes=slopes)

    def log_weights(self, statistics: jax.Array, loops: Loops | None = None, has_slopes: bool = False) -> jax.Array:
        """The log of the model's density over the mixture's, from statistics of shape (entries, paths)."""

        def under_tilt(index: jax.Array) -> jax.Array:
            return _row(self.offsets, index) + _weighted_sum(_row(self.slopes, index), statistics)

        if len(self.slots) == 1:
            return under_tilt(self.slots[0])

        def add_density(index: jax.Array, log_density: jax.Array) -> jax.Array:
            own = _row(self.log_shares, self.first + index) - under_tilt(self.first + index)
            own = xp.where(index < self.n_used, own, -np.inf)
            higher, lower = xp.maximum(log_density, own), xp.minimum(log_density, own)
            return higher + xp.log(1 + xp.exp(lower - higher))  # `logaddexp` takes twice as long

        count = self.n_used if loops is None else loops.turns(self.n_used, _USUAL_TILTS)
        repeat = recurrence.repeat if has_slopes else host.repeat
        return -repeat(add_density, count, xp.full(statistics.shape[1], _LOG_OF_NOTHING, statistics.dtype))


def slot_shares(slots: jax.Array, n_tilts: int) -> jax.Array:
    """The share of the slots that each tilt has."""
    return xp.sum(slots == np.arange(n_tilts)[:, None], axis=1) / len(slots)


def _row(table: jax.Array, index: jax.Array) -> jax.Array:
    return table[index] if host.is_on_host() else jax.lax.dynamic_index_in_dim(table, index, keepdims=False)


def _weighted_sum(weights: jax.Array, rows: jax.Array) -> jax.Array:
    """A few rows fuse into the kernel that reads the sum, where a product of matrices would be a call of its own."""
    if host.is_on_host() or len(rows) > _MOST_UNROLLED:
        return host.matmul(weights, rows)
    products = (weight * row for weight, row in zip(jnp.unstack(weights), jnp.unstack(rows), strict=True))
    return sum(products, jnp.zeros(rows.shape[1]))


@program(FOR_NO_PATHS)
def _log_weight_terms(family: JointFamily, tilts: jax.Array) -> tuple[jax.Array, jax.Array]:
    return jax.vmap(family.log_weight_terms)(tilts)
