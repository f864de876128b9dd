"""JAX's usual rules of promotion for our own code, whatever the caller has set for theirs."""

import contextlib
import contextvars
from collections.abc import Iterator

import jax

_callers_rules: contextvars.ContextVar[tuple[str, str] | None] = contextvars.ContextVar("rules", default=None)


def _current_rules() -> tuple[str, str]:
    return jax.numpy_rank_promotion.value, jax.numpy_dtype_promotion.value


@contextlib.contextmanager
def _promotion(rank: str, dtype: str) -> Iterator[None]:
    with jax.numpy_rank_promotion(rank), jax.numpy_dtype_promotion(dtype):
        yield


@contextlib.contextmanager
def standard_promotion() -> Iterator[None]:
    """JAX calls a derivative rule after the entry point has returned, so such a rule needs this too."""
    token = _callers_rules.set(_callers_rules.get() or _current_rules())
    try:
        with _promotion("allow", "standard"):
            yield
    finally:
        _callers_rules.reset(token)


def callers_promotion() -> contextlib.AbstractContextManager[None]:
    """Back to the caller's rules, for the caller's code."""
    return _promotion(*_callers_rules.get() or _current_rules())
