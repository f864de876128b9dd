"""The pilot's rounds: draw under the best tilt so far and some far ones, fit, and repeat until the fit settles."""

from collections.abc import Callable
from typing import NamedTuple, Self

import jax
import numpy as np

from jaxis.noise.source import Focus
from jaxis.runtime import host
from jaxis.runtime.host import xp
from jaxis.sampling.block import Paths
from jaxis.sampling.method import Method
from jaxis.sampling.mixture import UNTILTED, Mixture
from jaxis.sampling.simulator import Simulator
from jaxis.sampling.span import TILTS_A_ROUND, PilotPlan
from jaxis.tuning.exploration import explore, mirrored, payoff_slope, uphill
from jaxis.tuning.fit import Fit, as_mixture, fit
from jaxis.tuning.focus import find_focus
from jaxis.tuning.objective import minimise
from jaxis.tuning.parameters import SHIFTS, ParameterSpace
from jaxis.tuning.pilot import Sample, column_of_largest, with_row

_EXPLORERS = TILTS_A_ROUND // 4
_MIRRORS = 8
_SETTLED_GAIN = 0.25  # in u_n, from one round to the next
_SETTLED_SIZE = 50.0
_AMPLE_SIZE = 200.0  # effective paths for each parameter, with which one round is enough for a common event
_ROUNDS_IF_RARE = 6  # other regions of a rare event are met only by the paths that explore
_MANY_SHIFTS = 8  # from here on, chance alone seldom finds the way to a rare event

Aim = Callable[[Paths], tuple[Paths, jax.Array]]
"""Gives a round's paths the values to tune on, and says whether those are the last or only a step on the way."""


class Outliers(NamedTuple):
    """From each round, the paying path that its fit covered worst.

    There may be more paying regions than tilts. The second stage alone cannot tell, as it never meets the others.
    """

    statistics: jax.Array  # a row a round
    log_values: jax.Array
    log_shares: jax.Array  # what each adds to its round's estimate of the value

    def with_round(self, index: jax.Array, sample: Sample, log_weights: jax.Array) -> "Outliers":
        log_shares = sample.log_entries + (sample.log_weight - np.log(sample.pilot.n_paths).item())
        columns = sample.statistics, sample.log_entries, log_shares
        worst = [column_of_largest(sample.pilot.log_terms + log_weights, column) for column in columns]
        return Outliers(*(with_row(rows, index, row) for rows, row in zip(self, worst, strict=True)))


class Rounds(NamedTuple):
    """The state after some rounds."""

    sample: Sample  # the last
    fit: Fit
    n_rounds: jax.Array
    n_dry: jax.Array  # those in which no path paid
    evidence: jax.Array  # effective paths in the last rounds, whose fits differ by noise alone
    outliers: Outliers
    slope: jax.Array | None  # the sum of each round's `payoff_slope`, if there are many shifts
    has_arrived: jax.Array  # see `Aim`
    focus: Focus

    @classmethod
    def none(cls, sample: Sample, method: Method) -> Self:
        zero, never = (
            xp.zeros((), np.int32),
            xp.full((method.rounds, *sample.log_entries.shape[:-1]), -np.inf, sample.log_value.dtype),
        )
        outliers = Outliers(xp.zeros((method.rounds, len(sample.pilot.centre))), never, never)
        space = sample.pilot.space
        slope = xp.zeros(space.size) if space.is_kind(*SHIFTS).sum() >= _MANY_SHIFTS else None
        untilted, focus = Fit.untilted(sample, method), space.family.no_focus()
        return cls(sample, untilted, zero, zero, xp.zeros(()), outliers, slope, xp.asarray(False), focus)


def run_rounds(
    simulator: Simulator, seeds: jax.Array, method: Method, plan: PilotPlan, aim: Aim | None = None
) -> Rounds:
    """One untilted round, as in the paper, or as many as the method allows and the fit needs."""
    space = ParameterSpace.of(simulator.family, simulator.geometry, method)
    size, mixture_size, facts = (
        plan.size(simulator.family.size, simulator.shape),
        simulator.settings.mixture_size,
        simulator.facts,
    )
    start = Rounds.none(Sample.of(simulator.blank_paths(size), space, size.n_paths), method)
    if simulator.is_compiling and space.size:
        minimise(start.sample.pilot, space.start, space.bounds(1.0))  # so that Newton compiles meanwhile
    if simulator.n_long_normals:
        start = start._replace(focus=find_focus(simulator, space, seeds, size))

    def draw(mixture: Mixture, seed: jax.Array) -> tuple[Sample, jax.Array]:
        paths = simulator.paths(mixture._replace(focus=start.focus), seed, size)
        paths, has_arrived = aim(paths) if aim else (paths, xp.asarray(True))
        return Sample.of(paths, space, size.n_paths), has_arrived

    if method.rounds == 1 or not space.size:
        sample, _ = draw(simulator.mixture(space.untilted[None], xp.full(1, UNTILTED, np.int32)), seeds[0])
        only = fit(sample, start.fit, None, method, mixture_size) if space.size else start.fit
        return start._replace(sample=sample, fit=only, n_rounds=start.n_rounds + 1)

    def goes_on(state: Rounds) -> jax.Array:
        best, is_rare = state.fit.best, state.fit.is_rare
        is_ample = (best.size > _AMPLE_SIZE * space.n_unscaled) & (best.slots.max() <= 1) & ~is_rare
        is_settled = is_ample | (state.n_rounds >= xp.where(is_rare, _ROUNDS_IF_RARE, 2)) & (
            state.evidence > _SETTLED_SIZE
        )
        is_settled = is_settled & state.has_arrived
        return facts.is_valid & ~xp.asarray(facts.is_certain) & (state.n_rounds < method.rounds) & ~is_settled

    def one_round(state: Rounds) -> Rounds:
        seed = seeds[state.n_rounds]
        sample, has_arrived = draw(as_mixture(space, *_next_tilts(state, seed, method.sampler), mixture_size), seed)
        new, evidence = _averaged(fit(sample, state.fit, state.slope, method, mixture_size), state)
        outliers = state.outliers.with_round(state.n_rounds, sample, new.best.log_weights)
        outliers = host.choose(has_arrived, outliers, state.outliers)
        slope = None if state.slope is None else state.slope + payoff_slope(sample)
        n_dry = state.n_dry + (new.best.size == 0)
        return Rounds(sample, new, state.n_rounds + 1, n_dry, evidence, outliers, slope, has_arrived, state.focus)

    return host.while_loop(goes_on, one_round, start)


def _next_tilts(state: Rounds, seed: jax.Array, sampler: str) -> tuple[jax.Array, jax.Array]:
    """The next round's parameters and slots. Half of the first explores, a quarter later, and all while none pays."""
    pilot, best, slots = state.sample.pilot, state.fit.best, np.arange(TILTS_A_ROUND)
    space, known = pilot.space, best.parameters[0]
    far = explore(seed, sampler, space, state.n_rounds, state.n_dry, known)
    is_dry = (state.n_dry == state.n_rounds) & (state.n_rounds > 0)
    is_far = is_dry | (slots < xp.where(state.n_rounds == 0, 2 * _EXPLORERS, _EXPLORERS))
    if state.slope is not None:
        is_climbing = state.fit.is_rare & (best.size < _SETTLED_SIZE) & (slots >= 2 * _EXPLORERS)
        far = xp.where(is_climbing[:, None], xp.tile(uphill(space, state.slope, known, 2 * _EXPLORERS), (2, 1)), far)
        is_mirror = state.fit.is_rare & (slots >= _EXPLORERS) & (slots < _EXPLORERS + _MIRRORS)
        mirrors = xp.tile(mirrored(space, space.rounded(known), _MIRRORS), (TILTS_A_ROUND // _MIRRORS, 1))
        far, is_far = xp.where(is_mirror[:, None], mirrors, far), is_far | is_climbing | is_mirror
    near = xp.clip(space.rounded(best.parameters), *space.bounds(evidence=pilot.n_paths))
    choices = xp.where(is_far, 1 + len(near) + slots, best.slots[slots % len(best.slots)])
    return xp.concatenate([near, far]), choices.astype(np.int32)


def _averaged(new: Fit, state: Rounds) -> tuple[Fit, jax.Array]:
    """Fits that differ by noise alone are averaged, but not mixtures, whose components may have changed places."""
    old, best = state.fit.best, new.best
    is_noise = new.gain < _SETTLED_GAIN + state.sample.pilot.space.n_unscaled / (2 * best.size)
    evidence = xp.where(is_noise, state.evidence + best.size, 0.0)
    is_single = xp.maximum(old.slots.max(), best.slots.max()) <= 1
    share = xp.where(is_single & (evidence > 0), best.size / evidence, 1.0)
    return new._replace(
        best=best._replace(parameters=old.parameters + share * (best.parameters - old.parameters))
    ), evidence
