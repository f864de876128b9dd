"""A user's function, split into a fixed program and the arrays that it closes over."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxis.core.freshness import with_fresh
from jaxis.core.tree import Tree, static


class Closure(Tree):
    """With the captured values as leaves, `jit`, `vmap` and the derivative rules all see them."""

    captured: tuple[Any, ...]
    program: Any = static()

    @classmethod
    def of(cls, name: str, fn: Callable[..., Any], args: Any, shape: tuple[int, ...], what: str) -> "Closure":
        """Trace `fn(*args)`, which must return one real array of this shape.

        The same function, reading the same values, gives the same program, and so compiles once.
        """
        try:
            traced, result = with_fresh(fn, lambda fresh: jax.make_jaxpr(fresh, return_shape=True)(*args))
        except (jax.errors.ConcretizationTypeError, jax.errors.TracerArrayConversionError) as error:
            raise TypeError(
                f"`{name}` must be written in `jax.numpy`: `jnp.maximum` for `max`, `jnp.where` for `if`, "
                "and no NumPy or `math` on its arguments."
            ) from error
        if not isinstance(result, jax.ShapeDtypeStruct):
            raise TypeError(f"`{name}` must return {what}, got {type(result).__name__}.")
        if result.shape != shape:
            raise ValueError(f"`{name}` must return {what}, with shape {shape}; got shape {result.shape}.")
        if jnp.issubdtype(result.dtype, jnp.complexfloating):
            raise TypeError(f"`{name}` must return real numbers. Take the real and imaginary parts in turn.")
        return cls(captured=tuple(traced.consts), program=traced.jaxpr)

    def __call__(self, *args: Any) -> jax.Array:
        (result,) = jax.core.eval_jaxpr(self.program, self.captured, *jax.tree.leaves(args))
        return jnp.asarray(result, dtype=float)
