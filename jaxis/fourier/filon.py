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
    to_series: np.ndarray  # from values at the nodes to Legendre coefficients
    to_fine: np.ndarray  # from those values to 128 evenly spaced ones
    to_terms: np.ndarray  # from the two parts of a series to those of the three sums of `integrate`


@functools.cache
def _tables() -> _Tables:
    legendre, half, sign = np.polynomial.legendre, ORDER // 2, (-1.0) ** np.arange(ORDER)
    nodes, weights = legendre.leggauss(ORDER)
    weighted = weights[:, None] * legendre.legvander(nodes, ORDER - 1)
    to_series = weighted * (np.arange(ORDER) + 0.5)
    to_fine = to_series @ legendre.legvander(np.linspace(-1, 1, 128), ORDER - 1).T
    # The nodes come in pairs, so an even P_n sees only the cosine, and an odd one only the sine.
    gauss = np.concatenate([weighted[half:] * (1 + sign), 1j * weighted[half:] * (1 - sign)])
    derivatives = np.stack([legendre.legval(1.0, legendre.legder(np.eye(ORDER), m)) for m in range(ORDER)])
    upper = -derivatives * (1j / _SLOW) ** np.arange(1, ORDER + 1)[:, None]
    terms = np.stack([gauss, upper, sign * upper.conj()]).transpose(2, 0, 1)  # (n, sum, term)
    to_terms = np.stack([np.stack([x.real, x.imag], axis=2) for x in (terms, 1j * terms)])
    return _Tables(nodes, to_series, to_fine, to_terms)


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
    frequency = stored(frequency)
    is_slow = jnp.abs(frequency) < _SLOW
    fast = jnp.where(is_slow, _SLOW, frequency)
    # A slow wave takes Gauss's sum. A fast one goes by parts, and each end is a polynomial in 1 / frequency.
    angles = nodes()[ORDER // 2 :, None] * frequency[:, None]
    powers = (_SLOW / fast[:, None]) ** np.arange(1, ORDER + 1, dtype=np.int32)[:, None]
    nodal = jnp.concatenate([jnp.cos(angles), jnp.sin(angles)], axis=1)
    cos, sin = wave(jnp.stack([phase, phase + fast, phase - fast]))
    counts = jnp.stack([is_slow, ~is_slow & ~is_endless, ~is_slow])
    turns = stored(jnp.where(counts[:, :, None], jnp.stack([cos, -sin], axis=2), 0.0))
    terms = jnp.tensordot(series, _tables().to_terms.astype(series.dtype), ((0, 2), (0, 1)), precision="highest")

    def total(sums: slice, of_waves: jax.Array) -> jax.Array:
        weights = jnp.swapaxes(turns[sums], 0, 1)[:, :, :, None] * of_waves[:, None, None]
        return jnp.tensordot(terms[:, sums], weights, 4, precision="highest")

    return total(slice(0, 1), stored(nodal)) + total(slice(1, 3), powers)


def roughness(series: jax.Array) -> jax.Array:
    """A generous estimate of how far `f` is from its series."""
    return jnp.sum(jnp.abs(series[..., -2:]), axis=(0, -1))


def peak(values: jax.Array) -> jax.Array:
    """About the most that a real `f` can be, between the nodes too."""
    fine = _apply(values, _tables().to_fine)
    overshoot = jnp.abs(jnp.diff(fine, 2)) / 8  # the most that a parabola rises between two points
    return jnp.max(jnp.maximum(fine[..., :-2], fine[..., 2:]) + overshoot, axis=-1)
