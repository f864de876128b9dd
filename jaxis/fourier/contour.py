"""The line in the complex plane along which a price is integrated.

Every vertical line on which the moment function is finite gives the same price, up to the residues of two poles.
On the line through the saddle point the integrand is no larger than the price, so rounding costs it no digits
(Lord and Kahl 2007, "Optimal Fourier inversion in semi-analytical option pricing").
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxis.core.checks import as_leaves

LogMoments = Callable[[jax.Array], jax.Array]  # `log E[exp(z X)]`, for complex z
HasMoment = Callable[[jax.Array], jax.Array]  # whether that is finite, for real z

_NEAREST, _FURTHEST = 1 / 8, 2.0**18  # of a line from the poles
_MOST_ZOOMS = 5
_SHARING_COSTS = 2.0  # the log of how much larger a strike's integrand may grow, for other strikes to share its line


class Transform(NamedTuple):
    """A payoff, by the poles of its transform. They are data, so that all payoffs share one program.

    Between the poles, with both, it is `min(exp(X), exp(k))`. With only that at 1 it is `exp(X)` if `X < k`,
    and with only that at 0 it is 1 if `X > k`.
    """

    has_pole_at_0: jax.Array
    has_pole_at_1: jax.Array

    @property
    def power(self) -> jax.Array:
        """Of `exp(k)` in the size of the payoff."""
        return jnp.where(self.has_pole_at_1, 1.0, 0.0)

    def poles(self, z: jax.Array) -> jax.Array:
        """The denominator of the transform."""
        return jnp.where(self.has_pole_at_0, z, 1.0) * jnp.where(self.has_pole_at_1, 1 - z, 1.0)


class Line(NamedTuple):
    """The points `place + iu`."""

    place: jax.Array
    height: jax.Array  # the log of the moment at u = 0, which is the largest
    width: jax.Array  # about how far u goes before the integrand changes


def _ladder(n_outer: int) -> np.ndarray:
    """Real powers in increasing order: so many on each side of the poles, and four between them."""
    distances = np.geomspace(_NEAREST, _FURTHEST, n_outer)
    return as_leaves(np.concatenate([-distances[::-1], np.linspace(_NEAREST, 1 - _NEAREST, 4), 1 + distances]))


def saddle_line(
    transform: Transform, log_moments: LogMoments, has_moment: HasMoment, k: jax.Array, other: jax.Array
) -> Line:
    """A line near the saddle point of log strike `k`, and as near as that allows to the one of `other`."""
    ladder = _ladder(14)
    last = len(ladder) - 1

    def around(index: jax.Array) -> jax.Array:
        return jnp.clip(index + np.arange(-1, 2, dtype=np.int32), 0, last)

    def zoom(state: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        """Measure the integrand on these lines, and lay the next ones between the neighbours of the best."""
        count, _, places, *_ = state
        heights = log_moments(places + 0j).real
        sizes = heights - jnp.log(jnp.abs(transform.poles(places)))
        sizes = jnp.where(has_moment(places) & jnp.isfinite(sizes), sizes, jnp.inf)
        own = sizes - k * places
        best = around(jnp.argmin(own))
        (left, middle, right), ends = own[best], places[best]
        is_found = (count > 0) & (jnp.maximum(left, right) < middle + 1)
        following = ends[0] + (ends[2] - ends[0]) * as_leaves(np.linspace(0, 1, last + 1))
        return count + 1, is_found | (count == _MOST_ZOOMS), following, places, heights, sizes

    start = jnp.zeros((), int), jnp.array(False), *[jnp.asarray(ladder)] * 4
    *_, places, heights, sizes = lax.while_loop(lambda state: ~state[1], zoom, start)
    own = sizes - k * places
    chosen = jnp.argmin(jnp.where(own <= own.min() + _SHARING_COSTS, sizes - other * places, jnp.inf))
    left, middle, right = sizes[around(jnp.clip(chosen, 1, last - 1))]
    # The size is convex. Where rounding hides that, the distance to the poles will do.
    place, spacing = places[chosen], places[1] - places[0]
    width = 1.5 * spacing * lax.rsqrt(jnp.clip(jnp.nan_to_num(left - 2 * middle + right, nan=4.0), 1e-12, 4.0))
    return Line(place, heights[chosen], jnp.clip(width, 1e-3 * _NEAREST, 2 * jnp.abs(place) + 1))


def apparent_moments(log_moments: LogMoments) -> HasMoment:
    """For a model that does not say which moments are finite.

    The log of a moment function is real and convex. Past a pole or a branch point, its formula is as a rule not.
    """
    places = _ladder(254)
    logs = log_moments(places + 0j)
    rounding = 64 * jnp.finfo(places.dtype).eps * (1 + jnp.abs(logs.real) + np.abs(places))
    share = np.diff(places)[:-1] / (places[2:] - places[:-2])
    chord = logs.real[:-2] * (1 - share) + logs.real[2:] * share
    is_sound = jnp.isfinite(logs.real) & (jnp.abs(logs.imag) <= rounding)
    is_sound = is_sound[:-2] & is_sound[1:-1] & is_sound[2:] & (logs.real[1:-1] <= chord + rounding[1:-1])
    inner = places[1:-1]
    low = jnp.max(jnp.where(~is_sound & (inner < 0), inner, -jnp.inf))
    high = jnp.min(jnp.where(~is_sound & (inner > 1), inner, jnp.inf))
    return lambda power: (power > low) & (power < high)
