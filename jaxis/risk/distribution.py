"""From a histogram to VaR and ES, and their errors."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxis.numerics.special import ratio
from jaxis.risk.histogram import Bins, Histogram
from jaxis.risk.losses import Cut, Layer
from jaxis.runtime.host import matmul, xp
from jaxis.sampling.moments import rms
from jaxis.sampling.span import N_REPLICATES

FEWEST_BEYOND = 16.0  # effective paths
_FEWEST_BEHIND_A_SLOPE = 4000.0  # of VaR. A loan that defaults on one path in ten is then known to 5%
_WINDOW, _MOST_BEND = 3.0, 0.2
_UNSEEN_PEAKS = 1.5  # the rule of three, as a standard error
_REACHES = (2.0, 4.0)  # standard errors; beside an atom, one does not tell the other
_SIDES = (-5.0, -1.0, 1.0, 5.0)  # in a bin's own probability


class Reading(NamedTuple):
    """For each level. More paths lower the sampling error, but not the error of the bins and of rounding."""

    value: jax.Array
    sampling_error: jax.Array
    least_error: jax.Array

    @property
    def stderr(self) -> jax.Array:
        return xp.hypot(self.sampling_error, self.least_error)


class Excess(NamedTuple):
    """Of the loss over each VaR."""

    mean: jax.Array
    error: jax.Array
    rms: jax.Array  # under the model
    effective_size: jax.Array


class Distribution:
    """Of the loss, as the weighted paths estimate it. A *tail* is the probability beyond a quantile."""

    def __init__(self, histogram: Histogram, bins: Bins, n_paths: jax.Array) -> None:
        self._histogram, self._bins, self._n_paths = histogram, bins, n_paths
        self._by_replicate = histogram.weights * (N_REPLICATES / n_paths)
        self._masses = self._by_replicate.mean(axis=0)
        # These three are of the paths in each bin and those above it, and so have one more entry than there are bins.
        reached = _from_the_top(self._by_replicate)
        self.probabilities = reached.mean(axis=0)
        self.sizes = ratio((n_paths * self.probabilities) ** 2, _from_the_top(histogram.squares))
        # Sobol replicates of a step may all agree, and yet all be a path short.
        self.errors = xp.hypot(_scatter(reached), ratio(self.probabilities, self.sizes))

    def bin_of(self, tails: jax.Array) -> jax.Array:
        """That holds the lower quantile."""
        return xp.argmax((self.probabilities[1:] <= tails[..., None]) & (self._masses > 0), axis=-1)

    def cut(self, tails: jax.Array) -> Cut:
        """The levels are the last axis. Among atoms the quantile is a loss that some path had."""
        own = self.bin_of(tails)
        low, high = self._histogram.lowest[own], self._histogram.highest[own]
        share = xp.clip(ratio(tails - self.probabilities[own + 1], self._masses[own]), 0.0, 1.0)
        quantile = xp.where(self._bins.is_lumpy, xp.where(share > 0.5, low, high), high - share * (high - low))
        return Cut(quantile, low, high, share)

    def value_at_risk(self, tails: jax.Array) -> Reading:
        """Woodruff's interval: the quantiles at the ends of the interval for the probability. It needs no density."""
        own, quantile = self.bin_of(tails), self.cut(tails).quantile
        relative, reaches = ratio(self.errors, self.probabilities), xp.asarray(_REACHES)[:, None]
        up = self.cut(tails * xp.exp(-reaches * relative[own + 1])).quantile - quantile
        down = quantile - self.cut(tails * xp.exp(reaches * relative[own])).quantile
        error = xp.max(xp.maximum(up, down) / reaches, axis=0)
        return Reading(quantile, error, xp.hypot(self._error_within_bin(tails), _rounding(quantile)))

    def _error_within_bin(self, tails: jax.Array) -> jax.Array:
        """Next to none for a smooth loss. A bin far wider than those beside it holds a gap."""
        cut, mass = self.cut(tails), self._masses[self.bin_of(tails)]
        width, around = (
            cut.high - cut.low,
            self.cut(xp.maximum(tails + xp.asarray(_SIDES)[:, None] * mass, 0.0)).quantile,
        )
        usual = xp.minimum(around[0] - around[1], around[2] - around[3]) / 4
        smooth = width * xp.minimum(mass / tails, 1.0) / 8 + xp.maximum(width - 2 * usual, 0.0) / 2
        return xp.where(self._bins.is_lumpy, width / 2, smooth)

    def excess(self, tails: jax.Array) -> Excess:
        histogram, own, cut = self._histogram, self.bin_of(tails), self.cut(tails)
        numbers, origins = np.arange(len(self._masses))[:, None], self._bins.origins[:, None]
        centres = origins + ratio(histogram.excesses.sum(axis=0), histogram.weights.sum(axis=0))[:, None]
        in_own = xp.where(numbers == own, cut.share * (cut.high - cut.quantile) / 2, 0.0)
        means = matmul(self._by_replicate, xp.where(numbers > own, origins - cut.quantile, in_own))
        means = means + _from_the_top(histogram.excesses)[:, own + 1] * (N_REPLICATES / self._n_paths)
        mean, of_bins = (
            means.mean(axis=0),
            xp.where((numbers > own) & (self._masses[:, None] > 0), centres - cut.quantile, 0.0),
        )
        relative = ratio(of_bins, mean / tails) ** 2  # so that the squares fit, whatever the loss's unit
        size = ratio((self._n_paths * tails) ** 2, matmul(histogram.squares, relative))
        root = mean / tails * xp.sqrt(matmul(self._masses, relative))
        # An excess has no bound. Sobol replicates differ mostly by their farthest paths, which all of them may lack.
        peak = xp.max(histogram.heaviest[:, None] * of_bins, axis=0)
        return Excess(mean, xp.hypot(_scatter(means), _UNSEEN_PEAKS * peak / self._n_paths), root, size)

    def shortfall(self, tails: jax.Array, var: Reading, excess: Excess) -> Reading:
        """`VaR + E[(L - VaR)+] / tail`, which is coherent with atoms too, and to first order blind to VaR's error."""
        value, weight = var.value + excess.mean / tails, xp.minimum(self._masses[self.bin_of(tails)] / tails, 1.0)
        return Reading(value, excess.error / tails, xp.hypot(weight * var.least_error, _rounding(value)))

    def layers(self, tails: jax.Array) -> tuple[Layer, jax.Array]:
        """For the derivatives of VaR and then of ES, the layers and their probabilities: NaN if there is none.

        ES is the mean of all the quantiles beyond its level, and VaR that of its atom or of a window around it.
        """
        own, cut, is_lumpy = self.bin_of(tails), self.cut(tails), self._bins.is_lumpy
        zero, (wider, narrower) = xp.zeros_like(cut.share), self._window(tails)
        atom = Layer(cut._replace(share=zero + 1), cut._replace(share=zero))
        window = Layer(self.cut(wider), self.cut(narrower))
        beyond = Layer(cut, Cut(zero, zero + np.inf, zero + np.inf, zero))
        layers = jax.tree.map(lambda a, w, b: xp.stack([xp.where(is_lumpy, a, w), b]), atom, window, beyond)

        mass, squares = xp.where(is_lumpy, self._masses[own], wider - narrower), self._histogram.squares
        first, last = (xp.where(is_lumpy, own, self.bin_of(end))[:, None] for end in (wider, narrower))
        numbers = np.arange(len(squares))
        size = ratio((self._n_paths * mass) ** 2, xp.sum(squares * ((first <= numbers) & (numbers <= last)), axis=1))
        is_known = (size >= _FEWEST_BEHIND_A_SLOPE) & (~is_lumpy | (cut.low == cut.high))
        return layers, xp.stack([xp.where(is_known, mass, np.nan), tails])

    def _window(self, tails: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The tails at its ends. It narrows as the paths grow, at the pace of a kernel estimate.

        Its mean is exact if the quantile is linear in the log of the tail, and it is narrower if that bends nearby.
        """
        reach = xp.minimum(_WINDOW * self.sizes[self.bin_of(tails)] ** -0.2, 0.5) * (1 - tails)
        low, middle, high = self.cut(tails * xp.exp(xp.asarray([2.0, 0.0, -2.0])[:, None] * reach)).quantile
        reach = xp.where(xp.abs(low + high - 2 * middle) <= _MOST_BEND * (high - low), reach, reach / 5)
        return tails * xp.exp(reach - reach**2 / 3), tails * xp.exp(-reach - reach**2 / 3)


def _from_the_top(x: jax.Array) -> jax.Array:
    return xp.cumsum(xp.concatenate([x, xp.zeros_like(x[..., :1])], axis=-1)[..., ::-1], axis=-1)[..., ::-1]


def _scatter(replicates: jax.Array) -> jax.Array:
    """The standard error of their mean."""
    return rms(replicates - replicates.mean(axis=0)) / math.sqrt(N_REPLICATES - 1)


def _rounding(value: jax.Array) -> jax.Array:
    return float(jnp.finfo(jnp.result_type(float)).eps) * xp.abs(value)
