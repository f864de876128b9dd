"""Heston's characteristic function, from its Riccati equation."""

import jax
import jax.numpy as jnp

from jaxis.models.square_root import Dynamics
from jaxis.numerics.special import horner

_N_TERMS = 8  # of each series


def heston_log_mgf(dynamics: Dynamics, variance: jax.Array, z: jax.Array, maturity: jax.Array) -> jax.Array:
    """`log E[(S / F)^z]`, from this initial variance."""
    # Time is in units of the maturity.
    kappa, sigma, rho = dynamics.kappa * maturity, dynamics.vol_of_vol * maturity, dynamics.correlation
    curvature, reversion = z * (z - 1) / 2, kappa - rho * sigma * z
    # `reversion**2 - 2 * sigma**2 * curvature`, which would cancel at a correlation of 1.
    discriminant = kappa * (kappa - 2 * rho * sigma * z) + sigma**2 * z * (1 - (1 - rho**2) * z)
    size = jnp.abs(reversion) ** 2 + 2 * sigma**2 * jnp.abs(curvature)
    is_short = (size < _series_radius(size) ** 2) | ((curvature == 0) & (reversion.real < 0))
    series = _riccati_series(sigma, *(jnp.where(is_short, x, 0.0) for x in (curvature, reversion)))
    closed = _riccati(sigma, *(jnp.where(is_short, 1.0, x) for x in (curvature, reversion, discriminant)))
    slope, integral = (jnp.where(is_short, a, b) for a, b in zip(series, closed, strict=True))
    return maturity * (variance * slope + kappa * dynamics.long_variance * integral)


def heston_has_moment(dynamics: Dynamics, power: jax.Array, maturity: jax.Array) -> jax.Array:
    """Whether `E[S^power]` is finite (Andersen and Piterbarg 2007, "Moment explosions")."""
    sigma = dynamics.vol_of_vol * maturity
    reversion = dynamics.kappa * maturity - dynamics.correlation * sigma * power
    discriminant = reversion**2 - sigma**2 * power * (power - 1)
    half = jnp.sqrt(jnp.abs(discriminant)) / 2 + 1e-10
    if_real = half + reversion / 2 * jnp.tanh(half) > 0
    if_imaginary = half < jnp.arctan2(2 * half, -reversion)
    return jnp.where(discriminant >= 0, if_real, if_imaginary) | (power * (power - 1) <= 0)


def _series_radius(x: jax.Array) -> float:
    return 0.03 if jnp.finfo(x.dtype).bits == 64 else 0.2


def _riccati(
    sigma: jax.Array, curvature: jax.Array, reversion: jax.Array, discriminant: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """`B(1)` and the integral of `B`, where `B' = curvature - reversion B + (sigma B)**2 / 2` from 0.

    With the decaying exponential, the logarithm stays on its principal branch.
    """
    root = jnp.sqrt(discriminant)
    horizon = -jnp.expm1(-root) / root
    # Of the two forms of the limit of B, take the one that does not cancel.
    adds_up = jnp.abs(reversion + root) >= jnp.abs(reversion - root)
    limit = jnp.where(adds_up, 2 * curvature, reversion - root) / jnp.where(adds_up, reversion + root, sigma**2)
    excess = sigma**2 * limit * horizon / 2
    is_small = jnp.abs(excess) < _series_radius(excess) / 2
    small, large = jnp.where(is_small, excess, 0.0), jnp.where(is_small, 1.0, excess)
    series = horner(tuple((-1) ** k / (k + 1) for k in reversed(range(_N_TERMS))), small)
    log_ratio = jnp.where(is_small, series, jnp.log(1 + large) / large)
    return curvature * horizon / (1 + excess), limit * (1 - horizon * log_ratio)


def _riccati_series(sigma: jax.Array, curvature: jax.Array, reversion: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The same by Taylor's series, where the closed form is 0 / 0."""
    terms = [curvature]
    for power in range(2, _N_TERMS + 1):
        square = sum(a * b for a, b in zip(terms[:-1], reversed(terms[:-1]), strict=True))
        terms.append((sigma**2 / 2 * square - reversion * terms[-1]) / power)
    return sum(terms[1:], curvature), sum((term / (power + 3) for power, term in enumerate(terms[1:])), curvature / 2)
