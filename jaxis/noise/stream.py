"""Uniforms for a chunk of paths, pseudo-random or Sobol, addressed by coordinate.

A stage's `jax.random` key gives each replicate four seed words. Every uniform is then a hash of
those words, its coordinate and its path. So it does not depend on the device that computes it,
and an unbounded loop over jumps can ask for as many as it needs. `jax.random.bits` takes six times
as long on a CPU, which would be more than the rest of a path.
"""

import dataclasses
import functools
import operator
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import lax

SOBOL_DIMENSIONS = 128
N_SEED_WORDS = 4
_WORD = np.uint32


class Levels(NamedTuple):
    """A uniform and its complement. Each is exact where it is small, so that neither tail is cut."""

    below: jax.Array
    above: jax.Array


@functools.cache
def direction_numbers() -> np.ndarray:
    """Joe and Kuo's direction numbers as SciPy ships them, bit-reversed: (dimensions, 32)."""
    # Read from SciPy's file, because importing `scipy.stats` takes a second.
    with np.load(Path(scipy.__file__).parent / "stats" / "_sobol_direction_numbers.npz") as table:
        polynomials, starts = (
            table["poly"][:SOBOL_DIMENSIONS].tolist(),
            table["vinit"][:SOBOL_DIMENSIONS].tolist(),
        )
    rows = [[1] * 32]
    for polynomial, start in zip(polynomials[1:], starts[1:], strict=True):
        degree = polynomial.bit_length() - 1
        row = start[:degree]
        while len(row) < 32:
            taps = (row[-k] << k for k in range(1, degree + 1) if polynomial >> (degree - k) & 1)
            row.append(functools.reduce(operator.xor, taps, row[-degree]))
        rows.append(row)
    return _reverse_bits(np.array(rows, _WORD) << np.arange(31, -1, -1, dtype=_WORD))


def _reverse_bits(x: Any) -> Any:
    for shift, mask in ((1, 0x55555555), (2, 0x33333333), (4, 0x0F0F0F0F), (8, 0x00FF00FF)):
        x = ((x >> shift) & _WORD(mask)) | ((x & _WORD(mask)) << shift)
    return (x >> 16) | (x << 16)


def _mix(x: jax.Array) -> jax.Array:
    """A bijection of 32-bit words with low avalanche bias; constants from Wellons's hash prospector."""
    x = (x ^ (x >> 16)) * _WORD(0x21F0AAAD)
    x = (x ^ (x >> 15)) * _WORD(0x735A2D97)
    return x ^ (x >> 15)


@jax.jit
def _hash(counter: Any, first_key: jax.Array, second_key: jax.Array) -> jax.Array:
    return _mix(_mix(counter + first_key) ^ second_key)


@jax.jit
def _coordinate_key(seed: jax.Array, tag: jax.Array, index: jax.Array, chunk: jax.Array) -> jax.Array:
    start = _hash(index, _hash(tag, seed[0], seed[1]), seed[2])
    return _hash(chunk, start, seed[3])[..., None]


@functools.partial(jax.jit, static_argnums=2)
def _reversed_points(directions: jax.Array, chunk: jax.Array, n_paths: int) -> jax.Array:
    """Sobol points from `chunk * n_paths` on. `n_paths` is a power of two, so chunk and path share no bit."""
    is_set = ((chunk.astype(_WORD) * _WORD(n_paths)) >> np.arange(32, dtype=_WORD)) & 1 == 1
    points = lax.reduce_xor(jnp.where(is_set, directions, _WORD(0)), (directions.ndim - 1,))[..., None]
    paths = jnp.arange(n_paths, dtype=_WORD)
    for bit in range(n_paths.bit_length() - 1):
        points = points ^ (directions[..., bit : bit + 1] & -((paths >> bit) & 1))
    return points


@jax.jit
def _scramble(reversed_point: jax.Array, first_key: jax.Array, second_key: jax.Array) -> jax.Array:
    """Owen's nested scrambling by a Laine-Karras hash, with Vegdahl's constants.

    Each step lets a bit depend on lower bits only, which in a reversed word are the earlier digits.
    """
    x = reversed_point
    x = ((x ^ (x * _WORD(0x3D20ADEA))) + first_key) * (second_key | 1)
    x = x ^ (x * _WORD(0x05526C56))
    return _reverse_bits(x ^ (x * _WORD(0x53A22864)))


@dataclasses.dataclass(frozen=True)
class Stream:
    """The uniforms of one source in one chunk. The paths are the last axis of all that it returns."""

    seed: jax.Array
    chunk: jax.Array  # its number within the replicate
    n_paths: int
    source: int
    dimensions: np.ndarray | None  # the Sobol dimension of each leading coordinate, or -1; None if random
    on_cpu: bool = True
    axis_name: str | None = None  # of the `vmap` over chunks

    @property
    def is_sobol(self) -> bool:
        return self.dimensions is not None

    def most(self, counts: jax.Array) -> jax.Array:
        """The largest count in all the chunks that run together, so that they share one loop."""
        most = counts.max().astype(jnp.int32)
        return lax.pmax(most, self.axis_name) if self.axis_name else most

    def levels(self, coordinates: np.ndarray, shift: jax.Array | None = None) -> Levels:
        """Uniforms of shape `coordinates.shape + (n_paths,)`. A loop passes its progress as `shift`."""
        index: Any = coordinates.astype(_WORD)
        if shift is not None:
            index = index + shift.astype(_WORD)
        words = self._words(index)
        signed = lax.bitcast_convert_type(words, jnp.int32)
        tail = (signed ^ (signed >> 31)).astype(float)
        if tail.dtype == jnp.float64:
            tail = tail + ((self._random_words(index, salt=2) >> 12).astype(float) + 0.5) * 2.0**-20
        else:
            tail = tail + 0.5
        tail, is_upper = tail * 2.0**-32, signed < 0
        return Levels(jnp.where(is_upper, 1 - tail, tail), jnp.where(is_upper, tail, 1 - tail))

    def _keys(self, index: Any, chunk: Any, salt: int) -> tuple[jax.Array, jax.Array]:
        tags = 8 * self.source + salt + np.arange(2, dtype=_WORD)
        return _coordinate_key(self.seed, tags[0], index, chunk), _coordinate_key(self.seed, tags[1], index, chunk)

    def _random_words(self, index: Any, salt: int = 0) -> jax.Array:
        paths = jnp.arange(self.n_paths, dtype=_WORD)
        return _hash(paths, *self._keys(index, self.chunk.astype(_WORD), salt))

    def _words(self, index: Any) -> jax.Array:
        if self.dimensions is None or not np.any(self.dimensions >= 0):
            return self._random_words(index)
        table = np.append(self.dimensions, -1)

        def padded(dimensions: Any) -> jax.Array:
            points = self._sobol_words(index, dimensions)
            return jnp.where(dimensions[..., None] >= 0, points, self._random_words(index))

        if isinstance(index, np.ndarray):
            known = table[np.minimum(index, len(table) - 1)]
            if np.all(known >= 0):
                return self._sobol_words(index, known)
            return padded(known) if np.any(known >= 0) else self._random_words(index)
        traced = jnp.asarray(table)[jnp.minimum(index, len(table) - 1)]
        return lax.cond(jnp.any(traced >= 0), lambda: padded(traced), lambda: self._random_words(index))

    def _sobol_words(self, index: Any, dimensions: Any) -> jax.Array:
        points = _reversed_points(jnp.asarray(direction_numbers())[dimensions], self.chunk, self.n_paths)
        return _scramble(points, *self._keys(index, _WORD(0), salt=4))


def sobol_dimensions(ranks: list[np.ndarray]) -> list[np.ndarray]:
    """Hand the lowest dimensions to the coordinates of lowest rank, over all sources."""
    order = np.argsort(np.argsort(np.concatenate(ranks), kind="stable"))
    dimensions = np.where(order < SOBOL_DIMENSIONS, order, -1)
    return np.split(dimensions, np.cumsum([len(rank) for rank in ranks])[:-1])
