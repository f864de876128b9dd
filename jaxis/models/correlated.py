"""The correlation between assets."""

import math
from collections.abc import Iterator
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxis.core.checks import Domain, Number, show
from jaxis.core.record import Condition, number, subtree
from jaxis.core.tree import is_traced
from jaxis.models.gaussian import GaussianModel
from jaxis.models.step_roots import step_roots
from jaxis.numerics.linalg import has_eigenvalues_above, pivoted_cholesky
from jaxis.numerics.special import ratio, safe_sqrt

# Errors in the entries move an eigenvalue by about their size times the root of the number of assets.
_SLACK = 1e-6  # in an entry, for matrices that went through float32
_SINGULAR_WITHIN = 16  # units of rounding in an entry
_NEARLY_SINGULAR = 1e-3  # a least eigenvalue, of which float32 holds only four digits
_ENTRY = Domain("from -1 to 1", low=-1 - _SLACK, high=1 + _SLACK)


class CorrelatedModel(GaussianModel):
    """`correlation` is one number for all pairs, or a matrix."""

    correlation: Number = number(_ENTRY, 0.0, ndim=2)
    _exact_root: Number = subtree(init=False, repr=False)

    def _check_structure(self) -> None:
        super()._check_structure()
        if self.correlation.shape not in ((), (square := (self.n_assets,) * 2)):
            raise ValueError(
                f"`correlation` must be one number or a matrix of shape {square}, to match `spot`; "
                f"got shape {self.correlation.shape}."
            )

    def _conditions(self) -> Iterator[Condition]:
        yield from super()._conditions()
        given = self.correlation
        if given.ndim == 0:
            yield Condition(
                given * (self.n_assets - 1) >= -1 - _SLACK,
                lambda: (
                    f"One `correlation` for all pairs of {self.n_assets} assets must be at least "
                    f"{-1 / (self.n_assets - 1):.4g} to be positive semi-definite, got {show(given)}."
                ),
            )
            return
        yield Condition(abs(given - given.T) <= _SLACK, lambda: f"`correlation` must be symmetric, got {show(given)}.")
        yield Condition(
            abs(given.diagonal() - 1) <= _SLACK,
            lambda: (
                f"`correlation` must have ones on its diagonal, got {show(given.diagonal())}. "
                "Divide a covariance by the volatilities."
            ),
        )
        yield Condition(
            _is_semi_definite(given),
            lambda: (
                "`correlation` must be positive semi-definite, but has the eigenvalue "
                f"{_least_eigenvalue(given):.3g}. Pass the nearest matrix that is."
            ),
        )

    def for_option(self, maturity: Number, n_dates: int) -> Self:
        """float32 would change what 0.999999 leaves to a spread by 1%. So such a root is taken in float64, if known."""
        if self.n_assets == 1 or is_traced(self.correlation) or not self.has_built_in_law:
            return self
        given = np.asarray(self.correlation, np.float64)
        matrix = np.where(np.eye(self.n_assets, dtype=bool), 1.0, (given + given.T) / 2)
        values, vectors = np.linalg.eigh(matrix)
        if values[0] > _NEARLY_SINGULAR:
            return self
        if values[0] > self._least_definite() / 2:
            return self._replace(_exact_root=np.linalg.cholesky(matrix))
        return self._replace(_exact_root=(vectors * np.sqrt(np.maximum(values, 0.0)))[:, ::-1])

    def _least_definite(self) -> float:
        return _SINGULAR_WITHIN * float(jnp.finfo(jnp.result_type(float)).eps) * math.sqrt(self.n_assets)

    def _correlation_matrix(self) -> jax.Array:
        """Symmetrised, so that a pair's derivative is shared evenly between its two entries."""
        return jnp.where(jnp.eye(self.n_assets, dtype=bool), 1.0, (self.correlation + self.correlation.T) / 2)

    def _common_correlation(self) -> jax.Array | None:
        """The correlation of every pair, if the shapes say that there is only one."""
        if self.correlation.ndim == 0:
            return jnp.asarray(self.correlation, float)
        return self._correlation_matrix()[0, 1] if self.n_assets == 2 else None

    def _is_definite(self) -> jax.Array:
        """Whether the least eigenvalue is clear of rounding."""
        least = self._least_definite()
        if (common := self._common_correlation()) is None:
            return has_eigenvalues_above(self._correlation_matrix(), least)
        return jnp.minimum(1 - common, 1 + (self.n_assets - 1) * common) > least

    def correlation_root(self) -> jax.Array | None:
        """The `mixing` of `GaussianSteps`; None for one asset.

        It is lower triangular just when the correlation is definite, so likelihood ratios refuse any other.
        """
        if self.n_assets == 1:
            return None
        is_definite = self._is_definite()
        if (common := self._common_correlation()) is None:
            root = pivoted_cholesky(self._correlation_matrix(), in_order=is_definite)
        else:
            root = _common_root(common, self.n_assets)
        root = jnp.where(is_definite, root, _off_triangular(root))
        return root if self._exact_root is None else self._exact_root + (root - lax.stop_gradient(root))

    def covariance_roots(self, integrals: jax.Array) -> jax.Array:
        """The same for moving volatilities, from the integral over each step of their products, by pair."""
        return step_roots(self._correlation_matrix(), self._is_definite(), integrals)

    def fields_without_slope(self) -> Iterator[tuple[str, jax.Array]]:
        """The root of a singular matrix has an infinite slope."""
        if self.n_assets > 1:
            yield "correlation", ~self._is_definite()


def _is_semi_definite(matrix: np.ndarray | jax.Array) -> np.bool_ | jax.Array:
    """Up to rounding. A traced matrix is allowed more, so that what passed the constructor passes again."""
    slack = _SLACK * math.sqrt(len(matrix))
    if is_traced(matrix):
        return has_eigenvalues_above(jnp.asarray(matrix + matrix.T) / 2, -2 * slack)
    return _least_eigenvalue(matrix) >= -slack


def _least_eigenvalue(matrix: np.ndarray | jax.Array) -> np.float64:
    matrix = np.asarray(matrix, np.float64)
    return np.linalg.eigvalsh((matrix + matrix.T) / 2)[0]


def _common_root(correlation: jax.Array, size: int) -> jax.Array:
    """The Cholesky root for one correlation of all pairs, in closed form."""
    rows, k = jnp.arange(size, dtype=float)[:, None], jnp.arange(size, dtype=float)[None, :]
    # Given k assets, each other has this variance left, and any two have this correlation.
    variance = jnp.where(k == 0, 1.0, (1 - correlation) * ratio(1 + k * correlation, 1 + (k - 1) * correlation))
    partial = ratio(correlation, 1 + k * correlation)
    return safe_sqrt(variance) * jnp.where(rows > k, partial, jnp.where(rows == k, 1.0, 0.0))


def _off_triangular(root: jax.Array) -> jax.Array:
    """Another root of the same matrix, with the first asset's own column above the diagonal."""
    return jnp.roll(root, 1, axis=-1)
