"""Both stages, as a state that can be advanced a stretch at a time."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxis.engine.chunk import stage_seeds
from jaxis.engine.estimate import Estimate
from jaxis.engine.estimator import Stretch, add_sweeps, by_replicate
from jaxis.engine.problem import Problem
from jaxis.engine.proposal import Proposal
from jaxis.engine.schedule import N_REPLICATES
from jaxis.engine.settings import Job, threefry_key
from jaxis.engine.slopes import Slopes
from jaxis.engine.tally import Tally
from jaxis.engine.tuning import Report, Tuning, first_stage, tuning
from jaxis.engine.verdict import Summary, conclude, may_stop, summarise


class Run(NamedTuple):
    seeds: jax.Array
    proposal: Proposal
    report: Report
    lanes: Tally
    leg: tuple[jax.Array, jax.Array]
    sweeps: jax.Array
    is_finished: jax.Array


def _seeds(job: Job) -> jax.Array:
    return stage_seeds(threefry_key(job.key), N_REPLICATES)


def tune(problem: Problem, job: Job) -> Tuning:
    """The first stage alone, on the stream that it has in a whole run."""
    problem, job = lax.stop_gradient((problem, job))
    return tuning(_seeds(job)[0], problem, job.method, job.paths_for_pilot, job.schedule.machine)


def begin(problem: Problem, job: Job, n_means: int = 1) -> Run:
    """Tune, unless the job brings its proposal."""
    machine, zero, seeds = job.schedule.machine, jnp.int32(0), _seeds(job)
    if job.proposal is None:
        proposal, report = first_stage(seeds[0], problem, job.method, job.paths_for_pilot, machine)
    else:
        proposal, report = job.proposal, Report.without_pilot()
    leg = zero, jnp.asarray(job.goal.first_leg)
    stream, proposal, report = machine.gather((seeds[1], proposal, report))
    return Run(stream, proposal, report, Tally.empty(job.schedule.deal.lanes, n_means), leg, zero, jnp.array(False))


def summary(run: Run, job: Job) -> Summary:
    return summarise(by_replicate(run.lanes, job.schedule), job.schedule)


def advance(problem: Problem, job: Job, run: Run, most_sweeps: Any, slopes: Slopes | None = None) -> Run:
    """Go on to the end of the leg, or by `most_sweeps` if that is sooner."""
    schedule, goal, (leg_start, leg_stop) = job.schedule, job.goal, run.leg
    stop = run.sweeps + jnp.minimum(most_sweeps, leg_stop - run.sweeps)
    lanes = add_sweeps(
        run.lanes, run.seeds, problem, run.proposal, Stretch(leg_start, leg_stop, run.sweeps, stop), schedule, slopes
    )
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


def finish(problem: Problem, job: Job, run: Run) -> Estimate:
    return conclude(summary(run, job), problem, run.proposal, run.report, job.schedule, job.goal)
