"""Derivative rules that `jax.custom_jvp` alone cannot state."""

from collections.abc import Callable
from typing import Any, NoReturn, TypeVar

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

_Result = TypeVar("_Result")


def without_slopes(fn: Callable[..., _Result], refusal: str) -> jax.custom_jvp[_Result]:
    """`fn`, which raises `NotImplementedError(refusal)` if it is differentiated."""
    wrapped = jax.custom_jvp(fn)

    def refuse(primals: object, tangents: object) -> NoReturn:
        raise NotImplementedError(refusal)

    wrapped.defjvp(refuse)
    return wrapped


def held_still(tree: _Result) -> _Result:
    """`lax.stop_gradient`, for a pytree that may hold a user's integers and keys."""
    return jax.tree.map(
        lambda x: jax.lax.stop_gradient(x) if jnp.issubdtype(jnp.result_type(x), jnp.floating) else x, tree
    )


def without_tangents(tree: _Result) -> _Result:
    """`held_still` outside a program, where what is concrete stays as it is, and compiles nothing."""
    return jax.tree.map(lambda x: held_still(x) if isinstance(x, jax.core.Tracer) else x, tree)


def times_change(slope: jax.typing.ArrayLike, change: jax.Array) -> jax.Array:
    """`slope * change` in a derivative rule, but 0 where the change is 0, even if the slope is NaN.

    A Jacobian moves one input or output at a time, with zeros for the rest. A plain product would
    spread one refused derivative over all the others.
    """
    return _product.bind(jnp.broadcast_to(jnp.asarray(slope, change.dtype), change.shape), change)


@jax.jit
def _multiply(slope: jax.Array, change: jax.Array) -> jax.Array:
    return jnp.where(change == 0, change, slope * change)


def _transposed(cotangent: jax.Array, slope: Any, change: Any) -> tuple[Any, Any]:
    """The slope is the unknown only in a second derivative."""
    is_zero = isinstance(cotangent, ad.Zero)
    if ad.is_undefined_primal(slope):
        return ad.Zero(slope.aval) if is_zero else _product.bind(cotangent, change), None
    return None, ad.Zero(change.aval) if is_zero else _product.bind(slope, cotangent)


def _batched(operands: tuple[jax.Array, ...], axes: tuple[int | None, ...]) -> tuple[jax.Array, int]:
    size = next(x.shape[axis] for x, axis in zip(operands, axes, strict=True) if axis is not None)
    return _product.bind(*(batching.bdim_at_front(x, axis, size) for x, axis in zip(operands, axes, strict=True))), 0


_product = Primitive("times_change")
_product.def_impl(_multiply)
_product.def_abstract_eval(lambda slope, change: change.update(weak_type=False))
mlir.register_lowering(_product, mlir.lower_fun(_multiply, multiple_results=False))
ad.defjvp(
    _product, lambda move, _, change: times_change(move, change), lambda move, slope, _: times_change(slope, move)
)
ad.primitive_transposes[_product] = _transposed
batching.primitive_batchers[_product] = _batched
