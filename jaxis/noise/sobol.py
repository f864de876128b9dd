"""Sobol points, held with their bits reversed, and their scrambling."""

import functools
import importlib.util
import operator
from pathlib import Path
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

SOBOL_DIMENSIONS = 128
_MOST_TABLED = 2**11  # points of each dimension
_WORD = np.uint32
_Words = TypeVar("_Words", jax.Array, np.ndarray)


def reverse_bits(x: _Words) -> _Words:
    for shift, mask in ((1, 0x55555555), (2, 0x33333333), (4, 0x0F0F0F0F), (8, 0x00FF00FF)):
        x = ((x >> shift) & _WORD(mask)) | ((x & _WORD(mask)) << shift)
    return (x >> 16) | (x << 16)


@functools.cache
def _direction_numbers() -> np.ndarray:
    """Joe and Kuo's direction numbers as SciPy ships them: (dimensions, 32)."""
    # Read from SciPy's file, because importing `scipy.stats` takes a second.
    scipy = importlib.util.find_spec("scipy")
    assert scipy is not None and scipy.origin is not None
    with np.load(Path(scipy.origin).parent / "stats" / "_sobol_direction_numbers.npz") as table:
        polynomials, starts = (table[name][:SOBOL_DIMENSIONS].tolist() for name in ("poly", "vinit"))
    rows = [[1] * 32]
    for polynomial, start in zip(polynomials[1:], starts[1:], strict=True):
        degree = polynomial.bit_length() - 1
        row = start[:degree]
        while len(row) < 32:
            taps = (row[-k] << k for k in range(1, degree + 1) if polynomial >> (degree - k) & 1)
            row.append(functools.reduce(operator.xor, taps, row[-degree]))
        rows.append(row)
    return reverse_bits(np.array(rows, _WORD) << np.arange(31, -1, -1, dtype=_WORD))


@functools.cache
def _first_points(count: int) -> np.ndarray:
    table = np.zeros((SOBOL_DIMENSIONS, 1), _WORD)
    for column in _direction_numbers().T[: count.bit_length() - 1]:
        table = np.hstack([table, table ^ column[:, None]])
    return table


def points(dimensions: np.ndarray | jax.Array, first_point: jax.Array, n_paths: int) -> jax.Array:
    """From `first_point` on. `n_paths` is a power of two that divides it, so one XOR shifts the first points there."""
    run = min(n_paths, _MOST_TABLED)
    directions, first = (
        table[dimensions] if isinstance(dimensions, np.ndarray | np.integer) else jnp.asarray(table)[dimensions]
        for table in (_direction_numbers(), _first_points(run))
    )
    starts = first_point + np.arange(0, n_paths, run, dtype=_WORD)
    is_set = (starts[:, None] >> np.arange(32, dtype=_WORD)) & 1 == 1
    shifts = lax.reduce_xor(jnp.where(is_set, directions[..., None, :], _WORD(0)), (directions.ndim,))
    return (shifts[..., None] ^ first[..., None, :]).reshape(*np.shape(dimensions), n_paths)


@jax.jit
def scramble(point: jax.Array, first_key: jax.Array, second_key: jax.Array) -> jax.Array:
    """Owen's nested scrambling by a Laine-Karras hash, with Vegdahl's constants. The bits come out in order.

    Each step lets a bit depend on lower bits only, which in a reversed word are the earlier digits.
    """
    x = ((point ^ (point * _WORD(0x3D20ADEA))) + first_key) * (second_key | 1)
    x = x ^ (x * _WORD(0x05526C56))
    return reverse_bits(x ^ (x * _WORD(0x53A22864)))


def sobol_dimensions(ranks: list[np.ndarray]) -> list[np.ndarray]:
    """Hand the lowest dimensions to the coordinates of lowest rank, over all sources."""
    order = np.argsort(np.argsort(np.concatenate(ranks), kind="stable"))
    dimensions = np.where(order < SOBOL_DIMENSIONS, order, -1)
    return np.split(dimensions, np.cumsum([len(rank) for rank in ranks])[:-1])
