"""Running moments that keep their digits in float32, at any count of paths and any scale of payoff."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxis.core.special import ratio

N_PEAKS = 8


def rms(x: jax.Array, weights: jax.Array | None = None) -> jax.Array:
    """The root mean square along the first axis, with no overflow or underflow in the squares."""
    largest = jnp.abs(x).max(axis=0)
    squares = ratio(x, largest) ** 2
    return largest * jnp.sqrt(squares.mean(axis=0) if weights is None else jnp.sum(weights * squares, axis=0))


def mean(x: jax.Array) -> jax.Array:
    """Along the last axis. Taken about the first entry, so that a constant comes out exact."""
    first = jax.lax.stop_gradient(x[..., :1])
    return first[..., 0] + jnp.mean(x - first, axis=-1)


class Tally(NamedTuple):
    """The moments of some chunks of paths."""

    chunks: jax.Array
    means: jax.Array  # of the estimator, then of its derivatives and extras
    residue: jax.Array  # what rounding has left out of `means`
    deviation: jax.Array  # of the estimator on one path
    averages: jax.Array  # of the weighted payoff's size, of whether a path pays, and of the magnitude
    roots: jax.Array  # the root mean squares of the weighted payoff, and of the payoff under the model
    peaks: jax.Array  # the largest weighted payoffs of disjoint sets of paths


def pool(parts: Tally) -> Tally:
    """Join tallies that are stacked along the first axis. The first is the reference for the means."""
    chunks = parts.chunks.sum(axis=0)
    shares = ratio(parts.chunks, chunks)
    is_used, weights = parts.chunks > 0, shares[..., None]

    def used(x: jax.Array) -> jax.Array:
        return jnp.where(is_used[..., None], x, 0.0)

    offsets = used((parts.means - parts.means[0]) + parts.residue)
    shift = jnp.sum(weights * offsets, axis=0)
    means = parts.means[0] + shift
    spreads = used(jnp.stack([parts.deviation, (offsets - shift)[..., 0]], axis=-1))
    return Tally(
        chunks=chunks,
        means=means,
        residue=shift - (means - parts.means[0]),
        deviation=jnp.hypot(*jnp.moveaxis(rms(spreads, weights), -1, 0)),
        averages=jnp.sum(weights * used(parts.averages), axis=0),
        roots=rms(used(parts.roots), weights),
        peaks=used(parts.peaks).max(axis=0),
    )


def merge(old: Tally, new: Tally) -> Tally:
    return pool(jax.tree.map(lambda a, b: jnp.stack([a, b]), old, new))
