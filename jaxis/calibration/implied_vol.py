"""The Black-Scholes volatility that gives a price."""

import math
from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxis.calibration.black import Market, checked, market_arguments
from jaxis.core.checks import FINITE, POSITIVE, Number, as_leaves
from jaxis.core.tree import is_traced
from jaxis.fourier.transfer import to_device
from jaxis.market.curve import Curve
from jaxis.market.dated import without_slopes_in_dates
from jaxis.market.volatility import total_volatility
from jaxis.options.vanilla import European
from jaxis.runtime.promotion import standard_promotion

_FLOAT32, _FLOAT64 = 2.0**-23, 2.0**-52  # their relative spacings
_ROUNDINGS = 1.5  # of each present value, in an intrinsic value; its exponent adds more


class _Reduced(NamedTuple):
    """A quote as the option out of the money, in the terms of `total_volatility`."""

    x: Number
    log_price: Number
    log_gap: Number  # from the price up to its bound
    root_maturity: Number
    is_intrinsic: Number
    is_valid: Number


@standard_promotion()
def implied_vol(
    price: Number, option: European, *, spot: Number, rate: Number | Curve, dividend_yield: Number | Curve = 0.0
) -> jax.Array:
    """The Black-Scholes volatility at which `option` is worth `price`.

    It works under `jit`, `vmap` and `grad`, and however small the price. A price on its lower bound, the
    discounted intrinsic value, gives 0, and so does one that only rounding tells from it. One outside the
    no-arbitrage bounds raises `ValueError`, or gives NaN if it is traced.

    Args:
        price: one number, or an array, which broadcasts with the three market arguments.
        option: a `European` with a positive strike and maturity. Use `jax.vmap` over strikes.
        spot: today's price of the asset.
        rate: the continuous interest rate, or a `Curve`.
        dividend_yield: continuous, or a `Curve`.

    Example:
        >>> import jaxis
        >>> option = jaxis.European(strike=100, maturity=1)
        >>> print(f"{jaxis.implied_vol(10.4506, option, spot=100, rate=0.05):.4f}")
        0.2000
    """
    given = {"price": (price, FINITE)} | market_arguments(option, spot, rate, dividend_yield, POSITIVE)
    quoted, *others = checked(given, " to imply a volatility")
    market, eps = Market(*others), max(_precision(value) for value, _ in given.values())
    if is_traced((quoted, market)):
        vol = _of_traced(*to_device(as_leaves((option.sign, quoted, market, max(eps, _working_precision())))))
        return without_slopes_in_dates(vol, (rate, dividend_yield))
    # NumPy's float64 keeps a price that float32 would flush to zero, and a time value that it would round away.
    with np.errstate(all="ignore"):
        # `float` hides that a price was computed in float32, but its digits do not.
        precisions = np.where(quoted.astype(np.float32) == quoted, max(eps, _FLOAT32), eps)
        reduced = _reduce(np, option.sign, quoted, market, precisions)
        if not np.all(reduced.is_valid):
            raise ValueError(_out_of_bounds(reduced.is_valid, option.kind, quoted, market))
        return _volatility(to_device(as_leaves(reduced)))


def _precision(value: Number) -> float:
    """The relative spacing of the floating type that a number came in."""
    dtypes = (getattr(leaf, "dtype", None) for leaf in jax.tree.leaves(value))
    return _FLOAT32 if any(dtype == np.float32 for dtype in dtypes) else _FLOAT64


def _working_precision() -> float:
    return float(jnp.finfo(jnp.result_type(float)).eps)


def _reduce(xp: ModuleType, sign: Number, price: Number, market: Market, eps: Number) -> _Reduced:
    """To the option out of the money, in `numpy` or `jax.numpy`. The arguments are as precise as `eps`."""
    asset, cash = market.present_values(xp)
    is_in_the_money, upper = sign * (asset - cash) > 0, xp.where(sign > 0, asset, cash)
    time_value = price - xp.where(is_in_the_money, sign * (asset - cash), 0.0)
    exponents = xp.abs(market.dividend_yield * market.maturity), xp.abs(market.rate * market.maturity)
    size = asset * (_ROUNDINGS + exponents[0]) + cash * (_ROUNDINGS + exponents[1])
    # Out of the money the bound is exactly 0, and any positive price has a volatility.
    is_intrinsic = time_value <= xp.where(is_in_the_money, eps * size, 0.0)
    # No volatility lies below the bound, so nothing is lost by allowing more there.
    below = xp.where(is_in_the_money, 2 * xp.maximum(eps, _working_precision()), _FLOAT64)
    is_valid = (time_value >= -below * size) & (is_intrinsic | (price < upper))
    is_valid &= POSITIVE.holds(asset) & POSITIVE.holds(cash) & POSITIVE.holds(market.maturity)

    # Where there is nothing to solve for, Newton's method gets a quote at the money that it can.
    is_usual, log_unit = is_valid & ~is_intrinsic, (xp.log(asset) + xp.log(cash)) / 2
    log_price, log_gap = (
        xp.where(is_usual, xp.log(xp.where(is_usual, amount, 1.0)) - log_unit, -math.log(2))
        for amount in (time_value, upper - price)
    )
    moneyness = xp.log(asset / cash)
    moneyness = xp.where(xp.isfinite(moneyness), moneyness, xp.log(asset) - xp.log(cash))
    x = xp.where(is_usual, xp.where(is_in_the_money, -sign, sign) * moneyness, 0.0)
    return _Reduced(x, log_price, log_gap, xp.sqrt(market.maturity), is_intrinsic, is_valid)


def price_bounds(kind: str, *market: float) -> tuple[float, float]:
    """The no-arbitrage bounds, given the spot, rate, dividend yield, strike and maturity."""
    asset, cash = Market(*market).present_values(np)
    received, given = (asset, cash) if kind == "call" else (cash, asset)
    return max(received - given, 0.0), received


def _out_of_bounds(is_valid: np.ndarray, kind: str, prices: np.ndarray, markets: Market) -> str:
    """The complaint about the first price that is not valid."""
    index = tuple(int(i) for i in np.argwhere(~np.asarray(is_valid))[0])
    price, *market = (value[index] for value in np.broadcast_arrays(prices, *markets))
    lower, upper = price_bounds(kind, *market)
    return (
        f"`price` must lie within the no-arbitrage bounds of this {kind}, at least {lower:.9g} and "
        f"below {upper:.9g}; got {price:.9g}{f' at index {list(index)}' if index else ''}."
    )


@jax.jit
def _of_traced(sign: jax.Array, price: jax.Array, market: Market, eps: jax.Array) -> jax.Array:
    reduced = _reduce(jnp, sign, price, market, eps)
    # On the lower bound the value is 0, but the slopes are infinite.
    return _volatility(reduced) + _zero_without_slope(price + sum(market), reduced.is_intrinsic | ~reduced.is_valid)


@jax.jit
def _volatility(quote: _Reduced) -> jax.Array:
    total = total_volatility(*jnp.broadcast_arrays(quote.x, quote.log_price, quote.log_gap))
    return jnp.where(quote.is_valid, jnp.where(quote.is_intrinsic, 0.0, total / quote.root_maturity), jnp.nan)


@jax.custom_jvp
def _zero_without_slope(x: jax.Array, where: jax.Array) -> jax.Array:
    """Zeros, whose derivative in `x` is NaN `where` that is true."""
    return jnp.zeros_like(x)


@_zero_without_slope.defjvp
@standard_promotion()
def _no_slope(primals: tuple[jax.Array, ...], tangents: tuple[jax.Array, ...]) -> tuple[jax.Array, jax.Array]:
    return _zero_without_slope(*primals), tangents[0] * jnp.where(primals[1], jnp.nan, 0.0)
