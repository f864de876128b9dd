"""`vmap` that keeps the paths on the last axis.

`jax.vmap` moves the batch axis to the front at the first broadcast. A CPU then vectorises over a
handful of assets, not over paths, and a ten-asset barrier takes five times as long. So a function
of one path is traced, and batched an operation at a time: the few operations whose own rule would
move the axis have a rule here, and `jax.vmap` does all others.

Those rules only add an axis, which is what `jax.vmap` does to pure operations of `lax` on the usual
types. A function with anything else in it, such as a callback, a ref or bfloat16, goes to `jax.vmap` whole.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Primitive, Var

from jaxis.core.tree import is_traced
from jaxis.runtime.fusion import MOST_WRITTEN_OUT, stored, stretch, total, unfused
from jaxis.runtime.jaxprs import array_type, bind, equations, scan_counts
from jaxis.runtime.loops import Loops

_Result = TypeVar("_Result")
_USUAL_TURNS = 4  # of a `while` loop, such as Newton's for the root of a payoff
_TAKING_SCALARS = frozenset("add sub mul div rem pow max min atan2 and or xor eq ne lt le gt ge".split())  # noqa: SIM905
_ELEMENTWISE = _TAKING_SCALARS | frozenset(
    """add_any select_n clamp neg not abs sign exp expm1 log log1p sqrt rsqrt square integer_pow is_finite
    convert_element_type stop_gradient stored""".split()  # noqa: SIM905
)
_PURE = frozenset(value.name for value in vars(lax).values() if isinstance(value, Primitive)) | {
    *(
        "jit",
        "add_any",
        "stack",
        "unstack",
        "tile",
        "stop_gradient",
        "stored",
        "total",
        "stretch",
        "custom_jvp_call",
        "custom_vjp_call",
    ),
}
_USUAL_TYPES = frozenset(map(np.dtype, ("float32", "float64", "int32", "int64", "uint32", "bool")))


class _Value(NamedTuple):
    array: jax.Array
    batched: bool


def vmap_last(
    fn: Callable[..., _Result],
    *args: object,
    n_paths: int,
    on_cpu: bool = True,
    has_slopes: bool = True,
    loops: Loops | None = None,
) -> _Result:
    """The same as `jax.vmap(fn, in_axes=-1, out_axes=-1)(*args)`, in a faster layout.

    `has_slopes` says whether it may be differentiated, which changes only how fast it is.
    If `loops` are straight, so are the `while` loops of `fn`.
    """
    one_path = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[:-1], x.dtype), args)
    program, result = jax.make_jaxpr(fn, return_shape=True)(*one_path)
    if not _is_plain(program.jaxpr):
        return jax.vmap(fn, in_axes=-1, out_axes=-1, axis_size=n_paths)(*args)
    batcher = _Batcher(n_paths, on_cpu, has_slopes, loops or Loops())
    outputs = batcher.run(program, [_Value(leaf, True) for leaf in jax.tree.leaves(args)])
    return jax.tree.unflatten(jax.tree.structure(result), [batcher.spread(value) for value in outputs])


def _is_plain(jaxpr: Jaxpr) -> bool:
    return not jaxpr.effects and all(
        equation.primitive.name in _PURE
        and all(getattr(var.aval, "dtype", None) in _USUAL_TYPES for var in (*equation.invars, *equation.outvars))
        for equation in equations(jaxpr)
    )


def _batched(arrays: Sequence[jax.Array]) -> list[_Value]:
    return [_Value(array, True) for array in arrays]


class _Batcher:
    """Runs a traced program on a block. A rule returns None to leave its operation to `jax.vmap`."""

    def __init__(self, n_paths: int, on_cpu: bool, has_slopes: bool, loops: Loops) -> None:
        self.n_paths, self.on_cpu, self.has_slopes, self.loops = n_paths, on_cpu, has_slopes, loops

    def run_inner(self, program: ClosedJaxpr, inputs: Sequence[_Value]) -> list[_Value]:
        """Within a loop or a branch, from which no report that a loop fell short could get out."""
        return _Batcher(self.n_paths, self.on_cpu, self.has_slopes, Loops()).run(program, inputs)

    def run(self, program: ClosedJaxpr, inputs: Sequence[_Value]) -> list[_Value]:
        jaxpr = program.jaxpr
        known = {var: _Value(x, False) for var, x in zip(jaxpr.constvars, program.consts, strict=True)}
        known.update(zip(jaxpr.invars, inputs, strict=True))

        def read(var: Var | Literal) -> _Value:
            return _Value(var.val, False) if isinstance(var, Literal) else known[var]

        for equation in jaxpr.eqns:
            outputs = self.apply(equation, [read(var) for var in equation.invars])
            known.update(zip(equation.outvars, outputs, strict=True))
        return [read(var) for var in jaxpr.outvars]

    def apply(self, equation: JaxprEqn, inputs: list[_Value]) -> list[_Value]:
        arrays, name = [value.array for value in inputs], equation.primitive.name
        if not any(value.batched for value in inputs):
            return [_Value(array, False) for array in bind(equation, *arrays)]
        rule = getattr(self, "_elementwise" if name in _ELEMENTWISE else f"_{name}", None)
        outputs = rule(equation, inputs) if rule else None
        if outputs is not None:
            return outputs
        axes = [-1 if value.batched else None for value in inputs]
        return _batched(jax.vmap(lambda xs: bind(equation, *xs), in_axes=(axes,), out_axes=-1)(arrays))

    def spread(self, value: _Value, shape: tuple[int, ...] | None = None) -> jax.Array:
        """The value on every path, broadcast to `shape`."""
        rank = jnp.ndim(value.array) - value.batched
        shape = jnp.shape(value.array)[:rank] if shape is None else shape
        axes = (*range(rank), len(shape)) if value.batched else tuple(range(rank))
        wide = (*shape, self.n_paths)
        if value.batched and rank == len(shape):
            if value.array.shape == wide:
                return value.array
            if self.has_slopes:
                return stretch(value.array, wide)
        spread = lax.broadcast_in_dim(value.array, wide, axes)
        return unfused(spread) if self.has_slopes else spread  # its transpose is a sum

    def _elementwise(self, equation: JaxprEqn, inputs: list[_Value]) -> list[_Value]:
        shape, takes_scalars = array_type(equation.outvars[0]).shape, equation.primitive.name in _TAKING_SCALARS

        def operand(value: _Value) -> jax.Array:
            # A scalar that can have no slope needs no broadcast of ours, which would only be more to compile.
            is_bare = takes_scalars and jnp.ndim(value.array) == 0 and not (self.has_slopes and is_traced(value.array))
            return value.array if is_bare else self.spread(value, shape)

        return _batched(bind(equation, *map(operand, inputs)))

    def _broadcast_in_dim(self, equation: JaxprEqn, inputs: list[_Value]) -> list[_Value]:
        shape, axes = equation.params["shape"], equation.params["broadcast_dimensions"]
        if not self.has_slopes or list(axes) != sorted(axes):
            return _batched([lax.broadcast_in_dim(inputs[0].array, (*shape, self.n_paths), (*axes, len(shape)))])
        array = lax.expand_dims(inputs[0].array, [axis for axis in range(len(shape)) if axis not in axes])
        return _batched([stretch(array, (*shape, self.n_paths))])

    def _concatenate(self, equation: JaxprEqn, inputs: list[_Value]) -> list[_Value]:
        return _batched(bind(equation, *map(self.spread, inputs)))

    _stack = _concatenate

    def _reshape(self, equation: JaxprEqn, inputs: list[_Value]) -> list[_Value] | None:
        if equation.params["dimensions"] is not None:
            return None
        return _batched([inputs[0].array.reshape(*equation.params["new_sizes"], self.n_paths)])

    def _squeeze(self, equation: JaxprEqn, inputs: list[_Value]) -> list[_Value]:
        return _batched(bind(equation, inputs[0].array))

    _unstack = _squeeze

    def _transpose(self, equation: JaxprEqn, inputs: list[_Value]) -> list[_Value]:
        order = equation.params["permutation"]
        return _batched([lax.transpose(inputs[0].array, (*order, len(order)))])

    def _dynamic_slice(self, equation: JaxprEqn, inputs: list[_Value]) -> list[_Value] | None:
        if any(index.batched for index in inputs[1:]):
            return None
        array, *starts = (value.array for value in inputs)
        sizes = (*equation.params["slice_sizes"], self.n_paths)
        return _batched([lax.dynamic_slice(array, (*starts, jnp.zeros_like(starts[0])), sizes)])

    def _dot_general(self, equation: JaxprEqn, inputs: list[_Value]) -> list[_Value] | None:
        """Rows of each path times one matrix: a stack of wide products."""
        (rows, matrix), axes = inputs, equation.params["dimension_numbers"]
        if matrix.batched or (rows.array.ndim, matrix.array.ndim) != (3, 2) or axes != (((1,), (0,)), ((), ())):
            return None
        if not rows.array.dtype == matrix.array.dtype == array_type(equation.outvars[0]).dtype:
            return None
        stack = lax.broadcast(matrix.array.T, rows.array.shape[:1])
        precision = equation.params["precision"]
        return _batched(
            [jnp.matmul(stack, rows.array, precision=precision[::-1] if type(precision) is tuple else precision)]
        )

    def _reduce_sum(self, equation: JaxprEqn, inputs: list[_Value]) -> list[_Value]:
        return _batched([total(inputs[0].array, equation.params["axes"])])

    def _reduce_max(self, equation: JaxprEqn, inputs: list[_Value]) -> list[_Value]:
        array, axes = inputs[0].array, equation.params["axes"]
        if self.has_slopes or len(axes) != 1 or not 0 < array.shape[axes[0]] <= MOST_WRITTEN_OUT:
            return _batched([unfused(*bind(equation, unfused(array)))])
        extreme = lax.max if equation.primitive.name == "reduce_max" else lax.min
        return _batched([stored(functools.reduce(extreme, jnp.unstack(array, axis=axes[0])))])

    def _total(self, equation: JaxprEqn, inputs: list[_Value]) -> list[_Value]:
        return self._reduce_sum(equation, inputs)

    _reduce_min = _reduce_max

    def _cumsum(self, equation: JaxprEqn, inputs: list[_Value]) -> list[_Value] | None:
        """A CPU adds a row at a time several times faster than by XLA's windowed sum."""
        array = inputs[0].array
        if not self.on_cpu or equation.params["axis"] != 0 or len(array) <= 1:
            return None
        start, reverse = jnp.zeros_like(array[0]), equation.params["reverse"]
        return _batched([lax.scan(lambda x, row: (x + row,) * 2, start, array, reverse=reverse)[1]])

    def _jit(self, equation: JaxprEqn, inputs: list[_Value]) -> list[_Value]:
        return self.run(equation.params["jaxpr"], inputs)

    def _custom_jvp_call(self, equation: JaxprEqn, inputs: list[_Value]) -> list[_Value] | None:
        types = [array_type(var).dtype for var in (*equation.invars, *equation.outvars)]
        is_usual = all(value.batched for value in inputs) and all(dtype.kind == "f" for dtype in types)
        if not is_usual or equation.params["num_consts"]:
            return None

        @jax.custom_jvp
        def call(*arrays: jax.Array) -> list[jax.Array]:
            return list(map(self.spread, self.run_inner(equation.params["call_jaxpr"], _batched(arrays))))

        one_path = functools.partial(jax.jvp, functools.partial(bind, equation))
        call.defjvp(functools.partial(vmap_last, one_path, n_paths=self.n_paths, on_cpu=self.on_cpu))
        return _batched(call(*(value.array for value in inputs)))

    def _cond(self, equation: JaxprEqn, inputs: list[_Value]) -> list[_Value] | None:
        if inputs[0].batched:
            return None
        names = {inner.primitive.name for branch in equation.params["branches"] for inner in equations(branch.jaxpr)}
        if self.loops.is_straight and names.isdisjoint(("scan", "while")):
            # A branch waits for the host too, and these are cheap enough to take all.
            results = [map(self.spread, self.run(branch, inputs[1:])) for branch in equation.params["branches"]]
            return _batched([lax.select_n(inputs[0].array, *cases) for cases in zip(*results, strict=True)])
        branches = [
            lambda b=b: list(map(self.spread, self.run_inner(b, inputs[1:]))) for b in equation.params["branches"]
        ]
        if self.has_slopes:  # or each branch would fill in zeros for all that the others keep for the way back
            branches = [jax.checkpoint(branch, prevent_cse=False) for branch in branches]
        return _batched(lax.switch(inputs[0].array, branches))

    def _scan(self, equation: JaxprEqn, inputs: list[_Value]) -> list[_Value]:
        body, (n_constants, n_carried) = equation.params["jaxpr"], scan_counts(equation)
        n_whole = n_constants + n_carried
        constants, sequences = inputs[:n_constants], inputs[n_whole:]

        def step(carried: list[jax.Array], rows: list[jax.Array]) -> tuple[list[jax.Array], list[jax.Array]]:
            current = [_Value(row, value.batched) for row, value in zip(rows, sequences, strict=True)]
            outputs = list(map(self.spread, self.run_inner(body, [*constants, *_batched(carried), *current])))
            return outputs[:n_carried], outputs[n_carried:]

        start = list(map(self.spread, inputs[n_constants:n_whole]))
        options = {name: equation.params[name] for name in ("length", "reverse", "unroll")}
        carried, stacked = lax.scan(step, start, [value.array for value in sequences], **options)
        return _batched([*carried, *stacked])

    def _while(self, equation: JaxprEqn, inputs: list[_Value]) -> list[_Value]:
        n_test = equation.params["cond_nconsts"]
        n_constants = n_test + equation.params["body_nconsts"]

        def goes_on(carried: list[jax.Array]) -> jax.Array:
            (flag,) = self.run_inner(equation.params["cond_jaxpr"], [*inputs[:n_test], *_batched(carried)])
            return self.spread(flag)

        def step(carried: list[jax.Array]) -> list[jax.Array]:
            moved = self.run_inner(equation.params["body_jaxpr"], [*inputs[n_test:n_constants], *_batched(carried)])
            active = goes_on(carried)
            leading = range(active.ndim - 1)  # a loop that was itself under `vmap` has a flag for each of its rows
            return [
                lax.select(lax.broadcast_in_dim(active, old.shape, (*leading, old.ndim - 1)), self.spread(new), old)
                for new, old in zip(moved, carried, strict=True)
            ]

        carried = list(map(self.spread, inputs[n_constants:]))
        if not self.loops.is_straight:
            return _batched(lax.while_loop(lambda carried: self.loops.any(goes_on(carried)), step, carried))
        for _ in range(_USUAL_TURNS):
            carried = step(carried)
        self.loops.report(goes_on(carried))
        return _batched(carried)
