"""The correlation between assets."""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxis.core.checks import Domain, Number, show
from jaxis.core.record import Condition, number
from jaxis.core.tree import is_traced
from jaxis.models.gaussian import GaussianModel
from jaxis.numerics.linalg import cholesky, diagonal, matmul

_SLACK = 1e-6  # for matrices that went through float32
_ENTRY = Domain("from -1 to 1", low=-1 - _SLACK, high=1 + _SLACK)


class CorrelatedModel(GaussianModel):
    """`correlation` is one number for all pairs, or a matrix."""

    correlation: Number = number(_ENTRY, 0.0, ndim=2)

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
                f"{np.linalg.eigvalsh(given)[0]:.3g}. Pass the nearest matrix that is."
            ),
        )

    def _correlations(self) -> jax.Array:
        """Symmetrised, so that a pair's derivative is shared evenly between its two entries."""
        return jnp.where(jnp.eye(self.n_assets, dtype=bool), 1.0, (self.correlation + self.correlation.T) / 2)

    def _mixing(self) -> jax.Array | None:
        return None if self.n_assets == 1 else cholesky(self._correlations())

    def fields_without_slope(self) -> Iterator[tuple[str, Any]]:
        """The root of a singular matrix has an infinite slope."""
        if (mixing := self._mixing()) is not None:
            yield "correlation", jnp.any(diagonal(mixing) == 0)


def _is_semi_definite(matrix: Number) -> Any:
    if not is_traced(matrix):
        return np.linalg.eigvalsh(matrix)[0] >= -_SLACK
    root = cholesky(matrix)
    return jnp.abs(matmul(root, root.T) - matrix) <= _SLACK**0.5
