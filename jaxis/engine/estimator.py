"""The second stage: weighted paths, folded into tallies a sweep at a time."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree

from jaxis.engine.chunk import Sampler, Tilts, log_weight, log_weight_terms, slot_shares
from jaxis.engine.controls import control_variates
from jaxis.engine.machine import CHUNK_AXIS, in_blocks
from jaxis.engine.problem import Problem
from jaxis.engine.proposal import Proposal, components
from jaxis.engine.schedule import N_REPLICATES, Schedule
from jaxis.engine.slopes import Slopes
from jaxis.engine.tally import Tally, mean, merge, pool, tally_paths
from jaxis.noise.source import Draw, Source
from jaxis.noise.stream import N_SEED_WORDS
from jaxis.runtime.fusion import stored
from jaxis.runtime.hoisting import hoist
from jaxis.runtime.recurrence import sum_of_steps

_LOG_OF_NOTHING = -1e4

ChunkTally = Callable[[jax.Array, jax.Array, jax.Array], Tally]  # of a seed, a chunk's number and its slot


def _log_weights(
    noise: Sequence[Source], tilts: Tilts, slots: jax.Array, draws: Sequence[Draw], n_paths: int
) -> jax.Array:
    """Under the whole mixture. Its components that draw no path cost nothing."""
    last = jax.tree.map(lambda stacked: stacked[-1], tilts)
    if len(slots) == 1 or not jax.tree.leaves(tilts):
        return log_weight(log_weight_terms(noise, last), draws)
    log_shares = jnp.log(slot_shares(slots, len(jax.tree.leaves(tilts)[0]) - 1))
    terms = jax.vmap(partial(log_weight_terms, noise))(tilts)
    count = jnp.where(slots < len(log_shares) - 1, slots, 0).max() + 1

    def add_density(index: jax.Array, log_density: jax.Array) -> tuple[jax.Array, jax.Array]:
        log_share, own = jax.tree.map(lambda stacked: stacked[index], (log_shares, terms))
        log_density = jnp.logaddexp(log_density, log_share - log_weight(own, draws))
        return log_density, jnp.where(index == count - 1, log_density, 0.0)

    untilted = log_weight(log_weight_terms(noise, tuple(tilt._replace(drift=None) for tilt in last)), draws)
    start = jnp.maximum(log_shares[-1], _LOG_OF_NOTHING) - untilted + jnp.zeros(n_paths)
    return -sum_of_steps(add_density, count, start)


def _weigh(
    problem: Problem,
    noise: Sequence[Source],
    tilts: Tilts,
    proposal: Proposal,
    schedule: Schedule,
    address: Sequence[jax.Array],
) -> tuple[jax.Array, tuple[Tally, jax.Array, jax.Array]]:
    """One chunk's mean over a scale; then its tally, that scale, and whether autodiff of the mean is right."""
    seed, number, slot = address
    sampler = Sampler(schedule.chunk, schedule.is_sobol, schedule.machine.on_cpu, schedule.deal.group)

    component = proposal._slots[slot] if schedule.n_slots > 1 else 0
    draws = sampler.draw(noise, jax.tree.map(lambda stacked: stored(stacked[component]), tilts), seed, number)
    outcome = sampler.evaluate(problem, draws)
    # A kernel that both computes an array and picks out its first entry, as `mean` does, is not vectorised.
    outcome = outcome._replace(value=stored(outcome.value))
    log_weights = stored(_log_weights(noise, tilts, proposal._slots, draws, schedule.chunk))
    factor = jnp.exp(log_weights + outcome.log_scale)
    weighted = estimator = outcome.value * factor
    controls = outcome.controls
    if outcome.score is not None:
        estimator = weighted + (weighted - outcome.baseline * jnp.exp(log_weights)) * outcome.score
        controls = None if controls is None else controls * (1 + outcome.score)
    if proposal._coefficients is not None:
        variates = control_variates(jnp.exp(log_weights), controls)
        for coefficient, variate in zip(proposal._coefficients, variates, strict=False):
            estimator = estimator - jnp.where(coefficient == 0, 0.0, coefficient * variate)

    value = mean(estimator)
    extras = jnp.zeros(0) if outcome.extras is None else mean(stored(outcome.extras) * factor)
    size = jnp.abs(weighted)
    tally = tally_paths(
        deviations=estimator - value,
        sizes=size,
        crude_sizes=outcome.value * jnp.exp(log_weights / 2 + outcome.log_scale),
        magnitudes=jnp.maximum(outcome.magnitude * factor, size * (1 + jnp.abs(log_weights) / 2)),
    ).with_means(jnp.append(value, extras))
    # A tiny payoff times the weight of a jump at zero intensity would underflow on the way back.
    scale = lax.stop_gradient(jnp.clip(jnp.abs(outcome.value).max(), 1e-20, 1.0))
    is_right = jnp.min(jnp.where(outcome.is_differentiable, 1.0, 0.0)) > 0
    return value / scale, (tally, scale, is_right)


def _tally_value(schedule: Schedule, shared: tuple[Problem, Proposal], *address: jax.Array) -> Tally:
    problem, proposal = shared
    noise = problem.noise()
    return _weigh(problem, noise, components(proposal, noise), proposal, schedule, address)[1][0]


def _tally_gradient(schedule: Schedule, slopes: Slopes, shared: tuple[Problem, Proposal], *address: jax.Array) -> Tally:
    """Each chunk is differentiated by itself, so memory does not grow with the paths.

    The tilts are held fixed, which the true value does not depend on. The gradient ends the means.
    """
    problem, proposal = shared
    tilts = components(proposal, problem.noise(), for_derivatives=True, may_pool=problem.has_steady_rates)

    def chunk_mean(leaves: list[jax.Array]) -> Any:
        moved = slopes.put(problem, leaves)
        sources = [source._for_derivatives() for source in moved.noise()]
        return _weigh(moved, sources, tilts, proposal, schedule, address)

    gradient, (tally, scale, is_right) = jax.grad(chunk_mean, has_aux=True)(slopes.take(problem))
    means = jnp.append(tally.means, scale * ravel_pytree(gradient)[0])
    return tally.with_means(jnp.where(is_right | (jnp.arange(len(means)) == 0), means, jnp.nan))


def chunk_tally(problem: Problem, proposal: Proposal, schedule: Schedule, slopes: Slopes | None) -> ChunkTally:
    """It is a pytree, whose leaves are all that the chunks have in common."""
    fn = partial(_tally_value, schedule) if slopes is None else partial(_tally_gradient, schedule, slopes)
    address = np.zeros(N_SEED_WORDS, np.uint32), np.int32(0), np.int32(0)
    axes = [(CHUNK_AXIS, schedule.deal.group)]
    return schedule.machine.repeat(lambda shared: hoist(fn, shared, address, schedule.chunk, axes), (problem, proposal))


class Stretch(NamedTuple):
    """The sweeps from `start` to `stop`, within a leg."""

    leg_start: jax.Array
    leg_stop: jax.Array
    start: jax.Array
    stop: jax.Array


def add_sweeps(lanes: Tally, seeds: jax.Array, tally_chunk: ChunkTally, stretch: Stretch, schedule: Schedule) -> Tally:
    """Slots take turns, so that a part of a leg is a fair sample.

    Yet each slot's chunks are consecutive, so that its Sobol points stay together.
    """
    depth, n_slots = schedule.depth, schedule.n_slots

    def on_device(shared: Any, own: tuple[jax.Array, Tally]) -> Tally:
        (seeds, tally_chunk, (leg_start, leg_stop, start, stop)), (numbers, tallies) = shared, own

        def step(index: jax.Array, tallies: Tally) -> Tally:
            sweep = start + index * depth + numbers // N_REPLICATES
            turn, slot = jnp.divmod(sweep - leg_start, n_slots)
            chunk = leg_start + slot * ((leg_stop - leg_start) // n_slots) + turn
            new = in_blocks(tally_chunk, schedule.deal.group, seeds[numbers % N_REPLICATES], chunk, slot)
            return merge(tallies, new, (sweep < stop) & (numbers < depth * N_REPLICATES))

        return lax.fori_loop(jnp.int32(0), -((start - stop) // depth), step, tallies)

    numbers = jnp.arange(schedule.deal.lanes, dtype=jnp.int32)
    return schedule.machine.spread(on_device, (seeds, tally_chunk, stretch), (numbers, lanes))


def by_replicate(lanes: Tally, schedule: Schedule) -> Tally:
    real = schedule.depth * N_REPLICATES
    layers = schedule.machine.gather(lanes).numbers[:real].reshape(schedule.depth, N_REPLICATES, -1)
    return Tally(layers[0]) if schedule.depth == 1 else pool(Tally(layers))
