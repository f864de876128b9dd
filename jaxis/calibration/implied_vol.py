"""The Black-Scholes volatility that gives a price.

The price is first reduced to that of an option out of the money, in units of the discounted
`sqrt(forward * strike)`. With `x = -|log(forward / strike)|`, `s = sigma sqrt(maturity)` and the Mills
ratio `R`,

    price = vega * (R(-x/s - s/2) - R(-x/s + s/2)),    vega = exp(-x²/2s² - s²/8) / sqrt(2π).

Its log never underflows, and is concave in `log s`, so Newton's method cannot overshoot from below.
"""

import math
from types import ModuleType
from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxis.core.checks import FINITE, POSITIVE, Number, as_leaves, as_number, check_type, show
from jaxis.core.tree import is_traced
from jaxis.fourier.transfer import to_device
from jaxis.numerics.special import normal_tail
from jaxis.options.vanilla import European
from jaxis.runtime.promotion import standard_promotion

_LOG_ROOT_2PI = math.log(2 * math.pi) / 2
_NEWTON_STEPS = 10
_FRACTION_FROM, _FRACTION_DEPTH = 4.0, 40  # where the continued fraction takes over, and its length
_FLOAT32, _FLOAT64 = 2.0**-23, 2.0**-52  # their relative spacings
_ROUNDINGS = 1.5  # of each present value, in an intrinsic value; its exponent adds more


class _Market(NamedTuple):
    """All but the price."""

    spot: Number
    rate: Number
    dividend_yield: Number
    strike: Number
    maturity: Number

    def present_values(self, xp: ModuleType) -> tuple[Number, Number]:
        """Of the asset and of the strike, in `numpy` or `jax.numpy`."""
        asset = self.spot * xp.exp(-self.dividend_yield * self.maturity)
        return asset, self.strike * xp.exp(-self.rate * self.maturity)


class _Reduced(NamedTuple):
    """A quote in the terms of the formula above."""

    x: Number
    log_price: Number
    log_gap: Number  # from the price up to its bound
    root_maturity: Number
    is_intrinsic: Number
    is_valid: Number


@standard_promotion()
def implied_vol(
    price: Number, option: European, *, spot: Number, rate: Number, dividend_yield: Number = 0.0
) -> jax.Array:
    """The Black-Scholes volatility at which `option` is worth `price`.

    It works under `jit`, `vmap` and `grad`, and however small the price. A price on its lower bound, the
    discounted intrinsic value, gives 0, and so does one that only rounding tells from it. One outside the
    no-arbitrage bounds raises `ValueError`, or gives NaN if it is traced.

    Args:
        price: one number, or an array, which broadcasts with the three market arguments.
        option: a `European` with a positive strike and maturity. Use `jax.vmap` over strikes.
        spot: today's price of the asset.
        rate: the continuous interest rate.
        dividend_yield: continuous.

    Example:
        >>> import jaxis
        >>> option = jaxis.European(strike=100, maturity=1)
        >>> print(f"{jaxis.implied_vol(10.4506, option, spot=100, rate=0.05):.4f}")
        0.2000
    """
    check_type("option", option, European, "a `European`")
    given = {
        "price": (price, FINITE),
        "spot": (spot, POSITIVE),
        "rate": (rate, FINITE),
        "dividend_yield": (dividend_yield, FINITE),
        "option.strike": (option.strike, POSITIVE),
        "option.maturity": (option.maturity, POSITIVE),
    }
    numbers = {name: as_number(name, value) for name, (value, _) in given.items()}
    for name, value in numbers.items():
        if not is_traced(value) and not np.all((domain := given[name][1]).holds(value)):
            raise ValueError(f"`{name}` must be {domain.text} to imply a volatility, got {show(value)}.")
    try:
        np.broadcast_shapes(*(value.shape for value in numbers.values()))
    except ValueError:
        shapes = ", ".join(f"`{name}` {value.shape}" for name, value in numbers.items() if value.ndim)
        raise ValueError(f"The shapes must broadcast together, got {shapes}.") from None

    quoted, *others = numbers.values()
    market, eps = _Market(*others), max(_precision(value) for value, _ in given.values())
    if is_traced((quoted, market)):
        return _of_traced(*to_device(as_leaves((option.sign, quoted, market, max(eps, _working_precision())))))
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


def _reduce(xp: ModuleType, sign: Number, price: Number, market: _Market, eps: Number) -> _Reduced:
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
    asset, cash = _Market(*market).present_values(np)
    received, given = (asset, cash) if kind == "call" else (cash, asset)
    return max(received - given, 0.0), received


def _out_of_bounds(is_valid: np.ndarray, kind: str, prices: np.ndarray, markets: _Market) -> str:
    """The complaint about the first price that is not valid."""
    index = tuple(int(i) for i in np.argwhere(~np.asarray(is_valid))[0])
    price, *market = (value[index] for value in np.broadcast_arrays(prices, *markets))
    lower, upper = price_bounds(kind, *market)
    return (
        f"`price` must lie within the no-arbitrage bounds of this {kind}, at least {lower:.9g} and "
        f"below {upper:.9g}; got {price:.9g}{f' at index {list(index)}' if index else ''}."
    )


@jax.jit
def _of_traced(sign: jax.Array, price: jax.Array, market: _Market, eps: jax.Array) -> jax.Array:
    reduced = _reduce(jnp, sign, price, market, eps)
    # On the lower bound the value is 0, but the slopes are infinite.
    return _volatility(reduced) + _zero_without_slope(price + sum(market), reduced.is_intrinsic | ~reduced.is_valid)


@jax.jit
def _volatility(quote: _Reduced) -> jax.Array:
    total = _total_volatility(*jnp.broadcast_arrays(quote.x, quote.log_price, quote.log_gap))
    return jnp.where(quote.is_valid, jnp.where(quote.is_intrinsic, 0.0, total / quote.root_maturity), jnp.nan)


@jax.custom_jvp
def _zero_without_slope(x: jax.Array, where: jax.Array) -> jax.Array:
    """Zeros, whose derivative in `x` is NaN `where` that is true."""
    return jnp.zeros_like(x)


@_zero_without_slope.defjvp
@standard_promotion()
def _no_slope(primals: tuple[jax.Array, ...], tangents: tuple[jax.Array, ...]) -> tuple[jax.Array, jax.Array]:
    return _zero_without_slope(*primals), tangents[0] * jnp.where(primals[1], jnp.nan, 0.0)


def _mills(w: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The normal tail over the normal density, and minus its derivative."""
    is_far = w > _FRACTION_FROM
    near, far = jnp.where(is_far, 0.0, w), jnp.where(is_far, w, _FRACTION_FROM)
    direct = normal_tail(near) * jnp.exp(near**2 / 2 + _LOG_ROOT_2PI)
    rest = lax.fori_loop(0, _FRACTION_DEPTH, lambda i, x: (_FRACTION_DEPTH - i) / (far + x), jnp.zeros_like(w))
    ratio = jnp.where(is_far, 1 / (far + rest), direct)
    return ratio, jnp.where(is_far, rest * ratio, 1 - near * direct)


def _log_vega(x: jax.Array, s: jax.Array) -> jax.Array:
    return -((x / s) ** 2) / 2 - s**2 / 8 - _LOG_ROOT_2PI


@jax.custom_jvp
def _total_volatility(x: jax.Array, log_price: jax.Array, log_gap: jax.Array) -> jax.Array:
    """`s`, solved from the price or from the gap, whichever is smaller and so holds more digits."""
    chex.assert_equal_shape([x, log_price, log_gap])
    is_high = log_gap < log_price
    side, target = jnp.where(is_high, -1.0, 1.0), jnp.minimum(log_price, log_gap)

    nodes, weights = as_leaves(np.polynomial.legendre.leggauss(8))

    def newton(_: int, s: jax.Array) -> jax.Array:
        middle, half = -x / s, s / 2
        ends = jnp.stack([side * (middle - half), middle + half], axis=-1)
        ratios, slopes = _mills(jnp.concatenate([ends, middle[..., None] + half[..., None] * nodes], -1))
        # Two close ratios would cancel, so their difference is then the integral of the slope.
        by_slope = half * jnp.sum(slopes[..., 2:] * weights, axis=-1)
        over_vega = jnp.where((s < 1) & ~is_high, by_slope, ratios[..., 0] - side * ratios[..., 1])
        return s * jnp.exp(side * (target - _log_vega(x, s) - jnp.log(over_vega)) * over_vega / s)

    depth = jnp.sqrt(-2 * target)
    below = jnp.maximum(jnp.exp(log_price + _LOG_ROOT_2PI), -x / depth)
    start = jnp.where(is_high, 2 * depth, jnp.maximum(below, 16 * jnp.finfo(jnp.result_type(float)).tiny))
    return lax.fori_loop(0, _NEWTON_STEPS, newton, start)


@_total_volatility.defjvp
@standard_promotion()
def _implicit_slope(primals: tuple[jax.Array, ...], tangents: tuple[jax.Array, ...]) -> tuple[jax.Array, jax.Array]:
    """By the implicit function theorem. The gap follows from the other two, and adds nothing."""
    (x, log_price, _), s = primals, _total_volatility(*primals)
    ratios, _ = _mills(jnp.stack([-x / s - s / 2, -x / s + s / 2]))
    return s, jnp.exp(log_price - _log_vega(x, s)) * tangents[1] - jnp.mean(ratios, axis=0) * tangents[0]
