"""Drawing one round of the pilot."""

import dataclasses
import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxis.core.limits import MAX_PILOT_NUMBERS
from jaxis.engine.chunk import Sampler, footprint, mix
from jaxis.engine.family import Family
from jaxis.engine.machine import Deal, Machine, floor_power_of_two, in_blocks
from jaxis.engine.method import Method
from jaxis.engine.objective import Pilot
from jaxis.engine.problem import N_CONTROLS, Problem

TILTS_A_ROUND = 128
_MOST_PATHS = 2**18
_MOST_NUMBERS = 2**24
_SMALLEST_ROUND, LARGEST_ROUND = 2**11, 2**13  # unless the method says otherwise


class Sample(NamedTuple):
    """A round's paths. Those that only pad a device's share have a log weight of minus infinity."""

    pilot: Pilot
    log_value: jax.Array  # log|f|
    sign: jax.Array
    log_weight: jax.Array  # of the law that drew the round
    log_unconditioned: jax.Array
    controls: jax.Array


def pilot_paths(method: Method, n_paths: int) -> int:
    """Of a round, for a second stage of `n_paths`."""
    if method.n_pilot is not None:
        return method.n_pilot
    if method.rounds > 1:
        return min(max(floor_power_of_two(n_paths / 64), _SMALLEST_ROUND), LARGEST_ROUND)
    return min(n_paths, _MOST_PATHS)


@dataclasses.dataclass(frozen=True)
class PilotPlan:
    n_paths: int
    chunk: int
    block: int
    machine: Machine

    @classmethod
    def of(cls, family: Family, n_paths: int, machine: Machine) -> "PilotPlan":
        """About `n_paths` a round: more to fill its chunks, or fewer if the basis is wide."""
        method, width = family.method, family.n_statistics + 1
        block = machine.block(footprint(family.noise))
        if method.rounds > 1:
            chunk = math.ceil(n_paths / TILTS_A_ROUND)
            size = chunk * TILTS_A_ROUND
        else:
            size = method.n_pilot or min(n_paths, _MOST_NUMBERS // width)
            chunk = min(block, floor_power_of_two(size / 16))
        if size * max(width, TILTS_A_ROUND * (method.rounds > 1)) > MAX_PILOT_NUMBERS:
            raise ValueError(f"`n_pilot` of {size:,} is too large to hold in memory for this basis. Lower it.")
        return cls(size, chunk, block, machine)

    @property
    def deal(self) -> Deal:
        return self.machine.deal(math.ceil(self.n_paths / self.chunk), self.block // self.chunk)

    def blank(self, family: Family) -> Sample:
        """A round in which nothing paid."""
        zeros, width = jnp.zeros(self.deal.lanes * self.chunk), family.n_statistics
        never = jnp.full_like(zeros, -jnp.inf)
        pilot = self._pilot(family, jnp.zeros(width), jnp.zeros((len(zeros), width)), never)
        return Sample(pilot, never, zeros, zeros, never, jnp.zeros((len(zeros), N_CONTROLS)))

    def _pilot(self, family: Family, centre: jax.Array, statistics: jax.Array, log_terms: jax.Array) -> Pilot:
        return Pilot(_family=family, _centre=centre, _statistics=statistics, _log_terms=log_terms, n_paths=self.n_paths)

    def draw(self, seed: jax.Array, problem: Problem, family: Family, drawn_at: jax.Array | None) -> Sample:
        """Draw each chunk under its row of the parameters `drawn_at`, or all of them untilted."""
        deal = self.deal
        sampler = Sampler(self.chunk, False, self.machine.on_cpu, deal.group)

        def one_chunk(shared: Any, number: jax.Array) -> tuple[jax.Array, ...]:
            seed, problem, family, drawn_at = shared
            tilts = family.untilted() if drawn_at is None else family.tilts(drawn_at[number % len(drawn_at)])
            draws = sampler.draw(family.noise, tilts, seed, number)
            outcome = sampler.evaluate(problem, draws)
            log_value = jnp.log(jnp.abs(outcome.value)) + outcome.log_scale
            plain = log_value if outcome.unconditioned is None else jnp.log(jnp.abs(outcome.unconditioned))
            controls = jnp.zeros((N_CONTROLS, self.chunk)) if outcome.controls is None else outcome.controls
            statistics = family.project([draw.statistics for draw in draws], self.chunk)
            is_real = number * self.chunk + jnp.arange(self.chunk) < self.n_paths
            return statistics, log_value, jnp.sign(outcome.value), plain, controls.T, is_real

        def on_device(shared: Any, numbers: jax.Array) -> tuple[jax.Array, ...]:
            return in_blocks(functools.partial(one_chunk, shared), deal.group, numbers)

        chunks = self.machine.spread(on_device, (seed, problem, family, drawn_at), jnp.arange(deal.lanes))
        statistics, log_value, sign, plain, controls, is_real = (
            part.reshape(deal.lanes * self.chunk, *part.shape[2:]) for part in chunks
        )
        # A far exploring path may overflow. The second stage reports a payoff that is not finite.
        log_value, plain = (jnp.where(is_real & (x < jnp.inf), x, -jnp.inf) for x in (log_value, plain))
        centre = jnp.sum(jnp.where(is_real[:, None], statistics, 0.0), axis=0) / self.n_paths
        pilot = self._pilot(family, centre, statistics - centre, log_value)
        log_weight = jnp.where(is_real, 0.0, -jnp.inf)
        if drawn_at is not None:
            # Weighing each path against all the round's tilts is much steadier than against its own.
            shares = jnp.full(len(drawn_at), 1 / len(drawn_at))
            log_weight = log_weight + mix(jax.vmap(pilot._log_weights)(drawn_at), shares)
        pilot = pilot._replace(_log_terms=2 * log_value + log_weight)
        return Sample(pilot, log_value, jnp.nan_to_num(sign), log_weight, plain, controls)
