"""What a source of noise gives the engine."""

import abc
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxis.core.record import Record
from jaxis.noise.stream import Stream
from jaxis.numerics.special import ratio

MOST_FREE_COLUMNS = 256  # a longer vector is held as one column, so that a basis can span it with a few shapes


class Tilt(NamedTuple):
    """One array for each way to tilt a source, or None.

    It holds the tilt itself, the statistics of a draw (with the paths last), or the slopes of the
    log weight in those statistics. `intensity` has a row for each date, or one row for all.
    """

    drift: Any = None
    intensity: Any = None
    jump_size: Any = None


class Draw(NamedTuple):
    """A chunk of draws. `log_weight` is any part of the likelihood ratio that no tilt accounts for."""

    value: Any
    statistics: Tilt
    log_weight: Any = 0.0


class Source(Record, abc.ABC):
    """Independent randomness on a grid of cells, a row a date, that can be drawn under a tilt."""

    _tilt_kinds: ClassVar[tuple[str, ...]] = ()  # the fields of `Tilt` that apply

    @property
    @abc.abstractmethod
    def _cells(self) -> tuple[int, int]: ...

    @property
    def dates(self) -> jax.Array | None:
        return getattr(self, "times", None)

    @property
    def _footprint(self) -> int:
        """Roughly how many numbers a path needs at once."""
        return self._cells[0] * self._cells[1]

    @abc.abstractmethod
    def _ranks(self) -> np.ndarray:
        """For each leading coordinate, how late it should come among the Sobol dimensions."""

    @abc.abstractmethod
    def _draw(self, stream: Stream, tilt: Tilt) -> Draw: ...

    def _draw_type(self) -> jax.ShapeDtypeStruct:
        """Of one path's draw. By default the source has a `shape`."""
        return jax.ShapeDtypeStruct(self.__dict__["shape"], jnp.result_type(float))

    def _neutral(self) -> Tilt:
        """The tilt that changes nothing, a row a date. A field is None if it does not apply."""
        return Tilt()

    def _log_weight_terms(self, tilt: Tilt) -> tuple[Any, Tilt]:
        """The log likelihood ratio is `offset + sum(slopes * statistics)`. Return both."""
        return 0.0, Tilt()

    def _size_tilt_range(self) -> tuple[jax.Array, jax.Array, jax.Array]:
        """The lowest and highest `jump_size` tilt, and the one that moves a jump by one deviation."""
        raise NotImplementedError

    def _for_derivatives(self) -> Self:
        """The same law, drawn so that autodiff of the weighted draw is unbiased in every field."""
        return self

    def _horizon(self) -> jax.Array:
        """The last date, or 1 if there is no time to measure by."""
        return jnp.ones(()) if self.dates is None else jnp.where(self.dates[-1] > 0, self.dates[-1], 1.0)

    def _shares(self) -> jax.Array:
        """Each row's share of the horizon."""
        even = jnp.full(self._cells[0], 1 / self._cells[0])
        if self.dates is None:
            return even
        return jnp.where(self.dates[-1] > 0, ratio(step_lengths(self.dates), self.dates[-1]), even)


def step_lengths(times: jax.Array) -> jax.Array:
    return jnp.diff(times, prepend=0.0)


def free_cells(size: int) -> tuple[int, int]:
    """The cells of a source with no dates."""
    return (1, size) if size <= MOST_FREE_COLUMNS else (size, 1)
