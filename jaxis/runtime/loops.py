"""A block's loops whose length depends on its draws, such as the one over jumps.

On an accelerator each turn of such a loop waits for the host, and passes all that it carries through memory. So
there a block is first run *straight*, with each loop written out for as many turns as it usually needs. The rare
block that needs more says so, and is run again with real loops.
"""

import jax
import jax.numpy as jnp
from jax import lax

from jaxis.runtime.machine import BLOCK_AXIS


class Loops:
    """Of one block, while it is traced."""

    def __init__(self, is_straight: bool = False, is_grouped: bool = False) -> None:
        """`is_grouped` says whether several blocks run side by side, under `vmap`."""
        self.is_straight, self._is_grouped = is_straight, is_grouped
        self._needs_more: list[jax.Array] = []

    def turns(self, needed: jax.Array, usual: int) -> jax.Array | int:
        """Of a loop in which a spare turn changes nothing. All the blocks that run together share it."""
        if self.is_straight:
            self.report(needed > usual)
            return usual
        most = needed.max().astype(jnp.int32)
        return lax.pmax(most, BLOCK_AXIS) if self._is_grouped else most

    def any(self, flags: jax.Array) -> jax.Array:
        """Over all the blocks that run together, or else `vmap` would test each block again within the loop."""
        return lax.pmax(flags.any(), BLOCK_AXIS) if self._is_grouped else flags.any()

    def report(self, needs_more: jax.Array) -> None:
        """True wherever a loop that was written out fell short: by path along the last axis, or for all."""
        self._needs_more.append(needs_more)

    def spoilt_if_short(self, values: jax.Array) -> jax.Array:
        """NaN on the paths for which a loop fell short. A flag of its own would split the kernel that makes them."""
        for flags in self._needs_more:
            is_by_path = flags.shape[-1:] == values.shape
            values = jnp.where(flags.any(axis=tuple(range(flags.ndim - is_by_path))), jnp.nan, values)
        return values
