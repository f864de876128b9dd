"""The expectation of any function of noise."""

import math
from collections.abc import Callable
from typing import Any, Self, Unpack

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from jaxis.core.checks import as_flag, check_type
from jaxis.core.limits import MAX_ENTRIES
from jaxis.core.tree import static
from jaxis.core.user_data import UserData, as_user_data
from jaxis.engine import calls
from jaxis.engine.settings import Settings
from jaxis.estimation.estimate import Estimate, warn_if_unreliable
from jaxis.noise.bands import in_bands, needs_bands
from jaxis.noise.source import Source
from jaxis.noise.traced_law import with_traced_law
from jaxis.runtime.closure import Closure
from jaxis.runtime.promotion import standard_promotion
from jaxis.sampling.integrand import Facts, Integrand, Outcome
from jaxis.tuning.result import Tuning


class Expectation(Integrand):
    """Of a user's function. Of `params`, only the arrays are left, by name."""

    f: Closure
    params: dict[str, jax.Array]
    sources: tuple[Source, ...]
    continuous: bool = static()
    name: str = static()  # what the user calls `f`

    @classmethod
    @standard_promotion()
    def of(
        cls,
        f: Callable[..., ArrayLike],
        noise: tuple[Source, ...],
        continuous: bool,
        params: Any = None,
        name: str = "f",
    ) -> Self:
        check_type(name, f, Callable, "a function of one draw of each source")
        if not noise:
            raise TypeError(
                f"`noise` is missing. After `{name}`, pass one source for each of its arguments, such as `Normal(3)`."
            )
        for source in noise:
            check_type("noise", source, Source, "a source, such as `Normal`, `Poisson`, `CompoundPoisson` or `Gamma`")
            source.check_values()

        def trace(data: UserData) -> Closure:
            def call(arrays: dict[str, jax.Array], *draws: jax.Array) -> object:
                return f(*draws) if params is None else f(*draws, data.rebuilt(arrays))

            return Closure.of(name, call, data.arrays, *(source.draw_type() for source in noise))

        data, closure = UserData.with_trace(as_user_data("params", params), trace)
        shape = getattr(closure.result_shapes, "shape", ())
        closure.check_result(name, shape, "one number, or one array such as `jnp.stack` makes")
        if not 0 < math.prod(shape) <= MAX_ENTRIES:
            raise ValueError(f"`{name}` must return from 1 to {MAX_ENTRIES:,} numbers, got shape {shape}.")
        sources, continuous = tuple(map(with_traced_law, noise)), as_flag("continuous", continuous)
        return cls(f=closure, params=data.arrays, sources=sources, continuous=continuous, name=name)

    def noise(self) -> tuple[Source, ...]:
        return tuple(
            part for source in self.sources for part in (in_bands(source) if needs_bands(source) else [source])
        )

    @property
    def shape(self) -> tuple[int, ...]:
        return self.f.result_shapes.shape

    def evaluate(self, *draws: jax.Array, survey_weight: jax.Array | float = 0.0) -> Outcome:
        parts = iter(draws)
        whole = [
            next(parts) + next(parts).sum(axis=-1) if needs_bands(source) else next(parts) for source in self.sources
        ]
        return Outcome(jnp.asarray(self.f(self.params, *whole), float))

    def facts(self, noise: tuple[Source, ...]) -> Facts:
        is_valid = jnp.all(jnp.array([source.has_valid_values() for source in self.sources]))
        return Facts(
            is_valid=is_valid, may_step=not self.continuous, has_heavy_jumps=any(map(needs_bands, self.sources))
        )

    @property
    def numbers_in_user_code(self) -> int:
        return self.f.numbers_made(n_shared=len(self.params))

    def for_derivatives(self, moving: Self) -> Self:
        if any(source.dates for source in moving.sources):
            raise NotImplementedError("There is no derivative in a source's `times`. Use finite differences.")
        if self.continuous:
            return self
        if any(jax.tree.leaves((moving.f, moving.params))):
            raise NotImplementedError(
                f"Autodiff misses the jumps of a discontinuous `{self.name}`. If it is continuous in `params` and in "
                "what it closes over, pass `continuous=True`."
            )
        pairs = zip(self.sources, moving.sources, strict=True)
        return self._replace(sources=tuple(source.for_discontinuous(flags) for source, flags in pairs))

    def undefined_leaves(self) -> Self:
        return super().undefined_leaves()._replace(sources=tuple(source.undefined_leaves() for source in self.sources))


def expectation(
    key: jax.Array,
    f: Callable[..., ArrayLike],
    *noise: Source,
    params: Any = None,
    continuous: bool = False,
    **settings: Unpack[Settings],
) -> Estimate:
    """Estimate `E[f(*draws)]` for any function of random draws, with the sampling tuned to `f`.

    If `f` returns an array, one run serves all its entries. The sampling is tuned for their relative errors, however
    much their sizes differ, and each has its own `value`, `stderr` and `status`. A tolerance must be met by each.

    Args:
        key: a JAX random key.
        f: takes one draw of each source, and then `params` if there are any. It returns a number or an array.
        *noise: independent sources: `Normal`, `Poisson`, `CompoundPoisson`, `Uniform`, `Gamma`, `InverseGaussian`.
        params: any pytree. New values of its numbers compile nothing, and the result can be differentiated in them.
        continuous: a promise that `f` is continuous. Derivatives in `params`, or in what `f` closes over, need it;
            those in the noise's parameters do not.
        **settings: as for `price`.

    Returns:
        An `Estimate`.

    Example:
        >>> import jax, jax.numpy as jnp, jaxis
        >>> key, levels = jax.random.key(0), jnp.array([1.0, 3.0, 6.0])
        >>> tails = jaxis.expectation(key, lambda g, x: g > x, jaxis.Normal(), params=levels)
        >>> [f"{p:.0e}" for p in tails.value]
        ['2e-01', '1e-03', '1e-09']
        >>> def stop_loss(level):
        ...     excess = lambda g, x: jnp.maximum(g - x, 0)
        ...     return jaxis.expectation(key, excess, jaxis.Normal(), params=level, continuous=True).value
        >>> print(f"{jax.grad(stop_loss)(1.0):.2f}")
        -0.16
    """
    result = calls.estimate(key, Expectation.of(f, noise, continuous, params), settings)
    warn_if_unreliable(result.status)
    return result


def tune_expectation(
    key: jax.Array,
    f: Callable[..., ArrayLike],
    *noise: Source,
    params: Any = None,
    continuous: bool = False,
    **settings: Unpack[Settings],
) -> Tuning:
    """Tune the sampling for `expectation` without estimating anything. It takes the same arguments.

    Returns:
        A `Tuning`.

    Example:
        >>> import jax, jax.numpy as jnp, jaxis
        >>> tuning = jaxis.tune_expectation(jax.random.key(0), jnp.exp, jaxis.Normal(), method=jaxis.Method())
        >>> print(f"{tuning.parameters[0]:.0f}")  # a normal of mean 1 gives E[exp(G)] with no variance
        1
    """
    return calls.tune(key, Expectation.of(f, noise, continuous, params), settings)
