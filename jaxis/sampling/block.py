"""One block of paths: draw the noise under its tilts, evaluate the integrand, and weigh it."""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxis.noise.joint import JointFamily, Resolution
from jaxis.noise.sobol import sobol_dimensions
from jaxis.noise.source import Draw, Focus, Source
from jaxis.noise.stream import PATHS_PER_TILT, Stream
from jaxis.runtime.batching import vmap_last
from jaxis.runtime.blocks import Block
from jaxis.runtime.fusion import join_rows, stack_rows, stored
from jaxis.runtime.layout import Address
from jaxis.runtime.loops import Loops
from jaxis.sampling.integrand import N_CONTROLS, Integrand, MovingLeaves, Outcome
from jaxis.sampling.mixture import Mixture
from jaxis.sampling.moments import Weighted, block_mean, block_sums
from jaxis.sampling.span import Span

_MOST_PULLED_AT_ONCE = 16  # entries; each needs a block's memory on the way back
_SURVEYED_EVERY = 8  # replicates; under conditioning, only these evaluate the plain integrand too, for diagnostics


@dataclasses.dataclass(frozen=True)
class BlockSettings:
    """What a block's program is compiled for."""

    n_paths: int
    resolution: Resolution
    sampler: str
    uses_controls: bool
    has_independent_pilot: bool  # which is pseudo-random under any sampler
    on_cpu: bool
    is_grouped: bool
    is_straight: bool = False  # see `runtime/loops.py`
    keeps_long_normals: bool = False  # see `Paths`
    lists_paths: bool = False  # each path's value and then each log weight take the place of the sums


class BlockInputs(NamedTuple):
    """What all the blocks of one run are asked to draw."""

    mixture: Mixture
    span: Span
    coefficients: jax.Array  # of the control variates, along a first axis
    is_pilot: jax.Array


class Paths(NamedTuple):
    """What the pilot keeps of each path. The paths are the last axis."""

    value: jax.Array
    log_scale: jax.Array
    log_weight: jax.Array  # minus infinity for a path that only fills its block
    controls: jax.Array
    statistics: jax.Array
    long_normals: jax.Array  # the draws of the sources that have a `Focus`, if the pilot is to choose it

    @property
    def entries(self) -> jax.Array:
        """The value, with a row for each entry."""
        return self.value.reshape(-1, len(self.log_weight))

    def packed(self, on_cpu: bool) -> jax.Array:
        """As one array."""
        rows = self.log_scale, self.log_weight
        first = [stack_rows([self.value, *rows])] if self.value.ndim == 1 else [self.entries, stack_rows(rows)]
        return join_rows([*first, self.controls, self.statistics, self.long_normals], on_cpu)

    @classmethod
    def unpacked(cls, rows: jax.Array, shape: tuple[int, ...], n_statistics: int, n_long: int) -> "Paths":
        value, rows = rows[: math.prod(shape)].reshape(*shape, -1), rows[math.prod(shape) :]
        start, stop = len(rows) - n_long - n_statistics, len(rows) - n_long
        return cls(value, rows[0], rows[1], rows[2:start], rows[start:stop], rows[stop:])


def draw_noise(
    noise: Sequence[Source], family: JointFamily, tilts: jax.Array, focus: Focus, stream: Stream
) -> list[Draw]:
    """`tilts` has shape (entries, equal shares of the paths)."""
    dimensions: Sequence[np.ndarray | None] = [None] * len(noise)
    if stream.sampler == "sobol":
        dimensions = sobol_dimensions([source.sobol_ranks() for source in noise])
    draws = [
        source.draw(
            dataclasses.replace(stream, source=index, dimensions=dimensions[index]), family.tilt_of(index, tilts)
        )
        for index, source in enumerate(noise)
    ]
    for index, places in focus.items():
        value = draws[index].value
        placed = stored(value.reshape(len(places), -1)).at[places].get(mode="promise_in_bounds", unique_indices=True)
        draws[index] = draws[index]._replace(value=stored(placed).reshape(value.shape))
    return draws


def control_variates(weight: jax.Array, controls: jax.Array) -> list[jax.Array]:
    """The weight, whose mean is 1, and the integrand's own controls. Each then has mean 0 under the mixture."""
    return [weight - 1, *(weight * control for control in controls)]


class _Evaluated(NamedTuple):
    outcome: Outcome
    paths: Paths
    weighted: Weighted
    factor: jax.Array  # from an outcome to its weighted worth
    is_used: jax.Array


def _evaluate(
    settings: BlockSettings,
    integrand: Integrand,
    noise: Sequence[Source],
    family: JointFamily,
    inputs: BlockInputs,
    address: Address,
    has_slopes: bool,
) -> _Evaluated:
    (seed, replicate, first_path), n_paths, mixture = address, settings.n_paths, inputs.mixture
    slots = mixture.slots
    if len(slots) > 1:
        starts = first_path + np.arange(0, n_paths, PATHS_PER_TILT, dtype=np.uint32)
        slots = slots.at[inputs.span.slot_of(starts)].get(mode="clip")
    tilts = stored(mixture.tilts.at[slots].get(mode="clip").T)
    uses_sobol = ~inputs.is_pilot if settings.has_independent_pilot else True
    loops = Loops(settings.is_straight, settings.is_grouped)
    stream = Stream(seed, first_path, n_paths, 0, settings.sampler, None, uses_sobol, settings.on_cpu, loops)
    draws = draw_noise(noise, family, tilts, mixture.focus, stream)

    is_surveyed = lax.rem(replicate, np.uint32(_SURVEYED_EVERY)) == 0
    evaluate = functools.partial(integrand.evaluate, survey_weight=jnp.where(is_surveyed, float(_SURVEYED_EVERY), 0.0))
    outcome = vmap_last(
        evaluate,
        *(draw.value for draw in draws),
        n_paths=n_paths,
        on_cpu=settings.on_cpu,
        has_slopes=has_slopes,
        loops=loops,
    )
    chex.assert_shape(outcome.value, (*integrand.shape, n_paths))
    # A kernel that both computes an array and picks out its first entry, as the moments do, is not vectorised.
    value = stored(outcome.value)

    pieces = family.pieces({index: draw.statistics for index, draw in enumerate(draws)}, (n_paths,))
    statistics = join_rows([jnp.zeros((0, n_paths)), *pieces], settings.on_cpu)
    log_weight = mixture.log_weights(statistics, loops, has_slopes) + sum(draw.log_weight for draw in draws)
    log_weight = stored(log_weight if outcome.is_constant is None else jnp.where(outcome.is_constant, 0.0, log_weight))
    value, factor = loops.spoilt_if_short(value), jnp.exp(log_weight + outcome.log_scale)
    payoff = estimator = value * factor
    if outcome.baseline is not None:
        weight = jnp.exp(log_weight)
        estimator = estimator - outcome.baseline * (weight - lax.stop_gradient(weight))
    controls = jnp.zeros((0, n_paths))
    if settings.uses_controls:
        controls = jnp.zeros((N_CONTROLS, n_paths)) if outcome.controls is None else outcome.controls
        for coefficient, variate in zip(
            inputs.coefficients[..., None], control_variates(jnp.exp(log_weight), controls), strict=True
        ):
            estimator = estimator - jnp.where(coefficient == 0, 0.0, coefficient * variate)

    plain_size = value if outcome.plain_size is None else outcome.plain_size
    roundings = 1 + jnp.abs(log_weight) / 2 + sum(draw.rounding for draw in draws) / float(jnp.finfo(value.dtype).eps)
    magnitude = jnp.maximum(outcome.magnitude * factor, jnp.abs(payoff) * roundings)
    crude = plain_size * jnp.exp(log_weight / 2 + outcome.log_scale)
    is_used = inputs.span.holds(first_path + lax.iota(np.uint32, n_paths))
    kept = [draws[index].value.reshape(-1, n_paths) for index in sorted(mixture.focus) if settings.keeps_long_normals]
    long_normals, kept_weight = (
        jnp.concatenate([jnp.zeros((0, n_paths)), *kept]),
        jnp.where(is_used, log_weight, -jnp.inf),
    )
    paths = Paths(value, jnp.asarray(outcome.log_scale), kept_weight, controls, statistics, long_normals)
    return _Evaluated(outcome, paths, Weighted(estimator, payoff, crude, value, magnitude), factor, is_used)


def value_block(
    settings: BlockSettings,
    problem: tuple[Integrand, Sequence[Source], JointFamily],
    inputs: BlockInputs,
    address: Address,
) -> Block:
    """For the pilot and the estimate alike."""
    block = _evaluate(settings, *problem, inputs, address, has_slopes=False)
    rows = None if settings.is_straight else block.paths.packed(settings.on_cpu)
    if settings.lists_paths:
        sums = stack_rows([block.paths.value, block.paths.log_weight]).ravel()
    else:
        sums = block_sums(block.weighted, block.is_used).ravel()
    return Block(sums, rows, jnp.isnan(sums).any())


def gradient_block(
    settings: BlockSettings,
    moving: MovingLeaves,
    integrand: Integrand,
    inputs: BlockInputs,
    address: Address,
) -> Block:
    """For each entry the sums, followed by the means of the extras and of the gradient.

    Each block is differentiated by itself, so memory does not grow with the paths. The tilts are held
    fixed, since the true value does not depend on them.
    """

    def scaled_mean(leaves: list[jax.Array]) -> tuple[jax.Array, tuple[_Evaluated, jax.Array]]:
        moved = moving.put(integrand, leaves)
        noise = [source.for_derivatives() for source in moved.noise()]
        family = JointFamily.of(noise, settings.resolution)
        reweighed = inputs._replace(mixture=inputs.mixture.against(family))
        block = _evaluate(settings, moved, noise, family, reweighed, address, has_slopes=True)
        # A tiny payoff times the weight of a jump at zero intensity would underflow on the way back.
        scale = lax.stop_gradient(jnp.clip(jnp.abs(block.paths.value).max(axis=-1), 1e-20, 1.0))
        return block_mean(block.weighted.estimator, block.is_used) / scale, (block, scale)

    found: tuple[Any, ...] = jax.vjp(scaled_mean, moving.take(integrand), has_aux=True)
    _, pull_back, (block, scale) = found
    gradient = _slopes_of_each(pull_back, scale.shape)
    means = [scale[..., None] * slope.reshape(*scale.shape, -1).astype(float) for slope in gradient]
    if block.outcome.extras is not None:
        means.insert(0, block_mean(stored(block.outcome.extras) * block.factor, block.is_used))
    is_right = jnp.min(jnp.where(block.outcome.is_differentiable, 1.0, 0.0)) > 0
    means = [jnp.where(is_right, mean, jnp.nan) for mean in means]
    return Block(jnp.concatenate([block_sums(block.weighted, block.is_used), *means], axis=-1).ravel(), None)


def _slopes_of_each(
    pull_back: Callable[[jax.Array], tuple[list[jax.Array]]], shape: tuple[int, ...]
) -> list[jax.Array]:
    """In each leaf. For an array, they have a first axis for its entries."""
    if not shape:
        return pull_back(jnp.ones(()))[0]
    entries = jnp.arange(math.prod(shape))

    def of_one(entry: jax.Array) -> list[jax.Array]:
        return pull_back((entries == entry).astype(float).reshape(shape))[0]

    return jax.vmap(of_one)(entries) if len(entries) <= _MOST_PULLED_AT_ONCE else lax.map(of_one, entries)
