"""The expectation of any function of noise."""

from collections.abc import Callable
from typing import Any, Self, Unpack

import jax
import jax.numpy as jnp

from jaxis.core.checks import as_flag, as_leaves, check_type
from jaxis.core.closure import Closure
from jaxis.core.tree import static
from jaxis.engine import driver
from jaxis.engine.estimate import Estimate
from jaxis.engine.problem import Outcome, Problem
from jaxis.engine.settings import Settings
from jaxis.engine.tuning import Tuning
from jaxis.noise.compound import CompoundPoisson
from jaxis.noise.source import Source


class _Expectation(Problem):
    f: Closure
    sources: tuple[Source, ...]
    continuous: bool = static()

    def noise(self) -> tuple[Source, ...]:
        return self.sources

    def evaluate(self, *draws: Any) -> Outcome:
        return Outcome(self.f(*draws))

    def is_valid(self) -> jax.Array:
        return jnp.all(jnp.array([source.has_valid_values() for source in self.sources]))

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
        sources = tuple(
            source._scored(flags) if isinstance(source, CompoundPoisson) else source
            for source, flags in zip(self.sources, moving.sources, strict=True)
        )
        return self._replace(sources=sources)

    def undefined_leaves(self) -> Self:
        flags = super().undefined_leaves()
        sources = tuple(
            source._undefined_leaves() if isinstance(source, CompoundPoisson) else unflagged
            for source, unflagged in zip(self.sources, flags.sources, strict=True)
        )
        return flags._replace(sources=sources)


def _problem(f: Callable[..., Any], noise: tuple[Source, ...], continuous: bool) -> _Expectation:
    check_type("f", f, Callable, "a function of one draw of each source")
    if not noise:
        raise TypeError(
            "`noise` is missing. After `f`, pass one source for each of its arguments, such as `Normal(3)`."
        )
    for source in noise:
        check_type("noise", source, Source, "`Normal`, `Poisson`, `CompoundPoisson` or `Uniform`")
        source.check_values()
    draws = [source._draw_type() for source in noise]
    closure = Closure.of("f", f, draws, (), "one number")
    return _Expectation(f=closure, sources=as_leaves(noise), continuous=as_flag("continuous", continuous))


def expectation(
    key: jax.Array,
    f: Callable[..., Any],
    *noise: Source,
    continuous: bool = False,
    **settings: Unpack[Settings],
) -> Estimate:
    """Estimate `E[f(*draws)]`, with the sampling law tuned to `f`.

    Args:
        key: a JAX random key.
        f: takes one draw of each source and returns one number.
        *noise: independent sources: `Normal`, `Poisson`, `CompoundPoisson`, `Uniform`.
        continuous: a promise that `f` is continuous. Derivatives in what `f` closes over need it;
            those in the noise's parameters do not.
        **settings: as for `price`.

    Example:
        >>> import jax, jaxis
        >>> rare = jaxis.expectation(jax.random.key(0), lambda g: g > 6, jaxis.Normal())
        >>> f"{rare.value:.0e}"
        '1e-09'
    """
    return driver.estimate(key, _problem(f, noise, continuous), settings)


def tune_expectation(key: jax.Array, f: Callable[..., Any], *noise: Source, **settings: Unpack[Settings]) -> Tuning:
    """Run only the first stage of `expectation`, with the same arguments."""
    return driver.tune(key, _problem(f, noise, False), settings)
