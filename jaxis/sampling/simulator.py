"""The program that draws an integrand's paths. It is compiled once, and serves the pilot and the estimate."""

import dataclasses
import functools
import math
import weakref
from collections.abc import Callable
from concurrent.futures import Future
from typing import cast

import chex
import jax
import jax.numpy as jnp
import numpy as np

from jaxis.core.tree import Tree, static
from jaxis.noise.joint import JointFamily, Resolution
from jaxis.noise.source import Geometry
from jaxis.noise.stream import N_SEED_WORDS, PATHS_PER_TILT
from jaxis.runtime import host
from jaxis.runtime.blocks import BlockFunctions, Orders, on_all_cores, run_blocks
from jaxis.runtime.hoisting import hoist
from jaxis.runtime.host import xp
from jaxis.runtime.layout import Address, Layout
from jaxis.runtime.machine import BLOCK_AXIS, SHORTEST_BLOCK, Machine, ceil_power_of_two
from jaxis.runtime.packing import Packed
from jaxis.runtime.programs import FOR_NO_PATHS, program
from jaxis.sampling.block import BlockInputs, BlockSettings, Paths, gradient_block, value_block
from jaxis.sampling.integrand import N_CONTROLS, Facts, Integrand, MovingLeaves
from jaxis.sampling.method import N_SLOTS
from jaxis.sampling.mixture import Mixture, MixtureSize
from jaxis.sampling.moments import Moments
from jaxis.sampling.proposal import Cells
from jaxis.sampling.span import N_REPLICATES, PATHS_A_ROUND, PilotPlan, PilotSize, Span

_MOST_STEPS = 32  # in one call; between calls Python runs, and so hears Ctrl-C
_MOST_NUMBERS_A_CALL = 2**27  # on a CPU: about a second
_TURNS_AT_ONCE = 8  # so a straight run that falls short on one path repeats only an eighth of its paths
_NUMBERS_WORTH_A_THREAD = 2**19  # some milliseconds
_MOST_SUMS = 2**22  # held at once
_MOST_LISTED = 2**18  # the same, if they are a list of paths
_WIDE_PILOT = 2**22  # statistics
_MOST_SCREENED = 2**27  # long normals in a round
_NUMBERS_AN_ENTRY = 8  # on each path, for its sums
_SHARE_ALIVE = 8  # of all that a user's code computes, about one part in so many is needed at once


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class SimulatorSettings:
    """All that a simulator is compiled for, beside the integrand's own structure."""

    resolution: Resolution
    sampler: str
    uses_controls: bool
    mixture_size: MixtureSize
    machine: Machine
    pilot: PilotPlan | None
    longest_span: int | None  # known only in a trace; on the host, one program serves any count of paths
    has_tolerance: bool  # and so may stop short of that
    runs_straight: bool  # see `runtime/loops.py`
    moving: MovingLeaves | None = None  # if given, blocks bring the gradient in these leaves
    lists_paths: bool = False  # for `Simulator.listed`, in place of `moments`


class _Precomputed(Tree):
    """What all blocks have in common, computed once a call."""

    block: BlockFunctions
    family: JointFamily
    cells: Cells
    facts: Facts
    undefined: jax.Array | None  # for each entry of the gradient, whether it cannot be estimated
    layout: Layout = static()
    shape: tuple[int, ...] = static()  # of the integrand
    n_means: int = static()  # of each entry
    pilot_rows: int = static()
    n_long_normals: int = static()  # among those
    numbers_a_turn: int = static()


def _blank_inputs(family: JointFamily, shape: tuple[int, ...], settings: SimulatorSettings) -> BlockInputs:
    span = Span(*[np.zeros((), np.uint32)] * 4)  # type: ignore[arg-type]
    coefficients = np.zeros((1 + N_CONTROLS, *shape), jnp.result_type(float))
    return BlockInputs(Mixture.shapes(family, settings.mixture_size), span, coefficients, np.zeros((), bool))  # type: ignore[arg-type]


def _blank_addresses(shape: tuple[int, ...]) -> Address:
    return Address(*(np.zeros((*shape, *rest), np.uint32) for rest in ((N_SEED_WORDS,), (), ())))  # type: ignore[arg-type]


@program(FOR_NO_PATHS)
def _precompute(packed: Packed[Integrand], settings: SimulatorSettings) -> _Precomputed:
    integrand, machine, moving, pilot = packed.unpacked(), settings.machine, settings.moving, settings.pilot
    noise = tuple(source if moving is None else source.for_derivatives() for source in integrand.noise())
    family, shape = JointFamily.of(noise, settings.resolution), integrand.shape
    kept_paths = math.ceil(pilot.size(family.size, shape).stop / PATHS_PER_TILT) * PATHS_PER_TILT if pilot else 0
    kept_paths = max(kept_paths, PATHS_A_ROUND * settings.lists_paths)
    numbers = sum(source.numbers_per_path for source in noise) + integrand.numbers_in_user_code // _SHARE_ALIVE
    numbers += _NUMBERS_AN_ENTRY * (math.prod(shape) - 1)
    n_paths, group = machine.blocks(numbers)
    if settings.longest_span is not None:
        n_paths = min(n_paths, max(ceil_power_of_two(settings.longest_span), SHORTEST_BLOCK))
    turns_at_once = min(group, _TURNS_AT_ONCE) if settings.runs_straight else 1
    group //= turns_at_once

    n_long = sum(size for _, size in family.long_normals)
    n_long *= bool(pilot and pilot.has_rounds and n_long * kept_paths <= _MOST_SCREENED)

    block_settings = BlockSettings(
        n_paths=n_paths,
        resolution=settings.resolution,
        sampler=settings.sampler,
        uses_controls=settings.uses_controls,
        has_independent_pilot=pilot is not None and not pilot.has_rounds,
        on_cpu=machine.on_cpu,
        is_grouped=not machine.on_cpu,
        keeps_long_normals=n_long > 0,
        lists_paths=settings.lists_paths,
    )
    examples, shapes = (_blank_inputs(family, shape, settings), _blank_addresses(())), []

    def hoisted(is_straight: bool, shared: object) -> jax.tree_util.Partial:
        own = dataclasses.replace(block_settings, is_straight=is_straight)
        fn = functools.partial(value_block, own) if moving is None else functools.partial(gradient_block, own, moving)
        block, result = hoist(fn, shared, examples, n_paths, [(BLOCK_AXIS, group)])
        shapes.append(result)
        return block

    def both_ways(shared: object) -> BlockFunctions:
        return BlockFunctions(hoisted(False, shared), hoisted(True, shared) if settings.runs_straight else None)

    block = machine.repeat(both_ways, (integrand, noise, family) if moving is None else integrand)
    sums, paths, _ = shapes[0]
    layout = Layout(machine, n_paths, group, N_REPLICATES, _MOST_STEPS, kept_paths, turns_at_once)
    precomputed = _Precomputed(
        block=block,
        family=family,
        cells=Cells.of(noise, family),
        facts=jax.tree.map(jnp.asarray, integrand.facts(noise)),
        undefined=None if moving is None else _undefined(integrand, moving),
        layout=dataclasses.replace(layout, n_steps=_steps_a_call(layout, numbers, sums.size, settings)),
        numbers_a_turn=numbers * n_paths * group,
        shape=shape,
        n_means=Moments.n_means(sums.size // math.prod(shape)),
        pilot_rows=0 if paths is None else paths.shape[0],
        n_long_normals=n_long,
    )
    return machine.replicate(precomputed)


def _steps_a_call(layout: Layout, numbers_per_path: int, n_sums: int, settings: SimulatorSettings) -> int:
    most_sums, longest_span = _MOST_LISTED if settings.lists_paths else _MOST_SUMS, settings.longest_span
    limits = [_MOST_STEPS, most_sums // (N_REPLICATES * layout.depth * n_sums)]
    if layout.machine.on_cpu:
        limits.append(_MOST_NUMBERS_A_CALL // (N_REPLICATES * layout.n_paths * numbers_per_path))
    if longest_span is not None:
        n_steps = math.ceil(longest_span / (layout.n_paths * layout.depth))
        return math.ceil(n_steps / math.ceil(n_steps / max(min(limits), 1)))  # so that all calls are about as long
    return max(min(limits), 1)


def _undefined(integrand: Integrand, moving: MovingLeaves) -> jax.Array:
    pairs = zip(moving.take(integrand.undefined_leaves()), moving.take(integrand), strict=True)
    return jnp.concatenate([jnp.broadcast_to(flag, leaf.shape).ravel() for flag, leaf in pairs])


_shapes: weakref.WeakKeyDictionary[object, _Precomputed] = weakref.WeakKeyDictionary()
_compilations: weakref.WeakKeyDictionary[object, Future[None]] = weakref.WeakKeyDictionary()


class Simulator:
    """Draws an integrand's weighted paths, under any mixture."""

    def __init__(
        self, integrand: Integrand, settings: SimulatorSettings, check: Callable[[JointFamily, Cells], None]
    ) -> None:
        """`check` sees shapes alone, and may refuse them before anything is compiled."""
        self.settings, self.is_conditioned, self._compiling = settings, integrand.is_conditioned, None
        self._packs = host.is_on_host() and settings.machine.mesh is not None
        packed = Packed.of(integrand, self._packs)
        trace = _precompute.trace(packed, settings)
        if trace.jaxpr not in _shapes:
            _shapes[trace.jaxpr] = trace.out_info
        shapes = _shapes[trace.jaxpr]
        check(shapes.family, shapes.cells)
        if host.is_on_host():
            if trace.jaxpr not in _compilations:
                _compilations[trace.jaxpr] = self._compile_ahead(shapes)
            self._compiling = _compilations[trace.jaxpr]
        self._precomputed = precomputed = _precompute.on_device(packed, settings)
        self.family, self.cells, self.facts, self.undefined = host.fetch(
            (precomputed.family, precomputed.cells, precomputed.facts, precomputed.undefined)
        )
        self.shape, self.n_means, self.n_long_normals = shapes.shape, shapes.n_means, shapes.n_long_normals

    def _compile_ahead(self, shapes: _Precomputed) -> Future[None]:
        machine, layout = self.settings.machine, shapes.layout
        addresses = _blank_addresses((machine.n_devices, layout.n_turns, layout.group))
        inputs = _blank_inputs(shapes.family, shapes.shape, self.settings)
        arguments = Packed.of(Orders(inputs, addresses, xp.zeros((), np.int32), inputs.is_pilot), self._packs)
        return run_blocks.compile_ahead(layout, jax.tree.map(machine.replicated_type, shapes.block), arguments)

    @functools.cached_property
    def geometry(self) -> Geometry:
        return self.family.geometry()

    @property
    def is_compiling(self) -> bool:
        return self._compiling is not None and not self._compiling.done()

    def mixture(self, tilts: jax.Array, slots: jax.Array) -> Mixture:
        return Mixture.of(self.family, tilts, slots, self.settings.mixture_size)

    def _run(
        self, layout: Layout, inputs: BlockInputs, addresses: Address, turns: jax.Array | int, needs_rows: bool
    ) -> jax.Array:
        """The rows if they are needed, and otherwise the sums: see `run_blocks`."""
        if self._compiling is not None:
            self._compiling.result()
        inputs = jax.tree.map(
            lambda x, like: xp.asarray(x, like.dtype), inputs, _blank_inputs(self.family, self.shape, self.settings)
        )
        block, addresses = self._precomputed.block, layout.filled(addresses)
        if needs_rows and not host.is_on_host():
            block = block._replace(straight=None)

        def run(addresses: Address, turns: jax.Array | int) -> jax.Array:
            orders = Orders(inputs, addresses, xp.asarray(turns, np.int32), xp.asarray(needs_rows))
            sums, rows = run_blocks.on_device(layout, block, Packed.of(orders, self._packs))
            return host.fetch(cast(jax.Array, rows) if needs_rows else sums)

        if not (host.is_on_host() and layout.machine.has_idle_cores):
            return run(addresses, turns)
        return on_all_cores(run, addresses, int(turns), _NUMBERS_WORTH_A_THREAD // self._precomputed.numbers_a_turn)

    @functools.cached_property
    def _pilot_layout(self) -> Layout:
        """On the host it is the estimate's, so that they share a program. A trace runs no more blocks than it keeps."""
        layout = self._precomputed.layout
        if host.is_on_host():
            return layout
        needed = math.ceil(layout.kept_paths / (layout.n_paths * layout.machine.n_devices))
        return dataclasses.replace(layout, group=min(layout.group, needed), n_steps=0)

    def _pilot_turns(self, size: PilotSize) -> int:
        """Newton gets all, so that it compiles once, unless the basis is so wide that idle turns cost more."""
        layout = self._pilot_layout
        is_wide = layout.kept_paths * self.family.size > _WIDE_PILOT
        return (
            min(layout.kept_shape[0], ceil_power_of_two(layout.turns_for(size.stop)))
            if is_wide
            else layout.kept_shape[0]
        )

    def blank_paths(self, size: PilotSize) -> Paths:
        """A pilot in which no path counts."""
        length = self.settings.machine.n_devices * self._pilot_turns(size) * self._pilot_layout.kept_shape[1]
        rows = xp.full((self._precomputed.pilot_rows - self.n_long_normals, length), -np.inf, jnp.result_type(float))
        return Paths.unpacked(rows, self.shape, self.family.size, 0)

    def paths(self, mixture: Mixture, seed: jax.Array, size: PilotSize) -> Paths:
        """For the pilot: paths on one seed, each of which is kept."""
        chex.assert_shape(seed, (N_SEED_WORDS,))
        layout = self._pilot_layout
        turns = layout.turns_for(size.stop)
        first_paths = layout.n_paths * xp.arange(layout.side_by_side * turns).reshape(-1, turns, layout.group)
        span = Span.of(0, size.stop, size.n_slots, size.width)
        inputs = BlockInputs(mixture, span, xp.zeros((1 + N_CONTROLS, *self.shape)), xp.asarray(True))
        rows = self._run(layout, inputs, Address(seed, xp.ones(()), first_paths), turns, needs_rows=True)
        rows = xp.moveaxis(rows[:, : self._pilot_turns(size)], 2, 0).reshape(rows.shape[2], -1)
        return Paths.unpacked(rows, self.shape, self.family.size, self.n_long_normals)

    def n_batches(self, stop: int) -> int:
        """The calls of `moments` that a span from 0 takes."""
        layout = self._precomputed.layout
        return math.ceil(stop / (layout.n_paths * layout.depth * layout.n_steps))

    def moments(self, inputs: BlockInputs, seeds: jax.Array, done: jax.Array) -> tuple[Moments, jax.Array]:
        """For the estimate: the moments of each replicate's next blocks in the span, after the first `done`.

        With them comes the count of blocks that are then done, or 0 if those are all. `runtime/layout.py`
        says how steps are shared among devices.
        """
        sums, done = self._sums(inputs, seeds, done)
        return Moments.of(sums.reshape(*sums.shape[:2], *self.shape, -1)).pooled(), done

    def listed(self, inputs: BlockInputs, seeds: jax.Array, done: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
        """As `moments`, but the paths' own values and log weights, a row a replicate. See `Paths`."""
        sums, done = self._sums(inputs, seeds, done)
        values, log_weights = sums.reshape(len(sums), N_REPLICATES, 2, -1).swapaxes(0, 2).reshape(2, N_REPLICATES, -1)
        return values, log_weights, done

    def _sums(self, inputs: BlockInputs, seeds: jax.Array, done: jax.Array) -> tuple[jax.Array, jax.Array]:
        chex.assert_shape(seeds, (N_REPLICATES, N_SEED_WORDS))
        layout, span = self._precomputed.layout, inputs.span
        if not host.is_on_host():  # a trace holds this loop apart from the pilot's anyway
            layout = dataclasses.replace(layout, kept_paths=0, is_always_full=not self.settings.has_tolerance)
        first, end = span.start // layout.n_paths, (span.stop + (layout.n_paths - 1)) // layout.n_paths
        n_blocks, depth = end - first, layout.depth
        steps = xp.minimum((n_blocks - done + (depth - 1)) // depth, layout.n_steps)
        nth = done + np.arange(host.length(steps, layout.n_steps) * depth, dtype=np.uint32)
        # The blocks are taken from each slot of the mixture in turn, so that a progress bar's estimate is fair.
        block = xp.where(n_blocks % N_SLOTS == 0, nth % N_SLOTS * (n_blocks // N_SLOTS) + nth // N_SLOTS, nth)
        starts = xp.where(nth < n_blocks, first + block, end) * layout.n_paths
        starts = xp.repeat(starts.reshape(-1, depth), N_REPLICATES, axis=1)  # a row a step
        replicates = layout.to_devices(xp.broadcast_to(np.arange(starts.shape[1]) % N_REPLICATES, starts.shape))
        addresses = Address(seeds[replicates], replicates, layout.to_devices(starts))
        sums = self._run(layout, inputs, addresses, steps * layout.turns_a_step, needs_rows=False)
        sums = layout.from_devices(sums, *starts.shape).reshape(-1, N_REPLICATES, sums.shape[-1])
        done = done + steps * depth
        return sums, xp.where(done < n_blocks, done, 0).astype(np.uint32)
