"""The two stages for a quantile: climb to the level in the pilot, and then bin fresh paths."""

import functools
from typing import NamedTuple

import jax
import numpy as np

from jaxis.core.limits import HARMLESS_BIAS
from jaxis.engine.job import Job, stage_seeds
from jaxis.engine.stages import first_stage
from jaxis.estimation.budget import Tolerance
from jaxis.estimation.estimate import Estimate, Measurement, Status
from jaxis.estimation.run import mixture_of, tally_paths
from jaxis.estimation.status import allowed_error, conclude, first_cause, may_stop
from jaxis.estimation.summary import Summary
from jaxis.noise.stream import PATHS_PER_TILT
from jaxis.numerics.special import ratio
from jaxis.risk.climb import Ranking, Target, aim_at
from jaxis.risk.distribution import FEWEST_BEYOND, Distribution, Excess, Reading
from jaxis.risk.histogram import Bins, Histogram
from jaxis.risk.losses import Layer, Loss
from jaxis.risk.result import TailRisk
from jaxis.runtime.host import xp
from jaxis.sampling.block import BlockInputs
from jaxis.sampling.integrand import Facts
from jaxis.sampling.proposal import tilts_of
from jaxis.sampling.span import N_REPLICATES, PATHS_A_ROUND, PilotSize


class Findings(NamedTuple):
    """The result, and what its derivatives need: see `Distribution.layers`."""

    risk: TailRisk
    layers: Layer
    masses: jax.Array


def two_stages(loss: Loss, job: Job, tails: jax.Array) -> Findings:
    """`tails` is one less each level, and NaN for a bad one."""
    simulator, budget = job.simulator(loss), job.budget
    pilot_seeds, estimate_seeds = stage_seeds(job.key)
    flat = xp.where(tails > 0, tails, 0.5).ravel()

    proposal, report = first_stage(simulator, pilot_seeds, job, functools.partial(aim_at, flat))

    size = PilotSize(PATHS_A_ROUND, budget.n_slots, PATHS_PER_TILT, PATHS_A_ROUND)
    scouts = Ranking.of(simulator.paths(mixture_of(simulator, tilts_of(proposal)), pilot_seeds[-1], size))
    places = scouts.places(flat)
    bins, target = Bins.of(scouts, places), Target.of(scouts, scouts.within_reach(places), flat)

    def add(histogram: Histogram, inputs: BlockInputs, done: jax.Array) -> tuple[Histogram, jax.Array]:
        losses, log_weights, done = simulator.listed(inputs, estimate_seeds, done)
        return histogram.with_paths(losses, log_weights, bins, target), done

    def read(histogram: Histogram, n_paths: jax.Array) -> _Readings:
        summary = Summary.of(histogram.moments, n_paths, budget, simulator.facts)
        return _Readings(Distribution(histogram, bins, n_paths), summary, flat, simulator.facts, job)

    def so_far(histogram: Histogram) -> tuple[jax.Array, jax.Array, jax.Array]:
        es = read(histogram, drawn := histogram.moments.count.sum()).es
        return drawn, es.value[-1], es.stderr[-1]

    is_enough = None if job.tolerance is None else lambda *run: read(*run).is_enough()
    run = tally_paths(
        simulator, tilts_of(proposal), budget, Histogram.empty(bins), add, is_enough, so_far if job.progress else None
    )
    readings = read(*run)
    overall = conclude(readings.summary, simulator.facts._replace(step_bias=None), proposal, report, budget, None)
    return readings.findings(overall, tails, bins)


class _Readings:
    """What a run's paths say of each level. `summary` is that of the target's payoff."""

    def __init__(self, distribution: Distribution, summary: Summary, tails: jax.Array, facts: Facts, job: Job) -> None:
        self.distribution, self.summary, self._tails, self._facts, self._job = distribution, summary, tails, facts, job
        self.var: Reading = distribution.value_at_risk(tails)
        self._excess: Excess = distribution.excess(tails)
        self.es: Reading = distribution.shortfall(tails, self.var, self._excess)

    def _has_few_paths(self) -> jax.Array:
        at_level, excess = self.distribution.sizes[self.distribution.bin_of(self._tails)], self._excess
        is_thin = (at_level < FEWEST_BEYOND) | (excess.mean > 0) & (excess.effective_size < FEWEST_BEYOND)
        return is_thin & ~xp.asarray(self._facts.is_certain)

    def _allowed(self, reading: Reading) -> jax.Array:
        tolerance = self._job.tolerance
        return xp.asarray(np.inf) if tolerance is None else allowed_error(reading.value, self._job.budget, tolerance)

    def is_enough(self) -> jax.Array:
        """Whether every VaR and ES meets the tolerance, or no further path could help."""
        goes_on = self._has_few_paths()
        for reading in (self.var, self.es):
            is_out_of_reach = reading.least_error > xp.maximum(self._allowed(reading), reading.sampling_error)
            goes_on = goes_on | (reading.stderr > self._allowed(reading)) & ~is_out_of_reach
        is_broken = ~xp.isfinite(self.summary.value) | ~xp.asarray(self._facts.is_valid)
        any_width = Tolerance(xp.asarray(np.inf), xp.zeros(()))
        return may_stop(self.summary, self._facts, self._job.budget, any_width) & (is_broken | ~goes_on.any())

    def _status(self, overall: jax.Array, is_valid: jax.Array) -> jax.Array:
        facts, excess, es = self._facts, self._excess, self.es
        bias = xp.zeros(())
        if facts.step_bias is not None:
            bias = (
                xp.stack([facts.step_bias(*pair) for pair in zip(excess.mean, excess.rms, strict=True)]) / self._tails
            )
        own = first_cause(
            {
                Status.NONFINITE: ~xp.isfinite(es.value + es.stderr + self.var.stderr),
                Status.FEW_PAYING_PATHS: self._has_few_paths(),
                Status.STEP_BIAS: bias > 3 * es.stderr + HARMLESS_BIAS * xp.abs(es.value),
                Status.TOLERANCE_NOT_MET: (self.var.stderr > self._allowed(self.var)) | (es.stderr > self._allowed(es)),
            }
        )
        if self._job.tolerance is not None:
            is_valid = is_valid & ~xp.isnan(self._job.tolerance.absolute + self._job.tolerance.relative)
        return xp.where(is_valid, xp.where(overall == int(Status.OK), own, overall), np.int32(Status.INVALID_INPUT))

    def findings(self, overall: Estimate, tails: jax.Array, bins: Bins) -> Findings:
        """`overall` is the engine's verdict on the target's payoff."""
        distribution, shape = self.distribution, tails.shape
        status = self._status(overall.status, tails.ravel() > 0)
        is_void = (status == int(Status.INVALID_INPUT)) | (status == int(Status.NONFINITE))

        def measurement(value: jax.Array, stderr: jax.Array) -> Measurement:
            return Measurement(value=value, stderr=stderr, _degrees_of_freedom=N_REPLICATES - 1)

        def of_levels(reading: Reading) -> Measurement:
            return measurement(*(xp.where(is_void, np.nan, x).reshape(shape) for x in (reading.value, reading.stderr)))

        beyond, errors = distribution.probabilities[1:], distribution.errors[1:]
        gains = ratio(beyond, errors) * ratio(1 - beyond, errors) / overall.n_paths
        is_seen = (distribution.sizes[1:-1] >= FEWEST_BEYOND) & ~is_void.all()
        assert overall.proposal is not None
        risk = TailRisk(
            var=of_levels(self.var),
            es=of_levels(self.es),
            status=status.reshape(shape),
            n_paths=overall.n_paths,
            proposal=overall.proposal,
            diagnostics=overall.diagnostics._replace(
                variance_gain=gains[distribution.bin_of(self._tails)].reshape(shape)
            ),
            _tails=tails,
            _curve=(bins.edges, measurement(xp.where(is_seen, beyond[:-1], np.nan), errors[:-1])),
        )
        layers, masses = distribution.layers(self._tails)
        return Findings(risk, layers, xp.where(is_void, np.nan, masses))
