"""The second stage: weighted paths, folded into tallies a sweep at a time."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree

from jaxis.core.recurrence import sum_of_steps
from jaxis.core.reductions import stored
from jaxis.engine.chunk import Sampler, Tilts, log_weight, slot_shares
from jaxis.engine.controls import control_variates
from jaxis.engine.machine import in_blocks
from jaxis.engine.problem import Problem
from jaxis.engine.proposal import Proposal, components
from jaxis.engine.schedule import N_REPLICATES, Schedule
from jaxis.engine.slopes import Slopes
from jaxis.engine.tally import Tally, mean, merge, pool, tally_paths
from jaxis.noise.source import Draw, Source

_LOG_OF_NOTHING = -1e4

ChunkTally = Callable[[jax.Array, jax.Array, jax.Array], Tally]  # of a seed, a chunk's number and its slot


def _log_weights(
    noise: Sequence[Source], tilts: Tilts, slots: jax.Array, draws: Sequence[Draw], n_paths: int
) -> jax.Array:
    """Under the whole mixture. Its components that draw no path cost nothing."""
    last = jax.tree.map(lambda stacked: stacked[-1], tilts)
    if len(slots) == 1 or not jax.tree.leaves(tilts):
        return log_weight(noise, last, draws)
    shares = slot_shares(slots, len(jax.tree.leaves(tilts)[0]) - 1)
    count = jnp.where(slots < len(shares) - 1, slots, 0).max() + 1

    def add_density(index: jax.Array, log_density: jax.Array) -> tuple[jax.Array, jax.Array]:
        tilt = jax.tree.map(lambda stacked: stacked[index], tilts)
        log_density = jnp.logaddexp(log_density, jnp.log(shares[index]) - log_weight(noise, tilt, draws))
        return log_density, jnp.where(index == count - 1, log_density, 0.0)

    untilted = log_weight(noise, tuple(tilt._replace(drift=None) for tilt in last), draws)
    start = jnp.maximum(jnp.log(shares[-1]), _LOG_OF_NOTHING) - untilted + jnp.zeros(n_paths)
    return -sum_of_steps(add_density, count, start)


def _weigh(
    problem: Problem,
    noise: Sequence[Source],
    tilts: Tilts,
    proposal: Proposal,
    schedule: Schedule,
    address: tuple[jax.Array, jax.Array, jax.Array],
) -> tuple[jax.Array, tuple[Tally, jax.Array, jax.Array]]:
    """One chunk's mean over a scale; then its tally, that scale, and whether autodiff of the mean is right."""
    seed, number, slot = address
    sampler = Sampler(schedule.chunk, schedule.is_sobol, schedule.machine.on_cpu, schedule.deal.group)

    component = proposal._slots[slot] if schedule.n_slots > 1 else 0
    draws = sampler.draw(noise, jax.tree.map(lambda stacked: stored(stacked[component]), tilts), seed, number)
    outcome = sampler.evaluate(problem, draws)
    log_weights = _log_weights(noise, tilts, proposal._slots, draws, schedule.chunk)
    factor = jnp.exp(log_weights + outcome.log_scale)
    weighted = estimator = outcome.value * factor
    if proposal._coefficients is not None:
        variates = control_variates(jnp.exp(log_weights), outcome.controls)
        for coefficient, variate in zip(proposal._coefficients, variates, strict=False):
            estimator = estimator - jnp.where(coefficient == 0, 0.0, coefficient * variate)

    value = mean(estimator)
    extras = jnp.zeros(0) if outcome.extras is None else mean(outcome.extras * factor)
    size = jnp.abs(weighted)
    tally = tally_paths(
        means=jnp.append(value, extras),
        deviations=estimator - value,
        sizes=size,
        crude_sizes=outcome.value * jnp.exp(log_weights / 2 + outcome.log_scale),
        magnitudes=jnp.maximum(outcome.magnitude * factor, size * (1 + jnp.abs(log_weights) / 2)),
    )
    # A tiny payoff times the weight of a jump at zero intensity would underflow on the way back.
    scale = lax.stop_gradient(jnp.clip(jnp.abs(outcome.value).max(), 1e-20, 1.0))
    is_right = jnp.min(jnp.where(outcome.is_differentiable, 1.0, 0.0)) > 0
    return value / scale, (tally, scale, is_right)


def _value_tally(problem: Problem, proposal: Proposal, schedule: Schedule) -> ChunkTally:
    noise = problem.noise()
    tilts = components(proposal, noise)
    return lambda *address: _weigh(problem, noise, tilts, proposal, schedule, address)[1][0]  # type: ignore[arg-type]


def _gradient_tally(problem: Problem, proposal: Proposal, schedule: Schedule, slopes: Slopes) -> ChunkTally:
    """Each chunk is differentiated by itself, so memory does not grow with the paths.

    The tilts are held fixed, which the true value does not depend on. The gradient ends the means.
    """
    noise = problem.noise()
    tilts = components(proposal, noise, for_derivatives=True, may_pool=problem.has_steady_rates)

    def tally_chunk(*address: Any) -> Tally:
        def chunk_mean(leaves: list[jax.Array]) -> Any:
            moved = slopes.put(problem, leaves)
            sources = [source._for_derivatives() for source in moved.noise()]
            return _weigh(moved, sources, tilts, proposal, schedule, address)  # type: ignore[arg-type]

        gradient, (tally, scale, is_right) = jax.grad(chunk_mean, has_aux=True)(slopes.take(problem))
        means = jnp.append(tally.means, scale * ravel_pytree(gradient)[0])
        means = jnp.where(is_right | (jnp.arange(len(means)) == 0), means, jnp.nan)
        return tally._replace(means=means, residue=jnp.zeros_like(means))

    return tally_chunk


class Stretch(NamedTuple):
    """The sweeps from `start` to `stop`, within a leg."""

    leg_start: jax.Array
    leg_stop: jax.Array
    start: jax.Array
    stop: jax.Array


def add_sweeps(
    lanes: Tally,
    seeds: jax.Array,
    problem: Problem,
    proposal: Proposal,
    stretch: Stretch,
    schedule: Schedule,
    slopes: Slopes | None,
) -> Tally:
    """Slots take turns, so that a part of a leg is a fair sample.

    Yet each slot's chunks are consecutive, so that its Sobol points stay together.
    """
    depth, n_slots = schedule.depth, schedule.n_slots

    def on_device(shared: Any, own: tuple[jax.Array, Tally]) -> Tally:
        (seeds, problem, proposal, (leg_start, leg_stop, start, stop)), (numbers, tallies) = shared, own
        if slopes is None:
            tally_chunk = _value_tally(problem, proposal, schedule)
        else:
            tally_chunk = _gradient_tally(problem, proposal, schedule, slopes)

        def step(index: jax.Array, tallies: Tally) -> Tally:
            sweep = start + index * depth + numbers // N_REPLICATES
            turn, slot = jnp.divmod(sweep - leg_start, n_slots)
            chunk = leg_start + slot * ((leg_stop - leg_start) // n_slots) + turn
            new = in_blocks(tally_chunk, schedule.deal.group, seeds[numbers % N_REPLICATES], chunk, slot)
            return merge(tallies, new, (sweep < stop) & (numbers < depth * N_REPLICATES))

        return lax.fori_loop(jnp.int32(0), -((start - stop) // depth), step, tallies)

    numbers = jnp.arange(schedule.deal.lanes, dtype=jnp.int32)
    return schedule.machine.spread(on_device, (seeds, problem, proposal, stretch), (numbers, lanes))


def by_replicate(lanes: Tally, schedule: Schedule) -> Tally:
    real = schedule.depth * N_REPLICATES
    lanes = schedule.machine.gather(lanes)
    lanes = jax.tree.map(lambda x: x[:real], lanes)
    if schedule.depth == 1:
        return lanes
    return pool(jax.tree.map(lambda x: x.reshape(schedule.depth, N_REPLICATES, *x.shape[1:]), lanes))
