"""The bias that a time step leaves under a local volatility, and the step that makes it harmless.

Nothing is known of the function, so it is probed on rays that fan out from the spot, each about one quantile of the
price. The constants are an envelope of the errors of calls, puts and digitals against solutions of the pricing PDE.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxis.core.checks import Number, as_leaves
from jaxis.core.limits import HARMLESS_BIAS
from jaxis.models.stepped import depth_and_stake
from jaxis.numerics.special import ratio
from jaxis.runtime.host import on_host, xp
from jaxis.runtime.programs import FOR_NO_PATHS, program

_RAYS = np.linspace(-5.0, 5.0, 41)  # standard deviations
_N_SLICES = 16
_GOLDEN = (5**0.5 - 1) / 2
_FARTHEST = 10.0  # in the log price
_STEP_COUNTS = 2 ** np.arange(5, 11)
_STEPS_IF_TRACED = 64
_DEFAULT_DEPTH = 7.0  # of a payoff that about one path in 1,000 reaches
_FINE_PRICES = 1024
_LEAST_JUMP, _STANDS_OUT = 1e-3, 5.0  # relative to the volatility, and to its changes nearby


class Roughness(NamedTuple):
    """How much the volatility changes within a step, as means along each ray."""

    in_price: jax.Array  # its squared slope and its curvature, over a step's standard deviation
    in_price_squared: jax.Array
    in_time: jax.Array  # the curvature of its shape, which the mean variance at the spot does not make up for
    n_steps: jax.Array


class Surface(NamedTuple):
    """A local volatility that takes arrays."""

    volatility: Callable[[jax.Array, jax.Array], jax.Array]
    spot: jax.Array
    jump_variance: Number  # of a year's jumps

    def _at(self, time: Number, log_return: Number) -> jax.Array:
        """NaN and infinity count as rough."""
        volatility = jnp.abs(self.volatility(time, self.spot * jnp.exp(log_return)))
        return jnp.where(volatility < 1e6, volatility, 1e6)

    def _rays(self, maturity: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Times and log returns, of shape (slices, rays). No two times are the same, so that no knot is missed."""
        phases = (0.5 + _GOLDEN * np.arange(len(_RAYS))) % 1
        times = maturity * ((np.arange(_N_SLICES)[:, None] + phases) / _N_SLICES)

        def advance(state: tuple[jax.Array, ...], time: jax.Array) -> tuple[tuple[jax.Array, ...], jax.Array]:
            log_return, before = state
            deviation = jnp.sqrt(self._at(time, log_return) ** 2 + self.jump_variance)
            move = jnp.clip(_RAYS.astype(time.dtype) * deviation * (jnp.sqrt(time) - jnp.sqrt(before)), -1.0, 1.0)
            log_return = jnp.clip(log_return + move, -_FARTHEST, _FARTHEST)
            return (log_return, time), log_return

        return times, lax.scan(advance, tuple(jnp.zeros((2, len(_RAYS)))), times)[1]

    def roughness(self, maturity: jax.Array, n_steps: jax.Array) -> Roughness:
        (times, log_returns), step, sides = self._rays(maturity), ratio(maturity, n_steps), np.arange(-1, 2)
        deviations = jnp.minimum(jnp.sqrt((self._at(times, log_returns) ** 2 + self.jump_variance) * step), 1.0)
        down, middle, up = self._at(times, log_returns + sides[:, None, None] * deviations)
        level = (down + middle + up) / 3
        in_price = jnp.minimum(ratio(up - down, 2 * level) ** 2 + ratio(jnp.abs(up - 2 * middle + down), level), 1.0)
        nearby = jnp.clip(times, 0.51 * step, maturity - 0.51 * step) + sides[:, None, None] * step / 2
        shapes = ratio(self._at(nearby, log_returns), self._at(nearby, 0.0)) ** 2
        in_time = ratio(jnp.abs(shapes[0] - 2 * shapes[1] + shapes[2]), 2 * shapes.sum(axis=0))
        return Roughness(in_price.mean(axis=0), (in_price**2).mean(axis=0), in_time.mean(axis=0), n_steps)

    def wildness(self, maturity: jax.Array) -> jax.Array:
        """Twice the standard deviation of the log of the volatility, were it to keep its slope until then."""
        weights = np.exp(-(_RAYS**2) / 4)
        in_price = self.roughness(maturity, jnp.asarray(_N_SLICES, float)).in_price
        return 2 * jnp.sqrt(_N_SLICES * jnp.sum(in_price * weights) / weights.sum())

    def is_continuous(self, maturity: jax.Array) -> jax.Array:
        """In the price: whether no change between close prices stands out from those beside it."""
        times, log_returns = self._rays(maturity)
        lowest, highest = log_returns[:, :1], log_returns[:, -1:]
        volatilities = self._at(times[:, :1], lowest + (highest - lowest) * np.linspace(0, 1, _FINE_PRICES))
        changes = jnp.abs(jnp.diff(volatilities))
        beside = _STANDS_OUT * jnp.maximum(changes[:, :-2], changes[:, 2:])
        return jnp.all(changes[:, 1:-1] <= beside + _LEAST_JUMP * volatilities[:, 2:-1])


class _HasSurface(Protocol):
    def surface(self) -> Surface: ...


def relative_bias(roughness: Roughness, depth: Number, is_continuous: Number) -> Number:
    """About the most that a price is off by, as a share of itself. A deeper payoff gives the outer rays more weight."""
    weights = xp.exp(-(_RAYS**2) / (2 + 2 * depth))
    in_price, squared, in_time = (xp.sum(x * weights, axis=-1) / xp.sum(weights) for x in roughness[:3])
    usual = in_price / roughness.n_steps * (0.5 + 0.06 * depth**3)
    # Where the volatility changes wholly within a step, as it may near 0, the scheme loses its order.
    unresolved = squared / roughness.n_steps**0.65 * (3 + (3.2 - 3 * is_continuous) * depth**2)
    return usual + unresolved + in_time * (1 + 0.3 * depth**2)


def absolute_bias(roughness: Roughness, is_continuous: Number, size: Number, rms: Number) -> Number:
    """Of a payoff with this mean size and root mean square."""
    depth, at_stake = depth_and_stake(size, rms)
    return at_stake * relative_bias(roughness, depth, is_continuous)


@program(FOR_NO_PATHS)
def _roughness_by_count(model: _HasSurface, maturity: Number) -> Roughness:
    return jax.vmap(model.surface().roughness, (None, 0))(maturity, jnp.asarray(_STEP_COUNTS, float))


def default_steps(model: _HasSurface | None, maturity: float) -> int:
    """`model` is None if some of its values are unknown."""
    if model is None:
        return _STEPS_IF_TRACED
    with on_host():
        biases = relative_bias(_roughness_by_count(*as_leaves((model, maturity))), _DEFAULT_DEPTH, True)
    return int(_STEP_COUNTS[np.argmax(np.append(biases[:-1] <= HARMLESS_BIAS, True))])
