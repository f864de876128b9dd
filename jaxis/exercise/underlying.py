"""What an exercise rule needs to know of a contract: a few coordinates that sum up any number of prices."""

import abc
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxis.core.checks import Number
from jaxis.core.tree import Tree
from jaxis.market.dividends import LEAST_PRICE
from jaxis.numerics.special import ratio

_MOST_SEEN_SINGLY = 3  # assets that are each a coordinate
_MOST_HEDGED_SINGLY = 8


class View(NamedTuple):
    """Of one path on one date.

    Attributes:
        rivals: further coordinates beside the moneyness, such as how close the other assets are to the best.
        by_asset: what tells unlike assets apart. None for one asset.
        portfolios: holdings of the assets. A hedge is a combination of these.
    """

    rivals: list[jax.Array]
    by_asset: jax.Array | None
    portfolios: list[jax.Array]


class Underlying(Tree, abc.ABC):
    @abc.abstractmethod
    def level(self, prices: jax.Array, amount: Number) -> jax.Array:
        """The number in which an exercise boundary is stated. The assets are the last axis."""

    @abc.abstractmethod
    def moneyness(self, prices: jax.Array) -> jax.Array:
        """About the log of the level over the strike, but bounded, and finite at a price of 0."""

    @abc.abstractmethod
    def view(self, prices: jax.Array, amount: jax.Array, asset_spread: jax.Array) -> View:
        """`asset_spread` is how far a log price may yet move."""

    @property
    def has_strike(self) -> bool:
        return True


class Weighted(Underlying):
    """One asset, a basket or a spread."""

    weights: Number
    strike: Number

    def level(self, prices: jax.Array, amount: Number) -> jax.Array:
        return jnp.sum(self.weights * prices, axis=-1)

    def moneyness(self, prices: jax.Array) -> jax.Array:
        holdings = self.weights * prices
        return ratio(2 * (holdings.sum() - self.strike), jnp.abs(holdings).sum() + jnp.abs(self.strike))

    def view(self, prices: jax.Array, amount: jax.Array, asset_spread: jax.Array) -> View:
        weights = jnp.broadcast_to(self.weights, prices.shape)
        if len(prices) == 1:
            return View([], None, [weights])
        sizes = jnp.abs(weights * prices)
        shares = ratio(sizes, sizes.sum())
        return View([jnp.sum(shares**2), _log(sizes.sum())], shares, [weights])


class Extreme(Underlying):
    """The best of the prices if `side` is 1, and the worst if it is -1."""

    side: Number
    strike: Number

    def level(self, prices: jax.Array, amount: Number) -> jax.Array:
        return self.side * jnp.max(self.side * prices, axis=-1)

    def moneyness(self, prices: jax.Array) -> jax.Array:
        level = self.level(prices, None)
        return ratio(2 * (level - self.strike), jnp.abs(level) + jnp.abs(self.strike))

    def view(self, prices: jax.Array, amount: jax.Array, asset_spread: jax.Array) -> View:
        """Each rival counts the assets within some distance of the leader. That needs no sorting."""
        ranks = self.side * _log(prices)
        far = jnp.exp((ranks - ranks.max()) / asset_spread)
        nearness = [far, far**2, far**4]
        counts = [near.sum() for near in nearness]
        shares = [near / count for near, count in zip(nearness, counts, strict=True)]
        return View([jnp.log(count) for count in counts], shares[1], shares)


class Unknown(Underlying):
    """That of a user's function. The amount that it pays stands for whatever it reads of the past."""

    spot: Number

    @property
    def has_strike(self) -> bool:
        return False

    def level(self, prices: jax.Array, amount: Number) -> jax.Array:
        return amount

    def _returns(self, prices: jax.Array) -> jax.Array:
        return ratio(2 * (prices - self.spot), jnp.abs(prices) + self.spot)

    def moneyness(self, prices: jax.Array) -> jax.Array:
        return self._returns(prices).mean()

    def view(self, prices: jax.Array, amount: jax.Array, asset_spread: jax.Array) -> View:
        returns, n_assets = self._returns(prices), len(prices)
        if n_assets == 1:
            return View([amount], None, [jnp.ones(1)])
        best, worst = (Extreme(side=side, strike=0.0).view(prices, amount, asset_spread) for side in (1.0, -1.0))
        rivals = [best.rivals[1], worst.rivals[1]]
        rivals += list(returns[1:]) if n_assets <= _MOST_SEEN_SINGLY else [returns.max(), returns.min()]
        portfolios = list(jnp.eye(n_assets)) if n_assets <= _MOST_HEDGED_SINGLY else [1 / self.spot]
        return View([amount, *rivals], returns, [*portfolios, best.portfolios[1], worst.portfolios[1]])


def _log(prices: jax.Array) -> jax.Array:
    return jnp.log(jnp.maximum(prices, LEAST_PRICE))
