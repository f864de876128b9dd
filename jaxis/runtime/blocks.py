"""Running a function over many blocks of paths, on every device.

A device takes *turns*, and in each it runs a group of blocks side by side: one on a CPU, many on an accelerator.
"""

import dataclasses
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxis.runtime.host import xp
from jaxis.runtime.machine import BLOCK_AXIS, Machine
from jaxis.runtime.programs import FOR_MANY_PATHS, program

_Shared = TypeVar("_Shared")
Address = tuple[jax.Array, jax.Array]  # a block's seed, and the number of its first path
Results = tuple[jax.Array, jax.Array | None]  # a block's sums, and its rows with a column for each path


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Layout:
    machine: Machine
    n_paths: int  # in a block
    group: int
    n_turns: int  # the most in one call
    n_seeds: int  # the turns after which the seeds repeat
    kept_turns: int  # the first turns, whose rows are kept
    kept_paths: int  # of each such turn

    def blank_addresses(self, n_words: int) -> tuple[np.ndarray, np.ndarray]:
        n_devices = self.machine.n_devices
        seeds = np.zeros((n_devices, self.n_seeds, self.group, n_words), np.uint32)
        return seeds, np.zeros((n_devices, self.n_turns, self.group), np.uint32)

    def to_devices(self, table: jax.Array) -> jax.Array:
        """From (steps, blocks, ...) to (devices, turns, group, ...). Every step is shared out in the same way."""
        n_devices, (n_steps, n_blocks, *rest) = self.machine.n_devices, table.shape
        spare = table[:, :1].repeat(n_devices * self.n_seeds * self.group - n_blocks, axis=1)
        table = xp.concatenate([table, spare], axis=1).reshape(n_steps, n_devices, -1, *rest)
        return table.swapaxes(0, 1).reshape(n_devices, -1, self.group, *rest)

    def from_devices(self, results: jax.Array, n_steps: int, n_blocks: int) -> jax.Array:
        """The inverse of `to_devices`."""
        results = results[:, : n_steps * self.n_seeds].reshape(len(results), n_steps, -1, results.shape[-1])
        return results.swapaxes(0, 1).reshape(n_steps, -1, results.shape[-1])[:, :n_blocks]


@program(FOR_MANY_PATHS)
def run_blocks(
    layout: Layout,
    block: Callable[[_Shared, Address], Results],
    shared: _Shared,
    addresses: Address,
    n_turns: jax.Array,
) -> Results:
    """The sums, of shape (devices, turns, group, sums), and the kept rows, of shape (devices, turns, rows, paths).

    `block` must be a pytree. The count of turns is a number, so any count runs in one program.
    """

    def on_device(common: tuple[Callable[[_Shared, Address], Results], _Shared, jax.Array], own: Address) -> Results:
        (block, shared, n_turns), (seeds, first_paths) = common, (own[0][0], own[1][0])

        @jax.jit  # traced once, for its shapes and for the loop
        def one_turn(turn: jax.Array) -> Results:
            address = _entry(seeds, lax.rem(turn, np.int32(layout.n_seeds))), _entry(first_paths, turn)
            if layout.group == 1:
                sums, rows = block(shared, (address[0][0], address[1][0]))
                return sums[None], rows[:, : layout.kept_paths] if layout.kept_turns and rows is not None else None
            sums, rows = jax.vmap(lambda address: block(shared, address), axis_name=BLOCK_AXIS)(address)
            if rows is None or not layout.kept_turns:
                return sums, None
            return sums, rows.swapaxes(0, 1).reshape(rows.shape[1], -1)[:, : layout.kept_paths]

        def store(turn: jax.Array, stores: Results) -> Results:
            # An index past the end is clamped, so the estimate overwrites the last rows, which it never reads.
            return jax.tree.map(
                lambda old, new: lax.dynamic_update_index_in_dim(old, new, turn, 0), stores, one_turn(turn)
            )

        sums, rows = one_turn.eval_shape(n_turns)
        blank_rows = None if rows is None else jnp.full((layout.kept_turns, *rows.shape), -jnp.inf, rows.dtype)
        blank = jnp.zeros((layout.n_turns, *sums.shape), sums.dtype), blank_rows
        return jax.tree.map(lambda x: x[None], lax.fori_loop(np.int32(0), n_turns, store, blank))

    return layout.machine.spread(on_device, (block, shared, n_turns), addresses)


def _entry(table: jax.Array, index: jax.Array) -> jax.Array:
    return lax.dynamic_index_in_dim(table, index, keepdims=False, allow_negative_indices=False)
