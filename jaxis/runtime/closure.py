"""A user's function as it is at this moment: a traced program, and the arrays that it closes over.

A function may read globals, lists or a network that have changed since the last call. So it is traced on
every call, and what is compiled is keyed on what that trace holds.
"""

import contextlib
from collections.abc import Callable, Hashable, Iterator
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax.extend.core import ClosedJaxpr, Jaxpr

from jaxis.core.tree import Tree, static
from jaxis.runtime.jaxprs import fingerprint, fingerprint_with_values, has_own_slopes, numbers_made
from jaxis.runtime.promotion import callers_promotion

_NEEDS_A_VALUE = (jax.errors.ConcretizationTypeError, jax.errors.TracerArrayConversionError)


class _Trace:
    """Equal to any other that computes the same, and has the same derivatives."""

    def __init__(self, program: ClosedJaxpr, result: Any) -> None:
        self.jaxpr: Jaxpr = program.jaxpr
        self.result = result
        self._key = jax.tree.structure(result), fingerprint(program.jaxpr), _slopes_fingerprint(program)
        self._hash = hash(self._key)

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, _Trace) and self._key == other._key)

    def __hash__(self) -> int:
        return self._hash


def _slopes_fingerprint(program: ClosedJaxpr) -> Hashable:
    jaxpr = program.jaxpr
    if not has_own_slopes(jaxpr):
        return None

    def pull_back(captured: list[jax.Array], arguments: list[jax.Array]) -> object:
        def float_results(*inputs: list[jax.Array]) -> list[jax.Array]:
            results = jax.core.eval_jaxpr(jaxpr, inputs[0], *inputs[1])
            return [x for x in results if jnp.issubdtype(jnp.result_type(x), jnp.floating)]

        results, backward = jax.vjp(float_results, captured, arguments)
        return backward(results)

    try:
        slopes = jax.make_jaxpr(pull_back)(list(program.consts), [_example(var.aval) for var in jaxpr.invars])
    except Exception:  # it has no derivative, and says so again if one is asked for
        return None
    return fingerprint_with_values(slopes)


def _example(aval: jax.core.ShapedArray) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(aval.shape, aval.dtype, weak_type=aval.weak_type)


class Closure(Tree):
    """With the captured values as leaves, `jit`, `vmap` and the derivative rules all see them."""

    captured: tuple[jax.Array, ...]
    _trace: _Trace = static()

    @classmethod
    def of(cls, name: str, fn: Callable[..., Any], *examples: object) -> Self:
        """Trace `fn` on arguments of these shapes. `name` is what the user calls it."""
        with _explained(name), callers_promotion():
            # A new function, since JAX would reuse its last trace of `fn` itself.
            program, result = jax.make_jaxpr(lambda *args: fn(*args), return_shape=True)(*examples)
        return cls(captured=tuple(program.consts), _trace=_Trace(program, result))

    def __call__(self, *args: object) -> Any:
        results = jax.core.eval_jaxpr(self._trace.jaxpr, self.captured, *jax.tree.leaves(args))
        return jax.tree.unflatten(jax.tree.structure(self._trace.result), results)

    @property
    def result_shapes(self) -> Any:
        return self._trace.result

    def numbers_made(self, n_shared: int) -> int:
        """By one call, from the arguments' leaves after the first `n_shared`, which all paths have in common."""
        return numbers_made(self._trace.jaxpr, set(self._trace.jaxpr.invars[n_shared:]))

    def check_result(self, name: str, shape: tuple[int, ...], what: str) -> Self:
        """It must be one real array of this shape."""
        result = self._trace.result
        if not isinstance(result, jax.ShapeDtypeStruct):
            raise TypeError(f"`{name}` must return {what}, got {type(result).__name__}.")
        if result.shape != shape:
            raise ValueError(f"`{name}` must return {what}, with shape {shape}; got shape {result.shape}.")
        if jnp.issubdtype(result.dtype, jnp.complexfloating):
            raise TypeError(f"`{name}` must return real numbers. Take the real and imaginary parts in turn.")
        return self


@contextlib.contextmanager
def _explained(name: str) -> Iterator[None]:
    try:
        yield
    except _NEEDS_A_VALUE as error:
        raise TypeError(
            f"`{name}` must be written in `jax.numpy`: `jnp.maximum` for `max`, `jnp.where` for `if`, "
            "and no NumPy or `math` on its arguments."
        ) from error
