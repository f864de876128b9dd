"""The law of several prices, given the paths of their square-root variances.

The prices' Brownian motions `B` have the correlation that is asked for, and each variance is driven by
`W = rho B + sqrt(1 - rho**2) Z`, where `Z` is independent of all else (Dimitroff, Lorenz and Szimayer 2011).
A price's *own* noise, `B - rho W`, is independent of its own variance, so each asset alone keeps its law. But it is
not independent of the other variances. Given them all it is still normal, with a mean and a smaller covariance.
"""

from collections.abc import Sequence
from typing import ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxis.models.square_root import Dynamics
from jaxis.models.step_roots import assets_of_pairs, pairs_of
from jaxis.noise.continuous import Normal
from jaxis.numerics.linalg import cholesky, matmul, matvec, solve_transposed
from jaxis.numerics.special import positive_part
from jaxis.runtime.fusion import stored

_LEAST_OWN_SHARE = 1e-5  # of a variance's motion, which keeps their correlation definite
_LEAST_INTEGRAL = 1e-16


class SpareNormal(Normal, kw_only=False):
    """For the few steps from near 0, which are worth neither a tilt nor Sobol points."""

    tilt_kinds: ClassVar[tuple[str, ...]] = ()

    def sobol_ranks(self) -> np.ndarray:
        return np.array([np.inf])


class Coupling(NamedTuple):
    """Below, the normals are those of the variances' sub-steps, with a column for each asset."""

    vol_of_vol: jax.Array
    root: jax.Array  # of the normals' correlation
    excess_precision: jax.Array  # the inverse of that correlation, less the identity
    regression: jax.Array  # of the prices' own noise on the normals
    residual: jax.Array  # by pair, the covariance of what that leaves, less the own noise's variance

    @classmethod
    def of(cls, correlation: jax.Array, dynamics: Dynamics) -> Self:
        own, identity = 1 - dynamics.correlation**2, jnp.eye(len(correlation))
        rho = dynamics.correlation * jnp.where(own < _LEAST_OWN_SHARE, 1 - _LEAST_OWN_SHARE, 1.0)
        between = correlation - identity
        root = cholesky(identity + rho[:, None] * between * rho)
        whitening = solve_transposed(root, identity)  # the inverse of the root
        loadings = matmul(own[:, None] * between * rho, whitening.T)
        residual = own[:, None] * between * own - matmul(loadings, loadings.T)
        return cls(
            vol_of_vol=dynamics.vol_of_vol,
            root=root,
            excess_precision=matmul(whitening.T, whitening) - identity,
            regression=matmul(loadings, whitening),
            residual=residual[assets_of_pairs(len(correlation))],
        )

    def correlate(self, independent: jax.Array) -> jax.Array:
        return matmul(independent, self.root.T)

    def pulls(self, normals: jax.Array) -> jax.Array:
        """The mean of each price's own noise in each sub-step, for a unit of time and of variance."""
        return matmul(normals, self.regression.T)

    def nudged(
        self, nudge: jax.Array, normal: jax.Array, pull: jax.Array, score: jax.Array
    ) -> tuple[jax.Array, jax.Array]:
        """A scored sub-step moves its normal, and so the other prices, and the density of the normals' copula."""
        of_copula = -jnp.sum(nudge * matvec(self.excess_precision, normal))
        return pull + matvec(self.regression, nudge), score + of_copula

    def terms(self, integral: jax.Array, residual: jax.Array, pull: jax.Array) -> tuple[jax.Array, jax.Array]:
        """What a sub-step adds to the mean of each price's own noise, and to its overlap with each other's.

        Only the mean volatility of a sub-step is shared with other assets, as its swings about that mean are not.
        With the root of the integral in its place, the error in a covariance would be of first order in the step.
        """
        integral = positive_part(integral)
        swings = 0.75 * self.vol_of_vol**2 * residual
        deviation = stored(integral * lax.rsqrt(integral + swings + _LEAST_INTEGRAL))
        return deviation * pull, jnp.multiply(*pairs_of(deviation))

    def given_variances(
        self, sums: Sequence[jax.Array], log_stretch: jax.Array, variances: jax.Array
    ) -> tuple[jax.Array, jax.Array]:
        """The mean of the own noise between dates, and its covariances by pair.

        They follow from the sums of `terms`, and the variances that each asset would have alone.
        """
        (shift, overlaps), stretch, n_assets = sums, stored(jnp.exp(log_stretch / 2)), variances.shape[1]
        alone = jnp.where(jnp.arange(overlaps.shape[1]) < n_assets, pairs_of(variances)[0], 0.0)
        return stretch * shift, alone + self.residual * overlaps * jnp.multiply(*pairs_of(stretch))
