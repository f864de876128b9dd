"""Early exercise against published prices, QuantLib and a grid."""

import dataclasses
import json
import pickle
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import QuantLib as ql

import jaxis
from jaxis.demo.cases import build
from tests import early_exercise as grid
from tests.support import CRUDE, KEY, assert_agrees, compilations

slow = pytest.mark.slow
# Each case names its source. Its `tolerance` is the uncertainty of the price.
CASES = {case["id"]: case for case in json.loads((Path(__file__).parent / "exercise.json").read_text())}
MODEL = jaxis.BlackScholes(spot=36, rate=0.06, sigma=0.2)
PUT = jaxis.Bermudan(strike=40, maturity=1, kind="put", n_steps=12)
AMERICAN = jaxis.American(strike=40, maturity=1, kind="put")
replace = dataclasses.replace


def true_put(spot=36, strike=40, sigma=0.2, rate=0.06, n_dates=12):
    return grid.bermudan_put(grid.black_scholes(sigma), spot, strike, rate, 1, n_dates)


def assert_lower_bound(estimate, truth, shortfall=0.002, max_error=0.001):
    assert_agrees(estimate, truth, max_stderr=max_error * truth, tolerance=shortfall * truth)
    assert estimate.value <= truth + 4 * estimate.stderr


def case_ids(*quick):
    return [pytest.param(name, marks=[] if name in quick else slow) for name in CASES]


@pytest.mark.parametrize("name", case_ids("merton-american-put"))
def test_reference_prices(name):
    case = CASES[name]
    option, truth = build(case["option"]), case["price"]
    estimate = jaxis.price(KEY, build(case["model"]), option)
    assert_agrees(estimate, truth, max_stderr=0.001 * truth, tolerance=0.002 * truth)
    if isinstance(option, jaxis.Bermudan):
        assert estimate.value <= truth + case["tolerance"] + 4 * estimate.stderr


@slow
@pytest.mark.parametrize("name", ["andersen-broadie-max-call-3", "variance-gamma-bermudan-put"])
def test_the_bounds_hold_the_reference_within_one_percent(name):
    case = CASES[name]
    bounds, truth = jaxis.exercise_bounds(KEY, build(case["model"]), build(case["option"])), case["price"]
    assert bounds.ok and bounds.upper.stderr < 0.001 * truth
    assert bounds.lower.value - 4 * bounds.lower.stderr <= truth <= bounds.upper.value + 4 * bounds.upper.stderr
    assert 0 <= bounds.upper.value - bounds.lower.value < 0.01 * truth


def test_a_bermudan_agrees_with_a_grid_and_says_that_it_is_a_lower_bound():
    estimate = jaxis.price(KEY, MODEL, PUT)
    assert_lower_bound(estimate, true_put(), shortfall=0.0003, max_error=0.0002)
    assert "lower bound" in repr(estimate) and "lower bound" in estimate._repr_html_()


@pytest.mark.parametrize("n_dates", [pytest.param(3, marks=slow), pytest.param(4, marks=slow), 5])
def test_few_dates_give_a_good_rule_on_every_key(n_dates):
    """The last decision is then all but free of noise, and its sharp fit is a poor start for the one before."""
    for spot in (36, 40):
        for key in jax.random.split(KEY, 6):
            estimate = jaxis.price(key, replace(MODEL, spot=spot), replace(PUT, n_steps=n_dates))
            assert_lower_bound(estimate, true_put(spot=spot, n_dates=n_dates), shortfall=0.0003, max_error=0.0002)


def test_a_put_worth_a_ten_thousandth_comes_to_two_percent():
    truth = true_put(spot=100, strike=49)
    assert 5e-5 < truth < 2e-4
    estimate = jaxis.price(KEY, replace(MODEL, spot=100), replace(PUT, strike=49))
    assert_lower_bound(estimate, truth, shortfall=0.005, max_error=0.003)


def test_other_strikes_kinds_and_dates_compile_nothing():
    jaxis.price(KEY, MODEL, PUT)
    with compilations() as compiled:
        estimate = jaxis.price(KEY, MODEL, replace(PUT, strike=38, n_steps=7))
        call = jaxis.price(KEY, MODEL, replace(PUT, kind="call"))
    assert not compiled
    assert_lower_bound(estimate, true_put(strike=38, n_dates=7))
    # With no dividends a call is never exercised early.
    european = jaxis.black_price(0.2, jaxis.European(strike=40, maturity=1), spot=36, rate=0.06)
    assert_agrees(call, european, max_stderr=1e-4, tolerance=1e-5)


def test_singular_regressions_give_sound_prices():
    # With no volatility all pilot paths are one, and the first date is the best.
    certain = jaxis.price(KEY, replace(MODEL, sigma=0), PUT)
    assert_agrees(certain, 40 * np.exp(-0.06 / 12) - 36, max_stderr=1e-4)
    # No pilot path is in the money on the first dates.
    far = jaxis.price(KEY, replace(MODEL, spot=70), PUT)
    assert_lower_bound(far, true_put(spot=70), max_error=0.002)
    assert_agrees(jaxis.price(KEY, MODEL, replace(PUT, strike=0)), 0, max_stderr=1e-6)


def test_the_boundary_is_where_waiting_is_worth_what_exercise_pays():
    boundary = jaxis.exercise_boundary(KEY, MODEL, PUT)
    np.testing.assert_allclose(boundary.times, np.arange(1, 12) / 12, rtol=1e-6)
    for left, level in zip(range(11, 0, -1), np.asarray(boundary.levels, float), strict=True):
        waiting = grid.bermudan_put(grid.black_scholes(0.2), level, 40, 0.06, left / 12, left)
        assert abs(waiting - (40 - level)) < 0.02
    (line, _strike) = jaxis.plot.boundary(boundary, strike=40).lines
    np.testing.assert_array_equal(line.get_ydata(), boundary.levels)


@slow
def test_the_upper_bound_holds_for_a_poor_rule():
    """Features that say nothing leave a threshold on the amount, and this put's holder should watch the price."""
    model = jaxis.BlackScholes(spot=[100] * 3, rate=0.05, dividend_yield=0.1, sigma=0.2)
    blind = jaxis.Regression(features=lambda time, prices, state: jnp.zeros(2))
    option = jaxis.Bermudan(strike=100, maturity=3, n_steps=9, on="best", rule=blind)
    bounds, truth = jaxis.exercise_bounds(KEY, model, option), CASES["andersen-broadie-max-call-3"]["price"]
    assert bounds.lower.value + 4 * bounds.lower.stderr < truth - 0.2
    assert bounds.upper.value + 4 * bounds.upper.stderr > truth and bounds.upper.stderr < 0.1


def finite_differences(spot, rate, sigma, dividend_yield=0.0, kind=ql.Option.Put):
    today, days = ql.Date(2, 1, 2023), ql.Actual365Fixed()
    ql.Settings.instance().evaluationDate = today
    curves = [ql.YieldTermStructureHandle(ql.FlatForward(today, x, days)) for x in (dividend_yield, rate)]
    vol = ql.BlackVolTermStructureHandle(ql.BlackConstantVol(today, ql.NullCalendar(), sigma, days))
    process = ql.BlackScholesMertonProcess(ql.QuoteHandle(ql.SimpleQuote(spot)), *curves, vol)
    option = ql.VanillaOption(ql.PlainVanillaPayoff(kind, 40), ql.AmericanExercise(today, today + 365))
    option.setPricingEngine(ql.FdBlackScholesVanillaEngine(process, 4000, 1000))
    return option


@slow
@pytest.mark.parametrize(
    ("spot", "sigma", "dividend_yield", "kind"),
    [(36, 0.2, 0, "put"), (40, 0.2, 0, "put"), (44, 0.4, 0, "put"), (30, 0.2, 0, "put"), (44, 0.3, 0.08, "call")],
)
def test_the_greeks_of_an_american_agree_with_finite_differences(spot, sigma, dividend_yield, kind):
    def truth(sigma):
        return finite_differences(spot, 0.06, sigma, dividend_yield, getattr(ql.Option, kind.title()))

    model = replace(MODEL, spot=spot, sigma=sigma, dividend_yield=dividend_yield)
    greeks, exact = jaxis.greeks(KEY, model, replace(AMERICAN, kind=kind)), truth(sigma)
    assert_agrees(greeks["price"], exact.NPV(), max_stderr=0.001, tolerance=0.001 * exact.NPV())
    assert abs(greeks["delta"].value - exact.delta()) < 0.005 and greeks["delta"].stderr < 0.001
    assert_agrees(greeks["gamma"], exact.gamma(), max_stderr=0.004, tolerance=0.002)
    vega = (truth(sigma + 0.002).NPV() - truth(sigma - 0.002).NPV()) / 0.004
    assert_agrees(greeks["vega"], vega, max_stderr=0.05, tolerance=0.01 * vega + 1e-3)


@slow
def test_an_american_deep_in_the_money_is_exercised_today():
    estimate = jaxis.price(KEY, replace(MODEL, spot=30), AMERICAN)
    assert estimate.ok and estimate.value == 10 and estimate.stderr < 1e-5
    assert "lower bound" not in repr(estimate)


@slow
def test_too_few_dates_for_an_american_are_reported():
    model = jaxis.BlackScholes(spot=39.7, rate=0.1, sigma=0.05)
    with pytest.warns(jaxis.UnreliableEstimateWarning, match="STEP_BIAS"):
        jaxis.price(KEY, model, replace(AMERICAN, n_steps=16))
    truth = grid.american_put(grid.black_scholes(0.05), 39.7, 40, 0.1, 1)
    assert_agrees(jaxis.price(KEY, model, AMERICAN), truth, max_stderr=0.001 * truth, tolerance=0.002 * truth)


@slow
def test_it_runs_under_jit_vmap_and_grad_and_on_a_mesh():
    def value(spot, strike, **settings):
        return jaxis.price(KEY, replace(MODEL, spot=spot), replace(PUT, strike=strike), **settings).value

    values, deltas = jax.jit(jax.vmap(jax.value_and_grad(value), (None, 0)))(36.0, jnp.array([38.0, 40.0]))
    np.testing.assert_allclose(values, [true_put(strike=38), true_put()], rtol=1e-3)
    np.testing.assert_allclose(deltas[1], (true_put(spot=36.05) - true_put(spot=35.95)) / 0.1, atol=0.005)
    mesh = jax.sharding.Mesh(jax.devices(), "paths")
    np.testing.assert_allclose([values[1], value(36, 40, mesh=mesh)], value(36, 40), rtol=1e-4)


@slow
def test_the_bounds_are_the_same_under_jit_and_on_a_mesh():
    def bounds(model, **settings):
        result = jaxis.exercise_bounds(KEY, model, PUT, method=CRUDE, n_inner=32, **settings)
        return result.lower.value, result.upper.value

    plain, mesh = bounds(MODEL), jax.sharding.Mesh(jax.devices()[:3], "paths")
    np.testing.assert_allclose([jax.jit(bounds)(MODEL), bounds(MODEL, mesh=mesh)], [plain] * 2, rtol=1e-3)
    with pytest.raises(NotImplementedError, match="no derivative"):
        jax.grad(lambda spot: bounds(replace(MODEL, spot=spot))[1])(36.0)


def put_on_each_date(path, strike):
    return strike - path[1:, 0]


@slow
@pytest.mark.parametrize("continuous", [False, True])
def test_an_exercisable_put_is_a_bermudan(continuous):
    option = jaxis.Exercisable(fn=put_on_each_date, params=40, maturity=1, n_steps=12, continuous=continuous)
    greeks = jaxis.greeks(KEY, MODEL, option)
    assert_agrees(greeks["price"], true_put(), max_stderr=0.02, tolerance=0.002)
    delta = (true_put(spot=36.05) - true_put(spot=35.95)) / 0.1
    assert_agrees(greeks["delta"], delta, max_stderr=0.01, tolerance=0.003)


@slow
def test_an_amount_that_reads_the_future_is_refused():
    option = jaxis.Exercisable(fn=lambda path: path[1:, 0] - path[1:, 0].mean(), maturity=1, n_steps=4)
    with pytest.raises(ValueError, match="later rows"):
        jaxis.price(KEY, MODEL, option)


@slow
def test_a_feature_that_is_not_finite_is_reported():
    rule = jaxis.Regression(features=lambda time, prices, state: jnp.log(prices - 35))
    with pytest.warns(jaxis.UnreliableEstimateWarning, match="NONFINITE"):
        jaxis.price(KEY, MODEL, replace(PUT, rule=rule))


@slow
def test_a_users_features_and_network_make_a_rule():
    def network(params, inputs):
        return jnp.tanh(inputs @ params["in"] + params["bias"]) @ params["out"]

    def weights(seed, *shape):
        return jax.random.normal(jax.random.key(seed), shape) / 2

    model = jaxis.BlackScholes(spot=[100] * 3, rate=0.05, dividend_yield=0.1, sigma=0.2)
    params = {"in": weights(1, 4, 32), "bias": weights(2, 32), "out": weights(3, 32)}
    rules = [
        jaxis.Regression(features=lambda time, prices, state: [jnp.sort(prices), jnp.sort(prices) ** 2, prices * 0]),
        # The features say nothing here, so it is the network that sees the rivals.
        jaxis.Regression(features=lambda *_: 0.0, network=network, params=params, optimizer=optax.adam(0.02)),
    ]
    for rule in rules:
        estimate = jaxis.price(KEY, model, jaxis.Bermudan(strike=100, maturity=3, n_steps=9, on="best", rule=rule))
        assert_lower_bound(estimate, CASES["andersen-broadie-max-call-3"]["price"], shortfall=0.005)


MARKET = {"spot": 100, "rate": 0.06}
HESTON = {"variance": 0.04, "kappa": 1.5, "long_variance": 0.06, "vol_of_vol": 0.7, "spot_vol_correlation": -0.7}
JUMPS = {"jump_intensity": 0.5, "jump_mean": -0.1, "jump_std": 0.15}
CURVE = jaxis.Curve([0.3, 2], [0.03, 0.07])


class OwnVolatility(jaxis.GaussianModel):
    """Each step's volatility is set by the noise of the step before."""

    def other_noise(self, times):
        return (jaxis.Normal(len(times), times),)

    def exercise_state(self, times, normals, shocks):
        return 0.2 * jnp.exp(0.5 * shocks)

    def steps(self, times, shocks):
        lengths, vol = jnp.diff(times, prepend=0.0), 0.2 * jnp.exp(0.5 * jnp.append(0.0, shocks[:-1]))
        return jaxis.GaussianSteps((self.rate - vol**2 / 2) * lengths, vol * jnp.sqrt(lengths))


EVERY_MODEL = [
    jaxis.Kou(**MARKET, sigma=0.16, jump_intensity=1, p_up=0.4, eta_up=10, eta_down=5),
    jaxis.Merton(spot=100, rate=CURVE, sigma=0.2, **JUMPS, dividends=jaxis.Dividends([0.4, 0.5], 2)),
    jaxis.Bates(**MARKET, **HESTON, **JUMPS),
    jaxis.SVCJ(**MARKET, **HESTON, **JUMPS, variance_jump_mean=0.05, jump_correlation=-0.4),
    jaxis.BNS(
        **MARKET, variance=0.04, kappa=2, jump_intensity=CURVE.map(lambda x: 30 * x), jump_mean=0.05, leverage=-1
    ),
    jaxis.NIG(**MARKET, alpha=15, beta=-5, delta=0.5),
    jaxis.CGMY(**MARKET, C=1, G=5, M=5, Y=0.5),
    jaxis.CEV(**MARKET, sigma=2.5, beta=0.5, dividends=jaxis.Dividends([0.4], 2)),
    jaxis.LocalVol(**MARKET, fn=lambda t, spot: 0.25 - 0.1 * jnp.tanh(3 * jnp.log(spot / 100))),
    jaxis.RoughBergomi(**MARKET, variance=0.05, hurst=0.1, vol_of_vol=1.5, spot_vol_correlation=-0.7, n_substeps=16),
    OwnVolatility(**MARKET),
    jaxis.Heston(spot=[100, 110], rate=0.06, **HESTON, correlation=0.5),
]


@slow
@pytest.mark.parametrize("model", EVERY_MODEL, ids=lambda model: type(model).__name__)
def test_under_every_model_the_bounds_are_close_and_one_date_is_european(model):
    on = "worst" if model.n_assets > 1 else None
    option = jaxis.Bermudan(strike=105, maturity=1, kind="put", n_steps=12, on=on)
    bounds = jaxis.exercise_bounds(KEY, model, option, n_outer=512)
    assert bounds.ok and bounds.upper.stderr < 0.002 * bounds.upper.value
    assert 0 <= bounds.gap.value < 0.01 * bounds.lower.value
    # With a rate below 0 and no dividends a put is never exercised early, so any bias of the controls would show.
    if model.dividends is None and not isinstance(model, OwnVolatility | jaxis.RoughBergomi):
        model = replace(model, rate=-0.02)
        european = jaxis.price(KEY, model, jaxis.WorstOf(strike=105, maturity=1, kind="put"), n_paths=2**19)
        bermudan, slack = jaxis.price(KEY, model, option), 4 * european.stderr + 0.001 * european.value
        assert_agrees(bermudan, european.value, max_stderr=0.03, tolerance=slack)


@slow
def test_unlike_assets_and_spreads_have_close_bounds():
    model = jaxis.BlackScholes(
        spot=[90, 100, 110, 100],
        rate=0.05,
        dividend_yield=[0.02, 0.15, 0.1, 0],
        sigma=[0.1, 0.4, 0.2, 0.3],
        correlation=0.3,
    )
    for on, strike in (("best", 100), ([0.5, 0.5, -1, 0], -20)):
        bounds = jaxis.exercise_bounds(KEY, model, jaxis.Bermudan(strike=strike, maturity=2, n_steps=8, on=on))
        assert bounds.ok and bounds.gap.stderr < 0.002 * bounds.lower.value
        assert 0 <= bounds.gap.value < 0.01 * bounds.lower.value


@slow
def test_float64_after_float32():
    jaxis.price(KEY, MODEL, PUT)
    with jax.enable_x64():
        estimate = jaxis.price(KEY, MODEL, PUT)
        assert estimate.value.dtype == np.float64
        assert_lower_bound(estimate, true_put(), shortfall=0.0003, max_error=0.0002)


@slow
def test_a_book_holds_early_exercise():
    book = jaxis.price(KEY, MODEL, [PUT, jaxis.European(strike=40, maturity=1), replace(PUT, strike=38)])
    np.testing.assert_allclose(np.asarray(book.value)[::2], [true_put(), true_put(strike=38)], rtol=5e-4)
    assert "each Bermudan is a lower bound" in repr(book)
    netted = jaxis.price(KEY, MODEL, jaxis.Portfolio([PUT, replace(PUT, strike=38)], [1, -1]))
    assert_agrees(netted, true_put() - true_put(strike=38), max_stderr=0.002, tolerance=0.001)


@pytest.mark.parametrize("on", [None, "best", [0.5, 0.5]])
def test_options_pickle_and_pass_through_jit(on):
    for option in (replace(PUT, on=on), replace(AMERICAN, on=on)):
        again = pickle.loads(pickle.dumps(option))
        assert repr(again) == repr(option) and jax.tree.structure(again) == jax.tree.structure(option)
        assert jax.eval_shape(lambda option: option.strike, again).shape == ()


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda: replace(PUT, on="max"), ValueError, "`on`"),
        (lambda: replace(PUT, on=[1, np.nan]), ValueError, "`on`"),
        (lambda: replace(PUT, strike=-1), ValueError, "`strike`"),
        (lambda: replace(PUT, n_steps=None), ValueError, "`n_steps` or `times`"),
        (lambda: replace(PUT, rule=lambda: 0), TypeError, "`rule`"),
        (lambda: replace(AMERICAN, n_steps=51), ValueError, "even"),
        (lambda: jaxis.Regression(network=lambda params, x: 0.0), ValueError, "`params`"),
        (lambda: jaxis.price(KEY, replace(MODEL, spot=[36, 40]), PUT), ValueError, 'on="best"'),
        (lambda: jaxis.price(KEY, MODEL, replace(PUT, on=[1, 1])), ValueError, "`on`"),
        (
            lambda: jaxis.price(KEY, MODEL, jaxis.Exercisable(fn=jnp.ravel, maturity=1, n_steps=4)),
            ValueError,
            "each date",
        ),
        (lambda: jaxis.exercise_bounds(KEY, MODEL, AMERICAN), TypeError, "`Bermudan`"),
        (lambda: jaxis.exercise_boundary(KEY, MODEL, jaxis.European(strike=1, maturity=1)), TypeError, "`American`"),
    ],
)
def test_bad_input_is_refused_by_name(call, error, words):
    with pytest.raises(error, match=words):
        call()
