"""The first stage: from a problem to a proposal."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxis.engine.controls import fit_controls
from jaxis.engine.exploration import explore
from jaxis.engine.family import Family
from jaxis.engine.fitting import Fit, fit
from jaxis.engine.machine import Machine
from jaxis.engine.method import MAX_ROUNDS, Method
from jaxis.engine.objective import Pilot, sandwich
from jaxis.engine.pilot import TILTS_A_ROUND, PilotPlan, Sample
from jaxis.engine.problem import Problem
from jaxis.engine.proposal import Proposal, make_proposal
from jaxis.engine.witnesses import Witnesses
from jaxis.noise.source import Tilt

_EXPLORERS = TILTS_A_ROUND // 4
_SETTLED_GAIN = 0.25  # in u_n, from one round to the next
_SETTLED_SIZE = 50.0
_ROUNDS_IF_RARE = 6  # other regions of a rare event are met only by the paths that explore


class Report(NamedTuple):
    """What the second stage's diagnostics repeat of the first."""

    iterations: jax.Array
    converged: jax.Array
    rounds: jax.Array
    effective_size: jax.Array  # of the terms of u_n; 0 if nothing paid
    crude_rms: jax.Array  # of the plain integrand; 0 if unknown
    witnesses: jax.Array  # their weighted payoffs, and their shares of the value; a column a round
    lacks_components: jax.Array  # a rare event may have more regions than the mixture has tilts

    @classmethod
    def without_pilot(cls) -> "Report":
        none, zero = jnp.int32(0), jnp.zeros(())
        return cls(none, jnp.array(True), none, zero, zero, jnp.zeros((2, MAX_ROUNDS)), jnp.array(False))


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
    evidence: jax.Array  # effective paths in the last rounds, whose fits differ by noise alone
    witnesses: Witnesses


def first_stage(
    seeds: jax.Array, problem: Problem, method: Method, n_paths: int, machine: Machine
) -> tuple[Proposal, Report]:
    family = Family.of(problem.noise(), method)
    if not family.parts and not _uses_controls(problem, method):
        return _crude(problem), Report.without_pilot()
    return _conclude(problem, _run(seeds, problem, family, n_paths, machine))


def tuning(seeds: jax.Array, problem: Problem, method: Method, n_paths: int, machine: Machine) -> Tuning:
    family = Family.of(problem.noise(), method)
    if not family.parts:
        raise ValueError(f"`method` leaves nothing to tune: this noise has no tilt among {method.tilt}.")
    progress = _run(seeds, problem, family, n_paths, machine)
    proposal, report = _conclude(problem, progress)
    parameters, pilot, is_valid = progress.fit.single.parameters, progress.sample.pilot, problem.is_valid()
    gamma = jnp.where(report.effective_size > 0, sandwich(parameters, pilot, progress.fit.is_free), jnp.inf)
    parameters, gamma = (jnp.where(is_valid, x, jnp.nan) for x in (parameters, gamma))
    result = Tuning(proposal, parameters, gamma, report.iterations, report.converged & is_valid, pilot)
    return machine.gather(result._replace(pilot=None))._replace(pilot=pilot)  # type: ignore[arg-type]


def _uses_controls(problem: Problem, method: Method) -> bool:
    """Conditioning has already taken out what controls would."""
    return method.controls and not problem.is_conditioned


def _crude(problem: Problem, coefficients: jax.Array | None = None) -> Proposal:
    noise, slots = problem.noise(), jnp.zeros(1, jnp.int32)
    return make_proposal(noise, (Tilt(),) * len(noise), slots, coefficients, problem.is_conditioned)


def _run(seeds: jax.Array, problem: Problem, family: Family, n_paths: int, machine: Machine) -> _Progress:
    plan = PilotPlan.of(family, n_paths, machine)
    blank = plan.blank(family)
    untilted, zero = Fit.untilted(family, len(blank.sign)), jnp.int32(0)
    nothing = _Progress(blank, untilted, zero, zero, jnp.zeros(()), Witnesses.none(blank.pilot))
    if family.method.rounds == 1 or not family.parts:
        sample = plan.draw(seeds[0], problem, family, None)
        return nothing._replace(
            sample=sample, fit=fit(sample, nothing.fit) if family.parts else nothing.fit, rounds=jnp.int32(1)
        )
    has_work = problem.is_valid() & ~jnp.asarray(problem.is_certain())

    def goes_on(progress: _Progress) -> jax.Array:
        fewest = jnp.where(progress.fit.is_rare, _ROUNDS_IF_RARE, 2)
        is_settled = (progress.rounds >= fewest) & (progress.evidence > _SETTLED_SIZE)
        return has_work & (progress.rounds < family.method.rounds) & ~is_settled

    def one_round(progress: _Progress) -> _Progress:
        seed, previous, lanes = seeds[progress.rounds], progress.fit.mixture, np.arange(TILTS_A_ROUND)
        is_dry = (progress.dry_rounds == progress.rounds) & (progress.rounds > 0)
        choices = jnp.concatenate([family.rounded(previous.parameters), family.start[None]])
        choices = jnp.clip(choices, *family.bounds(evidence=plan.n_paths))
        drawn_at = jnp.where(
            (is_dry | (lanes < _EXPLORERS))[:, None],
            explore(seed, family, TILTS_A_ROUND, progress.rounds, progress.dry_rounds, previous.parameters[0]),
            choices[jnp.resize(previous.slots, (TILTS_A_ROUND,))],
        )
        sample = plan.draw(seed, problem, family, drawn_at)
        new = fit(sample, progress.fit)
        is_noise = (progress.rounds > 0) & (new.gain < _SETTLED_GAIN + family.start.size / (2 * new.size))
        evidence = jnp.where(is_noise, progress.evidence + new.size, 0.0)
        # Such fits are averaged, unless they are mixtures, whose components may have changed places.
        is_single = jnp.all(jnp.stack([previous.slots, new.mixture.slots]) % family.method.components == 0)
        share = jnp.where(is_single & (evidence > 0), new.size / evidence, 1.0)
        parameters = previous.parameters + share * (new.mixture.parameters - previous.parameters)
        new = new._replace(mixture=new.mixture._replace(parameters=parameters))
        witnesses = progress.witnesses.with_round(progress.rounds, sample, new)
        return _Progress(sample, new, progress.rounds + 1, progress.dry_rounds + (new.size == 0), evidence, witnesses)

    return lax.while_loop(goes_on, one_round, nothing)


def _conclude(problem: Problem, progress: _Progress) -> tuple[Proposal, Report]:
    sample, last, family = progress.sample, progress.fit, progress.sample.pilot._family
    coefficients = fit_controls(sample, last.log_weights) if _uses_controls(problem, family.method) else None
    if not family.parts:
        return _crude(problem, coefficients), Report.without_pilot()
    components = jax.vmap(family.tilts)(last.mixture.parameters)
    proposal = make_proposal(family.noise, components, last.mixture.slots, coefficients, problem.is_conditioned)
    log_total = jax.nn.logsumexp(2 * sample.log_unconditioned + sample.log_weight)
    crude_rms = jnp.exp((log_total - np.log(sample.pilot.n_paths)) / 2)
    report = Report.without_pilot()._replace(
        iterations=last.single.iterations,
        converged=last.single.converged,
        rounds=progress.rounds,
        effective_size=last.size,
        crude_rms=crude_rms,
        lacks_components=last.is_rare & last.is_full,
    )
    if family.method.rounds == 1:
        return proposal, report
    payoffs = progress.witnesses.weighted_payoffs(last.mixture, sample.pilot)
    witnesses = jnp.stack([payoffs, jnp.exp(progress.witnesses.log_shares) / jnp.maximum(progress.rounds, 1)])
    return proposal, report._replace(witnesses=report.witnesses.at[:, : len(payoffs)].set(witnesses))
