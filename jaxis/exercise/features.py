"""The features of one path on one date: those that the decision is regressed on, and those of the hedge.

A list of features holds numbers and vectors. It is joined only to be fitted, since a sum of its parts is one kernel.
"""

import functools
import itertools
import math
import operator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxis.core.tree import Tree, static
from jaxis.exercise.regression import Regression
from jaxis.exercise.underlying import Underlying, View

_MOST_CUBIC = 4  # coordinates, for all their products of three
_MOST_STATES = 2  # that are each a coordinate
_MOST_CROSSED = 10  # assets, each of which has a slope of its own in the moneyness
_REACH = 4.0  # standard deviations, at which a coordinate levels off
_N_KNOTS = 11


class Situation(NamedTuple):
    """All that is known on one date."""

    time: jax.Array
    prices: jax.Array
    state: jax.Array
    amount: jax.Array  # that exercise pays


class Spreads(NamedTuple):
    """How far the moneyness, and a log price, may move from a date to the last."""

    moneyness: jax.Array
    assets: jax.Array


class Readings(NamedTuple):
    """What features are made of, before each number is standardised on the pilot."""

    coordinates: list[jax.Array]  # of a polynomial
    crossed: list[jax.Array]  # which enter alone, and times the first coordinate
    linear: list[jax.Array]
    inputs: list[jax.Array]  # of a network


class Seen(NamedTuple):
    readings: Readings
    moneyness: jax.Array  # in spreads, and squeezed to lie between -1 and 1
    portfolios: list[jax.Array]
    hedge_coordinates: list[jax.Array]


class Features(Tree):
    underlying: Underlying
    regression: Regression
    n_assets: int = static()
    n_states: int = static()

    def see(self, now: Situation, spreads: Spreads) -> Seen:
        view = self.underlying.view(now.prices, now.amount, spreads.assets)
        moneyness = _squeezed(self.underlying.moneyness(now.prices) / spreads.moneyness, 2.0) / 2
        states, further_states = _states(now.state, view)
        coordinates = [moneyness, *view.rivals, *states]
        inputs = [] if self.regression.traced_network is None else [now.prices, now.state, now.amount]
        if (features := self.regression.traced_features) is not None:
            readings = Readings([], [], [now.amount, features(now.time, now.prices, now.state)], inputs)
        elif view.by_asset is None or len(view.by_asset) <= _MOST_CROSSED:
            readings = Readings(coordinates, [view.by_asset] * (view.by_asset is not None), further_states, inputs)  # type: ignore[list-item]
        else:
            readings = Readings(coordinates, [], [view.by_asset, *further_states], inputs)
        return Seen(readings, moneyness, view.portfolios, coordinates[1:])

    def of_decision(self, standard: Readings, network: Any) -> list[jax.Array]:
        """`network` holds this date's parameters."""
        coordinates = [_squeezed(x, _REACH) for x in standard.coordinates]
        features = [jnp.ones(()), *_monomials(coordinates), *standard.crossed, *standard.linear]
        features += [x * coordinates[0] for x in standard.crossed]
        if self.regression.traced_network is not None:
            features.append(jnp.asarray(self.regression.traced_network(network, jnp.hstack(standard.inputs)), float))
        return features


def of_hedge(moneyness: jax.Array, standard_coordinates: list[jax.Array]) -> list[jax.Array]:
    """A holding is piecewise linear in the moneyness, and shifts with the other coordinates."""
    hats = jnp.maximum(1 - jnp.abs(moneyness - np.linspace(-1, 1, _N_KNOTS)) * ((_N_KNOTS - 1) / 2), 0.0)
    others = [_squeezed(x, _REACH) / _REACH for x in standard_coordinates]
    return [hats, *(x * moneyness**power for x in others for power in range(3))]


def combination(coefficients: jax.Array, features: list[jax.Array]) -> jax.Array:
    """The sum of the features, each times its entry of a vector."""
    starts = itertools.accumulate((x.size for x in features), initial=0)
    terms = (
        jnp.sum(coefficients[at : at + x.size].reshape(x.shape) * x) for at, x in zip(starts, features, strict=False)
    )
    return functools.reduce(operator.add, terms)


def _squeezed(x: jax.Array, bound: float) -> jax.Array:
    """So that no polynomial runs away where the pilot had no paths."""
    return x * lax.rsqrt(1 + (x / bound) ** 2)


def _states(state: jax.Array, view: View) -> tuple[list[jax.Array], list[jax.Array]]:
    """Those that are coordinates, and the rest. If each asset has one, it counts as much as that asset does."""
    if len(state) > 1 and view.by_asset is not None and len(state) == len(view.by_asset):
        return [jnp.sum(state * view.by_asset), state.mean()], [state]
    return list(state[:_MOST_STATES]), [state[_MOST_STATES:]] * (len(state) > _MOST_STATES)


def _monomials(coordinates: list[jax.Array]) -> list[jax.Array]:
    """Up to cubes. With many coordinates, a cube must hold the first twice."""
    indices = range(len(coordinates))
    powers = [power for degree in (1, 2, 3) for power in itertools.combinations_with_replacement(indices, degree)]
    powers = [power for power in powers if len(coordinates) <= _MOST_CUBIC or len(power) < 3 or power[1] == 0]
    return [math.prod((coordinates[index] for index in power[1:]), start=coordinates[power[0]]) for power in powers]
