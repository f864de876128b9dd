"""Steps of a square-root variance: Andersen's quadratic-exponential scheme, with its martingale correction.

The next variance has its exact mean and variance. Andersen takes a trapezium for the integral of the
variance. Here it is regressed on the next variance, and what that leaves is drawn once a date.

A step from near 0 takes off with a small probability `p`, and its pathwise slope is then about `1 / p`. Along a path
these factors multiply, until a derivative rests on paths that are never drawn. So such a step can be *scored*: whether
it takes off is held still, and the derivative of `log p` is added up instead.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxis.core.checks import Number
from jaxis.numerics.special import at_least, horner, normal_tail, positive_part, ratio, safe_sqrt

_LEAST_VARIANCE = 1e-14  # its inverse square still fits in float32
_LEAST_STEP_VARIANCE = 1e-16  # keeps a density, and the slope of a root finite
_LEAST_OWN_SHARE = 0.005  # of the variance, below which the price's own noise borrows the integral's
_BLUR = 1e-5  # added to that share at a correlation of 1, or a digital's slopes could be a silent 0
_SWITCH = 1.5  # of the variance over the squared mean; either law can match from 1 to 2
_FAR = 9.0  # standard deviations
_THIRD_REMAINDER = tuple((-1) ** k / math.factorial(k + 3) for k in reversed(range(7)))


class Moments(NamedTuple):
    """What a step needs of its length, so that paths share it. Below, `v` is the opening variance."""

    decay: jax.Array  # the next variance has the mean `decay * v + inflow`
    inflow: jax.Array
    floor: jax.Array  # a shift of the squared normal that mends its skewness, where one above 0 can
    horizon: jax.Array  # the integral has the mean `horizon * v + inflow_integral`
    inflow_integral: jax.Array
    root_horizon: jax.Array
    weight: jax.Array  # the integral's slope on the next variance, if `v` dwarfs the inflow
    inflow_weight: jax.Array  # and if `v` is 0
    residual: jax.Array  # what that slope leaves of the integral's variance, over `vol_of_vol**2 * mean`


def _remainders(x: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
    """What the first one, two and three terms of its series leave of `exp(-x)`, over that power of `-x`."""
    is_small = x < (0.1 if x.dtype == jnp.float64 else 0.5)
    small, large = jnp.where(is_small, x, 0.0), jnp.where(is_small, 1.0, x)
    series = horner(_THIRD_REMAINDER, small)
    first = jnp.where(is_small, 1 - small * (0.5 - small * series), (1 - jnp.exp(-large)) / large)
    second = jnp.where(is_small, 0.5 - small * series, (1 - first) / large)
    return first, second, jnp.where(is_small, series, (0.5 - second) / large)


def _held_still(
    height: jax.Array, take_off: jax.Array, normal: jax.Array, is_held: jax.Array
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """`height`, which is 0 or else a unit exponential, with its slope in `take_off` traded for a score where `is_held`.

    Last comes a 0 with the slope that `normal` would need for the height to stay.
    """
    still, probability, drawn = lax.stop_gradient((height, take_off, normal))
    slope = jnp.where(is_held, 1 / jnp.where(still > 0, probability, probability - 1), 0.0)
    score, side = slope * (take_off - probability), jnp.where(still > 0, 1.0, -1.0)
    distance = jnp.clip(side * drawn, -_FAR, _FAR)
    mills_ratio = normal_tail(distance) * jnp.exp(distance**2 / 2) * math.sqrt(2 * math.pi)
    held = still + jnp.where(still > 0, (normal - drawn) / mills_ratio, 0.0)  # a correlation moves the normal itself
    return jnp.where(is_held, held, height), score, -side * mills_ratio * score


def _loosened(
    normal: jax.Array, spare: jax.Array, take_off: jax.Array, kept_share: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """A normal to drive a step from near 0, and its correlation with that of the step's Brownian increment.

    A variance that rests on 0 ignores much of that increment, so a step that followed it fully would tie the assets
    too closely. The constants are measured ones, and the slack ends where the quadratic law takes over.
    """
    slack = (1 - kept_share / 2) * (2 / (1 + _SWITCH) - take_off) / (0.7 + 2.3 * take_off)
    correlation = lax.rsqrt(1 + slack**2)
    return correlation * (normal + slack * spare), correlation


class Move(NamedTuple):
    """What a sub-step does."""

    variance: jax.Array  # the next one
    log_factor: jax.Array  # of the price's factor over its mean
    integral: jax.Array
    score: jax.Array  # 0, with the derivative of the log probability of what was held still
    nudge: jax.Array  # 0, with the derivative of the normal that holding still implies


class Rest(NamedTuple):
    """What is drawn once a date."""

    log_factor: jax.Array  # of a further factor of mean 1
    variance: jax.Array  # of the price's own noise
    log_stretch: jax.Array  # of the integral, over what the sub-steps made it


class Dynamics(NamedTuple):
    """Given the variance's path, the price has a factor `exp(correlation * shock + exposure * surprise)`.

    `shock` and `surprise` are how far the variance and its integral end from their means, over `vol_of_vol`.
    """

    kappa: Number
    long_variance: Number
    vol_of_vol: Number
    correlation: Number

    @property
    def exposure(self) -> jax.Array:
        return self.correlation * (self.kappa - self.correlation * self.vol_of_vol / 2)

    def has_correction(self, length: jax.Array) -> jax.Array:
        """Whether the factor is sure to have a finite mean over a sub-step this long."""
        return self.correlation * self.vol_of_vol * length <= 1

    def moments(self, lengths: jax.Array) -> Moments:
        x = self.kappa * lengths
        decay, (first, second, third) = jnp.exp(-x), _remainders(x)
        bridge, horizon = second - 2 * third, lengths * first
        added = at_least(x * self.long_variance, _LEAST_VARIANCE)
        return Moments(
            decay=decay,
            inflow=added * first,
            floor=positive_part(added * first - self.vol_of_vol**2 * horizon / 4) / 3,
            horizon=horizon,
            inflow_integral=added * lengths * second,
            root_horizon=safe_sqrt(horizon),
            weight=lengths * second / first,
            inflow_weight=lengths * (2 * (second**2 - bridge) / first + bridge) / first,
            residual=lengths**2 * bridge / (1 + decay),
        )

    def is_sticky(self, length: jax.Array, maturity: jax.Array) -> jax.Array:
        """Whether the variance takes so many steps near 0 that pathwise slopes have heavy tails.

        Where they do not, they are many times less noisy than scores. The border is a measured one.
        """
        steps_remembered = ratio(maturity, length * (1 + self.kappa * maturity))
        degrees_of_freedom = jnp.minimum(0.15 + 0.06 * jnp.log2(1 + steps_remembered), 0.8)
        return 4 * self.kappa * self.long_variance < degrees_of_freedom * self.vol_of_vol**2

    def advance(
        self, variance: jax.Array, normal: jax.Array, step: Moments, is_scored: jax.Array | None, spare: Number = None
    ) -> Move:
        """If `normal` is correlated with other assets, `spare` is one that is not."""
        sigma, kept = self.vol_of_vol, step.decay * variance
        mean = kept + (step.inflow - step.floor)
        level = kept + step.inflow / 2  # the shock's variance is `horizon * level`
        inverse, kept_share = 1 / mean, kept / level
        weight = step.inflow_weight + (step.weight - step.inflow_weight) * kept_share
        loading = self.correlation + self.exposure * weight
        dispersion = sigma**2 * step.horizon * (level * inverse)
        is_quadratic = dispersion <= _SWITCH * mean

        # The square of a shifted normal, expanded so that nothing is divided by `vol_of_vol`.
        central = jnp.sqrt(1 - jnp.where(is_quadratic, dispersion, 0.0) * inverse / 2)
        share = 1 / (1 + central)
        linear = step.root_horizon * jnp.sqrt(2 * level * share * central)
        square = sigma * step.horizon / 2 * share * (level * inverse)
        # The root of the variance runs straight on average, so the variance sags below its chord.
        sag = jnp.where(is_quadratic, sigma * step.residual * kept_share * share, 0.0)
        sag_linear, sag_square = sag * sigma / 2 * (linear * inverse), -sag * central

        # An atom at 0 and an exponential tail. Too small a `vol_of_vol` never gets here.
        unit = 1 / jnp.where(sigma > 1e-10, sigma, 1.0)
        tail_mean = (mean + dispersion) / 2
        take_off = mean / tail_mean
        driver, kinship = (normal, 1.0) if spare is None else _loosened(normal, spare, take_off, kept_share)
        height = positive_part(jnp.log(take_off / jnp.maximum(normal_tail(driver), 1e-18)))
        score = nudge = jnp.zeros_like(height)
        if is_scored is not None:
            height, score, nudge = _held_still(height, take_off, driver, is_scored & ~is_quadratic)
        exponential = tail_mean * height

        excess = normal**2 - 1
        shock = jnp.where(is_quadratic, linear * normal + square * excess, (exponential - mean) * unit)
        surprise = weight * shock + (sag_linear * normal + sag_square * excess)
        integral = step.horizon * variance + step.inflow_integral + sigma * surprise

        # The factor's mean. Both laws share one division and one logarithm.
        slope = loading * linear + self.exposure * sag_linear
        pull = jnp.where(is_quadratic, loading * square + self.exposure * sag_square, loading * mean * unit)
        pole = 1 / (1 - jnp.where(is_quadratic, 2 * pull, loading * tail_mean * unit))
        # At rest on 0, thousands of steps would repeat one rounding error of a plain `log`.
        logarithm = jnp.log1p(jnp.where(is_quadratic, 2 * pull, pull) * pole)
        log_mean = jnp.where(is_quadratic, (logarithm + slope**2 * pole) / 2, logarithm) - pull

        log_factor = self.correlation * shock + self.exposure * surprise - log_mean
        following = jnp.where(is_quadratic, positive_part(mean + sigma * shock), exponential)
        return Move(step.floor + following, log_factor, integral, score, kinship * nudge)

    def settle(self, integral: jax.Array, residual: jax.Array, normal: jax.Array) -> Rest:
        """Draw what the sub-steps up to a date leave open of the integral."""
        integral, own = at_least(integral, _LEAST_STEP_VARIANCE), 1 - self.correlation**2
        root = jnp.sqrt(at_least(residual, _LEAST_STEP_VARIANCE))
        spread = self.exposure * root * jnp.sqrt(integral)
        # Lognormal, to stay positive, and with about the right variance.
        width = self.vol_of_vol * root * lax.rsqrt(integral + self.vol_of_vol**2 * residual / 2)
        # Near a correlation of 1 this is the only noise left, so it joins the price's own to keep a density.
        lent = _LEAST_OWN_SHARE / (own + _LEAST_OWN_SHARE)
        drawn, own = spread * (1 - lent), own + _BLUR * lent
        log_stretch = width * (normal - width / 2)
        left = own * integral * jnp.exp(log_stretch) + (spread**2 - drawn**2)
        return Rest(drawn * (normal - drawn / 2), at_least(left, _LEAST_STEP_VARIANCE), log_stretch)
