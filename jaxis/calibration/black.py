"""The Black-Scholes price at a volatility, and the market that both it and its inverse take."""

from collections.abc import Mapping
from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxis.core.checks import FINITE, NON_NEGATIVE, POSITIVE, Domain, Number, as_leaves, as_number, check_type, show
from jaxis.core.tree import is_traced
from jaxis.fourier.transfer import to_device
from jaxis.market.curve import Curve, mean_until
from jaxis.market.dated import without_slopes_in_dates
from jaxis.market.volatility import log_time_value
from jaxis.numerics.special import normal_tail
from jaxis.options.vanilla import European
from jaxis.runtime.promotion import standard_promotion


class Market(NamedTuple):
    """All but the price or the volatility. The rates are zero rates."""

    spot: Number
    rate: Number
    dividend_yield: Number
    strike: Number
    maturity: Number

    def present_values(self, xp: ModuleType) -> tuple[Number, Number]:
        """Of the asset and of the strike, in `numpy` or `jax.numpy`."""
        asset = self.spot * xp.exp(-self.dividend_yield * self.maturity)
        return asset, self.strike * xp.exp(-self.rate * self.maturity)


def zero_rate(name: str, rate: Number | Curve, maturity: Number) -> Number:
    """Of one asset. A number is its own."""
    if not isinstance(rate, Curve):
        return rate
    if rate.values.shape[1:] not in ((), (1,)):
        raise ValueError(f"`{name}` must be the curve of one asset, got values of shape {rate.values.shape}.")
    return mean_until(rate.map(lambda values: values.reshape(-1)), maturity)


def checked(given: Mapping[str, tuple[Number, Domain]], purpose: str) -> list[Number]:
    """Arguments by name, as arrays that broadcast together."""
    numbers = {name: as_number(name, value) for name, (value, _) in given.items()}
    for name, value in numbers.items():
        if not is_traced(value) and not np.all((domain := given[name][1]).holds(value)):
            raise ValueError(f"`{name}` must be {domain.text}{purpose}, got {show(value)}.")
    try:
        np.broadcast_shapes(*(value.shape for value in numbers.values()))
    except ValueError:
        shapes = ", ".join(f"`{name}` {value.shape}" for name, value in numbers.items() if value.ndim)
        raise ValueError(f"The shapes must broadcast together, got {shapes}.") from None
    return list(numbers.values())


def market_arguments(
    option: European, spot: Number, rate: Number | Curve, dividend_yield: Number | Curve, domain: Domain
) -> dict[str, tuple[Number, Domain]]:
    """In the order of `Market`, for `checked`. The strike and the maturity must lie in `domain`."""
    check_type("option", option, European, "a `European`")
    return {
        "spot": (spot, POSITIVE),
        "rate": (zero_rate("rate", rate, option.maturity), FINITE),
        "dividend_yield": (zero_rate("dividend_yield", dividend_yield, option.maturity), FINITE),
        "option.strike": (option.strike, domain),
        "option.maturity": (option.maturity, domain),
    }


@standard_promotion()
def black_price(
    vol: Number, option: European, *, spot: Number, rate: Number | Curve, dividend_yield: Number | Curve = 0.0
) -> jax.Array:
    """The Black-Scholes price of `option` at a volatility. It is the inverse of `implied_vol`.

    It works under `jit`, `vmap` and `grad`, and keeps its digits far out of the money.

    Args:
        vol: one number or an array, which broadcasts with the three market arguments. Write 25% as 0.25.
        option: a `European`. Use `jax.vmap` over strikes.
        spot: today's price of the asset.
        rate: the continuous interest rate, or a `Curve`.
        dividend_yield: continuous, or a `Curve`.

    Example:
        >>> import jaxis
        >>> option = jaxis.European(strike=100, maturity=1)
        >>> print(f"{jaxis.black_price(0.2, option, spot=100, rate=0.05):.4f}")
        10.4506
    """
    given = {"vol": (vol, _VOL)} | market_arguments(option, spot, rate, dividend_yield, NON_NEGATIVE)
    vol, *others = checked(given, "")
    price = _price(*to_device(as_leaves((option.sign, vol, Market(*others)))))
    return without_slopes_in_dates(price, (rate, dividend_yield))


_VOL = Domain("from 0 to below 10 (write 25% as 0.25)", low=0.0, high=10.0)


@jax.jit
def _price(sign: jax.Array, vol: jax.Array, market: Market) -> jax.Array:
    is_valid = _VOL.holds(vol) & POSITIVE.holds(market.spot) & NON_NEGATIVE.holds(market.strike)
    is_valid &= FINITE.holds(market.rate + market.dividend_yield) & NON_NEGATIVE.holds(market.maturity)
    arguments = jnp.broadcast_arrays(sign, *market.present_values(jnp), vol * jnp.sqrt(market.maturity))
    return _black(*arguments) * jnp.where(is_valid, 1.0, jnp.nan)


@jax.custom_jvp
def _black(sign: jax.Array, asset: jax.Array, cash: jax.Array, s: jax.Array) -> jax.Array:
    """From the present values of the asset and the strike, and the standard deviation of the log price."""
    x = -jnp.log1p(jnp.abs(asset - cash) / jnp.minimum(asset, cash))
    time_value = jnp.exp(log_time_value(x, s) + (jnp.log(asset) + jnp.log(cash)) / 2)
    return jnp.maximum(sign * (asset - cash), 0.0) + jnp.where(-x < 50 * s + s**2, time_value, 0.0)


@_black.defjvp
@standard_promotion()
def _slopes(primals: tuple[jax.Array, ...], tangents: tuple[jax.Array, ...]) -> tuple[jax.Array, jax.Array]:
    sign, asset, cash, s = primals
    moneyness = jnp.log(asset / cash)
    high = jnp.where((moneyness == 0) & (s == 0), 0.0, moneyness / s) + s / 2
    of_asset, of_cash = normal_tail(-sign * high), normal_tail(-sign * (high - s))
    vega = asset * jax.scipy.stats.norm.pdf(high)
    return _black(*primals), sign * (of_asset * tangents[1] - of_cash * tangents[2]) + vega * tangents[3]
