"""How blocks of paths are shared out among devices.

A device takes *turns*, and in each it runs a group of blocks side by side: one on a CPU, many on an accelerator.
"""

import dataclasses
import math
from typing import NamedTuple

import jax
import numpy as np

from jaxis.runtime.host import xp
from jaxis.runtime.machine import Machine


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
    turns_at_once: int = 1  # in a straight run
    is_always_full: bool = False  # whether every call takes about `n_steps`, so that the count can be compiled in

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
        return max(self.n_straight_runs * self.turns_at_once, self.kept_shape[0])

    @property
    def n_straight_runs(self) -> int:
        return math.ceil(self.n_steps * self.turns_a_step / self.turns_at_once)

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
