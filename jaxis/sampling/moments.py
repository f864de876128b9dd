"""Moments of weighted paths that keep their digits in float32, at any count of paths and any scale of payoff."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import lax

from jaxis.numerics.special import ratio
from jaxis.runtime.fusion import stack_rows, stored, total, unfused
from jaxis.runtime.host import xp

N_PEAKS = 8
_N_PEAKED, _N_SUMS = 4, 8  # the rows of `block_sums`
_N_BEFORE_EXTRAS = _N_PEAKED * N_PEAKS + _N_SUMS + 1


class Weighted(NamedTuple):
    """What is tracked on each path of a block."""

    estimator: jax.Array  # the weighted payoff, less its controls
    payoff: jax.Array  # weighted
    crude: jax.Array  # its mean square is that of the plain payoff under the model
    unweighted: jax.Array
    magnitude: jax.Array  # the estimator's rounding error is relative to this


def block_sums(paths: Weighted, is_used: jax.Array) -> jax.Array:
    """For each entry a vector, made by few kernels, which `Moments.of` reads. Any extras' means are appended to it."""
    if paths.estimator.ndim > 1:
        return jax.vmap(block_sums, (0, None))(paths, is_used)
    first = paths.estimator[:1]  # sums are taken about it, so that a constant comes out exact
    rows = paths.estimator - first, paths.payoff, paths.crude, paths.unweighted - paths.unweighted[:1], paths.magnitude
    # Each row of a stack would otherwise compute all of these.
    deviation, payoff, crude, change, magnitude = (stored(jnp.where(is_used, row, 0.0)) for row in rows)
    peaks = unfused(jnp.abs(stack_rows([deviation, payoff, crude, change]))).reshape(_N_PEAKED, -1, N_PEAKS).max(axis=1)
    inverses = jnp.unstack(1 / jnp.maximum(peaks[:3].max(axis=1), jnp.finfo(peaks.dtype).tiny))
    squares = [jnp.square(row * inverse) for row, inverse in zip((deviation, payoff, crude), inverses, strict=True)]
    plain = is_used.astype(float), deviation, jnp.abs(payoff), (payoff != 0).astype(float), magnitude
    return jnp.concatenate([peaks.ravel(), total(stack_rows([*plain, *squares]), (1,)), first])


def block_mean(values: jax.Array, is_used: jax.Array) -> jax.Array:
    """Along the last axis, over the paths that are used."""
    first = lax.stop_gradient(values[..., :1])
    deviations = unfused(jnp.where(is_used, values - first, 0.0))
    return first[..., 0] + deviations.sum(axis=-1) / jnp.maximum(is_used.sum(dtype=float), 1.0)


def rms(x: jax.Array, weights: jax.Array | None = None) -> jax.Array:
    """The root mean square along the first axis, with no overflow or underflow in the squares."""
    largest = xp.abs(x).max(axis=0)
    squares = ratio(x, largest) ** 2
    return largest * xp.sqrt(squares.mean(axis=0) if weights is None else xp.sum(weights * squares, axis=0))


class Moments(NamedTuple):
    """Of sets of paths, along any leading axes. The last axis of each field is its own."""

    count: jax.Array  # type: ignore[assignment]
    means: jax.Array  # of the estimator, and then of the extras and derivatives
    residue: jax.Array  # what rounding has left out of `means`
    averages: jax.Array  # see the properties, as for `roots`
    roots: jax.Array
    peaks: jax.Array  # the largest weighted payoffs of disjoint sets of the paths
    payoff_range: jax.Array  # about how far the unweighted payoffs lie apart

    @classmethod
    def of(cls, sums: jax.Array) -> Self:
        """From `block_sums`."""
        count = sums[..., _N_PEAKED * N_PEAKS, None]
        sums = xp.where(count > 0, sums, 0.0)
        peaks = sums[..., : _N_PEAKED * N_PEAKS].reshape(*sums.shape[:-1], _N_PEAKED, N_PEAKS)
        largest, means = peaks.max(axis=-1), sums[..., _N_BEFORE_EXTRAS - 1 :]
        per_path = ratio(sums[..., _N_PEAKED * N_PEAKS + 1 : _N_BEFORE_EXTRAS - 1], count)
        shift, averages, squares = per_path[..., :1], per_path[..., 1:4], per_path[..., 4:]
        variance = xp.maximum(squares[..., :1] - ratio(shift, largest[..., :1]) ** 2, 0.0)
        roots = largest[..., :3] * xp.sqrt(xp.concatenate([variance, squares[..., 1:]], axis=-1))
        residue = xp.concatenate([shift, xp.zeros_like(means[..., 1:])], axis=-1)
        return cls(count, means, residue, averages, roots, peaks[..., 1, :], largest[..., 3:])

    @classmethod
    def empty(cls, n_sets: int, n_means: int, shape: tuple[int, ...] = ()) -> Self:
        return cls(*(xp.zeros((n_sets, *shape, width)) for width in (1, n_means, n_means, 3, 3, N_PEAKS, 1)))

    @staticmethod
    def n_means(n_sums: int) -> int:
        return 1 + n_sums - _N_BEFORE_EXTRAS

    def pooled(self) -> "Moments":
        """Of all the sets along the first axis together."""
        count, first = self.count.sum(axis=0), self.means[0] + self.residue[0]
        weights = ratio(self.count, count)
        offsets = xp.where(self.count > 0, (self.means - first) + self.residue, 0.0)
        shift = xp.sum(weights * offsets, axis=0)
        deviations = xp.hypot(self.roots[..., :1], (offsets - shift)[..., :1])
        return Moments(
            count=count,
            means=first + shift,
            residue=shift - ((first + shift) - first),
            averages=xp.sum(weights * self.averages, axis=0),
            roots=rms(xp.concatenate([deviations, self.roots[..., 1:]], axis=-1), weights),
            peaks=self.peaks.max(axis=0),
            payoff_range=self.payoff_range.max(axis=0),
        )

    def merged(self, other: "Moments") -> "Moments":
        """Set by set."""
        return Moments(*(xp.stack(pair) for pair in zip(self, other, strict=True))).pooled()

    @property
    def mean_size(self) -> jax.Array:
        """Of the weighted payoff."""
        return self.averages[..., 0]

    @property
    def paying_share(self) -> jax.Array:
        return self.averages[..., 1]

    @property
    def magnitude(self) -> jax.Array:
        return self.averages[..., 2]

    @property
    def deviation(self) -> jax.Array:
        """The estimator's standard deviation."""
        return self.roots[..., 0]

    @property
    def rms_size(self) -> jax.Array:
        """Of the weighted payoff."""
        return self.roots[..., 1]

    @property
    def crude_rms(self) -> jax.Array:
        """Of the plain payoff under the model."""
        return self.roots[..., 2]
