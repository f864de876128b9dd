"""The expectation of any function of noise."""

from collections.abc import Callable
from typing import Self, Unpack

import jax
import jax.numpy as jnp

from jaxis.core.checks import as_flag, check_type
from jaxis.core.tree import static
from jaxis.engine import calls
from jaxis.engine.settings import Settings
from jaxis.estimation.estimate import Estimate, warn_if_unreliable
from jaxis.noise.source import Source
from jaxis.noise.traced_law import with_traced_law
from jaxis.runtime.closure import Closure
from jaxis.runtime.promotion import standard_promotion
from jaxis.sampling.integrand import Facts, Integrand, Outcome
from jaxis.tuning.result import Tuning


class _Expectation(Integrand):
    f: Closure
    sources: tuple[Source, ...]
    continuous: bool = static()

    @classmethod
    @standard_promotion()
    def of(cls, f: Callable[..., jax.typing.ArrayLike], noise: tuple[Source, ...], continuous: bool) -> Self:
        check_type("f", f, Callable, "a function of one draw of each source")
        if not noise:
            raise TypeError(
                "`noise` is missing. After `f`, pass one source for each of its arguments, such as `Normal(3)`."
            )
        for source in noise:
            check_type("noise", source, Source, "a source, such as `Normal`, `Poisson`, `CompoundPoisson` or `Gamma`")
            source.check_values()
        closure = Closure.of("f", f, *(source.draw_type() for source in noise)).check_result("f", (), "one number")
        return cls(f=closure, sources=tuple(map(with_traced_law, noise)), continuous=as_flag("continuous", continuous))

    def noise(self) -> tuple[Source, ...]:
        return self.sources

    def evaluate(self, *draws: jax.Array, survey_weight: jax.Array | float = 0.0) -> Outcome:
        return Outcome(jnp.asarray(self.f(*draws), float))

    def facts(self, noise: tuple[Source, ...]) -> Facts:
        return Facts(is_valid=jnp.all(jnp.array([source.has_valid_values() for source in noise])))

    @property
    def numbers_in_user_code(self) -> int:
        return self.f.numbers_made(n_shared=0)

    def for_derivatives(self, moving: Self) -> Self:
        if any(source.dates for source in moving.sources):
            raise NotImplementedError("There is no derivative in a source's `times`. Use finite differences.")
        if self.continuous:
            return self
        if any(jax.tree.leaves(moving.f)):
            raise NotImplementedError(
                "Autodiff misses the jumps of a discontinuous `f`. If `f` is continuous in what it closes over, "
                "pass `continuous=True`."
            )
        pairs = zip(self.sources, moving.sources, strict=True)
        return self._replace(sources=tuple(source.for_discontinuous(flags) for source, flags in pairs))

    def undefined_leaves(self) -> Self:
        return super().undefined_leaves()._replace(sources=tuple(source.undefined_leaves() for source in self.sources))


def expectation(
    key: jax.Array,
    f: Callable[..., jax.typing.ArrayLike],
    *noise: Source,
    continuous: bool = False,
    **settings: Unpack[Settings],
) -> Estimate:
    """Estimate `E[f(*draws)]`, with the sampling law tuned to `f`.

    Args:
        key: a JAX random key.
        f: takes one draw of each source and returns one number.
        *noise: independent sources: `Normal`, `Poisson`, `CompoundPoisson`, `Uniform`, `Gamma`, `InverseGaussian`.
        continuous: a promise that `f` is continuous. Derivatives in what `f` closes over need it;
            those in the noise's parameters do not.
        **settings: as for `price`.

    Example:
        >>> import jax, jaxis
        >>> rare = jaxis.expectation(jax.random.key(0), lambda g: g > 6, jaxis.Normal())
        >>> f"{rare.value:.0e}"
        '1e-09'
    """
    result = calls.estimate(key, _Expectation.of(f, noise, continuous), settings)
    warn_if_unreliable(result.status)
    return result


def tune_expectation(
    key: jax.Array, f: Callable[..., jax.typing.ArrayLike], *noise: Source, **settings: Unpack[Settings]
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
    return calls.tune(key, _Expectation.of(f, noise, False), settings)
