"""A user's jump law, traced as it is at the time of the call."""

from collections.abc import Callable
from typing import Self

import jax
import jax.numpy as jnp

from jaxis.core.checks import Number, as_leaves
from jaxis.core.record import is_built_in, subtree
from jaxis.core.tree import static
from jaxis.noise.jumping import Jumping
from jaxis.noise.laws import JumpLaw
from jaxis.noise.source import Source
from jaxis.runtime.closure import Closure


class TracedLaw(JumpLaw):
    """Each method is traced on single numbers, and mapped over the sources."""

    sizes: list[jax.Array] = subtree()  # the law's other fields
    methods: dict[str, Closure] = subtree()
    name: str = static("")
    tilts_sizes: bool = static(True)

    @classmethod
    def of(cls, law: JumpLaw) -> Self:
        (intensity, *sizes), structure = jax.tree.flatten(as_leaves(law))
        one = jax.ShapeDtypeStruct((), jnp.result_type(float))

        def trace(name: str, n_arguments: int) -> Closure:
            def method(fields: list[jax.Array], *arguments: jax.Array) -> object:
                result = getattr(jax.tree.unflatten(structure, fields), name)(*arguments)
                return jax.tree.map(lambda x: jnp.asarray(x, float), result)

            return Closure.of(name, method, [one] * (1 + len(sizes)), *[one] * n_arguments)

        arities = {"quantile": 3, "tilt_range": 0} | ({"log_mgf": 1} if law.has_log_mgf else {})
        arities |= {"log_density": 1} if type(law).log_density is not JumpLaw.log_density else {}
        methods = {name: trace(name, count) for name, count in arities.items()}
        return cls.unchecked({"intensity": intensity, "sizes": sizes, "methods": methods, "name": type(law).__name__})

    def _call(self, name: str, *arguments: jax.Array) -> Number:
        return jnp.vectorize(self.methods[name].__call__)(self.intensity, *self.sizes, *arguments)

    def quantile(self, below: jax.Array, above: jax.Array, tilt: jax.Array) -> jax.Array:
        return self._call("quantile", below, above, tilt)

    def log_mgf(self, s: jax.Array) -> jax.Array:
        return self._call("log_mgf", s) if self.has_log_mgf else self._refuse_moments(self.name)

    @property
    def has_log_mgf(self) -> bool:
        return "log_mgf" in self.methods

    def tilt_range(self) -> tuple[Number, Number]:
        return self._call("tilt_range") if self.tilts_sizes else super().tilt_range()

    def log_density(self, size: jax.Array) -> jax.Array:
        return self._call("log_density", size) if "log_density" in self.methods else self._refuse_density(self.name)

    def map_fields(self, change: Callable[[jax.Array], jax.Array]) -> Self:
        return self._replace(intensity=change(self.intensity), sizes=list(map(change, self.sizes)))

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return jnp.broadcast_shapes(*(jnp.shape(field) for field in (self.intensity, *self.sizes)))


def with_traced_law(source: Source) -> Source:
    """The source in the working type, with its jump law traced if a user wrote any of its methods."""
    source = as_leaves(source)
    if not isinstance(source, Jumping) or is_built_in(source.jumps):
        return source
    methods = (getattr(source.jumps, name) for name in ("quantile", "log_mgf", "tilt_range", "log_density"))
    is_inherited = all(method.__module__ == JumpLaw.quantile.__module__ for method in methods)
    return source if is_inherited else source._replace(jumps=TracedLaw.of(source.jumps))
