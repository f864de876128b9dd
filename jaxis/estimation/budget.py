"""How many paths the second stage may draw."""

import dataclasses
import math
from typing import NamedTuple, Self

import jax

from jaxis.sampling.span import N_REPLICATES, round_up

_FIRST_PATHS = 2**15  # under a tolerance


class Tolerance(NamedTuple):
    """On the half-width of the 95% interval; 0 if not given. These are traced, so new values do not recompile."""

    absolute: jax.Array
    relative: jax.Array


@dataclasses.dataclass(frozen=True)
class Budget:
    """In paths of one replicate. Under a tolerance they double from `first` until it is met, or up to `cap`."""

    first: int
    cap: int
    n_slots: int
    width: int  # see `Span`
    is_sobol: bool

    @classmethod
    def of(cls, n_paths: int, n_slots: int, is_sobol: bool, has_tolerance: bool) -> Self:
        cap, width = round_up(max(math.ceil(n_paths / N_REPLICATES), 2 * n_slots), n_slots, is_sobol)
        return cls(min(cap, _FIRST_PATHS // N_REPLICATES) if has_tolerance else cap, cap, n_slots, width, is_sobol)

    @property
    def degrees_of_freedom(self) -> float:
        """Sobol points and the slots of a mixture are not independent paths: only replicates are."""
        return N_REPLICATES - 1 if self.is_sobol or self.n_slots > 1 else math.inf
