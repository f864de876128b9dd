import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.test_util import check_grads

from jaxis.numerics.linalg import cholesky


@pytest.mark.parametrize("size", [3, 11], ids=["unrolled", "looped"])
def test_cholesky_and_its_slopes_are_right_for_a_batch(x64, size):
    factors = np.random.default_rng(0).normal(size=(2, size, size))
    root = jax.jit(lambda a: cholesky(a @ a.mT + jnp.eye(size)))
    np.testing.assert_allclose(root(factors), np.linalg.cholesky(factors @ factors.mT + np.eye(size)), atol=1e-12)
    check_grads(root, (factors,), order=1)
