"""A sum whose length is known only at run time, and that still has every derivative."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jax.flatten_util import ravel_pytree

from jaxis.runtime.promotion import standard_promotion


def loop_sum(term: Callable[[jax.Array], jax.Array], count: jax.Array) -> jax.Array:
    """The sum of `term(i)` for `i < count`, differentiable in all that `term` closes over.

    Reverse mode cannot pass through such a loop. But the slopes of a sum are a sum of the same kind.
    """
    program, shape = jax.make_jaxpr(term, return_shape=True)(count)
    jaxpr = program.jaxpr

    def evaluate(index: jax.Array, inputs: list[jax.Array]) -> jax.Array:
        return jax.core.eval_jaxpr(jaxpr, inputs, index)[0]

    @jax.custom_jvp
    def total(count: jax.Array, inputs: list[jax.Array]) -> jax.Array:
        start = jnp.zeros(shape.shape, shape.dtype)
        return lax.fori_loop(jnp.zeros_like(count), count, lambda i, sum_: sum_ + evaluate(i, inputs), start)

    @standard_promotion()
    def total_jvp(
        primals: tuple[jax.Array, list[jax.Array]], tangents: tuple[jax.Array, list[jax.Array]]
    ) -> tuple[jax.Array, jax.Array]:
        count, inputs = primals
        changes = {at: change for at, change in enumerate(tangents[1]) if _is_moving(change)}
        if not changes:
            value = total(count, inputs)
            return value, jnp.zeros_like(value)

        def with_slopes(index: jax.Array) -> jax.Array:
            point, unravel = ravel_pytree({at: inputs[at] for at in changes})

            def twice(point: jax.Array) -> tuple[jax.Array, jax.Array]:
                moving = unravel(point)
                value = evaluate(index, [moving.get(at, x) for at, x in enumerate(inputs)])
                return value, value

            slopes, value = jax.jacfwd(twice, has_aux=True)(point)
            return jnp.concatenate([value[..., None], slopes], axis=-1)

        both = loop_sum(with_slopes, count)
        return both[..., 0], jnp.sum(both[..., 1:] * ravel_pytree(changes)[0], axis=-1)

    total.defjvp(total_jvp, symbolic_zeros=True)
    return total(count, list(program.consts))


def _is_moving(tangent: jax.Array | SymbolicZero) -> bool:
    return not isinstance(tangent, SymbolicZero) and tangent.dtype != jax.dtypes.float0
