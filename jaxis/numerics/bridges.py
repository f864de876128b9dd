"""What a Brownian bridge does between its ends: whether it stays within bounds, and how high it gets."""

import math
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import lax

from jaxis.core.checks import Number
from jaxis.numerics.linalg import matmul
from jaxis.numerics.special import normal_tail, positive_part, safe_sqrt

OUT_OF_REACH = 1e3  # a log price
_SURE = 1e3  # the hazard of a bridge that starts or ends out of bounds
_LEAST_VARIANCE = 1e-14
_LEAST_HAZARD = 1e-25
_SINES_FROM = 0.4  # a variance over a corridor's squared width; both series are then good to 1e-8
_FRACTION_FROM, _FRACTION_DEPTH = 6.0, 12


class Bridges(NamedTuple):
    """Stretches of the log prices with no jump in them. The last axis is the assets."""

    start: jax.Array
    end: jax.Array
    variance: jax.Array
    skew: jax.Array | None = None  # the slope of the variance in the log price
    uniform: jax.Array | None = None  # for `highest`

    def mirrored(self, side: Number) -> Self:
        """Upside down, if `side` is -1."""
        return self._replace(
            start=side * self.start, end=side * self.end, skew=None if self.skew is None else side * self.skew
        )

    @property
    def precision(self) -> jax.Array:
        return 1 / jnp.maximum(self.variance, _LEAST_VARIANCE)

    def straightened(self, level: jax.Array) -> jax.Array:
        """Lamperti's transform, in which the variance is the same at every level."""
        if self.skew is None:
            return level
        offset = level - (self.start + self.end) / 2
        return 2 * offset / (1 + jnp.sqrt(jnp.maximum(1 + self.skew * self.precision * offset, 0.25)))

    def bent(self, level: jax.Array) -> jax.Array:
        """The inverse of `straightened`."""
        if self.skew is None:
            return level
        return (self.start + self.end) / 2 + level * jnp.maximum(1 + self.skew * self.precision * level / 4, 0.75)


def highest(bridges: Bridges) -> jax.Array:
    """A draw of each one's maximum."""
    assert bridges.uniform is not None
    start, end = map(bridges.straightened, bridges[:2])
    reach = safe_sqrt((end - start) ** 2 - 2 * bridges.variance * jnp.log(bridges.uniform))
    return bridges.bent((start + end + reach) / 2)


def mean_excess(bridges: Bridges, level: jax.Array, side: Number) -> jax.Array:
    """`E[(side * exp(side * maximum) - side * exp(side * level))+]`, for a level at or above both ends, and no skew."""
    start, end, spread = bridges.start, bridges.end, lax.rsqrt(bridges.precision) / 2
    exponent = side * level - 2 * (level - start) * (level - end) * bridges.precision
    excess = jnp.exp(exponent) * spread * _mills_ratio((level - (start + end) / 2) / spread - side * spread)
    return jnp.where(bridges.variance > 0, excess, 0.0)


def _mills_ratio(x: jax.Array) -> jax.Array:
    """The normal's tail over its density."""
    is_near = x < _FRACTION_FROM
    near, far = jnp.where(is_near, x, 0.0), jnp.where(is_near, _FRACTION_FROM, x)
    fraction = far
    for depth in range(_FRACTION_DEPTH if x.dtype == jnp.float64 else 5, 0, -1):
        fraction = far + depth / fraction
    return jnp.where(is_near, math.sqrt(2 * math.pi) * normal_tail(near) * jnp.exp(near**2 / 2), 1 / fraction)


def hazard(bridges: Bridges, low: jax.Array | None, high: jax.Array | None, correlation: Number) -> jax.Array:
    """Minus the log of the probability that every asset stays strictly between its bounds. It sums along a path."""
    (start, end), precision = map(bridges.straightened, bridges[:2]), bridges.precision
    sides = [(side, bridges.straightened(bound)) for side, bound in ((1, low), (-1, high)) if bound is not None]
    gaps = [(positive_part(side * (start - bound)), positive_part(side * (end - bound))) for side, bound in sides]
    crossings = [jnp.exp(-2 * first * last * precision) for first, last in gaps]
    hazards = _of_crossing(crossings[0]) if len(sides) == 1 else _in_a_corridor(gaps, crossings, precision)
    if hazards.shape[-1] == 1:
        return hazards[..., 0]
    leaning = crossings[0] if len(sides) == 1 else crossings[0] - crossings[1]
    return _joint(hazards, _mean_correlation(correlation, leaning, sum(crossings[1:], crossings[0])))


def _of_crossing(probability: jax.Array) -> jax.Array:
    is_sure = probability >= 1
    return jnp.where(is_sure, _SURE, -jnp.log1p(-jnp.where(is_sure, 0.0, probability)))


def _in_a_corridor(
    gaps: list[tuple[jax.Array, jax.Array]], crossings: list[jax.Array], precision: jax.Array
) -> jax.Array:
    """By images where the corridor is wide for the variance, and by sines where it is narrow."""
    (first, last), (first_to_top, last_to_top) = gaps
    width, rise = first + first_to_top, last - first
    is_inside = jnp.maximum(*crossings) < 1
    is_narrow = is_inside & (_SINES_FROM * width**2 * precision < 1)

    def image(product: jax.Array) -> jax.Array:
        return jnp.exp(-2 * positive_part(product) * precision)

    farther = image((first + width) * (last + width)) + image((first_to_top + width) * (last_to_top + width))
    twice_counted = [image(n * width * (n * width + rise)) for n in (-2, -1, 1, 2)]
    by_images = _of_crossing(crossings[0] + crossings[1] + farther - sum(twice_counted[1:], twice_counted[0]))

    unit = math.pi / jnp.where(is_narrow, width, 1.0)
    decay = unit**2 / jnp.where(is_narrow, precision, 1.0) / 2
    (sine, cosine), (last_sine, last_cosine) = (_sine_and_cosine(unit * gap) for gap in (first, last))
    second, third = 4 * cosine * last_cosine, (4 * cosine**2 - 1) * (4 * last_cosine**2 - 1)
    waves = sine * last_sine * (1 + second * jnp.exp(-3 * decay) + third * jnp.exp(-8 * decay))
    amplitude = jnp.where(is_narrow, jnp.maximum(waves, _LEAST_HAZARD), 1.0) * 4 * jnp.sqrt(decay / math.pi)
    by_sines = decay - rise**2 * precision / 2 - jnp.log(amplitude)
    return jnp.where(is_narrow, by_sines, jnp.where(is_inside, by_images, _SURE))


def _sine_and_cosine(angle: jax.Array) -> tuple[jax.Array, jax.Array]:
    """From 0 to pi, by their series about a right angle. A CPU does not vectorise XLA's."""
    x = jnp.minimum(angle, math.pi) - math.pi / 2
    sine, cosine = jnp.ones_like(x), jnp.ones_like(x)
    for n in range(20 if x.dtype == jnp.float64 else 12, 0, -2):
        sine, cosine = 1 - x**2 * sine * (1 / (n * (n - 1))), 1 - x**2 * cosine * (1 / (n * (n + 1)))
    return sine, -x * cosine


def _mean_correlation(correlation: jax.Array, leaning: jax.Array, crossing: jax.Array) -> jax.Array:
    """Of the pairs that may cross at once. It changes sign if one is near its floor and the other near its ceiling."""
    others = 1 - jnp.eye(len(correlation))
    pairs = jnp.sum(crossing * matmul(crossing, others), axis=-1)
    return jnp.sum(leaning * matmul(leaning, correlation * others), axis=-1) / (pairs + 1e-12)


def _joint(hazards: jax.Array, correlation: jax.Array) -> jax.Array:
    """By Gumbel's copula, which is exact at correlations of 0 and 1.

    In between, its power was chosen to match the probability that two Brownian motions both survive (Iyengar 1985).
    """
    power = jnp.sqrt(jnp.maximum(1 - correlation * jnp.abs(correlation), 1e-4))
    largest = lax.stop_gradient(hazards).max(axis=-1)
    shares = hazards * (1 / jnp.maximum(largest, _LEAST_HAZARD))[..., None]
    powers = jnp.exp(jnp.log(jnp.maximum(shares, 1e-12)) * (1 / power)[..., None])
    return largest * jnp.exp(power * jnp.log(jnp.maximum(powers.sum(axis=-1), 1e-12)))
