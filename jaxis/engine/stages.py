"""The two stages of arXiv 1307.2218: tune the sampling law on a pilot, then estimate under it on fresh paths."""

import jax

from jaxis.engine.job import Job, stage_seeds
from jaxis.estimation.estimate import Estimate
from jaxis.estimation.run import average_paths
from jaxis.estimation.status import conclude
from jaxis.sampling.integrand import Integrand
from jaxis.sampling.proposal import Proposal, tilts_of
from jaxis.sampling.simulator import Simulator
from jaxis.tuning.result import PilotReport, Tuning, proposal_from, tuning_from
from jaxis.tuning.rounds import Aim, run_rounds


def two_stages(integrand: Integrand, job: Job) -> Estimate:
    simulator = job.simulator(integrand)
    pilot_seeds, estimate_seeds = stage_seeds(job.key)

    # Stage 1: draw a pilot, and minimise u_n on it.
    proposal, report = first_stage(simulator, pilot_seeds, job)

    # Stage 2: average the weighted integrand, on paths that the first stage has not seen.
    tolerance, stop = job.stopping()
    summary = average_paths(simulator, tilts_of(proposal), estimate_seeds, job.budget, tolerance, job.progress, stop)
    estimate = conclude(summary, simulator.facts, proposal, report, job.budget, tolerance)
    return estimate._replace(_deviations=summary.deviations[:, 0]) if job.keeps_deviations else estimate


def first_stage(
    simulator: Simulator, seeds: jax.Array, job: Job, aim: Aim | None = None
) -> tuple[Proposal, PilotReport]:
    """There is no pilot if the caller brought a proposal, or if the method has nothing to tune."""
    if job.proposal is not None:
        return job.proposal, PilotReport.without_pilot()
    if not job.pilot or not (simulator.family.size or simulator.settings.uses_controls):
        return proposal_from(None, simulator, job.n_idle_rows), PilotReport.without_pilot()
    rounds = run_rounds(simulator, seeds, job.method, job.pilot, aim)
    return proposal_from(rounds, simulator, job.n_idle_rows), PilotReport.of(rounds, simulator)


def first_stage_alone(integrand: Integrand, job: Job) -> Tuning:
    """On the seeds that it has in a whole run."""
    simulator = job.pilot_simulator(integrand)
    if not job.pilot or not simulator.family.size:
        raise ValueError(f"`method` leaves nothing to tune: this noise has no tilt among {job.method.tilt}.")
    rounds = run_rounds(simulator, stage_seeds(job.key)[0], job.method, job.pilot)
    return tuning_from(rounds, proposal_from(rounds, simulator, job.n_idle_rows), simulator.facts.is_valid)
