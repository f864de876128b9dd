"""Sums of jumps whose sizes have no moment function, and so no Esscher tilt.

Such a sum is large because one of its jumps is. The jumps whose sizes lie in a band of quantiles are a compound Poisson
source of their own, independent of the rest. So the tails are cut into ever rarer bands, and the tilt of each band's
intensity draws large jumps more often while it leaves the many small ones alone.
"""

from collections.abc import Callable
from typing import Self, TypeGuard

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxis.core.record import subtree
from jaxis.noise.compound import CompoundPoisson
from jaxis.noise.laws import JumpLaw
from jaxis.noise.poisson import NEVER
from jaxis.noise.source import Source

_N_BANDS = 8  # in each tail
_MOST_BANDED = 16  # sources side by side; the bands of more would be too many to tune
_WIDEST_TAIL = 0.1
_BORROWED = 0.25  # of a band's own jumps; see `_Tails`
_FEWEST_JUMPS = 2 * NEVER  # in the last band, which has no end. It is still tuned, so an infinite variance shows


class _Part(JumpLaw):
    """Some of a law's jumps."""

    law: JumpLaw = subtree()
    cuts: tuple[jax.Array, ...] = subtree()

    @classmethod
    def of(cls, law: JumpLaw, share: jax.Array, *cuts: jax.Array) -> Self:
        return cls.unchecked({"intensity": law.intensity * share, "law": law, "cuts": cuts})

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return np.shape(self.intensity)

    def map_fields(self, change: Callable[[jax.Array], jax.Array]) -> Self:
        cuts = tuple(map(change, self.cuts))
        return self._replace(intensity=change(self.intensity), law=self.law.map_fields(change), cuts=cuts)

    def log_density(self, size: jax.Array) -> jax.Array:
        """Up to a constant. Where sizes are held still so is the part, and its intensity moves with this density."""
        return self.law.log_density(size)


class _Bulk(_Part):
    """All but an equal share at each end."""

    def quantile(self, below: jax.Array, above: jax.Array, tilt: jax.Array) -> jax.Array:
        (tail,) = self.cuts
        return self.law.quantile(tail + (1 - 2 * tail) * below, tail + (1 - 2 * tail) * above, tilt)


class _Tails(_Part):
    """Bands, whose edges are shares of the law counted from its nearer end.

    Each also takes a few jumps from the next band inwards, so that its tilt draws those too. Two of them may do what
    one of its own does, too seldom for a pilot to see and yet often enough to matter.
    """

    def quantile(self, below: jax.Array, above: jax.Array, tilt: jax.Array) -> jax.Array:
        is_upper, own_share, outer, inner, next_inner = self.cuts
        is_own = above <= own_share
        place = jnp.where(is_own, above / own_share, below / (1 - own_share))
        beyond = jnp.where(is_own, outer + (inner - outer) * place, next_inner - (next_inner - inner) * place)
        return self.law.quantile(jnp.where(is_upper, 1 - beyond, beyond), jnp.where(is_upper, beyond, 1 - beyond), tilt)


def needs_bands(source: Source) -> TypeGuard[CompoundPoisson]:
    return isinstance(source, CompoundPoisson) and not source.jumps.has_log_mgf and source.cells[1] <= _MOST_BANDED


def in_bands(source: CompoundPoisson) -> tuple[CompoundPoisson, CompoundPoisson]:
    """The bulk, and the tails. Those have a last axis for the bands: the lower from the inside out, then the upper."""
    shape = source.jumps.batch_shape
    law = source.jumps.map_fields(lambda field: jnp.broadcast_to(field, shape))
    expected = lax.stop_gradient(law.intensity * source.horizon())[..., None]
    first = jnp.minimum(1 / expected, _WIDEST_TAIL)
    fall = jnp.minimum((_FEWEST_JUMPS / (expected * first)) ** (1 / (_N_BANDS - 1)), 0.5)
    bands = np.arange(_N_BANDS)
    inner = first * fall**bands
    outer = jnp.where(bands < _N_BANDS - 1, inner * fall, 0.0)
    borrowed = jnp.where(bands > 0, _BORROWED * (inner - outer), 0.0)
    own = inner - outer - jnp.roll(borrowed, -1, axis=-1)
    share, *cuts = (jnp.tile(x, 2) for x in (own + borrowed, own / (own + borrowed), outer, inner, inner / fall))
    is_upper = jnp.broadcast_to(np.arange(2 * _N_BANDS) >= _N_BANDS, share.shape)
    bulk = _Bulk.of(law, 1 - 2 * first[..., 0], first[..., 0])
    tails = _Tails.of(law.map_fields(lambda field: field[..., None]), share, is_upper, *cuts)
    return source._replace(jumps=bulk), source._replace(jumps=tails)
