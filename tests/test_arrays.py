"""`expectation` with `params`, and of a function that returns an array."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxis
from tests.support import CRUDE, KEY, PAPER, assert_agrees, compilations

slow = pytest.mark.slow
TAILS = 10.0 ** -np.arange(1, 10)
LEVELS = stats.norm.isf(TAILS)
NEAR = jnp.array([-1.0, 0.0, 1.5])


def ladder(levels, key=KEY, **settings):
    return jaxis.expectation(key, lambda g, x: g > x, jaxis.Normal(), params=levels, **settings)


def stop_loss(levels, scale=1.0, **settings):
    def excess(g, params):
        return jnp.maximum(params["scale"] * g - params["levels"], 0)

    params = {"levels": levels, "scale": scale}
    return jaxis.expectation(KEY, excess, jaxis.Normal(), params=params, continuous=True, **settings)


def test_one_run_serves_a_ladder_from_a_tenth_to_a_billionth():
    estimate = ladder(LEVELS)
    assert_agrees(estimate, TAILS, max_stderr=0.003 * TAILS)
    low, high = estimate.confidence_interval()
    assert {x.shape for x in (low, high, estimate.ok, estimate.variance, estimate.diagnostics.variance_gain)} == {(9,)}
    assert repr(estimate).count("±") == 9
    assert repr(pickle.loads(pickle.dumps(estimate))) == repr(estimate)


def test_new_params_compile_nothing_and_a_proposal_serves_them():
    first = ladder(LEVELS)
    with compilations() as compiled:
        again = ladder(jnp.asarray(LEVELS - 0.25), proposal=first.proposal)
    assert "jit(run_blocks)" not in compiled
    assert_agrees(again, stats.norm.sf(LEVELS - 0.25), max_stderr=0.015 * TAILS)
    assert_agrees(ladder(3, proposal=first.proposal), stats.norm.sf(3), max_stderr=3e-6)


def test_every_entry_meets_the_tolerance():
    assert_agrees(ladder(LEVELS, rel_tol=5e-4), TAILS, max_stderr=2.6e-4 * TAILS)


@slow
def test_the_bars_of_a_ladder_are_honest():
    runs = [ladder(LEVELS, key) for key in jax.random.split(KEY, 40)]
    errors = np.array([np.abs(run.value - TAILS) / run.stderr for run in runs])
    assert np.mean(errors < 2.04) > 0.92
    assert 0.5 < errors.mean() < errors.max() < 4.5


def test_each_entry_has_its_own_status():
    def entries(g):
        return jnp.array([[g**2, 0 * g], [jnp.log(g), g > 4]], float)

    with pytest.warns(jaxis.UnreliableEstimateWarning) as caught:
        estimate = jaxis.expectation(KEY, entries, jaxis.Normal())
    Status = jaxis.Status
    assert estimate.status.tolist() == [[Status.OK, Status.NO_PAYING_PATHS], [Status.NONFINITE, Status.OK]]
    assert ["at [1, 0] (NONFINITE)" in str(warning.message) for warning in caught] == [True, False]
    good, truth = jaxis.Measurement(value=np.diag(estimate.value), stderr=np.diag(estimate.stderr)), [1, 3.167124e-5]
    assert_agrees(good, truth, max_stderr=0.002 * np.array(truth))


def test_the_jacobian_in_params():
    by_level, by_scale = jax.jacrev(lambda *params: stop_loss(*params).value, (0, 1))(NEAR, 1.0)
    np.testing.assert_allclose(by_level, -np.diag(stats.norm.sf(NEAR)), rtol=2e-3)
    np.testing.assert_allclose(by_scale, stats.norm.pdf(NEAR), rtol=2e-3)


def test_a_derivative_in_params_needs_a_continuous_function():
    with pytest.raises(NotImplementedError, match="continuous=True"):
        jax.jacfwd(lambda levels: ladder(levels).value)(NEAR)


@pytest.mark.parametrize(
    ("f", "error"),
    [(lambda g: (g, g), TypeError), (lambda g: g[:0], ValueError), (lambda g: g.astype(complex), TypeError)],
)
def test_what_is_no_real_array_is_refused(f, error):
    with pytest.raises(error, match="`f` must return"):
        jaxis.expectation(KEY, f, jaxis.Normal(2))


@slow
def test_many_entries_have_derivatives_in_the_noise_forwards():
    counts = np.arange(20)

    def tails(mean):
        return jaxis.expectation(KEY, lambda n, k: n > k, jaxis.Poisson(mean), params=counts).value

    errors = jax.jacfwd(tails)(5.0) - stats.poisson.pmf(counts, 5)
    np.testing.assert_array_less(np.abs(errors), 0.01 * stats.poisson.sf(counts, 5))


@slow
@pytest.mark.parametrize("method", ["auto", PAPER, CRUDE], ids=["auto", "paper", "crude"])
def test_arrays_under_jit_vmap_and_on_a_mesh(method):
    def truth(levels):
        return stats.norm.pdf(levels) - np.asarray(levels) * stats.norm.sf(levels)

    plain, mesh = stop_loss(NEAR, method=method), jax.sharding.Mesh(np.array(jax.devices()), "paths")
    assert_agrees(plain, truth(NEAR), max_stderr=0.005)
    spread = stop_loss(NEAR, method=method, mesh=mesh, progress=True)
    np.testing.assert_array_less(np.abs(spread.value - plain.value), 0.2 * plain.stderr + 1e-6)
    both = jnp.stack([NEAR, NEAR + 0.5])
    mapped = jax.jit(jax.vmap(lambda levels: stop_loss(levels, method=method, abs_tol=0.01)))(both)
    assert_agrees(mapped, truth(both), max_stderr=0.0052)


@slow
def test_ladders_on_two_sides_and_on_many_normals():
    sides = jaxis.expectation(KEY, lambda g, x: jnp.stack([g[0] > x, g[1] < -x]), jaxis.Normal(3), params=LEVELS)
    assert_agrees(sides, TAILS, max_stderr=0.02 * TAILS)
    radii = jaxis.expectation(KEY, lambda g, x: g @ g > x, jaxis.Normal(10), params=stats.chi2.isf(TAILS, 10))
    assert_agrees(radii, TAILS, max_stderr=0.012 * TAILS)


@slow
def test_the_first_stage_alone_takes_params_and_arrays():
    tuning = jaxis.tune_expectation(KEY, lambda g, x: g > x, jaxis.Normal(), params=LEVELS)
    assert_agrees(ladder(LEVELS, proposal=tuning.proposal), TAILS, max_stderr=0.003 * TAILS)
