"""Filon's rule: the integral of a smooth function times a wave of any frequency, from 16 values."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxis.core.checks import as_leaves
from jaxis.numerics.complex import wave
from jaxis.runtime.fusion import stored

ORDER = 16
_SLOW = 8.0  # up to this frequency, Gauss's rule needs no help


class _Tables(NamedTuple):
    nodes: np.ndarray
    by_gauss: np.ndarray  # entry (j, n) is P_n at node j, times that node's weight
    to_series: np.ndarray  # from values at the nodes to Legendre coefficients
    to_fine: np.ndarray  # from those values to 128 evenly spaced ones
    by_parts: np.ndarray  # entry (m, n) is the m-th derivative of P_n at 1, times -(i / _SLOW)^(m + 1)


@functools.cache
def _tables() -> _Tables:
    legendre = np.polynomial.legendre
    nodes, weights = legendre.leggauss(ORDER)
    by_gauss = weights[:, None] * legendre.legvander(nodes, ORDER - 1)
    to_series = by_gauss * (np.arange(ORDER) + 0.5)
    to_fine = to_series @ legendre.legvander(np.linspace(-1, 1, 128), ORDER - 1).T
    ends = [legendre.legval(1.0, legendre.legder(np.eye(ORDER), m)) * (1j / _SLOW) ** (m + 1) for m in range(ORDER)]
    return _Tables(nodes, by_gauss, to_series, to_fine, -np.stack(ends))


def nodes() -> np.ndarray:
    """Gauss's, as a fresh copy: JAX remembers the type it gave a shared array, even after x64 is switched."""
    return as_leaves(_tables().nodes.copy())


def _apply(values: jax.Array, matrix: np.ndarray) -> jax.Array:
    """Contract the last axis of `values` with the first of a table."""
    return jnp.tensordot(values, matrix.astype(values.dtype), 1, precision="highest")


def series(values: jax.Array) -> jax.Array:
    """From `f(nodes())` on the last axis to Legendre coefficients, with their two parts on a new first axis."""
    return _apply(jnp.stack([values.real, values.imag]), _tables().to_series)


def integrate(series: jax.Array, frequency: jax.Array, phase: jax.Array, is_endless: jax.Array) -> jax.Array:
    """For each wave, the sum over pieces of the real part of the integral of `f(x) exp(i (frequency x + phase))`.

    It runs from -1 to 1, or where `is_endless` on to infinity, which needs a high frequency. `series` has shape
    (2, pieces, ORDER), and the others (pieces, waves). All is in real numbers, which XLA vectorises.
    """
    is_even, half, table = (np.arange(ORDER) % 2 == 0)[:, None, None], ORDER // 2, _tables()

    def by_order(matrix: np.ndarray, terms: jax.Array) -> jax.Array:
        return jnp.tensordot(matrix.T.astype(terms.dtype), terms, 1, precision="highest")

    frequency = stored(frequency)
    is_slow = jnp.abs(frequency) < _SLOW
    fast = jnp.where(is_slow, _SLOW, frequency)
    angles, (cos, sin) = nodes()[half:, None, None] * frequency, wave(jnp.stack([fast, phase]))
    # The nodes come in pairs, so an even P_n sees only the cosine, and an odd one only the sine.
    paired = 2 * table.by_gauss[half:]
    by_gauss = jnp.where(is_even, by_order(paired, jnp.cos(angles)), by_order(paired, jnp.sin(angles)))
    # By parts, each end gives a polynomial in 1 / frequency. The lower mirrors the upper.
    powers = (_SLOW / fast) ** np.arange(1, ORDER + 1, dtype=np.int32)[:, None, None]
    first, second = by_order(table.by_parts.real, powers), by_order(table.by_parts.imag, powers)
    upper_real, upper_imag = first * cos[0] - second * sin[0], first * sin[0] + second * cos[0]
    mirror, has_upper = jnp.where(is_even, 1.0, -1.0), jnp.where(is_endless, 0.0, 1.0)
    real = jnp.where(is_slow, jnp.where(is_even, by_gauss, 0.0), (has_upper + mirror) * upper_real)
    imag = jnp.where(is_slow, jnp.where(is_even, 0.0, by_gauss), (has_upper - mirror) * upper_imag)
    of_real, of_imag = real * cos[1] - imag * sin[1], real * sin[1] + imag * cos[1]

    def total(part: jax.Array, weights: jax.Array) -> jax.Array:
        return jnp.tensordot(part.T, weights, 2, precision="highest")

    return total(series[0], of_real) - total(series[1], of_imag)


def roughness(series: jax.Array) -> jax.Array:
    """A generous estimate of how far `f` is from its series."""
    return jnp.sum(jnp.abs(series[..., -2:]), axis=(0, -1))


def peak(values: jax.Array) -> jax.Array:
    """About the most that a real `f` can be, between the nodes too."""
    fine = _apply(values, _tables().to_fine)
    overshoot = jnp.abs(jnp.diff(fine, 2)) / 8  # the most that a parabola rises between two points
    return jnp.max(jnp.maximum(fine[..., :-2], fine[..., 2:]) + overshoot, axis=-1)
