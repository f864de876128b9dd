"""Running moments that keep their digits in float32, at any count of paths and any scale of payoff."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxis.core.reductions import unfused
from jaxis.core.special import ratio

N_PEAKS = 8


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
    """The moments of some chunks of paths."""

    chunks: jax.Array
    means: jax.Array  # of the estimator, then of its derivatives and extras
    residue: jax.Array  # what rounding has left out of `means`
    averages: jax.Array  # of the weighted payoff's size, of whether a path pays, and of the magnitude
    roots: jax.Array  # root mean squares: the estimator's deviation, the weighted payoff, the crude payoff
    peaks: jax.Array  # the largest weighted payoffs of disjoint sets of paths

    @classmethod
    def empty(cls, lanes: int, n_means: int) -> "Tally":
        return cls(jnp.zeros(lanes), *(jnp.zeros((lanes, size)) for size in (n_means, n_means, 3, 3, N_PEAKS)))


def tally_paths(
    means: jax.Array, deviations: jax.Array, sizes: jax.Array, crude_sizes: jax.Array, magnitudes: jax.Array
) -> Tally:
    """The tally of one chunk."""
    peaks = jnp.pad(sizes, (0, -len(sizes) % N_PEAKS)).reshape(N_PEAKS, -1).max(axis=-1)
    averages = jnp.stack([unfused(x).mean() for x in (sizes, jnp.sign(sizes), magnitudes)])
    roots = jnp.stack([rms(x) for x in (deviations, sizes, crude_sizes)])
    return Tally(jnp.ones(()), means, jnp.zeros_like(means), averages, roots, peaks)


def pool(parts: Tally) -> Tally:
    """Join tallies that are stacked along the first axis. The first is the reference for the means."""
    chunks = parts.chunks.sum(axis=0)
    weights = ratio(parts.chunks, chunks)[..., None]
    offsets = (parts.means - parts.means[0]) + parts.residue
    shift = jnp.sum(weights * offsets, axis=0)
    means = parts.means[0] + shift
    deviations = jnp.hypot(parts.roots[..., :1], (offsets - shift)[..., :1])
    return Tally(
        chunks=chunks,
        means=means,
        residue=shift - (means - parts.means[0]),
        averages=jnp.sum(weights * parts.averages, axis=0),
        roots=rms(jnp.concatenate([deviations, parts.roots[..., 1:]], axis=-1), weights),
        peaks=parts.peaks.max(axis=0),
    )


def merge(old: Tally, new: Tally, is_real: jax.Array) -> Tally:
    """Lane by lane. A lane that is not real keeps what it had."""
    joined = pool(jax.tree.map(lambda a, b: jnp.stack([a, b]), old, new))
    return jax.tree.map(lambda a, b: jnp.where(is_real, a.T, b.T).T, joined, old)
