"""Special functions, in forms that keep their tails and their gradients in float32."""

import math

import jax
import jax.numpy as jnp
from jax import lax

from jaxis.runtime.fusion import unfused
from jaxis.runtime.host import is_on_host, xp

# A least-squares rational fit of z / (2u - 1) in w = -log(4u(1 - u)), good to 1.2e-7 out to 6.3 sigma.
# `lax.erf_inv` takes longer, and its argument cannot tell tails below 6e-8 apart.
_NUMERATOR = (2.91861756e-05, 0.000998998575, 0.0118788839, 0.0898692826, 0.452557551, 1.25331427)
_DENOMINATOR = (1.00356597e-06, 0.000169429288, 0.00228165593, 0.0326681817, 0.0992919626, 1.0)
# A minimax rational fit of the normal's tail times exp(x^2 / 2), good to 7e-9 from 0 to 14.5.
# `lax.erfc` is no closer in float32, and XLA splits it into four kernels.
_TAIL_NUMERATOR = (0.00408555433, 0.0404414855, 0.18268916, 0.43759363, 0.5)
_TAIL_DENOMINATOR = (0.0102408435, 0.10137835, 0.468022375, 1.2002928, 1.6730721, 1.0)
_NO_TAIL = 20.0
_ROOT_HALF_BITS = 0x3F3504F3
# Chebyshev's interpolation of log(1 + x) / x, for 1 + x between the roots of 1/2 and of 2.
_LOG_SERIES = (
    -0.0989535074,
    0.161262479,
    -0.172782061,
    0.199133479,
    -0.24968907,
    0.33334606,
    -0.500003751,
    0.999999968,
)


def horner(coefficients: tuple[float, ...], x: jax.Array) -> jax.Array:
    """A polynomial, highest power first. `jnp.polyval` makes a loop, which XLA does not fuse."""
    total = coefficients[0] * x + coefficients[1]
    for coefficient in coefficients[2:]:
        total = total * x + coefficient
    return total


@jax.custom_jvp
def _minus_log(x: jax.Array) -> jax.Array:
    """Of a positive, normal float32. XLA's logarithm, which allows for any, takes a third of a normal's time."""
    bits = lax.bitcast_convert_type(x, jnp.int32)
    exponent = (bits - _ROOT_HALF_BITS) >> 23
    excess = lax.bitcast_convert_type(bits - (exponent << 23), jnp.float32) - 1
    return -math.log(2) * exponent.astype(x.dtype) - excess * horner(_LOG_SERIES, excess)


_minus_log.defjvps(lambda change, _, x: -change / x)


def far_normal_quantile(below: jax.Array, above: jax.Array) -> jax.Array:
    """`normal_quantile` as far out as the floating type reaches, and slower."""
    is_upper = above < below
    nearer = jax.scipy.special.ndtri(jnp.maximum(jnp.where(is_upper, above, below), jnp.finfo(below.dtype).tiny))
    return jnp.where(is_upper, -nearer, nearer)


@jax.jit
def normal_quantile(below: jax.Array, above: jax.Array) -> jax.Array:
    """The standard normal that has probability `below` under it and `above` over it."""
    if below.dtype == jnp.float64:
        return far_normal_quantile(below, above)
    depth = _minus_log(4 * below * above)
    return (below - above) * horner(_NUMERATOR, depth) / horner(_DENOMINATOR, depth)


@jax.custom_jvp
@jax.jit
def normal_tail(x: jax.Array) -> jax.Array:
    """The probability that a standard normal exceeds `x`."""
    if x.dtype == jnp.float64:
        return 0.5 * lax.erfc(x * 0.5**0.5)
    side = 2 * (x >= 0).astype(x.dtype) - 1  # under `vmap`, a `where` would move the paths to the front
    distance = jnp.minimum(side * x, _NO_TAIL)
    nearer = jnp.exp(-(distance**2) / 2) * horner(_TAIL_NUMERATOR, distance) / horner(_TAIL_DENOMINATOR, distance)
    return (1 - side) / 2 + side * nearer


normal_tail.defjvps(lambda change, _, x: -change * jnp.exp(-(x**2) / 2) / math.sqrt(2 * math.pi))


def mills_ratio(x: jax.Array) -> jax.Array:
    """The normal's tail over its density, for `x >= 0`."""
    root = math.sqrt(2 * math.pi)
    if x.dtype != jnp.float64:
        return root * horner(_TAIL_NUMERATOR, x) / horner(_TAIL_DENOMINATOR, x)
    near, far = jnp.minimum(x, _NO_TAIL), jnp.maximum(x, _NO_TAIL)
    series = horner((-135135, 10395, -945, 105, -15, 3, -1, 1), 1 / far**2) / far
    return jnp.where(x < _NO_TAIL, root * normal_tail(near) * jnp.exp(near**2 / 2), series)


def normal_between(low: jax.Array, high: jax.Array) -> jax.Array:
    """The probability of an interval with `low <= high`, taken from the nearer tail."""
    mirror = low + high < 0
    return normal_tail(jnp.where(mirror, -high, low)) - normal_tail(jnp.where(mirror, -low, high))


def log_sum_exp(x: jax.Array) -> jax.Array:
    """Of a vector. The Hessian of `jax.nn.logsumexp`, which takes signs and weights too, is slower to trace."""
    highest = lax.max(lax.stop_gradient(x).max(), jnp.finfo(x.dtype).min)
    return highest + lax.log(lax.reduce_sum(lax.exp(lax.sub(x, highest)), (0,)))


def decayed_time(rate: jax.Array, time: jax.Array) -> jax.Array:
    """The integral of `exp(-rate * t)` from 0 to `time`, with a right gradient at rate 0 too."""
    x = rate * time
    is_small = jnp.abs(x) < (1e-3 if x.dtype == jnp.float64 else 0.1)
    safe = jnp.where(is_small, 1.0, x)
    series = horner((1 / 120, -1 / 24, 1 / 6, -1 / 2, 1.0), x)
    return time * jnp.where(is_small, series, (1 - jnp.exp(-safe)) / safe)


def exp_remainder(x: jax.Array) -> jax.Array:
    """`exp(x) - 1 - x`, with all its digits near 0 too."""
    series = x**2 * horner(tuple(1 / math.factorial(n) for n in range(7, 1, -1)), x)
    return jnp.where(jnp.abs(x) < (0.02 if x.dtype == jnp.float64 else 0.3), series, jnp.exp(x) - 1 - x)


def at_least(x: jax.Array, floor: float) -> jax.Array:
    """Raise `x` to a tiny floor but keep its gradient, which is then the one-sided one at zero."""
    fixed = lax.stop_gradient(x)
    return jnp.maximum(fixed, floor) + (x - fixed)


def ratio(numerator: jax.Array | float, denominator: jax.Array) -> jax.Array:
    """The quotient, or 0 where the denominator is 0."""
    is_zero = denominator == 0
    return xp.where(is_zero, 0.0, numerator / xp.where(is_zero, 1.0, denominator))


def quotient(numerator: jax.Array, denominator: jax.Array) -> jax.Array:
    """Division whose gradient never squares the denominator, which may be as large as 1e25."""
    if is_on_host():
        return numerator / denominator
    size = lax.stop_gradient(denominator)
    return unfused(numerator / size) / unfused(denominator / size)  # or XLA would multiply the sizes out


def safe_sqrt(x: jax.Array) -> jax.Array:
    """With gradient 0 at 0, for a step that stays empty however the dates move."""
    return jnp.where(x > 0, jnp.sqrt(jnp.where(x > 0, x, 1.0)), 0.0)


def positive_part(x: jax.Array) -> jax.Array:
    """`max(x, 0)`, with gradient 0 at the kink, where a knocked-out or flat payoff may rest."""
    return jnp.where(x <= 0, 0.0, x)
