"""What all sources of sized jumps share: their cells, their tilt and its weight."""

import math
from collections.abc import Iterator
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import lax

from jaxis.core.checks import NON_NEGATIVE, Number, check_type, show
from jaxis.core.limits import MAX_INTENSITY
from jaxis.core.record import Condition, number
from jaxis.noise.laws import JumpLaw
from jaxis.noise.poisson import Counting
from jaxis.noise.source import Tilt, step_lengths

JUMPS_A_PASS = 4  # each pass rewrites every cell, so it pays to bring several jumps
RANKED_JUMPS = 8  # of each source; later jumps never get Sobol dimensions


class Jumping(Counting, kw_only=False):
    """Columns of independent jump sources. The tilt changes how often they jump, and how far."""

    jumps: JumpLaw
    times: Number = number(NON_NEGATIVE, None, ndim=1)

    _tilt_kinds: ClassVar[tuple[str, ...]] = ("intensity", "jump_size")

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
    def _cells(self) -> tuple[int, int]:
        return 1 if self.times is None else len(self.times), math.prod(self.jumps.batch_shape)

    def _law(self) -> JumpLaw:
        """The law with each field as a column, which broadcasts against (sources, paths)."""
        return jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, self.jumps.batch_shape).reshape(-1, 1), self.jumps)

    def _tilted_law(self) -> JumpLaw:
        """The law that the size tilt applies to."""
        return self._law()

    def _expected_counts(self) -> jax.Array:
        lengths = jnp.ones(1) if self.times is None else step_lengths(self.times)
        return lengths[:, None] * self._law().intensity.T

    def _row_shares(self) -> jax.Array:
        return jnp.broadcast_to(self._shares()[:, None], self._cells)

    def _size_tilt(self, tilt: Tilt) -> jax.Array:
        return jnp.zeros((self._cells[1], 1)) if tilt.jump_size is None else tilt.jump_size.T

    def _neutral(self) -> Tilt:
        return super()._neutral()._replace(jump_size=jnp.zeros((1, self._cells[1])))

    def _log_weight_terms(self, tilt: Tilt) -> tuple[Any, Tilt]:
        offset, slopes = super()._log_weight_terms(tilt)
        if tilt.jump_size is None:
            return offset, slopes
        each_jump = self._tilted_law().log_mgf(tilt.jump_size.T).T
        each_jump = each_jump if slopes.intensity is None else each_jump + slopes.intensity
        return offset, Tilt(intensity=each_jump, jump_size=-tilt.jump_size)

    def _size_moments(self) -> tuple[jax.Array, jax.Array]:
        """The mean and the variance of one size."""
        law, zero = self._law(), self._size_tilt(Tilt())
        return jax.jvp(jax.grad(lambda s: law.log_mgf(s).sum()), (zero,), (jnp.ones_like(zero),))

    def _size_tilt_range(self) -> tuple[jax.Array, jax.Array, jax.Array]:
        law, (mean, variance) = self._law(), self._size_moments()
        # Sizes that barely vary have nothing to tilt, and their weight would be all rounding.
        varies = variance > 1e-6 * mean**2
        low, high = (jnp.where(varies, 0.98 * bound, 0.0).T for bound in law.tilt_range())
        return low, high, lax.rsqrt(jnp.where(varies, variance, 1.0)).T
