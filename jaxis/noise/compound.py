"""Compound Poisson noise: each source's total count first, then a size and a date for each jump."""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxis.core.tree import static
from jaxis.noise.counts import poisson_quantile
from jaxis.noise.jumping import JUMPS_A_PASS, RANKED_JUMPS, Jumping
from jaxis.noise.laws import JumpLaw
from jaxis.noise.source import Draw, Tilt
from jaxis.noise.stream import Levels, Stream
from jaxis.numerics.special import ratio
from jaxis.runtime.fusion import stored


class _Totals(NamedTuple):
    """Over each source's jumps up to each date, but for `n_up`, which is over all."""

    sizes: jax.Array
    counts: jax.Array
    slopes: dict[str, jax.Array]
    n_up: jax.Array


class CompoundPoisson(Jumping, kw_only=False):
    """Sums of jumps. A draw has the shape of the law's fields.

    Args:
        jumps: the law, such as `NormalJumps(intensity, mean, std)`.
        times: without them, a draw is the sum over one unit of time. With them it has a further,
            leading axis: the sum between each date and the one before.
    """

    # Reverse mode cannot enter a loop of unknown length. So for derivatives the loop also sums a
    # slope in each of the law's fields: of the sizes or, for scored fields, of their log density.
    _linearised: bool = static(False, init=False, repr=False)
    _scored_fields: tuple[str, ...] | None = static(None, init=False, repr=False)

    def _for_derivatives(self) -> Self:
        return self._replace(_linearised=True)

    def _size_fields(self) -> list[str]:
        return [field.name for field in self.jumps.number_fields() if field.name != "intensity"]

    def _scored(self, moving: Any) -> Self:
        """For a discontinuous integrand: hold the sizes fixed, and differentiate their density."""
        return self._replace(_scored_fields=tuple(name for name in self._size_fields() if getattr(moving.jumps, name)))

    def _undefined_leaves(self) -> Self:
        """Sizes that do not vary have no density."""
        flags = jax.tree.map(lambda _: False, self)
        has_no_density = jnp.any(self._size_moments()[1] == 0)
        return flags._replace(jumps=flags.jumps._replace(**dict.fromkeys(self._scored_fields or (), has_no_density)))

    def _draw_type(self) -> jax.ShapeDtypeStruct:
        dates = () if self.times is None else self.times.shape
        return jax.ShapeDtypeStruct((*dates, *self.jumps.batch_shape), jnp.result_type(float))

    def _ranks(self) -> np.ndarray:
        """The coordinates are all counts, then all first sizes, all first dates, all second sizes..."""
        sizes = np.arange(RANKED_JUMPS) + 0.25
        dates = sizes + (0.5 if self._cells[0] > 1 else np.inf)
        return np.repeat([0.0, *np.stack([sizes, dates], axis=1).ravel()], self._cells[1])

    def two_sided(self) -> tuple[JumpLaw, Any, Any]:
        two_sided = self._law().two_sided(self._means(1).T) if self._linearised else None
        return two_sided or (self._law(), None, None)

    def _tilted_law(self) -> JumpLaw:
        law = self.two_sided()[0]
        return law if self._scored_fields is None else lax.stop_gradient(law)

    def _draw(self, stream: Stream, tilt: Tilt) -> Draw:
        (rows, columns), means, shape = self._cells, self._tilted_means(tilt), self._draw_type().shape
        counts = poisson_quantile(means.sum(axis=0), stream.levels(np.arange(columns)), stream)
        if rows == 1 and not self._scored_fields:
            levels = stream.levels(columns + np.arange(columns))
            sums = self._tilted_law().sum_quantile(counts, *levels, self._size_tilt(tilt))
            if sums is not None:
                return Draw(sums.reshape(*shape, -1), Tilt(intensity=counts[None], jump_size=sums[None]))

        totals, (law, log_up, log_down) = self._add_jumps(stream, tilt, counts), self.two_sided()
        running, log_weight = totals.sizes, jnp.zeros_like(counts)
        for name, slope in totals.slopes.items():
            change = (getattr(law, name) - lax.stop_gradient(getattr(law, name))) * slope
            if self._scored_fields is None:
                running = running + change
            else:
                log_weight = log_weight + change[-1]
        if log_up is not None:
            log_weight = log_weight + totals.n_up * log_up + (counts - totals.n_up) * log_down
        by_row = _increments(totals.counts) if len(means) > 1 else counts[None]
        statistics = Tilt(intensity=by_row, jump_size=running[-1:])
        return Draw(_increments(running).reshape(*shape, -1), statistics, log_weight.sum(axis=0))

    def _add_jumps(self, stream: Stream, tilt: Tilt, counts: jax.Array) -> _Totals:
        (rows, columns), means = self._cells, self._tilted_means(tilt)
        shares = self._row_shares() if len(means) == 1 else ratio(means, means.sum(axis=0))
        edges = jnp.cumsum(shares, axis=0).at[-1].set(2.0)[..., None]
        law, size_tilt, edges = lax.stop_gradient((self._tilted_law(), self._size_tilt(tilt), edges))
        names = self._size_fields() if self._scored_fields is None else self._scored_fields
        names = names if self._linearised else []
        order = np.arange(JUMPS_A_PASS)[:, None]
        coordinates = columns * (1 + 2 * order) + np.arange(columns)

        def add_pass(index: jax.Array, totals: _Totals) -> _Totals:
            shift = index * (2 * JUMPS_A_PASS * columns)
            levels = stream.levels(coordinates, shift)
            sizes = law.quantile(*levels, size_tilt)
            happens = (index * JUMPS_A_PASS + order)[..., None] < counts
            dates = jnp.where(happens, stream.levels(coordinates + columns, shift).below if rows > 1 else 0.0, 3.0)
            dates = stored(dates)

            def add(total: jax.Array, amounts: jax.Array) -> jax.Array:
                return total + sum(jnp.where(dates[k] < edges, amounts[k], 0.0) for k in range(JUMPS_A_PASS))

            return _Totals(
                sizes=add(totals.sizes, sizes),
                counts=add(totals.counts, jnp.ones_like(sizes)),
                slopes={name: add(totals.slopes[name], self._slope(law, name, levels, size_tilt)) for name in names},
                n_up=totals.n_up + jnp.sum(jnp.where(happens & (sizes > 0), 1.0, 0.0), axis=0),
            )

        zeros = jnp.zeros((rows, *counts.shape))
        start = _Totals(zeros, zeros, dict.fromkeys(names, zeros), zeros[0])
        return lax.fori_loop(0, -(-stream.most(counts) // JUMPS_A_PASS), add_pass, start)

    def _slope(self, law: JumpLaw, name: str, levels: Levels, size_tilt: jax.Array) -> jax.Array:
        """Each source has its own entry of a field, so one tangent serves them all."""

        def of_field(value: jax.Array) -> jax.Array:
            moved = law._replace(**{name: value})
            if self._scored_fields is None:
                return moved.quantile(*levels, size_tilt)
            return moved.log_density(law.quantile(*levels, size_tilt))

        slope = jax.jvp(of_field, (getattr(law, name),), (jnp.ones_like(getattr(law, name)),))[1]
        return slope if self._scored_fields is None else jnp.nan_to_num(slope, posinf=0.0, neginf=0.0)


def _increments(running: jax.Array) -> jax.Array:
    return running - jnp.pad(running[:-1], ((1, 0), (0, 0), (0, 0)))
