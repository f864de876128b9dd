"""A standard normal, moved to lie between two edges."""

import jax
import jax.numpy as jnp
from jax import lax

from jaxis.numerics.special import far_normal_quantile, normal_tail
from jaxis.runtime.fusion import stored

_LARGEST_EXPONENT = 80.0
_Three = tuple[jax.Array, jax.Array, jax.Array]


def truncated_normal(normal: jax.Array, low: jax.Array, high: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The draw at the same quantile between the edges, and the probability between them."""
    high = jnp.where(high > low, high, low)
    (under_low, over_low), (under_high, over_high), (under, over) = map(_both_tails, (low, high, normal))
    share = jnp.where(low + high < 0, under_high - under_low, over_low - over_high)
    z = jnp.clip(
        far_normal_quantile(*lax.stop_gradient((under_low + under * share, over_high + over * share))), low, high
    )
    return _with_slopes(lax.stop_gradient(z), (low, high, normal), (over, under, share)), share


def _both_tails(x: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The probabilities under `x` and over it."""
    is_upper = x > 0
    nearer = stored(normal_tail(jnp.where(is_upper, x, -x)))
    return jnp.where(is_upper, 1 - nearer, nearer), jnp.where(is_upper, nearer, 1 - nearer)


@jax.custom_jvp
def _with_slopes(z: jax.Array, points: _Three, weights: _Three) -> jax.Array:
    """`z`, whose probability moves by a weighted sum of the moves in those of `points`."""
    return z


@_with_slopes.defjvp
def _slopes(
    primals: tuple[jax.Array, _Three, _Three], changes: tuple[jax.Array, _Three, _Three]
) -> tuple[jax.Array, jax.Array]:
    """By ratios of densities, which stay finite where the densities underflow."""
    (z, points, weights), change = primals, jnp.zeros_like(primals[0])
    for point, weight, move in zip(points, weights, changes[1], strict=True):
        change += weight * jnp.exp(jnp.minimum((z - point) * (z + point) / 2, _LARGEST_EXPONENT)) * move
    return z, change
