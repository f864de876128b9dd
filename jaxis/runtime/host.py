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
from jaxis.runtime.packing import Packed

_Item = TypeVar("_Item")
_State = TypeVar("_State")
_SMALL = 2**16  # numbers; a call moves so few faster than `jax.device_put` does
_MOST_PRODUCTS, _MOST_UNKNOWNS = 2**11, 6  # for algebra that is written out, to fuse with what is around it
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
    """A trace carries the small arrays as one, since XLA would give each a kernel, and often a copy too."""
    if not is_on_host():
        last = lax.while_loop(
            lambda packed: goes_on(packed.unpacked()),
            lambda packed: Packed.of_small(step(packed.unpacked())),
            Packed.of_small(state),
        )
        return last.unpacked()
    while goes_on(state):
        state = step(state)
    return state


def repeat(step: Callable[[jax.Array, _State], _State], count: jax.Array | int, state: _State) -> _State:
    """`state = step(index, state)` for each index below `count`. A Python count is written out."""
    if isinstance(count, int) or is_on_host():
        return functools.reduce(lambda state, index: step(xp.asarray(index, np.int32), state), range(count), state)
    return lax.fori_loop(jnp.zeros_like(count), count, step, state)


def when(condition: jax.Array, change: Callable[[_State], _State], state: _State) -> _State:
    """`change(state)` if the condition holds, and otherwise `state`.

    A trace makes the change either way, since on an accelerator a branch would wait for the host.
    """
    if not is_on_host():
        return choose(condition, change(state), state)
    return change(state) if condition else state


def on_demand(fn: Callable[[_Item], _State], items: dict[str, _Item]) -> Callable[[str], _State]:
    """From a name to `fn` of its item. A trace takes them side by side, so that it holds `fn` once."""
    if is_on_host():
        return lambda name: fn(items[name])
    results = jax.vmap(fn)(jax.tree.map(lambda *leaves: jnp.stack(leaves), *items.values()))
    return lambda name: jax.tree.map(lambda rows: rows[list(items).index(name)], results)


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
    if is_on_host():  # BLAS would leave its threads spinning on the cores that the next paths need
        return np.einsum("...k,kn->...n" if right.ndim == 2 else "...k,k->...", left, right)  # type: ignore[return-value]
    if right.ndim == 2 and left.size * right.shape[1] <= _MOST_PRODUCTS:
        return jnp.sum(left[..., None] * jnp.broadcast_to(right, (*left.shape[:-1], *right.shape)), axis=-2)
    return jnp.matmul(left, right, precision=lax.Precision.HIGHEST)


def solve(matrix: jax.Array, target: jax.Array) -> jax.Array:
    """Of a positive definite system, which needs no pivoting."""
    if is_on_host() or len(target) > _MOST_UNKNOWNS:
        return xp.linalg.solve(matrix, target)
    rows = [[*jnp.unstack(row), entry] for row, entry in zip(jnp.unstack(matrix), jnp.unstack(target), strict=True)]
    for k in range(len(rows)):  # Gauss-Jordan, dropping each column once it is done
        pivot = [entry / rows[k][0] for entry in rows[k][1:]]
        rows = [[entry - row[0] * share for entry, share in zip(row[1:], pivot, strict=True)] for row in rows]
        rows[k] = pivot
    return jnp.stack([row[0] for row in rows])


def call_back(fn: Callable[..., None], *values: jax.Array) -> None:
    """Hand values to Python."""
    if is_on_host():
        fn(*values)
    else:
        jax.debug.callback(fn, *values)
