"""Black's formula and its inverse, for an option out of the money, in units of the discounted `sqrt(forward * strike)`.

With `x = -|log(forward / strike)|`, `s = sigma sqrt(maturity)` and the Mills ratio `R`,

    price = vega * (R(-x/s - s/2) - R(-x/s + s/2)),    vega = exp(-x²/2s² - s²/8) / sqrt(2π).

Its log never underflows, and is concave in `log s`, so Newton's method cannot overshoot from below.
"""

import math

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxis.core.checks import as_leaves
from jaxis.numerics.special import normal_tail
from jaxis.runtime.promotion import standard_promotion

_LOG_ROOT_2PI = math.log(2 * math.pi) / 2
_MOST_STEPS = 12
_FRACTION_FROM = 4.0  # where the continued fraction takes over


def _mills(w: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The normal tail over the normal density, and minus its derivative."""
    is_far = w > _FRACTION_FROM
    near, far = jnp.where(is_far, 0.0, w), jnp.where(is_far, w, _FRACTION_FROM)
    direct = normal_tail(near) * jnp.exp(near**2 / 2 + _LOG_ROOT_2PI)
    rest = jnp.zeros_like(w)
    for depth in range(40 if w.dtype == jnp.float64 else 12, 0, -1):
        rest = depth / (far + rest)
    ratio = jnp.where(is_far, 1 / (far + rest), direct)
    return ratio, jnp.where(is_far, rest * ratio, 1 - near * direct)


def log_vega(x: jax.Array, s: jax.Array) -> jax.Array:
    return -((x / s) ** 2) / 2 - s**2 / 8 - _LOG_ROOT_2PI


def _over_vega(x: jax.Array, s: jax.Array, is_high: jax.Array) -> jax.Array:
    """The price over vega; or where `is_high`, the gap from the price up to its bound, over vega."""
    nodes, weights = as_leaves(np.polynomial.legendre.leggauss(8 if s.dtype == jnp.float64 else 4))
    middle, half, side = -x / s, s / 2, jnp.where(is_high, -1.0, 1.0)
    ends = jnp.stack([side * (middle - half), middle + half])
    ratios, slopes = _mills(jnp.concatenate([ends, middle + half * nodes.reshape(-1, *[1] * s.ndim)]))
    # Two close ratios would cancel, so their difference is then the integral of the slope.
    by_slope = half * sum(weight * slope for weight, slope in zip(weights, slopes[2:], strict=True))
    return jnp.where((s < 1) & ~is_high, by_slope, ratios[0] - side * ratios[1])


def log_time_value(x: jax.Array, s: jax.Array) -> jax.Array:
    """The log of the price, for `s > 0`."""
    chex.assert_equal_shape([x, s])
    is_high = s / 2 + x / s > 1
    log_part = log_vega(x, s) + jnp.log(_over_vega(x, s, is_high))
    return jnp.where(is_high, x / 2 + jnp.log1p(-jnp.exp(log_part - x / 2)), log_part)


@jax.custom_jvp
def total_volatility(x: jax.Array, log_price: jax.Array, log_gap: jax.Array) -> jax.Array:
    """`s`, solved from the price or from the gap up to its bound, whichever is smaller and so holds more digits."""
    chex.assert_equal_shape([x, log_price, log_gap])
    is_high = log_gap < log_price
    side, target = jnp.where(is_high, -1.0, 1.0), jnp.minimum(log_price, log_gap)

    def newton(state: tuple[int, jax.Array, jax.Array]) -> tuple[int, jax.Array, jax.Array]:
        count, s, _ = state
        over_vega = _over_vega(x, s, is_high)
        step = side * (target - log_vega(x, s) - jnp.log(over_vega)) * over_vega / s
        return (
            count + 1,
            s * jnp.exp(step),
            jnp.any(step**2 > jnp.finfo(s.dtype).eps / 4),
        )  # the next would be its square

    depth = jnp.sqrt(-2 * target)
    below = jnp.maximum(jnp.exp(log_price + _LOG_ROOT_2PI), -x / depth)
    start = jnp.where(is_high, 2 * depth, jnp.maximum(below, 16 * jnp.finfo(jnp.result_type(float)).tiny))
    return lax.while_loop(lambda state: state[2] & (state[0] < _MOST_STEPS), newton, (0, start, jnp.array(True)))[1]


@total_volatility.defjvp
@standard_promotion()
def _implicit_slope(primals: tuple[jax.Array, ...], tangents: tuple[jax.Array, ...]) -> tuple[jax.Array, jax.Array]:
    """By the implicit function theorem. The gap follows from the other two, and adds nothing."""
    (x, log_price, _), s = primals, total_volatility(*primals)
    ratios, _ = _mills(jnp.stack([-x / s - s / 2, -x / s + s / 2]))
    return s, price_over_vega(x, s, log_price) * tangents[1] - (ratios[0] + ratios[1]) / 2 * tangents[0]


def price_over_vega(x: jax.Array, s: jax.Array, log_price: jax.Array) -> jax.Array:
    """The slope of `s` in the log of the price. Far out, that log and vega's are too large to subtract."""
    is_far = log_price < -100
    far = jnp.where(is_far, -x / s, 1.0)
    by_series = s / (far**2 - s**2 / 4 + 3 - 6 / far**2)
    is_far &= (far > 4 * s) & (s.dtype != jnp.float64 or log_price < -1e4)
    return jnp.where(is_far, by_series, jnp.exp(jnp.where(is_far, 0.0, log_price - log_vega(x, s))))
