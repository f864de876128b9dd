"""Rare events, coverage, tolerances, and the results that must not be called ok."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, stats

import jaxis
from jaxis import Status
from tests import exact
from tests.support import CALL, CRUDE, KEY, MERTON, PAPER, assert_agrees

BS = jaxis.BlackScholes(spot=100, rate=0.05, sigma=0.2)
KOU = jaxis.Kou(spot=100, rate=0.05, sigma=0.16, jump_intensity=1, p_up=0.4, eta_up=10, eta_down=5)
BNS = jaxis.BNS(spot=100, rate=0.05, variance=0.02, kappa=1, jump_intensity=1, jump_mean=0.04, leverage=-1)
HEAVY, CRASHES = replace(KOU, eta_up=1.5), replace(MERTON, jump_intensity=0.002, jump_mean=-1.5, jump_std=0.3)
SELDOM = replace(MERTON, jump_intensity=5e-5, jump_mean=-0.5, jump_std=0.1)
NARROW = jaxis.Barrier(strike=95, lower=95, upper=106, maturity=1, n_steps=12)
slow = pytest.mark.slow


def call(strike):
    return replace(CALL, strike=strike)


def put(strike):
    return replace(CALL, strike=strike, kind="put")


def strangle(path, strikes):
    return jax.nn.relu(strikes[0] - path[-1, 0]) + jax.nn.relu(path[-1, 0] - strikes[1])


def two_tails(low, high):
    return jaxis.Payoff(fn=strangle, params=np.array([low, high], float), maturity=1)


def both_tails(low, high):
    return exact.merton(MERTON, low, 1, -1) + exact.merton(MERTON, high, 1)


@pytest.mark.parametrize(
    ("model", "option", "truth"),
    [
        (BS, call(400), exact.black(100, 400 * np.exp(-0.05), 0.04)),
        (MERTON, call(700), exact.merton(MERTON, 700, 1)),
        (KOU, call(3000), exact.fourier(KOU, 3000, 1, 8.5)),
        pytest.param(BS, put(28), exact.black(100, 28 * np.exp(-0.05), 0.04, -1), marks=slow),
        pytest.param(MERTON, put(7), exact.merton(MERTON, 7, 1, -1), marks=slow),
        pytest.param(KOU, put(0.4), exact.fourier(KOU, 0.4, 1, -4.2), marks=slow),
    ],
    ids=["bs-call", "merton-call", "kou-call", "bs-put", "merton-put", "kou-put"],
)
def test_options_worth_a_billionth_come_to_two_percent(model, option, truth):
    assert truth < 1e-9
    share = 0.02 if model is KOU else 0.01  # one long jump must land near the strike, and no tilt can aim it
    assert_agrees(jaxis.price(KEY, model, option, n_paths=2**16), truth, max_stderr=share * truth)


@pytest.mark.parametrize(
    ("option", "contour"), [(put(3), -4.5), pytest.param(call(1500), 8.5, marks=slow)], ids=["put", "call"]
)
def test_far_bns_options(option, contour):
    truth = exact.fourier(BNS, float(option.strike), 1, contour)
    assert_agrees(jaxis.price(KEY, BNS, option, n_paths=2**16), truth, max_stderr=0.02 * truth)


@pytest.mark.parametrize("strike", [100, 400])
def test_the_crude_variance_is_known_even_if_no_plain_payoff_is_drawn(strike):
    def squared(z):
        return (100 * np.exp(0.03 + 0.2 * z) - strike) ** 2 * stats.norm.pdf(z) * np.exp(-0.1)

    estimate = jaxis.price(KEY, BS, call(strike))
    truth = integrate.quad(squared, (np.log(strike / 100) - 0.03) / 0.2, 12, epsabs=0)[0] - float(estimate.value) ** 2
    assert 0.45 < float(estimate.diagnostics.variance_gain * estimate.variance) / truth < 1.1


def test_a_bare_joint_indicator_of_one_in_a_billion():
    def event(normals, count):
        return (normals[0] > 3) & (normals[1] < -3) & (count >= 6)

    truth = stats.norm.sf(3) ** 2 * stats.poisson.sf(5, 1)
    estimate = jaxis.expectation(KEY, event, jaxis.Normal(4), jaxis.Poisson(1), n_paths=2**16)
    assert_agrees(estimate, truth, max_stderr=0.04 * truth)
    assert estimate.diagnostics.variance_gain > 1e6


@pytest.mark.parametrize("eta_up", [1.1, 1.5, 1.9])
def test_a_call_whose_crude_variance_is_infinite(eta_up):
    model = replace(KOU, eta_up=eta_up)
    truth = exact.fourier(model, 100, 1, -0.5) + 100 - 100 * np.exp(-0.05)
    assert_agrees(jaxis.price(KEY, model, CALL, n_paths=2**16), truth, max_stderr=0.005 * truth)


@pytest.mark.parametrize(("low", "high"), [(40, 200), (9, 650)])
def test_neither_of_two_paying_regions_is_lost(low, high):
    assert both_tails(40, 200) == pytest.approx(0.056346, abs=1e-6)
    truth = both_tails(low, high)
    assert_agrees(jaxis.price(KEY, MERTON, two_tails(low, high), n_paths=8192), truth, max_stderr=0.04 * truth)


@pytest.mark.filterwarnings("ignore::jaxis.UnreliableEstimateWarning")
@pytest.mark.parametrize(("n_assets", "least_ok"), [pytest.param(10, 0.8, marks=slow), pytest.param(20, 0, marks=slow)])
def test_many_far_regions_are_all_found_or_owned_up_to(n_assets, least_ok):
    def some_asset_above(level):
        return -np.expm1(n_assets * stats.norm.logcdf(np.log(level / 100), 0.03, 0.2))

    truth = np.exp(-0.05) * integrate.quad(some_asset_above, 300, 1000, epsabs=0)[0]
    model, option = replace(BS, spot=[100] * n_assets), jaxis.BestOf(strike=300, maturity=1)
    runs = [jaxis.price(key, model, option) for key in jax.random.split(KEY, 30)]
    assert np.mean([run.ok for run in runs]) >= least_ok
    assert Status.MISSED_REGION in [run.status for run in runs] or least_ok
    for run in filter(lambda run: run.ok, runs):
        assert_agrees(run, truth, max_stderr=0.05 * truth)


@pytest.mark.parametrize("tuned_at", [0, 0.1, 200])
def test_a_reused_proposal_follows_the_intensity(tuned_at):
    proposal = jaxis.price(
        KEY, replace(MERTON, jump_intensity=tuned_at, jump_mean=0, jump_std=0.01), CALL, method=PAPER
    ).proposal
    assert_agrees(jaxis.price(KEY, MERTON, CALL, method=PAPER, proposal=proposal), 12.761289, max_stderr=0.06)


def test_replicates_that_agree_do_not_claim_to_be_exact():
    def below(uniform):
        return uniform < 0.250003

    for key in jax.random.split(KEY, 10):
        assert_agrees(jaxis.expectation(key, below, jaxis.Uniform()), 0.250003, max_stderr=2e-5)


HARD_CASES = {
    "far call": (MERTON, call(500), 1.151586e-7),
    "rare large jumps": (
        replace(CRASHES, jump_mean=1.5),
        call(300),
        exact.merton(replace(CRASHES, jump_mean=1.5), 300, 1),
    ),
    "a jump in 20,000 years": (SELDOM, CALL, exact.merton(SELDOM, 100, 1)),
    "two tails": (MERTON, two_tails(40, 200), both_tails(40, 200)),
    "heavy tail": (HEAVY, CALL, exact.fourier(HEAVY, 100, 1, 1.2)),
    "far put": (MERTON, put(20), exact.merton(MERTON, 20, 1, -1)),
    "rare crash": (CRASHES, put(45), exact.merton(CRASHES, 45, 1, -1)),
    "narrow double barrier": (MERTON, NARROW, exact.levy_barrier(MERTON, NARROW)),
    "far Kou put": (KOU, put(5), exact.fourier(KOU, 5, 1, -3.5)),
    "far BNS put": (BNS, put(20), exact.fourier(BNS, 20, 1, -3.5)),
    "far digital": (MERTON, jaxis.Digital(strike=350, maturity=1), exact.merton(MERTON, 350, 1, digital=True)),
}


@pytest.mark.filterwarnings("ignore::jaxis.UnreliableEstimateWarning")
@pytest.mark.parametrize(
    ("name", "n_keys", "least"),
    [(name, 200, 0.9) for name in list(HARD_CASES)[1:2]]
    + [pytest.param(name, 400, 0.92, marks=slow) for name in HARD_CASES],
)
def test_intervals_hold_the_exact_price(name, n_keys, least):
    model, option, truth = HARD_CASES[name]
    estimates = [jaxis.price(key, model, option, n_paths=8192) for key in jax.random.split(KEY, n_keys)]
    low, high = np.transpose([estimate.confidence_interval() for estimate in estimates])
    coverage, trusted = np.mean((low <= truth) & (truth <= high)), np.mean([e.ok for e in estimates])
    print(f"{name}: coverage {coverage:.1%}, ok {trusted:.1%}, half-width {np.median(high - low) / 2 / truth:.2%}")
    assert coverage >= least
    assert trusted > 0.9
    assert np.median(high - low) < 0.4 * truth


def test_sobol_points_are_always_finite():
    option, method = jaxis.Asian(strike=100, maturity=1, n_steps=64), jaxis.Method(tilt=(), sampler="sobol")
    values = [jaxis.price(key, BS, option, method=method, n_paths=2**14).value for key in jax.random.split(KEY, 100)]
    assert np.all(np.isfinite(values))


@pytest.mark.parametrize(
    ("model", "option"),
    [
        pytest.param(MERTON, jaxis.Lookback(strike=1, maturity=1, n_steps=252), id="252 dates"),
        pytest.param(replace(MERTON, spot=[100] * 40), jaxis.BestOf(strike=0, maturity=1), id="40 assets", marks=slow),
    ],
)
def test_auto_is_no_worse_than_crude_where_there_is_little_to_gain(model, option):
    def scatter(method):
        return np.std(
            [jaxis.price(key, model, option, method=method, n_paths=1000).value for key in jax.random.split(KEY, 24)]
        )

    assert scatter("auto") < 1.2 * scatter(CRUDE)


@pytest.mark.parametrize(
    ("model", "option", "status"),
    [(MERTON, call(500), Status.NO_PAYING_PATHS), (MERTON, call(215), Status.FEW_PAYING_PATHS)],
)
def test_crude_owns_up_to_too_few_paying_paths(model, option, status):
    with pytest.warns(jaxis.UnreliableEstimateWarning, match="auto"):
        estimate = jaxis.price(KEY, model, option, method=CRUDE, n_paths=10_000)
    assert estimate.status == status
    assert not estimate.ok


def test_an_infinite_variance_is_mostly_noticed():
    is_ok = jax.jit(lambda key: jaxis.price(key, HEAVY, CALL, method=CRUDE).ok)
    assert np.mean([is_ok(key) for key in jax.random.split(KEY, 40)]) < 0.35


def test_a_payoff_that_returns_nan_is_named():
    with pytest.warns(jaxis.UnreliableEstimateWarning, match="`fn`.*NaN"):
        estimate = jaxis.expectation(KEY, jnp.log, jaxis.Normal(), method=CRUDE)
    assert estimate.status == Status.NONFINITE
    assert np.isnan(estimate.value)


def test_tolerances():
    def digital(strike, **tolerances):
        return jaxis.price(KEY, MERTON, jaxis.Digital(strike=strike, maturity=1), n_paths=2**20, **tolerances)

    for tolerances, half_width in [({"abs_tol": 2e-5}, 2e-5), ({"rel_tol": 1e-4}, 1e-4 * 0.522047)]:
        estimate = digital(100, **tolerances)
        assert_agrees(estimate, 0.522047, tolerance=1e-6, max_stderr=half_width / 1.96)
        assert estimate.n_paths < 2**20
    assert_agrees(digital(1e-6, abs_tol=1e-4), 0.951229, tolerance=1e-6, max_stderr=5e-5)
    with pytest.warns(jaxis.UnreliableEstimateWarning, match="cap"):
        capped = digital(100, abs_tol=1e-8)
    assert (capped.status, capped.n_paths) == (Status.TOLERANCE_NOT_MET, 2**20)


def test_a_tolerance_under_jit_and_vmap():
    run = jax.jit(jax.vmap(lambda tolerance: jaxis.price(KEY, BS, CALL, method=CRUDE, abs_tol=tolerance)))
    estimates = run(jnp.array([0.2, 0.03, -1]))
    low, high = estimates.confidence_interval()
    assert np.all((high - low)[:2] / 2 <= np.array([0.2, 0.03]))
    assert estimates.n_paths[0] < estimates.n_paths[1]
    assert estimates.status.tolist() == [Status.OK, Status.OK, Status.INVALID_INPUT]


def test_float32_sums_do_not_stall():
    one = jaxis.Payoff(fn=lambda path: 1.0, maturity=1)
    assert jaxis.price(KEY, replace(BS, rate=0), one, method=CRUDE, n_paths=2**25).value == 1


def test_a_quarter_of_a_billion_paths_keep_their_accuracy():
    estimate = jaxis.expectation(KEY, lambda u: 100 + u, jaxis.Uniform(), method=CRUDE, n_paths=2**28)
    assert_agrees(estimate, 100.5, max_stderr=2.5e-5)


@slow
def test_more_paths_than_32_bits_can_count():
    estimate = jaxis.expectation(
        KEY, lambda u: u, jaxis.Uniform(), method=CRUDE, n_paths=2**32 + 2**20, block_size=2**15
    )
    assert float(estimate.n_paths) == 2**32 + 2**20
    assert_agrees(estimate, 0.5, max_stderr=5e-6)
