"""Inputs on which other pricers have gone wrong, and awkward ones that must simply work."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

import jaxis
from tests import exact
from tests.support import CALL, CRUDE, KEY, MERTON, PAPER, assert_agrees

BOTH = pytest.mark.parametrize("method", [PAPER, "auto"], ids=["paper", "auto"])
PUT = replace(CALL, kind="put")


@BOTH
@pytest.mark.parametrize(
    ("changes", "truth"),
    [
        ({}, 12.761289),
        (
            {"spot": 120, "rate": 0.03, "dividend_yield": 0.01, "jump_intensity": 800, "jump_mean": 0, "jump_std": 0},
            23.505867,
        ),
        ({"jump_intensity": 5}, 19.161330),
        ({"jump_mean": -0.5, "jump_std": 0.4}, 23.820921),
        ({"jump_intensity": 0}, 10.450584),
        ({"jump_intensity": 5000, "jump_mean": -0.001, "jump_std": 0.003}, None),
        ({"rate": -0.03}, None),
        ({"sigma": 0}, None),
    ],
    ids=str,
)
def test_merton_calls(changes, truth, method):
    model = replace(MERTON, **changes)
    truth = truth or exact.merton(exact.moved(model, "sigma", 1e-9), 100, 1)
    assert_agrees(jaxis.price(KEY, model, CALL, method=method), truth, max_stderr=0.004 * truth)


def test_a_path_runs_on_past_the_last_fixing():
    floating = jaxis.Asian(strike=None, times=[0.5], maturity=1)
    assert_agrees(jaxis.price(KEY, MERTON, floating, method=CRUDE), 8.448590, max_stderr=0.04)


def test_a_payment_is_discounted_from_maturity():
    delayed = jaxis.Asian(strike=100, times=[1], maturity=1.5)
    assert_agrees(jaxis.price(KEY, MERTON, delayed, method=CRUDE), 12.446211, max_stderr=0.06)


def test_bns_assets_have_the_exact_covariance_over_one_long_step():
    model = jaxis.BNS(
        spot=[100, 100], rate=0.05, variance=0.01, kappa=1.7, jump_intensity=1.7, jump_mean=0.05, correlation=0.8
    )
    spread = jaxis.Basket(weights=[1, -1], strike=0, maturity=3)
    assert_agrees(
        jaxis.price(KEY, model, spread, method=CRUDE, n_paths=2**19), 12.309, tolerance=0.003, max_stderr=0.04
    )


def test_bns_assets_that_decay_at_different_rates():
    """With no jumps the variances are known, and Margrabe's formula is exact."""
    kappa, variance = np.array([0.1, 4.0]), np.array([0.04, 0.3])
    model = jaxis.BNS(
        spot=[100, 100], rate=0.05, variance=variance, kappa=kappa, jump_intensity=0, jump_mean=0.05, correlation=0.9
    )
    decay = np.add.outer(kappa, kappa) / 2
    covariance = np.sqrt(np.outer(variance, variance)) * -np.expm1(-3 * decay) / decay * [[1, 0.9], [0.9, 1]]
    estimate = jaxis.price(KEY, model, jaxis.Basket(weights=[1, -1], strike=0, maturity=3), method=CRUDE, n_paths=2**19)
    assert_agrees(estimate, exact.black(100, 100, covariance @ [1, -1] @ [1, -1]), max_stderr=0.04)


@BOTH
def test_no_randomness_gives_the_exact_price(method):
    still = replace(MERTON, sigma=0, jump_intensity=0)
    for model, option, truth in [
        (still, CALL, 100 - 100 * np.exp(-0.05)),
        (still, replace(CALL, strike=200), 0),
        (MERTON, replace(CALL, strike=90, maturity=0), 10),
        (MERTON, replace(CALL, strike=110, maturity=0), 0),
    ]:
        assert_agrees(jaxis.price(KEY, model, option, method=method), truth, max_stderr=1e-3)


@BOTH
@pytest.mark.parametrize("scale", [1e-25, 1e25])
def test_payoffs_of_any_scale(scale, method):
    estimate = jaxis.price(KEY, replace(MERTON, spot=100 * scale), replace(CALL, strike=100 * scale), method=method)
    assert_agrees(estimate, 12.761289 * scale, max_stderr=0.04 * scale)
    assert estimate.stderr > 1e-6 * scale


@pytest.mark.parametrize("correlation", [1, np.ones((2, 2)), -1], ids=["one", "ones", "minus one"])
def test_perfect_correlation(correlation):
    model = jaxis.BlackScholes(spot=[100, 95], rate=0.05, sigma=[0.3, 0.2], correlation=correlation)
    method = jaxis.Method(tilt=(), conditioning=True)
    estimate = jaxis.price(KEY, model, jaxis.Basket(weights=[1, -1], strike=0, maturity=1), method=method)
    assert_agrees(estimate, exact.black(100, 95, (0.3 - 0.2 * np.max(correlation)) ** 2), max_stderr=1e-3)


def test_any_way_of_writing_numbers_gives_one_result():
    def value(spot, weights, n_paths):
        model = jaxis.BlackScholes(spot=spot, rate=0, sigma=np.float32(0.25))
        return jaxis.price(
            KEY, model, jaxis.Basket(weights=weights, strike=1, maturity=1), method=CRUDE, n_paths=n_paths
        ).value

    first = value([100, 90], (1, -1), 10**6)
    assert first == value(pd.Series([100, 90], index=["a", "b"]), jnp.array([1, -1]), 1e6)
    assert first == value(np.array([100.0, 90]), pd.Series([1, -1], dtype="Int64"), np.int64(10**6))


def test_every_kind_of_key():
    keys = [KEY, jax.random.PRNGKey(0), jax.random.key(0, impl="rbg"), jax.random.key(1, impl="rbg")]
    estimates = [jaxis.price(key, MERTON, CALL, method=PAPER) for key in keys]
    for estimate in estimates:
        assert_agrees(estimate, 12.761289, max_stderr=0.03)
    assert estimates[0].value == estimates[1].value
    assert estimates[2].value != estimates[3].value


def test_float64_throughout(x64):
    estimate = jaxis.price(KEY, MERTON, CALL)
    assert {leaf.dtype for leaf in jax.tree.leaves(estimate)} == {np.dtype(t) for t in ("float64", "int32", "bool")}
    assert_agrees(estimate, exact.merton(MERTON, 100, 1), max_stderr=1e-3)


def between(low, high):
    return st.floats(low, high, allow_subnormal=False)


@settings(max_examples=60, derandomize=True, deadline=None, database=None)
@given(
    model=st.builds(
        jaxis.Merton,
        spot=between(1, 1000),
        rate=between(-0.05, 0.15),
        dividend_yield=between(0, 0.1),
        sigma=between(0.05, 1),
        jump_intensity=between(0, 20),
        jump_mean=between(-0.4, 0.2),
        jump_std=between(0, 0.4),
    ),
    moneyness=between(0.7, 1.4),
    maturity=between(0.25, 5),
)
def test_parity_and_bounds_hold_for_any_valid_input(model, moneyness, maturity):
    strike = moneyness * model.spot
    assume(min(exact.merton(model, strike, maturity, sign) for sign in (1, -1)) > 1e-20)  # within float32
    call, put = (jaxis.price(KEY, model, replace(o, strike=strike, maturity=maturity)) for o in (CALL, PUT))
    asset, cash = model.spot * np.exp(-model.dividend_yield * maturity), strike * np.exp(-model.rate * maturity)
    error = 5 * (call.stderr + put.stderr)
    assert call.ok and put.ok and error < 0.03 * model.spot
    assert abs(call.value - put.value - (asset - cash)) <= error
    assert max(asset - cash, 0) - error <= call.value <= asset + error
    assert max(cash - asset, 0) - error <= put.value <= cash + error
