"""Paths that share their past with others, and go on with noise of their own. Any model's can be made so."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, Self, TypeVar

import jax
import jax.numpy as jnp
from jax import lax

from jaxis.engine.job import Job, stage_seeds
from jaxis.noise.joint import JointFamily, Resolution
from jaxis.noise.source import Draw, Source
from jaxis.noise.stream import Stream
from jaxis.options.option import SAME_DATE
from jaxis.runtime.machine import Machine
from jaxis.sampling.block import draw_noise
from jaxis.sampling.mixture import Mixture
from jaxis.sampling.simulator import Simulator

_Result = TypeVar("_Result")
_BLOCKS_AT_ONCE = 32  # on an accelerator


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Drawing:
    """How a simulator's paths are drawn outside the two stages, a block under one tilt."""

    resolution: Resolution
    sampler: str
    n_slots: int
    machine: Machine

    @classmethod
    def of(cls, simulator: Simulator, job: Job) -> Self:
        settings = simulator.settings
        return cls(settings.resolution, settings.sampler, job.budget.n_slots, settings.machine)

    def draws(self, noise: Sequence[Source], mixture: Mixture, row: jax.Array | int, stream: Stream) -> list[Draw]:
        """Under this row of the mixture's tilts."""
        stream = dataclasses.replace(stream, sampler=self.sampler, on_cpu=self.machine.on_cpu)
        return draw_noise(
            noise, JointFamily.of(noise, self.resolution), mixture.tilts[row][:, None], mixture.focus, stream
        )

    def log_weights(self, noise: Sequence[Source], mixture: Mixture, draws: Sequence[Draw]) -> jax.Array:
        n_paths = jax.tree.leaves(draws[0].value)[0].shape[-1]
        each = {index: draw.statistics for index, draw in enumerate(draws)}
        statistics = JointFamily.of(noise, self.resolution).join(each, (n_paths,))
        return mixture.log_weights(statistics) + sum(draw.log_weight for draw in draws)

    def over_blocks(self, fn: Callable[[Any], _Result], blocks: Any) -> _Result:
        """One after another on a CPU, and side by side on an accelerator."""
        return lax.map(fn, blocks, batch_size=None if self.machine.on_cpu else _BLOCKS_AT_ONCE)


def further_seeds(key: jax.Array, use: int) -> jax.Array:
    """Independent of those of the two stages, and of any other use."""
    return stage_seeds(jnp.concatenate([key, key, jnp.full(1, use, key.dtype)]))


def spliced(
    noise: Sequence[Source], past: Sequence[Any], future: Sequence[Any], time: jax.Array, undated: Sequence[Any]
) -> list[Any]:
    """Draws whose rows up to `time` are those of `past`. A source with no dates has its draw from `undated`.

    The paths are the last axis of the draws, and of `time` if each has its own.
    """

    def join(dates: jax.Array, early: jax.Array, late: jax.Array) -> jax.Array:
        rows = jnp.reshape(dates, (-1, *[1] * (late.ndim - 1)))
        return jnp.where(rows <= time * (1 + SAME_DATE), early, late)

    return [
        whole if source.dates is None else jax.tree.map(lambda a, b, dates=source.dates: join(dates, a, b), early, late)
        for source, early, late, whole in zip(noise, past, future, undated, strict=True)
    ]
