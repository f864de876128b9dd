"""The paper's 21 contracts and the published prices. `make references` runs them all."""

import jax
import numpy as np
import pytest
from scipy import stats

import jaxis
from jaxis.demo.cases import build, paper_cases
from tests.support import CRUDE, KEY, PAPER, PUBLISHED, assert_agrees

QUICK = ("table4", "table5")
QUICK_PUBLISHED = ("merton-haug", "merton-cantarutti", "merton-mathworks", "bs-spread", "bs-worst-of")


def cases(all_cases, quick):
    marks = {True: (), False: pytest.mark.slow}
    return [pytest.param(c, id=c["id"], marks=marks[c["id"].startswith(quick)]) for c in all_cases]


def assert_reference(estimate, case):
    bound = 0.015 * case["price"] + 0.005
    assert_agrees(estimate, case["price"], tolerance=case["tolerance"], max_stderr=bound)


@pytest.mark.parametrize("case", cases(paper_cases(), ("table5",)))
def test_the_papers_prices_and_variances(case):
    model, option, is_heavy = build(case["model"]), build(case["option"]), case["id"].startswith("table1")
    expected = {CRUDE: case["variance"]["crude"]}
    for basis in case["variance"].keys() - {"crude"}:
        for mode, variance in case["variance"][basis].items():
            expected[jaxis.Method(tilt=mode.split("+"), basis=basis)] = variance
    keys, n_paths = jax.random.split(KEY, 9), 2**21 if is_heavy else 2**18
    for method, variance in expected.items():
        tuned = jaxis.price(keys[0], model, option, method=method, n_paths=n_paths)
        assert_reference(tuned, case)
        assert tuned.diagnostics.converged
        assert tuned.diagnostics.iterations <= (8 if method.basis == "reduced" else 12)

        runs = [
            jaxis.price(key, model, option, method=method, n_paths=n_paths, proposal=tuned.proposal) for key in keys[1:]
        ]
        variances = [run.variance for run in runs]
        measured = jaxis.Measurement(value=np.mean(variances), stderr=stats.sem(variances))
        uncertainty = (0.1 if is_heavy else 0.03) * variance  # of the reference
        assert_agrees(measured, variance, tolerance=uncertainty, max_stderr=uncertainty)


@pytest.mark.parametrize("case", cases(paper_cases(), QUICK))
def test_the_papers_prices_by_auto(case):
    estimate = jaxis.price(KEY, build(case["model"]), build(case["option"]))
    assert_reference(estimate, case)
    assert estimate.variance < case["variance"]["reduced"]["drift+intensity"]


@pytest.mark.parametrize("method", [PAPER, "auto"], ids=["paper", "auto"])
@pytest.mark.parametrize("case", cases(PUBLISHED, QUICK_PUBLISHED))
def test_published_prices(case, method):
    assert_reference(jaxis.price(KEY, build(case["model"]), build(case["option"]), method=method), case)


@pytest.mark.slow
def test_the_printed_table_5_when_a_sources_jumps_share_one_size():
    """arXiv 1307.2218, table 5, strike -10: price 10.21, Var 60, VarG 41, VarP 48, VarGP 29."""
    root = np.linalg.cholesky(0.3 + 0.7 * np.eye(10))
    weights, drift = np.repeat([0.1, -0.1], 5), 0.05 - 0.02 - 2 * np.expm1(0.1 + 0.005)

    def payoff(normals, counts, uniforms):
        jumps = counts.astype(float) * (0.1 + 0.1 * jax.scipy.special.ndtri(uniforms))
        prices = 100 * jax.numpy.exp(drift + 0.2 * root @ normals + jumps[:10] + jumps[10])
        return np.exp(-0.05) * jax.nn.relu(prices @ weights + 10)

    noise = jaxis.Normal(10), jaxis.Poisson(np.ones(11)), jaxis.Uniform(11)
    for tilt, printed in {(): 60, ("drift",): 41, ("intensity",): 48, ("drift", "intensity"): 29}.items():
        estimate = jaxis.expectation(KEY, payoff, *noise, method=jaxis.Method(tilt=tilt), n_paths=2**19)
        # The printed price has the error of 50,000 paths.
        assert_agrees(estimate, 10.21, tolerance=2 * (29 / 50_000) ** 0.5, max_stderr=0.012)
        assert estimate.variance == pytest.approx(printed, rel=0.06)
