"""How the second stage's paths are laid out: replicates, sweeps and legs.

There are 32 independent replicates. A sweep adds one chunk to each. A leg is a run of sweeps that
gives every slot of a mixture its due. A fixed count of paths is one leg; a tolerance doubles the
paths with each further leg.
"""

import dataclasses
import math
from typing import NamedTuple

import jax
import numpy as np

from jaxis.engine.machine import Deal, Machine, floor_power_of_two

N_REPLICATES = 32
_FIRST_LEG = 2**15  # paths, under a tolerance
_LANE_WIDTH = 16  # float32s in the widest vector of a CPU


class Goal(NamedTuple):
    """When to stop, in sweeps. These are traced, so new values do not recompile."""

    first_leg: jax.Array | np.ndarray
    cap: jax.Array | np.ndarray
    abs_tol: jax.Array | np.ndarray
    rel_tol: jax.Array | np.ndarray


@dataclasses.dataclass(frozen=True)
class Schedule:
    chunk: int
    n_slots: int
    depth: int  # sweeps that run side by side, to fill large blocks and many devices
    deal: Deal
    is_sobol: bool
    has_tolerance: bool
    machine: Machine

    @property
    def sweep(self) -> int:
        return N_REPLICATES * self.chunk


def _chunk_size(each: int, block: int, is_sobol: bool) -> int:
    """For `each` paths in every slot of every replicate. Rounding up adds at most an eighth."""
    if is_sobol:
        whole = each & -each
        return min(block, max(whole, floor_power_of_two(each / 8), 2))
    chunk = math.ceil(each / math.ceil(each / block))
    return min(block, math.ceil(chunk / _LANE_WIDTH) * _LANE_WIDTH) if chunk > 8 * _LANE_WIDTH else max(chunk, 2)


def plan(
    n_paths: int, n_slots: int, footprint: int, is_sobol: bool, has_tolerance: bool, machine: Machine
) -> tuple[Schedule, int, int]:
    """The schedule, and the sweeps in the first leg and in all."""
    block, parts = machine.block(footprint), N_REPLICATES * n_slots
    first_paths = min(n_paths, _FIRST_LEG if machine.on_cpu else max(_FIRST_LEG, block)) if has_tolerance else n_paths
    chunk = _chunk_size(math.ceil(first_paths / parts), block, is_sobol)
    first, cap = (n_slots * math.ceil(paths / (parts * chunk)) for paths in (first_paths, n_paths))
    if cap > np.iinfo(np.int32).max // 2:
        raise ValueError(f"`n_paths` of {n_paths:,} needs larger blocks than {chunk} paths. Raise `block_size`.")
    group = max(block // chunk, 1)
    depth = min(math.ceil(machine.n_devices * group / N_REPLICATES), first)
    deal = machine.deal(N_REPLICATES * depth, group)
    return Schedule(chunk, n_slots, depth, deal, is_sobol, has_tolerance, machine), first, cap
