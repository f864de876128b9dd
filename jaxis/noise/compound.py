"""Compound Poisson noise: each source's total count first, then a size and a date for each jump."""

from collections.abc import Callable
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxis.core.tree import static
from jaxis.noise.counts import poisson_quantile
from jaxis.noise.jumping import JUMPS_A_PASS, RANKED_JUMPS, Jumping, size_moments
from jaxis.noise.laws import JumpLaw
from jaxis.noise.source import Draw, Tilt
from jaxis.noise.stream import Stream
from jaxis.runtime.fusion import stored
from jaxis.runtime.recurrence import sum_of_steps

_PAST_ALL_DATES = 3.0
_JUMPS_IF_STRAIGHT = 16  # of a source, in one pass: enough for a million paths with a mean of 3


class _Totals(NamedTuple):
    """Over each source's jumps up to each date. None where nothing will read it."""

    sizes: jax.Array
    counts: jax.Array | None
    log_weight: jax.Array | None  # over all dates


class CompoundPoisson(Jumping, kw_only=False):
    """Noise for `expectation` or a model: the sum `Y[1] + ... + Y[N]` of a Poisson number of independent jumps.

    A draw has the shape of the law's fields. Importance sampling changes both how many jumps come and their sizes.

    Args:
        jumps: a `JumpLaw`, such as `NormalJumps(intensity, mean, std)`.
        times: increasing dates, in years. With them a draw gains a leading axis, which holds the sum between each
            date and the one before. Without them it is the sum over one year.

    Example:
        >>> import jax, jaxis
        >>> jumps = jaxis.CompoundPoisson(jaxis.NormalJumps(intensity=3, mean=0.5, std=0.1))
        >>> print(f"{jaxis.expectation(jax.random.key(0), lambda total: total, jumps).value:.1f}")
        1.5
    """

    _is_scored: bool = static(False, init=False, repr=False)

    def for_discontinuous(self, moving: Self) -> Self:
        """Hold the sizes fixed, and differentiate their density."""
        return self._replace(_is_scored=any(jax.tree.leaves(moving.jumps._replace(intensity=False))))

    def undefined_leaves(self) -> Self:
        """Sizes that do not vary have no density."""
        flags = super().undefined_leaves()
        if not self._is_scored:
            return flags
        law, low, high = self._law(), jnp.asarray(0.001), jnp.asarray(0.999)
        spread = (
            size_moments(law)[1]
            if law.has_log_mgf
            else law.quantile(high, low, 0 * low) - law.quantile(low, high, 0 * low)
        )
        has_no_density = jnp.any(spread == 0)
        return flags._replace(jumps=jax.tree.map(lambda _: has_no_density, self.jumps)._replace(intensity=False))

    def draw_type(self) -> jax.ShapeDtypeStruct:
        dates = () if self.times is None else self.times.shape
        return jax.ShapeDtypeStruct((*dates, *self.jumps.batch_shape), jnp.result_type(float))

    def sobol_ranks(self) -> np.ndarray:
        """The coordinates are all counts, then all first sizes, all first dates, all second sizes..."""
        sizes = np.arange(RANKED_JUMPS) + 0.25
        dates = sizes + (0.5 if self.cells[0] > 1 else np.inf)
        return np.repeat([0.0, *np.stack([sizes, dates], axis=1).ravel()], self.cells[1])

    def _two_sided(self) -> tuple[JumpLaw, jax.Array, jax.Array] | None:
        return self._law().with_both_signs(self._means(1).T) if self._is_differentiated else None

    def _drawn_law(self) -> JumpLaw:
        two_sided = self._two_sided()
        return self._law() if two_sided is None else two_sided[0]

    def _tilted_law(self) -> JumpLaw:
        return lax.stop_gradient(self._drawn_law()) if self._is_scored else self._drawn_law()

    def _weigher_of_sizes(self) -> Callable[[jax.Array], jax.Array] | None:
        """What each size adds to the log weight, beyond the tilt's part. None if that is nothing."""
        drawn_law, two_sided = self._drawn_law(), self._two_sided()

        def log_weight(sizes: jax.Array) -> jax.Array:
            result = jnp.zeros_like(sizes) if two_sided is None else jnp.where(sizes > 0, *two_sided[1:])
            if not self._is_scored:
                return result
            log_density = drawn_law.log_density(sizes)
            return result + jnp.where(jnp.isfinite(log_density), log_density - lax.stop_gradient(log_density), 0.0)

        return log_weight if self._is_scored or two_sided is not None else None

    def draw(self, stream: Stream, tilt: Tilt) -> Draw:
        (rows, columns), means, shape = self.cells, self._tilted_means(tilt), self.draw_type().shape
        counts = poisson_quantile(means.sum(axis=0), stream.levels(np.arange(columns)), stream)
        size_tilt, is_by_date = self._size_tilt(stream, tilt), len(means) > 1
        sums = None
        if rows == 1 and not self._is_scored:
            sums = self._tilted_law().sum_quantile(counts, *stream.levels(columns + np.arange(columns)), size_tilt)
        totals = self._add_jumps(stream, means, size_tilt, counts) if sums is None else _Totals(sums[None], None, None)

        by_row = counts[None] if totals.counts is None else _increments(totals.counts)
        statistics = {"intensity": by_row if is_by_date else counts[None], "jump_size": totals.sizes[-1:]}
        log_weight = 0.0 if totals.log_weight is None else totals.log_weight
        if totals.counts is not None and not is_by_date:
            log_weight = log_weight + self._dates_score(by_row)
        return Draw(
            _increments(totals.sizes).reshape(*shape, -1), {kind: statistics[kind] for kind in tilt}, log_weight
        )

    def _add_jumps(self, stream: Stream, means: jax.Array, size_tilt: jax.Array, counts: jax.Array) -> _Totals:
        rows, columns = self.cells
        ends = jnp.ones(1) if self.times is None else self.times / self.horizon()
        ends = lax.stop_gradient(ends[:, None, None] if len(means) == 1 else jnp.cumsum(means, 0) / means.sum(axis=0))
        # The last row that has a share takes what rounding leaves over.
        ends = stream.per_path(jnp.where(ends >= ends[-1], _PAST_ALL_DATES - 1, ends))
        law, log_weight = self._tilted_law(), self._weigher_of_sizes()
        needs_counts = len(means) > 1 or (rows > 1 and self._is_differentiated)
        width = _JUMPS_IF_STRAIGHT if stream.loops.is_straight else JUMPS_A_PASS
        order = np.arange(width, dtype=np.int32)[:, None]
        coordinates = columns * (1 + 2 * order) + np.arange(columns)

        def one_pass(index: jax.Array, _: None) -> tuple[None, _Totals]:
            shift = index * (2 * width * columns)
            sizes = law.quantile(*stream.levels(coordinates, shift), size_tilt)
            happens = (index * width + order)[..., None] < counts
            shares = stream.uniforms(coordinates + columns, shift) if rows > 1 else 0.0  # of the horizon
            dates = jnp.unstack(stored(jnp.where(happens, shares, _PAST_ALL_DATES)))

            def up_to_each_date(amounts: jax.Array) -> jax.Array:
                parts = [jnp.where(date < ends, x, 0.0) for date, x in zip(dates, jnp.unstack(amounts), strict=True)]
                return sum(parts[1:], parts[0])

            return None, _Totals(
                sizes=up_to_each_date(sizes),
                counts=up_to_each_date(jnp.ones_like(sizes)) if needs_counts else None,
                log_weight=None if log_weight is None else jnp.where(happens, log_weight(sizes), 0.0).sum(axis=(0, 1)),
            )

        return sum_of_steps(one_pass, stream.loops.turns(jnp.ceil(counts / width), usual=1), None)


def _increments(running: jax.Array) -> jax.Array:
    return running if len(running) == 1 else running - jnp.pad(running[:-1], ((1, 0), (0, 0), (0, 0)))
