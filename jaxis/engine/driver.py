"""The engine's entry points: compile a job, run it, and warn of a doubtful result."""

import functools
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxis.core.tree import is_traced
from jaxis.engine import run as stages
from jaxis.engine.derivatives import Slopes, differentiable, final
from jaxis.engine.estimate import Estimate, warn_if_unreliable
from jaxis.engine.estimator import ChunkTally
from jaxis.engine.problem import Problem, Sensitivities, SensitivityProblem
from jaxis.engine.progress import Bar, follow
from jaxis.engine.run import Run
from jaxis.engine.settings import Job, prepare
from jaxis.engine.tuning import Tuning

_UPDATES_UNDER_JIT = 64
_CALLER = 3  # frames from `warn_if_unreliable`'s caller up to the user


def _is_staged(*args: Any) -> bool:
    """Whether the call is inside some transformation. Under `jit` even a new constant is a tracer."""
    return is_traced(args) or is_traced(lax.iota(jnp.int32, 1))


@functools.cache
def _jit(fn: Callable[..., Any], is_wide: bool) -> Callable[..., Any]:
    # XLA leaves half of an AVX-512 register idle by default. Only an outermost `jit` takes options.
    return jax.jit(fn, compiler_options={"xla_cpu_prefer_vector_width": 512} if is_wide else None)


def _call(fn: Callable[..., Any], problem: Problem, job: Job, *args: Any) -> Any:
    return _jit(fn, job.schedule.machine.on_cpu and not _is_staged(problem, job))(problem, job, *args)


def _news(job: Job, run: Run) -> tuple[jax.Array, ...]:
    summary = stages.summary(run, job)
    return run.sweeps, run.leg[1], summary.total.means[0], summary.stderr, run.is_finished


def _complete(problem: Problem, job: Job, run: Run, tally_chunk: ChunkTally | None = None) -> Run:
    """Advance to the end, within the compiled program."""
    if not job.progress and not job.schedule.has_tolerance:
        return stages.advance(problem, job, run, job.goal.cap, tally_chunk)
    bar = Bar(job.schedule)

    def step(run: Run) -> Run:
        stretch = job.schedule.depth * (1 + run.leg[1] // _UPDATES_UNDER_JIT) if job.progress else job.goal.cap
        run = stages.advance(problem, job, run, stretch, tally_chunk)
        if job.progress:
            jax.debug.callback(bar.update, *_news(job, run))
        return run

    return lax.while_loop(lambda run: ~run.is_finished, step, run)


def _whole_run(problem: Problem, job: Job) -> Estimate:
    return stages.finish(problem, job, _complete(problem, job, stages.begin(problem, job)))


def _means(problem: Problem, job: Job, run: Run, tally_chunk: ChunkTally) -> jax.Array:
    return stages.summary(_complete(problem, job, run, tally_chunk), job).total.means


def _stretch(problem: Problem, job: Job, run: Run, sweeps: jax.Array) -> tuple[Run, Any]:
    run = stages.advance(problem, job, run, sweeps)
    return run, job.schedule.machine.gather(_news(job, run))


_estimate = differentiable(_whole_run, _means)


def estimate(key: Any, problem: Problem, settings: Mapping[str, Any]) -> Estimate:
    problem, job = prepare(key, problem, settings)
    if job.progress and not _is_staged(problem, job):
        run = follow(job, _call(stages.begin, problem, job), functools.partial(_call, _stretch, problem, job))
        result = _call(stages.finish, problem, job, run)
    else:
        result = _call(_estimate, problem, job)
    warn_if_unreliable(result.status, _CALLER)
    return result


def tune(key: Any, problem: Problem, settings: Mapping[str, Any]) -> Tuning:
    if settings.get("proposal") is not None:
        raise TypeError("`proposal` skips the first stage, so it cannot be given when that stage alone is run.")
    return _call(_tune, *prepare(key, problem, settings))


_tune = final(stages.tune, "The first stage has no derivative. Wrap its inputs in `jax.lax.stop_gradient`.")


def _slopes(problem: SensitivityProblem) -> Slopes:
    return Slopes(problem, problem.moving_leaves())


def _begin_sensitivities(problem: SensitivityProblem, job: Job) -> Run:
    slopes = _slopes(problem)
    return stages.begin(slopes.problem, job)._replace(lanes=slopes.lanes(job, problem.n_extras))


def _sensitivity_stretch(problem: SensitivityProblem, job: Job, run: Run, sweeps: jax.Array) -> tuple[Run, Any]:
    slopes = _slopes(problem)
    run = stages.advance(slopes.problem, job, run, sweeps, slopes.tally(job, run))
    return run, job.schedule.machine.gather(_news(job, run))


def _finish_sensitivities(problem: SensitivityProblem, job: Job, run: Run) -> Any:
    slopes, summary, extras = _slopes(problem), stages.summary(run, job), slice(1, 1 + problem.n_extras)
    result = Sensitivities(
        estimate=stages.finish(slopes.problem, job, run),
        gradient=slopes.split(summary.total.means),
        gradient_errors=slopes.split(summary.scatter),
        extras=summary.total.means[extras],
        extra_errors=summary.scatter[extras],
        rounding_error=summary.rounding_error,
    )
    return job.schedule.machine.gather(problem.report(result))


def _whole_sensitivities(problem: SensitivityProblem, job: Job) -> Any:
    slopes, run = _slopes(problem), _begin_sensitivities(problem, job)
    return _finish_sensitivities(problem, job, _complete(slopes.problem, job, run, slopes.tally(job, run)))


_sensitivities = final(
    _whole_sensitivities,
    "`greeks` cannot be differentiated again. Use `jax.grad` of `price` for first derivatives.",
)


def sensitivities(key: Any, problem: SensitivityProblem, settings: Mapping[str, Any]) -> Any:
    """The problem's own `report` of its value, derivatives and extras, all from one set of paths."""
    problem, job = prepare(key, problem, settings)
    if job.progress and not _is_staged(problem, job):
        step = functools.partial(_call, _sensitivity_stretch, problem, job)
        result = _call(
            _finish_sensitivities, problem, job, follow(job, _call(_begin_sensitivities, problem, job), step)
        )
    else:
        result = _call(_sensitivities, problem, job)
    warn_if_unreliable(result.status, _CALLER)
    return result
