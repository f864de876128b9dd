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
from jaxis.engine.programs import TO_COMPILE_FAST, TO_RUN_FAST, chain, program
from jaxis.engine.progress import Bar, follow
from jaxis.engine.run import Run, Start
from jaxis.engine.settings import Job, Setup, prepare
from jaxis.engine.slopes import Slopes
from jaxis.engine.tuning import Tuning

_UPDATES_UNDER_JIT = 64
_CALLER = 3  # frames from `warn_if_unreliable`'s caller up to the user


def _is_staged(*args: Any) -> bool:
    """Whether the call is inside some transformation. Under `jit` even a new constant is a tracer."""
    return is_traced(args) or is_traced(lax.iota(jnp.int32, 1))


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


def _start(problem: Problem, setup: Setup) -> Start:
    return stages.start(_as_run(problem)[0], setup)


def _begin(problem: Problem, job: Job, start: Start) -> Run:
    return stages.begin(job, start, _as_run(problem)[2])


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


def _second_stage(problem: Problem, job: Job, start: Start) -> Any:
    sampled, slopes, _ = _as_run(problem)
    return _finish(problem, job, _complete(sampled, job, _begin(problem, job, start), slopes))


def _both_stages(problem: Problem, setup: Setup, job: Job) -> Any:
    return _second_stage(problem, job, _start(problem, setup))


def _gradient_means(problem: Problem, setup: Setup, job: Job, slopes: Slopes) -> jax.Array:
    run = stages.begin(job, stages.start(problem, setup), 1 + slopes.size(problem))
    return stages.summary(_complete(problem, job, run, slopes), job).total.means


_staged_estimate = jax.jit(differentiable(_both_stages, _gradient_means))
_staged_report = jax.jit(final(_both_stages, "`greeks` cannot be differentiated again. Use `jax.grad` of `price`."))
_staged_tuning = jax.jit(
    final(stages.tune, "The first stage has no derivative. Wrap its inputs in `jax.lax.stop_gradient`.")
)


def _first_program(fn: Callable[..., Any], setup: Setup) -> Any:
    """A pilot in rounds is a long program on few paths."""
    return program(fn, setup.machine, TO_COMPILE_FAST if setup.method.rounds > 1 else TO_RUN_FAST)


def _run_eagerly(problem: Problem, setup: Setup, job: Job) -> Any:
    first, machine = _first_program(_start, setup), setup.machine
    if not job.progress:
        return chain(first, (problem, setup), program(_second_stage, machine), (problem, job), machine)
    begin, stretch, finish = (
        functools.partial(program(fn, machine), problem, job) for fn in (_begin, _stretch, _finish)
    )
    return finish(follow(job, begin(first(problem, setup)), stretch))


def _run(staged: Callable[..., Any], eager: Callable[..., Any], problem: Problem, setup: Setup, *job: Job) -> Any:
    if setup.machine.is_in_explicit_mesh:
        return jax.sharding.auto_axes(staged, out_sharding=jax.P())(problem, setup, *job)
    return (staged if _is_staged(problem, setup, job) else eager)(problem, setup, *job)


def estimate(key: Any, problem: Problem, settings: Mapping[str, Any]) -> Any:
    """An `Estimate`, or a `SensitivityProblem`'s own report."""
    staged = _staged_report if isinstance(problem, SensitivityProblem) else _staged_estimate
    result = _run(staged, _run_eagerly, *prepare(key, problem, settings))
    warn_if_unreliable(result.status, _CALLER)
    return result


def tune(key: Any, problem: Problem, settings: Mapping[str, Any]) -> Tuning:
    if settings.get("proposal") is not None:
        raise TypeError("`proposal` skips the first stage, so it cannot be given when that stage alone is run.")
    problem, setup, _ = prepare(key, problem, settings)
    return _run(_staged_tuning, _first_program(stages.tune, setup), problem, setup)
