import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.test_util import check_grads

from jaxis.numerics.linalg import cholesky, has_eigenvalues_above, pivoted_cholesky, unrolled_cholesky
from jaxis.runtime.promotion import standard_promotion


@pytest.mark.parametrize("size", [3, 11], ids=["unrolled", "looped"])
@standard_promotion()
def test_cholesky_and_its_slopes_are_right_for_a_batch(x64, size):
    factors = np.random.default_rng(0).normal(size=(2, size, size))
    factorise = cholesky if size > 8 else lambda matrices: unrolled_cholesky(jnp.moveaxis(matrices, 0, -1))
    root = jax.jit(lambda a: factorise(a @ a.mT + jnp.eye(size)))
    np.testing.assert_allclose(root(factors), np.linalg.cholesky(factors @ factors.mT + np.eye(size)), atol=1e-12)
    check_grads(root, (factors,), order=1)


@standard_promotion()
def test_a_pivoted_root_and_its_slopes_are_right_for_a_singular_batch(x64):
    @jax.jit
    def root(factors):
        factors /= jnp.linalg.norm(factors, axis=-1, keepdims=True)
        return pivoted_cholesky(factors @ factors.mT)

    factors = np.random.default_rng(0).normal(size=(2, 5, 3))
    found, unit = np.asarray(root(factors)), factors / np.linalg.norm(factors, axis=-1, keepdims=True)
    np.testing.assert_allclose(found @ found.mT, unit @ unit.mT, atol=1e-14)
    check_grads(jax.jit(lambda factors: root(factors)[..., :3]), (factors,), order=1, modes=["rev"], eps=1e-6)


@standard_promotion()
def test_the_least_eigenvalue_is_bracketed():
    random, test = np.random.default_rng(0), jax.jit(has_eigenvalues_above)
    for _ in range(20):
        matrix = np.corrcoef(random.normal(size=(10, 15)))
        least = np.linalg.eigvalsh(matrix)[0]
        assert test(matrix, least - 1e-5) and not test(matrix, least + 1e-5)
