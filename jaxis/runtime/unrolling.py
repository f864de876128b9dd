"""Writing out what a block does along its short axes, so that an accelerator keeps a path in registers.

XLA ends a kernel at each product of matrices and each sum, and puts what it has into memory. Here a small array
with the paths on its last axis becomes a table of *rows*, each a vector over the paths. Products, sums and
short loops then become arithmetic on whole rows, all of which XLA can fuse. All else gets whole arrays.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal, Var

from jaxis.runtime.jaxprs import array_type, bind, equations, scan_counts

_Result = TypeVar("_Result")
_MOST_ROWS = 16  # of one array; the time to compile grows faster than the rows
_MOST_IN_A_LOOP = 2048  # operations, over all its turns
_ELEMENTWISE = frozenset(
    """add add_any sub mul div rem pow max min and or xor not eq ne lt le gt ge select_n clamp neg abs sign exp expm1
    log log1p sqrt rsqrt square integer_pow is_finite floor ceil tanh logistic convert_element_type
    bitcast_convert_type shift_left shift_right_arithmetic shift_right_logical""".split()  # noqa: SIM905
)
_IDLE = frozenset(("stored", "reduce_precision", "stop_gradient", "copy"))  # once derivatives have been taken
_REDUCTIONS: dict[str, Callable[[jax.Array, jax.Array], jax.Array]] = {
    **dict.fromkeys(("reduce_sum", "total"), lax.add),
    "reduce_max": lax.max,
    "reduce_min": lax.min,
    "reduce_or": lax.bitwise_or,
    "reduce_and": lax.bitwise_and,
}


class _Rows:
    """An array as a NumPy table of objects, which NumPy can index and reshape."""

    def __init__(self, table: np.ndarray) -> None:
        self.table = table


_Value: TypeAlias = jax.Array | _Rows


def unrolled(fn: Callable[..., _Result], n_paths: int) -> Callable[..., _Result]:
    """`fn`, which must not be differentiated afterwards."""

    def call(*args: object) -> _Result:
        program, result = jax.make_jaxpr(fn, return_shape=True)(*args)
        outputs = _Unroller(n_paths).run(program, jax.tree.leaves(args))
        return jax.tree.unflatten(jax.tree.structure(result), map(_whole, outputs))

    return call


def _table(entries: Sequence[jax.Array], shape: tuple[int, ...]) -> np.ndarray:
    table = np.empty(len(entries), object)
    for place, entry in enumerate(entries):
        table[place] = entry
    return table.reshape(shape)


def _each(fn: Callable[..., jax.Array], *tables: np.ndarray) -> np.ndarray:
    """`fn` of the tables' entries, broadcast. It is called once for each different set of them."""
    tables, done, results = np.broadcast_arrays(*tables), {}, []
    for entries in zip(*(table.flat for table in tables), strict=True):
        if (key := tuple(map(id, entries))) not in done:
            done[key] = fn(*entries)
        results.append(done[key])
    return _table(results, tables[0].shape)


def _reduced(join: Callable[[jax.Array, jax.Array], jax.Array], table: np.ndarray, axes: Sequence[int]) -> np.ndarray:
    table = np.moveaxis(table, axes, range(len(axes)))
    terms = table.reshape(-1, *table.shape[len(axes) :])
    return functools.reduce(functools.partial(_each, join), (terms[k, ...] for k in range(len(terms))))


def _whole(value: _Value) -> jax.Array:
    if not isinstance(value, _Rows):
        return value
    return jnp.stack(list(value.table.flat)).reshape(*value.table.shape, -1)


def _entries(array: jax.Array, shape: tuple[int, ...]) -> np.ndarray:
    """The table of an array's entries along its leading axes, which have this shape."""
    flat = jnp.reshape(array, (math.prod(shape), *jnp.shape(array)[len(shape) :]))
    return _table(jnp.unstack(flat), shape)


class _Unroller:
    """A rule returns None to leave its operation as it is."""

    def __init__(self, n_paths: int) -> None:
        self.n_paths = n_paths
        self._split: dict[int, tuple[jax.Array, np.ndarray]] = {}

    def run(self, program: ClosedJaxpr, inputs: Sequence[_Value]) -> list[_Value]:
        jaxpr = program.jaxpr
        known: dict[Var, _Value] = dict(zip((*jaxpr.constvars, *jaxpr.invars), (*program.consts, *inputs), strict=True))

        def read(var: Var | Literal) -> _Value:
            return var.val if isinstance(var, Literal) else known[var]

        for equation in jaxpr.eqns:
            known.update(zip(equation.outvars, self.apply(equation, list(map(read, equation.invars))), strict=True))
        return list(map(read, jaxpr.outvars))

    def apply(self, equation: JaxprEqn, inputs: list[_Value]) -> Sequence[_Value]:
        name, settings = equation.primitive.name, equation.params
        if name in _IDLE and (name != "reduce_precision" or settings["mantissa_bits"] >= 23):
            return inputs
        if name in ("jit", "custom_jvp_call"):
            return self.run(settings["jaxpr" if name == "jit" else "call_jaxpr"], inputs)
        if name == "scan" and (outputs := self._scan(equation, inputs)) is not None:
            return outputs
        if equation.outvars and all(map(self._fits, equation.outvars)):
            rule = "elementwise" if name in _ELEMENTWISE else "reduction" if name in _REDUCTIONS else name
            table = getattr(self, f"_{rule}_rule", lambda *_: None)(equation, *inputs)
            if table is not None:
                return list(map(_Rows, table if equation.primitive.multiple_results else [table]))
        return bind(equation, *map(_whole, inputs))

    def _fits(self, var: Var | Literal) -> bool:
        shape: Sequence[int] = getattr(var.aval, "shape", ())
        is_plain = bool(shape) and not jnp.issubdtype(array_type(var).dtype, jax.dtypes.extended)
        return is_plain and shape[-1] == self.n_paths and 0 < math.prod(shape[:-1]) <= _MOST_ROWS

    def _rows(self, value: _Value) -> np.ndarray:
        """A row of an array that all paths share has one number."""
        if isinstance(value, _Rows):
            return value.table
        if jnp.ndim(value) == 0:
            return _table([value], ())
        if id(value) not in self._split:
            self._split[id(value)] = value, _entries(value, jnp.shape(value)[:-1])
        return self._split[id(value)][1]

    def _elementwise_rule(self, equation: JaxprEqn, *inputs: _Value) -> np.ndarray | None:
        if not any(isinstance(value, _Rows) for value in inputs):
            return None

        def on_rows(*rows: jax.Array) -> jax.Array:
            return jnp.broadcast_to(bind(equation, *rows)[0], self.n_paths)

        return _each(on_rows, *map(self._rows, inputs))

    def _reduction_rule(self, equation: JaxprEqn, value: _Value) -> np.ndarray | None:
        axes, (source,) = equation.params["axes"], equation.invars
        if not self._fits(source) or not axes or array_type(source).ndim - 1 in axes:
            return None
        return _reduced(_REDUCTIONS[equation.primitive.name], self._rows(value), axes)

    def _cumsum_rule(self, equation: JaxprEqn, value: _Value) -> np.ndarray | None:
        axis, step = equation.params["axis"], -1 if equation.params["reverse"] else 1
        if axis == array_type(equation.outvars[0]).ndim - 1:
            return None
        sums = np.moveaxis(self._rows(value), axis, 0)[::step].copy()
        for k in range(1, len(sums)):
            sums[k, ...] = _each(lax.add, sums[k - 1, ...], sums[k, ...])
        return np.moveaxis(sums[::step], 0, axis)

    def _dot_general_rule(self, equation: JaxprEqn, matrix: _Value, rows: _Value) -> np.ndarray | None:
        """Of a matrix that all paths share, on the left."""
        (summed, batched), (left, right) = equation.params["dimension_numbers"], map(array_type, equation.invars)
        result = array_type(equation.outvars[0])
        is_usual = left.dtype == right.dtype == result.dtype and right.ndim - 1 not in (*summed[1], *batched[1])
        if isinstance(matrix, _Rows) or not (is_usual and self._fits(equation.invars[1])):
            return None

        def as_stack(table: np.ndarray, side: int) -> np.ndarray:
            """With the axes (batch, summed, free)."""
            first = (*batched[side], *summed[side])
            sizes = (math.prod(table.shape[axis] for axis in axes[side]) for axes in (batched, summed))
            return np.moveaxis(table, first, range(len(first))).reshape(*sizes, -1)

        factors = as_stack(_entries(matrix, left.shape), 0)[..., None], as_stack(self._rows(rows), 1)[:, :, None]
        return _reduced(lax.add, _each(lax.mul, *factors), [1]).reshape(result.shape[:-1])

    def _broadcast_in_dim_rule(self, equation: JaxprEqn, value: _Value) -> np.ndarray | None:
        return self._spread(equation, value, equation.params["broadcast_dimensions"])

    def _stretch_rule(self, equation: JaxprEqn, value: _Value) -> np.ndarray | None:
        kept = [axis for axis in range(len(equation.params["shape"])) if axis not in equation.params["axes"]]
        return self._spread(equation, value, kept)

    def _spread(self, equation: JaxprEqn, value: _Value, kept: Sequence[int]) -> np.ndarray | None:
        shape = equation.params["shape"]
        if not self._fits(equation.invars[0]) or list(kept) != sorted(kept) or kept[-1] != len(shape) - 1:
            return None
        added = [axis for axis in range(len(shape)) if axis not in kept]
        return np.broadcast_to(np.expand_dims(self._rows(value), added), shape[:-1])

    def _reshape_rule(self, equation: JaxprEqn, value: _Value) -> np.ndarray | None:
        if not isinstance(value, _Rows) or (equation.primitive.name == "reshape" and equation.params["dimensions"]):
            return None
        return value.table.reshape(array_type(equation.outvars[0]).shape[:-1])

    _squeeze_rule = _reshape_rule

    def _transpose_rule(self, equation: JaxprEqn, value: _Value) -> np.ndarray | None:
        *order, last = equation.params["permutation"]
        return value.table.transpose(order) if isinstance(value, _Rows) and last == len(order) else None

    def _slice_rule(self, equation: JaxprEqn, value: _Value) -> np.ndarray | None:
        starts, stops, strides = (equation.params[name] for name in ("start_indices", "limit_indices", "strides"))
        cuts = tuple(map(slice, starts[:-1], stops, strides or [1] * len(stops)))
        return value.table[*cuts, ...] if isinstance(value, _Rows) else None  # type: ignore[arg-type]

    def _unstack_rule(self, equation: JaxprEqn, value: _Value) -> list[np.ndarray] | None:
        if not isinstance(value, _Rows) or equation.params["axis"] == value.table.ndim:
            return None
        table = np.moveaxis(value.table, equation.params["axis"], 0)
        return [table[k, ...] for k in range(len(table))]

    def _concatenate_rule(self, equation: JaxprEqn, *pieces: _Value) -> np.ndarray | None:
        is_stack = equation.primitive.name == "stack"
        axis = equation.params["axis" if is_stack else "dimension"]
        if axis == array_type(equation.outvars[0]).ndim - 1:
            return None
        return (np.stack if is_stack else np.concatenate)(list(map(self._rows, pieces)), axis)

    _stack_rule = _concatenate_rule

    def _pad_rule(self, equation: JaxprEqn, value: _Value, filling: jax.Array) -> np.ndarray | None:
        *widths, last = equation.params["padding_config"]
        if any(last) or any(min(low, high) < 0 or between for low, high, between in widths):
            return None
        inner, shape = self._rows(value), array_type(equation.outvars[0]).shape[:-1]
        table = _table([jnp.broadcast_to(filling, self.n_paths)] * math.prod(shape), shape)
        table[*(slice(low, low + size) for (low, *_), size in zip(widths, inner.shape, strict=True)), ...] = inner  # type: ignore[index]
        return table

    def _scan(self, equation: JaxprEqn, inputs: list[_Value]) -> list[_Value] | None:
        body, length = equation.params["jaxpr"], equation.params["length"]
        n_constants, n_carried = scan_counts(equation)
        is_short = 0 < length * sum(1 for _ in equations(body.jaxpr)) <= _MOST_IN_A_LOOP
        if not (is_short and all(map(self._fits, equation.outvars))):
            return None
        n_whole, order = n_constants + n_carried, range(length)[:: -1 if equation.params["reverse"] else 1]
        carried, results = inputs[n_constants:n_whole], {}
        for k in order:
            current = [_Rows(x.table[k, ...]) if isinstance(x, _Rows) else x[k] for x in inputs[n_whole:]]
            outputs = self.run(body, [*inputs[:n_constants], *carried, *current])
            carried, results[k] = outputs[:n_carried], map(self._rows, outputs[n_carried:])
        return [*carried, *(_Rows(np.stack(tables)) for tables in zip(*map(results.get, range(length)), strict=True))]
