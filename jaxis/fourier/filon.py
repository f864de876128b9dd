"""Filon's rule: the integral of a smooth function times a wave of any frequency, from 16 values."""

import functools
from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np

from jaxis.core.checks import as_leaves

_ORDER = 16
_SLOW = 8.0  # up to this frequency, Gauss's rule needs no help


class _Tables(NamedTuple):
    nodes: np.ndarray
    weights: np.ndarray
    to_series: np.ndarray  # from values at the nodes to Legendre coefficients
    to_fine: np.ndarray  # from those values to 128 evenly spaced ones
    by_parts: np.ndarray  # entry (n, end, m) is the m-th derivative of P_n at that end, times (i / _SLOW)^m


@functools.cache
def _tables() -> _Tables:
    legendre = np.polynomial.legendre
    nodes, weights = legendre.leggauss(_ORDER)
    to_series = weights[:, None] * legendre.legvander(nodes, _ORDER - 1) * (np.arange(_ORDER) + 0.5)
    to_fine = to_series @ legendre.legvander(np.linspace(nodes[0], nodes[-1], 128), _ORDER - 1).T
    ends = [legendre.legval([-1.0, 1.0], legendre.legder(np.eye(_ORDER), m)) * (1j / _SLOW) ** m for m in range(_ORDER)]
    return _Tables(nodes, weights, to_series, to_fine, np.stack(ends, axis=-1))


def nodes() -> np.ndarray:
    """Gauss's, as a fresh copy: JAX remembers the type it gave a shared array, even after x64 is switched."""
    return as_leaves(_tables().nodes.copy())


def _apply(values: jax.Array, matrix: np.ndarray) -> jax.Array:
    """Contract the last axis of `values` with the first of a table."""
    return jnp.tensordot(values, matrix.astype(values.dtype), 1, precision="highest")


def integrate(values: jax.Array, frequency: jax.Array, is_endless: jax.Array) -> jax.Array:
    """The integral of `f(x) exp(i frequency x)` from -1 to 1, given `f(nodes())` on the last axis.

    Where `is_endless`, it runs on to infinity. That needs a high frequency, and `f` to stay smooth.
    """
    chex.assert_shape(values, (*frequency.shape, _ORDER))
    is_slow = jnp.abs(frequency) < _SLOW
    by_gauss = jnp.sum(values * as_leaves(_tables().weights.copy()) * wave(frequency[..., None] * nodes()), axis=-1)
    fast = jnp.where(is_slow, _SLOW, frequency)
    powers = (_SLOW / fast)[..., None, None] ** np.arange(_ORDER, dtype=np.int32)
    ends = jnp.sum(_apply(_apply(values, _tables().to_series), _tables().by_parts) * powers, axis=-1)
    turn = wave(fast)
    by_parts = jnp.where(is_endless, 0.0, ends[..., 1] * turn) - ends[..., 0] * jnp.conj(turn)
    return jnp.where(is_slow, by_gauss, by_parts * (-1j / fast))


def wave(phase: jax.Array) -> jax.Array:
    """`exp(i phase)`."""
    return jax.lax.complex(jnp.cos(phase), jnp.sin(phase))


def roughness(values: jax.Array) -> jax.Array:
    """A generous estimate of how far `f` is from the polynomial through its values."""
    return jnp.sum(jnp.abs(_apply(values, _tables().to_series[:, -2:])), axis=-1)


def peak(values: jax.Array) -> jax.Array:
    """The largest value of that polynomial, between the nodes too."""
    fine = _apply(values, _tables().to_fine)
    overshoot = jnp.abs(jnp.diff(fine, 2)) / 8  # the most that a parabola rises between two points
    return jnp.max(fine[..., 1:-1] + overshoot, axis=-1)
