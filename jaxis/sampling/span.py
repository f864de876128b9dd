"""Which paths a run draws.

The estimate has 32 independent replicates, and the pilot is one. Within a replicate the paths are numbered from 0.
"""

import dataclasses
import math
from typing import NamedTuple, Self

import jax
import numpy as np
from jax.typing import ArrayLike

from jaxis.core.limits import MAX_PILOT_NUMBERS
from jaxis.noise.stream import PATHS_PER_TILT
from jaxis.runtime.host import xp
from jaxis.runtime.machine import ceil_power_of_two, floor_power_of_two

N_REPLICATES = 32
TILTS_A_ROUND = 128
PATHS_A_ROUND = 2**12
_MOST_IN_PILOT, _MOST_PILOT_NUMBERS = 2**18, 2**25  # by default


class Span(NamedTuple):
    """The paths from `start` to `stop` of each replicate, in equal slots. All are uint32, which holds 2^31."""

    start: jax.Array
    stop: jax.Array
    slot_length: jax.Array
    width: jax.Array  # only the first `width` of every 32 count, if a slot would otherwise be shorter than 32

    @classmethod
    def of(cls, start: ArrayLike, stop: ArrayLike, n_slots: int, width: ArrayLike = PATHS_PER_TILT) -> Self:
        start, stop, width = (xp.asarray(x, np.uint32) for x in (start, stop, width))
        return cls(start, stop, (stop - start) // np.uint32(n_slots), width)

    def holds(self, paths: jax.Array) -> jax.Array:
        # A path before the start wraps round to a number beyond the end.
        return (paths - self.start < self.stop - self.start) & (paths & np.uint32(PATHS_PER_TILT - 1) < self.width)

    def slot_of(self, paths: jax.Array) -> jax.Array:
        return jax.lax.div(paths - self.start, self.slot_length)


def round_up(n_paths: int, n_slots: int, is_sobol: bool) -> tuple[int, int]:
    """The `stop` and `width` of a span with at least this many paths. Sobol points come best in powers of two."""
    each = math.ceil(n_paths / n_slots)
    if is_sobol:
        grain = floor_power_of_two(each / 8)
        each = math.ceil(each / grain) * grain
    if n_slots == 1:
        return each, PATHS_PER_TILT
    width = min(ceil_power_of_two(each), PATHS_PER_TILT)
    return n_slots * math.ceil(each / PATHS_PER_TILT) * PATHS_PER_TILT, width


class PilotSize(NamedTuple):
    """Of one round: the fields of its `Span`, and the paths that count."""

    stop: int
    n_slots: int
    width: int
    n_paths: int


@dataclasses.dataclass(frozen=True)
class PilotPlan:
    n_pilot: int | None
    has_rounds: bool
    n_paths: int | None  # of the estimate; None stands for any count

    def size(self, n_statistics: int, shape: tuple[int, ...]) -> PilotSize:
        """The paper's single round is as large as the estimate, within what memory should hold."""
        numbers = n_statistics + math.prod(shape)
        single = min(self.n_paths or _MOST_IN_PILOT, _MOST_IN_PILOT, _MOST_PILOT_NUMBERS // numbers)
        count = self.n_pilot or (PATHS_A_ROUND if self.has_rounds else single)
        if count * numbers > MAX_PILOT_NUMBERS:
            raise ValueError(f"`n_pilot` of {count:,} is too large to hold in memory for this basis. Lower it.")
        n_slots = TILTS_A_ROUND if self.has_rounds and n_statistics else 1
        stop, width = round_up(count, n_slots, is_sobol=False)
        return PilotSize(stop, n_slots, width, stop * width // PATHS_PER_TILT)
