"""Quantiles of the inverse Gaussian law of mean 1, by Halley's method on the log of the nearer tail.

The unknown is `y = log(x) / 2`. With `a` and `b` equal to `2 sqrt(shape)` times its sinh and its cosh, its density
is `pdf(a) (b - a)` and its distribution function is `cdf(a) + pdf(a) R(b)`, where `R` is Mills's ratio.
"""

import jax
import jax.numpy as jnp
from jax import lax

from jaxis.numerics.special import mills_ratio, normal_quantile
from jaxis.runtime.fusion import stored

_DENSITY_AT_0 = 0.3989422804014327


def _first_guess(root: jax.Array, below: jax.Array, above: jax.Array) -> jax.Array:
    """The lesser of two, which are good for a large shape and for a small one. `root` is that of the shape."""
    score = normal_quantile(below, above)
    a = score - 1 / (2 * root + 1.5 + 0.5 * jnp.abs(score))
    width = jnp.sqrt(a**2 + 4 * root**2) + jnp.abs(a)
    near_normal = jnp.where(a > 0, width / (2 * root), 2 * root / width)
    # In the upper tail, `above` is about `2 shape pdf(a) / a`.
    small = jnp.minimum(2 * _DENSITY_AT_0 * root * (1 + root) ** 2 / above, 1e12)
    damping = (1 + 1.25 * small * root) * lax.rsqrt(1 + 2.2 * jnp.log(1 + 0.2 * small * root))
    return jnp.log(jnp.where((above < below) & (root < 1), jnp.minimum(near_normal, small / damping), near_normal))


def _refined(y: jax.Array, root: jax.Array, below: jax.Array, above: jax.Array) -> jax.Array:
    is_upper = above < below
    y = jnp.where(is_upper, y, jnp.minimum(y, 0.0))
    growth = jnp.exp(y)
    rising, falling = root * growth, root / growth
    a, b, gap = rising - falling, rising + falling, 2 * jnp.minimum(rising, falling)
    near, far, pdf = mills_ratio(jnp.abs(a)), mills_ratio(b), _DENSITY_AT_0 * jnp.exp(-(a**2) / 2)
    # The two ratios would cancel, so take their slopes. Further out they are flatter, and cancel over a wider gap.
    is_close = gap < jnp.finfo(y.dtype).eps ** (1 / 3) * (2 + jnp.abs(a))
    difference = jnp.where(is_close, gap * (1 - (jnp.abs(a) * near + b * far) / 2), near - far)
    tail = jnp.where(is_upper, pdf * difference + lax.erf(jnp.maximum(-a, 0.0) * 0.5**0.5), pdf * (near + far))
    slope = jnp.where(is_upper, -2.0, 2.0) * pdf * falling / tail
    miss, bend = jnp.log(tail / jnp.minimum(below, above)), -a * b - 1 - slope
    return y - miss / (slope * jnp.maximum(1 - miss * bend / (2 * slope), 0.5))


def half_log_quantile(shape: jax.Array, below: jax.Array, above: jax.Array) -> jax.Array:
    """The `y` that has probability `below` under it and `above` over it. For its derivative, see `half_log_slope`."""
    root = jnp.sqrt(shape)
    y = stored(_first_guess(root, below, above))
    for _ in range(3 if y.dtype == jnp.float64 else 2):
        y = stored(_refined(y, root, below, above))
    return y


def half_log_slope(shape: jax.Array, y: jax.Array) -> jax.Array:
    """The derivative of a quantile `y` in the log of the shape."""
    root, growth = jnp.sqrt(shape), jnp.exp(y)
    return 0.5 - root * growth * mills_ratio(root * (growth + 1 / growth))
