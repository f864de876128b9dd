"""Running moments that keep their digits in float32, at any count of paths and any scale of payoff."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxis.numerics.special import ratio
from jaxis.runtime.fusion import total, unfused

N_PEAKS = 8
_N_FIXED = 7 + N_PEAKS  # numbers in a tally before its means


def rms(x: jax.Array, weights: jax.Array | None = None) -> jax.Array:
    """The root mean square along the first axis, with no overflow or underflow in the squares."""
    largest = jnp.abs(x).max(axis=0)
    squares = unfused(ratio(x, largest) ** 2)
    return largest * jnp.sqrt(squares.mean(axis=0) if weights is None else jnp.sum(weights * squares, axis=0))


def mean(x: jax.Array) -> jax.Array:
    """Along the last axis. Taken about the first entry, so that a constant comes out exact."""
    first = jax.lax.stop_gradient(x[..., :1])
    return first[..., 0] + jnp.mean(unfused(x - first), axis=-1)


class Tally(NamedTuple):
    """The moments of some chunks of paths. They lie along one axis, so that one kernel or message moves them all."""

    numbers: jax.Array

    @classmethod
    def empty(cls, lanes: int, n_means: int) -> "Tally":
        return cls(jnp.zeros((lanes, _N_FIXED + 2 * n_means)))

    @property
    def chunks(self) -> jax.Array:
        return self.numbers[..., 0]

    @property
    def averages(self) -> jax.Array:
        """Of the weighted payoff's size, of whether a path pays, and of the magnitude."""
        return self.numbers[..., 1:4]

    @property
    def roots(self) -> jax.Array:
        """Root mean squares: the estimator's deviation, the weighted payoff, the crude payoff."""
        return self.numbers[..., 4:7]

    @property
    def peaks(self) -> jax.Array:
        """The largest weighted payoffs of disjoint sets of paths."""
        return self.numbers[..., 7:_N_FIXED]

    @property
    def means(self) -> jax.Array:
        """Of the estimator, then of its extras and derivatives."""
        return jnp.split(self.numbers[..., _N_FIXED:], 2, axis=-1)[0]

    @property
    def residue(self) -> jax.Array:
        """What rounding has left out of `means`."""
        return jnp.split(self.numbers[..., _N_FIXED:], 2, axis=-1)[1]

    def with_means(self, means: jax.Array) -> "Tally":
        return Tally(jnp.concatenate([self.numbers[:_N_FIXED], means, jnp.zeros_like(means)]))


def tally_paths(deviations: jax.Array, sizes: jax.Array, crude_sizes: jax.Array, magnitudes: jax.Array) -> Tally:
    """The tally of one chunk, with no means yet."""
    rows = jnp.abs(jnp.stack([deviations, sizes, crude_sizes]))
    peaks = jnp.pad(unfused(rows), ((0, 0), (0, -len(sizes) % N_PEAKS))).reshape(3, N_PEAKS, -1).max(axis=-1)
    largest = peaks.max(axis=-1)
    squares = ratio(rows, largest[:, None]) ** 2
    moments = total(jnp.concatenate([jnp.stack([sizes, jnp.sign(sizes), magnitudes]), squares]), (1,)) / len(sizes)
    return Tally(jnp.concatenate([jnp.ones(1), moments[:3], largest * jnp.sqrt(moments[3:]), peaks[1]]))


def pool(parts: Tally) -> Tally:
    """Join tallies that are stacked along the first axis. The first is the reference for the means."""
    chunks, first = parts.chunks.sum(axis=0), parts.means[0]
    weights = ratio(parts.chunks, chunks)[..., None]
    offsets = (parts.means - first) + parts.residue
    shift = jnp.sum(weights * offsets, axis=0)
    means = first + shift
    deviations = jnp.hypot(parts.roots[..., :1], (offsets - shift)[..., :1])
    averages = jnp.sum(weights * parts.averages, axis=0)
    roots = rms(jnp.concatenate([deviations, parts.roots[..., 1:]], axis=-1), weights)
    fields = [chunks[..., None], averages, roots, parts.peaks.max(axis=0), means, shift - (means - first)]
    return Tally(jnp.concatenate(fields, axis=-1))


def merge(old: Tally, new: Tally, is_real: jax.Array) -> Tally:
    """Lane by lane. A lane that is not real keeps what it had."""
    joined = pool(Tally(jnp.stack([old.numbers, new.numbers])))
    return Tally(jnp.where(is_real[:, None], joined.numbers, old.numbers))
