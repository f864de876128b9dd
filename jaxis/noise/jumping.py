"""What all sources of sized jumps share: their cells, their tilt and its weight."""

import math
from collections.abc import Iterator

import jax
import jax.numpy as jnp
from jax import lax

from jaxis.core.checks import NON_NEGATIVE, Number, check_type, show
from jaxis.core.limits import MAX_INTENSITY
from jaxis.core.record import Condition, number
from jaxis.core.tree import static
from jaxis.noise.laws import JumpLaw
from jaxis.noise.poisson import NEGLIGIBLE_MEAN, NEVER, Counting, ScaledCounts
from jaxis.noise.source import Family, Geometry, Tilt, step_lengths
from jaxis.noise.stream import Stream
from jaxis.numerics.special import at_least, ratio
from jaxis.runtime.fusion import total

JUMPS_A_PASS = 4  # each pass rewrites every cell, so it pays to bring several jumps
RANKED_JUMPS = 8  # of each source; later jumps never get Sobol dimensions
_LEAST_VARIANCE = 1e-16  # of a size


class EsscherJumps(ScaledCounts):
    """Sizes `Y` weighted by `exp(s Y)`, which adds `N log M(s) - s ΣY` to the log weight of their count."""

    law: JumpLaw  # each field is a column, with a row for each source
    is_differentiated: bool = static(False)

    def geometry(self) -> dict[str, Geometry]:
        mean, variance = size_moments(self.law)
        counts = self.means.sum(axis=0)[:, None]
        # Sizes that barely vary have nothing to tilt, and their weight would be all rounding.
        varies = variance > 1e-6 * mean**2
        low, high = (jnp.where(varies & (counts >= NEVER), 0.98 * bound, 0.0) for bound in self.law.tilt_range())
        gain = jnp.sqrt(jnp.maximum(counts, 1.0) * jnp.where(varies, variance, 1.0))
        return super().geometry() | {"jump_size": Geometry(jnp.zeros_like(gain.T), gain.T, low.T, high.T)}

    def log_weight_terms(self, tilt: Tilt) -> tuple[jax.Array, Tilt]:
        offset, slopes = super().log_weight_terms(tilt)
        size_tilt = _in_deviations(self.law, tilt["jump_size"].T) if self.is_differentiated else tilt["jump_size"].T
        return offset, {"intensity": slopes["intensity"] + self.law.log_mgf(size_tilt).T, "jump_size": -size_tilt.T}


def size_moments(law: JumpLaw) -> tuple[jax.Array, jax.Array]:
    """The mean and the variance of one size."""
    zero = jnp.zeros(law.batch_shape)
    return jax.jvp(jax.grad(lambda s: law.log_mgf(s).sum()), (zero,), (jnp.ones_like(zero),))


def _in_deviations(law: JumpLaw, tilt: jax.Array) -> jax.Array:
    """The same tilt, held still in standard deviations of a size while the law moves.

    As a law shifts or widens, a size then moves alike under every tilt of a mixture. A likelihood ratio of the
    normals, which takes up that move, is biased otherwise.
    """
    variance = size_moments(law)[1]
    still = lax.stop_gradient(variance)
    return tilt * (1 - ratio(variance - still, jnp.where(still > _LEAST_VARIANCE, 2 * still, 0.0)))


class Jumping(Counting, kw_only=False):
    """Columns of independent jump sources. The tilt changes how often they jump, and how far."""

    jumps: JumpLaw
    times: Number = number(NON_NEGATIVE, None, ndim=1)

    @property
    def tilt_kinds(self) -> tuple[str, ...]:  # type: ignore[override]
        return ("intensity", "jump_size") if self.jumps.has_log_mgf else ("intensity",)

    def __post_init__(self) -> None:
        check_type("jumps", self.jumps, JumpLaw, "a jump law, such as `NormalJumps(intensity, mean, std)`")
        super().__post_init__()

    def _check_structure(self) -> None:
        if self.times is not None and self.times.ndim != 1:
            raise ValueError(f"`times` must be a list of dates, got {show(self.times)}.")

    def _conditions(self) -> Iterator[Condition]:
        expected = self.jumps.intensity * (1.0 if self.times is None else self.times[-1])
        yield Condition(
            expected <= MAX_INTENSITY,
            lambda: f"`intensity` times the last date may be at most {MAX_INTENSITY:,.0f}, got {show(expected)}.",
        )

    @property
    def cells(self) -> tuple[int, int]:
        return 1 if self.times is None else len(self.times), math.prod(self.jumps.batch_shape)

    def family(self, rows: dict[str, int]) -> Family:
        if "jump_size" not in rows:
            return super().family(rows)
        means = self._means(rows["intensity"])
        return EsscherJumps(means=means, law=self._tilted_law(), is_differentiated=self._is_differentiated)

    def untilted(self) -> Tilt:
        return super().untilted() | {"jump_size": jnp.zeros((1, self.cells[1]))}

    def spread(self, kind: str, rows: int) -> jax.Array | None:
        return self.time_shares()[:, None, None] if kind == "intensity" and rows < self.cells[0] else None

    def _law(self) -> JumpLaw:
        """The law with each field as a column, which broadcasts against (sources, paths)."""
        return self.jumps.map_fields(lambda field: jnp.broadcast_to(field, self.jumps.batch_shape).reshape(-1, 1))

    def _tilted_law(self) -> JumpLaw:
        """The law that the size tilt applies to."""
        return self._law()

    def _means(self, rows: int) -> jax.Array:
        lengths = jnp.ones(1) if self.times is None else self.times[-1:] if rows == 1 else step_lengths(self.times)
        return at_least(lengths[:, None] * self._law().intensity.T, NEGLIGIBLE_MEAN)

    def _size_tilt(self, stream: Stream, tilt: Tilt) -> jax.Array:
        """Of shape (sources, paths), or so that it broadcasts to that."""
        if "jump_size" not in tilt:
            return jnp.zeros((self.cells[1], 1))
        size_tilt = tilt["jump_size"][0]
        return stream.per_path(_in_deviations(self._tilted_law(), size_tilt) if self._is_differentiated else size_tilt)

    def _dates_score(self, counts_by_row: jax.Array) -> jax.Array:
        """Zero, with the slope of the log probability of the jumps' rows, which moves as the dates do."""
        shares = self.time_shares()
        change = ratio(shares - lax.stop_gradient(shares), lax.stop_gradient(shares))
        return total(change[:, None, None] * lax.stop_gradient(counts_by_row), (0, 1))
