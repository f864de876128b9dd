"""Fitting a tilt, or a mixture of tilts, to one round of the pilot."""

import math
from typing import NamedTuple, Self

import jax
import numpy as np

from jaxis.runtime import host
from jaxis.runtime.host import xp
from jaxis.sampling.method import Method, n_slots
from jaxis.sampling.mixture import UNTILTED, Mixture, MixtureSize, slot_shares
from jaxis.tuning.clusters import USUAL_CLUSTERS, Clusters, count_regions, find_clusters
from jaxis.tuning.newton import NewtonResult
from jaxis.tuning.objective import Pilot, minimise
from jaxis.tuning.parameters import ParameterSpace
from jaxis.tuning.pilot import Sample, log_total_and_size, with_row
from jaxis.tuning.shrinkage import denoised, towards_no_tilt, with_scales_denoised

_POOR_FIT = 5.0  # second moment over squared mean, above which one tilt may be straddling regions
_MANY_PAYING = 200.0  # effective paths, of which each region that matters has some
_RARE = 1e3  # the same ratio, untilted
_WORTH_A_MIXTURE = 2.0  # the fall in second moment that repays splitting the Sobol points
_UNEVEN = 2.5  # the same ratio, below which Sobol points do better than a scale
_WORTH_WIDENING, _WORTH_NARROWING = 1.1, 1.5  # falls in second moment; narrowing lets the weights grow outwards
_ROUGH = 1e-5  # a Newton decrement far below the noise of a small round
_PATHS_A_PARAMETER = 3.0  # effective, below which one round's clusters miss regions and fit noise
_EARLIER_SHARE = 0.7
_SMALLEST_SHARE = 1e-4
_SPARE = 2  # components that repeat a region even when others have none


class Candidate(NamedTuple):
    """A mixture in terms of parameters, and how it does on a round's paths."""

    parameters: jax.Array  # a row a component
    slots: jax.Array  # as in `Mixture`, so the first component is 1
    log_weights: jax.Array
    log_moment: jax.Array  # the log of the sum of the terms of `u_n`
    size: jax.Array  # the effective number of paths behind that; 0 if none paid

    def is_scaled(self, space: ParameterSpace) -> jax.Array:
        return xp.any(space.is_kind("scale") & (self.parameters[0] != 0))


class Fit(NamedTuple):
    best: Candidate
    optimum: NewtonResult  # the minimiser of `u_n` over all the paths
    is_free: jax.Array  # which of its parameters are off their bounds
    gain: jax.Array  # the fall in the log second moment since the previous fit
    is_rare: jax.Array  # whether the untilted second moment dwarfs the squared mean
    is_full: jax.Array  # whether some round's regions took nearly every component, so that there may be more

    @classmethod
    def untilted(cls, sample: Sample, method: Method) -> Self:
        start, zero, no = sample.pilot.start, xp.zeros(()), xp.asarray(False)
        parameters, slots = xp.tile(start, (method.components, 1)), xp.ones(n_slots(method), np.int32)
        unsolved = NewtonResult(start, zero, zero, xp.zeros((), np.int32), no)
        best = Candidate(parameters, slots, xp.zeros_like(sample.log_weight), zero, zero)
        return cls(best, unsolved, xp.zeros(start.shape, bool), zero, no, no)


def as_mixture(space: ParameterSpace, parameters: jax.Array, slots: jax.Array, size: MixtureSize) -> Mixture:
    return Mixture.of(space.family, space.with_untilted(parameters), slots, size)


def fit(sample: Sample, previous: Fit, slope: jax.Array | None, method: Method, mixture_size: MixtureSize) -> Fit:
    """Minimise `u_n` on all the paths and, if that leaves much variance, on each cluster of them.

    `slope` is the earlier rounds' `payoff_slope`, if there are many shifts. If no path paid, the previous fit stands.
    """
    space, log_count = sample.pilot.space, math.log(sample.pilot.n_paths)
    (log_total, log_squares), (n_paying, _) = log_total_and_size(xp.stack([sample.log_sizes, sample.pilot.log_terms]))
    # `u_n` is kept near 0, where float32 has most digits, whatever the payoff's scale.
    log_mean = log_total - log_count
    pilot, untilted_value = (
        sample.pilot._replace(log_terms=sample.pilot.log_terms - 2 * log_mean),
        log_squares - log_count - 2 * log_mean,
    )
    bounds, is_rare = space.bounds(n_paying), untilted_value > math.log(_RARE)

    if method.sampler == "sobol":
        # Sobol points serve a common payoff of uniforms better than a tilt, whose weights are steep at both ends.
        is_held = space.is_kind("uniform") & (untilted_value < math.log(_POOR_FIT))
        bounds = xp.where(is_held, 0.0, bounds[0]), xp.where(is_held, 0.0, bounds[1])

    optima, clusters, scaled = _optima(sample, pilot, previous.optimum.parameters, bounds, method)
    optimum, parameters = jax.tree.map(lambda rows: rows[0], optima), optima.parameters
    single = parameters[0]
    if method.rounds > 1:
        if slope is not None:
            parameters = xp.clip(
                denoised(parameters, xp.append(n_paying, clusters.sizes(sample)), slope, space), *bounds
            )
        # A rare event's gain dwarfs its tilt's noise, but the few paths of an early round cannot show it.
        shrunk = towards_no_tilt(parameters[0], untilted_value - optimum.value, n_paying, space)
        single = xp.where(is_rare, parameters[0], xp.clip(shrunk, *bounds))

    def alone(tilt: jax.Array, is_safe: jax.Array) -> tuple[jax.Array, jax.Array]:
        is_defensive = xp.asarray(np.arange(n_slots(method)) >= n_slots(method) - bool(method.defensive))
        if method.defensive == "adaptive":  # the share splits the Sobol points, which may cost a third in variance
            is_defensive = is_defensive & ~(is_safe & ~(is_rare | previous.is_rare) & (n_paying > _MANY_PAYING))
        return xp.tile(tilt, (method.components, 1)), xp.where(is_defensive, UNTILTED, 1).astype(np.int32)

    drafts, is_scale = {"single": alone(single, optimum.value < math.log(_POOR_FIT))}, space.is_kind("scale")
    if scaled is not None:
        tilt = xp.clip(
            with_scales_denoised(scaled.parameters, n_paying, 0 * single if slope is None else slope, space), *bounds
        )
        is_wider = xp.all(xp.where(is_scale, tilt > 0, True))  # so its weights are bounded already
        drafts["scaled"] = alone(tilt, is_wider | (scaled.value < math.log(_POOR_FIT)))
    if method.components > 1:
        values = xp.where(xp.isnan(optima.value[1:]), -np.inf, optima.value[1:])
        shares = xp.exp(values / 2 - log_total_and_size(values / 2)[0])
        order, matters = xp.argsort(-shares, stable=True), shares > _SMALLEST_SHARE

        def mix(_: object) -> tuple[jax.Array, jax.Array]:
            rows, own = parameters[1:][order], shares[order]
            # What may gain by a scale may pay all around. A few regions, as a best-of has, do better with no old tilts.
            if is_scale.any():
                is_thin = n_paying < _PATHS_A_PARAMETER * space.n_unscaled * matters.sum()
                is_thin = is_thin & (previous.best.slots.max() > 1)
                rows, own = host.when(is_thin, lambda new: _with_earlier(*new, previous.best), (rows, own))
            return rows, _share_out_slots(own, method)

        drafts["mixed"] = host.when(clusters.count > 0, mix, drafts["single"])
    if method.rounds > 1:
        drafts["previous"] = previous.best.parameters, previous.best.slots

    def on_this_round(draft: tuple[jax.Array, jax.Array]) -> Candidate:
        log_weights = as_mixture(space, *draft, mixture_size).log_weights(sample.statistics)
        return Candidate(*draft, log_weights, *log_total_and_size(pilot.log_terms + log_weights))

    tried = host.on_demand(on_this_round, drafts)

    def consider_a_mixture(state: tuple[Candidate, jax.Array]) -> tuple[Candidate, jax.Array]:
        (best, is_full), mixed = state, tried("mixed")
        overfit = xp.minimum(space.n_unscaled * matters.sum() / (2 * mixed.size), 3.0)
        is_better = best.log_moment - mixed.log_moment > math.log(_WORTH_A_MIXTURE) + overfit
        if method.components > USUAL_CLUSTERS:
            is_full = is_full | (
                is_better & (count_regions(parameters[1:], matters, space) >= method.components - _SPARE)
            )
        return host.choose(is_better, mixed, best), is_full

    best, is_full = tried("single"), previous.is_full
    if method.components > 1:
        best, is_full = host.when(clusters.count > 0, consider_a_mixture, (best, is_full))

    def consider_a_scale(state: tuple[Candidate, NewtonResult]) -> tuple[Candidate, NewtonResult]:
        assert scaled is not None
        new = tried("scaled")
        is_wider = xp.sum(xp.where(is_scale, new.parameters[0], 0.0)) > 0
        worth = xp.where(is_wider, math.log(_WORTH_WIDENING), math.log(_WORTH_NARROWING))
        overfit = int(is_scale.sum()) / xp.minimum(new.size, n_paying)
        return host.choose(state[0].log_moment - new.log_moment > worth + overfit, (new, scaled), state)

    if scaled is not None:
        best, optimum = host.when(xp.isfinite(scaled.value), consider_a_scale, (best, optimum))

    def compare_with_previous(state: tuple[Candidate, jax.Array]) -> tuple[Candidate, jax.Array]:
        new, old = state[0], tried("previous")
        # A mixture that beats the new fit on that fit's own paths knows of regions that their clusters ran together.
        is_kept = ((old.slots.max() > 1) | old.is_scaled(space)) & (old.log_moment < new.log_moment)
        return host.choose(is_kept, old, new), old.log_moment - new.log_moment

    gain = xp.asarray(np.inf, best.log_moment.dtype)
    if method.rounds > 1:
        best, gain = host.when(previous.best.size > 0, compare_with_previous, (best, gain))
    is_free = (bounds[0] < optimum.parameters) & (optimum.parameters < bounds[1])
    is_free = is_free & ~(is_scale & (optimum.parameters == 0))
    new = Fit(best, optimum, is_free, gain, previous.is_rare | is_rare, is_full)
    return host.choose(
        xp.isfinite(best.log_moment), new, previous._replace(best=previous.best._replace(size=xp.zeros(())))
    )


def _optima(
    sample: Sample, pilot: Pilot, start: jax.Array, bounds: tuple[jax.Array, jax.Array], method: Method
) -> tuple[NewtonResult, Clusters, NewtonResult | None]:
    """The minimiser over all paths and then, if that fits poorly, over each cluster. They are stacked.

    With rounds, those leave the normals' variance alone. The minimiser that changes it comes last, and apart. Its value
    is minus infinity if the first fits well enough.
    """
    n_clusters = method.components if method.components > 1 else 0
    is_held = pilot.space.is_kind("scale") & (method.rounds > 1)
    clusters, tolerance = Clusters.none(sample, method.components), _ROUGH if method.rounds > 1 else None
    if not n_clusters and not is_held.any():
        return jax.tree.map(lambda row: row[None], minimise(pilot, start, bounds, tolerance)), clusters, None
    held = xp.where(is_held, 0.0, bounds[0]), xp.where(is_held, 0.0, bounds[1])

    # One loop serves them all, so that a trace holds Newton once.
    def fit_next(state: tuple[jax.Array, NewtonResult, Clusters]) -> tuple[jax.Array, NewtonResult, Clusters]:
        index, optima, clusters = state
        is_scaled = index > clusters.count
        is_whole = (index == 0) | is_scaled
        optimum = minimise(
            pilot._replace(log_terms=xp.where(is_whole | (clusters.nearest == index - 1), pilot.log_terms, -np.inf)),
            xp.where(is_whole, optima.parameters[0], clusters.centres[(index - 1) % method.components]),
            host.choose(is_scaled, bounds, held),
            tolerance,
        )
        if n_clusters:
            is_poor = (index == 0) & (optimum.value > math.log(_POOR_FIT))
            clusters = find_clusters(sample, clusters, held, is_wanted=is_poor)
        place = xp.where(is_scaled, 1 + n_clusters, index)
        return index + 1, jax.tree.map(lambda rows, row: with_row(rows, place, row), optima, optimum), clusters

    def goes_on(state: tuple[jax.Array, NewtonResult, Clusters]) -> jax.Array:
        index, optima, clusters = state
        return index <= clusters.count + (is_held.any() & (optima.value[0] > math.log(_UNEVEN)))

    never = xp.full(2 + n_clusters, -np.inf, pilot.log_terms.dtype)
    blank = NewtonResult(xp.tile(start, (len(never), 1)), never, never, xp.zeros(len(never), np.int32), never > 0)
    _, optima, clusters = host.while_loop(goes_on, fit_next, (xp.zeros((), np.int32), blank, clusters))
    scaled = jax.tree.map(lambda rows: rows[-1], optima) if is_held.any() else None
    return jax.tree.map(lambda rows: rows[:-1], optima), clusters, scaled


def _with_earlier(rows: jax.Array, shares: jax.Array, earlier: Candidate) -> tuple[jax.Array, jax.Array]:
    """Components and their shares, largest first, with an earlier mixture's in the rows that are free.

    Where regions are many and paths few, each round meets other ones.
    """
    places = np.arange(len(rows)) - xp.sum(shares > _SMALLEST_SHARE)
    is_new, old = places < 0, xp.maximum(places, 0)
    old_shares = slot_shares(earlier.slots, 1 + len(rows))[1:]
    rows = xp.where(is_new[:, None], rows, earlier.parameters[old])
    shares = xp.where(is_new, (1 - _EARLIER_SHARE) * shares, _EARLIER_SHARE * old_shares[old])
    order = xp.argsort(-shares, stable=True)
    return rows[order], shares[order] / shares.sum()


def _share_out_slots(shares: jax.Array, method: Method) -> jax.Array:
    """In proportion to `shares`, with at least one for each share that matters. The defensive slot comes last."""
    matters, count = shares > _SMALLEST_SHARE, n_slots(method)
    ends = xp.cumsum(matters) + xp.round(xp.cumsum(shares) * (count - bool(method.defensive) - matters.sum()))
    passed = xp.sum(np.arange(count)[:, None] >= ends, axis=1)
    return xp.where(passed < len(shares), 1 + passed, UNTILTED).astype(np.int32)
