"""The first stage: from a problem to a proposal."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxis.engine.controls import fit_controls
from jaxis.engine.exploration import explore
from jaxis.engine.family import Family
from jaxis.engine.fitting import Fit, Mixture, fit
from jaxis.engine.machine import Machine
from jaxis.engine.method import Method
from jaxis.engine.newton import NewtonResult
from jaxis.engine.objective import Pilot, effective_size, sandwich
from jaxis.engine.pilot import TILTS_A_ROUND, PilotPlan, Sample
from jaxis.engine.problem import Problem
from jaxis.engine.proposal import Proposal, make_proposal
from jaxis.noise.source import Tilt

_EXPLORERS = TILTS_A_ROUND // 4
_SETTLED_GAIN = 0.25  # in u_n, from one round to the next
_SETTLED_SIZE = 30.0


class Report(NamedTuple):
    """What the second stage's diagnostics repeat of the first."""

    iterations: jax.Array
    converged: jax.Array
    rounds: jax.Array
    effective_size: jax.Array  # of the terms of u_n; 0 if nothing paid
    crude_rms: jax.Array  # of the plain integrand; 0 if unknown

    @classmethod
    def without_pilot(cls) -> "Report":
        return cls(jnp.int32(0), jnp.array(True), jnp.int32(0), jnp.zeros(()), jnp.zeros(()))


class Tuning(NamedTuple):
    """The first stage's result.

    Attributes:
        proposal: to pass as `proposal=`.
        parameters: the minimiser of `u_n`: drifts, then intensities, then jump-size tilts. In the
            reduced basis they are per root year and per year.
        gamma: the paper's Γ, the limit covariance of `sqrt(n) * parameters`.
        covariance: of `parameters`, which is `gamma / pilot.n_paths`.
        iterations: Newton's steps, in the last round.
        converged: whether Newton met its tolerance. It has not if no path paid.
        pilot: the paths of the last round, for `u_n`.
    """

    proposal: Proposal
    parameters: jax.Array
    gamma: jax.Array
    iterations: jax.Array
    converged: jax.Array
    pilot: Pilot

    @property
    def covariance(self) -> jax.Array:
        return self.gamma / self.pilot.n_paths


class _Progress(NamedTuple):
    sample: Sample
    fit: Fit
    rounds: jax.Array
    dry_rounds: jax.Array
    is_settled: jax.Array


def first_stage(
    key: jax.Array, problem: Problem, method: Method, n_paths: int, machine: Machine
) -> tuple[Proposal, Report]:
    family = Family(noise=problem.noise(), method=method)
    if not sum(family.sizes()) and (problem.is_conditioned or not method.controls):
        return _crude(problem), Report.without_pilot()
    return _conclude(problem, _run(key, problem, family, n_paths, machine))


def tuning(key: jax.Array, problem: Problem, method: Method, n_paths: int, machine: Machine) -> Tuning:
    family = Family(noise=problem.noise(), method=method)
    if not sum(family.sizes()):
        raise ValueError(f"`method` leaves nothing to tune: this noise has no tilt among {method.tilt}.")
    progress = _run(key, problem, family, n_paths, machine)
    proposal, report = _conclude(problem, progress)
    parameters, pilot = progress.fit.single.parameters, progress.sample.pilot
    gamma = jnp.where(report.effective_size > 0, sandwich(parameters, pilot, progress.fit.is_free), jnp.inf)
    parameters, gamma = jax.tree.map(lambda x: jnp.where(problem.is_valid(), x, jnp.nan), (parameters, gamma))
    summary = proposal, parameters, gamma, report.iterations, report.converged & problem.is_valid()
    return Tuning(*machine.gather(summary), pilot)


def _crude(problem: Problem, coefficients: jax.Array | None = None) -> Proposal:
    noise = problem.noise()
    return make_proposal(
        noise, (Tilt(),) * len(noise), jnp.zeros(1, jnp.int32), coefficients, problem.is_conditioned
    )


def _run(key: jax.Array, problem: Problem, family: Family, n_paths: int, machine: Machine) -> _Progress:
    plan, start = PilotPlan.of(family, n_paths, machine), family.start()

    def fitted(sample: Sample, first: jax.Array) -> Fit:
        return fit(sample, first) if start.size else _untilted_fit(family)

    if family.method.rounds == 1 or not start.size:
        sample = plan.draw(key, problem, family, None)
        return _Progress(
            sample, _if_paid(sample, fitted(sample, start), _untilted_fit(family)), *_counters(1)
        )

    def one_round(progress: _Progress) -> _Progress:
        explore_key, draw_key = jax.random.split(jax.random.fold_in(key, progress.rounds))
        is_dry = (progress.dry_rounds == progress.rounds) & (progress.rounds > 0)
        previous = progress.fit.mixture
        choices = jnp.concatenate([jax.vmap(family.rounded)(previous.parameters), start[None]])
        choices = jnp.clip(choices, *family.bounds(evidence=plan.n_paths))
        lanes = jnp.arange(TILTS_A_ROUND)
        drawn_at = jnp.where(
            (is_dry | (lanes < _EXPLORERS))[:, None],
            explore(explore_key, family, TILTS_A_ROUND, progress.dry_rounds),
            choices[previous.slots[lanes % len(previous.slots)]],
        )
        sample = plan.draw(draw_key, problem, family, drawn_at)
        new = _if_paid(sample, fitted(sample, choices[0]), progress.fit)
        size = effective_size(sample.pilot._log_terms + new.mixture.log_weights(sample.pilot))
        gain = previous.log_second_moment(sample.pilot) - new.mixture.log_second_moment(sample.pilot)
        is_settled = (
            (progress.rounds > 0) & (size > _SETTLED_SIZE) & (gain < _SETTLED_GAIN + start.size / size)
        )
        return _Progress(sample, new, progress.rounds + 1, progress.dry_rounds + (size == 0), is_settled)

    def goes_on(progress: _Progress) -> jax.Array:
        has_work = problem.is_valid() & ~jnp.asarray(problem.is_certain())
        return (progress.rounds < family.method.rounds) & ~progress.is_settled & has_work

    return lax.while_loop(
        goes_on, one_round, _Progress(plan.blank(family), _untilted_fit(family), *_counters(0))
    )


def _counters(rounds: int) -> tuple[jax.Array, jax.Array, jax.Array]:
    return jnp.int32(rounds), jnp.int32(0), jnp.array(False)


def _untilted_fit(family: Family) -> Fit:
    start, method = family.start(), family.method
    mixture = Mixture(jnp.tile(start, (method.components, 1)), jnp.zeros(method._n_slots, jnp.int32))
    unsolved = NewtonResult(start, jnp.zeros(()), jnp.zeros(()), jnp.int32(0), jnp.array(False))
    return Fit(mixture, unsolved, jnp.zeros(start.shape, bool))


def _if_paid(sample: Sample, new: Fit, old: Fit) -> Fit:
    has_paid = jnp.any(sample.pilot._log_terms > -jnp.inf) & jnp.all(jnp.isfinite(new.mixture.parameters))
    return jax.tree.map(lambda a, b: jnp.where(has_paid, a, b), new, old)


def _conclude(problem: Problem, progress: _Progress) -> tuple[Proposal, Report]:
    sample, (mixture, single, _) = progress.sample, progress.fit
    family, log_weights = sample.pilot._family, mixture.log_weights(sample.pilot)
    coefficients = fit_controls(sample, log_weights) if family.method.controls else None
    if not single.parameters.size:
        return _crude(problem, coefficients), Report.without_pilot()
    components = jax.vmap(family.tilts)(mixture.parameters)
    proposal = make_proposal(family.noise, components, mixture.slots, coefficients, problem.is_conditioned)
    log_square = jax.nn.logsumexp(2 * sample.log_unconditioned + sample.log_weight) - jnp.log(
        sample.pilot.n_paths
    )
    size = effective_size(sample.pilot._log_terms + log_weights)
    return proposal, Report(
        single.iterations, single.converged, progress.rounds, size, jnp.exp(log_square / 2)
    )
