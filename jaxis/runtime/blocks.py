"""Running a function over many blocks of paths, on every device.

A device takes *turns*, and in each it runs a group of blocks side by side: one on a CPU, many on an accelerator.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxis.runtime.host import xp
from jaxis.runtime.machine import BLOCK_AXIS, Machine
from jaxis.runtime.packing import Packed
from jaxis.runtime.programs import FOR_MANY_PATHS, program

_Shared = TypeVar("_Shared")
Results = tuple[jax.Array, jax.Array | None]  # a block's sums, and its rows with a column for each path


class Address(NamedTuple):
    """Of a block, or of many along leading axes."""

    seed: jax.Array
    replicate: jax.Array
    first_path: jax.Array


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Layout:
    """The sizes that `run_blocks` is compiled for. A *step* draws the next `depth` blocks of every replicate."""

    machine: Machine
    n_paths: int  # in a block
    group: int
    n_replicates: int
    n_steps: int  # the most in one call
    kept_paths: int  # the first so many paths keep their rows

    @property
    def side_by_side(self) -> int:
        """Blocks, on all devices."""
        return self.machine.n_devices * self.group

    @property
    def depth(self) -> int:
        return math.ceil(self.side_by_side / self.n_replicates)

    @property
    def turns_a_step(self) -> int:
        return math.ceil(self.n_replicates * self.depth / self.side_by_side)

    @property
    def kept_shape(self) -> tuple[int, int]:
        """On each device: the turns whose rows are kept, and the paths of each."""
        return self.turns_for(self.kept_paths), min(self.n_paths * self.group, self.kept_paths)

    @property
    def n_turns(self) -> int:
        """The most in one call."""
        return max(self.n_steps * self.turns_a_step, self.kept_shape[0])

    def turns_for(self, n_paths: int) -> int:
        """Of one replicate."""
        return math.ceil(n_paths / (self.n_paths * self.side_by_side))

    def filled(self, addresses: Address) -> Address:
        """From tables that broadcast to (devices, some turns, group), those that `run_blocks` takes."""
        shape = addresses.first_path.shape

        def fill(table: jax.Array, rest: tuple[int, ...]) -> jax.Array:
            blank = xp.zeros((shape[0], self.n_turns - shape[1], shape[2], *rest), np.uint32)
            return xp.concatenate([xp.broadcast_to(table, (*shape, *rest)).astype(np.uint32), blank], axis=1)

        return Address(*map(fill, addresses, (addresses.seed.shape[-1:], (), ())))

    def to_devices(self, table: jax.Array) -> jax.Array:
        """From (steps, blocks, ...) to (devices, turns, group, ...). Every step is shared out in the same way."""
        n_devices, (n_steps, n_blocks, *rest) = self.machine.n_devices, table.shape
        spare = table[:, :1].repeat(self.side_by_side * self.turns_a_step - n_blocks, axis=1)
        table = xp.concatenate([table, spare], axis=1).reshape(n_steps, n_devices, -1, *rest)
        return table.swapaxes(0, 1).reshape(n_devices, -1, self.group, *rest)

    def from_devices(self, results: jax.Array, n_steps: int, n_blocks: int) -> jax.Array:
        """The inverse of `to_devices`."""
        results = results[:, : n_steps * self.turns_a_step].reshape(len(results), n_steps, -1, results.shape[-1])
        return results.swapaxes(0, 1).reshape(n_steps, -1, results.shape[-1])[:, :n_blocks]


@program(FOR_MANY_PATHS)
def run_blocks(
    layout: Layout, block: Callable[[_Shared, Address], Results], arguments: Packed[tuple[_Shared, Address, jax.Array]]
) -> Results:
    """The sums, of shape (devices, turns, group, sums), and the kept rows, of shape (devices, turns, rows, paths).

    `block` must be a pytree. The arguments are what all blocks share, their addresses, and the count of
    turns. That is a number, so any count runs in one program.
    """
    shared, addresses, n_turns = arguments.unpacked()

    def on_device(common: tuple[Callable[[_Shared, Address], Results], _Shared, jax.Array], own: Address) -> Results:
        (block, shared, n_turns), (kept_turns, kept_paths) = common, layout.kept_shape

        @jax.jit  # traced once, for its shapes and for the loop
        def one_turn(turn: jax.Array) -> Results:
            address = jax.tree.map(lambda table: _entry(table[0], turn), own)
            if layout.group == 1:
                sums, rows = block(shared, jax.tree.map(lambda entries: entries[0], address))
                return sums[None], rows[:, :kept_paths] if kept_turns and rows is not None else None
            sums, rows = jax.vmap(lambda address: block(shared, address), axis_name=BLOCK_AXIS)(address)
            if rows is None or not kept_turns:
                return sums, None
            return sums, rows.swapaxes(0, 1).reshape(rows.shape[1], -1)[:, :kept_paths]

        def store(turn: jax.Array, stores: Results) -> Results:
            # An index past the end is clamped, so the estimate overwrites the last rows, which it never reads.
            return jax.tree.map(
                lambda old, new: lax.dynamic_update_index_in_dim(old, new, turn, 0), stores, one_turn(turn)
            )

        sums, rows = one_turn.eval_shape(n_turns)
        blank_rows = None if rows is None else jnp.full((kept_turns, *rows.shape), -jnp.inf, rows.dtype)
        blank = jnp.zeros((layout.n_turns, *sums.shape), sums.dtype), blank_rows
        return jax.tree.map(lambda x: x[None], lax.fori_loop(np.int32(0), n_turns, store, blank))

    return layout.machine.spread(on_device, (block, shared, n_turns), addresses)


def _entry(table: jax.Array, index: jax.Array) -> jax.Array:
    return lax.dynamic_index_in_dim(table, index, keepdims=False, allow_negative_indices=False)
