"""The second stage's paths, as sums over bins of the loss, so that memory does not grow with them.

A few thousand *scouts*, drawn under the tuned law, place the bins. That biases nothing: it only chooses where the
distribution of the estimate's own paths is known exactly.
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxis.numerics.special import ratio
from jaxis.risk.climb import Ranking, Target
from jaxis.runtime.host import is_on_host, xp
from jaxis.sampling.moments import N_PEAKS, Moments
from jaxis.sampling.span import N_REPLICATES

_COARSE = -8.0, 20.0, 512  # edges, evenly spaced in the log odds of a scout's falling below them
_N_NEAR, _FEWEST_NEAR = 512, 32  # further edges near the levels: in all, and near each
_NEAR = 0.25  # in the log of the count of scouts above
_TOP = 16  # scouts, whose spread sets the scale beyond the largest
_NEIGHBOURS, _MOST_TIES = 128, 5  # on each side of a level. A smooth loss has a few ties in float32


class Bins(NamedTuple):
    edges: jax.Array  # bin k holds the losses in (edges[k - 1], edges[k]], and the two at the ends are open
    is_lumpy: jax.Array  # for each level, whether the loss has atoms near it

    @classmethod
    def of(cls, scouts: Ranking, places: jax.Array) -> Self:
        losses, last = scouts.losses, xp.maximum(scouts.n_paths - 1, 0)
        near = np.exp(np.linspace(-_NEAR, _NEAR, max(_N_NEAR // len(places), _FEWEST_NEAR)))
        ranks = xp.concatenate(
            [scouts.n_paths / (1 + np.exp(np.linspace(*_COARSE))), xp.ravel((1 + places[:, None]) * near)]
        )
        index = xp.clip(ranks - 1, 0, last)
        above = index.astype(np.int32)
        among = losses[above] + (index - above) * (losses[xp.minimum(above + 1, last)] - losses[above])
        spread = losses[0] - xp.where(losses[_TOP] < losses[0], losses[_TOP], losses[-1])
        edges = xp.sort(xp.where(ranks < 1, losses[0] + spread * (ranks**-0.5 - 1), among).astype(losses.dtype))

        # An atom repeats an edge. All but the last move just below it, which gives it a bin of its own.
        info = jnp.finfo(edges.dtype)
        nudged = edges - xp.maximum(info.eps * xp.abs(edges), info.tiny)
        edges = xp.sort(xp.where(edges == xp.append(edges[1:], np.inf), nudged, edges))
        pairs = xp.arange(len(losses) - 1)
        is_tie = (losses[1:] == losses[:-1]) & (pairs < last) & (xp.abs(pairs - places[:, None]) <= _NEIGHBOURS)
        return cls(edges, is_tie.sum(axis=1) > _MOST_TIES)

    @property
    def origins(self) -> jax.Array:
        """From which each bin's excess is measured."""
        return xp.concatenate([self.edges[:1], self.edges])


class Histogram(NamedTuple):
    """The bins are the last axis. `weights` and `excesses` have a row for each replicate."""

    weights: jax.Array
    excesses: jax.Array  # weighted
    squares: jax.Array  # of the weights
    heaviest: jax.Array  # weight
    lowest: jax.Array  # loss
    highest: jax.Array
    moments: Moments  # of the target's payoff, from which the engine judges the run as it does any other

    @classmethod
    def empty(cls, bins: Bins) -> Self:
        zeros, sums = xp.zeros(len(bins.edges) + 1), xp.zeros((N_REPLICATES, len(bins.edges) + 1))
        return cls(sums, sums, zeros, zeros, zeros + np.inf, zeros - np.inf, Moments.empty(N_REPLICATES, 1))

    def with_paths(self, losses: jax.Array, log_weights: jax.Array, bins: Bins, target: Target) -> "Histogram":
        """They have a row for each replicate."""
        is_used, weights = log_weights != -np.inf, xp.exp(log_weights)
        # A far tilt may overflow the loss on a path whose weight rounds away beside the rarest level's.
        is_negligible = ~xp.isfinite(losses) & (weights * target.beyond.max() < jnp.finfo(losses.dtype).eps)
        losses = xp.where(is_used & ~is_negligible, losses, bins.edges[0])
        places = xp.searchsorted(bins.edges, losses)
        cells = places + len(self.squares) * np.arange(N_REPLICATES)[:, None]
        payoffs = xp.where(xp.isfinite(losses), target.payoff(losses.ravel()).reshape(losses.shape), np.nan)
        return Histogram(
            weights=_with_sums(self.weights, cells, weights),
            excesses=_with_sums(self.excesses, cells, weights * (losses - bins.origins[places])),
            squares=_with_sums(self.squares, places, weights**2),
            heaviest=_with_largest(self.heaviest, places, weights),
            lowest=-_with_largest(-self.lowest, places, xp.where(is_used, -losses, -np.inf)),
            highest=_with_largest(self.highest, places, xp.where(is_used, losses, -np.inf)),
            moments=_moments(payoffs, weights, is_used).merged(self.moments),
        )


def _with_sums(table: jax.Array, cells: jax.Array, values: jax.Array) -> jax.Array:
    if is_on_host():
        return table + np.bincount(cells.ravel(), values.ravel(), table.size).reshape(table.shape)
    return table + jnp.zeros(table.size).at[cells].add(values, mode="clip").reshape(table.shape)


def _with_largest(row: jax.Array, places: jax.Array, values: jax.Array) -> jax.Array:
    if not is_on_host():
        return row.at[places].max(values, mode="clip")
    largest = np.array(row, values.dtype)
    np.maximum.at(largest, places.ravel(), values.ravel())
    return largest  # type: ignore[return-value]


def _moments(payoffs: jax.Array, weights: jax.Array, is_used: jax.Array) -> Moments:
    """The weighted payoffs are positive and about 1, so plain sums keep their digits."""
    weighted, count = weights * payoffs, is_used.sum(axis=1, keepdims=True) * 1.0

    def mean(x: jax.Array) -> jax.Array:
        return ratio(x.sum(axis=1, keepdims=True), count)

    size, square = mean(weighted), mean(weighted**2)
    return Moments(
        count=count,
        means=size,
        residue=xp.zeros_like(size),
        averages=xp.concatenate([size, mean(weighted > 0), size], axis=1),
        roots=xp.sqrt(xp.concatenate([xp.maximum(square - size**2, 0.0), square, mean(weighted * payoffs)], axis=1)),
        peaks=weighted.reshape(N_REPLICATES, N_PEAKS, -1).max(axis=2),
        payoff_range=xp.ptp(payoffs, axis=1, keepdims=True),
    )
