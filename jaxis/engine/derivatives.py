"""Derivatives of an expectation: a pass of their own, and the rule that hands them to JAX."""

from collections.abc import Callable
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jax.flatten_util import ravel_pytree

from jaxis.engine.estimate import Estimate
from jaxis.engine.estimator import ChunkTally, empty_lanes, gradient_tally
from jaxis.engine.problem import Problem
from jaxis.engine.run import Run, begin
from jaxis.engine.settings import Job


class Slopes:
    """The derivatives in the leaves where `moving` is True, as one flat vector."""

    def __init__(self, problem: Problem, moving: Any) -> None:
        self.problem = problem.for_derivatives(moving)
        self._flags = jax.tree.leaves(moving)
        self._point, self._unravel = ravel_pytree(self.select(jax.tree.leaves(self.problem)))

    def select(self, leaves: list[Any]) -> list[Any]:
        return [leaf for leaf, is_moving in zip(leaves, self._flags, strict=True) if is_moving]

    def _fill(self, flat: jax.Array, others: Any) -> Any:
        values, (leaves, structure) = iter(self._unravel(flat)), jax.tree.flatten(others)
        return jax.tree.unflatten(
            structure, [next(values) if f else x for f, x in zip(self._flags, leaves, strict=True)]
        )

    def tally(self, job: Job, run: Run) -> ChunkTally:
        return gradient_tally(lambda flat: self._fill(flat, self.problem), self._point, run.proposal, job.schedule)

    def lanes(self, job: Job, n_extras: int = 0) -> Any:
        return empty_lanes(job.schedule, 1 + n_extras + self._point.size)

    def split(self, means: jax.Array) -> Any:
        """The gradient at the end of `means`, shaped as the problem, with NaN where there is none."""
        gradient = self._fill(means[len(means) - self._point.size :], jax.tree.map(jnp.zeros_like, self.problem))

        def mask(slope: jax.Array, is_undefined: Any) -> jax.Array:
            is_float = jnp.issubdtype(slope.dtype, jnp.floating)
            return jnp.where(is_undefined | ~self.problem.is_valid(), jnp.nan, slope) if is_float else slope

        return jax.tree.map(mask, gradient, self.problem.undefined_leaves())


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
    estimate: Callable[[Problem, Job], Estimate],
    means_of: Callable[[Problem, Job, Run, ChunkTally], jax.Array],
) -> Callable[[Problem, Job], Estimate]:
    """`estimate`, with a rule that serves forward and reverse mode alike.

    The rule computes the gradient outright and returns its product with the tangent. The value
    comes from the plain run, so it is the same whether or not it is differentiated.
    """
    wrapped = jax.custom_jvp(estimate)

    def rule(primals: tuple[Problem, Job], tangents: tuple[Any, Any]) -> tuple[Estimate, Estimate]:
        (problem, job), moving = primals, jax.tree.map(_is_moving, tangents[0])
        result = wrapped(problem, job)
        tangent = jax.tree.map(_zero_tangent, result)
        if not any(jax.tree.leaves(moving)):
            return result, tangent

        def gradient(problem: Problem, job: Job, result: Estimate) -> list[jax.Array]:
            slopes = Slopes(problem, moving)
            sweeps = jnp.round(result.n_paths / job.schedule.sweep).astype(jnp.int32)
            is_same = slopes.problem.is_conditioned == problem.is_conditioned
            job = job._replace(proposal=result.proposal if is_same else job.proposal).fixed_at(sweeps)
            run = begin(slopes.problem, job)._replace(lanes=slopes.lanes(job))
            means = means_of(slopes.problem, job, run, slopes.tally(job, run))
            return slopes.select(jax.tree.leaves(slopes.split(means)))

        refusal = "Autodiff of a derivative would miss terms. For gamma, use `jaxis.greeks`."
        slopes = final(gradient, refusal)(problem, job, result)
        changes = [leaf for leaf in jax.tree.leaves(tangents[0]) if _is_moving(leaf)]
        change = sum(jnp.sum(slope * change) for slope, change in zip(slopes, changes, strict=True))
        return result, tangent._replace(value=change, stderr=change * jnp.nan)

    wrapped.defjvp(rule, symbolic_zeros=True)
    return wrapped
