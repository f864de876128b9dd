"""Sub-steps between given dates."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxis.numerics.special import positive_part

_ROUND_UP_FROM = 0.5093  # not a half, where even dates would tie and rounding would pick the grid


class Grid(NamedTuple):
    """Sub-steps: where each ends, its length, and whether it follows a date. Each date has a `last` one."""

    times: jax.Array
    lengths: jax.Array
    is_first: jax.Array
    last: jax.Array


def subdivide(times: jax.Array, n_spare: int) -> Grid:
    """One sub-step for each date, and `n_spare` more that the gaps share by their lengths."""
    dates, index = jnp.arange(len(times)), jnp.arange(len(times) + n_spare)
    shares = lax.stop_gradient(jnp.where(times[-1] > 0, times / times[-1], 1.0))
    last = dates + jnp.floor(n_spare * shares + (1 - _ROUND_UP_FROM)).astype(int)
    counts = jnp.diff(last, prepend=-1)
    date = jnp.cumsum(jnp.zeros_like(index).at[last[:-1] + 1].set(1))
    # A repeated date stays one however the dates move, so its empty step has no slope.
    lengths, n_left = (positive_part(times - jnp.pad(times[:-1], (1, 0))) / counts)[date], last[date] - index
    return Grid(times[date] - n_left * lengths, lengths, n_left == counts[date] - 1, last)
