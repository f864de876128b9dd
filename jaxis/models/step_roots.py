"""The root of each step's covariance, for correlated assets whose volatilities move.

A symmetric matrix is held *by pair*: entry `gap * n + i` is that of the assets `i` and `(i + gap) % n`,
for gaps up to half of the `n` assets. So the diagonal comes first, and next to nothing is held twice.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxis.numerics.linalg import cholesky, diagonal, matmul, pivoted_cholesky, unrolled_cholesky
from jaxis.numerics.special import ratio, safe_sqrt

_SAME_WITHIN = 4  # units of rounding, between 1 and the overlap of two volatilities that move in proportion
_MOST_UNROLLED = 8  # assets
_Pair = tuple[jax.Array, jax.Array]


def assets_of_pairs(n: int) -> tuple[np.ndarray, np.ndarray]:
    gaps, first = np.indices((n // 2 + 1, n)).reshape(2, -1)
    return first, (first + gaps) % n


def _places(n: int) -> np.ndarray:
    """Of each entry of the matrix among the pairs."""
    rows, columns = np.indices((n, n))
    return np.minimum((columns - rows) % n * n + rows, (rows - columns) % n * n + columns)


@jax.custom_jvp
def pairs_of(values: jax.Array) -> _Pair:
    """From a value for each asset on the last axis, those of each pair's first asset and of its second."""
    *rest, n = values.shape
    n_gaps = n // 2 + 1
    repeated = jnp.broadcast_to(values[..., None, :], (*rest, n_gaps + 2, n)).reshape(*rest, -1)
    # Rows that are one too long each start one asset later. A gather would say the same, and run slower.
    shifted = repeated[..., : n_gaps * (n + 1)].reshape(*rest, n_gaps, n + 1)[..., :n]
    return repeated[..., : n_gaps * n], shifted.reshape(*rest, -1)


@pairs_of.defjvp
def _slopes_of_pairs(primals: tuple[jax.Array], changes: tuple[jax.Array]) -> tuple[_Pair, _Pair]:
    """As products, since a slice's way back is a padding, which a CPU does not vectorise."""
    n = primals[0].shape[-1]
    picks = jnp.eye(n, dtype=primals[0].dtype)
    first, second = (matmul(changes[0], picks[:, assets]) for assets in assets_of_pairs(n))
    return pairs_of(*primals), (first, second)


def step_roots(correlation: jax.Array, is_definite: jax.Array, integrals: jax.Array) -> jax.Array:
    """The `mixing` of `GaussianSteps`, from the integral over each step of each pair's product of volatilities."""
    # Scaled to a unit diagonal, no step's covariance has a smaller eigenvalue than the correlation (Schur).
    return lax.cond(is_definite, _definite_roots, _singular_roots, correlation, integrals)


def _definite_roots(correlation: jax.Array, integrals: jax.Array) -> jax.Array:
    places = _places(len(correlation))
    if len(correlation) > _MOST_UNROLLED:
        return cholesky(correlation[None] * integrals[:, places])
    by_pair = jnp.unstack(integrals * correlation[assets_of_pairs(len(places))], axis=1)
    return unrolled_cholesky([[by_pair[place] for place in row] for row in places])


def _singular_roots(correlation: jax.Array, by_pair: jax.Array) -> jax.Array:
    """Slower: each step of each path has its own order of pivots. None is triangular, so likelihood ratios refuse."""
    integrals = by_pair[:, _places(len(correlation))]
    deviations = safe_sqrt(diagonal(integrals))
    inverses = ratio(1.0, deviations)
    overlaps = integrals * inverses[:, :, None] * inverses[:, None, :]
    # Rounding here would swamp the 1e-6 that a correlation of 0.999999 leaves to a spread.
    overlaps = jnp.where(overlaps > 1 - _SAME_WITHIN * float(jnp.finfo(overlaps.dtype).eps), 1.0, overlaps)
    return deviations[:, :, None] * jnp.roll(pivoted_cholesky(correlation[None] * overlaps), 1, axis=-1)
