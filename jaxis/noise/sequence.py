"""Jumps in order of time, for models in which a jump's effect depends on those before it."""

import functools
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxis.core.batching import vmap_last
from jaxis.core.record import subtree
from jaxis.core.reductions import stored, total
from jaxis.core.special import ratio
from jaxis.noise.counts import poisson_quantile
from jaxis.noise.jumping import JUMPS_A_PASS, RANKED_JUMPS, Jumping
from jaxis.noise.source import Draw, Tilt, step_lengths
from jaxis.noise.stream import Stream

_MOST_UNROLLED = 16


class JumpSequence(Jumping):
    """Folds a function over all the sources' jumps. A draw is its marks, summed between dates.

    `fold(state, time, remaining, sizes)` sees one jump of one path, and returns the next state and
    a pytree of marks. `remaining` is the time to the next date. `sizes` has an entry for each source,
    zero for all but the one that jumped. The first state is `start`.
    """

    fold: jax.tree_util.Partial = subtree()
    start: Any = subtree()

    _reversible: ClassVar[bool] = False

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

        def absorb(state: Any, jump: tuple[jax.Array, ...]) -> tuple[Any, Any]:
            time, remaining, source, size = jump
            sizes = jnp.where(source == sources, size, 0.0)
            state, marks = fold(state, time, remaining, sizes)
            return state, (marks, sizes)

        def add_pass(index: jax.Array, carried: tuple[Any, ...]) -> tuple[Any, ...]:
            ahead, state, marks, statistics = carried
            levels = [stream.levels(1 + k + 3 * order, index * 3 * JUMPS_A_PASS) for k in range(3)]
            to_come = count - (index * JUMPS_A_PASS + order)[:, None]
            # The first of n uniforms leaves a share U^(1/n) of the interval ahead of it.
            gaps = jnp.log(levels[0].above) / jnp.maximum(to_come, 1.0)
            aheads = ahead + jnp.stack([sum(gaps[: k + 1]) for k in order])
            row, time, remaining = self._place(-jnp.expm1(aheads), means)
            source = jnp.where(to_come > 0, self._pick_source(levels[2].below, row, means), -1)
            law, size_tilt = jax.tree.map(lambda x: _of_source(x, source), (self._law(), self._size_tilt(tilt)))
            jumps = time, remaining, source, law.quantile(*levels[1], size_tilt)
            state, (new, sizes) = lax.scan(absorb, state, jumps)
            jumped = source[:, None] == sources
            row = stored(jnp.where(to_come > 0, row, -1.0))
            statistics = Tilt(
                intensity=_add_by_row(statistics.intensity, jumped, row if len(means) > 1 else None),
                jump_size=_add_by_row(statistics.jump_size, sizes, None),
            )
            return (
                aheads[-1],
                state,
                jax.tree.map(lambda m, x: _add_by_row(m, x, row), marks, new),
                statistics,
            )

        def zeros(*shape: int) -> jax.Array:
            return jnp.zeros((*shape, stream.n_paths))

        start = (
            zeros(),
            jax.tree.map(lambda leaf: jnp.asarray(leaf)[..., None] + zeros(*jnp.shape(leaf)), self.start),
            jax.tree.map(lambda mark: zeros(rows, *mark.shape), self._marks()),
            Tilt(intensity=zeros(len(means), columns), jump_size=zeros(1, columns)),
        )
        *_, marks, statistics = lax.fori_loop(0, -(-stream.most(count) // JUMPS_A_PASS), add_pass, start)
        return Draw(marks, statistics)

    def _place(self, position: jax.Array, means: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
        """The row, time and time to the next date of jumps at these shares of the total intensity."""
        shares = lax.stop_gradient(self._shares() if len(means) == 1 else means.sum(axis=1) / means.sum())
        ends = jnp.cumsum(shares)
        row = _count_passed(position, ends[:-1, None, None])
        unspent = jnp.clip(ratio(ends[row] - position, shares[row]), 0.0, 1.0)
        remaining = unspent * step_lengths(self.times)[row]
        return row, jnp.asarray(self.times)[row] - remaining, remaining

    def _pick_source(self, level: jax.Array, row: jax.Array, means: jax.Array) -> jax.Array:
        """The number of the source that each jump came from."""
        ends = (jnp.cumsum(means, axis=1) / means.sum(axis=1, keepdims=True))[:, :-1]
        return _count_passed(level, ends[0, :, None, None] if len(means) == 1 else jnp.moveaxis(ends[row], -1, 0))


def _count_passed(levels: jax.Array, ends: jax.Array) -> jax.Array:
    if len(ends) <= _MOST_UNROLLED:
        return sum(((levels >= end).astype(jnp.int32) for end in jnp.unstack(ends)), jnp.zeros(levels.shape, jnp.int32))
    return total((levels >= ends).astype(float), (0,)).astype(jnp.int32)


def _of_source(column: jax.Array, source: jax.Array) -> jax.Array:
    """Each jump's entry of a column with a row for each source."""
    return column[0] if len(column) == 1 else column[:, 0][jnp.maximum(source, 0)]


def _add_by_row(sums: jax.Array, amounts: jax.Array, row: jax.Array | None) -> jax.Array:
    """Add each jump's amounts to its row of the sums, or to the only row."""
    rows = np.arange(len(sums), dtype=sums.dtype).reshape(-1, *[1] * (sums.ndim - 1))
    for k in range(len(amounts)):
        sums = sums + (amounts[k] if row is None else jnp.where(row[k] == rows, amounts[k], 0.0))
    return sums
