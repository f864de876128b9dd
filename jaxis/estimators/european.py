"""The price of the European option on each date of a path, where it is known. Discounted, it is a martingale.

Each class has a row for today and for each date, and gives prices discounted to today.
"""

import abc
import math
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxis.core.checks import Number
from jaxis.core.tree import Tree
from jaxis.exercise.features import Situation
from jaxis.market.curve import Curve
from jaxis.market.dividends import LEAST_PRICE
from jaxis.models.black_scholes import BlackScholes, Diffusion
from jaxis.models.bns import BNS
from jaxis.models.heston import Heston
from jaxis.models.levy import LevyModel
from jaxis.models.model import Model
from jaxis.numerics.linalg import matmul
from jaxis.numerics.special import horner, normal_tail, positive_part, safe_sqrt
from jaxis.options.exercise import EarlyCallOrPut, EarlyExercise

_N_WAVES = 32
_DEVIATIONS, _WIDEST_REACH, _NARROWEST_REACH = 4.5, 4.0, 0.25  # of the log price, within which the series holds
_LEAST_SHARE = 6e-4  # of the terms that cancel; a smaller price would drown in their ripples and rounding
_LOG_OF_NOTHING = -80.0
_SINE = tuple((-1) ** k * (2 * math.pi) ** (2 * k + 1) / math.factorial(2 * k + 1) for k in reversed(range(10)))


class EuropeanPrice(Tree, abc.ABC):
    growths: jax.Array  # of the forward, from each row to the last
    discount: jax.Array
    strike: Number
    sign: Number

    @abc.abstractmethod
    def on_row(self, is_row: jax.Array, path: Situation) -> jax.Array:
        """On the row where `is_row` is 1."""

    @abc.abstractmethod
    def on_each_row(self, path: Situation) -> jax.Array: ...

    @property
    def magnitude(self) -> Number:
        """Of the terms that cancel in a price."""
        return 0.0


class Black(EuropeanPrice):
    deviations: jax.Array  # of the log price, from each row to the last

    def on_row(self, is_row: jax.Array, path: Situation) -> jax.Array:
        return self._price(jnp.sum(is_row * path.prices[:, 0] * self.growths), jnp.sum(is_row * self.deviations))

    def on_each_row(self, path: Situation) -> jax.Array:
        return self._price(path.prices[:, 0] * self.growths, self.deviations)

    def _price(self, forward: jax.Array, deviation: jax.Array) -> jax.Array:
        is_open = (deviation > 0) & (self.strike > 0) & (forward > LEAST_PRICE)
        spread = jnp.where(is_open, deviation, 1.0)
        distance = jnp.log(jnp.where(is_open, forward, 1.0) / jnp.where(is_open, self.strike, 1.0)) / spread
        in_shares, in_cash = (normal_tail(-self.sign * (distance + side * spread / 2)) for side in (1, -1))
        black = self.sign * (forward * in_shares - self.strike * in_cash)
        return self.discount * jnp.where(is_open, black, positive_part(self.sign * (forward - self.strike)))


class Waves(EuropeanPrice):
    """The first terms of Lewis's Fourier integral, by the trapezium rule.

    Each term is the conditional mean of a power of the last price, and so a martingale by itself. Cutting the series
    short therefore makes a weaker control, and never a biased one.
    """

    period: jax.Array  # in the log price
    table: jax.Array  # (rows, parts, waves): each wave's log size and phase, and any slopes of those in the variance
    variance: Number  # today's, if the model has one
    is_used: Number = True

    @classmethod
    def of(cls, model: Model, times: jax.Array, **market: Number) -> Self:
        strike = jnp.where(market["strike"] > 0, market["strike"], 1.0)
        forward = model.spot_as_vector[0] * market["growths"][0]
        period = lax.stop_gradient(jnp.abs(jnp.log(forward / strike)) + _reach(model, times[-1]))
        frequencies = 2 * np.pi * jnp.arange(_N_WAVES, dtype=float) / period
        weights = jnp.where(frequencies > 0, 2.0, 1.0) / (period * (frequencies**2 + 0.25))
        level, *slope = _forward_log_mgf(model, 0.5 + 1j * frequencies, times)
        parts = [level.real + jnp.log(weights), level.imag / (2 * np.pi)]
        parts += [part for x in slope for part in (x.real, x.imag / (2 * np.pi))]
        variance = jnp.sum(model.variance) if slope else None  # type: ignore[attr-defined]
        waves = cls(**market | {"strike": strike}, period=period, table=jnp.stack(parts, axis=1), variance=variance)
        today = waves._price(forward, variance, waves.table[0])
        is_used = (today > _LEAST_SHARE * waves.magnitude) & (market["strike"] > 0) & jnp.isfinite(waves.table).all()
        return waves._replace(table=jnp.where(is_used, waves.table, 0.0), is_used=is_used)

    @property
    def magnitude(self) -> Number:
        return jnp.where(self.is_used, self.strike * (1 + 4 / self.period), 0.0)

    def _variances(self, path: Situation) -> Number:
        if self.variance is None:
            return None
        return jnp.where(np.arange(len(path.state)) == 0, self.variance, path.state[:, 0] ** 2)

    def on_row(self, is_row: jax.Array, path: Situation) -> jax.Array:
        row = matmul(self.table.reshape(len(is_row), -1).T, is_row).reshape(self.table.shape[1:])
        variance = None if self.variance is None else jnp.sum(is_row * self._variances(path))
        return self._price(jnp.sum(is_row * path.prices[:, 0] * self.growths), variance, row)

    def on_each_row(self, path: Situation) -> jax.Array:
        rows = path.prices[:, 0] * self.growths, self._variances(path), self.table
        return lax.map(lambda row: self._price(*row), rows)

    def _price(self, forward: jax.Array, variance: Number, row: jax.Array) -> jax.Array:
        moneyness = jnp.maximum(forward / self.strike, LEAST_PRICE)
        log_sizes, turns = row[0], row[1] + jnp.arange(_N_WAVES, dtype=float) * (jnp.log(moneyness) / self.period)
        if variance is not None:
            log_sizes, turns = log_sizes + row[2] * variance, turns + row[3] * variance
        series = jnp.sum(jnp.exp(jnp.maximum(log_sizes, _LOG_OF_NOTHING)) * _cosine(turns))
        # The rule sums copies of the lesser of the price and the strike, a period apart. All but one are known.
        lesser = jnp.sqrt(moneyness) * series - (1 + moneyness) / jnp.expm1(self.period / 2)
        price = self.discount * self.strike * (jnp.where(self.sign > 0, moneyness, 1.0) - lesser)
        return jnp.where(self.is_used, price, 0.0)


def _cosine(turns: jax.Array) -> jax.Array:
    """Of whole turns. On a CPU, `jnp.cos` takes one number at a time."""
    offset = turns - lax.stop_gradient(jnp.floor(turns + 0.5))
    x = 0.25 - jnp.where(offset < 0, -offset, offset)
    return x * horner(_SINE if x.dtype == jnp.float64 else _SINE[-7:], x * x)


def _reach(model: Model, maturity: jax.Array) -> jax.Array:
    """From the second and fourth cumulants, as Fang and Oosterlee (2008) do."""
    centre, near, far = model.log_mgf(0.5 + 1j * jnp.arange(3.0), maturity).real
    fourth = 2 * ((far - centre) - 4 * (near - centre))
    second = 2 * (centre - near) + fourth / 12
    return jnp.clip(
        _DEVIATIONS * jnp.sqrt(jnp.abs(second) + jnp.sqrt(jnp.abs(fourth))), _NARROWEST_REACH, _WIDEST_REACH
    )


def _forward_log_mgf(model: Model, powers: jax.Array, times: jax.Array) -> list[jax.Array]:
    """`log_mgf` from each time to the last and, if there is a variance, at 0 and its slope in that."""
    if isinstance(model, Diffusion | LevyModel):
        until = jax.vmap(model.log_mgf, (None, 0))(powers, times)
        return [until[-1] - until]

    def from_variance(variance: jax.Array) -> jax.Array:
        return jax.vmap(model._replace(variance=variance).log_mgf, (None, 0))(powers, times[-1] - times)

    at_zero, at_one = jax.vmap(from_variance)(jnp.arange(2.0))
    return [at_zero, at_one - at_zero]


def european_price(model: Model, option: EarlyExercise) -> EuropeanPrice | None:
    if not (isinstance(option, EarlyCallOrPut) and option.is_on_the_asset):
        return None
    is_affine = isinstance(model, Heston | BNS) and not isinstance(getattr(model, "jump_intensity", None), Curve)
    if model.cash_dividends is not None or not (is_affine or isinstance(model, Diffusion | LevyModel)):
        return None
    times = option.payment_dates()
    carry = model.carry(times).reshape(-1)
    market = {
        "growths": jnp.exp(carry[-1] - carry),
        "discount": model.discount_factor(times[-1]),
        "strike": option.strike,
        "sign": option.sign,
    }
    if not isinstance(model, BlackScholes):
        return Waves.of(model, times, **market)
    variances = model.checked_steps(times[1:])[0].variances()[:, 0]
    return Black(**market, deviations=safe_sqrt(jnp.append(jnp.cumsum(variances[::-1])[::-1], 0.0)))
