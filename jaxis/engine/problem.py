"""What the engine needs to know of an expectation."""

import abc
from typing import Any, NamedTuple, Self

import jax

from jaxis.core.tree import Tree
from jaxis.noise.source import Source

N_CONTROLS = 2


class Outcome(NamedTuple):
    """The integrand on one path. It is worth `value * exp(log_scale)`, which need not fit a float."""

    value: jax.Array
    log_scale: Any = 0.0
    magnitude: Any = 0.0  # of the terms that cancel in `value`; its rounding error is relative to this
    controls: Any = None  # N_CONTROLS numbers whose mean is 0
    unconditioned: Any = None  # the plain integrand, if `value` has some noise integrated out
    extras: Any = None  # a vector of further quantities to average, on the scale of `value`
    is_differentiable: Any = True
    score: jax.Array | None = None  # 0, with the derivative of the log probability of draws that are held still
    baseline: jax.Array | float = 0.0  # the same on all paths; the nearer to the integrand, the quieter the score


class Problem(Tree, abc.ABC):
    """Noise and an integrand. The leaves are everything that the expectation can be differentiated in."""

    @abc.abstractmethod
    def noise(self) -> tuple[Source, ...]: ...

    @abc.abstractmethod
    def evaluate(self, *draws: Any) -> Outcome:
        """The integrand, given one draw of each source."""

    @abc.abstractmethod
    def is_valid(self) -> jax.Array: ...

    @abc.abstractmethod
    def for_derivatives(self, moving: Self) -> Self:
        """The same expectation, written so that autodiff of `evaluate` is unbiased.

        `moving` has True at each leaf whose derivative is wanted. Raise `NotImplementedError` to refuse.
        """

    def is_certain(self) -> Any:
        """Whether the noise has no effect, so that one path tells all."""
        return False

    def step_bias(self, size: jax.Array, rms: jax.Array) -> jax.Array | float:
        """About the most that a time step shifts the mean, given the integrand's mean size and root mean square."""
        return 0.0

    def conditioned(self, wanted: bool) -> Self:
        """With part of the noise integrated out if wanted and possible, or with none."""
        return self

    @property
    def is_conditioned(self) -> bool:
        return False

    @property
    def has_steady_rates(self) -> bool:
        """Whether no leaf can change how a source's expected count is shared among its rows."""
        return False

    def undefined_leaves(self) -> Self:
        """True at each leaf whose derivative cannot be estimated at these values."""
        return jax.tree.map(lambda _: False, self)


class Sensitivities(NamedTuple):
    """An estimate with its derivatives, shaped as the problem, and the means of the problem's extras."""

    estimate: Any
    gradient: Any
    gradient_errors: Any
    extras: jax.Array
    extra_errors: jax.Array
    rounding_error: jax.Array


class SensitivityProblem(Problem):
    """A problem that wants derivatives and extras with their standard errors, from one set of paths."""

    @property
    @abc.abstractmethod
    def n_extras(self) -> int: ...

    @abc.abstractmethod
    def moving_leaves(self) -> Self:
        """True at each leaf whose derivative is wanted."""

    @abc.abstractmethod
    def report(self, result: Sensitivities) -> Any:
        """What the caller gets: a pytree with a `status`."""
