"""How a call reaches the two stages: from the host, inside a trace, or under a derivative."""

import functools
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero

from jaxis.core.checks import as_leaves
from jaxis.core.tree import is_traced
from jaxis.engine.gradient import Sensitivities, WithSensitivities, sensitivities
from jaxis.engine.job import Job
from jaxis.engine.parts import report_with_deviations
from jaxis.engine.settings import prepare
from jaxis.engine.stages import first_stage_alone, two_stages
from jaxis.estimation.estimate import Estimate
from jaxis.runtime import host
from jaxis.runtime.programs import collector_paused
from jaxis.runtime.promotion import standard_promotion
from jaxis.runtime.slopes import times_change, without_slopes
from jaxis.sampling.integrand import Integrand, MovingLeaves
from jaxis.tuning.result import Tuning

_Result = TypeVar("_Result")


def estimate(key: jax.Array, integrand: Integrand, settings: Mapping[str, object]) -> Estimate:
    return estimate_prepared(*prepare(key, integrand, settings))


def estimate_prepared(integrand: Integrand, job: Job) -> Estimate:
    return call(_estimate, integrand, job)


def tune(key: jax.Array, integrand: Integrand, settings: Mapping[str, object]) -> Tuning:
    return tune_prepared(*prepare(key, integrand, settings))


def tune_prepared(integrand: Integrand, job: Job) -> Tuning:
    if job.proposal is not None:
        raise TypeError("`proposal` skips the first stage, so it cannot be given when that stage alone is run.")
    return call(_tune, integrand, job)


def report_prepared(integrand: WithSensitivities[_Result], job: Job) -> _Result:
    return call(_report, integrand, job)


@standard_promotion()
def call(rule: jax.custom_jvp[_Result], integrand: Integrand, job: Job, *more: object) -> _Result:
    """`rule` runs some stages, and knows their derivative or refuses it."""
    if host.is_inside_jit():  # a `jit` of our own converts NumPy's float64, which a rule would trip over
        return _as_one_program(rule)(integrand, job, *more)
    return (rule if is_traced((integrand, job, more)) else rule.fun)(integrand, job, *more)


def _sensitivities(integrand: WithSensitivities[_Result], job: Job) -> _Result:
    moving = integrand.moving_leaves()
    result = sensitivities(integrand.for_derivatives(moving), job, MovingLeaves.of(moving))
    return report_with_deviations(integrand, result) if job.keeps_deviations else integrand.report(result)


_as_one_program = functools.cache(jax.jit)


@standard_promotion()
def run_stages(stages: Callable[..., _Result], integrand: Integrand, job: Job, *more: object) -> _Result:
    """Under a transformation the stages are one program. Outside, Python drives them and skips what is not needed."""
    if job.machine.is_in_explicit_mesh:
        return jax.sharding.auto_axes(_as_one_program(_replicated(stages)), out_sharding=jax.P())(integrand, job, *more)
    if is_traced((integrand, job, more)) or host.is_inside_jit():
        with jax.transfer_guard("allow"), collector_paused():
            return _as_one_program(_replicated(stages))(integrand, job, *more)
    with host.on_host(), collector_paused():
        result = as_leaves(stages(integrand, host.fetch(job), *host.fetch(more)))
        return result if job.stays_on_host else job.machine.put(result)


@functools.cache
def _replicated(stages: Callable[..., _Result]) -> Callable[..., _Result]:
    @functools.wraps(stages)
    def on_every_device(integrand: Integrand, job: Job, *more: object) -> _Result:
        return job.machine.replicate(stages(integrand, job, *more))

    return on_every_device


_tune = without_slopes(
    functools.partial(run_stages, first_stage_alone),
    "The first stage has no derivative. Wrap its inputs in `jax.lax.stop_gradient`.",
)
_report = without_slopes(
    functools.partial(run_stages, _sensitivities), "`greeks` cannot be differentiated again. Use `jax.grad` of `price`."
)


@jax.custom_jvp
def _estimate(integrand: Integrand, job: Job) -> Estimate:
    return run_stages(two_stages, integrand, job)


@functools.partial(_estimate.defjvp, symbolic_zeros=True)
@standard_promotion()
def _estimate_with_slope(primals: tuple[Integrand, Job], tangents: tuple[Integrand, Job]) -> tuple[Estimate, Estimate]:
    """The gradient is computed outright, and multiplied by the tangent, so one rule serves forward and reverse mode.

    The value comes from the plain run, so it is the same whether or not it is differentiated.
    """
    result, moving = _estimate(*primals), MovingLeaves.of(jax.tree.map(is_moving, tangents[0]))
    with jax.transfer_guard("allow"):
        tangent = jax.tree.map(zero_tangent, result)
        if not any(moving.flags):
            return result, tangent
        slopes = _slopes(moving, *primals, result)
        changes = [change.astype(float) for change in moving.take(tangents[0])]
        return result, tangent._replace(**_changes(slopes, changes))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _slopes(moving: MovingLeaves, integrand: Integrand, job: Job, result: Estimate) -> list[jax.Array]:
    return run_stages(_gradient, integrand, job, moving, result)


@functools.partial(_slopes.defjvp, symbolic_zeros=True)
@standard_promotion()
@jax.transfer_guard("allow")
def _slopes_with_curvature(
    moving: MovingLeaves, primals: tuple[Integrand, Job, Estimate], tangents: tuple[Integrand, Job, Estimate]
) -> tuple[list[jax.Array], list[Any]]:
    """Autodiff would miss the terms of the kinks, so the integrand gives its second derivatives itself."""
    (integrand, job, result), second = primals, MovingLeaves.of(jax.tree.map(is_moving, tangents[0]))
    if not any(second.flags):
        slopes = _slopes(moving, *primals)
        return slopes, [zero_tangent(slope) for slope in slopes]
    refusal = "A price has no third derivatives. Take a finite difference of `jax.hessian`."
    run = without_slopes(functools.partial(run_stages, _hessian), refusal)
    slopes, hessian = run(integrand, job, moving, second, result)
    change = jnp.concatenate([change.astype(float).ravel() for change in second.take(tangents[0])])
    changes = times_change(hessian, jnp.broadcast_to(change, hessian.shape)).sum(axis=1)
    return slopes, list(moving.split(integrand, changes))


@jax.jit
def _changes(slopes: list[jax.Array], changes: list[jax.Array]) -> dict[str, jax.Array]:
    """Of the value, and of the standard error, whose derivative is refused."""
    shape = slopes[0].shape[: slopes[0].ndim - changes[0].ndim]
    value = stderr = jnp.zeros(shape)
    for slope, change in zip(slopes, changes, strict=True):
        for_each = jnp.broadcast_to(change, slope.shape)
        value += times_change(slope, for_each).reshape(*shape, -1).sum(axis=-1)
        stderr += times_change(np.nan, for_each).reshape(*shape, -1).sum(axis=-1)
    return {"value": value, "stderr": stderr}


def _gradient(integrand: Integrand, job: Job, moving: MovingLeaves, result: Estimate) -> list[jax.Array]:
    if any(jnp.iscomplexobj(leaf) for leaf in moving.take(integrand)):
        raise NotImplementedError("There is no derivative in a complex number. Pass its two parts apart.")
    return _pass_again(integrand.for_derivatives(moving.mask(integrand)), integrand, job, moving, result).gradient


def _hessian(
    integrand: Integrand, job: Job, first: MovingLeaves, second: MovingLeaves, result: Estimate
) -> tuple[list[jax.Array], jax.Array]:
    """With the gradient, from the same pass."""
    rewritten = integrand.for_second_derivatives(first.mask(integrand), second.mask(integrand))
    found = _pass_again(rewritten, integrand, job, first, result)
    is_undefined = jnp.isnan(jnp.concatenate([jnp.ravel(slope) for slope in found.gradient]))
    return found.gradient, jnp.where(is_undefined[:, None], np.nan, found.extras.reshape(len(is_undefined), -1))


def _pass_again(
    rewritten: Integrand, integrand: Integrand, job: Job, moving: MovingLeaves, result: Estimate
) -> Sensitivities:
    """Over as many paths as gave the result, and under its tilts if they suit."""
    if rewritten.shares_tilts_with(integrand):
        job = job._replace(proposal=result.proposal)
    return sensitivities(rewritten, job._replace(exact_paths=result.n_paths), moving)


def is_moving(tangent: jax.Array | SymbolicZero) -> bool:
    return not isinstance(tangent, SymbolicZero) and tangent.dtype != jax.dtypes.float0


def zero_tangent(leaf: jax.Array) -> SymbolicZero:
    return jax.custom_derivatives.zero_from_primal(leaf, symbolic_zeros=True)
