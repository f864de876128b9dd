"""A sum whose length is known only at run time, and that still has every derivative."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_derivatives import SymbolicZero

Term = Callable[[jax.Array, Any, list[jax.Array]], jax.Array]


def summed(term: Term) -> Callable[[jax.Array, Any, list[jax.Array]], jax.Array]:
    """`(count, fixed, scalars) -> sum of term(i, fixed, scalars) for i < count`, differentiable in `scalars`.

    Reverse mode cannot pass through such a loop. But the slopes of a sum are a sum of the same kind.
    """

    @jax.custom_jvp
    def total(count: jax.Array, fixed: Any, scalars: list[jax.Array]) -> jax.Array:
        term_once = jax.jit(term)  # so that the shape costs no second trace
        shape = term_once.eval_shape(count, fixed, scalars)
        start = jnp.zeros(shape.shape, shape.dtype)
        return lax.fori_loop(jnp.zeros_like(count), count, lambda i, s: s + term_once(i, fixed, scalars), start)

    def total_jvp(primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
        moves = {at: move for at, move in enumerate(tangents[2]) if not isinstance(move, SymbolicZero)}
        if not moves:
            value = total(*primals)
            return value, jnp.zeros_like(value)

        def with_slopes(index: jax.Array, fixed: Any, scalars: list[jax.Array]) -> jax.Array:
            def of_moving(moving: jax.Array) -> tuple[jax.Array, jax.Array]:
                changed = dict(zip(moves, moving, strict=True))
                value = term(index, fixed, [changed.get(at, x) for at, x in enumerate(scalars)])
                return value, value

            slopes, value = jax.jacfwd(of_moving, has_aux=True)(jnp.stack([scalars[at] for at in moves]))
            return jnp.concatenate([value[..., None], slopes], axis=-1)

        both = summed(with_slopes)(*primals)
        return both[..., 0], jnp.sum(both[..., 1:] * jnp.stack(list(moves.values())), axis=-1)

    total.defjvp(total_jvp, symbolic_zeros=True)
    return total
