"""Taking out of a fitted tilt what is only the noise of a small pilot. Each parameter's noise adds to the variance."""

import math

import jax

from jaxis.noise.continuous import scale_for, variance_under
from jaxis.numerics.special import ratio
from jaxis.runtime.host import xp
from jaxis.tuning.parameters import SHIFTS, ParameterSpace

_MANY = 16  # parameters in a group, from which they tell each other's noise
_SEVERAL = 4  # the same, under a scale, whose Sobol points need the tilt's direction more exactly


def towards_no_tilt(parameters: jax.Array, gain: jax.Array, n_paying: jax.Array, space: ParameterSpace) -> jax.Array:
    """James-Stein: pull the tilt back by the share of its gain in `u_n` that fitting noise would show anyway."""
    noise = space.n_unscaled / (3 * n_paying)
    return space.start + xp.where(gain > noise, 1 - noise / gain, 0.0) * (parameters - space.start)


def denoised(parameters: jax.Array, n_paying: jax.Array, slope: jax.Array, space: ParameterSpace) -> jax.Array:
    """Each row's many shifts of one source, pulled towards a pattern: one shift for all, plus a multiple of `slope`.

    Those that stand out from the noise stay as they are.
    """
    size = xp.maximum(n_paying, 1.0)[:, None]
    variance = (1 + 1 / size) / (2 * size)  # of one shift, in standard deviations
    pieces, start = [], 0
    for group in space.groups:
        own = slice(start, start := start + group.size)
        if group.size >= _MANY and group.kind in SHIFTS:
            pieces.append(
                _towards_pattern(parameters[:, own] / space.scale[own], slope[own], variance) * space.scale[own]
            )
        else:
            pieces.append(parameters[:, own])
    return xp.concatenate(pieces, axis=1)


def with_scales_denoised(
    parameters: jax.Array, n_paying: jax.Array, slope: jax.Array, space: ParameterSpace
) -> jax.Array:
    """As `denoised`, for one tilt with scales. Its noise is independent in the means and the log variances."""
    size, variances = xp.maximum(n_paying, 1.0), space.variances(parameters)
    noise, means = (1 + 1 / size) / (2 * size), parameters * variances
    pieces, start = [], 0
    for group in space.groups:
        own = slice(start, start := start + group.size)
        piece = means[own]
        if group.size >= _SEVERAL and group.kind in SHIFTS:
            unit = space.scale[own] * xp.sqrt(variances[own])
            piece = _towards_pattern((piece / unit)[None], slope[own], noise)[0] * unit
        elif group.size >= _SEVERAL and group.kind == "scale":
            log_variances = xp.log(variance_under(piece))
            piece = scale_for(xp.exp(_towards_pattern(log_variances[None], 0 * piece, 2 * noise)[0]))
        pieces.append(piece)
    means = xp.concatenate(pieces)
    return means / space.variances(means)


def _towards_pattern(shifts: jax.Array, slope: jax.Array, variance: jax.Array) -> jax.Array:
    def pattern(is_common: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The least-squares fit to the common shifts, and the mean square that it leaves of them."""

        def mean(x: jax.Array) -> jax.Array:
            return ratio(xp.sum(x * is_common, axis=1, keepdims=True), xp.sum(is_common, axis=1, keepdims=True))

        centred = slope - mean(slope)
        covariance, spread = mean(centred * shifts), mean(centred**2)
        # A slope that is only noise fits by chance about as well as one of the shifts.
        kept = xp.maximum(1 - ratio(4 * variance * spread, shifts.shape[1] * covariance**2), 0.0)
        fitted = mean(shifts) + kept * ratio(covariance, spread) * centred
        return fitted, mean((shifts - fitted) ** 2)

    is_common = (shifts - pattern(xp.ones(shifts.shape, bool))[0]) ** 2 < 4 * math.log(shifts.shape[1]) * variance
    fitted, left = pattern(is_common)
    return xp.where(is_common, fitted + xp.maximum(1 - variance / left, 0.0) * (shifts - fitted), shifts)
