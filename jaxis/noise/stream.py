"""Uniforms for a block of paths, addressed by path and coordinate.

A stage's `jax.random` key gives each replicate four seed words. Every uniform is a function of those
words, its source, its coordinate and its path. So it does not depend on the device or the block that
computes it, and a loop over jumps can ask for as many as it needs.
"""

import dataclasses
import functools
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxis.noise import sobol
from jaxis.runtime.fusion import stored
from jaxis.runtime.loops import Loops
from jaxis.runtime.machine import LONGEST_BLOCK

SAMPLERS = ("random", "sobol", "jax")
N_SEED_WORDS = 4
PATHS_PER_TILT = 32  # consecutive paths that always share a tilt

_Words = TypeVar("_Words", jax.Array, np.ndarray)
_WORD = np.uint32
_HIGH_BITS, _LOW_BITS, _SCRAMBLING = range(3)  # what a stream's keys are for


class Levels(NamedTuple):
    """A uniform and its complement. Each is exact where it is small, so that neither tail is cut."""

    below: jax.Array
    above: jax.Array

    def unstack(self) -> list["Levels"]:
        return [Levels(*pair) for pair in zip(*map(jnp.unstack, self), strict=True)]


def _mix(x: _Words) -> _Words:
    """A bijection of 32-bit words with low avalanche bias; constants from Wellons's hash prospector."""
    x = (x ^ (x >> _WORD(16))) * _WORD(0x21F0AAAD)
    x = (x ^ (x >> _WORD(15))) * _WORD(0x735A2D97)
    return x ^ (x >> _WORD(15))


def keyed_hash(counter: _Words, first_key: _Words, second_key: _Words) -> _Words:
    """A pseudo-random word for each counter. On a CPU, `jax.random.bits` takes six times as long."""
    return _mix(_mix(counter + first_key) ^ second_key)


_hash = jax.jit(keyed_hash)  # traced once for each shape


@dataclasses.dataclass(frozen=True)
class Stream:
    """The uniforms of one source on one block of paths. The paths are the last axis of all that it returns."""

    seed: jax.Array
    first_path: jax.Array  # its number within the replicate, a multiple of `n_paths`
    n_paths: int
    source: int = 0
    sampler: str = "random"
    dimensions: np.ndarray | None = None  # the Sobol dimension of each leading coordinate, or -1
    uses_sobol: jax.Array | bool = True  # False for the paper's pilot, which shares the estimate's program
    on_cpu: bool = True
    loops: Loops = dataclasses.field(default_factory=Loops)

    def per_path(self, values: jax.Array) -> jax.Array:
        """From an entry for each tilt on the last axis, an array that broadcasts against the paths."""
        n_tilts = values.shape[-1]
        return values if n_tilts == 1 else stored(jnp.repeat(values, self.n_paths // n_tilts, axis=-1))

    def levels(self, coordinates: np.ndarray, shift: jax.Array | None = None) -> Levels:
        """Uniforms of shape `coordinates.shape + (n_paths,)`. A loop passes its progress as `shift`."""
        # A CPU overlaps the work on neighbouring paths only in short kernels. This cut takes a third off a normal.
        return _as_levels(stored(self._tails(coordinates, shift)))

    def uniforms(self, coordinates: np.ndarray, shift: jax.Array | None = None) -> jax.Array:
        """`levels(...).below`, for a use so cheap that it needs no kernel of its own."""
        return _as_levels(self._tails(coordinates, shift)).below

    def _tails(self, coordinates: np.ndarray, shift: jax.Array | None) -> jax.Array:
        index: np.ndarray | jax.Array = np.asarray(coordinates, _WORD)
        if shift is not None:
            index = index + shift.astype(_WORD)
        is_double = jnp.result_type(float) == jnp.float64
        return _signed_tails(self.words(index), self._random_words(index, _LOW_BITS) if is_double else None)

    def words(self, index: np.ndarray | jax.Array) -> jax.Array:
        """32 random bits for each of these coordinates on each path."""
        random = functools.partial(self._random_words, index, _HIGH_BITS)
        if self.dimensions is None:
            return random()
        table = np.append(self.dimensions, -1)
        if isinstance(index, np.ndarray):
            dimensions = table[np.minimum(index, len(table) - 1)]
            if np.all(dimensions < 0):
                return random()
        else:
            dimensions = jnp.asarray(table)[jnp.minimum(index, len(table) - 1)]
        points = sobol.points(dimensions, self.first_path, self.n_paths)
        scrambled = sobol.scramble(points, *self._keys(index, _SCRAMBLING, segment=_WORD(0)))
        is_sobol = (dimensions[..., None] >= 0) & self.uses_sobol
        return (
            scrambled
            if isinstance(is_sobol, np.ndarray) and is_sobol.all()
            else jnp.where(is_sobol, scrambled, random())
        )

    def _keys(self, index: np.ndarray | jax.Array, purpose: int, segment: jax.Array | _WORD) -> tuple[jax.Array, ...]:
        keys = _coordinate_keys(self.seed, _WORD(4 * self.source + purpose), segment, index)
        return keys if self.on_cpu else lax.optimization_barrier(keys)  # or every path would compute them anew

    def _random_words(self, index: np.ndarray | jax.Array, purpose: int) -> jax.Array:
        if self.sampler == "jax":
            return self._words_from_jax(index, purpose)
        # The hash is a bijection, so under one pair of keys no word would ever repeat.
        keys = self._keys(index, purpose, segment=self.first_path // _WORD(LONGEST_BLOCK))
        return _hash(self.first_path + lax.iota(_WORD, self.n_paths), *keys)

    def _words_from_jax(self, index: np.ndarray | jax.Array, purpose: int) -> jax.Array:
        key = jax.random.fold_in(
            jax.random.wrap_key_data(self.seed[:2], impl="threefry2x32"), 4 * self.source + purpose
        )
        groups = self.first_path // PATHS_PER_TILT + lax.iota(_WORD, -(-self.n_paths // PATHS_PER_TILT))

        def draw(coordinate: jax.Array, group: jax.Array) -> jax.Array:
            return jax.random.bits(
                jax.random.fold_in(jax.random.fold_in(key, coordinate), group), (PATHS_PER_TILT,), _WORD
            )

        words = jax.vmap(jax.vmap(draw, (None, 0)), (0, None))(jnp.ravel(index), groups)
        return words.reshape(*index.shape, -1)[..., : self.n_paths]


@jax.jit
def _coordinate_keys(seed: jax.Array, tag: jax.Array, segment: jax.Array, index: jax.Array) -> tuple[jax.Array, ...]:
    """Two keys for each coordinate, with a last axis for the paths."""
    words = jnp.unstack(_hash(seed, tag, segment))
    return _hash(index, *words[:2])[..., None], _hash(index, *words[2:])[..., None]


@jax.jit
def _signed_tails(words: jax.Array, low_words: jax.Array | None) -> jax.Array:
    """A uniform's distance from 0 or, if the first bit is set, minus its distance from 1."""
    fraction = 0.5 if low_words is None else ((low_words >> 12).astype(float) + 0.5) * 2.0**-20
    return (lax.bitcast_convert_type(words, jnp.int32).astype(float) + fraction) * 2.0**-32


@jax.jit
def _as_levels(tails: jax.Array) -> Levels:
    is_upper = tails < 0
    return Levels(lax.select(is_upper, 1 + tails, tails), lax.select(is_upper, -tails, 1 - tails))
