"""What a source of noise must provide."""

import abc
from typing import ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxis.core.record import Record
from jaxis.core.tree import Tree
from jaxis.noise.stream import Stream
from jaxis.numerics.special import ratio

MOST_FREE_COLUMNS = 256  # a longer vector is held as one column, so that a few shapes can span it
N_SMOOTH_SHAPES = 32  # of such a long vector
N_IN_FOCUS = 32  # its leading entries, which have a drift each if it is normal

Focus = dict[int, jax.Array]
"""For each long source of normals, where each entry of a draw lies as drawn. The few that matter come first."""

Tilt = dict[str, jax.Array]
"""For each kind in `TILT_KINDS` that applies, an array of shape (rows, columns, ...).

It holds a tilt, the statistics of a draw, or the slopes of the log weight in those statistics. A tilt has a
row for each of its source's rows, or fewer that `Source.spread` spreads over them.
"""
TILT_KINDS = ("drift", "intensity", "jump_size", "uniform", "scale")


class Draw(NamedTuple):
    """A block of draws, the paths last. `log_weight` is any part of the likelihood ratio that no tilt accounts for."""

    value: jax.Array
    statistics: Tilt
    log_weight: jax.Array | float = 0.0
    rounding: jax.Array | float = 0.0  # the relative error that the draw's own rounding may leave in a payoff


class Geometry(NamedTuple):
    """What the search for a tilt needs to know of each of its entries."""

    neutral: jax.Array  # tilts nothing
    gain: jax.Array  # how far a unit moves the statistic: in standard deviations, or in jumps on average
    low: jax.Array
    high: jax.Array


class Family(Tree, abc.ABC):
    """The laws that tilting a source can give. It knows no dates, so all options share what is compiled for it."""

    @abc.abstractmethod
    def geometry(self) -> dict[str, Geometry]:
        """For each kind of tilt, in the tilt's shape."""

    @abc.abstractmethod
    def log_weight_terms(self, tilt: Tilt) -> tuple[jax.Array, Tilt]:
        """The log likelihood ratio of a draw is `offset + sum(slopes * statistics)`. Return both."""


class Source(Record, abc.ABC):
    """Independent randomness on a grid of cells, a row a date, that can be drawn under a tilt."""

    tilt_kinds: ClassVar[tuple[str, ...]] = ()

    @property
    @abc.abstractmethod
    def cells(self) -> tuple[int, int]:
        """Rows and columns."""

    @abc.abstractmethod
    def family(self, rows: dict[str, int]) -> Family:
        """Of the tilts with this many rows for each kind."""

    @abc.abstractmethod
    def draw(self, stream: Stream, tilt: Tilt) -> Draw:
        """The tilt's last axis has an entry for each equal share of the paths. Each kind gets a statistic."""

    @abc.abstractmethod
    def sobol_ranks(self) -> np.ndarray:
        """For each leading coordinate, how late it should come among the Sobol dimensions."""

    @abc.abstractmethod
    def untilted(self) -> Tilt:
        """The tilt of each cell that changes nothing."""

    def tilt_shape(self, kind: str, rows: int) -> tuple[int, int]:
        """Of a tilt whose resolution asks for this many rows."""
        return rows, self.cells[1]

    def spread(self, kind: str, rows: int) -> jax.Array | None:
        """How a tilt with fewer rows reaches the cells, as (cell rows, tilt rows, columns). None if it has all."""
        return None

    def draw_type(self) -> jax.ShapeDtypeStruct:
        """Of one path's draw. By default the source has a `shape`."""
        return jax.ShapeDtypeStruct(self.__dict__["shape"], jnp.result_type(float))

    def for_model(self) -> Self:
        """The same law, as a model's path needs it."""
        return self

    def for_derivatives(self) -> Self:
        """The same law, drawn so that autodiff of the weighted draw is unbiased in every field."""
        return self

    def for_discontinuous(self, moving: Self) -> Self:
        """The same law, drawn so that no draw moves with a field at which `moving` has True."""
        return self

    def undefined_leaves(self) -> Self:
        """True at each field whose derivative cannot be estimated at these values."""
        return jax.tree.map(lambda _: False, self)

    @property
    def dates(self) -> jax.Array | None:
        return getattr(self, "times", None)

    @property
    def numbers_per_path(self) -> int:
        """Roughly how many a path needs at once."""
        return self.cells[0] * self.cells[1]

    def horizon(self) -> jax.Array:
        """The last date, or 1 if there is no time to measure by."""
        return jnp.ones(()) if self.dates is None else jnp.where(self.dates[-1] > 0, self.dates[-1], 1.0)

    def time_shares(self) -> jax.Array:
        """Each row's share of the horizon."""
        even = jnp.full(self.cells[0], 1 / self.cells[0], float)
        if self.dates is None or self.cells[0] == 1:
            return even
        return jnp.where(self.dates[-1] > 0, ratio(step_lengths(self.dates), self.dates[-1]), even)


@jax.jit
def step_lengths(times: jax.Array) -> jax.Array:
    return times - jnp.pad(times[:-1], (1, 0))


def free_cells(size: int) -> tuple[int, int]:
    """The cells of a source with no dates."""
    return (1, size) if size <= MOST_FREE_COLUMNS else (size, 1)
