"""Code on small arrays that runs in NumPy when it can, and is traced when it must.

Between two programs the stages do only bookkeeping: moments, mixtures, stopping. Compiling it would
take longer than a first price's paths. So it is written once, in `xp` and the loops of this file.
Within `on_host()` those are NumPy and Python. Anywhere else they are `jax.numpy` and `lax`.
"""

import contextlib
import contextvars
import functools
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxis.core.tree import is_traced

_State = TypeVar("_State")
_SMALL = 2**16  # numbers; a call moves so few faster than `jax.device_put` does
_is_on_host = contextvars.ContextVar("is_on_host", default=False)
is_on_host = _is_on_host.get


class _Namespace:
    def __getattr__(self, name: str) -> object:
        return getattr(np if is_on_host() else jnp, name)


if TYPE_CHECKING:
    import jax.numpy as xp
else:
    xp = _Namespace()


def is_inside_jit() -> bool:
    """There, even a new constant is a tracer."""
    return is_traced(jax.device_put(np.zeros((), np.int32)))


@contextlib.contextmanager
def _mode(is_host: bool) -> Iterator[None]:
    token = _is_on_host.set(is_host)
    try:
        yield
    finally:
        _is_on_host.reset(token)


@contextlib.contextmanager
def on_host() -> Iterator[None]:
    """Infinities and NaN are values here, as in JAX, and the transfers are meant."""
    with _mode(True), np.errstate(all="ignore"), jax.transfer_guard("allow"), jax.core.eval_context():
        yield


def traced() -> contextlib.AbstractContextManager[None]:
    """For the body of a program that the host calls."""
    return _mode(False)


def fetch(tree: _State) -> _State:
    """On the host, as NumPy arrays."""

    def fetch_leaf(leaf: jax.Array) -> np.ndarray:
        if isinstance(leaf, jax.Array) and not (leaf.is_fully_addressable or leaf.is_fully_replicated):
            leaf = _gather(leaf.sharding.update(spec=jax.P()))(leaf)  # type: ignore[attr-defined]
        return np.asarray(leaf)

    return jax.tree.map(fetch_leaf, tree) if is_on_host() else tree


def upload(tree: _State) -> _State:
    """Large arrays that several programs will read, moved to the device once."""
    if not is_on_host():
        return tree
    return jax.tree.map(lambda leaf: jax.device_put(leaf) if leaf.size > _SMALL else leaf, tree)


@functools.cache
def _gather(replicated: jax.NamedSharding) -> Callable[[jax.Array], jax.Array]:
    return jax.jit(lambda x: x, out_shardings=replicated)


def while_loop(goes_on: Callable[[_State], jax.Array], step: Callable[[_State], _State], state: _State) -> _State:
    if not is_on_host():
        return lax.while_loop(goes_on, step, state)
    while goes_on(state):
        state = step(state)
    return state


def repeat(step: Callable[[jax.Array, _State], _State], count: jax.Array | int, state: _State) -> _State:
    """`state = step(index, state)` for each index below `count`. A Python count is written out."""
    if isinstance(count, int):
        return functools.reduce(lambda state, index: step(xp.asarray(index, np.int32), state), range(count), state)
    return while_loop(lambda s: s[0] < count, lambda s: (s[0] + 1, step(*s)), (xp.zeros_like(count), state))[1]


def when(condition: jax.Array, change: Callable[[_State], _State], state: _State) -> _State:
    """`change(state)` if the condition holds, and otherwise `state`."""
    if not is_on_host():
        return lax.cond(condition, change, lambda same: same, state)
    return change(state) if condition else state


def choose(condition: jax.Array, chosen: _State, other: _State) -> _State:
    """One of two pytrees."""
    if is_on_host():
        return chosen if condition else other
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, other)


def length(count: jax.Array, most: int) -> int:
    """An array's length for `count` entries: just that on the host, and the most that it can be in a trace."""
    return int(count) if is_on_host() else most


def matmul(left: jax.Array, right: jax.Array) -> jax.Array:
    """At full precision, which is not the default on GPU and TPU."""
    if not is_on_host():
        return jnp.matmul(left, right, precision=lax.Precision.HIGHEST)
    # BLAS would leave its threads spinning on the cores that the next paths need.
    return np.einsum("...k,kn->...n" if right.ndim == 2 else "...k,k->...", left, right)  # type: ignore[return-value]


def call_back(fn: Callable[..., None], *values: jax.Array) -> None:
    """Hand values to Python."""
    if is_on_host():
        fn(*values)
    else:
        jax.debug.callback(fn, *values)
