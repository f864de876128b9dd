"""Payoffs averaged in closed form over one standard normal `z` that moves all log prices together."""

import abc
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxis.core.checks import Number
from jaxis.numerics.special import normal_between, normal_tail, positive_part, quotient, ratio
from jaxis.options.option import Option
from jaxis.runtime.fusion import stored

_LARGEST_RETURN = 20.0  # beyond it, a factor is taken out of the payoff
_LARGEST_EXPONENT = 80.0  # float32 overflows at 88
_MOST_ROOT_STEPS = 40
_ALL_BUT_SURE = 4.0  # standard deviations


class Fan(NamedTuple):
    """The paths `spot * exp(returns + loading * z)`. Both arrays have shape (dates, assets)."""

    spot: jax.Array
    returns: jax.Array
    loading: jax.Array
    is_second_order: bool = False  # whether second derivatives will be taken


class Average(NamedTuple):
    """A conditional mean worth `value * exp(log_scale)`, and the size of what cancels in `value`."""

    value: jax.Array
    magnitude: jax.Array
    log_scale: jax.Array
    probability: jax.Array  # that the payoff is not 0


class Corridor(NamedTuple):
    """A path survives if every log return lies between `low` and `high`, of shape (dates, assets) or None."""

    low: jax.Array | None
    high: jax.Array | None
    knocks_out: jax.Array  # whether the payoff's terms are paid to just those that survive
    rebate: jax.Array  # paid to the others


def farthest(x: jax.Array) -> float:
    """A `z` beyond which the floating type holds no probability."""
    return 39.0 if x.dtype == jnp.float64 else 14.0


def crossing(gap: jax.Array, loading: jax.Array, far: float | None = None) -> jax.Array:
    """The `z` at which `loading * z` reaches `gap`. With no loading, far off on the side of the gap."""
    far, is_flat = far or farthest(gap), loading == 0
    return jnp.where(is_flat, jnp.where(gap >= 0, far, -far), gap * (1 / jnp.where(is_flat, 1.0, loading)))


def edge_magnitude(amount: jax.Array, edge: jax.Array, loading: jax.Array) -> jax.Array:
    """What a rounding error in a log price does to a payoff that jumps by `amount` at `z = edge`."""
    return ratio(jnp.abs(amount) * 0.4 * jnp.exp(-(edge**2) / 2), jnp.abs(loading).max())


class Terms(NamedTuple):
    """`constant + sum(coefficients * exp(returns + loadings * z))`, over flat arrays."""

    coefficients: jax.Array
    returns: jax.Array
    loadings: jax.Array
    constant: jax.Array

    def rises_through_zero_once(self) -> jax.Array:
        """Descartes's rule of signs: so it is if no negative term grows faster than a positive one."""
        rising = jnp.where(self.coefficients > 0, self.loadings, jnp.inf).min()
        falling = jnp.where(self.coefficients < 0, self.loadings, -jnp.inf).max()
        rising = jnp.where(self.constant > 0, jnp.minimum(rising, 0.0), rising)
        return rising >= jnp.where(self.constant < 0, jnp.maximum(falling, 0.0), falling)

    def log_scale(self) -> jax.Array:
        return positive_part(lax.stop_gradient(self.returns + self.loadings**2 / 2).max() - _LARGEST_RETURN)

    def root(self, is_differentiable: bool) -> jax.Array:
        """The sum is positive above this `z`. Its positive part has no first derivative in the root."""
        terms = self if is_differentiable else lax.stop_gradient(self)
        if len(self.coefficients) == 1:
            return terms._root_of_one()
        root = lax.stop_gradient(self)._shares()._solve(is_precise=is_differentiable)
        return root + terms._slope_of_root(root) if is_differentiable else root

    def _root_of_one(self) -> jax.Array:
        (coefficient,), (log_return,), (loading,), far = *self[:3], farthest(self.returns)
        is_opposed = jnp.sign(coefficient) * jnp.sign(self.constant) < 0
        level = quotient(jnp.where(is_opposed, -self.constant, 1.0), jnp.where(is_opposed, coefficient, 1.0))
        root = crossing(jnp.sign(coefficient) * (jnp.log(level) - log_return), jnp.abs(loading))
        return jnp.where(is_opposed, jnp.clip(root, -far, far), jnp.where(coefficient + self.constant > 0, -far, far))

    def _shares(self) -> "Terms":
        """The same sum over a constant, so that no term overflows."""
        shift = self.log_scale()
        size = lax.stop_gradient(jnp.abs(self.coefficients).max() + jnp.abs(self.constant))
        constant = ratio(self.constant, size) * jnp.exp(-shift)
        return Terms(ratio(self.coefficients, size), self.returns - shift, self.loadings, constant)

    def _balance(self, z: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
        """The sums of the positive terms and of the negative ones, and the slope of the log of their ratio."""
        growth = stored(jnp.exp(jnp.minimum(self.returns + self.loadings * z, _LARGEST_EXPONENT)))
        sums, slopes = [], []
        for sign in (1.0, -1.0):
            weights = positive_part(sign * self.coefficients)
            sums.append(jnp.sum(weights * growth) + positive_part(sign * self.constant))
            slopes.append(ratio(jnp.sum(weights * self.loadings * growth), sums[-1]))
        return sums[0], sums[1], slopes[0] - slopes[1]

    def _slope_of_root(self, root: jax.Array) -> jax.Array:
        """Zero, with the derivative of a Newton step."""
        gain, loss, slope = self._shares()._balance(root)
        excess = ratio(gain - loss, lax.stop_gradient(loss * slope))
        return jnp.where(jnp.abs(root) < farthest(root), lax.stop_gradient(excess) - excess, 0.0)

    def _solve(self, is_precise: bool) -> jax.Array:
        """Newton's method, kept within a bracket, on the log of gains over losses, which is nearly linear in `z`."""
        far = farthest(self.returns)
        # The root is then good to about the square of this, and the mean to its fourth power.
        tolerance = 1e-3 if is_precise or self.returns.dtype == jnp.float64 else 0.1

        def step(state: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
            z, low, high, _, count = state
            gain, loss, slope = self._balance(z)
            balance = jnp.where(gain > 0, jnp.log(gain / loss), -jnp.inf)
            move = jnp.where(slope > 0, -balance / slope, jnp.where(balance > 0, -jnp.inf, jnp.inf))
            low, high = jnp.where(balance > 0, low, z), jnp.where(balance > 0, z, high)
            target = jnp.clip(z + move, -far, far)
            is_inside = (low <= target) & (target <= high)
            moved = jnp.where(is_inside, target, (low + high) / 2)
            # Far below 0, the positive part is nearly the whole sum, wherever exactly its root lies.
            slack = 1.0 if is_precise else 1 + jnp.square(jnp.minimum(jnp.maximum(z, moved) + _ALL_BUT_SURE, 0.0)) * 10
            return (
                moved,
                low,
                high,
                jnp.where(is_inside, jnp.abs(moved - z), (high - low) / tolerance) / slack,
                count + 1,
            )

        start = tuple(jnp.asarray(x, float) for x in (0.0, -far, far, jnp.inf, 0.0))
        return lax.while_loop(lambda state: (state[3] > tolerance) & (state[4] < _MOST_ROOT_STEPS), step, start)[0]

    def between(self, low: jax.Array, high: jax.Array | None = None) -> Average:
        """The mean of the sum times the indicator of `low < z < high`."""

        def probability(shift: jax.Array | float) -> jax.Array:
            if high is None:
                return normal_tail(low - shift)
            return normal_between(low - shift, jnp.maximum(low, high) - shift)

        log_scale = self.log_scale()
        growth = jnp.exp(self.returns - log_scale + self.loadings**2 / 2)
        terms = self.coefficients * growth * probability(self.loadings)
        paying = probability(0.0)
        constant = self.constant * jnp.exp(-log_scale) * paying
        # A far tail's relative error grows as the square of its distance.
        magnitude = (jnp.abs(terms).sum() + jnp.abs(constant)) * (1 + positive_part(low) ** 2 / 2)
        return Average(terms.sum() + constant, magnitude, log_scale, paying)


class Conditional(Option):
    """An option whose payoff is, or is gated by, the positive part of a sum of exponentials."""

    @abc.abstractmethod
    def terms(self, fan: Fan) -> Terms:
        """That sum, along the fan."""

    def exposure(self, spot: jax.Array) -> jax.Array:
        """The payoff's slope in each log price, near the spot. It picks the direction of `z`."""

        def level(returns: jax.Array) -> jax.Array:
            terms = self.terms(Fan(spot, returns, returns))
            return jnp.sum(terms.coefficients * terms.returns)

        return jax.grad(level)(jnp.zeros((self.n_dates, len(spot))))

    def corridor(self, spot: jax.Array) -> Corridor | None:
        """Its barriers, if it has any."""
        return None

    @property
    def has_kinks(self) -> bool:
        """Whether the conditional mean lacks a second derivative somewhere."""
        return False

    def conditional_mean(self, fan: Fan) -> Average:
        """The undiscounted payoff's mean over `z`. The terms must rise through zero once."""
        terms = self.terms(fan)
        return terms.between(terms.root(fan.is_second_order))


def final_terms(fan: Fan, weights: Number, strike: jax.Array, sign: Number) -> Terms:
    """A call or put on a weighted sum of the last prices."""
    return Terms(sign * weights * fan.spot, fan.returns[-1], fan.loading[-1], -sign * jnp.asarray(strike))
