"""Doing the part of a loop's body that is the same in every pass, once and beforehand.

XLA would do so too, but only within one program, where a CPU takes as long to compile a product
of two scalars as a kernel that runs over all the paths.
"""

from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
from jax.extend.core import Literal, Var

_Result = TypeVar("_Result")


def hoist(
    fn: Callable[..., _Result],
    shared: object,
    examples: Sequence[object],
    n_paths: int,
    axes: Sequence[tuple[str, int]] = (),
) -> tuple[jax.tree_util.Partial, _Result]:
    """`fn(shared, *args)` as a function of `args` alone, with what depends only on `shared` as its leaves.

    With it come the shapes of its result. Broadcasts over the paths are left in the body, where they cost no memory.
    """
    program, shapes = jax.make_jaxpr(fn, axis_env=axes, return_shape=True)(shared, *examples)
    jaxpr, leaves = program.jaxpr, jax.tree.leaves(shared)
    given, arguments = list(jaxpr.invars[: len(leaves)]), list(jaxpr.invars[len(leaves) :])
    steady, changing, before, body = dict.fromkeys(given), set(arguments), [], []
    for equation in jaxpr.eqns:
        inputs = _variables(equation.invars)
        is_wide = equation.primitive.name == "broadcast_in_dim" and equation.params["shape"][-1:] == (n_paths,)
        makes_arrays = all(isinstance(var.aval, jax.core.ShapedArray) for var in equation.outvars)  # and no refs
        if equation.effects or is_wide or not makes_arrays or not changing.isdisjoint(inputs):
            changing.update(equation.outvars)
            body.append(equation)
            continue
        before.append(equation)
        if any(var in steady for var in inputs):
            steady.update(dict.fromkeys(equation.outvars))
        else:
            body.append(equation)  # a constant, which XLA can fold

    read = {*_variables(jaxpr.outvars), *(var for equation in body for var in _variables(equation.invars))}
    handed = [var for var in steady if var in read]
    prelude = jaxpr.replace(invars=given, eqns=before, outvars=handed)
    rest = jaxpr.replace(invars=handed + arguments, eqns=body)

    def call(values: list[jax.Array], *args: object) -> object:
        outputs = jax.core.eval_jaxpr(rest, program.consts, *values, *jax.tree.leaves(args))
        return jax.tree.unflatten(jax.tree.structure(shapes), outputs)

    return jax.tree_util.Partial(call, jax.core.eval_jaxpr(prelude, program.consts, *leaves)), shapes


def _variables(atoms: Sequence[Var | Literal]) -> list[Var]:
    return [atom for atom in atoms if isinstance(atom, Var)]
