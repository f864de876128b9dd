"""A sum whose length is known only at run time, and that still has every derivative."""

from collections.abc import Callable
from typing import Any, Literal, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jax.flatten_util import ravel_pytree

from jaxis.runtime.promotion import standard_promotion

_State = TypeVar("_State")


def loop_sum(
    step: Callable[[_State], tuple[_State, jax.Array]],
    goes_on: Callable[[_State], jax.Array],
    start: _State,
    n_rows: int | None = None,
) -> tuple[_State, jax.Array]:
    """Repeat `state, term = step(state)` while `goes_on(state)`, and give the last state and the sum of the terms.

    The sum is differentiable in all that `step` closes over. The state only steers, and has no derivative.
    Reverse mode cannot pass through such a loop. But the slopes of a sum are a sum of the same kind.

    With `n_rows`, each term is instead written into a table so long, from the row that is the state's first leaf.
    `goes_on` must close over nothing that is traced.
    """
    program, shapes = jax.make_jaxpr(step, return_shape=True)(start)
    jaxpr, structure = program.jaxpr, jax.tree.structure(shapes)
    has_loops = any(equation.primitive.name == "while" for equation in jaxpr.eqns)

    def evaluate(state: _State, inputs: list[jax.Array]) -> tuple[_State, jax.Array]:
        return jax.tree.unflatten(structure, jax.core.eval_jaxpr(jaxpr, inputs, *jax.tree.leaves(state)))

    @jax.custom_jvp
    def total(start: _State, inputs: list[jax.Array]) -> tuple[_State, jax.Array]:
        def add(carried: tuple[_State, jax.Array]) -> tuple[_State, jax.Array]:
            state, term = evaluate(carried[0], inputs)
            if n_rows is None:
                return state, carried[1] + term
            return state, lax.dynamic_update_slice_in_dim(carried[1], term, jax.tree.leaves(carried)[0], axis=0)

        shape = shapes[1].shape if n_rows is None else (n_rows, *shapes[1].shape[1:])
        return lax.while_loop(lambda x: goes_on(x[0]), add, (start, jnp.zeros(shape, shapes[1].dtype)))

    @standard_promotion()
    def total_jvp(
        primals: tuple[_State, list[jax.Array]], tangents: tuple[_State, list[jax.Array]]
    ) -> tuple[tuple[_State, jax.Array], tuple[_State, jax.Array]]:
        start, inputs = primals
        changes = {at: change for at, change in enumerate(tangents[1]) if _is_moving(change)}
        if not changes:
            result = total(start, inputs)
            return result, jax.tree.map(_no_change, result)

        def with_slopes(state: _State) -> tuple[_State, jax.Array]:
            point, unravel = ravel_pytree({at: inputs[at] for at in changes})

            def term(point: jax.Array) -> tuple[jax.Array, tuple[_State, jax.Array]]:
                moving = unravel(point)
                result = evaluate(state, [moving.get(at, x) for at, x in enumerate(inputs)])
                return result[1], result

            slopes, (following, value) = (jacobian_past_loops if has_loops else jax.jacfwd)(term, has_aux=True)(point)
            return following, jnp.concatenate([value[..., None], slopes], axis=-1)

        last, both = loop_sum(with_slopes, goes_on, start, n_rows)
        change = jnp.dot(both[..., 1:], ravel_pytree(changes)[0].astype(both.dtype), precision="highest")
        return (last, both[..., 0]), (jax.tree.map(_no_change, last), change)

    total.defjvp(total_jvp, symbolic_zeros=True)
    return total(start, list(program.consts))


def jacobian_past_loops(fn: Callable[[jax.Array], Any], has_aux: Literal[True]) -> Callable[[jax.Array], Any]:
    """`jax.jacfwd` in a vector. It batches only the linear part, and so traces the loops in `fn` far sooner."""

    def jacobian(point: jax.Array) -> tuple[jax.Array, Any]:
        _, linear, aux = jax.linearize(fn, point, has_aux=has_aux)
        return jax.vmap(linear, out_axes=-1)(jnp.eye(len(point), dtype=point.dtype)), aux

    return jacobian


def _is_moving(tangent: jax.Array | SymbolicZero) -> bool:
    return not isinstance(tangent, SymbolicZero) and tangent.dtype != jax.dtypes.float0


def _no_change(value: jax.Array) -> SymbolicZero:
    return SymbolicZero(jax.typeof(value).to_tangent_aval())
