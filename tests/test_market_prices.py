"""Prices and Greeks under curves and cash dividends, against published prices, QuantLib and a grid."""

import dataclasses
import functools
import json
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import QuantLib as ql
from jax.sharding import Mesh

import jaxis
from jaxis.demo.cases import build
from tests import exact
from tests.rollback import PRICES, above, at_spot, integral, roll_back
from tests.support import CRUDE, KEY, PAPER, assert_agrees, compilations

slow = pytest.mark.slow

# Each case names its source. Its `tolerance` is the uncertainty of that price.
CASES = json.loads((Path(__file__).parent / "market.json").read_text())

RATE = jaxis.Curve([0.3, 0.7, 1.5], [0.02, 0.04, 0.06])
YIELD = jaxis.Curve([0.45, 1], [0.03, 0.01])
SIGMA = jaxis.Curve([0.2, 0.55, 0.9], [0.35, 0.15, 0.25])
INTENSITY = jaxis.Curve([0.35, 0.5, 0.8], [2, 0, 0.6])
# Soon, on a fixing, between two, and after maturity.
DIVIDENDS = jaxis.Dividends([0.02, 0.5, 0.6, 1.2], [3, 2, 4, 5])
MERTON = jaxis.Merton(
    spot=100,
    rate=RATE,
    dividend_yield=YIELD,
    sigma=SIGMA,
    jump_intensity=INTENSITY,
    jump_mean=-0.1,
    jump_std=0.15,
    dividends=DIVIDENDS,
)
PUT = jaxis.European(strike=95, maturity=1, kind="put")
DIGITAL = jaxis.Digital(strike=95, maturity=1, cash=10)
BARRIER = jaxis.Barrier(strike=90, lower=80, maturity=1, n_steps=4)


def on_the_grid(model, option, today=0.0):
    """The price, delta and gamma."""
    sign, strike = (1 if option.kind == "call" else -1), float(option.strike)
    final = np.maximum(sign * (PRICES - strike), 0)
    if isinstance(option, jaxis.Digital):
        final = (above(strike) if sign > 0 else 1 - above(strike)) * (option.cash if option.pays == "cash" else PRICES)
    if not isinstance(option, jaxis.Barrier):
        return at_spot(model, roll_back(model, [float(option.maturity)], final, today=today))
    dates = list(option.maturity * np.arange(1, option.n_steps + 1) / option.n_steps)
    return at_spot(model, roll_back(model, dates, final, lambda values: values * above(option.lower), today))


def bumped(value, model, name):
    """The central difference of `value(model)` in each entry of a leaf."""
    leaf, step = model.named_leaves()[name], 0.25 if name == "dividends.cash" else 2e-3  # wider than a cell
    bumps = step * np.eye(leaf.size).reshape(-1, *leaf.shape)
    up, down = ([value(model.with_leaves({name: leaf + side * bump})) for bump in bumps] for side in (1, -1))
    return (np.subtract(up, down) / (2 * step)).reshape(leaf.shape)


@pytest.mark.parametrize("case", CASES, ids=lambda case: case["id"])
def test_reference_prices(case):
    estimate = jaxis.price(KEY, build(case["model"]), build(case["option"]))
    assert_agrees(estimate, case["price"], tolerance=case["tolerance"], max_stderr=6e-4 * case["price"])


@slow
@pytest.mark.parametrize("method", [CRUDE, PAPER, jaxis.Method(basis="full")], ids=["crude", "reduced", "full"])
@pytest.mark.parametrize("case", CASES, ids=lambda case: case["id"])
def test_reference_prices_by_the_other_methods(case, method):
    estimate = jaxis.price(KEY, build(case["model"]), build(case["option"]), method=method, n_paths=2**20)
    assert_agrees(estimate, case["price"], tolerance=case["tolerance"], max_stderr=3e-3 * case["price"])


@pytest.mark.parametrize("case", [CASES[1], CASES[3]], ids=lambda case: case["id"])
def test_the_grid_has_the_reference_prices(case):
    assert on_the_grid(build(case["model"]), build(case["option"]))[0] == pytest.approx(case["price"], abs=2e-5)


@pytest.mark.parametrize(
    ("option", "method", "noise"),
    [
        pytest.param(DIGITAL, "auto", 0.002, id="digital-auto", marks=slow),
        pytest.param(BARRIER, CRUDE, 0.05, id="barrier-crude"),
        pytest.param(PUT, "auto", 0.002, id="put-auto", marks=slow),
        pytest.param(PUT, CRUDE, 0.01, id="put-crude", marks=slow),
        pytest.param(PUT, jaxis.Method(basis="full"), 0.01, id="put-full", marks=slow),
        pytest.param(DIGITAL, PAPER, 0.5, id="digital-paper", marks=slow),
        pytest.param(BARRIER, "auto", 0.05, id="barrier-auto", marks=slow),
    ],
)
@pytest.mark.parametrize("is_ruinous", [False, pytest.param(True, marks=slow)], ids=["mild", "ruinous"])
def test_every_greek(option, method, noise, is_ruinous):
    """One bucket has no jumps. A ruinous dividend takes all of the price on about a third of the paths."""
    model = MERTON
    if is_ruinous:
        model = dataclasses.replace(model, dividends=jaxis.Dividends(DIVIDENDS.times, [3, 2, 80, 5]))
        option = dataclasses.replace(option, strike=12, **{"lower": 5} if option is BARRIER else {})
    result = jaxis.greeks(KEY, model, option, method=method, n_paths=2**19)

    def value(model, today=0.0):
        return on_the_grid(model, option, today)[0]

    truths = dict(zip(("price", "delta", "gamma"), on_the_grid(model, option), strict=True))
    truths |= {name: bumped(value, model, name) for name in result if "." in name or name.startswith("jump")}
    truths |= {"rho": truths["rate.values"].sum(), "vega": truths["sigma.values"].sum()}
    truths["theta"] = (value(model, 2e-4) - value(model)) / 2e-4
    for name, truth in truths.items():
        size = np.abs(truth).max()
        is_noisy = name == "theta" or name.startswith("jump")
        assert_agrees(result[name], truth, tolerance=1e-3 * size, max_stderr=max(0.2 * is_noisy, noise) * size)
    assert result.ok and result["dividends.cash"].value[-1] == 0
    if isinstance(option, jaxis.Barrier):  # whose price jumps as a fixing passes a dividend
        assert np.isnan(result["maturity"].value)
    else:
        shorter, longer = (on_the_grid(model, dataclasses.replace(option, maturity=t))[0] for t in (0.9998, 1))
        assert_agrees(result["maturity"], (longer - shorter) / 2e-4, tolerance=2e-3, max_stderr=0.1)


def one_dividend(time, cash, **changes):
    """In the shapes of the second reference case, whose program it shares."""
    return dataclasses.replace(build(CASES[1]["model"]), dividends=jaxis.Dividends([time], [cash]), **changes)


@pytest.mark.parametrize("kind", ["call", "put"])
@pytest.mark.parametrize(
    ("time", "cash", "strike"),
    [(1, 4, 90), (1.001, 4, 90), (1e-5, 4, 90), (0.4, 0, 90), (0.4, 110, 10), (1, 110, 10), (0.4, 30, 0.5)],
    ids=["at maturity", "after it", "at once", "of nothing", "above the spot", "and at maturity", "far wing"],
)
def test_a_dividend(time, cash, strike, kind):
    model, option = one_dividend(time, cash), jaxis.European(strike=strike, maturity=1, kind=kind)
    truth = on_the_grid(model, option)[0]
    assert_agrees(jaxis.price(KEY, model, option), truth, tolerance=2e-4 * truth, max_stderr=0.03 * truth)


def test_a_dividend_that_surely_takes_all_leaves_the_strike():
    estimate = jaxis.price(KEY, one_dividend(0.4, 1e4), jaxis.European(strike=90, maturity=1, kind="put"))
    assert_agrees(estimate, 90 * np.exp(-0.05), tolerance=1e-4, max_stderr=5e-3)


@pytest.mark.parametrize("n_steps", [3, 7, 10])
def test_a_fixing_sees_the_dividend_of_its_date_whatever_the_rounding(n_steps):
    times, option = 0.7 * np.arange(1, n_steps + 1) / n_steps, jaxis.Asian(strike=0, maturity=0.7, n_steps=n_steps)
    for nudge, first_seen in (1, 1), (1 + 3e-7, 1), (1 - 3e-7, 1), (1 + 1e-4, 0):
        model = jaxis.BlackScholes(spot=100, rate=0, sigma=0, dividends=jaxis.Dividends(times * nudge, 1))
        path = jaxis.sample_paths(KEY, model, option, n_paths=1)[0, 1:, 0]
        np.testing.assert_allclose(path, 100 - first_seen - np.arange(n_steps), rtol=1e-6)


def test_a_price_stops_at_zero_and_two_dividends_may_share_a_date():
    dividends = jaxis.Dividends([0.3, 0.3, 0.6], [[10, 1], [20, 0], [80, 2]])
    model = jaxis.BlackScholes(spot=[100, 50], rate=0, sigma=0, dividends=dividends)
    path = jaxis.sample_paths(KEY, model, [0.2, 0.5, 0.7, 1], n_paths=1)[0]
    np.testing.assert_allclose(path.T, [[100, 100, 70, 0, 0], [50, 50, 49, 47, 47]], rtol=1e-6)


VARIANCE = {"variance": 0.05, "kappa": 2, "long_variance": 0.04, "vol_of_vol": 0.5, "spot_vol_correlation": -0.6}
MARKET = {"spot": 100, "rate": RATE, "dividend_yield": YIELD}
MODELS = [
    jaxis.BlackScholes(**MARKET, sigma=SIGMA),
    dataclasses.replace(MERTON, dividends=None, systemic=jaxis.NormalJumps(0.3, -0.2, 0.1)),
    jaxis.Kou(**MARKET, sigma=SIGMA, jump_intensity=INTENSITY, p_up=0.3, eta_up=9, eta_down=6),
    jaxis.BNS(
        **MARKET,
        variance=0.03,
        kappa=1,
        jump_intensity=INTENSITY,
        jump_mean=0.08,
        leverage=-1,
        systemic=jaxis.VarianceJumps(0.5, 0.4, 0.05, -1),
    ),
    jaxis.Heston(**MARKET, **VARIANCE),
    jaxis.Bates(**MARKET, **VARIANCE, jump_intensity=INTENSITY, jump_mean=-0.08, jump_std=0.12),
]


def every_model(*quick):
    names = [type(model).__name__ for model in MODELS]
    marked = [pytest.param(m, id=n, marks=() if n in quick else slow) for m, n in zip(MODELS, names, strict=True)]
    return pytest.mark.parametrize("model", marked)


@every_model("BNS")
def test_prices_with_their_dividends_put_back_are_martingales(model):
    times = [0.1, 0.5, 1.0]
    paths = jaxis.sample_paths(KEY, dataclasses.replace(model, dividends=DIVIDENDS), times, n_paths=2**16)
    prices = np.asarray(paths, float)[:, 1:, 0]

    def growth(start, end):
        return np.exp(integral(RATE, start, end) - integral(YIELD, start, end))

    paid = list(zip(DIVIDENDS.times, DIVIDENDS.cash, strict=True))
    forwards = [100 * growth(0, t) - sum(cash * growth(s, t) for s, cash in paid if s <= t) for t in times]
    mean = jaxis.Measurement(value=prices.mean(axis=0), stderr=prices.std(axis=0) / 2**8)
    assert_agrees(mean, forwards, max_stderr=0.15)


@every_model()
def test_gradients_by_bucket_agree_with_fourier_under_jit_and_vmap(model):
    """The payoff reads only the last date. The others give the jumps dates to fall between."""
    option = jaxis.Payoff(fn=lambda path: jnp.maximum(95 - path[-1, 0], 0), maturity=1, n_steps=3, continuous=True)

    def value(model, key):
        return jaxis.price(key, model, option, method=CRUDE, n_paths=2**14).value

    prices, slopes = jax.jit(jax.vmap(jax.value_and_grad(value), (None, 0)))(model, jax.random.split(KEY, 32))
    price, true_slopes = jax.value_and_grad(jaxis.fourier_price)(model, PUT)
    samples, truths = {"price": prices, **slopes.named_leaves()}, {"price": price, **true_slopes.named_leaves()}
    for name, sample in samples.items():
        if name.endswith("times"):
            assert np.isnan(sample).all() and np.isnan(truths[name]).all()
        else:
            mean = jaxis.Measurement(value=np.mean(sample, 0), stderr=np.std(sample, 0, ddof=1) / 32**0.5)
            assert_agrees(mean, truths[name], tolerance=1e-5, max_stderr=0.05 * np.abs(truths[name]) + 0.08)


@slow
def test_jumps_in_variance_come_when_the_curve_says():
    """Under BNS it matters when within a step a jump comes. One bucket ends on a date, and one has no jumps."""
    model, option = MODELS[3], jaxis.Barrier(strike=95, kind="put", upper=1e9, maturity=1, n_steps=2)
    result = jaxis.greeks(KEY, model, option, n_paths=2**19)
    price, (slopes, in_option) = jax.value_and_grad(jaxis.fourier_price, (0, 1))(model, PUT)
    assert_agrees(result["price"], price, max_stderr=0.005)
    assert_agrees(result["jump_intensity.values"], slopes.jump_intensity.values, max_stderr=0.02)
    assert_agrees(result["maturity"], in_option.maturity, max_stderr=0.05)
    nearer = model.with_leaves({name: times - 0.002 for name, times in model.market_dates().items()})
    theta = (jaxis.fourier_price(nearer, dataclasses.replace(PUT, maturity=0.998)) - price) / 0.002
    assert_agrees(result["theta"], theta, tolerance=0.02, max_stderr=0.1)


def test_a_gradient_has_each_dividend_and_no_times_and_new_values_compile_nothing():
    def slopes(model):
        return jax.grad(lambda model: jaxis.price(KEY, model, PUT, method=CRUDE).value)(model)

    slopes(one_dividend(0.7, 2))
    with compilations() as names:
        found = slopes(model := one_dividend(0.4, 4))
    assert not names
    assert np.isnan(found.dividends.times).all() and np.isfinite(found.sigma)
    truth = bumped(lambda model: on_the_grid(model, PUT)[0], model, "dividends.cash")
    np.testing.assert_allclose(found.dividends.cash, truth, rtol=0.02)


def test_volatilities_that_move_apart_lower_the_correlation():
    sigma = [jaxis.Curve([0.5, 1], [0.4, 0.1]), jaxis.Curve([0.25, 1], [0.1, 0.3])]
    model = jaxis.BlackScholes(spot=[100, 95], rate=RATE, sigma=sigma, correlation=0.9)
    variance = np.dot([0.25, 0.25, 0.5], [a * a + b * b - 1.8 * a * b for a, b in [(0.4, 0.1), (0.4, 0.3), (0.1, 0.3)]])
    estimate = jaxis.price(KEY, model, jaxis.Basket(weights=[1, -1], strike=0, maturity=1), method=CRUDE)
    assert_agrees(estimate, exact.black(100, 95, variance), max_stderr=0.06)


@pytest.mark.parametrize(
    ("cash", "strike", "kind", "noise"),
    [(4, 100, "call", 3e-4), (4, 45, "put", 5e-3), (70, 20, "put", 3e-3)],
    ids=["at the money", "far wing", "ruinous"],
)
def test_an_average_keeps_its_conditioning(cash, strike, kind, noise):
    """With one fixing it has a price on the grid, yet is averaged as any other Asian."""
    model, terms = one_dividend(0.4, cash), {"strike": strike, "maturity": 1, "kind": kind}
    truth = on_the_grid(model, jaxis.European(**terms))[0]
    estimate = jaxis.price(KEY, model, jaxis.Asian(**terms, n_steps=1))
    assert_agrees(estimate, truth, tolerance=2e-5 * truth, max_stderr=noise * truth)


@slow
@pytest.mark.parametrize(("option", "method"), [(PUT, "auto"), (DIGITAL, CRUDE)], ids=["put", "digital"])
def test_each_of_several_assets_has_its_own_curves_and_dividends(option, method):
    model = dataclasses.replace(
        MERTON,
        spot=[50, 100],
        correlation=0.5,
        dividend_yield=[0.02, YIELD],
        sigma=[jaxis.Curve([0.4, 1], [0.2, 0.4]), SIGMA],
        jump_intensity=[1, INTENSITY],
        dividends=jaxis.Dividends(DIVIDENDS.times, np.stack([[1, 0, 2, 0], DIVIDENDS.cash], axis=1)),
    )
    second = jaxis.Payoff(fn=lambda path: option.payoff(path[:, 1:]), maturity=1)
    if option is PUT:
        second = jaxis.Basket(weights=[0, 1], strike=95, maturity=1, kind="put")
    result = jaxis.greeks(KEY, model, second, method=method, n_paths=2**18 if option is PUT else 2**20)
    price, delta, gamma = on_the_grid(MERTON, option)
    in_cash = bumped(lambda model: on_the_grid(model, option)[0], MERTON, "dividends.cash")
    assert_agrees(result["price"], price, max_stderr=0.02)
    assert_agrees(result["delta"], [0, delta], max_stderr=2e-3)
    assert_agrees(result["gamma"], [[0, 0], [0, gamma]], max_stderr=4e-4)
    assert_agrees(result["dividends.cash"], np.stack([np.zeros(4), in_cash], axis=1), max_stderr=4e-3)


@slow
@pytest.mark.parametrize(
    "option",
    [
        jaxis.Asian(strike=95, maturity=1, n_steps=4, include_spot=True),
        jaxis.Lookback(strike=None, maturity=1, n_steps=4, kind="put"),
        jaxis.Cliquet(maturity=1, n_steps=4, notional=100, local_floor=0, local_cap=0.1),
    ],
    ids=lambda option: type(option).__name__,
)
def test_gamma_of_a_payoff_that_reads_the_spot_is_the_slope_of_delta(option):
    model = jaxis.BlackScholes(spot=100, rate=0.05, sigma=0.3, dividends=jaxis.Dividends([0.01, 0.6], [20, 5]))
    low, middle, high = (
        jaxis.greeks(KEY, dataclasses.replace(model, spot=spot), option, n_paths=2**20) for spot in (98, 100, 102)
    )
    slope = (high["delta"].value - low["delta"].value) / 4
    assert_agrees(middle["gamma"], slope, tolerance=0.01 * abs(slope), max_stderr=0.15 * abs(slope))


@slow
def test_a_cliquet_has_no_pathwise_slope_once_a_price_reaches_zero():
    option = jaxis.Cliquet(maturity=1, n_steps=4, local_floor=0)
    mild, ruinous = (jaxis.greeks(KEY, one_dividend(0.4, cash), option, method=CRUDE) for cash in (4, 90))
    assert np.isfinite(mild["vega"].value) and np.isnan(ruinous["vega"].value) and ruinous["price"].ok


@slow
def test_a_proposal_a_basis_and_a_mesh():
    truth, check = on_the_grid(MERTON, BARRIER)[0], functools.partial(assert_agrees, max_stderr=0.08)
    other = dataclasses.replace(MERTON, jump_intensity=jaxis.Curve([0.1, 0.6, 1], [0, 3, 1]))
    for method in "auto", jaxis.Method(basis="full"):
        proposal = jaxis.tune(KEY, other, BARRIER, method=method).proposal
        check(jaxis.price(KEY, MERTON, BARRIER, proposal=proposal, n_paths=2**19), truth)
    rows = np.ones((4 + len(DIVIDENDS.times), 1))
    method = jaxis.Method(basis=jaxis.Basis(drift=rows, intensity=rows))
    check(alone := jaxis.price(KEY, MERTON, BARRIER, method=method, n_paths=2**19), truth)
    shared = jaxis.price(KEY, MERTON, BARRIER, method=method, n_paths=2**19, mesh=Mesh(jax.devices(), "paths"))
    assert shared.value == pytest.approx(float(alone.value), rel=1e-4)


class Lognormal(jaxis.Model):
    takes_curves = takes_dividends = True
    sigma: float

    def noise(self, times):
        return (jaxis.Normal(len(times), times),)

    def path(self, times, normals):
        motion = jnp.cumsum(jnp.sqrt(jnp.diff(times, prepend=0)) * normals)
        return self.spot * jnp.exp(self.carry(times) + self.sigma * motion - self.sigma**2 * times / 2)


class PaysByItself(Lognormal):
    def path_with_dividends(self, times, cash, normals):
        def step(price, date):
            return (jnp.maximum(price * date[0] - date[1], 0),) * 2

        prices = self.path(times, normals)
        return jax.lax.scan(step, self.spot, (prices / jnp.append(self.spot, prices[:-1]), cash[:, 0]))[1]


class Gaussian(jaxis.GaussianModel):
    """With a curve of its own, and a `decay` of 1."""

    takes_curves = takes_dividends = True
    variance_rate: jaxis.Curve

    def steps(self, times):
        variances = jnp.diff(self.variance_rate.integral(times), prepend=0)
        return jaxis.GaussianSteps(jnp.diff(self.carry(times), prepend=0) - variances / 2, variances**0.5, decay=1.0)


@pytest.mark.parametrize(
    ("kind", "option"),
    [(Lognormal, PUT), pytest.param(PaysByItself, PUT, marks=slow), pytest.param(Gaussian, DIGITAL, marks=slow)],
)
def test_a_users_model_takes_curves_and_dividends(kind, option):
    market = MARKET | {"dividends": jaxis.Dividends([0.2, 1, 1.2], [3, 2, 5])}
    sigma = SIGMA if kind is Gaussian else 0.25
    model = kind(**market, **{"variance_rate": SIGMA.map(np.square)} if kind is Gaussian else {"sigma": sigma})
    twin, result = jaxis.BlackScholes(**market, sigma=sigma), jaxis.greeks(KEY, model, option, method=CRUDE)

    def value(model, today=0.0):
        return on_the_grid(model, option, today)[0]

    truths = {name: bumped(value, twin, name) for name in ("rate.values", "dividend_yield.values", "dividends.cash")}
    truths |= {"price": value(twin), "delta": on_the_grid(twin, option)[1]}
    truths["theta"] = (value(twin, 2e-4) - value(twin)) / 2e-4
    for name, truth in truths.items():
        size = np.abs(truth).max()
        assert_agrees(result[name], truth, tolerance=1e-3 * size, max_stderr=(0.2 if name == "theta" else 0.02) * size)


TODAY, DAYS = ql.Date(2, 1, 2025), ql.Actual365Fixed()


def in_quantlib(curve):
    dates = [TODAY, *(TODAY + round(365 * time) for time in curve.times), TODAY + 3650]
    return ql.YieldTermStructureHandle(ql.ForwardCurve(dates, [*curve.values[[0, *range(len(curve.times)), -1]]], DAYS))


@pytest.mark.parametrize("has_smile", [False, True], ids=["BlackScholes", "Heston"])
def test_quantlibs_finite_differences(has_smile):
    """In the shapes of a reference case, whose program it shares."""
    ql.Settings.instance().evaluationDate = TODAY
    days, cash = ([100, 300], [3.0, 2.5]) if has_smile else (list(range(40, 800, 110)), [1.5] * 7)
    dividends, schedule = (
        jaxis.Dividends(np.divide(days, 365), cash),
        ql.DividendVector([TODAY + d for d in days], cash),
    )
    spot = ql.QuoteHandle(ql.SimpleQuote(100))
    if has_smile:
        rate, paid = jaxis.Curve([0.2, 0.6, 2], [0.05, 0.01, 0.03]), jaxis.Curve([0.4, 1], [0, 0.02])
        model = dataclasses.replace(build(CASES[4]["model"]), rate=rate, dividend_yield=paid, dividends=dividends)
        process = ql.HestonProcess(in_quantlib(rate), in_quantlib(paid), spot, 0.04, 2, 0.05, 0.4, -0.7)
        engine = ql.FdHestonVanillaEngine(ql.HestonModel(process), schedule, 100, 300, 50)
    else:
        model = jaxis.BlackScholes(spot=100, rate=0.04, sigma=0.3, dividends=dividends)
        vol = ql.BlackVolTermStructureHandle(ql.BlackConstantVol(TODAY, ql.NullCalendar(), 0.3, DAYS))
        process = ql.BlackScholesProcess(spot, in_quantlib(jaxis.Curve(1, 0.04)), vol)
        engine = ql.FdBlackScholesVanillaEngine(process, schedule, 1000, 2000)
    theirs = ql.VanillaOption(ql.PlainVanillaPayoff(ql.Option.Put, 95), ql.EuropeanExercise(TODAY + 365))
    theirs.setPricingEngine(engine)
    assert_agrees(jaxis.price(KEY, model, PUT), theirs.NPV(), tolerance=2e-3 if has_smile else 2e-4, max_stderr=2e-3)
