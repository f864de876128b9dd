"""The stage that comes before the other two under early exercise: draw a pilot, and learn a rule from it.

Half of the pilot comes from the model's own law. The other half is tilted towards the money, and goes on under the
model's law once it is there. So even a far option has paths to learn from, and none of them needs a weight.
"""

import functools
from collections.abc import Callable
from concurrent import futures
from typing import Any, NamedTuple, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxis.core.limits import MAX_PILOT_NUMBERS
from jaxis.core.tree import is_traced
from jaxis.engine import calls
from jaxis.engine.job import Job, stage_seeds
from jaxis.engine.stages import first_stage
from jaxis.estimation.run import mixture_of
from jaxis.estimators.stopping import Stopping
from jaxis.exercise.learning import PILOT_BLOCK, Calendar, PilotPaths, learn
from jaxis.exercise.rule import Rule
from jaxis.noise.stream import Stream
from jaxis.options.exercise import LOOKS_AHEAD, EarlyExercise
from jaxis.pricing.splicing import Drawing, further_seeds, spliced
from jaxis.pricing.valuation import Valuation
from jaxis.runtime.batching import vmap_last
from jaxis.runtime.programs import FOR_MANY_PATHS, program
from jaxis.runtime.promotion import standard_promotion
from jaxis.runtime.slopes import without_tangents
from jaxis.sampling.mixture import UNTILTED, Mixture
from jaxis.sampling.proposal import tilts_of
from jaxis.sampling.simulator import Simulator

_V = TypeVar("_V", bound=Valuation)
_Result = TypeVar("_Result")
_USUAL_PATHS, _USUAL_NUMBERS = 2**15, 2**26
_N_PROBES = 256


def with_rule(valuation: _V, job: Job) -> _V:
    """If the option may be exercised early, with its rule learnt. Derivatives hold that rule fixed."""
    if not isinstance(valuation.option, EarlyExercise):
        return valuation
    rule = run_held_still(_learn_rule, valuation, job)
    if not job.stays_on_host and not is_traced(rule.looks_ahead) and rule.looks_ahead:
        raise ValueError(LOOKS_AHEAD)
    return valuation._replace(option=valuation.option._replace(learnt=rule))


@standard_promotion()
def run_held_still(stages: Callable[..., _Result], valuation: Valuation, job: Job) -> _Result:
    integrand, job = without_tangents((valuation.for_tuning(), job._replace(stays_on_host=True)))
    return calls.run_stages(stages, integrand, job)


def _learn_rule(valuation: Valuation, job: Job) -> Rule:
    return rule_and_pilot(valuation, job)[0]


def rule_and_pilot(valuation: Valuation, job: Job) -> tuple[Rule, PilotPaths]:
    """The rule is still blank, and so the first stage tunes for reaching the money."""
    simulator, estimator = job.simulator(valuation), cast(Stopping, valuation.estimator)
    drawing = Drawing.of(simulator, job)
    compiling = _compile_ahead(estimator, simulator, job.key, drawing) if simulator.is_compiling else []
    proposal, _ = first_stage(simulator, stage_seeds(job.key)[0], job)
    futures.wait(compiling)
    pilot = _draw_pilot.on_device(estimator, mixture_of(simulator, tilts_of(proposal)), job.key, drawing)
    return _rule_from(estimator.option, *pilot), pilot[1]


def _compile_ahead(
    estimator: Stopping, simulator: Simulator, key: jax.Array, drawing: Drawing
) -> list[futures.Future[None]]:
    arguments = estimator, Mixture.shapes(simulator.family, simulator.settings.mixture_size), key, drawing
    drawing_compiles = _draw_pilot.compile_ahead(*arguments)
    return [drawing_compiles, _rule_from.compile_ahead(estimator.option, *_draw_pilot.trace(*arguments).out_info)]


class _Attempt(NamedTuple):
    draws: list[Any]
    paths: PilotPaths


@program(FOR_MANY_PATHS)
def _draw_pilot(estimator: Stopping, mixture: Mixture, key: jax.Array, drawing: Drawing) -> tuple[Calendar, PilotPaths]:
    noise, seeds, times = estimator.noise(), further_seeds(key, 1)[0], estimator.option.payment_dates()
    n_blocks = _n_blocks(estimator)

    def attempt(block: jax.Array, is_last: jax.Array, earlier: _Attempt) -> _Attempt:
        """The first is tilted. The last keeps its noise until that first path is in the money."""
        tilt = jnp.where(is_last, UNTILTED, mixture.slots[block % drawing.n_slots])
        stream = Stream(seeds[is_last], (block * PILOT_BLOCK).astype(np.uint32), PILOT_BLOCK, uses_sobol=is_last > 0)
        fresh = [draw.value for draw in drawing.draws(noise, mixture, tilt, stream)]
        reached = jnp.where(earlier.paths.amount > 0, times[:, None], jnp.inf).min(axis=0)
        cut = jnp.where((is_last > 0) & (block >= n_blocks // 2), reached, -1.0)
        draws = spliced(noise, earlier.draws, fresh, cut, undated=fresh)
        paths = vmap_last(
            functools.partial(_pilot_path, estimator),
            draws,
            n_paths=PILOT_BLOCK,
            on_cpu=drawing.machine.on_cpu,
            has_slopes=False,
        )
        return _Attempt(draws, paths._replace(counts=paths.counts & (times[:, None] >= cut)))

    def one_block(block: jax.Array) -> PilotPaths:
        draws = [source.draw_type() for source in noise]
        shapes = _Attempt(draws, _path_shapes(estimator))
        blank = jax.tree.map(lambda x: jnp.zeros((*x.shape, PILOT_BLOCK), x.dtype), shapes)
        first = jnp.where(block < n_blocks // 2, 1, 0)
        return lax.fori_loop(first, 2, functools.partial(attempt, block), blank).paths

    calendar = Calendar(times, estimator.discounts(), estimator.option.rights())
    return calendar, drawing.over_blocks(one_block, jnp.arange(n_blocks))


def _pilot_path(estimator: Stopping, draws: list[Any]) -> PilotPaths:
    (path, gains, _), european = estimator.scene(tuple(draws)), estimator.european
    is_finite = jnp.isfinite(path.amount.sum() + gains.sum() + path.state.sum())
    paths = PilotPaths(
        prices=path.prices,
        state=path.state,
        amount=path.amount,
        european=jnp.zeros_like(path.amount) if european is None else european.on_each_row(path),
        gains=jnp.pad(gains, ((0, 1), (0, 0))),
        counts=jnp.ones(path.amount.shape, bool),
    )
    return jax.tree.map(lambda rows: jnp.where(is_finite, rows, jnp.zeros_like(rows)), paths)


def _path_shapes(estimator: Stopping) -> PilotPaths:
    features, each_row = estimator.option.features, jnp.zeros(estimator.option.n_dates + 1)
    prices, state = (jnp.zeros((len(each_row), columns)) for columns in (features.n_assets, features.n_states))
    return PilotPaths(prices, state, each_row, each_row, prices, each_row > 0)


def _n_blocks(estimator: Stopping) -> int:
    numbers = sum(x.size for x in _path_shapes(estimator))
    n_paths = estimator.option.features.regression.n_paths or min(_USUAL_PATHS, _USUAL_NUMBERS // numbers)
    if n_paths * numbers > MAX_PILOT_NUMBERS:
        raise ValueError(f"`n_paths` of the `Regression`, {n_paths:,}, is too large to hold in memory. Lower it.")
    return 2 * max(-(-n_paths // (2 * PILOT_BLOCK)), 1)


@program(FOR_MANY_PATHS)
def _rule_from(option: EarlyExercise, calendar: Calendar, paths: PilotPaths) -> Rule:
    """It knows nothing of the model, so models share its program."""
    by_date, waiting_gains = learn(option.features, calendar, paths)
    return Rule(by_date, waiting_gains, _looks_ahead(option, paths.prices[0, ..., : _N_PROBES + 1]))


def _looks_ahead(option: EarlyExercise, prices: jax.Array) -> jax.Array:
    """Whether an amount changes when the rows after it are those of another path."""
    if not option.reads_spot:  # only a user's function could
        return jnp.zeros((), bool)
    is_past = np.arange(len(prices))[:, None] <= np.arange(_N_PROBES) % len(prices)
    own, mixed = prices[..., 1:], jnp.where(is_past[:, None], prices[..., 1:], prices[..., :-1])
    before, after = (jax.vmap(option.amounts, -1, -1)(paths) for paths in (own, mixed))
    return jnp.any(is_past & (jnp.abs(before - after) > 1e-3 * jnp.abs(before).max()))
