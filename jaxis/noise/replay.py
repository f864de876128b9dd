"""Jumps that one path can go through in order of time, however many there are.

No array can hold them all. So a draw holds what they are made from, and each is made again when it is wanted.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxis.core.checks import Number
from jaxis.core.tree import Tree, static
from jaxis.noise.compound import CompoundPoisson
from jaxis.noise.counts import poisson_quantile
from jaxis.noise.laws import JumpLaw
from jaxis.noise.source import Draw, Tilt
from jaxis.noise.stream import Levels, Stream, keyed_hash
from jaxis.numerics.special import normal_quantile
from jaxis.runtime.batching import vmap_last
from jaxis.runtime.fusion import stored
from jaxis.runtime.recurrence import sum_of_steps

_RANKS = {"size": 0.25, "time": 0.5, "normal": 0.6, "uniform": 0.7, "source": 0.3}  # among a jump's Sobol dimensions
_N_RANKED = 4  # jumps whose bits come from the stream; later ones hash two words of it
_USUAL_JUMPS = 14  # enough for most blocks with a mean of 3

_State = TypeVar("_State")
_Term = TypeVar("_Term")


class Jump(NamedTuple):
    """Past a path's last jump, `in_row` is false throughout."""

    in_row: jax.Array  # a flag for each row
    in_column: jax.Array  # and for each source
    size: jax.Array
    opens_row: jax.Array  # whether it is the first in its row
    closes_row: jax.Array
    is_last: jax.Array
    share: jax.Array  # that passes before it, of the time left in its row since the jump before
    share_left: jax.Array
    normal: jax.Array  # independent of all else, as is the next
    uniform: jax.Array | None

    def pick(self, by_row: jax.Array) -> jax.Array:
        return _picked(self.in_row, by_row)


class Replay(Tree):
    """One path's jumps."""

    sums: jax.Array  # of shape (rows, sources), as `CompoundPoisson` draws them
    counts: jax.Array  # by row
    ends: jax.Array  # their running sum
    source_ends: jax.Array  # by row, the running share of each source
    law: JumpLaw  # with an entry for each source
    size_tilt: jax.Array
    words: dict[str, jax.Array]
    keys: tuple[jax.Array, jax.Array]
    most_jumps: Callable[[], jax.Array | int] = static()  # of any path in the block, which is no one path's number
    is_hastened: bool = static(False)

    def hastened(self) -> tuple[Self, jax.Array]:
        """With the first row's first jump drawn sooner, and the weight that makes up for that.

        The weight goes with the root of the time to that jump, so it tames a score that goes with the inverse.
        """
        weight = jnp.where(self.counts[0] > 0, 2 * self._levels("time", np.int32(0)).below, 1.0)
        return self._replace(is_hastened=True), weight

    def _levels(self, name: str, index: Number) -> Levels:
        ranked = lax.dynamic_index_in_dim(self.words[name], jnp.minimum(index, _N_RANKED - 1), keepdims=False)
        counter = jnp.asarray(index * len(_RANKS) + list(_RANKS).index(name)).astype(np.uint32)
        word = jnp.where(index < _N_RANKED, ranked, keyed_hash(counter, *self.keys))
        return Levels(*((bits.astype(float) + 0.5) * 2.0**-32 for bits in (word, ~word)))

    def jump(self, index: jax.Array) -> Jump:
        number = jnp.asarray(index).astype(float)
        in_row = (self.ends - self.counts <= number) & (number < self.ends)
        to_come = _picked(in_row, self.ends) - number
        in_column = jnp.ones(1, bool)
        if "source" in self.words:
            ends = jnp.where(in_row[:, None], self.source_ends[:, :-1], 0.0).sum(axis=0)
            column = jnp.sum(self._levels("source", index).below > ends, dtype=float)
            in_column = column == jnp.arange(len(self.size_tilt), dtype=float)
        own, time = functools.partial(_picked, in_column), self._levels("time", index)
        if self.is_hastened:
            factor = jnp.where(in_row[0] & (index == 0), time.below, 1.0)
            time = Levels(time.below * factor, jnp.where(factor == 1, time.above, time.above * (1 + factor)))
        # The first of n uniforms leaves a share U^(1/n) of the interval ahead of it.
        log_left = jnp.where(time.below < 1e-3, -time.below * (1 + time.below / 2), jnp.log(time.above))
        log_left = stored(log_left / jnp.maximum(to_come, 1.0))
        return Jump(
            in_row=in_row,
            in_column=in_column,
            size=stored(self.law.map_fields(own).quantile(*self._levels("size", index), own(self.size_tilt))),
            opens_row=to_come == _picked(in_row, self.counts),
            closes_row=to_come == 1,
            is_last=number + 1 == self.ends[-1],
            share=-jnp.expm1(log_left),
            share_left=jnp.exp(log_left),
            normal=stored(normal_quantile(*self._levels("normal", index))),
            uniform=self._levels("uniform", index).below if "uniform" in self.words else None,
        )

    def sum(
        self, step: Callable[[jax.Array, Jump, _State], tuple[_State, _Term]], state: _State, in_reverse_mode: bool
    ) -> _Term:
        """Of the terms of `state, term = step(index, jump, state)`. It may be called past the last jump.

        It can be differentiated in reverse mode or in forward mode, as is said here.
        """

        def turn(index: jax.Array, state: _State) -> tuple[_State, _Term]:
            return step(index, self.jump(index), state)

        def add(index: jax.Array, carried: tuple[_State, _Term]) -> tuple[_State, _Term]:
            state, term = turn(index, carried[0])
            return state, jax.tree.map(jnp.add, carried[1], term)

        if isinstance(count := self.most_jumps(), int) or in_reverse_mode:
            return sum_of_steps(turn, count, state)
        zero = jax.tree.map(jnp.zeros_like, jax.eval_shape(turn, count, state)[1])
        return lax.fori_loop(jnp.zeros_like(count), count, add, (state, zero))[1]


def _picked(flags: jax.Array, values: jax.Array) -> jax.Array:
    return values[0] if len(values) == 1 else jnp.where(flags, values, 0.0).sum()


class Replayable(CompoundPoisson):
    """A draw is a `Replay`. The intensities must be tilted row by row, as they are in `uneven.py`."""

    has_uniforms: bool = static(False)

    def _names(self) -> list[str]:
        return ["size", "time", "normal", *["uniform"] * self.has_uniforms, *["source"] * (self.cells[1] > 1)]

    @property
    def numbers_per_path(self) -> int:
        return 4 * self.cells[0] + _N_RANKED * len(self._names())

    def sobol_ranks(self) -> np.ndarray:
        """The coordinates are the count, two keys, the sizes of the first jumps, their times... and last all rows."""
        jumps = [np.arange(_N_RANKED) + _RANKS[name] for name in self._names()]
        return np.concatenate([[0.0, np.inf, np.inf], *jumps, np.arange(_N_RANKED * (self.cells[0] > 1)) + 0.4])

    def _ends(self, stream: Stream, means: jax.Array, count: jax.Array, most_jumps: jax.Array | int) -> jax.Array:
        """How many jumps have come by the end of each row."""
        if len(means) == 1:
            return count[None]
        shares = jnp.cumsum(means, axis=0) / means.sum(axis=0)
        # The last row that has a share takes what rounding leaves over.
        shares = stream.per_path(jnp.where(shares >= shares[-1], 2.0, shares))

        def place(index: jax.Array, ahead: jax.Array) -> tuple[jax.Array, jax.Array]:
            level = stream.levels(np.array(3 + _N_RANKED * len(self._names())), jnp.asarray(index))
            to_come = count - index.astype(float)
            ahead = stored(ahead + jnp.log(level.above) / jnp.maximum(to_come, 1.0))
            return ahead, ((-jnp.expm1(ahead) < shares) & (to_come > 0)).astype(float)

        return sum_of_steps(place, most_jumps, jnp.zeros_like(count))

    def draw(self, stream: Stream, tilt: Tilt) -> Draw:
        (rows, columns), names, means = self.cells, self._names(), lax.stop_gradient(self._tilted_means(tilt))
        count = stored(poisson_quantile(means.sum(axis=(0, 1)), stream.levels(np.array(0)), stream))
        most_jumps = stream.loops.turns(count, _USUAL_JUMPS)
        ends = self._ends(stream, means.sum(axis=1), count, most_jumps)
        counts = ends - jnp.pad(ends[:-1], ((1, 0), (0, 0)))
        keys, words = jnp.split(stream.words(1 + np.arange(2 + _N_RANKED * len(names), dtype=np.uint32)), [2])

        def on_each_path(values: jax.Array) -> jax.Array:
            return values + jnp.zeros(stream.n_paths)

        replay = Replay(
            sums=jnp.zeros((rows, columns, stream.n_paths)),
            counts=counts,
            ends=ends,
            source_ends=on_each_path(stream.per_path(jnp.cumsum(means, axis=1) / means.sum(axis=1, keepdims=True))),
            law=self._tilted_law().map_fields(on_each_path),
            size_tilt=on_each_path(self._size_tilt(stream, tilt)),
            words=dict(zip(names, jnp.split(words, len(names)), strict=True)),
            keys=(keys[0], keys[1]),
            most_jumps=lambda: most_jumps,
        )
        log_weight = self._weigher_of_sizes()

        def add_jump(index: jax.Array, _: None) -> tuple[None, tuple[jax.Array, jax.Array, jax.Array]]:
            jump = vmap_last(lambda one: one.jump(index), replay, n_paths=stream.n_paths, on_cpu=stream.on_cpu)
            in_cell, happens = jump.in_row[:, None] & jump.in_column, jump.in_column & (index.astype(float) < count)
            weights = 0.0 if log_weight is None else log_weight(jump.size)
            return None, (jnp.where(in_cell, jump.size, 0.0), in_cell.astype(float), jnp.where(happens, weights, 0.0))

        sums, by_cell, log_weights = sum_of_steps(add_jump, most_jumps, None)
        statistics = {"intensity": counts[:, None] if columns == 1 else by_cell, "jump_size": sums.sum(axis=0)[None]}
        value: Any = replay._replace(sums=sums)
        return Draw(value, {kind: statistics[kind] for kind in tilt}, log_weights.sum(axis=0))
