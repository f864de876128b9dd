"""Jumps in order of time, for models in which a jump's effect depends on those before it."""

import functools
import itertools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxis.core.record import subtree
from jaxis.noise.counts import poisson_quantile
from jaxis.noise.jumping import JUMPS_A_PASS, RANKED_JUMPS, Jumping
from jaxis.noise.source import Draw, Tilt, step_lengths
from jaxis.noise.stream import Stream
from jaxis.numerics.special import ratio
from jaxis.runtime.batching import vmap_last
from jaxis.runtime.fusion import stack_rows, stored, stretch, total
from jaxis.runtime.recurrence import sum_of_steps

_MOST_UNROLLED = 16
_USUAL_PASSES = 4  # enough for a million paths with a mean of 3 jumps
_State = Any  # the fold's own pytree


class _Calendar(NamedTuple):
    """A row for each date. The last two have one column, or one for each path."""

    times: jax.Array
    lengths: jax.Array
    shares: jax.Array  # of the total intensity
    ends: jax.Array  # their running sum

    def place(self, position: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
        """The row, time and time to the next date of jumps at these shares of the total intensity."""
        row = stored(_count_passed(position, self.ends[:-1, None]))
        left = ratio(_look_up(self.ends, row) - position, _look_up(self.shares, row))
        remaining = stored(jnp.clip(left, 0.0, 1.0) * _look_up(self.lengths[:, None], row))
        return row, stored(_look_up(self.times[:, None], row) - remaining), remaining


class JumpSequence(Jumping):
    """Folds a function over all the sources' jumps. A draw is its marks, summed between dates.

    `fold(state, times, remaining, sizes)` sees the next few jumps of one path, a row each. It returns the
    next state, and a pytree of marks with a row for each jump. `remaining` is the time to the next date.
    `sizes` has a column for each source, zero for all but the one that jumped. The first state is `start`.
    """

    fold: jax.tree_util.Partial = subtree()
    start: Any = subtree()

    def _marks(self) -> Any:
        times = jax.ShapeDtypeStruct((JUMPS_A_PASS,), jnp.result_type(float))
        sizes = times.update(shape=(JUMPS_A_PASS, self.cells[1]))
        return jax.eval_shape(lambda fold, *args: fold(*args), self.fold, self.start, times, times, sizes)[1]

    def draw_type(self) -> Any:
        return jax.tree.map(lambda mark: mark.update(shape=(self.cells[0], *mark.shape[1:])), self._marks())

    @property
    def numbers_per_path(self) -> int:
        return sum(marks.size for marks in jax.tree.leaves(self.draw_type()))

    def sobol_ranks(self) -> np.ndarray:
        """The coordinates are the count, then each jump's time, size and source."""
        each = np.array([0.5, 0.25, 0.3 if self.cells[1] > 1 else np.inf])
        return np.append(0.0, np.arange(RANKED_JUMPS)[:, None] + each)

    def draw(self, stream: Stream, tilt: Tilt) -> Draw:
        means, (rows, columns) = lax.stop_gradient(self._tilted_means(tilt)), self.cells
        count = poisson_quantile(means.sum(axis=(0, 1)), stream.levels(np.array(0)), stream)
        order, sources = np.arange(JUMPS_A_PASS, dtype=np.int32), np.arange(columns, dtype=np.int32)[:, None]
        fold = functools.partial(vmap_last, self.fold, n_paths=stream.n_paths, on_cpu=stream.on_cpu)
        by_row, is_by_date = means.sum(axis=1), len(means) > 1
        shares = by_row / by_row.sum(axis=0) if is_by_date else lax.stop_gradient(self.time_shares())[:, None]
        calendar = _Calendar(
            jnp.asarray(self.times), step_lengths(self.times), *map(stream.per_path, _with_ends(shares))
        )
        source_ends = stream.per_path((jnp.cumsum(means, axis=1) / by_row[:, None])[:, :-1]) if columns > 1 else None
        law, size_tilt = self._law(), self._size_tilt(stream, tilt)
        scores_dates = self._is_differentiated and rows > 1 and not is_by_date

        def one_pass(index: jax.Array, carried: tuple[jax.Array, _State]) -> tuple[tuple[jax.Array, _State], Draw]:
            ahead, state = carried
            levels = stream.levels(1 + np.arange(3)[:, None] + 3 * order, index * 3 * JUMPS_A_PASS).unstack()
            to_come = count - (index * JUMPS_A_PASS + order)[:, None]
            # The first of n uniforms leaves a share U^(1/n) of the interval ahead of it.
            gaps = jnp.log(levels[0].above) / jnp.maximum(to_come, 1.0)
            aheads = lax.stop_gradient(ahead) + stack_rows(list(itertools.accumulate(jnp.unstack(gaps))))
            row, time, remaining = calendar.place(-jnp.expm1(aheads))
            source = stored(jnp.where(to_come > 0, _pick_source(levels[2].below, row, source_ends), -1))
            own = functools.partial(_look_up, rows=jnp.maximum(source, 0))
            size = stored(law.map_fields(own).quantile(*levels[1], own(size_tilt)))
            sizes = jnp.where(source[:, None] == sources, size[:, None], 0.0)
            state, marks = fold(state, time, remaining, sizes)
            row = stored(jnp.where(to_come > 0, row, -1.0))
            statistics = {
                "intensity": _by_row(source[:, None] == sources, row, len(means)),
                "jump_size": _by_row(sizes, row, 1),
            }
            return (aheads[-1], state), Draw(
                value=jax.tree.map(lambda mark: _by_row(stored(mark), row, rows), marks),
                statistics={kind: statistics[kind] for kind in tilt},
                log_weight=self._dates_score(_by_row(jnp.ones_like(row), row, rows)[:, None]) if scores_dates else 0.0,
            )

        start = jax.tree.map(lambda leaf: jnp.asarray(leaf)[..., None] + jnp.zeros(stream.n_paths), (0.0, self.start))
        draw = sum_of_steps(one_pass, stream.loops.turns(jnp.ceil(count / JUMPS_A_PASS), _USUAL_PASSES), start)
        value, statistics = jax.tree.map(lambda sums: jnp.moveaxis(sums, -2, 0), draw[:2])
        return Draw(value, statistics, draw.log_weight if scores_dates else 0.0)


def _with_ends(shares: jax.Array) -> tuple[jax.Array, jax.Array]:
    return shares, jnp.cumsum(shares, axis=0)


def _look_up(table: jax.Array, rows: jax.Array) -> jax.Array:
    """Each jump's row of a table that has one column, or one for each path."""
    if len(table) == 1:
        return table[0]
    if len(table) > _MOST_UNROLLED:
        return table[:, 0][rows] if table.shape[1] == 1 else jnp.take_along_axis(table, rows, axis=0)
    found, *others = jnp.unstack(table)
    for number, entry in enumerate(others, 1):
        found = jnp.where(rows == number, entry, found)
    return found


def _pick_source(level: jax.Array, row: jax.Array, ends: jax.Array | None) -> jax.Array:
    """The number of the source that each jump came from. `ends` has the axes (rows, sources - 1, paths)."""
    if ends is None:
        return jnp.zeros(level.shape, jnp.int32)
    return _count_passed(level, ends[0, :, None] if len(ends) == 1 else jax.vmap(_look_up, (1, None))(ends, row))


def _count_passed(levels: jax.Array, ends: jax.Array) -> jax.Array:
    if len(ends) <= _MOST_UNROLLED:
        return sum(((levels >= end).astype(jnp.int32) for end in jnp.unstack(ends)), jnp.zeros(levels.shape, jnp.int32))
    return total((levels >= ends).astype(float), (0,)).astype(jnp.int32)


def _by_row(amounts: jax.Array, row: jax.Array, n_rows: int) -> jax.Array:
    """Sum each jump's amounts into its row, or into the only row. A jump that does not happen has row -1.

    The rows come just before the paths, so that an amount stays in the cache while it is offered to each.
    """
    rows, terms = np.arange(n_rows, dtype=row.dtype)[:, None], []
    for own_row, amount in zip(jnp.unstack(row), jnp.unstack(amounts.astype(float)), strict=True):
        offered = stretch(amount[..., None, :], (*amount.shape[:-1], n_rows, amount.shape[-1]))
        terms.append(jnp.where(own_row >= rows if n_rows == 1 else own_row == rows, offered, 0.0))
    return functools.reduce(jnp.add, terms)
