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
from jaxis.engine.estimator import chunk_tally
from jaxis.engine.problem import Problem, Sensitivities, SensitivityProblem
from jaxis.engine.programs import FOR_MANY_PATHS, FOR_NO_PATHS, Compiler, for_pilot, program, run_programs
from jaxis.engine.progress import Bar, follow
from jaxis.engine.run import Run, Start, Work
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


def _complete(problem: Problem, job: Job, work: Work, run: Run) -> Run:
    """Advance to the end, within the compiled program."""
    if not job.progress and not job.schedule.has_tolerance:
        return stages.advance(problem, job, work, run, job.goal.cap)
    bar = Bar(job.schedule)

    def step(run: Run) -> Run:
        stretch = job.schedule.depth * (1 + run.leg[1] // _UPDATES_UNDER_JIT) if job.progress else job.goal.cap
        run = stages.advance(problem, job, work, run, stretch)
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


def _work(problem: Problem, job: Job, start: Start) -> Work:
    sampled, slopes, _ = _as_run(problem)
    return job.schedule.machine.gather(Work(start.seeds, chunk_tally(sampled, start.proposal, job.schedule, slopes)))


def _begin(problem: Problem, job: Job) -> Run:
    return job.schedule.machine.gather(stages.begin(job, _as_run(problem)[2]))


def _stretch(problem: Problem, job: Job, work: Work, run: Run, sweeps: jax.Array) -> tuple[Run, Any]:
    run = stages.advance(_as_run(problem)[0], job, work, run, sweeps)
    return job.schedule.machine.gather((run, _news(job, run)))


def _sweep(problem: Problem, job: Job, work: Work) -> Run:
    sampled, _, n_means = _as_run(problem)
    return job.schedule.machine.gather(_complete(sampled, job, work, stages.begin(job, n_means)))


def _finish(problem: Any, job: Job, start: Start, run: Run) -> Any:
    sampled, slopes, _ = _as_run(problem)
    result = stages.finish(sampled, job, start, run)
    if slopes is not None:
        summary, extras = stages.summary(run, job), slice(1, 1 + problem.n_extras)
        means, errors = summary.total.means, summary.scatter
        gradients = slopes.gradient(sampled, means), slopes.gradient(sampled, errors)
        result = problem.report(
            Sensitivities(result, *gradients, means[extras], errors[extras], summary.rounding_error)
        )
    return job.schedule.machine.gather(result)


def _prepare(problem: Problem, setup: Setup, job: Job, compiled: Compiler) -> tuple[Start, Work]:
    is_tuned = setup.proposal is None and bool(setup.method.tilt)
    start = compiled(_start, for_pilot(setup.pilot_paths if is_tuned else 0))(problem, setup)
    return start, compiled(_work, FOR_NO_PATHS)(problem, job, start)


def _both_stages(problem: Problem, setup: Setup, job: Job, compiled: Compiler) -> Any:
    start, work = _prepare(problem, setup, job, compiled)
    run = compiled(_sweep, FOR_MANY_PATHS)(problem, job, work)
    return compiled(_finish, FOR_NO_PATHS)(problem, job, start, run)


def _one_program(problem: Problem, setup: Setup, job: Job) -> Any:
    return _both_stages(problem, setup, job, lambda fn, _: fn)


def _gradient_means(problem: Problem, setup: Setup, job: Job, slopes: Slopes) -> jax.Array:
    start = stages.start(problem, setup)
    work = Work(start.seeds, chunk_tally(problem, start.proposal, job.schedule, slopes))
    return stages.summary(_complete(problem, job, work, stages.begin(job, 1 + slopes.size(problem))), job).total.means


_staged_estimate = jax.jit(differentiable(_one_program, _gradient_means))
_staged_report = jax.jit(final(_one_program, "`greeks` cannot be differentiated again. Use `jax.grad` of `price`."))
_staged_tuning = jax.jit(
    final(stages.tune, "The first stage has no derivative. Wrap its inputs in `jax.lax.stop_gradient`.")
)


def _run_eagerly(problem: Problem, setup: Setup, job: Job) -> Any:
    if not job.progress:
        return run_programs(_both_stages, (problem, setup, job), setup.machine)
    compiled = functools.partial(program, setup.machine)
    start, work = _prepare(problem, setup, job, compiled)
    stretch = functools.partial(compiled(_stretch, FOR_MANY_PATHS), problem, job, work)
    run = follow(job, compiled(_begin, FOR_NO_PATHS)(problem, job), stretch)
    return compiled(_finish, FOR_NO_PATHS)(problem, job, start, run)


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
    return _run(_staged_tuning, program(setup.machine, stages.tune, for_pilot(setup.pilot_paths)), problem, setup)
