"""A user's model or payoff may read globals, so its type and leaves do not tell which program it is."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Hashable
from typing import Any, Self

import jax
import jax.numpy as jnp

from jaxis.core.checks import as_leaves
from jaxis.core.record import is_array, is_built_in
from jaxis.core.tree import Tree, is_traced, static
from jaxis.fourier.transfer import to_device
from jaxis.models.model import Model
from jaxis.runtime import host
from jaxis.runtime.jaxprs import fingerprint_with_values
from jaxis.runtime.programs import FOR_NO_PATHS, Options, Program, collector_paused


@dataclasses.dataclass(frozen=True)
class _Skeleton:
    structure: Hashable
    others: tuple[Hashable, ...]  # the leaves that are not arrays, with None for those that are


class CurrentModel(Tree):
    """A user's model as an argument of `jit`, which compiles anew when the model's code has read other values."""

    arrays: list[jax.Array | None]
    skeleton: _Skeleton = static()
    digest: Hashable = static()  # of all that a Fourier price runs of that code; None if it read a tracer

    @classmethod
    def of(cls, model: Model) -> Self:
        leaves, structure = jax.tree.flatten(model)
        skeleton = _Skeleton(structure, tuple(None if is_array(leaf) else leaf for leaf in leaves))
        current = cls(arrays=[leaf if is_array(leaf) else None for leaf in leaves], skeleton=skeleton, digest=None)

        def run(current: CurrentModel) -> tuple[jax.typing.ArrayLike, ...]:
            model = current.model()
            log_moments = model.log_mgf(jnp.zeros((2, 2), complex), jnp.ones(()))
            market = model.carry(jnp.ones(())), model.discount_factor(jnp.ones(()))
            has_moment = model.has_moment(jnp.zeros(2), jnp.ones(()))
            return log_moments, has_moment, *market, model.has_valid_values(), model.is_deterministic()

        program = jax.make_jaxpr(run)(current)
        return current if is_traced(program.consts) else current._replace(digest=fingerprint_with_values(program))

    def model(self) -> Model:
        pairs = zip(self.arrays, self.skeleton.others, strict=True)
        leaves = [other if array is None else array for array, other in pairs]
        return jax.tree.unflatten(self.skeleton.structure, leaves)  # type: ignore[arg-type]


class OfModel:
    """`fn(model, ...)` as a compiled program, for a model of any origin."""

    def __init__(self, fn: Callable[..., Any], options: Options = FOR_NO_PATHS) -> None:
        def of_users(current: CurrentModel, *data: Any) -> Any:
            return fn(current.model(), *data)

        self._of_built_in, self._of_users = Program(fn, options), Program(of_users, options)
        self._afresh = lambda: jax.jit(lambda *given: of_users(*given))

    def bind(self, model: Model, *data: Any) -> Callable[..., Any]:
        """A function of the remaining arguments, for as long as what the model's code reads stays the same."""
        if is_built_in(model):
            program, given = self._of_built_in, to_device(as_leaves((model, *data)))
        else:
            program, given = self._of_users, to_device((current := CurrentModel.of(model), *as_leaves(data)))
            if current.digest is None:
                return functools.partial(self._afresh(), *given)
        mode = contextlib.nullcontext if is_traced(given) or host.is_inside_jit() else host.on_host

        def run(*rest: Any) -> Any:
            with mode(), collector_paused():
                return program.on_device(*given, *rest)

        return run

    def __call__(self, model: Model, *data: Any) -> Any:
        return self.bind(model, *data)()
