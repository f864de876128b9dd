"""Climbing to a level: each round of the pilot is tuned to the highest quantile that its paths can speak of."""

from typing import NamedTuple, Self

import jax
import numpy as np

from jaxis.numerics.special import ratio
from jaxis.runtime.host import xp
from jaxis.sampling.block import Paths
from jaxis.sampling.moments import rms

_ELITE = 100.0  # effective paths beyond a threshold; tilts that are fitted to fewer miss regions


class Ranking(NamedTuple):
    """Weighted paths, from the largest loss down. Those that do not count come last, and repeat the least loss."""

    losses: jax.Array
    weights: jax.Array
    n_paths: jax.Array

    @classmethod
    def of(cls, paths: Paths) -> Self:
        counts = xp.isfinite(paths.log_weight) & xp.isfinite(paths.value)
        order = xp.argsort(xp.where(counts, -paths.value, np.inf), stable=True)
        losses = xp.where(counts, paths.value, xp.where(counts, paths.value, np.inf).min())
        return cls(losses[order], xp.where(counts, xp.exp(paths.log_weight), 0.0)[order], counts.sum(dtype=np.int32))

    def places(self, tails: jax.Array) -> jax.Array:
        """Of the quantiles that are exceeded with these probabilities."""
        beyond = xp.sum(xp.cumsum(self.weights) <= tails[:, None] * self.n_paths, axis=1)
        return xp.clip(beyond, 0, xp.maximum(self.n_paths - 1, 0))

    def within_reach(self, places: jax.Array) -> jax.Array:
        """The same places or, where too few paths lie beyond one, the first below it that has enough."""
        sizes = ratio(xp.cumsum(self.weights) ** 2, xp.cumsum(self.weights**2))
        has_enough = (sizes >= xp.minimum(_ELITE, sizes.max() / 2)) & (xp.arange(len(sizes)) >= places[:, None])
        return xp.where(has_enough.any(axis=1), xp.argmax(has_enough, axis=1), places)


class Target(NamedTuple):
    """A payoff whose second moment is the sum of those behind each level's VaR and ES, each over its squared mean.

    The error of a VaR is that of the probability beyond it, and the error of an ES that of the mean excess. Each field
    has a row for each level.
    """

    thresholds: jax.Array
    at: jax.Array  # what a path pays that meets the threshold exactly: little, unless its atom may hide the level
    beyond: jax.Array  # and one that exceeds it
    per_excess: jax.Array

    @classmethod
    def of(cls, ranking: Ranking, places: jax.Array, tails: jax.Array) -> Self:
        thresholds = ranking.losses[places, None]
        excess = ranking.losses - thresholds

        def mean(x: jax.Array) -> jax.Array:
            return xp.sum(ranking.weights * x, axis=1, keepdims=True) / ranking.n_paths

        beyond, reached = xp.maximum(mean(excess > 0), tails[:, None]), mean(excess >= 0)
        at = xp.where(thresholds > ranking.losses[-1], ratio(ratio(beyond, reached), reached), 0.0)
        return cls(thresholds, at, 1 / beyond, ratio(1.0, mean(xp.maximum(excess, 0.0))))

    def payoff(self, losses: jax.Array) -> jax.Array:
        """A loss that is not finite may be any, so it pays: if it is likely enough to matter, the estimate meets it."""
        excess, is_finite = losses - self.thresholds, xp.isfinite(losses)
        steps = xp.where((excess > 0) | ~is_finite, self.beyond, xp.where(excess == 0, self.at, 0.0))
        return rms(xp.concatenate([steps, xp.where(is_finite, xp.maximum(excess, 0.0), 0.0) * self.per_excess]))


def aim_at(tails: jax.Array, paths: Paths) -> tuple[Paths, jax.Array]:
    """An `Aim`. While no path exceeds the highest quantile, the rounds go on looking for one."""
    ranking = Ranking.of(paths)
    wanted = ranking.places(tails)
    target = Target.of(ranking, ranking.within_reach(wanted), tails)
    has_arrived = (target.thresholds[:, 0] == ranking.losses[wanted]) & (ranking.losses[wanted] < ranking.losses[0])
    return paths._replace(value=target.payoff(paths.value), log_scale=xp.zeros_like(paths.value)), has_arrived.all()
