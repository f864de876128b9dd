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
_MOST_NAMED = 8  # entries, in a warning
_LEVEL = Domain("between 0 and 1 (write 95% as 0.95)", low=0.0, high=1.0, open_low=True)


class Status(enum.IntEnum):
    """Whether an error bar can be trusted and, if not, why.

    A result holds its status as an int32, so that it passes through `jit` and `vmap`. If several causes apply, it
    holds the most serious.

    Attributes:
        OK: no check failed.
        INVALID_INPUT: an input is out of range, and the value is NaN.
        NONFINITE: some path gave NaN or infinity.
        NO_PAYING_PATHS: the payoff was 0 on every path.
        FEW_PAYING_PATHS: a handful of paths make up the whole value.
        HEAVY_TAILS: a few very large payoffs dominate the variance, which may be infinite.
        WEAK_PILOT: the sampling was tuned on too few paying paths.
        MISSED_REGION: the payoff pays in scenarios that the final paths did not reach.
        TOLERANCE_NOT_MET: the error bar is wider than `abs_tol` or `rel_tol` asked.
        STEP_BIAS: the model's time step is too long for this accuracy.

    Example:
        >>> import jax, jaxis
        >>> estimate = jaxis.expectation(jax.random.key(0), lambda g: g > 6, jaxis.Normal())
        >>> jaxis.Status(int(estimate.status)).name
        'OK'
    """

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
    Status.INVALID_INPUT: "An input is outside its allowed range. Make the same call outside `jit` and `vmap`, where "
    "the error names it. If that call works, the input is too large or too small for float32: turn on x64.",
    Status.NONFINITE: "Your function (`f`, or the `fn` of a payoff or a model) gave NaN or infinity on some path. "
    "Guard its logarithms, roots and divisions, let a surface extend beyond its grid, or turn on x64 if it overflows.",
    Status.NO_PAYING_PATHS: "The payoff was 0 on every path, so the value is either 0 or too small to find. Check "
    'that it can pay at all. If it can, use `method="auto"` with more `n_paths`.',
    Status.FEW_PAYING_PATHS: "A handful of paths make up the whole value, which is too few to measure its error. "
    'Use `method="auto"` with more `n_paths`.',
    Status.HEAVY_TAILS: "A few very large payoffs dominate the variance, which may be infinite, so the error bar may "
    'be too narrow. Use `method="auto"` with more `n_paths`, and check that the mean is finite.',
    Status.WEAK_PILOT: "Too few paths paid in the pilot, the first run that tunes the sampling, so the final paths "
    'may miss scenarios that matter. Use `method="auto"`, or a larger `n_pilot` in your `Method`.',
    Status.MISSED_REGION: "The payoff seems to pay in scenarios that the final paths did not reach, so part of the "
    "value may be missing. Write it as a sum of payoffs that each pay in fewer ways, and estimate each by itself.",
    Status.TOLERANCE_NOT_MET: "The error bar is wider than you asked for: the run reached its cap, `n_paths`, or the "
    "limit of floating-point precision. Raise `n_paths`, loosen `abs_tol` or `rel_tol`, or turn on x64.",
    Status.STEP_BIAS: "The model's time step may bias the value by more than three standard errors plus 0.2%. "
    "Set a larger `n_substeps` on the model, or on the option if it is watched continuously, and double it until "
    "the value settles. For an `American`, raise its `n_steps` too. The defaults cannot adapt to parameters that "
    "`jit` or `vmap` traces.",
}


class UnreliableEstimateWarning(RuntimeWarning):
    """The warning for a result that is not `ok`. It names the cause and a remedy.

    Under `jit` or `vmap` nothing can warn, so check `ok` yourself.

    Example:
        >>> import warnings, jaxis
        >>> with warnings.catch_warnings():  # within this block, such a result raises
        ...     warnings.simplefilter("error", jaxis.UnreliableEstimateWarning)
    """


def warn_if_unreliable(status: jax.Array, depth: int = 0) -> None:
    """`depth` counts the frames between the public function and this one."""
    if is_traced(status):
        return
    codes = np.asarray(status)
    for cause in map(Status, np.unique(codes[codes != Status.OK])):
        places = ", ".join(map(str, np.argwhere(codes == cause)[:_MOST_NAMED].tolist()))
        where = f" at {places}{', ...' * (np.sum(codes == cause) > _MOST_NAMED).item()}" if codes.ndim else ""
        message = f"This estimate is not ok{where} ({cause.name}). {ADVICE[cause]}"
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
    """How a run went. Find it in `Estimate.diagnostics`. Each field has the shape of the estimate's `value`.

    Attributes:
        effective_sample_size: `sum(|y|)**2 / sum(y**2)` over the weighted payoffs `y`. It is `n_paths` if all
            are equal, and 1 if one path makes up the whole value.
        paying_paths: how many paths had a payoff other than 0.
        variance_gain: roughly how many times more paths crude Monte Carlo would need for the same error.
        tail_index: Hill's estimate of the tail index, from the largest weighted payoffs. Above 1/2, their
            variance looks infinite.
        iterations: the steps of Newton's method in the pilot's last round.
        converged: whether Newton's method converged. If not, the estimate is noisier but still unbiased.
        pilot_rounds: how many batches of paths the pilot drew; 0 if there was no pilot.
        pilot_effective_size: the effective number of pilot paths on which the sampling was tuned.

    Example:
        >>> import jax, jaxis
        >>> rare = jaxis.expectation(jax.random.key(0), lambda g: g > 6, jaxis.Normal())
        >>> print(rare.diagnostics.variance_gain > 1e6)
        True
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
    """A value and its standard error. It prints as `value ± stderr`.

    Attributes:
        value: the estimate.
        stderr: its standard error, in the same shape and units. It includes floating-point rounding.

    Example:
        >>> import jaxis
        >>> low, high = jaxis.Measurement(value=10.0, stderr=0.5).confidence_interval(0.95)
        >>> print(f"{low:.2f} to {high:.2f}")
        9.02 to 10.98
    """

    value: jax.Array
    stderr: jax.Array
    _degrees_of_freedom: float = static(math.inf)
    _deviations: jax.Array | None = None  # of each replicate from `value`, along a first axis; kept only for netting

    def confidence_interval(self, level: float = 0.95) -> tuple[jax.Array, jax.Array]:
        """`(low, high)`: `value` less and plus a multiple of `stderr`, which is about 2 at a level of 0.95.

        The multiple is Student's t if the error was measured from 32 replicates, and otherwise normal.
        """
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
    """What `price` and `expectation` return: a `Measurement` that also says whether to trust its error bar.

    It is a pytree, so it passes through `jit` and `vmap`. Differentiate `value`: the derivative of `stderr` is NaN,
    and the other attributes are held fixed. For a list of trades, each attribute has one entry for each trade.
    For an `f` that returns an array, `value`, `stderr`, `ok` and `status` have its shape.

    Attributes:
        value: the estimate. A price is in the currency of the spot.
        stderr: its standard error. It includes floating-point rounding, but not the bias of a time step.
        ok: whether the error bar can be trusted.
        status: why not, as an int32 from `Status`.
        n_paths: how many paths were averaged, as a float. The pilot's are not counted.
        variance: `n_paths * stderr**2`, the variance per path. Use it to compare methods; it is the paper's Var.
        proposal: the `Proposal` that the paths were drawn from. It is None for a list or a `Portfolio`.
        diagnostics: a `Diagnostics`.

    Example:
        >>> import jax, jaxis
        >>> model = jaxis.BlackScholes(spot=100, rate=0.05, sigma=0.2)
        >>> estimate = jaxis.price(jax.random.key(0), model, jaxis.European(strike=100, maturity=1))
        >>> print(f"{estimate.value:.2f}", estimate.stderr < 0.001, estimate.ok)
        10.45 True True
    """

    n_paths: jax.Array
    status: jax.Array
    proposal: Proposal | None
    diagnostics: Diagnostics
    _is_lower_bound: bool = static(False)  # as the worth of an exercise rule is

    @property
    def ok(self) -> jax.Array:
        return jnp.logical_not(self.status)

    @property
    def variance(self) -> jax.Array:
        return self.n_paths * self.stderr**2

    def _rows(self) -> list[tuple[str, str]]:
        return [
            ("value", with_error(self.value, self.stderr) + ", a lower bound" * self._is_lower_bound),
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
