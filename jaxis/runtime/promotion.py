"""JAX's default promotion rules for jaxis's own code, whichever rules the user has set."""

import contextlib
from collections.abc import Iterator

import jax


@contextlib.contextmanager
def standard_promotion() -> Iterator[None]:
    """Allow implicit promotion of ranks and types. A context manager, or, as `@standard_promotion()`, a decorator.

    JAX calls a derivative rule after the entry point has returned, so such a rule needs it too.
    """
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        yield
