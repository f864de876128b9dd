"""Fitting a tilt, or a mixture of tilts, to one round of the pilot."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxis.engine.chunk import mix, slot_shares
from jaxis.engine.newton import NewtonResult, newton
from jaxis.engine.objective import Pilot, effective_size, u_n
from jaxis.engine.pilot import Sample

_POOR_FIT = 5.0  # second moment over squared mean, above which one tilt may be straddling regions
_WORTH_A_MIXTURE = 2.0  # the fall in second moment that repays splitting the Sobol points
_SMALLEST_SHARE = 1e-4


class Mixture(NamedTuple):
    parameters: jax.Array  # a row a component
    slots: jax.Array  # the component of each equal part of the paths; one past the last is untilted

    def log_weights(self, pilot: Pilot) -> jax.Array:
        each = jnp.pad(jax.vmap(pilot._log_weights)(self.parameters), ((0, 1), (0, 0)))
        return mix(each, slot_shares(self.slots, len(self.parameters)))

    def log_second_moment(self, pilot: Pilot) -> jax.Array:
        """What `u_n` is to a single tilt."""
        return jax.nn.logsumexp(pilot._log_terms + self.log_weights(pilot)) - jnp.log(pilot.n_paths)


class Fit(NamedTuple):
    mixture: Mixture
    single: NewtonResult  # the minimiser of u_n over all the paths
    is_free: jax.Array  # which of its parameters are off their bounds


def deal_slots(shares: jax.Array, n_slots: int, defensive: bool) -> jax.Array:
    """Slots in proportion to `shares`, and at least one for each share that matters."""
    n_tilted = n_slots - (defensive and n_slots > 1)
    matters = shares > _SMALLEST_SHARE
    ends = jnp.cumsum(matters) + jnp.round(jnp.cumsum(shares) * (n_tilted - matters.sum()))
    return jnp.sum(jnp.arange(n_slots)[:, None] >= ends, axis=1, dtype=jnp.int32)


def fit(sample: Sample, start: jax.Array) -> Fit:
    """Minimise `u_n` on all the paths and, if that leaves much variance, on each cluster of them."""
    family, log_size = sample.pilot._family, sample.log_value + sample.log_weight
    method, n_components = family.method, family.method.components
    lower, upper = family.bounds(effective_size(log_size))
    # u_n is kept near 0, where float32 has most digits, whatever the payoff's scale.
    log_mean = jax.nn.logsumexp(log_size) - jnp.log(sample.pilot.n_paths)
    pilot = sample.pilot._replace(_log_terms=sample.pilot._log_terms - 2 * log_mean)

    def minimise(is_member: jax.Array | bool, first: jax.Array) -> NewtonResult:
        members = pilot._replace(_log_terms=jnp.where(is_member, pilot._log_terms, -jnp.inf))
        return newton(lambda parameters: u_n(parameters, members), first, lower=lower, upper=upper)

    def alone(result: NewtonResult) -> Fit:
        best = _shrunk(result, pilot) if method.rounds > 1 else result.parameters
        slots = deal_slots(jnp.eye(n_components)[0], method._n_slots, method.defensive)
        is_free = (lower < result.parameters) & (result.parameters < upper)
        return Fit(Mixture(jnp.tile(best, (n_components, 1)), slots), result, is_free)

    if n_components == 1:
        return alone(minimise(True, start))

    centres, nearest = _clusters(pilot, log_size, n_components, lower, upper)
    starts = jnp.concatenate([start[None], centres])

    def fit_next(state: tuple[jax.Array, NewtonResult]) -> tuple[jax.Array, NewtonResult]:
        """One loop serves the single tilt (0) and the clusters, so that Newton is compiled once."""
        index, results = state
        result = minimise((index == 0) | (nearest == index - 1), starts[index])
        return index + 1, jax.tree.map(lambda rows, row: rows.at[index].set(row), results, result)

    def is_wanted(state: tuple[jax.Array, NewtonResult]) -> jax.Array:
        index, results = state
        return (index == 0) | ((index <= n_components) & (results.value[0] > jnp.log(_POOR_FIT)))

    zeros = jnp.zeros(len(starts))
    blank = NewtonResult(starts, zeros, zeros, zeros.astype(jnp.int32), zeros.astype(bool))
    n_fitted, results = lax.while_loop(is_wanted, fit_next, (jnp.int32(0), blank))
    single = alone(jax.tree.map(lambda rows: rows[0], results))
    shares = jax.nn.softmax(results.value[1:] / 2)
    order = jnp.argsort(-shares)
    mixture = Mixture(
        results.parameters[1:][order], deal_slots(shares[order], method._n_slots, method.defensive)
    )
    gain = single.mixture.log_second_moment(pilot) - mixture.log_second_moment(pilot)
    overfit = len(start) * n_components / (2 * effective_size(pilot._log_terms + mixture.log_weights(pilot)))
    is_better = (n_fitted > 1) & (gain > jnp.log(_WORTH_A_MIXTURE) + jnp.minimum(overfit, 3.0))
    return single._replace(
        mixture=jax.tree.map(lambda a, b: jnp.where(is_better, a, b), mixture, single.mixture)
    )


def _shrunk(result: NewtonResult, pilot: Pilot) -> jax.Array:
    """James-Stein: pull the tilt back by the share of its gain that fitting noise would show anyway."""
    size = effective_size(pilot._log_terms + pilot._log_weights(result.parameters))
    noise = len(result.parameters) / (4 * jnp.maximum(size, 1.0))
    gain = u_n(pilot.start, pilot) - result.value
    kept = jnp.where(gain > noise, 1 - noise / gain, 0.0)
    # A rare event's gain dwarfs its tilt's noise, but the few paths of an early round cannot show it.
    kept = jnp.where(result.value + gain > jnp.log(1e3), 1.0, kept)
    return pilot.start + kept * (result.parameters - pilot.start)


def _clusters(
    pilot: Pilot, log_size: jax.Array, count: int, lower: jax.Array, upper: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Centre a tilt on the paying path that the tilts so far cover worst. Give each path its nearest."""

    def add_centre(covered: jax.Array, index: jax.Array) -> tuple[jax.Array, tuple[jax.Array, jax.Array]]:
        neglect = log_size + jnp.where(index == 0, 0.0, covered)
        is_worst = (neglect == neglect.max())[:, None]
        statistics = (
            pilot._centre + jnp.sum(jnp.where(is_worst, pilot._statistics, 0.0), axis=0) / is_worst.sum()
        )
        centre = jnp.clip(pilot._family.match(statistics), lower, upper)
        log_weights = pilot._log_weights(centre)
        return jnp.minimum(covered, log_weights), (centre, log_weights)

    _, (centres, log_weights) = lax.scan(add_centre, jnp.full_like(log_size, jnp.inf), jnp.arange(count))
    return centres, jnp.argmin(log_weights, axis=0)
