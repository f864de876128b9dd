"""One chunk of paths: draw the noise under a tilt, evaluate the integrand, weigh it."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp

from jaxis.core.batching import vmap_last
from jaxis.engine.machine import CHUNK_AXIS
from jaxis.engine.problem import Outcome, Problem
from jaxis.noise.source import Draw, Source, Tilt
from jaxis.noise.stream import N_SEED_WORDS, Stream, sobol_dimensions

Tilts = tuple[Tilt, ...]  # one for each source


def stage_keys(key: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Independent keys for the pilot and for the estimate."""
    pilot_key, estimate_key = jax.random.split(key)
    return pilot_key, estimate_key


def seeds(key: jax.Array, *shape: int) -> jax.Array:
    return jax.random.bits(key, (*shape, N_SEED_WORDS), jnp.uint32)


def footprint(noise: Sequence[Source]) -> int:
    return sum(source._footprint for source in noise)


@dataclasses.dataclass(frozen=True)
class Sampler:
    n_paths: int
    is_sobol: bool
    on_cpu: bool

    def draw(self, noise: Sequence[Source], tilts: Tilts, seed: jax.Array, chunk: jax.Array) -> list[Draw]:
        dimensions: Sequence[Any] = [None] * len(noise)
        if self.is_sobol:
            dimensions = sobol_dimensions([source._ranks() for source in noise])
        return [
            source._draw(Stream(seed, chunk, self.n_paths, index, dimensions[index], CHUNK_AXIS), tilt)
            for index, (source, tilt) in enumerate(zip(noise, tilts, strict=True))
        ]

    def evaluate(self, problem: Problem, draws: Sequence[Draw]) -> Outcome:
        values = [draw.value for draw in draws]
        return vmap_last(problem.evaluate, *values, n_paths=self.n_paths, on_cpu=self.on_cpu)


def log_weight(noise: Sequence[Source], tilts: Tilts, draws: Sequence[Draw]) -> jax.Array:
    """The log of the model's density over the tilted one, on each path."""
    total = jnp.zeros(())
    for source, tilt, draw in zip(noise, tilts, draws, strict=True):
        offset, slopes = source._log_weight_terms(tilt)
        total = total + offset + draw.log_weight
        for slope, statistic in zip(slopes, draw.statistics, strict=True):
            if slope is not None:
                total = total + jnp.sum(slope[..., None] * statistic, axis=(0, 1))
    return total


def mix(log_weights: jax.Array, shares: jax.Array) -> jax.Array:
    """The log weight under a mixture, from the log weights under its components (a row each)."""
    densities = jnp.where(shares[:, None] > 0, jnp.log(shares)[:, None] - log_weights, -jnp.inf)
    highest = jax.lax.stop_gradient(densities.max(axis=0))
    return -highest - jnp.log(jnp.exp(densities - highest).sum(axis=0))


def slot_shares(slots: jax.Array, n_components: int) -> jax.Array:
    """The share of paths that each component draws. The last entry is the untilted share."""
    return jnp.mean(slots[:, None] == jnp.arange(n_components + 1), axis=0, dtype=float)
