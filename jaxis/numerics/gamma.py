"""Quantiles of the gamma law, for any shape, as a polynomial that is fitted once for each shape.

The unknown is `y = log(x / shape)`, whose density is proportional to `exp(-shape * (exp(y) - 1 - y))`. It is smooth
in the normal score of the level, and keeps its digits where `x` underflows or barely varies. `lax.igamma` would
be hundreds of times slower, and loses the upper tail of a small shape in float32.
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxis.core.checks import as_leaves
from jaxis.numerics.linalg import matmul
from jaxis.numerics.special import exp_remainder, far_normal_quantile, normal_quantile
from jaxis.runtime.fusion import stored

LEAST_SHAPE = 1e-10  # no uniform lies far enough out to tell a smaller one from it


class _Precision(NamedTuple):
    n_terms: int
    n_cells: int  # on which the density is integrated
    widest_score: float  # of any uniform
    small: float  # under this `x`, the distribution function is a power of it


def _precision() -> _Precision:
    return _Precision(48, 2048, 8.3, 1e-10) if jnp.result_type(float) == jnp.float64 else _Precision(20, 192, 6.4, 1e-5)


class GammaQuantiles(NamedTuple):
    """Of the laws with unit scale and these shapes. Each array has their axes, and then one for the paths."""

    shape: jax.Array
    series: jax.Array  # of Chebyshev, along a first axis, in the normal score from `start` to the widest
    start: jax.Array
    corner: jax.Array  # the `y` under which the power law holds
    log_level: jax.Array  # of that corner

    @classmethod
    def of(cls, shape: jax.Array) -> Self:
        """Only `series` and `log_level` move with the shape."""
        shape, precision = shape[..., None], _precision()
        edges = _edges(lax.stop_gradient(shape), precision)
        below, above, density = _distribution(shape, edges)
        scores = far_normal_quantile(below, above)
        start = lax.stop_gradient(jnp.maximum(scores[..., :1], -precision.widest_score))

        angles = np.pi * (np.arange(precision.n_terms) + 0.5) / precision.n_terms
        cosines = np.cos(np.outer(angles, np.arange(precision.n_terms)))
        shares, to_series = as_leaves(((1 + cosines[:, 1]) / 2, cosines / np.sum(cosines**2, axis=0)))
        slopes = jnp.exp(-(scores**2) / 2) / (density * (2 * np.pi) ** 0.5)
        values = _interpolate(start + (precision.widest_score - start) * shares, scores, edges, slopes)
        first, rest = below[..., :1], above[..., :1]
        log_level = jnp.where(first < rest, jnp.log(first), jnp.log1p(-jnp.minimum(rest, 0.5)))
        return cls(shape, jnp.moveaxis(matmul(values, to_series), -1, 0)[..., None], start, edges[..., :1], log_level)

    def log_over_shape(self, below: jax.Array, above: jax.Array) -> jax.Array:
        """The `y` that has probability `below` under it and `above` over it."""
        score = normal_quantile(below, above)
        place = stored(jnp.clip((score - self.start) * (2 / (_precision().widest_score - self.start)) - 1, -1.0, 1.0))
        *terms, constant = jnp.unstack(self.series)[::-1]
        last, before = terms[0], jnp.zeros(())
        for term in terms[1:]:  # Clenshaw's recurrence
            last, before = 2 * place * last + (term - before), last
        log_level = jnp.log(below) + jnp.where(above < below, (1 - below) - above, 0.0)  # what `below` rounded off
        power_law = self.corner + (log_level - self.log_level) * (1 / self.shape)
        return jnp.where(place > -1, stored(place * last + (constant - before)), power_law)


def _edges(shape: jax.Array, precision: _Precision) -> jax.Array:
    """Evenly spaced in `y`, between Chernoff's bounds on the two tails."""
    depth = (precision.widest_score**2 / 2 + 6) / shape
    reach = depth + jnp.sqrt(2 * depth)
    low, high = jnp.maximum(-reach, jnp.log(precision.small / shape)), jnp.log1p(reach)
    return low + (high - low) * as_leaves(np.linspace(0, 1, precision.n_cells + 1))


def _distribution(shape: jax.Array, edges: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The probability under each edge and over it, and the density there."""
    nodes, weights = as_leaves(np.polynomial.legendre.leggauss(4))
    half = (edges[..., 1:] - edges[..., :-1]) / 2
    inside = (edges[..., :-1] + half)[..., None] + half[..., None] * nodes
    cells = half * jnp.sum(weights * jnp.exp(-shape[..., None] * exp_remainder(inside)), axis=-1)
    density, excess = jnp.exp(-shape * exp_remainder(edges)), shape * jnp.expm1(edges)
    under = density[..., :1] * (1 + 1 / shape) / (1 - excess[..., :1])
    over = density[..., -1:] / (1 + excess[..., -1:])
    below = jnp.cumsum(jnp.concatenate([under, cells], axis=-1), axis=-1)
    above = lax.cumsum(jnp.concatenate([cells, over], axis=-1), cells.ndim - 1, reverse=True)
    unit = 1 / (below[..., :1] + above[..., :1])
    least = jnp.finfo(edges.dtype).tiny ** 0.5
    return jnp.maximum(below * unit, least), jnp.maximum(above * unit, least), jnp.maximum(density * unit, least)


def _interpolate(x: jax.Array, knots: jax.Array, values: jax.Array, slopes: jax.Array) -> jax.Array:
    """Hermite's cubics, along the last axis."""
    cell = jnp.sum(knots[..., None, 1:-1] < x[..., None], axis=-1)
    table = jnp.stack([knots, values, slopes])
    (x0, y0, slope0), (x1, y1, slope1) = (jnp.take_along_axis(table, cell[None] + i, axis=-1) for i in (0, 1))
    t, chord = (x - x0) / (x1 - x0), (y1 - y0) / (x1 - x0)
    return y0 + (x - x0) * (chord + (1 - t) * ((1 - t) * (slope0 - chord) - t * (slope1 - chord)))
