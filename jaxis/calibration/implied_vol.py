"""The Black-Scholes volatility that gives a price.

The price is first reduced to that of an option out of the money, in units of the discounted
`sqrt(forward * strike)`. With `x = -|log(forward / strike)|`, `s = sigma sqrt(maturity)` and the Mills
ratio `R`,

    price = vega * (R(-x/s - s/2) - R(-x/s + s/2)),    vega = exp(-x²/2s² - s²/8) / sqrt(2π).

Its log never underflows, and is concave in `log s`, so Newton's method cannot overshoot from below.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxis.core.checks import FINITE, POSITIVE, Number, as_leaves, as_number, check_type, show
from jaxis.core.tree import is_traced
from jaxis.numerics.special import normal_tail
from jaxis.options.vanilla import European

_LOG_ROOT_2PI = math.log(2 * math.pi) / 2
_NEWTON_STEPS = 10
_FRACTION_FROM, _FRACTION_DEPTH = 4.0, 40


class _Quote(NamedTuple):
    x: Number
    log_price: Number
    log_gap: Number  # from the price up to its bound
    is_intrinsic: Number
    is_valid: Number


def implied_vol(
    price: Number, option: European, *, spot: Number, rate: Number, dividend_yield: Number = 0.0
) -> jax.Array:
    """The Black-Scholes volatility at which `option` is worth `price`.

    It works under `jit`, `vmap` and `grad`, and however small the price. A price on its lower bound, the
    discounted intrinsic value, gives 0. One outside the no-arbitrage bounds raises `ValueError`, or gives
    NaN if it is traced.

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

    values = list(numbers.values())
    if is_traced(values):
        quote = _reduce(jnp, option.sign, *as_leaves(values))
    else:  # NumPy's float64 keeps a price that float32 would flush to zero
        quote = _reduce(np, option.sign, *values)
        if not np.all(quote.is_valid):
            raise ValueError(_out_of_bounds(quote.is_valid, option, *values))
    return _volatility(*as_leaves((quote, numbers["option.maturity"])))


def _present_values(xp: Any, spot: Number, rate: Number, dividend: Number, strike: Number, time: Number) -> Any:
    return spot * xp.exp(-dividend * time), strike * xp.exp(-rate * time)


def _reduce(xp: Any, sign: float, price: Number, *market: Number) -> _Quote:
    asset, cash = _present_values(xp, *market)
    is_in_the_money, upper = sign * (asset - cash) > 0, asset if sign > 0 else cash
    time_value = price - xp.where(is_in_the_money, sign * (asset - cash), 0.0)
    rounding = xp.where(is_in_the_money, 4 * float(jnp.finfo(jnp.result_type(float)).eps) * upper, 0.0)
    is_valid = (time_value >= -rounding) & (price < upper) & POSITIVE.holds(market[-1])
    is_valid &= POSITIVE.holds(asset) & POSITIVE.holds(cash)
    is_usual, log_unit = is_valid & (time_value > 0), (xp.log(asset) + xp.log(cash)) / 2
    logs = (xp.log(xp.where(is_usual, x, upper / 2)) - log_unit for x in (time_value, upper - price))
    x = xp.where(is_in_the_money, -sign, sign) * xp.log(asset / cash)
    return _Quote(x, next(logs), next(logs), time_value <= 0, is_valid)


def price_bounds(kind: str, *market: float) -> tuple[float, float]:
    """The no-arbitrage bounds, given the spot, rate, dividend yield, strike and maturity."""
    asset, cash = _present_values(np, *market)
    received, given = (asset, cash) if kind == "call" else (cash, asset)
    return max(received - given, 0.0), received


def _out_of_bounds(is_valid: Number, option: European, *values: Number) -> str:
    index = tuple(int(i) for i in np.argwhere(~np.asarray(is_valid))[0])
    price, *market = (value[index] for value in np.broadcast_arrays(*values))
    lower, upper = price_bounds(option.kind, *market)
    return (
        f"`price` must lie within the no-arbitrage bounds of this {option.kind}, at least {lower:.9g} and "
        f"below {upper:.9g}; got {price:.9g}{f' at index {list(index)}' if index else ''}."
    )


@jax.jit
def _volatility(quote: _Quote, maturity: jax.Array) -> jax.Array:
    total = _total_volatility(*jnp.broadcast_arrays(quote.x, quote.log_price, quote.log_gap))
    factor = jnp.where(quote.is_valid, jnp.where(quote.is_intrinsic, 0.0, 1.0), jnp.nan)
    # On the lower bound the value is 0, but the slope in the price is infinite.
    edge = _zero_without_slope(quote.x + quote.log_price, quote.is_intrinsic)
    return total * factor / jnp.sqrt(maturity) + edge


@jax.custom_jvp
def _zero_without_slope(x: jax.Array, where: jax.Array) -> jax.Array:
    return jnp.zeros_like(x)


_zero_without_slope.defjvp(lambda at, moves: (_zero_without_slope(*at), moves[0] * jnp.where(at[1], jnp.nan, 0.0)))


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
    """Solve for the price or for the gap, whichever is smaller and so holds more digits."""
    is_high = log_gap < log_price
    side, target = jnp.where(is_high, -1.0, 1.0), jnp.minimum(log_price, log_gap)

    nodes, weights = as_leaves(np.polynomial.legendre.leggauss(8))

    def newton(_: Any, s: jax.Array) -> jax.Array:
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
def _implicit_slope(primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    (x, log_price, _), s = primals, _total_volatility(*primals)
    ratios, _ = _mills(jnp.stack([-x / s - s / 2, -x / s + s / 2]))
    return s, jnp.exp(log_price - _log_vega(x, s)) * tangents[1] - jnp.mean(ratios, axis=0) * tangents[0]
