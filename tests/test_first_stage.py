"""u_n, Newton and Γ against the paper's formulas."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxis
from tests import exact
from tests.support import CALL, KEY, MERTON, PAPER, assert_agrees

A, B, MEANS = np.array([-0.8, 0.4]), np.array([0.3, -0.5]), np.array([1.0, 2.0])
NOISE = jaxis.Normal(2), jaxis.Poisson(MEANS)
OPTIMUM = np.append(A, MEANS * np.exp(B))


def exponential(normals, counts):
    return jnp.exp(jnp.array(A.tolist()) @ normals + jnp.array(B.tolist()) @ counts.astype(float))


def test_an_exponential_has_a_tilt_of_zero_variance():
    estimate = jaxis.expectation(KEY, exponential, *NOISE, method=PAPER)
    truth = np.exp(A @ A / 2 + MEANS @ np.expm1(B))
    assert_agrees(estimate, truth, max_stderr=1e-4 * truth)
    np.testing.assert_allclose(estimate.proposal.drift, A, atol=0.02)
    np.testing.assert_allclose(estimate.proposal.intensity, OPTIMUM[2:], rtol=0.02)


def test_autodiff_gives_the_papers_gradient_and_hessian(x64):
    pilot = jaxis.tune_expectation(KEY, exponential, *NOISE, method=PAPER, n_paths=1000).pilot
    normals, counts = np.split((np.asarray(pilot.statistics).T + np.asarray(pilot.centre))[:1000], 2, axis=1)
    drift, intensity = np.array([0.3, -0.2]), np.array([0.7, 2.5])
    terms = np.exp(2 * (normals @ A + counts @ B) - normals @ drift + counts @ np.log(MEANS / intensity))
    shares, scores = terms / terms.sum(), np.hstack([normals, counts / intensity])
    mean = shares @ scores
    hessian = np.diag([1, 1, *shares @ counts / intensity**2]) + (shares * scores.T) @ scores - np.outer(mean, mean)
    point = np.append(drift, intensity)
    value = drift @ drift / 2 + np.sum(intensity - MEANS) + np.log(terms.mean())
    assert jaxis.u_n(point, pilot) == pytest.approx(value, rel=1e-12)
    np.testing.assert_allclose(jax.jit(jax.grad(jaxis.u_n))(point, pilot), [*drift, 1, 1] - mean, rtol=1e-10)
    np.testing.assert_allclose(jax.jit(jax.hessian(jaxis.u_n))(point, pilot), hessian, rtol=1e-9)


def test_gamma_matches_the_scatter_over_keys():
    def tuned(key):
        tuning = jaxis.tune_expectation(key, exponential, *NOISE, method=PAPER, n_paths=8192)
        return tuning.parameters, tuning.covariance

    parameters, covariances = jax.jit(lambda keys: jax.lax.map(tuned, keys))(jax.random.split(KEY, 400))
    predicted = np.mean(covariances, axis=0)
    whitened = np.linalg.solve(np.linalg.cholesky(predicted), (np.asarray(parameters) - OPTIMUM).T)
    # An entry of a sample covariance of 400 has a standard error of at most sqrt(2 / 400).
    np.testing.assert_allclose(np.cov(whitened), np.eye(4), atol=4 * (2 / 400) ** 0.5)


def test_newton_damps_a_step_that_overshoots():
    # Full steps diverge from any start beyond 1.
    result = jaxis.newton(lambda x: jnp.sum(jnp.sqrt(1 + x**2)), [5.0, -3.0])
    assert result.converged
    np.testing.assert_allclose(result.parameters, 0, atol=1e-3)


def test_newton_rests_on_a_bound_and_reports_running_out_of_steps():
    def objective(x):
        return x[0] + (x[1] + 2) ** 2

    result = jaxis.newton(objective, [1.0, 1.0], lower=[0.1, -np.inf])
    assert result.converged
    np.testing.assert_allclose(result.parameters, [0.1, -2], atol=1e-4)
    cut_short = jaxis.newton(objective, [1.0, 1.0], lower=[0.1, -np.inf], max_steps=1)
    assert not cut_short.converged
    assert cut_short.iterations == 1


def test_a_users_matrices_reproduce_the_reduced_basis():
    times = np.array([0.1, 0.5, 2.0])
    option, lengths = jaxis.Asian(strike=100, kind="put", maturity=2, times=times), np.diff(times, prepend=0)
    basis = jaxis.Basis(drift=np.sqrt(lengths)[:, None], intensity=lengths[:, None])
    reduced, own = (jaxis.tune(KEY, MERTON, option, method=m) for m in (PAPER, jaxis.Method(basis=basis)))
    assert reduced.parameters[0] < 0  # a put's drift, which the printed algorithm would forbid
    np.testing.assert_allclose(own.parameters, reduced.parameters, rtol=1e-3)
    np.testing.assert_allclose(own.gamma, reduced.gamma, rtol=1e-2)
    np.testing.assert_allclose(reduced.proposal.drift, reduced.parameters[0] * np.sqrt(lengths), rtol=1e-5)
    np.testing.assert_allclose(reduced.proposal.intensity, reduced.parameters[1] * lengths, rtol=1e-5)


def test_a_proposal_is_reused_without_bias():
    whole = jaxis.price(KEY, MERTON, CALL, method=PAPER)
    again = jaxis.price(KEY, MERTON, CALL, method=PAPER, proposal=whole.proposal)
    assert again.value == pytest.approx(float(whole.value), rel=1e-5)
    assert again.diagnostics.pilot_rounds == 0
    other = exact.moved(MERTON, "jump_intensity", 1.0)
    reused = jaxis.price(KEY, other, CALL, method=PAPER, proposal=whole.proposal)
    assert_agrees(reused, exact.merton(other, 100, 1), max_stderr=0.3)


def test_a_pilot_in_which_nothing_pays_leaves_the_law_alone():
    far = jaxis.European(strike=200, maturity=1)
    estimate = jaxis.price(KEY, MERTON, far, method=jaxis.Method(n_pilot=16), n_paths=2**21)
    assert estimate.diagnostics.pilot_effective_size == 0
    assert not estimate.diagnostics.converged
    assert_agrees(estimate, exact.merton(MERTON, 200, 1), max_stderr=1e-3)


def test_an_intensity_with_no_paying_jump_stays_positive():
    def needs_no_jump(normal, count):
        return jnp.where(count == 0, jnp.exp(normal), 0.0)

    estimate = jaxis.expectation(KEY, needs_no_jump, jaxis.Normal(), jaxis.Poisson(1.0), method=PAPER)
    assert 0 < estimate.proposal.intensity[0] < 0.01
    assert estimate.diagnostics.converged
    assert_agrees(estimate, np.exp(-0.5), max_stderr=5e-4)
