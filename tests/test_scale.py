"""The tilt of the normals' variance."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxis
from tests.support import CALL, KEY, MERTON, assert_agrees

BOTH = jaxis.Method(tilt=("drift", "scale"))
LINEAR, SQUARE = np.array([0.5, -0.3], np.float32), np.array([0.1, -0.2], np.float32)


def exponential(g):
    return jnp.exp(jnp.sum(jnp.asarray(LINEAR, float) * g + jnp.asarray(SQUARE, float) * g**2))


def test_an_exponential_of_a_quadratic_has_a_tilt_of_zero_variance():
    variance = 1 / (1 - 2 * SQUARE)
    truth = np.prod(np.sqrt(variance) * np.exp(LINEAR**2 * variance / 2))
    estimate = jaxis.expectation(KEY, exponential, jaxis.Normal(2), method=BOTH)
    assert_agrees(estimate, truth, max_stderr=2e-4 * truth)
    np.testing.assert_allclose(estimate.proposal.scale, np.sqrt(variance), rtol=0.03)
    np.testing.assert_allclose(estimate.proposal.drift, LINEAR * variance, atol=0.03)
    assert "scale=" in repr(estimate.proposal)


def test_u_n_is_convex_in_drifts_and_scales():
    pilot = jaxis.tune_expectation(KEY, exponential, jaxis.Normal(2), method=BOTH, n_paths=1000).pilot
    points = np.random.default_rng(0).uniform([-2, -2, -0.45, -0.45], [2, 2, 0.45, 0.45], (20, 4))
    hessians = jax.jit(jax.vmap(jax.hessian(jaxis.u_n), (0, None)))(points.astype(np.float32), pilot)
    assert np.linalg.eigvalsh(hessians).min() > 0


def test_a_scale_alone_leaves_the_mean_and_keeps_the_variance_above_a_half():
    estimate = jaxis.expectation(KEY, lambda g: jnp.abs(g) < 0.1, jaxis.Normal(), method=jaxis.Method(tilt="scale"))
    assert_agrees(estimate, 2 * stats.norm.cdf(0.1) - 1, max_stderr=7e-4)
    assert estimate.proposal.drift == 0
    assert 0.5 < estimate.proposal.scale[0] ** 2 < 0.6


@pytest.mark.parametrize(
    ("size", "share"), [(4, 0.01), *(pytest.param(n, 0.004, marks=pytest.mark.slow) for n in (20, 100, 600))]
)
def test_the_far_tail_of_a_chi_square(size, share):
    level = jnp.asarray(stats.chi2.isf(1e-8, size), float)
    estimate = jaxis.expectation(KEY, lambda g: jnp.sum(g**2) > level, jaxis.Normal(size))
    assert_agrees(estimate, 1e-8, max_stderr=share * 1e-8)


def test_a_price_that_depends_on_how_far_many_assets_move():
    """The squared log returns, about their mean and over their variance, are a chi-square."""
    model, level = jaxis.BlackScholes(spot=[100] * 6, rate=0.02, sigma=0.2), float(stats.chi2.isf(1e-5, 6))
    option = jaxis.Payoff(fn=lambda path: jnp.sum(jnp.log(path[-1] / 100) ** 2) / 0.04 > level, maturity=1, n_steps=3)
    estimate = jaxis.price(KEY, model, option)
    assert_agrees(estimate, 1e-5 * np.exp(-0.02), max_stderr=1e-7)
    assert np.all(estimate.proposal.scale > 1.5)


def test_auto_leaves_the_variance_alone_where_that_does_not_pay():
    assert jaxis.price(KEY, MERTON, CALL).proposal.scale == 1
    for level in jnp.array([0.0, 5.0]):
        assert jaxis.expectation(KEY, lambda g, x=level: g > x, jaxis.Normal()).proposal.scale == 1
