"""Models of one asset whose log price takes steps that are Gaussian given its past."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxis.core.checks import Number
from jaxis.models.bridged import Roughness
from jaxis.models.model import Model
from jaxis.numerics.special import positive_part


class Move(NamedTuple):
    """The price grows by `exp(mean + scale * normal)`, and is absorbed at 0 unless that exceeds `least_growth`."""

    mean: jax.Array
    scale: jax.Array
    least_growth: jax.Array

    def applied(self, price: jax.Array, normal: jax.Array) -> jax.Array:
        growth = jnp.exp(self.mean + self.scale * normal)
        return jnp.where(growth <= self.least_growth, 0.0, price * growth)


class Walk(NamedTuple):
    """The law of a path, given all noise but one normal a step.

    Attributes:
        law: `law(memory, price, row)` gives the next memory and the `Move`. A price of 0 must be safe to pass.
        memory: what the first step is given.
        rows: a pytree with a row for each step.
        ends, lengths: of the steps.
        last: the step that ends on each date.
        is_continuous: whether the law is continuous in the price, which every derivative needs.
    """

    law: Callable[[Any, jax.Array, Any], tuple[Any, Move]]
    memory: Any
    rows: Any
    ends: jax.Array
    lengths: jax.Array
    last: jax.Array
    is_continuous: Number = True

    def on_steps(self, by_date: jax.Array) -> jax.Array:
        """At the step that ends on each date, and 0 elsewhere."""
        return jnp.zeros(len(self.ends), by_date.dtype).at[self.last].set(by_date)

    def prices(self, spot: jax.Array, normals: jax.Array, cash: jax.Array | None = None) -> jax.Array:
        """Of shape (dates, 1), as is `cash`, the dividend on each date."""

        def step(state: tuple[Any, jax.Array], inputs: tuple[Any, ...]) -> tuple[tuple[Any, jax.Array], Any]:
            (memory, price), (row, normal, paid) = state, inputs
            memory, move = self.law(memory, price, row)
            price = move.applied(price, normal)
            price = price if paid is None else positive_part(price - paid)
            return (memory, price), price if len(self.last) > 1 else None

        paid = None if cash is None else self.on_steps(cash[:, 0])
        (_, final), prices = lax.scan(step, (self.memory, spot[0]), (self.rows, normals, paid))
        return (final if prices is None else prices[self.last]).reshape(-1, 1)


class WalkModel(Model):
    """Its steps may depend on the price. It gets every Greek from their density, but no conditioning.

    The first source of `noise` has the normal of each step.
    """

    has_even_steps: ClassVar[bool] = False  # see `Bridged`

    @abc.abstractmethod
    def walk(self, times: jax.Array, *draws: Any, has_slopes: bool = False) -> Walk:
        """Given one draw of each further source. Without `has_slopes`, only derivatives in the price need be right."""

    @abc.abstractmethod
    def bridge_variances(self, times: jax.Array, prices: jax.Array) -> tuple[jax.Array, jax.Array]:
        """For continuous watching: the log price's variance up to each date, near its price, and the slope of that."""

    @abc.abstractmethod
    def roughness(self, maturity: Number) -> Roughness:
        """As in `Bridged`."""

    def path(self, times: jax.Array, *draws: Any) -> jax.Array:
        return self.walk(times, *draws[1:], has_slopes=True).prices(self.spot_as_vector, draws[0])

    def path_with_dividends(self, times: jax.Array, cash: jax.Array, *draws: Any) -> jax.Array:
        return self.walk(times, *draws[1:], has_slopes=True).prices(self.spot_as_vector, draws[0], cash)
