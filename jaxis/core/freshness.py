"""Noticing that a function now reads other values than when it was traced.

JAX caches a trace by function. A payoff that reads a global strike would keep its first strike.
"""

import functools
import numbers
import types
import weakref
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
import numpy as np

_T = TypeVar("_T")
_DEPTH = 5
_MOST_ENTRIES = 64  # of one container
_LIBRARIES = ("builtins", "jax", "jaxlib", "numpy", "scipy", "functools")


class _Identity:
    """Equal for one live object. An `id` alone could be reused by the next."""

    def __init__(self, value: Any) -> None:
        self._reference = weakref.ref(value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Identity) and self._reference() is other._reference()


def _names(code: types.CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _names(constant)


def _reachable(value: Any) -> dict[Any, Any]:
    """What `value` can read, by name."""
    if isinstance(value, types.FunctionType):
        if (value.__module__ or "").partition(".")[0] in _LIBRARIES:
            return {}
        reads = {name: value.__globals__[name] for name in _names(value.__code__) if name in value.__globals__}
        return reads | dict(enumerate(value.__closure__ or ()))
    if isinstance(value, types.CellType):
        try:
            return {0: value.cell_contents}
        except ValueError:  # not yet assigned
            return {}
    if isinstance(value, types.MethodType):
        return {"self": value.__self__, "function": value.__func__}
    if isinstance(value, functools.partial):
        return {"function": value.func, **dict(enumerate(value.args)), **value.keywords}
    if isinstance(value, types.ModuleType | type) or type(value).__module__.startswith(("jax", "numpy")):
        return {}
    entries = value if isinstance(value, list | tuple | dict) else getattr(value, "__dict__", {})
    if len(entries) > _MOST_ENTRIES:
        return {}
    return dict(entries) if isinstance(entries, dict) else dict(enumerate(entries))


def _snapshot(value: Any, place: tuple[Any, ...] = ()) -> Iterator[tuple[tuple[Any, ...], Any]]:
    if isinstance(value, numbers.Number | str):
        yield place, repr(value)
    elif isinstance(value, np.ndarray):
        yield place, (value.shape, hash(value.tobytes()))
    elif isinstance(value, jax.Array | types.FunctionType):
        yield place, _Identity(value)
    if len(place) < _DEPTH:
        for name, entry in _reachable(value).items():
            yield from _snapshot(entry, (*place, name))


_stand_ins: weakref.WeakKeyDictionary[Any, tuple[Any, dict[Any, Any]]] = weakref.WeakKeyDictionary()


def with_fresh(fn: Callable[..., Any], trace: Callable[[Callable[..., Any]], _T]) -> _T:
    """Call `trace` on a stand-in for `fn`, which stays the same while what `fn` reads does."""
    try:
        stand_in, known = _stand_ins.get(fn, (None, {}))
    except TypeError:
        return trace(fn)
    before = dict(_snapshot(fn))
    if stand_in is not None and all(place in before and before[place] == known[place] for place in known):
        return trace(stand_in)
    reference = weakref.ref(fn)

    def fresh(*args: Any) -> Any:
        return reference()(*args)  # type: ignore[misc]

    fresh.__name__ = getattr(fn, "__name__", "fn")
    result = trace(fresh)
    # What the function itself changes, such as a counter, is no input.
    _stand_ins[fn] = fresh, {place: token for place, token in _snapshot(fn) if before.get(place) == token}
    return result
