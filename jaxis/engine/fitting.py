"""Fitting a tilt, or a mixture of tilts, to one round of the pilot."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxis.core.tree import where
from jaxis.engine.chunk import mix, slot_shares
from jaxis.engine.clusters import USUAL_CLUSTERS, cluster, count_regions
from jaxis.engine.family import Family
from jaxis.engine.newton import NewtonResult, newton
from jaxis.engine.objective import Pilot, log_total_and_size, u_n
from jaxis.engine.pilot import Sample

_POOR_FIT = 5.0  # second moment over squared mean, above which one tilt may be straddling regions
_RARE = 1e3  # the same ratio, untilted
_WORTH_A_MIXTURE = 2.0  # the fall in second moment that repays splitting the Sobol points
_SMALLEST_SHARE = 1e-4
_SPARE = 2  # components that repeat a region even when others have none


class Mixture(NamedTuple):
    parameters: jax.Array  # a row a component
    slots: jax.Array  # the component of each equal part of the paths; one past the last is untilted

    def log_weights(self, pilot: Pilot) -> jax.Array:
        if len(self.slots) == 1:
            return pilot._log_weights(self.parameters[0])
        each = jnp.pad(jax.vmap(pilot._log_weights)(self.parameters), ((0, 1), (0, 0)))
        return mix(each, slot_shares(self.slots, len(self.parameters)))


class Fit(NamedTuple):
    mixture: Mixture
    single: NewtonResult  # the minimiser of u_n over all the paths
    is_free: jax.Array  # which of its parameters are off their bounds
    log_weights: jax.Array  # of the round's paths, under the mixture
    size: jax.Array  # the effective number of paths behind the second moment; 0 if none paid
    gain: jax.Array  # the fall in the log second moment since the previous fit
    is_rare: jax.Array  # whether the untilted second moment dwarfs the squared mean
    is_full: jax.Array  # whether some round's regions took nearly every component, so that there may be more

    @classmethod
    def untilted(cls, family: Family, n_rows: int) -> "Fit":
        start, method, zero, no = family.start, family.method, jnp.zeros(()), jnp.array(False)
        mixture = Mixture(jnp.tile(start, (method.components, 1)), jnp.zeros(method._n_slots, jnp.int32))
        unsolved = NewtonResult(start, zero, zero, jnp.int32(0), no)
        return cls(mixture, unsolved, jnp.zeros(start.shape, bool), jnp.zeros(n_rows), zero, zero, no, no)


def _deal_slots(shares: jax.Array, family: Family) -> jax.Array:
    """Slots in proportion to `shares`, and at least one for each share that matters."""
    n_slots, matters = family.method._n_slots, shares > _SMALLEST_SHARE
    n_spare = n_slots - family.method.defensive - matters.sum()
    ends = jnp.cumsum(matters) + jnp.round(jnp.cumsum(shares) * n_spare)
    return jnp.sum(jnp.arange(n_slots)[:, None] >= ends, axis=1, dtype=jnp.int32)


def fit(sample: Sample, previous: Fit) -> Fit:
    """Minimise `u_n` on all the paths and, if that leaves much variance, on each cluster of them.

    If no path paid, the previous fit stands.
    """
    family, log_sizes = sample.pilot._family, sample.log_value + sample.log_weight
    method, log_count = family.method, jnp.log(sample.pilot.n_paths)
    totals, sizes = log_total_and_size(jnp.stack([log_sizes, sample.pilot._log_terms]))
    log_mean, log_square = totals - log_count
    bounds = family.bounds(sizes[0])
    # u_n is kept near 0, where float32 has most digits, whatever the payoff's scale.
    pilot = sample.pilot._replace(_log_terms=sample.pilot._log_terms - 2 * log_mean)
    results, has_clusters = _minimise(pilot, log_sizes, previous.single.parameters, bounds)
    single = jax.tree.map(lambda rows: rows[0], results)

    best = single.parameters
    if method.rounds > 1:
        best = jnp.clip(_shrunk(single, family, log_square - 2 * log_mean, sizes[0]), *bounds)
    only_first = jnp.where(jnp.arange(method._n_slots) < method._n_slots - method.defensive, 0, method.components)
    candidates = [Mixture(jnp.tile(best, (method.components, 1)), only_first.astype(jnp.int32))]
    if method.components > 1:
        shares = jax.nn.softmax(results.value[1:] / 2)
        order = jnp.argsort(-shares)
        candidates.append(Mixture(results.parameters[1:][order], _deal_slots(shares[order], family)))
    candidates += [previous.mixture] * (method.rounds > 1)

    mixtures = jax.tree.map(lambda *rows: jnp.stack(rows), *candidates)
    log_weights = jax.vmap(Mixture.log_weights, (0, None))(mixtures, pilot)
    moments, sizes = log_total_and_size(pilot._log_terms + log_weights)
    choice, is_full = jnp.int32(0), previous.is_full
    if method.components > 1:
        overfit = jnp.minimum(best.size * jnp.sum(shares > _SMALLEST_SHARE) / (2 * sizes[1]), 3.0)
        choice = (has_clusters & (moments[0] - moments[1] > jnp.log(_WORTH_A_MIXTURE) + overfit)).astype(jnp.int32)
    if method.components > USUAL_CLUSTERS:
        n_regions = count_regions(results.parameters[1:], shares > _SMALLEST_SHARE, family)
        is_full = is_full | ((choice == 1) & (n_regions >= method.components - _SPARE))
    new = Fit(
        mixture=jax.tree.map(lambda rows: rows[choice], mixtures),
        single=single,
        is_free=(bounds[0] < single.parameters) & (single.parameters < bounds[1]),
        log_weights=log_weights[choice],
        size=sizes[choice],
        gain=moments[-1] - moments[choice],
        is_rare=previous.is_rare | (log_square - 2 * log_mean > jnp.log(_RARE)),
        is_full=is_full,
    )
    return where(jnp.isfinite(moments[choice]), new, previous._replace(size=jnp.zeros(())))


def _minimise(
    pilot: Pilot, log_sizes: jax.Array, start: jax.Array, bounds: tuple[jax.Array, jax.Array]
) -> tuple[NewtonResult, jax.Array]:
    """The minimisers over all paths and over each cluster, stacked, and whether the clusters were needed."""
    n_clusters = pilot._family.method.components

    def over(is_member: jax.Array | bool, first: jax.Array) -> NewtonResult:
        members = pilot._replace(_log_terms=jnp.where(is_member, pilot._log_terms, -jnp.inf))
        return newton(lambda parameters: u_n(parameters, members), first, lower=bounds[0], upper=bounds[1])

    if n_clusters == 1:
        return jax.tree.map(lambda row: row[None], over(True, start)), jnp.array(False)
    centres, nearest = cluster(pilot, log_sizes, n_clusters, bounds)
    starts = jnp.concatenate([start[None], centres])

    # One loop serves them all, so that Newton is compiled once.
    def fit_next(state: tuple[jax.Array, NewtonResult]) -> tuple[jax.Array, NewtonResult]:
        index, results = state
        result = over((index == 0) | (nearest == index - 1), starts[index])
        is_row = jnp.arange(len(starts)) == index
        return index + 1, jax.tree.map(lambda rows, row: jnp.where(is_row, row[..., None], rows.T).T, results, result)

    def is_wanted(state: tuple[jax.Array, NewtonResult]) -> jax.Array:
        index, results = state
        return (index == 0) | ((index <= n_clusters) & (results.value[0] > jnp.log(_POOR_FIT)))

    zeros = jnp.zeros(len(starts))
    blank = NewtonResult(starts, zeros, zeros, zeros.astype(jnp.int32), zeros.astype(bool))
    n_fitted, results = lax.while_loop(is_wanted, fit_next, (jnp.int32(0), blank))
    return results, n_fitted > 1


def _shrunk(result: NewtonResult, family: Family, untilted_value: jax.Array, size: jax.Array) -> jax.Array:
    """James-Stein: pull the tilt back by the share of its gain that fitting noise would show anyway."""
    noise, gain = result.parameters.size / (3 * size), untilted_value - result.value
    kept = jnp.where(gain > noise, 1 - noise / gain, 0.0)
    # A rare event's gain dwarfs its tilt's noise, but the few paths of an early round cannot show it.
    kept = jnp.where(untilted_value > jnp.log(_RARE), 1.0, kept)
    return family.start + kept * (result.parameters - family.start)
