"""Jumps whose sizes are a mixture of exponentials, or gamma."""

from collections.abc import Callable
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxis.core.checks import Number
from jaxis.core.record import subtree
from jaxis.noise.compound import CompoundPoisson
from jaxis.noise.laws import JumpLaw
from jaxis.numerics.gamma import GammaQuantiles
from jaxis.runtime.fusion import stored, total

_LEAST_LEVEL, _NO_JUMPS = 2e-10, 1e-18


class GammaJumps(JumpLaw):
    """One source, whose size is a gamma draw times one of the `scales`, which fall, each with its share.

    If the gamma's `shape` is not 1, the first scale has the whole share.
    """

    shares: Number = subtree()
    scales: Number = subtree()
    shape: Number = subtree()
    quantiles: GammaQuantiles = subtree()

    @classmethod
    def sharing(cls, shape: jax.Array, sources: list[tuple[jax.Array, jax.Array]]) -> list[Self]:
        """A law for each source, from the intensities of its scales, and those."""
        common = {"shape": shape, "quantiles": GammaQuantiles.of(lax.stop_gradient(shape))}
        return [
            cls.unchecked(common | {"intensity": own.sum(), "shares": own / (own.sum() + _NO_JUMPS), "scales": scales})
            for own, scales in sources
        ]

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return np.shape(self.intensity)

    def map_fields(self, change: Callable[[jax.Array], jax.Array]) -> Self:
        return self._replace(intensity=change(self.intensity))

    def quantile(self, below: jax.Array, above: jax.Array, tilt: jax.Array) -> jax.Array:
        """One uniform picks the scale, and what is left of it the draw. So this jumps as the shares move."""
        shares, scales = (x.reshape(-1, *[1] * tilt.ndim) for x in (self.shares, self.scales))
        stretches = 1 / (1 - tilt * scales)
        weights, scales = jnp.unstack(stored(shares * stretches)), jnp.unstack(stored(scales * stretches))
        level, start = above * sum(weights), jnp.zeros(())
        chosen = [level, weights[0], scales[0]]
        for earlier, weight, scale in zip(weights[:-1], weights[1:], scales[1:], strict=True):
            start = start + earlier
            pairs = zip((level - start, weight, scale), chosen, strict=True)
            chosen = [jnp.where(level > start, new, old) for new, old in pairs]
        left = jnp.clip(chosen[0] / chosen[1], _LEAST_LEVEL, 1 - jnp.finfo(above.dtype).eps)
        return chosen[2] * lax.cond(
            self.shape == 1,
            lambda: -jnp.log(left),
            lambda: self.shape * jnp.exp(self.quantiles.log_over_shape(1 - left, left)),
        )

    def log_mgf(self, s: jax.Array) -> jax.Array:
        steps = jnp.asarray(s)[..., None] * self.scales
        return self.shape * jnp.log1p(jnp.sum(self.shares * steps / (1 - steps), axis=-1))

    def tilt_range(self) -> tuple[Number, Number]:
        return -np.inf, 1 / self.scales[0]

    def log_density(self, size: jax.Array) -> jax.Array:
        shares, rates = (x.reshape(-1, *[1] * size.ndim) for x in (self.shares, 1 / self.scales))
        mixture = jnp.log(total(shares * rates * jnp.exp((rates[0] - rates) * size), (0,))) - rates[0] * size
        return mixture + (self.shape - 1) * jnp.log(rates[0] * size) - lax.lgamma(self.shape)


class GammaJumpSums(CompoundPoisson, kw_only=False):
    """Of `GammaJumps`, whose derivatives must hold the sizes still."""

    def for_derivatives(self) -> Self:
        return super().for_derivatives()._replace(_is_scored=True)
