"""The program that draws an integrand's paths. It is compiled once, and serves the pilot and the estimate."""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence

import chex
import jax
import jax.numpy as jnp
import numpy as np

from jaxis.core.tree import Tree, static
from jaxis.noise.joint import JointFamily, Resolution
from jaxis.noise.source import Geometry, Source
from jaxis.noise.stream import N_SEED_WORDS, PATHS_PER_TILT
from jaxis.runtime import host
from jaxis.runtime.blocks import Layout, run_blocks
from jaxis.runtime.hoisting import hoist
from jaxis.runtime.host import xp
from jaxis.runtime.machine import BLOCK_AXIS, SHORTEST_BLOCK, Machine, ceil_power_of_two
from jaxis.runtime.programs import FOR_NO_PATHS, program
from jaxis.sampling.block import Block, BlockSettings, Order, Paths, gradient_block, value_block
from jaxis.sampling.integrand import N_CONTROLS, Facts, Integrand, MovingLeaves
from jaxis.sampling.method import N_SLOTS
from jaxis.sampling.mixture import Mixture, MixtureSize
from jaxis.sampling.moments import Moments
from jaxis.sampling.proposal import Cells
from jaxis.sampling.span import N_REPLICATES, PilotPlan, PilotSize, Span

_MOST_STEPS = 32  # in one call; between calls Python runs, and so hears Ctrl-C
_MOST_NUMBERS_A_CALL = 2**27  # on a CPU: about a second
_MOST_SUMS = 2**22  # held at once
_SHARE_ALIVE = 8  # of all that a user's code computes, about one part in so many is needed at once


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Request:
    """All that a simulator is compiled for, beside the integrand's own structure."""

    resolution: Resolution
    sampler: str
    uses_controls: bool
    mixture_size: MixtureSize
    machine: Machine
    pilot: PilotPlan | None
    longest_span: int | None  # known only in a trace; on the host, one program serves any count of paths
    moving: MovingLeaves | None = None  # if given, blocks bring the gradient in these leaves


class _Prepared(Tree):
    """What all blocks have in common, computed once a call."""

    block: jax.tree_util.Partial
    family: JointFamily
    cells: Cells
    facts: Facts
    undefined: jax.Array | None  # for each entry of the gradient, whether it cannot be estimated
    layout: Layout = static()
    n_steps: int = static()  # that one call can take; a step draws `depth` blocks of each replicate
    depth: int = static()
    n_means: int = static()
    pilot_rows: int = static()


def _blank_order(family: JointFamily, request: Request) -> Order:
    span = Span(*[np.zeros((), np.uint32)] * 4)  # type: ignore[list-item]
    coefficients = np.zeros(1 + N_CONTROLS, jnp.result_type(float))
    return Order(Mixture.shapes(family, request.mixture_size), span, coefficients, np.zeros((), bool))  # type: ignore[arg-type]


def _block_shape(integrand: Integrand, noise: Sequence[Source], request: Request) -> tuple[int, int, int]:
    """The paths in a block, the blocks side by side, and the numbers that a path needs."""
    numbers = sum(source.numbers_per_path for source in noise) + integrand.numbers_in_user_code // _SHARE_ALIVE
    n_paths, group = request.machine.blocks(numbers)
    if request.longest_span is not None:
        n_paths = min(n_paths, max(ceil_power_of_two(request.longest_span), SHORTEST_BLOCK))
    return n_paths, group, numbers


@program(FOR_NO_PATHS)
def _prepare(integrand: Integrand, request: Request) -> _Prepared:
    machine, moving = request.machine, request.moving
    noise = tuple(source if moving is None else source.for_derivatives() for source in integrand.noise())
    family = JointFamily.of(noise, request.resolution)
    n_paths, group, numbers = _block_shape(integrand, noise, request)
    settings = BlockSettings(
        n_paths, request.resolution, request.sampler, request.uses_controls, machine.on_cpu, group > 1
    )
    fn = (
        functools.partial(value_block, settings)
        if moving is None
        else functools.partial(gradient_block, settings, moving)
    )
    examples = _blank_order(family, request), (np.zeros(N_SEED_WORDS, np.uint32), np.zeros((), np.uint32))  # type: ignore[arg-type]
    pilot_length = request.pilot.size(family.size).stop if request.pilot else 0
    results: list[Block] = []

    def hoisted(shared: object) -> jax.tree_util.Partial:
        block, shapes = hoist(fn, shared, examples, n_paths, [(BLOCK_AXIS, group)])
        results.append(shapes)
        return block

    block = machine.repeat(hoisted, (integrand, noise, family) if moving is None else integrand)
    (sums, paths), side_by_side = results[0], machine.n_devices * group
    depth = math.ceil(side_by_side / N_REPLICATES)
    n_steps = min(_MOST_STEPS, _MOST_SUMS // (N_REPLICATES * depth * sums.size))
    if machine.on_cpu:
        n_steps = min(n_steps, _MOST_NUMBERS_A_CALL // (N_REPLICATES * n_paths * numbers))
    if request.longest_span is not None:
        n_steps = min(n_steps, math.ceil(request.longest_span / (n_paths * depth)))
    n_steps, pilot_turns = max(n_steps, 1), math.ceil(pilot_length / (n_paths * side_by_side))
    turns_a_step = math.ceil(N_REPLICATES * depth / side_by_side)
    kept = min(n_paths * group, math.ceil(pilot_length / PATHS_PER_TILT) * PATHS_PER_TILT)
    prepared = _Prepared(
        block=block,
        family=family,
        cells=Cells.of(noise, family),
        facts=jax.tree.map(jnp.asarray, integrand.facts(noise)),
        undefined=None if moving is None else _undefined(integrand, moving),
        layout=Layout(
            machine, n_paths, group, max(n_steps * turns_a_step, pilot_turns), turns_a_step, pilot_turns, kept
        ),
        n_steps=n_steps,
        depth=depth,
        n_means=Moments.n_means(sums.size),
        pilot_rows=0 if paths is None else paths.shape[0],
    )
    return machine.replicate(prepared)


def _undefined(integrand: Integrand, moving: MovingLeaves) -> jax.Array:
    pairs = zip(moving.take(integrand.undefined_leaves()), moving.take(integrand), strict=True)
    return jnp.concatenate([jnp.broadcast_to(flag, leaf.shape).ravel() for flag, leaf in pairs])


class Simulator:
    """Draws an integrand's weighted paths, under any mixture."""

    def __init__(self, integrand: Integrand, request: Request, check: Callable[[JointFamily, Cells], None]) -> None:
        """`check` sees shapes alone, and may refuse them before anything is compiled."""
        self.request, self.is_conditioned, self._compiling = request, integrand.is_conditioned, None
        shapes = _prepare.result_shapes(integrand, request)
        check(shapes.family, shapes.cells)
        if host.is_on_host():
            block = jax.tree.map(request.machine.replicated_type, shapes.block)
            blank = _blank_order(shapes.family, request), shapes.layout.blank_addresses(N_SEED_WORDS)
            self._compiling = run_blocks.compile_ahead(shapes.layout, block, *blank, np.zeros((), np.int32))
        self._prepared = prepared = _prepare.on_device(integrand, request)
        self.family, self.cells, self.facts, self.undefined = host.fetch(
            (prepared.family, prepared.cells, prepared.facts, prepared.undefined)
        )
        self.n_means = prepared.n_means

    @functools.cached_property
    def geometry(self) -> Geometry:
        return self.family.geometry()

    @property
    def is_compiling(self) -> bool:
        return self._compiling is not None and not self._compiling.done()

    def mixture(self, tilts: jax.Array, slots: jax.Array) -> Mixture:
        return Mixture.of(self.family, tilts, slots, self.request.mixture_size)

    def _run(self, layout: Layout, order: Order, seeds: jax.Array, first_paths: jax.Array, turns: jax.Array) -> Block:
        if self._compiling is not None:
            self._compiling.result()
        order = jax.tree.map(lambda x, like: xp.asarray(x, like.dtype), order, _blank_order(self.family, self.request))
        first_paths = xp.pad(first_paths, ((0, 0), (0, layout.n_turns - first_paths.shape[1]), (0, 0)))
        addresses = seeds, first_paths.astype(np.uint32)
        return Block(*run_blocks.on_device(layout, self._prepared.block, order, addresses, xp.asarray(turns, np.int32)))

    def blank_paths(self) -> Paths:
        """A pilot in which no path counts."""
        layout = self._prepared.layout
        length = layout.machine.n_devices * layout.kept_turns * layout.kept_paths
        rows = xp.full((self._prepared.pilot_rows, length), -np.inf, jnp.result_type(float))
        return Paths.unpacked(rows, self.family.size)

    def paths(self, mixture: Mixture, seed: jax.Array, size: PilotSize) -> Paths:
        """For the pilot: pseudo-random paths of one replicate, each of which is kept."""
        chex.assert_shape(seed, (N_SEED_WORDS,))
        layout = self._prepared.layout
        n_devices, group = layout.machine.n_devices, layout.group
        turns = math.ceil(size.stop / (layout.n_paths * group * n_devices))
        first_paths = layout.n_paths * np.arange(n_devices * turns * group).reshape(n_devices, turns, group)
        seeds = xp.broadcast_to(seed, (n_devices, layout.n_seeds, group, N_SEED_WORDS))
        order = Order(
            mixture, Span.of(0, size.stop, size.n_slots, size.width), xp.zeros(1 + N_CONTROLS), xp.asarray(False)
        )
        rows = host.fetch(self._run(layout, order, seeds, first_paths, turns).paths)  # type: ignore[arg-type]
        return Paths.unpacked(xp.moveaxis(rows, 2, 0).reshape(rows.shape[2], -1), self.family.size)

    def moments(self, order: Order, seeds: jax.Array, done: jax.Array) -> tuple[Moments, jax.Array]:
        """For the estimate: the moments of each replicate's next blocks in the span, after the first `done`.

        With them comes the count of blocks that are then done, or 0 if those are all.
        """
        chex.assert_shape(seeds, (N_REPLICATES, N_SEED_WORDS))
        layout, depth, span = self._prepared.layout, self._prepared.depth, order.span
        if not host.is_on_host():
            layout = dataclasses.replace(layout, kept_turns=0)
        first, end = span.start // layout.n_paths, (span.stop + (layout.n_paths - 1)) // layout.n_paths
        n_blocks = end - first
        steps = xp.minimum((n_blocks - done + (depth - 1)) // depth, self._prepared.n_steps)
        turn = done + np.arange(host.length(steps, self._prepared.n_steps) * depth, dtype=np.uint32)
        # The slots take turns, so that a progress bar's running estimate is a fair one.
        place = xp.where(n_blocks % N_SLOTS == 0, turn % N_SLOTS * (n_blocks // N_SLOTS) + turn // N_SLOTS, turn)
        starts = xp.where(turn < n_blocks, first + place, end) * layout.n_paths
        starts = xp.repeat(starts.reshape(-1, depth), N_REPLICATES, axis=1)
        addresses = layout.to_devices(xp.tile(seeds, (depth, 1))[None]), layout.to_devices(starts)
        sums = host.fetch(self._run(layout, order, *addresses, steps * layout.n_seeds).sums)
        sums = layout.from_devices(sums, *starts.shape).reshape(-1, N_REPLICATES, sums.shape[-1])
        done = done + steps * depth
        return Moments.of(sums).pooled(), xp.where(done < n_blocks, done, 0).astype(np.uint32)
