"""Both stages, as a state that can be advanced a stretch at a time."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxis.engine.chunk import stage_seeds
from jaxis.engine.estimate import Estimate
from jaxis.engine.estimator import ChunkTally, Stretch, add_sweeps, by_replicate
from jaxis.engine.problem import Problem
from jaxis.engine.proposal import Proposal
from jaxis.engine.schedule import N_REPLICATES
from jaxis.engine.settings import Job, Setup, threefry_key
from jaxis.engine.tally import Tally
from jaxis.engine.tuning import Report, Tuning, first_stage, tuning
from jaxis.engine.verdict import Summary, conclude, may_stop, summarise


class Start(NamedTuple):
    """What the first stage hands to the second."""

    seeds: jax.Array
    proposal: Proposal
    report: Report


class Work(NamedTuple):
    """What every sweep reads."""

    seeds: jax.Array
    tally_chunk: ChunkTally


class Run(NamedTuple):
    lanes: Tally
    leg: tuple[jax.Array, jax.Array]
    sweeps: jax.Array
    is_finished: jax.Array


def _seeds(setup: Setup) -> jax.Array:
    return stage_seeds(threefry_key(setup.key), N_REPLICATES)


def tune(problem: Problem, setup: Setup) -> Tuning:
    """The first stage alone, on the stream that it has in a whole run."""
    problem, setup = lax.stop_gradient((problem, setup))
    return tuning(_seeds(setup)[0], problem, setup.method, setup.pilot_paths, setup.machine)


def start(problem: Problem, setup: Setup) -> Start:
    """Tune, unless the setup brings its proposal."""
    seeds = _seeds(setup)
    if setup.proposal is None:
        proposal, report = first_stage(seeds[0], problem, setup.method, setup.pilot_paths, setup.machine)
    else:
        proposal, report = setup.proposal, Report.without_pilot()
    return setup.machine.gather(Start(seeds[1], proposal, report))


def begin(job: Job, n_means: int) -> Run:
    zero, lanes = jnp.int32(0), Tally.empty(job.schedule.deal.lanes, n_means)
    return Run(lanes, (zero, jnp.asarray(job.goal.first_leg)), zero, jnp.array(False))


def summary(run: Run, job: Job) -> Summary:
    return summarise(by_replicate(run.lanes, job.schedule), job.schedule)


def advance(problem: Problem, job: Job, work: Work, run: Run, most_sweeps: Any) -> Run:
    """Go on to the end of the leg, or by `most_sweeps` if that is sooner."""
    schedule, goal, (leg_start, leg_stop) = job.schedule, job.goal, run.leg
    stop = run.sweeps + jnp.minimum(most_sweeps, leg_stop - run.sweeps)
    stretch = Stretch(leg_start, leg_stop, run.sweeps, stop)
    lanes = add_sweeps(run.lanes, work.seeds, work.tally_chunk, stretch, schedule)
    run = run._replace(lanes=lanes, sweeps=stop, is_finished=stop == goal.cap)
    if not schedule.has_tolerance:
        return run
    ends_leg = stop == leg_stop
    return run._replace(
        leg=(
            jnp.where(ends_leg, stop, leg_start),
            jnp.where(ends_leg, jnp.minimum(2 * stop, goal.cap), leg_stop),
        ),
        is_finished=run.is_finished | (ends_leg & may_stop(summary(run, job), problem, schedule, goal)),
    )


def finish(problem: Problem, job: Job, start: Start, run: Run) -> Estimate:
    return conclude(summary(run, job), problem, start.proposal, start.report, job.schedule, job.goal)
