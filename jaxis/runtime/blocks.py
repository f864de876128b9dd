"""Running a function over many blocks of paths, on every device.

A device takes the turns that its `Layout` gives it. In a long run, an accelerator first runs the estimate's blocks
straight, several turns at once, and then takes only the turns in which that fell short: see `loops.py`.
"""

import contextlib
import functools
import itertools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxis.runtime import host
from jaxis.runtime.layout import Address, Layout
from jaxis.runtime.machine import BLOCK_AXIS
from jaxis.runtime.packing import Packed
from jaxis.runtime.programs import FOR_MANY_PATHS, program
from jaxis.runtime.threads import free_cores, side_by_side
from jaxis.runtime.unrolling import unrolled

_Results = tuple[jax.Array, jax.Array | None]


class Block(NamedTuple):
    """What a block of paths gives."""

    sums: jax.Array
    rows: jax.Array | None  # with a column for each path
    fell_short: jax.Array | None = None  # whether a loop may have needed more turns, if it ran straight


class BlockFunctions(NamedTuple):
    """Pytrees that take what all blocks share and an `Address`, and give a `Block`."""

    looping: jax.tree_util.Partial
    straight: jax.tree_util.Partial | None


class Orders(NamedTuple):
    """What one call is asked to run."""

    shared: object
    addresses: Address | None  # None where they are handed out by device
    n_turns: jax.Array  # a number, so that any count runs in one program
    needs_rows: jax.Array


@program(FOR_MANY_PATHS)
def run_blocks(layout: Layout, block: BlockFunctions, packed: Packed[Orders]) -> _Results:
    """The sums, of shape (devices, turns, group, sums), and the kept rows, of shape (devices, turns, rows, paths)."""
    orders = packed.unpacked()
    assert orders.addresses is not None

    def on_device(common: tuple[BlockFunctions, Orders], addresses: Address) -> _Results:
        own = common[1]._replace(addresses=jax.tree.map(lambda table: table[0], addresses))
        return jax.tree.map(lambda x: x[None], _take_turns(layout, common[0], own))

    return layout.machine.spread(on_device, (block, orders._replace(addresses=None)), orders.addresses)


def _take_turns(layout: Layout, block: BlockFunctions, orders: Orders) -> _Results:
    kept_turns, kept_paths = layout.kept_shape

    @jax.jit  # traced once, for its shapes and for the loop
    def one_turn(turn: jax.Array) -> _Results:
        address = jax.tree.map(lambda table: _entry(table, turn), orders.addresses)
        sums, rows, _ = _run_group(functools.partial(block.looping, orders.shared), address, layout)
        if rows is None or not kept_turns:
            return sums, None
        return sums, rows.swapaxes(0, 1).reshape(rows.shape[1], -1)[:, :kept_paths]

    def store(turn: jax.Array, stores: _Results) -> _Results:
        # An index past the end is clamped, so the estimate overwrites the last rows, which it never reads.
        return jax.tree.map(lambda old, new: lax.dynamic_update_index_in_dim(old, new, turn, 0), stores, one_turn(turn))

    sums, rows = one_turn.eval_shape(orders.n_turns)
    blank_rows = None if rows is None else jnp.full((kept_turns, *rows.shape), -jnp.inf, rows.dtype)
    sums = jnp.zeros((layout.n_turns, *sums.shape), sums.dtype)
    if block.straight is None:
        return lax.fori_loop(np.int32(0), orders.n_turns, store, (sums, blank_rows))

    def store_next(state: tuple[jax.Array, _Results]) -> tuple[jax.Array, _Results]:
        turn = jnp.argmax(state[0])
        return state[0] & (jnp.arange(layout.n_turns) != turn), store(turn, state[1])

    sums, is_open = _run_straight(layout, block.straight, orders, sums)
    is_open &= jnp.arange(layout.n_turns, dtype=np.int32) < orders.n_turns
    return lax.while_loop(lambda state: state[0].any(), store_next, (is_open, (sums, blank_rows)))[1]


def _run_straight(
    layout: Layout, block: Callable[..., Block], orders: Orders, blank: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """The sums, and for each turn whether it must yet be taken."""
    width = layout.turns_at_once

    def one_run(index: jax.Array, stores: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        def next_blocks(table: jax.Array) -> jax.Array:
            return lax.collapse(lax.dynamic_slice_in_dim(table, index * width, width), 0, 2)

        # XLA would move each entry of a shared array out of the loop, and a kernel takes only so many operands.
        addresses, own, shared = lax.optimization_barrier(
            (jax.tree.map(next_blocks, orders.addresses), block, orders.shared)
        )
        sums, _, fell_short = _run_group(unrolled(functools.partial(own, shared), layout.n_paths), addresses, layout)
        assert fell_short is not None
        new = sums.reshape(width, layout.group, -1), fell_short.reshape(width, -1).any(axis=1)
        return jax.tree.map(lambda old, part: lax.dynamic_update_slice_in_dim(old, part, index * width, 0), stores, new)

    count = jnp.where(orders.needs_rows, 0, (orders.n_turns + (width - 1)) // width)
    return lax.fori_loop(
        0, layout.n_straight_runs if layout.is_always_full else count, one_run, (blank, jnp.ones(len(blank), bool))
    )


def _run_group(block: Callable[[Address], Block], addresses: Address, layout: Layout) -> Block:
    if layout.group > 1 or not layout.machine.on_cpu:
        return jax.vmap(block, axis_name=BLOCK_AXIS)(addresses)
    return jax.tree.map(lambda x: x[None], block(jax.tree.map(lambda entries: entries[0], addresses)))


def on_all_cores(
    run: Callable[[Address, int], jax.Array], addresses: Address, n_turns: int, fewest_turns: int
) -> jax.Array:
    """On the host, `run(addresses, n_turns)` with the turns shared among threads. The turns are its second axis."""
    n_threads = min(free_cores(), n_turns // max(fewest_turns, 1))
    if n_threads < 2:
        return run(addresses, n_turns)
    shares = list(itertools.pairwise(n_turns * k // n_threads for k in range(n_threads + 1)))

    def run_share(share: tuple[int, int]) -> jax.Array:
        return run(jax.tree.map(lambda table: np.roll(table, -share[0], axis=1), addresses), share[1] - share[0])

    with contextlib.closing(side_by_side(host.on_host()(run_share), shares, is_serial=False)) as results:
        joined = np.array(next(results))
        for (start, stop), result in zip(shares[1:], results, strict=True):
            joined[:, start:stop] = result[:, : stop - start]
    return joined  # type: ignore[return-value]


def _entry(table: jax.Array, index: jax.Array) -> jax.Array:
    return lax.dynamic_index_in_dim(table, index, keepdims=False, allow_negative_indices=False)
