"""What can be read off a traced function: its operations, whether it is the same as another, and what it allocates."""

import hashlib
import itertools
import math
from collections.abc import Hashable, Iterator, Sequence
from typing import cast

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var, jaxprs_in_params

_WITH_OWN_SLOPES = ("custom_jvp_call", "custom_vjp_call")


def equations(jaxpr: Jaxpr) -> Iterator[JaxprEqn]:
    """All of them, those within loops and calls too."""
    for equation in jaxpr.eqns:
        yield equation
        for inner in jaxprs_in_params(equation.params):
            yield from equations(inner)


def array_type(atom: Var | Literal) -> jax.core.ShapedArray:
    return cast(jax.core.ShapedArray, atom.aval)


def bind(equation: JaxprEqn, *arrays: jax.Array) -> list[jax.Array]:
    """The equation's operation, on other inputs."""
    result = equation.primitive.bind(*arrays, **equation.primitive.get_bind_params(equation.params))
    return list(result) if equation.primitive.multiple_results else [result]


def scan_counts(equation: JaxprEqn) -> tuple[int, int]:
    """Of a scan's constants and of what it carries. They are found by rank, as JAX versions name them differently."""
    body = equation.params["jaxpr"].jaxpr

    def count_unsliced(outer: Sequence[Var | Literal], inner: Sequence[Var | Literal]) -> int:
        return sum(array_type(a).ndim == array_type(b).ndim for a, b in zip(outer, inner, strict=True))

    n_carried = count_unsliced(equation.outvars, body.outvars)
    return count_unsliced(equation.invars, body.invars) - n_carried, n_carried


def has_own_slopes(jaxpr: Jaxpr) -> bool:
    """Whether it holds a custom derivative rule, which its fingerprint cannot see."""
    return any(equation.primitive.name in _WITH_OWN_SLOPES for equation in equations(jaxpr))


def fingerprint(jaxpr: Jaxpr) -> Hashable:
    """Equal for two traces only if they compute the same from the same inputs."""
    numbers: dict[Var, int] = {}

    def name(atom: Var | Literal) -> Hashable:
        if isinstance(atom, Literal):
            return atom.aval, _content(atom.val)
        return atom.aval, numbers.setdefault(atom, len(numbers))

    def describe(equation: JaxprEqn) -> Hashable:
        settings = equation.params
        if equation.primitive.name in _WITH_OWN_SLOPES:
            settings = {"call_jaxpr": settings["call_jaxpr"]}
        return equation.primitive, _setting(settings), (*map(name, equation.invars),), (*map(name, equation.outvars),)

    inputs = tuple(map(name, (*jaxpr.constvars, *jaxpr.invars)))
    return inputs, tuple(map(describe, jaxpr.eqns)), tuple(map(name, jaxpr.outvars))


def fingerprint_with_values(program: ClosedJaxpr) -> Hashable:
    """The same, with what it closes over."""
    return fingerprint(program.jaxpr), tuple(map(_content, program.consts))


def _content(array: jax.typing.ArrayLike) -> Hashable:
    if isinstance(array, jax.Array):
        return _Same(array)  # it cannot change
    array = np.asarray(array)
    return array.shape, array.dtype, hashlib.blake2b(array.tobytes()).digest()


def _setting(value: object) -> Hashable:
    if isinstance(value, ClosedJaxpr):
        return fingerprint_with_values(value)
    if isinstance(value, Jaxpr):
        return fingerprint(value)
    if isinstance(value, dict):
        return tuple((name, _setting(entry)) for name, entry in value.items())
    if isinstance(value, tuple | list):
        return tuple(map(_setting, value))
    if isinstance(value, np.ndarray):
        return _content(value)
    try:
        hash(value)
    except TypeError:
        return _Same(value)
    return value


class _Same:
    """Equal for one object, which it keeps alive so that no other can take its `id`."""

    def __init__(self, value: object) -> None:
        self.value = value

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Same) and self.value is other.value

    def __hash__(self) -> int:
        return id(self.value)


def numbers_made(jaxpr: Jaxpr, changing: set[Var]) -> int:
    """The sizes of all that is computed from the `changing` inputs, which is what reverse mode may keep."""
    changing, count = set(changing), 0
    for equation in jaxpr.eqns:
        moves = [isinstance(atom, Var) and atom in changing for atom in equation.invars]
        if not any(moves):
            continue
        changing.update(equation.outvars)
        count += sum(math.prod(getattr(var.aval, "shape", ())) for var in equation.outvars)
        for inner in jaxprs_in_params(equation.params):
            inputs = set(inner.invars)
            # In a loop, what starts as a constant may be changing by the next pass.
            if equation.primitive.name != "scan" and len(inputs) == len(moves):
                inputs = set(itertools.compress(inner.invars, moves))
            count += equation.params.get("length", 1) * numbers_made(inner, inputs)
    return count
