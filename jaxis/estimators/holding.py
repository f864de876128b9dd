"""Derivatives that follow the path, except that on a few rows it is held from crossing the payoff's edges.

The steps since the last such row take up the difference, each by its share of their variance, and their density
moves. So the noise is that of a likelihood ratio on those few rows, however many short steps lie between them.
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import lax

from jaxis.market.dividends import after_dividends
from jaxis.models.gaussian import GaussianSteps
from jaxis.numerics.linalg import running_total
from jaxis.numerics.special import ratio

_LEAST_PRICE = 1e-20  # of the spot


def _change(x: jax.Array) -> jax.Array:
    """Zero, with the slope of `x`."""
    return x - lax.stop_gradient(x)


class Hold(NamedTuple):
    is_held: jax.Array  # for each row. Every row that pays a dividend before the last of them is among them
    shares: jax.Array  # of each row, in its stretch up to a held one; a column

    @classmethod
    def of(cls, is_held: jax.Array, steps: GaussianSteps) -> Self:
        variances = lax.stop_gradient(steps).variances().mean(axis=1, keepdims=True)
        return cls(is_held, ratio(variances, _over_stretches(variances, is_held)))

    def moves_and_score(
        self, steps: GaussianSteps, normals: jax.Array, spot: jax.Array, cash: jax.Array | None, edges: jax.Array
    ) -> tuple[jax.Array, jax.Array]:
        """The log returns, and 0 with the slope of the log density. That is not finite if there is no density.

        `edges` are log prices over the spot, held still, of shape (edges, rows, assets).
        """
        moves, is_held = steps.mean + steps.shocks(normals), self.is_held[:, None]
        logs, origin = lax.stop_gradient((running_total(moves), spot))
        if cash is not None:
            paid = lax.stop_gradient(cash) / origin
            prices = after_dividends(jnp.exp(logs), paid)
            logs = jnp.log(jnp.maximum(prices, _LEAST_PRICE))
        after, stretching = jax.jvp(lambda x: _between_edges(x, edges), (logs,), (jnp.ones_like(logs),))
        before = after
        if cash is not None:
            inverse, more_paid = ratio(1.0, prices + paid), _change(cash) / origin
            before = (prices * after + more_paid) * inverse
            stretching = jnp.where(prices > 0, stretching + (paid * after - more_paid) * inverse, 0.0)
        opening = jnp.concatenate([(_change(spot) / origin)[None], jnp.where(is_held, after, 0.0)[:-1]])
        excess = self.shares * _over_stretches(opening + _change(moves) - jnp.where(is_held, before, 0.0), self.is_held)

        takes_up = self.shares > 0
        scores = jnp.where(takes_up, lax.stop_gradient(steps).mean_scores(normals), 0.0)
        pivots = jnp.where(takes_up, steps.pivots(), 1.0)
        widening = self.shares * _change(pivots) * ratio(1.0, lax.stop_gradient(pivots))
        return moves - excess, jnp.sum(scores * excess - widening + jnp.where(is_held, stretching, 0.0))


def _between_edges(logs: jax.Array, edges: jax.Array) -> jax.Array:
    """Zero, with the slope of an edge for a price on it, and with a smooth blend of their slopes elsewhere."""
    if len(edges) == 1:
        return _change(edges[0]) + 0 * logs
    weights = 1 / ((logs - lax.stop_gradient(edges)) ** 2 + 1e-10)
    return jnp.sum(weights * (1 / weights.sum(axis=0)) * _change(edges), axis=0)


def _over_stretches(by_row: jax.Array, is_held: jax.Array) -> jax.Array:
    """For each row, the sum over its stretch. It is 0 after the last held row."""

    def add(so_far: jax.Array, row: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        return jnp.where(row[1], 0.0, so_far + row[0]), so_far + row[0]

    def hand_back(total: jax.Array, row: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        return (jnp.where(row[1], row[0], total),) * 2

    zero = jnp.zeros_like(by_row[0])
    return lax.scan(hand_back, zero, (lax.scan(add, zero, (by_row, is_held))[1], is_held), reverse=True)[1]
