"""The engine's entry points: compile a job, run it, and warn of a doubtful result."""

import functools
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxis.core.tree import is_traced
from jaxis.engine import run as stages
from jaxis.engine.derivatives import differentiable, final
from jaxis.engine.estimate import warn_if_unreliable
from jaxis.engine.problem import Problem, Sensitivities, SensitivityProblem
from jaxis.engine.progress import Bar, follow
from jaxis.engine.run import Run
from jaxis.engine.settings import Job, prepare
from jaxis.engine.slopes import Slopes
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


def _complete(problem: Problem, job: Job, run: Run, slopes: Slopes | None) -> Run:
    """Advance to the end, within the compiled program."""
    if not job.progress and not job.schedule.has_tolerance:
        return stages.advance(problem, job, run, job.goal.cap, slopes)
    bar = Bar(job.schedule)

    def step(run: Run) -> Run:
        stretch = job.schedule.depth * (1 + run.leg[1] // _UPDATES_UNDER_JIT) if job.progress else job.goal.cap
        run = stages.advance(problem, job, run, stretch, slopes)
        if job.progress:
            jax.debug.callback(bar.update, *_news(job, run))
        return run

    return lax.while_loop(lambda run: ~run.is_finished, step, run)


def _as_run(problem: Problem) -> tuple[Problem, Slopes | None, int]:
    """What is sampled, what it is differentiated in, and the number of means."""
    if not isinstance(problem, SensitivityProblem):
        return problem, None, 1
    slopes = Slopes.of(problem.moving_leaves())
    return problem.for_derivatives(problem.moving_leaves()), slopes, 1 + problem.n_extras + slopes.size(problem)


def _begin(problem: Problem, job: Job) -> Run:
    problem, _, n_means = _as_run(problem)
    return stages.begin(problem, job, n_means)


def _stretch(problem: Problem, job: Job, run: Run, sweeps: jax.Array) -> tuple[Run, Any]:
    problem, slopes, _ = _as_run(problem)
    run = stages.advance(problem, job, run, sweeps, slopes)
    return run, job.schedule.machine.gather(_news(job, run))


def _finish(problem: Any, job: Job, run: Run) -> Any:
    sampled, slopes, _ = _as_run(problem)
    result = stages.finish(sampled, job, run)
    if slopes is not None:
        summary, extras = stages.summary(run, job), slice(1, 1 + problem.n_extras)
        means, errors = summary.total.means, summary.scatter
        gradients = slopes.gradient(sampled, means), slopes.gradient(sampled, errors)
        result = problem.report(
            Sensitivities(result, *gradients, means[extras], errors[extras], summary.rounding_error)
        )
    return job.schedule.machine.gather(result)


def _whole_run(problem: Problem, job: Job) -> Any:
    sampled, slopes, _ = _as_run(problem)
    return _finish(problem, job, _complete(sampled, job, _begin(problem, job), slopes))


def _gradient_means(problem: Problem, job: Job, slopes: Slopes) -> jax.Array:
    run = _complete(problem, job, stages.begin(problem, job, 1 + slopes.size(problem)), slopes)
    return stages.summary(run, job).total.means


_estimate = differentiable(_whole_run, _gradient_means)
_sensitivities = final(_whole_run, "`greeks` cannot be differentiated again. Use `jax.grad` of `price`.")
_tune = final(stages.tune, "The first stage has no derivative. Wrap its inputs in `jax.lax.stop_gradient`.")


def estimate(key: Any, problem: Problem, settings: Mapping[str, Any]) -> Any:
    """An `Estimate`, or a `SensitivityProblem`'s own report."""
    problem, job = prepare(key, problem, settings)
    if job.progress and not _is_staged(problem, job):
        run = follow(job, _call(_begin, problem, job), functools.partial(_call, _stretch, problem, job))
        result = _call(_finish, problem, job, run)
    else:
        result = _call(_sensitivities if isinstance(problem, SensitivityProblem) else _estimate, problem, job)
    warn_if_unreliable(result.status, _CALLER)
    return result


def tune(key: Any, problem: Problem, settings: Mapping[str, Any]) -> Tuning:
    if settings.get("proposal") is not None:
        raise TypeError("`proposal` skips the first stage, so it cannot be given when that stage alone is run.")
    return _call(_tune, *prepare(key, problem, settings))
