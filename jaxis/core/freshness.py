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
_MOST_ENTRIES = 64  # of one container; of a longer one, only the numbers are watched
_LIBRARIES = ("builtins", "jax", "jaxlib", "numpy", "scipy", "pandas", "chex", "jaxis", "functools")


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


def _is_library(module: Any) -> bool:
    return str(module).partition(".")[0] in _LIBRARIES


def _globals(fn: types.FunctionType) -> dict[Any, Any]:
    """Those that the code names, in its own module or in one that it imports."""
    if _is_library(fn.__globals__.get("__name__")):
        return {}
    names = set(_names(fn.__code__))
    reads: dict[Any, Any] = {name: fn.__globals__[name] for name in names & fn.__globals__.keys()}
    modules = [value for value in reads.values() if isinstance(value, types.ModuleType)]
    for module in (module for module in modules if not _is_library(module.__name__)):
        reads |= {(module.__name__, name): vars(module)[name] for name in names & vars(module).keys()}
    return reads


def _attributes(value: Any) -> dict[str, Any]:
    """Of a class or an instance, with those that it inherits."""
    kinds = (value if isinstance(value, type) else type(value)).__mro__
    owners = [kind for kind in reversed(kinds) if not _is_library(kind.__module__)]
    found = {name: entry for owner in owners for name, entry in vars(owner).items()}
    if not isinstance(value, type):
        slots = [name for name, entry in found.items() if isinstance(entry, types.MemberDescriptorType)]
        found |= {name: getattr(value, name, None) for name in slots} | getattr(value, "__dict__", {})
    return {name: entry for name, entry in found.items() if name == "__call__" or not name.startswith("__")}


def _reachable(value: Any) -> dict[Any, Any]:
    """What `value` can read, by name."""
    if isinstance(value, types.FunctionType):
        return _globals(value) | dict(enumerate((*(value.__closure__ or ()), *(value.__defaults__ or ()))))
    if isinstance(value, types.CellType):
        try:
            return {0: value.cell_contents}
        except ValueError:  # not yet assigned
            return {}
    if isinstance(value, types.MethodType):
        return {"self": value.__self__, "function": value.__func__}
    if isinstance(value, functools.partial):
        return {"function": value.func, **dict(enumerate(value.args)), **value.keywords}
    if type(value).__module__.startswith("pandas") and hasattr(value, "to_numpy"):
        return {"values": value.to_numpy()}
    if isinstance(value, types.ModuleType) or type(value).__module__.startswith(("jax", "numpy", "pandas")):
        return {}
    if not isinstance(value, list | tuple | dict):
        return _attributes(value)
    entries = dict(value) if isinstance(value, dict) else dict(enumerate(value))
    if len(entries) > _MOST_ENTRIES:
        return {name: entry for name, entry in entries.items() if isinstance(entry, numbers.Number)}
    return entries


def _snapshot(value: Any, place: tuple[Any, ...] = ()) -> Iterator[tuple[tuple[Any, ...], Any]]:
    if isinstance(value, numbers.Number | str):
        yield place, repr(value)
        return
    if isinstance(value, np.ndarray) and value.dtype == object:
        yield place, hash(str(value.tolist()))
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
