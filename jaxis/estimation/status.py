"""When to stop, and whether the error bar can be trusted."""

import jax
import numpy as np

from jaxis.core.limits import HARMLESS_BIAS
from jaxis.estimation.budget import Budget, Tolerance
from jaxis.estimation.estimate import Diagnostics, Estimate, Status, critical_value
from jaxis.estimation.summary import Summary
from jaxis.noise.poisson import NEVER
from jaxis.numerics.special import ratio
from jaxis.runtime.host import xp
from jaxis.sampling.integrand import Facts
from jaxis.sampling.proposal import Proposal
from jaxis.tuning.result import PilotReport

_FEWEST_PAYING = 16.0  # effective paths
_FEWEST_IN_PILOT = 8.0
_MOST_DRY_PATHS = 2**24  # a run to a tolerance gives up if none of so many pays
_N_EXTREMES = 48
_HEAVY_INDEX = 0.55  # a Pareto tail has infinite variance from 0.5
_INDEX_MARGIN = 1.3  # the scatter of 32 maxima gives it only to a quarter
_FEWEST_BEHIND_VARIANCE = 20.0
_FEWEST_BEHIND_A_SLOPE = 30.0  # effective paths
_OUT_OF_REACH = 30.0  # times the largest weighted payoff that was drawn


def allowed_error(value: jax.Array, budget: Budget, tolerance: Tolerance) -> jax.Array:
    half_width = xp.maximum(tolerance.absolute, tolerance.relative * xp.abs(value))
    return half_width / critical_value(0.95, budget.degrees_of_freedom)


def may_stop(summary: Summary, facts: Facts, budget: Budget, tolerance: Tolerance) -> jax.Array:
    """Whether the tolerance is met, or no further path could help, in every entry."""
    allowed = allowed_error(summary.value, budget, tolerance)
    is_out_of_reach = (summary.rounding_error > allowed) & (summary.sampling_error < summary.rounding_error)
    is_narrow = ((summary.stderr <= allowed) | is_out_of_reach) & (summary.effective_size >= _FEWEST_PAYING)
    is_broken = ~xp.isfinite(summary.value) | ~xp.asarray(facts.is_valid) | xp.isnan(allowed)
    is_hopeless = (summary.effective_size == 0) & (summary.n_paths >= _MOST_DRY_PATHS)
    return xp.all(is_narrow | is_hopeless | is_broken | facts.is_certain)


def _tail(summary: Summary) -> tuple[jax.Array, jax.Array]:
    """Hill's index of the largest weighted payoffs, and whether they leave the variance unknown."""
    peaks = xp.moveaxis(summary.replicates.peaks, -1, 0).reshape(-1, *summary.value.shape)
    extremes = xp.sort(peaks, axis=0)[-_N_EXTREMES - 1 :]
    index = xp.where(extremes[0] > 0, xp.mean(xp.log(extremes[1:] / extremes[0]), axis=0), 0.0)
    shares = ratio(extremes, summary.total.rms_size) ** 2 / summary.n_paths  # of the second moment
    return index, (index > _HEAVY_INDEX) & (xp.sum(shares**2, axis=0) > 1 / _FEWEST_BEHIND_VARIANCE)


def _grows_out_of_sight(summary: Summary) -> jax.Array:
    """Whether jumps larger than any that were drawn would add more than the error bar.

    The tilt gives the largest jumps such small weights that `_tail` hardly sees them. But if the variance is infinite,
    the largest unweighted payoffs carry the second moment, and their logs scatter between replicates by about the
    tail's index.
    """
    index = _INDEX_MARGIN * xp.std(xp.log(summary.replicates.payoff_range[..., 0]), axis=0)
    root_odds = ratio(summary.total.crude_rms, summary.total.payoff_range[..., 0])  # of the largest, if it carries all
    of_largest = root_odds * summary.total.crude_rms
    return (root_odds**2 < NEVER) & (of_largest * index > summary.stderr * xp.maximum(1 - index, 0.05))


def first_cause(causes: dict[Status, jax.Array]) -> jax.Array:
    """The first status whose condition holds, or `OK`."""
    status = xp.asarray(int(Status.OK), np.int32)
    for cause, holds in reversed(causes.items()):
        status = xp.where(holds, np.int32(cause), status)
    return status


def conclude(
    summary: Summary, facts: Facts, proposal: Proposal, report: PilotReport, budget: Budget, tolerance: Tolerance | None
) -> Estimate:
    total, value, stderr = summary.total, summary.value, summary.stderr
    is_random, paying = ~xp.asarray(facts.is_certain), xp.round(total.paying_share * summary.n_paths)
    is_invalid, misses_tolerance = ~xp.asarray(facts.is_valid), xp.asarray(False)
    if tolerance is not None:
        is_invalid = is_invalid | xp.isnan(tolerance.absolute + tolerance.relative)
        misses_tolerance = stderr > allowed_error(summary.value, budget, tolerance)
    tail_index, is_heavy = _tail(summary)
    has_few_in_pilot = (report.effective_size > 0) & (report.effective_size < _FEWEST_IN_PILOT)
    is_out_of_reach = report.outlier_payoffs > _OUT_OF_REACH * total.peaks.max(axis=-1, keepdims=True)
    missed = xp.sum(xp.where(is_out_of_reach, report.outlier_shares, 0.0), axis=-1)
    bias = 0.0 if facts.step_bias is None else facts.step_bias(total.mean_size, total.crude_rms)
    status = first_cause(
        {
            Status.INVALID_INPUT: is_invalid,
            Status.NONFINITE: ~xp.isfinite(value + stderr),
            Status.NO_PAYING_PATHS: is_random & (paying == 0),
            Status.FEW_PAYING_PATHS: is_random & (summary.effective_size < _FEWEST_PAYING),
            Status.HEAVY_TAILS: is_heavy | facts.has_heavy_jumps & _grows_out_of_sight(summary),
            Status.WEAK_PILOT: has_few_in_pilot & (proposal.shares[-1] == 0),
            Status.MISSED_REGION: (missed > stderr) | report.lacks_components,
            Status.STEP_BIAS: is_random & (bias > 3 * stderr + HARMLESS_BIAS * xp.abs(value)),
            Status.TOLERANCE_NOT_MET: misses_tolerance,
        }
    )
    crude = total.crude_rms
    gain = xp.maximum(1 - ratio(value, crude) ** 2, 0.0) * ratio(crude, stderr) ** 2 / summary.n_paths
    diagnostics = Diagnostics(
        summary.effective_size, paying, gain, tail_index,
        report.iterations, report.converged, report.rounds, report.effective_size,
    )  # fmt: skip
    return Estimate(
        value=xp.where(is_invalid, np.nan, value),
        stderr=xp.where(is_invalid, np.nan, stderr),
        n_paths=summary.n_paths,
        status=status,
        proposal=proposal,
        diagnostics=diagnostics,
        _degrees_of_freedom=budget.degrees_of_freedom,
    )


def status_with_slopes(status: jax.Array, summary: Summary, facts: Facts) -> jax.Array:
    """The value's status if that is not ok, and otherwise that of the derivatives which were not refused."""
    behind = facts.share_behind_slopes * summary.effective_size
    causes = {
        Status.NONFINITE: xp.isinf(summary.total.means).any(axis=-1),
        Status.HEAVY_TAILS: behind < xp.minimum(_FEWEST_BEHIND_A_SLOPE, summary.effective_size),
    }
    return xp.where(status == int(Status.OK), first_cause(causes), status)
