"""One chunk of paths: draw the noise under a tilt, evaluate the integrand, weigh it."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp

from jaxis.engine.machine import CHUNK_AXIS
from jaxis.engine.problem import Outcome, Problem
from jaxis.noise.sobol import sobol_dimensions
from jaxis.noise.source import Draw, Source, Tilt
from jaxis.noise.stream import N_SEED_WORDS, Stream
from jaxis.runtime.batching import vmap_last
from jaxis.runtime.fusion import total, unfused

Tilts = tuple[Tilt, ...]  # one for each source


def stage_seeds(key: jax.Array, count: int) -> jax.Array:
    """Split the key between the pilot and the estimate, and give each stage `count` seeds."""
    return jax.vmap(lambda half: jax.random.bits(half, (count, N_SEED_WORDS), jnp.uint32))(jax.random.split(key))


def footprint(noise: Sequence[Source]) -> int:
    return sum(source._footprint for source in noise)


@dataclasses.dataclass(frozen=True)
class Sampler:
    n_paths: int
    is_sobol: bool
    on_cpu: bool
    group: int  # chunks that run together

    def draw(self, noise: Sequence[Source], tilts: Tilts, seed: jax.Array, chunk: jax.Array) -> list[Draw]:
        dimensions: Sequence[Any] = [None] * len(noise)
        if self.is_sobol:
            dimensions = sobol_dimensions([source._ranks() for source in noise])
        axis = CHUNK_AXIS if self.group > 1 else None
        return [
            source._draw(Stream(seed, chunk, self.n_paths, index, dimensions[index], self.on_cpu, axis), tilt)
            for index, (source, tilt) in enumerate(zip(noise, tilts, strict=True))
        ]

    def evaluate(self, problem: Problem, draws: Sequence[Draw]) -> Outcome:
        values = [draw.value for draw in draws]
        return vmap_last(problem.evaluate, *values, n_paths=self.n_paths, on_cpu=self.on_cpu)


def log_weight_terms(noise: Sequence[Source], tilts: Tilts) -> tuple[jax.Array, Tilts]:
    """The log of the model's density over the tilted one is an offset, plus slopes times a draw's statistics."""
    offsets, slopes = zip(*(s._log_weight_terms(tilt) for s, tilt in zip(noise, tilts, strict=True)), strict=True)
    return jnp.asarray(sum(offsets)), slopes


def log_weight(terms: tuple[jax.Array, Tilts], draws: Sequence[Draw]) -> jax.Array:
    """On each path."""
    result = terms[0]
    for slopes, draw in zip(terms[1], draws, strict=True):
        result = result + draw.log_weight
        for slope, statistic in zip(slopes, draw.statistics, strict=True):
            if slope is not None:
                result = result + total(
                    unfused(jnp.broadcast_to(slope[..., None], statistic.shape)) * statistic, (0, 1)
                )
    return result


def mix(log_weights: jax.Array, shares: jax.Array) -> jax.Array:
    """The log weight under a mixture, from the log weights under its components (a row each)."""
    densities = jnp.where(shares[:, None] > 0, jnp.log(shares)[:, None] - log_weights, -jnp.inf)
    highest = jax.lax.stop_gradient(unfused(unfused(densities).max(axis=0)))
    return -highest - jnp.log(total(jnp.exp(densities - highest), (0,)))


def slot_shares(slots: jax.Array, n_components: int) -> jax.Array:
    """The share of paths that each component draws. The last entry is the untilted share."""
    return jnp.mean(slots[:, None] == jnp.arange(n_components + 1), axis=0, dtype=float)
