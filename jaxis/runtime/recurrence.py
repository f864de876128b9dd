"""A loop whose length is known only at run time, and that reverse mode can still pass through."""

import functools
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

_N_CHECKPOINTS = 16

_State = TypeVar("_State")
_Term = TypeVar("_Term")
_Step = Callable[[list[jax.Array], jax.Array, _State], tuple[_State, _Term]]
_Saved = tuple[list[jax.Array], jax.Array, _State]  # what the steps close over, their count, and the checkpoints


def sum_of_steps(
    step: Callable[[jax.Array, _State], tuple[_State, _Term]], count: jax.Array | int, state: _State
) -> _Term:
    """Run `state, term = step(index, state)` for each index below `count`, and sum the terms.

    The way back keeps a few states, and steps forward again from the nearest. A Python count is written out.
    """
    if isinstance(count, int):
        terms = []
        for index in np.arange(count, dtype=np.int32):
            state, term = step(index, state)  # type: ignore[arg-type]
            terms.append(term)
        return functools.reduce(functools.partial(jax.tree.map, jnp.add), terms)
    program, shapes = jax.make_jaxpr(step, return_shape=True)(jnp.zeros_like(count), state)

    def explicit(captured: list[jax.Array], index: jax.Array, state: _State) -> tuple[_State, _Term]:
        outputs = jax.core.eval_jaxpr(program.jaxpr, captured, index, *jax.tree.leaves(state))
        return jax.tree.unflatten(jax.tree.structure(shapes), outputs)

    return _sum(explicit, list(program.consts), count, state, jax.tree.map(jnp.zeros_like, shapes[1]))


def repeat(step: Callable[[jax.Array, jax.Array], jax.Array], count: jax.Array | int, state: jax.Array) -> jax.Array:
    """The last of `state = step(index, state)`, for each index below a positive `count`."""

    def last_only(index: jax.Array, state: jax.Array) -> tuple[jax.Array, jax.Array]:
        state = step(index, state)
        return state, jnp.where(index == count - 1, state, 0.0)

    return sum_of_steps(last_only, count, state)


@functools.partial(jax.custom_vjp, nondiff_argnums=(0,))
def _sum(step: _Step, captured: list[jax.Array], count: jax.Array, state: _State, zero: _Term) -> _Term:
    def add(index: jax.Array, carried: tuple[_State, _Term]) -> tuple[_State, _Term]:
        state, term = step(captured, index, carried[0])
        return state, jax.tree.map(jnp.add, carried[1], term)

    return lax.fori_loop(jnp.zeros_like(count), count, add, (state, zero))[1]


def _stride(count: jax.Array) -> jax.Array:
    return 1 + count // _N_CHECKPOINTS


def _forward(
    step: _Step, captured: list[jax.Array], count: jax.Array, state: _State, zero: _Term
) -> tuple[_Term, _Saved]:
    def add(index: jax.Array, carried: tuple[_State, _Term, _State]) -> tuple[_State, _Term, _State]:
        state, sums, kept = carried
        place, offset = jnp.divmod(index, _stride(count))
        place = jnp.where(offset == 0, place, _N_CHECKPOINTS)  # a spare row takes the states in between
        kept = jax.tree.map(lambda rows, row: rows.at[place].set(row), kept, state)
        state, term = step(captured, index, state)
        return state, jax.tree.map(jnp.add, sums, term), kept

    blank = jax.tree.map(lambda leaf: jnp.zeros((_N_CHECKPOINTS + 1, *leaf.shape), leaf.dtype), state)
    _, sums, kept = lax.fori_loop(jnp.zeros_like(count), count, add, (state, zero, blank))
    return sums, (captured, count, kept)


def _backward(step: _Step, saved: _Saved, of_sums: object) -> tuple[object, ...]:
    captured, count, kept = saved
    floats = {at: x for at, x in enumerate(captured) if jnp.issubdtype(x.dtype, jnp.floating)}

    def step_back(done: jax.Array, slopes: tuple[dict, _State]) -> tuple[dict, _State]:
        index = count - 1 - done
        place, offset = jnp.divmod(index, _stride(count))
        state = jax.tree.map(lambda rows: rows[place], kept)
        state = lax.fori_loop(index - offset, index, lambda i, state: step(captured, i, state)[0], state)
        _, pull_back = jax.vjp(
            lambda floats, state: step([floats.get(at, x) for at, x in enumerate(captured)], index, state),
            floats,
            state,
        )
        of_floats, of_state = pull_back((slopes[1], of_sums))
        return jax.tree.map(jnp.add, slopes[0], of_floats), of_state

    start = jax.tree.map(jnp.zeros_like, floats), jax.tree.map(lambda rows: jnp.zeros_like(rows[0]), kept)
    of_floats, of_state = lax.fori_loop(jnp.zeros_like(count), count, step_back, start)
    return [of_floats.get(at) for at in range(len(captured))], None, of_state, None


_sum.defvjp(_forward, _backward)
