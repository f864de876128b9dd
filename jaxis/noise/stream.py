"""Uniforms for a chunk of paths, pseudo-random or Sobol, addressed by coordinate.

A stage's `jax.random` key gives each replicate four seed words. Every uniform is then a hash of
those words, its coordinate and its path. So it does not depend on the device that computes it,
and an unbounded loop over jumps can ask for as many as it needs. `jax.random.bits` takes six times
as long on a CPU, which would be more than the rest of a path.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxis.noise import sobol

N_SEED_WORDS = 4
_WORD = np.uint32


class Levels(NamedTuple):
    """A uniform and its complement. Each is exact where it is small, so that neither tail is cut."""

    below: jax.Array
    above: jax.Array

    def unstack(self) -> list["Levels"]:
        return [Levels(*pair) for pair in zip(*map(jnp.unstack, self), strict=True)]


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
        points = sobol.points(dimensions, self.chunk, self.n_paths)
        return sobol.scramble(points, *self._keys(index, _WORD(0), salt=4))
