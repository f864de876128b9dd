"""Discount factors and forwards from put-call parity: `call - put = discount * (forward - strike)`."""

from typing import NamedTuple

import numpy as np

from jaxis.market.curve import Curve

_ROUNDS = 20
_OUTLIER = 6.0  # median misses, beyond which a pair counts for nothing
_MOST_SHIFT, _MOST_RATE = 0.2, 0.8  # in a log discount factor: at once, and a year. More is a slip in the units
_VAGUE_RATE = 0.01  # a standard error, from which an expiry takes its rate from the others


class Pairs(NamedTuple):
    """Rows in which both the call and the put have a market."""

    maturity: np.ndarray
    strike: np.ndarray
    difference: np.ndarray  # of the mids, call less put
    spread: np.ndarray  # of that difference

    def at(self, maturity: float) -> "Pairs":
        return Pairs(*(column[self.maturity == maturity] for column in self))

    def trust(self, discount: float) -> tuple[float, np.ndarray]:
        """The discounted forward, and a weight for each pair: less if it is wide, and 0 if it is stale."""
        assets, weights = self.difference + discount * self.strike, self.spread**-2
        misses = np.abs(assets - _weighted_median(assets, weights)) / self.spread
        scale = max(_OUTLIER * float(np.median(misses)), 1.0)  # a miss within the spread is no fault
        weights = weights * np.maximum(1 - (misses / scale) ** 2, 0.0) ** 2  # Tukey's biweight
        return float(np.average(assets, weights=weights)), weights

    def discount(self) -> tuple[float, float]:
        """By a robust regression on the strike, with its standard error. That is infinite with only one strike."""
        if np.ptp(self.strike) == 0:
            return 1.0, np.inf
        first, second = np.nonzero(self.strike[:, None] < self.strike)
        gaps = self.strike[second] - self.strike[first]
        slopes = (self.difference[first] - self.difference[second]) / gaps
        discount, error = _weighted_median(slopes, gaps / np.hypot(self.spread[first], self.spread[second])), np.inf
        for _ in range(_ROUNDS):
            weights = self.trust(discount)[1]
            if np.ptp(self.strike[weights > 0]) == 0:
                break
            strike, difference = (x - np.average(x, weights=weights) for x in (self.strike, self.difference))
            leverage, n_spare = np.sum(weights * strike**2), np.count_nonzero(weights) - 2
            discount = float(-np.sum(weights * strike * difference) / leverage)
            scatter = np.sum(weights * (difference + discount * strike) ** 2) / n_spare if n_spare else 1 / 12
            error = float(np.sqrt(scatter / leverage))
        return discount, error


def _weighted_median(values: np.ndarray, weights: np.ndarray) -> float:
    order = np.argsort(values)
    totals = np.cumsum(weights[order])
    return float(values[order[np.searchsorted(totals, totals[-1] / 2)]])


def implied_curves(spot: float, pairs: Pairs) -> tuple[Curve, Curve]:
    """The rate and the dividend yield, with a bucket for each expiry that tells them."""
    expiries = np.unique(pairs.maturity)
    by_expiry = [pairs.at(expiry) for expiry in expiries]
    discounts, errors = np.reshape([rows.discount() for rows in by_expiry], (-1, 2)).T
    if not np.isfinite(errors).any():
        raise ValueError(
            "No expiry has two strikes at which both the call and the put have a bid and an ask, so put-call parity "
            "gives no rate. If the bids and asks are not swapped, find the volatilities with `jaxis.implied_vol`, "
            "and pass them to `jaxis.Quotes`."
        )
    errors = np.where(discounts > 0, errors / expiries, np.inf)
    if not np.isfinite(errors).any():
        raise ValueError(
            "A call less a put must fall as `strike` rises, and here it does not. "
            "Check that `call_bid` and `call_ask` are not swapped with `put_bid` and `put_ask`."
        )
    is_clear = errors <= max(_VAGUE_RATE, errors.min())
    _check_plausible(
        expiries[is_clear],
        discounts[is_clear],
        "discount factor",
        "Check that the prices are in the units of `strike`, and that each column is the one that you mean.",
    )
    rate = _curve_through(expiries[is_clear], discounts[is_clear])
    discounts = np.exp(-rate.integral(expiries))
    assets = np.array([rows.trust(discount)[0] for rows, discount in zip(by_expiry, discounts, strict=True)])
    expiries, shares = expiries[assets > 0], assets[assets > 0] / spot
    _check_plausible(expiries, shares, "discounted forward over the spot", "Check `spot`, and the units of `strike`.")
    return rate, _curve_through(expiries, shares)


def _curve_through(expiries: np.ndarray, factors: np.ndarray) -> Curve:
    return Curve(expiries, -np.diff(np.log(factors), prepend=0.0) / np.diff(expiries, prepend=0.0))


def _check_plausible(expiries: np.ndarray, factors: np.ndarray, name: str, remedy: str) -> None:
    """A slip in the units shows in most expiries, and one bad quote in its own alone."""
    is_wild = np.abs(np.log(factors)) > _MOST_SHIFT + _MOST_RATE * expiries
    if 2 * is_wild.sum() > len(expiries):
        first = np.argmax(is_wild)
        raise ValueError(
            f"Put-call parity gives a {name} of {factors[first]:.4g} at maturity {expiries[first]:.4g}, "
            f"where it should be near 1. {remedy}"
        )
