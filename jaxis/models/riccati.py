"""Heston's characteristic function, from its Riccati equation.

With time in units of the maturity, `B' = 1 - reversion B + spring B**2` from 0, and the log of a moment is a
weighted sum of `B(1)` and the integral of `B`.
"""

import functools
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxis.core.checks import Number
from jaxis.models.square_root import Dynamics
from jaxis.numerics import complex as cx
from jaxis.numerics.special import horner

_DEGREE = 5  # of the series, in which `spring` counts twice


class _Equation(NamedTuple):
    curvature: jax.Array  # what the log of a moment has as a factor
    reversion: jax.Array
    spring: jax.Array
    discriminant: jax.Array  # `reversion**2 - 4 * spring`, which would cancel at a correlation of 1

    @classmethod
    def of(cls, dynamics: Dynamics, z: jax.Array, maturity: jax.Array) -> Self:
        kappa, sigma, rho = dynamics.kappa * maturity, dynamics.vol_of_vol * maturity, dynamics.correlation
        curvature = z * (z - 1) / 2
        discriminant = kappa**2 + z * (sigma * (sigma - 2 * rho * kappa) - sigma**2 * (1 - rho**2) * z)
        return cls(curvature, kappa - rho * sigma * z, sigma**2 / 2 * curvature, discriminant)

    def solve(self, weights: tuple[Number, Number]) -> jax.Array:
        """The curvature times the weighted sum of `B(1)` and the integral of `B`."""
        curvature, reversion, spring, discriminant = self
        radius = 0.03 if jnp.finfo(curvature.dtype).bits == 64 else 0.2
        is_short = cx.squared_modulus(reversion) + 4 * cx.size(spring) < radius**2
        is_short |= (curvature == 0) & (reversion.real < 0)
        # The unused branch must stay finite, for the sake of reverse mode.
        short, far = (jnp.asarray(x, curvature.real.dtype) for x in (is_short, ~is_short))
        series = _by_series(weights, short * reversion, short * spring)
        closed = _closed(weights, reversion + 2 * short, spring * far, discriminant + short)
        return curvature * jnp.where(is_short, series, closed)


def heston_log_mgf(dynamics: Dynamics, variance: Number, z: jax.Array, maturity: jax.Array) -> jax.Array:
    """`log E[(S / F)^z]`, from this initial variance."""
    weights = variance * maturity, dynamics.kappa * maturity * dynamics.long_variance * maturity
    return _Equation.of(dynamics, z, maturity).solve(weights)


def mean_gain_from_a_lift(dynamics: Dynamics, size: jax.Array, z: jax.Array, horizon: jax.Array) -> jax.Array:
    """The share by which `E[S^z]` grows if the variance jumps by an exponential of mean `size`, within the horizon.

    It is the mean over the jump's time of `pole * B / (1 - pole * B)`, and that over `pole` solves a Riccati
    equation too, with the same discriminant.
    """
    curvature, reversion, spring, discriminant = _Equation.of(dynamics, z, horizon)
    pole = size * horizon * curvature
    # A frozen variance has no discriminant, whose root then has no slope. This much is lost in rounding.
    least = 8 * float(jnp.finfo(curvature.dtype).eps)
    offset = jnp.where(cx.size(discriminant) < least, 2 * least, 0.0)
    spring += pole * (pole - reversion) - offset / 4
    return size * horizon * _Equation(curvature, reversion - 2 * pole, spring, discriminant + offset).solve((0.0, 1.0))


def heston_has_moment(dynamics: Dynamics, power: jax.Array, maturity: jax.Array) -> jax.Array:
    """Whether `E[S^power]` is finite (Andersen and Piterbarg 2007, "Moment explosions")."""
    sigma = dynamics.vol_of_vol * maturity
    reversion = dynamics.kappa * maturity - dynamics.correlation * sigma * power
    discriminant = reversion**2 - sigma**2 * power * (power - 1)
    half = jnp.sqrt(jnp.abs(discriminant)) / 2 + 1e-10
    if_real = half + reversion / 2 * jnp.tanh(half) > 0
    if_imaginary = half < jnp.arctan2(2 * half, -reversion)
    return jnp.where(discriminant >= 0, if_real, if_imaginary) | (power * (power - 1) <= 0)


def _closed(
    weights: tuple[jax.Array, jax.Array],
    reversion: jax.Array,
    spring: jax.Array,
    discriminant: jax.Array,
) -> jax.Array:
    """With the decaying exponential, the logarithm stays on its principal branch."""
    root = cx.sqrt(discriminant)
    horizon = -cx.expm1(-root) * cx.reciprocal(root)
    # Of the two forms of the limit of B, take the one that does not cancel.
    adds_up = reversion.real * root.real + reversion.imag * root.imag >= 0
    limit = jnp.where(adds_up, 2, reversion - root) * cx.reciprocal(jnp.where(adds_up, reversion + root, 2 * spring))
    excess = spring * limit * horizon
    return (
        horizon * (weights[0] * cx.reciprocal(1 + excess) - weights[1] * limit * cx.log_ratio(excess))
        + weights[1] * limit
    )


@functools.cache
def _taylor() -> tuple[np.ndarray, np.ndarray]:
    """Of `B(1)` and of its integral. Entry (j, i) multiplies `spring**j * reversion**i`."""
    table = np.zeros((_DEGREE // 2 + 1, _DEGREE + 1))
    powers = np.add.outer(2 * np.arange(len(table)), np.arange(_DEGREE + 1)) + 1  # of the time
    for j, i in np.ndindex(table.shape):
        square = np.sum(table[:j, : i + 1] * table[:j, : i + 1][::-1, ::-1])
        table[j, i] = ((i == j == 0) - (table[j, i - 1] if i else 0.0) + square) / powers[j, i]
    return table, table / (powers + 1)


def _by_series(weights: tuple[jax.Array, jax.Array], reversion: jax.Array, spring: jax.Array) -> jax.Array:
    """Where the closed form is 0 / 0."""
    end, integral = _taylor()

    def row(j: int) -> Any:
        terms = zip(end[j].tolist(), integral[j, : _DEGREE + 1 - 2 * j].tolist(), strict=False)
        coefficients: Any = tuple(weights[0] * of_end + weights[1] * of_integral for of_end, of_integral in terms)
        return horner(coefficients[::-1], reversion)

    return horner(tuple(row(j) for j in reversed(range(len(end)))), spring)
