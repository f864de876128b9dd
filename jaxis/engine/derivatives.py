"""The rule that hands the derivatives of an expectation to JAX."""

from collections.abc import Callable
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero

from jaxis.engine.estimate import Estimate
from jaxis.engine.problem import Problem
from jaxis.engine.settings import Job, Setup
from jaxis.engine.slopes import Slopes


def final(fn: Callable[..., Any], refusal: str) -> Callable[..., Any]:
    """`fn`, refusing to be differentiated."""
    wrapped = jax.custom_jvp(fn)

    def refuse(primals: Any, tangents: Any) -> NoReturn:
        raise NotImplementedError(refusal)

    wrapped.defjvp(refuse)
    return wrapped


def _is_moving(tangent: Any) -> bool:
    return not isinstance(tangent, SymbolicZero) and tangent.dtype != jax.dtypes.float0


def _zero_tangent(leaf: jax.Array) -> Any:
    is_float = jnp.issubdtype(leaf.dtype, jnp.floating)
    return jnp.zeros_like(leaf) if is_float else np.zeros(leaf.shape, jax.dtypes.float0)


def differentiable(
    estimate: Callable[[Problem, Setup, Job], Estimate],
    means_of: Callable[[Problem, Setup, Job, Slopes], jax.Array],
) -> Callable[[Problem, Setup, Job], Estimate]:
    """`estimate`, with a rule that serves forward and reverse mode alike.

    The rule computes the gradient outright and returns its product with the tangent. The value
    comes from the plain run, so it is the same whether or not it is differentiated.
    """
    wrapped = jax.custom_jvp(estimate)

    def rule(primals: tuple[Problem, Setup, Job], tangents: tuple[Any, ...]) -> tuple[Estimate, Estimate]:
        result, moving = wrapped(*primals), jax.tree.map(_is_moving, tangents[0])
        tangent = jax.tree.map(_zero_tangent, result)
        if not any(jax.tree.leaves(moving)):
            return result, tangent

        def gradient(problem: Problem, setup: Setup, job: Job, result: Estimate) -> list[jax.Array]:
            slopes, rewritten = Slopes.of(moving), problem.for_derivatives(moving)
            sweeps = jnp.round(result.n_paths / job.schedule.sweep).astype(jnp.int32)
            if rewritten.is_conditioned == problem.is_conditioned:
                setup = setup._replace(proposal=result.proposal)
            return slopes.take(slopes.gradient(rewritten, means_of(rewritten, setup, job.fixed_at(sweeps), slopes)))

        refusal = "Autodiff of a derivative would miss terms. For gamma, use `jaxis.greeks`."
        slopes = final(gradient, refusal)(*primals, result)
        changes = [leaf for leaf in jax.tree.leaves(tangents[0]) if _is_moving(leaf)]
        change = sum(jnp.sum(slope * change) for slope, change in zip(slopes, changes, strict=True))
        return result, tangent._replace(value=change, stderr=change * jnp.nan)

    wrapped.defjvp(rule, symbolic_zeros=True)
    return wrapped
