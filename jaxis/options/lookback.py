"""Lookback options."""

from typing import ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxis.core.checks import NON_NEGATIVE, POSITIVE, Number, as_leaves
from jaxis.core.record import number, subtree
from jaxis.numerics.special import positive_part
from jaxis.options.option import Monitored, Option, Struck
from jaxis.options.watched import WatchedLookback


class Lookback(Struck, Monitored):
    """A call or put on one asset's highest or lowest price, today's included.

    At maturity the call pays `max(highest - strike, 0)`, and the put `max(strike - lowest, 0)`.

    Args:
        strike: as in `European`. None makes it float: the call then pays `S - lowest` and the put `highest - S`, if
            positive, where `S` is the price at maturity.
        maturity, kind: as in `European`.
        n_steps, times: the dates on which the price is watched, as in `Asian`.
        past_extreme: for a trade under way, the highest price so far, or the lowest, whichever the payoff reads.
        monitoring: `"discrete"` watches the dates. `"continuous"` watches all the time, and needs no dates.
        n_substeps: for continuous watching, as in `Barrier`.

    Example:
        >>> import jax, jaxis
        >>> model = jaxis.BlackScholes(spot=100, rate=0.05, sigma=0.2)
        >>> floating = jaxis.Lookback(strike=None, maturity=1, monitoring="continuous")
        >>> print(f"{jaxis.price(jax.random.key(0), model, floating).value:.1f}")
        17.2
    """

    strike: Number = number(NON_NEGATIVE, nullable=True)
    past_extreme: Number = number(POSITIVE, None)
    _has_past: Number = subtree(init=False, repr=False)

    is_single_asset: ClassVar[bool] = True

    @property
    def reads_spot(self) -> bool:
        return True

    @property
    def _needs_final_price(self) -> bool:
        return self.strike is None

    def reduced(self, n_assets: int) -> Option:
        return WatchedLookback.of(self) if self.monitoring == "continuous" else self

    def for_assets(self, n_assets: int) -> Self:
        has_past = self.past_extreme is not None
        priced = super().for_assets(n_assets)._replace(_has_past=np.asarray(has_past))
        return priced if has_past else priced._replace(past_extreme=as_leaves(1.0))

    @property
    def _side(self) -> Number:
        """1 if it reads the highest price, and -1 if the lowest."""
        return -self.sign if self.strike is None else self.sign

    def _past(self) -> Number:
        """Times `_side`, so that the extreme is a maximum."""
        if self.past_extreme is None:
            return -jnp.inf
        return jnp.where(self._has_past is None or self._has_past, self._side * self.past_extreme, -jnp.inf)

    def on_one_side(self, spot: jax.Array, row: jax.Array) -> tuple[Self, jax.Array]:
        """Beyond the strike and the past extreme, those only shift the payoff. Short of either, the spot never pays."""
        level = self._past() if self.strike is None else jnp.maximum(self._past(), self.sign * self.strike)
        is_beyond = self._side * spot[0] > level
        smooth = self._replace(_has_past=self._has_past & ~is_beyond)
        if self.strike is not None:
            smooth = smooth._replace(strike=jnp.where(is_beyond, spot[0] * (1 - self.sign), self.strike))
        return smooth, jnp.where(is_beyond, row, spot)

    def payoff(self, path: jax.Array) -> jax.Array:
        watched = self._side * jnp.where(jnp.append(True, self.is_fixing()), path[:, 0], path[0, 0])
        extreme = jnp.maximum(watched.max(), self._past())
        return positive_part(extreme - self._side * (path[-1, 0] if self.strike is None else self.strike))
