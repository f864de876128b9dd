"""The paper's sample objective."""

import jax
import jax.numpy as jnp

from jaxis.core.checks import as_number, check_type
from jaxis.core.tree import Tree, static
from jaxis.engine.family import Family
from jaxis.numerics.linalg import matmul


class Pilot(Tree):
    """The first stage's paths, as much of them as `u_n` needs. Get one from `tune(...).pilot`.

    Attributes:
        start: the parameters that tilt nothing.
        n_paths: how many paths it holds.
    """

    _family: Family
    _centre: jax.Array  # taken off the statistics, so that the Hessian does not cancel in float32
    _statistics: jax.Array  # a row a path
    _log_terms: jax.Array  # 2 log|f|, plus the log weight of the law that drew the path
    n_paths: int = static()

    def __repr__(self) -> str:
        return f"Pilot(n_paths={self.n_paths})"

    @property
    def start(self) -> jax.Array:
        return self._family.start

    def _log_weights(self, parameters: jax.Array) -> jax.Array:
        offset, slopes = self._family.log_weight_terms(parameters)
        return offset + matmul(self._centre, slopes) + matmul(self._statistics, slopes)


def u_n(parameters: jax.Array, pilot: Pilot) -> jax.Array:
    """The log of the weighted payoff's second moment under a tilt, as a pilot estimates it.

    It is convex in the parameters, and equals the paper's `u_n` up to a constant.

    Args:
        parameters: flat: the drifts, then the intensities, then the jump-size tilts, in the basis
            of the method that made the pilot.
        pilot: from `tune` or `tune_expectation`.
    """
    check_type("pilot", pilot, Pilot, "the `.pilot` of what `tune` returns")
    parameters = jnp.asarray(as_number("parameters", parameters))
    if parameters.shape != (size := pilot.start.size,):
        raise ValueError(f"`parameters` must have shape ({size},) for this pilot, got {parameters.shape}.")
    return jax.nn.logsumexp(pilot._log_terms + pilot._log_weights(parameters)) - jnp.log(pilot.n_paths)


def sandwich(parameters: jax.Array, pilot: Pilot, is_free: jax.Array) -> jax.Array:
    """The paper's Γ at the minimiser. A parameter that rests on a bound has no variance."""
    shares = jax.nn.softmax(pilot._log_terms + pilot._log_weights(parameters))
    slopes = jnp.where(is_free, shares[:, None] * jax.jacfwd(pilot._log_weights)(parameters), 0.0)
    hessian = jnp.where(is_free & is_free[:, None], jax.hessian(u_n)(parameters, pilot), jnp.eye(len(is_free)))
    half = jnp.linalg.solve(hessian, pilot.n_paths * matmul(slopes.T, slopes))
    return jnp.linalg.solve(hessian, half.T)


def log_total_and_size(log_weights: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Along the last axis, the log of the weights' sum and Kish's effective size: 0 if all are 0."""
    highest = jnp.maximum(log_weights.max(axis=-1), jnp.finfo(log_weights.dtype).min)
    weights = jnp.exp(log_weights - highest[..., None])
    total, squares = jnp.stack([weights, weights**2]).sum(axis=-1)
    return highest + jnp.log(total), total**2 / jnp.maximum(squares, 1.0)
