"""A Monte Carlo result: the number, its error, and whether to trust them."""

import enum
import math
import statistics
import warnings
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxis.core.checks import Domain, as_scalar
from jaxis.core.display import html_table, with_error
from jaxis.core.tree import Tree, is_traced, static
from jaxis.sampling.proposal import Proposal

_USERS_FRAME = 3  # the warning, the public function, its caller
_LEVEL = Domain("between 0 and 1 (write 95% as 0.95)", low=0.0, high=1.0, open_low=True)


class Status(enum.IntEnum):
    """Why an error bar cannot be trusted, if it cannot. Results hold it as an int32."""

    OK = 0
    INVALID_INPUT = 1
    NONFINITE = 2
    NO_PAYING_PATHS = 3
    FEW_PAYING_PATHS = 4
    HEAVY_TAILS = 5
    WEAK_PILOT = 6
    MISSED_REGION = 7
    TOLERANCE_NOT_MET = 8
    STEP_BIAS = 9


ADVICE = {
    Status.INVALID_INPUT: "A parameter is outside its allowed range. Build the same input outside `jit` to see which. "
    "If that passes, it is too large or too small for float32: turn on x64.",
    Status.NONFINITE: "Your function (`f`, or the `fn` of a payoff or a model) gave NaN or infinity on some path. "
    "Guard its logarithms, roots and divisions, let a surface extend beyond its grid, or turn on x64 if it overflows.",
    Status.NO_PAYING_PATHS: "No path paid, so the value is 0 or too rare to be seen. Check the payoff; "
    'use more `n_paths`, with `method="auto"`.',
    Status.FEW_PAYING_PATHS: 'A few paths carry the whole value. Use more `n_paths`, with `method="auto"`.',
    Status.HEAVY_TAILS: "The weighted payoffs are so heavy-tailed that their variance may be infinite. "
    'Use more `n_paths`, with `method="auto"`.',
    Status.WEAK_PILOT: "The tilt rests on a few pilot paths and may miss a paying region. "
    'Use `method="auto"` or a larger `n_pilot`.',
    Status.MISSED_REGION: "The pilot met more paying regions than its tilts cover, so part of the value may be "
    "missing. Split the payoff into parts with fewer regions.",
    Status.TOLERANCE_NOT_MET: "The run stopped short of the tolerance, at the cap `n_paths` or at the limit of "
    "the floating type. Raise `n_paths`, loosen `abs_tol` or `rel_tol`, or turn on x64.",
    Status.STEP_BIAS: "The model's time step may bias the value by more than three standard errors plus 0.2%. "
    "Give the model more `n_substeps`, or the option if it is watched continuously. "
    "Left at None, they follow the model's parameters, but not traced ones.",
}


class UnreliableEstimateWarning(RuntimeWarning):
    """A result computed outside `jit` is not `ok`."""


def warn_if_unreliable(status: jax.Array, depth: int = 0) -> None:
    """`depth` counts the frames between the public function and this one."""
    if not is_traced(status) and (cause := Status(int(status))) != Status.OK:
        message = f"This estimate is not ok ({cause.name}). {ADVICE[cause]}"
        warnings.warn(message, UnreliableEstimateWarning, stacklevel=_USERS_FRAME + depth)


def critical_value(level: float, degrees_of_freedom: float) -> float:
    """Standard errors in the half-width of an interval."""
    if math.isinf(degrees_of_freedom):
        return statistics.NormalDist().inv_cdf((1 + level) / 2)
    if (level, degrees_of_freedom) == (0.95, 31):  # a tolerance needs this one, and SciPy is slow to import
        return 2.039513446396408
    from scipy import special

    return float(special.stdtrit(degrees_of_freedom, (1 + level) / 2))


class Diagnostics(NamedTuple):
    """How a run went.

    Attributes:
        effective_sample_size: how many equal payoffs the weighted ones are worth.
        paying_paths: paths whose payoff is not zero.
        variance_gain: the variance of crude Monte Carlo over this run's, at equal paths. It is rough.
        tail_index: Hill's estimate from the largest weighted payoffs. Above 1/2, their variance
            looks infinite.
        iterations: Newton's steps, in the pilot's last round.
        converged: whether Newton met its tolerance. If not, the price is still unbiased.
        pilot_rounds: 0 if there was no pilot.
        pilot_effective_size: the effective number of pilot paths behind the tilt.
    """

    effective_sample_size: jax.Array
    paying_paths: jax.Array
    variance_gain: jax.Array
    tail_index: jax.Array
    iterations: jax.Array
    converged: jax.Array
    pilot_rounds: jax.Array
    pilot_effective_size: jax.Array


class Measurement(Tree):
    """A value and its standard error.

    Attributes:
        value: the estimate.
        stderr: its standard error, never below the rounding error of the floating type.
    """

    value: jax.Array
    stderr: jax.Array
    _degrees_of_freedom: float = static(math.inf)
    _deviations: jax.Array | None = None  # of each replicate from `value`, along a first axis; kept only for netting

    def confidence_interval(self, level: float = 0.95) -> tuple[jax.Array, jax.Array]:
        """`(low, high)`, by Student's t where the error comes from replicates."""
        width = critical_value(float(as_scalar("level", level, _LEVEL)), self._degrees_of_freedom)
        with jax.transfer_guard("allow"):
            return self.value - width * self.stderr, self.value + width * self.stderr

    @property
    def is_printable(self) -> bool:
        return isinstance(self.value, jax.Array | np.ndarray | np.generic) and not is_traced(self)

    def __repr__(self) -> str:
        if not self.is_printable:
            return f"{type(self).__name__}(value={self.value!r}, stderr={self.stderr!r})"
        return with_error(self.value, self.stderr)


class Estimate(Measurement):
    """What `price` and `expectation` return. It is a pytree, so it passes through `jit` and `vmap`.

    Only `value` has a derivative. That of `stderr` is NaN; the rest are held fixed.

    Attributes:
        value: the estimate.
        stderr: its standard error, never below the rounding error of the floating type.
        n_paths: the paths of the second stage, as a float.
        status: an int32 from `Status`.
        proposal: the law that the paths were drawn from. None for a list or a `Portfolio`: each trade had its own.
        diagnostics: see `Diagnostics`.
        ok: whether the error bar can be trusted.
        variance: `n_paths * stderr**2`, the paper's Var.
    """

    n_paths: jax.Array
    status: jax.Array
    proposal: Proposal | None
    diagnostics: Diagnostics

    @property
    def ok(self) -> jax.Array:
        return jnp.logical_not(self.status)

    @property
    def variance(self) -> jax.Array:
        return self.n_paths * self.stderr**2

    def _rows(self) -> list[tuple[str, str]]:
        return [
            ("value", with_error(self.value, self.stderr)),
            ("paths", " or ".join(f"{count:,.0f}" for count in np.unique(self.n_paths))),
            ("status", status_names(self.status)),
        ]

    def __repr__(self) -> str:
        if not self.is_printable:
            return super().__repr__()
        (_, value), (_, paths), (_, status) = self._rows()
        return f"Estimate({value}, {paths} paths, {status})"

    def _repr_html_(self) -> str | None:
        return html_table(["Estimate", ""], self._rows()) if self.is_printable else None


def status_names(status: jax.Array | np.ndarray) -> str:
    causes = [Status(code).name for code in np.unique(status) if code != Status.OK]
    return f"not ok: {', '.join(causes)}" if causes else "ok"
