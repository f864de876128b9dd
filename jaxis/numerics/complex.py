"""Complex functions of arguments of moderate size.

JAX's own guard against every overflow, which makes each some ten kernels and doubles the wait for a Fourier price.
"""

import math

import jax
import jax.numpy as jnp
from jax import lax

from jaxis.numerics.special import horner
from jaxis.runtime.fusion import stored

_EXPM1_RATIO = tuple(1 / math.factorial(k) for k in range(7, 0, -1))
_LOG_RATIO = tuple((-1) ** k / (k + 1) for k in range(6, -1, -1))
_LOG_RATIO_SLOPE = tuple((-1) ** k * k / (k + 1) for k in range(6, 0, -1))


def size(z: jax.Array) -> jax.Array:
    """Within a factor of 1.5 of the modulus."""
    return jnp.abs(z.real) + jnp.abs(z.imag)


def squared_modulus(z: jax.Array) -> jax.Array:
    return z.real**2 + z.imag**2


@jax.custom_jvp
def reciprocal(z: jax.Array) -> jax.Array:
    return lax.complex(jnp.ones_like(z.real), jnp.zeros_like(z.real)) / z


@jax.custom_jvp
def sqrt(z: jax.Array) -> jax.Array:
    """The principal root, of anything but 0."""
    scale = size(z)
    larger = jnp.sqrt((scale * jnp.sqrt(squared_modulus(z * (1 / scale))) + jnp.abs(z.real)) / 2)
    smaller = z.imag / (2 * larger)
    is_right = z.real >= 0
    return lax.complex(
        jnp.where(is_right, larger, jnp.abs(smaller)), jnp.where(is_right, smaller, jnp.copysign(larger, z.imag))
    )


@jax.custom_jvp
def wave(angle: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The cosine and the sine, computed once. XLA takes them for cheap, and would repeat them for each use."""
    both = stored(jnp.stack([jnp.cos(angle), jnp.sin(angle)]))
    return both[0], both[1]


@jax.custom_jvp
def expm1(z: jax.Array) -> jax.Array:
    growth, (cos, sin) = jnp.expm1(z.real), wave(z.imag / 2)
    return lax.complex(growth - 2 * (growth + 1) * sin**2, 2 * (growth + 1) * sin * cos)


def _is_small(z: jax.Array) -> jax.Array:
    return size(z) < (0.01 if z.dtype == jnp.complex128 else 0.07)


def expm1_ratio(z: jax.Array) -> jax.Array:
    """`(exp(z) - 1) / z`."""
    is_small = _is_small(z)
    safe = jnp.where(is_small, 1.0, z)
    return jnp.where(is_small, horner(_EXPM1_RATIO, jnp.where(is_small, z, 0.0)), expm1(safe) * reciprocal(safe))


@jax.custom_jvp
def log_ratio(z: jax.Array) -> jax.Array:
    """`log(1 + z) / z`."""
    is_small, whole = _is_small(z), 1 + z
    log = lax.complex(jnp.log(squared_modulus(whole)) / 2, jnp.arctan2(whole.imag, whole.real))
    return jnp.where(is_small, horner(_LOG_RATIO, z), log * reciprocal(z))


def _log_ratio_slope(result: jax.Array, z: jax.Array) -> jax.Array:
    return jnp.where(_is_small(z), horner(_LOG_RATIO_SLOPE, z), (reciprocal(1 + z) - result) * reciprocal(z))


reciprocal.defjvps(lambda change, result, z: change * -(result * result))
wave.defjvps(lambda change, result, angle: (-result[1] * change, result[0] * change))
sqrt.defjvps(lambda change, result, z: change * (reciprocal(result) * 0.5))
expm1.defjvps(lambda change, result, z: change * (result + 1))
log_ratio.defjvps(lambda change, result, z: change * _log_ratio_slope(result, z))
