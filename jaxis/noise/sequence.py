"""Jumps in order of time, for models in which a jump's effect depends on those before it."""

import functools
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
from jaxis.runtime.fusion import stored, total
from jaxis.runtime.recurrence import sum_of_steps

_MOST_UNROLLED = 16


class _Calendar(NamedTuple):
    """An entry for each date."""

    times: jax.Array
    lengths: jax.Array
    shares: jax.Array  # of the total intensity
    ends: jax.Array  # their running sum

    def place(self, position: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
        """The row, time and time to the next date of jumps at these shares of the total intensity."""
        row = stored(_count_passed(position, self.ends[:-1, None, None]))
        remaining = jnp.clip(ratio(self.ends[row] - position, self.shares[row]), 0.0, 1.0) * self.lengths[row]
        return row, self.times[row] - remaining, remaining


class JumpSequence(Jumping):
    """Folds a function over all the sources' jumps. A draw is its marks, summed between dates.

    `fold(state, time, remaining, sizes)` sees one jump of one path, and returns the next state and
    a pytree of marks. `remaining` is the time to the next date. `sizes` has an entry for each source,
    zero for all but the one that jumped. The first state is `start`.
    """

    fold: jax.tree_util.Partial = subtree()
    start: Any = subtree()

    def _marks(self) -> Any:
        zero = jnp.zeros(())
        return jax.eval_shape(self.fold, self.start, zero, zero, jnp.zeros(self._cells[1]))[1]

    @property
    def _footprint(self) -> int:
        return self._cells[0] * sum(mark.size for mark in jax.tree.leaves(self._marks()))

    def _ranks(self) -> np.ndarray:
        """The coordinates are the count, then each jump's time, size and source."""
        each = np.array([0.5, 0.25, 0.3 if self._cells[1] > 1 else np.inf])
        return np.append(0.0, np.arange(RANKED_JUMPS)[:, None] + each)

    def _draw(self, stream: Stream, tilt: Tilt) -> Draw:
        means, (rows, columns) = lax.stop_gradient(self._tilted_means(tilt)), self._cells
        count = poisson_quantile(means.sum(), stream.levels(np.array(0)), stream)
        order, sources = np.arange(JUMPS_A_PASS), np.arange(columns, dtype=np.int32)[:, None]
        fold = functools.partial(vmap_last, self.fold, n_paths=stream.n_paths, on_cpu=stream.on_cpu)
        shares = lax.stop_gradient(self._shares() if len(means) == 1 else means.sum(axis=1) / means.sum())
        calendar = _Calendar(jnp.asarray(self.times), step_lengths(self.times), shares, jnp.cumsum(shares))
        source_ends = (jnp.cumsum(means, axis=1) / means.sum(axis=1, keepdims=True))[:, :-1]
        laws = self._law(), self._size_tilt(tilt)

        def absorb(state: Any, jump: tuple[jax.Array, ...]) -> tuple[Any, Any]:
            time, remaining, source, size = jump
            sizes = jnp.where(source == sources, size, 0.0)
            state, marks = fold(state, time, remaining, sizes)
            return state, (marks, sizes)

        def one_pass(index: jax.Array, carried: tuple[Any, ...]) -> tuple[Any, Any]:
            ahead, state = carried
            levels = stream.levels(1 + np.arange(3)[:, None] + 3 * order, index * 3 * JUMPS_A_PASS).unstack()
            to_come = count - (index * JUMPS_A_PASS + order)[:, None]
            # The first of n uniforms leaves a share U^(1/n) of the interval ahead of it.
            gaps = jnp.log(levels[0].above) / jnp.maximum(to_come, 1.0)
            aheads = lax.stop_gradient(ahead) + jnp.stack([sum(gaps[: k + 1]) for k in order])
            row, time, remaining = calendar.place(-jnp.expm1(aheads))
            source = stored(jnp.where(to_come > 0, _pick_source(levels[2].below, row, source_ends), -1))
            law, size_tilt = jax.tree.map(lambda x: _of_source(x, source), laws)
            jumps = time, remaining, source, stored(law.quantile(*levels[1], size_tilt))
            state, (marks, sizes) = lax.scan(absorb, state, jumps)
            row = stored(jnp.where(to_come > 0, row, -1.0))
            statistics = Tilt(
                intensity=_by_row(source[:, None] == sources, row, len(means)), jump_size=_by_row(sizes, row, 1)
            )
            return (aheads[-1], state), Draw(
                jax.tree.map(lambda mark: _by_row(mark, row, rows), marks), statistics, None
            )

        start = jax.tree.map(lambda leaf: jnp.asarray(leaf)[..., None] + jnp.zeros(stream.n_paths), (0.0, self.start))
        return sum_of_steps(one_pass, -(-stream.most(count) // JUMPS_A_PASS), start)._replace(log_weight=0.0)


def _pick_source(level: jax.Array, row: jax.Array, ends: jax.Array) -> jax.Array:
    """The number of the source that each jump came from."""
    return _count_passed(level, ends[0, :, None, None] if len(ends) == 1 else jnp.moveaxis(ends[row], -1, 0))


def _count_passed(levels: jax.Array, ends: jax.Array) -> jax.Array:
    if len(ends) <= _MOST_UNROLLED:
        return sum(((levels >= end).astype(jnp.int32) for end in jnp.unstack(ends)), jnp.zeros(levels.shape, jnp.int32))
    return total((levels >= ends).astype(float), (0,)).astype(jnp.int32)


def _of_source(column: jax.Array, source: jax.Array) -> jax.Array:
    """Each jump's entry of a column with a row for each source."""
    return column[0] if len(column) == 1 else column[:, 0][jnp.maximum(source, 0)]


def _by_row(amounts: jax.Array, row: jax.Array, n_rows: int) -> jax.Array:
    """Sum each jump's amounts into its row, or into the only row. A jump that does not happen has row -1."""
    rows = np.arange(n_rows, dtype=row.dtype).reshape(-1, *[1] * (amounts.ndim - 1))
    is_here = [row[k] >= rows if n_rows == 1 else row[k] == rows for k in range(len(amounts))]
    return functools.reduce(jnp.add, (jnp.where(*pair, 0.0) for pair in zip(is_here, amounts, strict=True)))
