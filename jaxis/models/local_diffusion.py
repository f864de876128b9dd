"""A price whose volatility is a function of the time and of itself, perhaps with jumps.

The steps are the weak trapezoidal ones of Anderson and Mattingly (2011), of second order. Each has two Gaussian halves:
Euler's, and one with twice the variance at the midpoint less that at the start. They need no derivative of the
volatility, which may have kinks. Each half's jumps come at the nearer end of the step.
"""

import abc
from collections.abc import Iterator
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxis.core.checks import Number, check_type
from jaxis.core.record import Condition, is_built_in, subtree
from jaxis.models.bridged import Roughness
from jaxis.models.jumps import jump_sums
from jaxis.models.local_bias import Surface, absolute_bias, default_steps
from jaxis.models.stepped import SteppedModel, known
from jaxis.models.walk import Move, Walk, WalkModel
from jaxis.noise.continuous import Normal
from jaxis.noise.laws import JumpLaw
from jaxis.noise.source import Source, step_lengths
from jaxis.noise.traced_law import TracedLaw
from jaxis.numerics.special import positive_part, ratio, safe_sqrt
from jaxis.runtime.slopes import held_still

_TIMES_A_STEP = 64  # at which the variance at the spot is averaged, since a surface may jump in time
_LEAST_SHARE = 0.25  # of the midpoint's variance, that the second half keeps
_WIDEST, _WIDENING = 0.3, 0.36  # measured against the closed form of CEV
_ABSORBED_WITHIN, _ABSORBED_BELOW = 0.01, 1e-4  # of a half step's standard deviation, and of the spot
_HUGE_VOLATILITY = 1e8
_JUST_BEFORE = 1 - 1e-6
_LEAST_REACH = 1e-3  # of a difference in the log price


class _Half(NamedTuple):
    """What half a step is given."""

    time: jax.Array  # at which the volatility is read
    weight: jax.Array  # the step's mean variance over the variance at that time
    length: jax.Array
    is_second: jax.Array
    drift: jax.Array
    jump: jax.Array | None
    elasticity: jax.Array  # of the volatility to a price that nears 0
    widest: jax.Array  # the greatest variance that is taken as it is
    edge: jax.Array  # the nearer end of the step
    stretch: jax.Array | None  # 0, with the slope of how far that end moves outward


class LocalDiffusion(SteppedModel, WalkModel):
    """A subclass gives the volatility."""

    jumps: JumpLaw | None = subtree()
    _traced_jumps: TracedLaw | None = subtree(init=False, repr=False)
    _origin: Number = subtree(init=False, repr=False)  # 0: the date from which the volatility counts its time

    has_built_in_law: ClassVar[bool] = True

    @abc.abstractmethod
    def volatility(self, time: jax.Array, price: jax.Array) -> jax.Array:
        """Lognormal, from two single numbers."""

    def _check_structure(self) -> None:
        super()._check_structure()
        check_type("jumps", self.jumps, JumpLaw | None, "a jump law, such as `NormalJumps(...)`, or None")
        if self.jumps is not None and self.jumps.batch_shape:
            raise ValueError(f"`jumps` is one source, so each of its fields must be one number; got {self.jumps!r}.")

    def _conditions(self) -> Iterator[Condition]:
        yield from super()._conditions()
        if (jumps := self._jump_law()) is not None:
            low, high = jumps.tilt_range()
            yield Condition(
                ((high > 1) | (low == high)) & jnp.isfinite(jumps.log_mgf(jnp.ones(()))),
                lambda: f"`jumps` must give `exp(size)` a finite mean, or there is no forward; got {self.jumps!r}.",
            )

    def _jump_law(self) -> JumpLaw | None:
        if self._traced_jumps is None:
            return self.jumps
        intensity, *sizes = jax.tree.leaves(self.jumps)
        return self._traced_jumps._replace(intensity=intensity, sizes=sizes)

    def for_option(self, maturity: Number, n_dates: int) -> Self:
        traced = None if is_built_in(self.jumps) else TracedLaw.of(self.jumps)  # type: ignore[arg-type]
        return SteppedModel.for_option(self._replace(_traced_jumps=traced, _origin=np.zeros(())), maturity, n_dates)

    def market_dates(self) -> dict[str, Number]:
        return super().market_dates() | ({} if self._origin is None else {"_origin": self._origin})

    def surface(self) -> Surface:
        jumps = self._jump_law()
        spread = 0.0 if jumps is None else jax.grad(jax.grad(jumps.growth))(0.0)
        return Surface(jnp.vectorize(self.volatility), self.spot_as_vector[0], spread)

    def known_values(self) -> Self | None:
        """The model with concrete leaves, or None if some are unknown."""
        values = jax.tree.map(lambda leaf: known(leaf, None), self)
        return values if len(jax.tree.leaves(values)) == len(jax.tree.leaves(self)) else None

    def default_steps(self, maturity: float) -> int:
        return default_steps(self.known_values(), maturity)

    def bound_on_step_bias(self, times: jax.Array, is_continuous: bool) -> jax.tree_util.Partial:
        n_steps = self.even_steps(times)
        return jax.tree_util.Partial(absolute_bias, self.surface().roughness(times[-1], n_steps), is_continuous)

    def numbers_per_path(self, n_dates: int) -> int:
        return super().numbers_per_path(n_dates) * (1 if self.jumps is None else 2)

    def _half_ends(self, times: jax.Array) -> jax.Array:
        grid = self.grid(times)
        return _in_turn(grid.times - grid.lengths / 2, grid.times)

    def noise(self, times: jax.Array) -> tuple[Source, ...]:
        ends, jumps = self._half_ends(times), self._jump_law()
        return Normal(shape=len(ends), times=ends), *([] if jumps is None else [jump_sums(jumps, ends)])

    def walk(self, times: jax.Array, *draws: Any, has_slopes: bool = False) -> Walk:
        grid, ends, jumps = self.grid(times), self._half_ends(times), self._jump_law()
        lengths, is_second = jnp.repeat(grid.lengths / 2, 2), jnp.asarray(np.arange(len(ends)) % 2 == 1)
        edges = _in_turn(grid.times - grid.lengths, grid.times) - (0.0 if self._origin is None else self._origin)
        still_edges = lax.stop_gradient(edges)
        time, weight = (jnp.repeat(x, 2) for x in self._reading(still_edges[::2], still_edges[1::2]))
        growth = jnp.squeeze(self.carry_by_step(ends)) - (0.0 if jumps is None else jumps.growth())
        stretch = jnp.where(lengths > 0, jnp.where(is_second, 1, -1) * (edges - still_edges), 0.0)
        elasticity, widest = held_still(self)._near_zero(time, lax.stop_gradient(weight * lengths))
        halves = _Half(
            time=time,
            weight=weight,
            length=lengths,
            is_second=is_second,
            drift=growth * lengths,
            jump=draws[0] if draws else None,
            elasticity=elasticity,
            widest=widest,
            edge=_within(still_edges, time),
            stretch=stretch if has_slopes else None,
        )
        is_continuous = not has_slopes or held_still(self).surface().is_continuous(lax.stop_gradient(times[-1]))
        return Walk(self._half_step, jnp.zeros(()), halves, ends, lengths, 2 * grid.last + 1, is_continuous)

    def roughness(self, maturity: Number) -> Roughness:
        if self.jumps is not None:
            raise NotImplementedError(
                f"`{type(self).__name__}` with `jumps` cannot be watched continuously. Watch it on many dates instead."
            )
        return Roughness(wildness=np.nan if self._origin is None else self.surface().wildness(maturity))

    def bridge_variances(self, times: jax.Array, prices: jax.Array) -> tuple[jax.Array, jax.Array]:
        lengths, variance = positive_part(step_lengths(times)), jnp.vectorize(self._variance)
        edges = jnp.stack([times - lengths, times]) - self._origin
        still_edges = lax.stop_gradient(edges)
        time, weight = self._reading(*still_edges)
        rates = weight * variance(time, prices)
        reach = jnp.clip(safe_sqrt(lax.stop_gradient(rates * lengths)), _LEAST_REACH, 1.0)
        below, above = weight * variance(time, prices * jnp.exp(np.array([[-1.0], [1.0]]) * reach))
        at_edges = lax.stop_gradient(variance(_within(still_edges, time), prices) - rates)
        gained = jnp.where(lengths > 0, jnp.diff(at_edges * (edges - still_edges), axis=0)[0], 0.0)
        return rates * lengths + gained, (above - below) * lengths / (2 * reach)

    def _variance(self, time: jax.Array, price: jax.Array) -> jax.Array:
        return jnp.clip(self.volatility(time, price), -_HUGE_VOLATILITY, _HUGE_VOLATILITY) ** 2

    def _reading(self, starts: jax.Array, ends: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Each step's `time` and `weight`. The time is its midpoint, unless there is no variance then."""
        at_spot = jnp.vectorize(lambda time: self._variance(time, lax.stop_gradient(self.spot_as_vector[0])))
        shares = (np.arange(_TIMES_A_STEP) + 0.5) / _TIMES_A_STEP
        middles = (starts + ends) / 2
        variances = at_spot(starts + (ends - starts) * shares[:, None])
        busiest = starts + (ends - starts) * (jnp.argmax(variances, axis=0) + 0.5) / _TIMES_A_STEP
        times = jnp.where(at_spot(middles) == 0, busiest, middles)
        is_zero = (read := at_spot(times)) == 0
        return times, jnp.where(is_zero, 1.0, variances.mean(axis=0) / jnp.where(is_zero, 1.0, read))

    def _near_zero(self, times: jax.Array, lengths: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Each half's `elasticity` and `widest`. The steeper the volatility, the sooner a step is too wide for it."""
        prices = self.spot_as_vector * np.array([[0.1], [0.3], [1.0]])
        lower, upper, at_spot = jnp.vectorize(self._variance)(times, prices)
        elasticity = jnp.clip(jnp.log(jnp.fmax(ratio(lower, upper), 1.0)) / (2 * np.log(3.0)), 0.5, 10.0)
        return elasticity, jnp.maximum(_WIDEST / elasticity**2, 4 * at_spot * lengths)

    def _half_step(self, earlier: jax.Array, price: jax.Array, half: _Half) -> tuple[jax.Array, Move]:
        """`earlier` is the variance a year that the last half read."""
        spot = self.spot_as_vector[0]
        price, drift = jnp.where(price == 0, spot, price), half.drift
        if half.jump is not None:
            price, drift = price * jnp.exp(jnp.where(half.is_second, 0.0, half.jump)), drift + half.jump
        rate = half.weight * self._variance(half.time, price)
        variance = half.length * jnp.where(half.is_second, jnp.maximum(2 * rate - earlier, _LEAST_SHARE * rate), rate)
        if half.stretch is not None:  # a step gains the variance at the end that moves, even across a jump in time
            variance += lax.stop_gradient(self._variance(half.edge, price) - rate) * half.stretch
        # Near 0 the variance may be huge, and a lognormal step would throw a few prices far out. A narrower one
        # keeps the mean too, and only slows such a price by a few steps.
        depth = jnp.log(jnp.maximum(variance / half.widest, 1.0)) / (2 * half.elasticity)
        deviation = safe_sqrt(variance)
        scale = jnp.minimum(deviation, jnp.sqrt(half.widest) + _WIDENING * depth)
        least_growth = jnp.minimum(_ABSORBED_WITHIN * deviation, _ABSORBED_BELOW * spot / price)
        return rate, Move(drift - scale**2 / 2, scale, lax.stop_gradient(least_growth))


def _within(edges: jax.Array, middles: jax.Array) -> jax.Array:
    """Where to read the volatility for a step's end: before any jump on that date, and after time 0."""
    return jnp.maximum(edges * _JUST_BEFORE, middles / _TIMES_A_STEP)


def _in_turn(first: jax.Array, second: jax.Array) -> jax.Array:
    return jnp.stack([first, second], axis=1).ravel()
