"""The paper's sample objective."""

import functools
import math

import chex
import jax
import jax.numpy as jnp

from jaxis.core.checks import as_number, check_type
from jaxis.core.tree import Tree, static
from jaxis.numerics.special import log_sum_exp
from jaxis.runtime import host
from jaxis.runtime.host import matmul
from jaxis.runtime.programs import FOR_FEW_PATHS, FOR_MANY_PATHS, Program, program
from jaxis.runtime.promotion import standard_promotion
from jaxis.tuning.newton import Expansion, NewtonResult, descend, expand
from jaxis.tuning.parameters import ParameterSpace

_FEW_NUMBERS = 2**18  # of a pilot, beyond which better code repays its longer compilation


class Pilot(Tree):
    """The paths on which a tilt was tuned, in the form that `u_n` needs. Get one from `Tuning.pilot`.

    Attributes:
        start: the parameters that stand for no tilt, as a flat vector.
        n_paths: how many paths it holds.

    Example:
        >>> import jax, jax.numpy as jnp, jaxis
        >>> method = jaxis.Method(n_pilot=1024)
        >>> jaxis.tune_expectation(jax.random.key(0), jnp.exp, jaxis.Normal(), method=method).pilot
        Pilot(n_paths=1024)
    """

    space: ParameterSpace
    centre: jax.Array  # taken off the statistics, so that the Hessian does not cancel in float32
    statistics: jax.Array  # (entries, paths)
    log_terms: jax.Array  # 2 log|f|, plus the log weight of the law that drew the path
    n_paths: int = static()

    def __repr__(self) -> str:
        return f"Pilot(n_paths={self.n_paths})"

    @property
    def start(self) -> jax.Array:
        return self.space.start


def log_weights(parameters: jax.Array, pilot: Pilot) -> jax.Array:
    """Of each pilot path, had it been drawn under this tilt."""
    chex.assert_shape(pilot.statistics, (*pilot.centre.shape, *pilot.log_terms.shape))
    offset, slopes = pilot.space.family.log_weight_terms(pilot.space.tilts(parameters))
    return offset + jnp.sum(slopes * pilot.centre) + matmul(slopes, pilot.statistics)


@standard_promotion()
def u_n(parameters: jax.Array, pilot: Pilot) -> jax.Array:
    """What the pilot minimises: the log of the weighted payoff's second moment, if paths were drawn under a tilt.

        u_n = log(mean(payoff**2 * weight(parameters)))

    The mean is over the pilot's paths, and a weight is the model's density over the tilted density. It is convex in
    the parameters, and equals the paper's `u_n` up to a constant.

    Args:
        parameters: a flat vector like `pilot.start`, laid out as `Tuning.parameters`.
        pilot: the `pilot` of what `tune` or `tune_expectation` returns.

    Example:
        >>> import jax, jax.numpy as jnp, jaxis
        >>> tuning = jaxis.tune_expectation(jax.random.key(0), jnp.exp, jaxis.Normal(), method=jaxis.Method())
        >>> print(jaxis.u_n(tuning.parameters, tuning.pilot) < jaxis.u_n(tuning.pilot.start, tuning.pilot))
        True
    """
    check_type("pilot", pilot, Pilot, "the `.pilot` of what `tune` returns")
    parameters = jnp.asarray(as_number("parameters", parameters))
    if parameters.shape != (size := pilot.start.size,):
        raise ValueError(f"`parameters` must have shape ({size},) for this pilot, got {parameters.shape}.")
    return log_sum_exp(pilot.log_terms + log_weights(parameters, pilot)) - math.log(pilot.n_paths)


def _expand_u_n(pilot: Pilot, parameters: jax.Array) -> Expansion:
    return expand(lambda parameters: u_n(parameters, pilot), parameters)


_hastily, _with_care = Program(_expand_u_n, FOR_FEW_PATHS), Program(_expand_u_n, FOR_MANY_PATHS)


def minimise(
    pilot: Pilot, start: jax.Array, bounds: tuple[jax.Array, jax.Array], tolerance: float | None = None
) -> NewtonResult:
    """Newton's method on `u_n`. It knows nothing of the payoff, so one program serves every option on a model."""
    # The count of paths only shifts `u_n`, and must not compile anew.
    pilot = pilot._replace(log_terms=pilot.log_terms - math.log(pilot.n_paths), n_paths=1)
    expansion = _hastily if pilot.statistics.size <= _FEW_NUMBERS else _with_care
    return descend(functools.partial(expansion, host.upload(pilot)), start, bounds, tolerance)


@program(FOR_FEW_PATHS)
def sandwich(parameters: jax.Array, pilot: Pilot, is_free: jax.Array) -> jax.Array:
    """The paper's Γ at the minimiser. A parameter that rests on a bound has no variance."""
    shares = jax.nn.softmax(pilot.log_terms + log_weights(parameters, pilot))
    slopes = jnp.where(is_free, shares[:, None] * jax.jacfwd(log_weights)(parameters, pilot), 0.0)
    hessian = jnp.where(is_free & is_free[:, None], jax.hessian(u_n)(parameters, pilot), jnp.eye(len(is_free)))
    half = jnp.linalg.solve(hessian, pilot.n_paths * matmul(slopes.T, slopes))
    return jnp.linalg.solve(hessian, half.T)
