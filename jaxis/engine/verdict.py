"""From tallies to an estimate: the error bar, the diagnostics and the status."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxis.core.limits import HARMLESS_BIAS
from jaxis.engine.estimate import Diagnostics, Estimate, Status, critical_value
from jaxis.engine.problem import Problem
from jaxis.engine.proposal import Proposal
from jaxis.engine.schedule import N_REPLICATES, Goal, Schedule
from jaxis.engine.tally import Tally, pool, rms
from jaxis.engine.tuning import Report
from jaxis.numerics.special import ratio

_FEWEST_PAYING = 16.0  # effective paths
_FEWEST_IN_PILOT = 8.0
_MOST_DRY_PATHS = 2**24  # a run to a tolerance gives up if none of so many pays
_N_EXTREMES = 48
_HEAVY_INDEX = 0.55  # a Pareto tail has infinite variance from 0.5
_FEWEST_BEHIND_VARIANCE = 20.0
_OUT_OF_REACH = 30.0  # times the largest weighted payoff that was drawn
_UNSEEN_PATHS = 3.0  # the rule of three
_ROUNDING = 1.0  # standard error of the floating type, in units of its epsilon times the magnitude


class Summary(NamedTuple):
    total: Tally
    scatter: jax.Array  # the standard error of each mean, from the replicates
    sampling_error: jax.Array  # of the value
    rounding_error: jax.Array
    n_paths: jax.Array
    effective_size: jax.Array
    tail_index: jax.Array
    is_heavy: jax.Array

    @property
    def stderr(self) -> jax.Array:
        return jnp.hypot(self.sampling_error, self.rounding_error)


def degrees_of_freedom(schedule: Schedule) -> float:
    """Sobol points and the slots of a mixture are not independent paths: only replicates are."""
    return N_REPLICATES - 1 if schedule.is_sobol or schedule.n_slots > 1 else math.inf


def summarise(replicates: Tally, schedule: Schedule) -> Summary:
    total = pool(replicates)
    n_paths = total.chunks * schedule.chunk
    offsets = (replicates.means - total.means) + (replicates.residue - total.residue)
    scatter = rms(offsets) / math.sqrt(N_REPLICATES - 1)
    is_independent = math.isinf(degrees_of_freedom(schedule))
    size, _, magnitude = total.averages
    extremes = lax.top_k(replicates.peaks.ravel(), _N_EXTREMES + 1)[0]
    tail_index = jnp.where(extremes[-1] > 0, jnp.mean(jnp.log(extremes[:-1] / extremes[-1])), 0.0)
    # Each extreme's share of the second moment; a few large ones leave the variance itself unknown.
    shares = ratio(extremes, total.roots[1]) ** 2 / n_paths
    rounding_error = _ROUNDING * jnp.finfo(size.dtype).eps * magnitude
    # Replicates of a step function may all agree, and yet all be a path short.
    floor = jnp.where(scatter[0] < rounding_error, _UNSEEN_PATHS * total.roots[0] / n_paths, 0.0)
    return Summary(
        total=total,
        scatter=scatter,
        sampling_error=total.roots[0] * lax.rsqrt(n_paths - 1) if is_independent else jnp.maximum(scatter[0], floor),
        rounding_error=rounding_error,
        n_paths=n_paths,
        effective_size=n_paths * ratio(size, total.roots[1]) ** 2,
        tail_index=tail_index,
        is_heavy=(tail_index > _HEAVY_INDEX) & (jnp.sum(shares**2) > 1 / _FEWEST_BEHIND_VARIANCE),
    )


def _allowed_error(summary: Summary, schedule: Schedule, goal: Goal) -> jax.Array:
    half_width = jnp.maximum(goal.abs_tol, goal.rel_tol * jnp.abs(summary.total.means[0]))
    return half_width / critical_value(0.95, degrees_of_freedom(schedule))


def may_stop(summary: Summary, problem: Problem, schedule: Schedule, goal: Goal) -> jax.Array:
    """Whether the tolerance is met, or no further path could help."""
    allowed = _allowed_error(summary, schedule, goal)
    is_out_of_reach = (summary.rounding_error > allowed) & (summary.sampling_error < summary.rounding_error)
    is_narrow = ((summary.stderr <= allowed) | is_out_of_reach) & (summary.effective_size >= _FEWEST_PAYING)
    is_broken = ~jnp.isfinite(summary.total.means[0]) | ~problem.is_valid() | jnp.isnan(allowed)
    is_hopeless = (summary.effective_size == 0) & (summary.n_paths >= _MOST_DRY_PATHS)
    return is_narrow | is_hopeless | is_broken | problem.is_certain()


def conclude(
    summary: Summary, problem: Problem, proposal: Proposal, report: Report, schedule: Schedule, goal: Goal
) -> Estimate:
    value, stderr = summary.total.means[0], summary.stderr
    is_random, paying = (
        ~jnp.asarray(problem.is_certain()),
        jnp.round(summary.total.averages[1] * summary.n_paths),
    )
    is_undefended = jnp.all(proposal._slots < len(proposal._flat.drift))
    is_weak = (report.effective_size > 0) & (report.effective_size < _FEWEST_IN_PILOT) & is_undefended
    payoffs, shares = report.witnesses
    missed = jnp.sum(jnp.where(payoffs > _OUT_OF_REACH * summary.total.peaks.max(), shares, 0.0))
    crude = jnp.maximum(summary.total.roots[2], report.crude_rms if problem.is_conditioned else 0.0)
    bias = problem.step_bias(summary.total.averages[0], crude)
    causes = {
        Status.INVALID_INPUT: ~problem.is_valid() | ~((goal.abs_tol >= 0) & (goal.rel_tol >= 0)),
        Status.NONFINITE: ~jnp.isfinite(value + stderr),
        Status.NO_PAYING_PATHS: is_random & (paying == 0),
        Status.FEW_PAYING_PATHS: is_random & (summary.effective_size < _FEWEST_PAYING),
        Status.HEAVY_TAILS: summary.is_heavy,
        Status.WEAK_PILOT: is_weak,
        Status.MISSED_REGION: (missed > stderr) | report.lacks_components,
        Status.STEP_BIAS: bias > 3 * stderr + HARMLESS_BIAS * jnp.abs(value),
        Status.TOLERANCE_NOT_MET: schedule.has_tolerance & (stderr > _allowed_error(summary, schedule, goal)),
    }
    status = jnp.select(list(causes.values()), [int(code) for code in causes], int(Status.OK)).astype(jnp.int32)

    gain = jnp.maximum(1 - ratio(value, crude) ** 2, 0.0) * ratio(crude, stderr) ** 2 / summary.n_paths
    diagnostics = Diagnostics(
        summary.effective_size, paying, gain, summary.tail_index,
        report.iterations, report.converged, report.rounds, report.effective_size,
    )  # fmt: skip
    value, stderr = (jnp.where(status == int(Status.INVALID_INPUT), jnp.nan, x) for x in (value, stderr))
    return Estimate(
        value=value,
        stderr=stderr,
        n_paths=summary.n_paths,
        status=status,
        proposal=proposal,
        diagnostics=diagnostics,
        _degrees_of_freedom=degrees_of_freedom(schedule),
    )
