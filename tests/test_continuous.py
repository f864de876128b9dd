"""Barriers, lookbacks and knock-ins that are watched all the time, on one asset with a constant or known volatility."""

import dataclasses
import json
import pickle
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import QuantLib as ql
from jax.sharding import Mesh

import jaxis
from jaxis.core.tree import named_leaves, with_leaves
from tests import absorbed
from tests.support import CRUDE, KEY, PAPER, assert_agrees

# Each case names its source. Its `tolerance` is the uncertainty of the price.
REFERENCES = json.loads((Path(__file__).parent / "continuous.json").read_text())

FLAT = jaxis.BlackScholes(spot=100, rate=0.05, dividend_yield=0.02, sigma=0.25)
MERTON = jaxis.Merton(spot=100, rate=0.03, sigma=0.2, jump_intensity=1.5, jump_mean=-0.1, jump_std=0.15)
KOU = jaxis.Kou(
    spot=100,
    rate=jaxis.Curve([0.3, 2], [0.02, 0.06]),
    sigma=jaxis.Curve([0.3, 0.6, 1], [0.3, 0.15, 0.2]),
    jump_intensity=jaxis.Curve([0.45, 2], [3, 1]),
    p_up=0.4,
    eta_up=10,
    eta_down=7,
    dividends=jaxis.Dividends([0.2, 1], [2, 3]),
)
NOTE = jaxis.Autocallable(
    maturity=1,
    times=[0.25, 0.5, 0.75, 1],
    notional=100,
    initial_levels=100,
    coupon=0.02,
    coupon_barrier=0.8,
    knock_in_barrier=0.7,
    knock_in_on="continuous",
)


def barrier(**fields):
    return jaxis.Barrier(**{"strike": 100, "maturity": 1, "monitoring": "continuous"} | fields)


def lookback(**fields):
    return jaxis.Lookback(maturity=1, monitoring="continuous", **fields)


CORRIDOR = barrier(kind="put", lower=80, upper=125, rebate=1)


def by_quantlib(model, option, elapsed=0.0):
    """Its closed forms, as a function of the spot. Scaling the rates and the variance stands in for a maturity."""
    today, count, years = ql.Date(4, 1, 2021), ql.Actual360(), float(option.maturity) - elapsed
    ql.Settings.instance().evaluationDate, quote = today, ql.SimpleQuote(100.0)
    process = ql.BlackScholesMertonProcess(
        ql.QuoteHandle(quote),
        *(
            ql.YieldTermStructureHandle(ql.FlatForward(today, x * years, count))
            for x in (model.dividend_yield, model.rate)
        ),
        ql.BlackVolTermStructureHandle(ql.BlackConstantVol(today, ql.NullCalendar(), model.sigma * years**0.5, count)),
    )
    kind, expiry = getattr(ql.Option, option.kind.title()), ql.EuropeanExercise(today + 360)
    payoff = ql.FloatingTypePayoff(kind) if option.strike is None else ql.PlainVanillaPayoff(kind, float(option.strike))

    def instrument(spot):
        if isinstance(option, jaxis.Lookback):
            extreme = max if (option.kind == "call") == (option.strike is not None) else min
            so_far = extreme(spot, float(spot if option.past_extreme is None else option.past_extreme))
            name = f"Continuous{'Floating' if option.strike is None else 'Fixed'}Lookback"
            return getattr(ql, f"{name}Option")(so_far, payoff, expiry), getattr(ql, f"Analytic{name}Engine")(process)
        levels = [float(level) for level in (option.lower, option.upper) if level is not None]
        if len(levels) == 2:
            knock = getattr(ql.DoubleBarrier, f"Knock{option.knock.title()}")
            return ql.DoubleBarrierOption(knock, *levels, 0, payoff, expiry), ql.AnalyticDoubleBarrierEngine(
                process, 20
            )
        knock = getattr(ql.Barrier, ("Down" if option.upper is None else "Up") + option.knock.title())
        return ql.BarrierOption(knock, *levels, float(option.rebate), payoff, expiry), ql.AnalyticBarrierEngine(process)

    def value(spot):
        quote.setValue(spot)
        contract, engine = instrument(spot)
        contract.setPricingEngine(engine)
        return contract.NPV()

    return value


def bumped(record, name, value_of):
    """The central difference in each entry of a leaf."""
    leaf = np.asarray(named_leaves(record)[name], float)
    slopes = np.zeros(leaf.shape)
    for index in np.ndindex(leaf.shape):
        change = np.zeros(leaf.shape)
        change[index] = 2e-3 * max(abs(leaf[index]), 0.1)
        up, down = (value_of(with_leaves(record, {name: (leaf + sign * change)[()]})) for sign in (1, -1))
        slopes[index] = (up - down) / (2 * change[index])
    return slopes


def assert_greeks_agree(result, solve, model, option, within, names=None):
    """`within` bounds each standard error, as a share of the price for a unit that suits that Greek."""
    value, spot = solve(model, option), float(model.spot)
    truth = {
        "price": value(spot),
        "delta": (value(spot + 0.02) - value(spot - 0.02)) / 0.04,
        "gamma": (value(spot + 0.2) + value(spot - 0.2) - 2 * value(spot)) / 0.04,
        "theta": (solve(model, option, 1e-3)(spot) - solve(model, option, -1e-3)(spot)) / 2e-3,
    }
    for name in names or named_leaves(model).keys() & result.keys() - {"spot", "correlation"}:
        truth[name] = bumped(model, name, lambda moved: solve(moved, option)(spot))
    assert result.ok
    for name, true in truth.items():
        scale = within * truth["price"] / {"price": 1, "delta": 5, "gamma": 25}.get(name, 0.02)
        assert_agrees(result[name], true, max_stderr=scale, tolerance=5e-4 * np.abs(true) + 1e-6)


@pytest.mark.parametrize("case", REFERENCES, ids=lambda case: case["id"])
def test_reference_prices(case):
    model, option = (dict(case[part]) for part in ("model", "option"))
    estimate = jaxis.price(KEY, *(getattr(jaxis, fields.pop("type"))(**fields) for fields in (model, option)))
    assert_agrees(estimate, case["price"], tolerance=case["tolerance"], max_stderr=0.002 * case["price"])


@pytest.mark.parametrize(
    "option",
    [
        barrier(lower=99.9),
        barrier(lower=80, kind="put"),
        barrier(lower=85, knock="in", rebate=3),
        barrier(lower=45, strike=60, knock="in"),
        barrier(lower=75, upper=140, knock="in"),
        barrier(lower=80, upper=120, kind="put"),
        barrier(lower=92, upper=110),  # so narrow that 1 path in 10,000 survives
        lookback(strike=180),
        lookback(strike=90),
        lookback(strike=95, kind="put", past_extreme=88),
    ],
    ids=repr,
)
def test_closed_forms(option):
    truth = by_quantlib(FLAT, option)(100.0)
    assert_agrees(jaxis.price(KEY, FLAT, option), truth, max_stderr=0.002 * truth)


@pytest.mark.parametrize(
    "option",
    [
        barrier(lower=99),
        barrier(lower=85, kind="put", knock="in", rebate=2),
        pytest.param(lookback(strike=105), marks=pytest.mark.slow),
        pytest.param(lookback(strike=None), marks=pytest.mark.slow),
        pytest.param(lookback(strike=None, kind="put", past_extreme=110), marks=pytest.mark.slow),
        pytest.param(barrier(upper=130), marks=pytest.mark.slow),
        pytest.param(barrier(lower=85, upper=120), marks=pytest.mark.slow),
    ],
    ids=repr,
)
def test_greeks_agree_with_closed_forms(option):
    assert_greeks_agree(jaxis.greeks(KEY, FLAT, option), by_quantlib, FLAT, option, within=1e-3)


@pytest.mark.slow
def test_gamma_by_autodiff():
    option, truth = barrier(lower=90), by_quantlib(FLAT, barrier(lower=90))
    gamma = jax.hessian(lambda spot: jaxis.price(KEY, dataclasses.replace(FLAT, spot=spot), option).value)(100.0)
    assert gamma == pytest.approx((truth(100.1) + truth(99.9) - 2 * truth(100.0)) / 0.01, abs=1e-4)


@pytest.mark.slow
@pytest.mark.usefixtures("x64")
def test_float64_is_as_exact():
    for option in (barrier(lower=85, upper=120), barrier(lower=92, upper=110), lookback(strike=105)):
        truth = by_quantlib(FLAT, option)(100.0)
        assert_agrees(jaxis.price(KEY, FLAT, option, n_paths=2**20), truth, max_stderr=1e-4 * truth)
    assert_agrees(jaxis.price(KEY, MERTON, CORRIDOR), absorbed.barrier(MERTON, CORRIDOR)(100), max_stderr=0.004)


def test_no_count_of_jumps_is_cut_off():
    model = dataclasses.replace(MERTON, sigma=0.1, jump_intensity=60, jump_mean=-0.005, jump_std=0.02)
    truth = absorbed.barrier(model, CORRIDOR)(100)
    assert_agrees(jaxis.price(KEY, model, CORRIDOR), truth, max_stderr=0.01, tolerance=5e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "option", "solve", "within"),
    [
        (MERTON, CORRIDOR, absorbed.barrier, 0.005),
        (KOU, barrier(kind="put", lower=75), absorbed.barrier, 0.006),  # the last dividend may knock it out
        (
            dataclasses.replace(
                MERTON, systemic=jaxis.NormalJumps(0.7, 0.1, 0.05), dividends=jaxis.Dividends([0.2, 0.7], [2, 3])
            ),
            barrier(lower=95, knock="in", n_steps=3),
            absorbed.barrier,
            0.005,
        ),
        (MERTON, NOTE, absorbed.note, 4e-4),
        (KOU, NOTE, absorbed.note, 8e-4),
    ],
    ids=["corridor", "curves and dividends", "two sources", "note", "note with curves and dividends"],
)
def test_greeks_under_jumps(model, option, solve, within):
    assert_greeks_agree(jaxis.greeks(KEY, model, option), solve, model, option, within)


@pytest.mark.slow
def test_greeks_of_a_lookback_under_jumps_curves_and_dividends():
    option = lookback(strike=108)
    result = jaxis.greeks(KEY, KOU, option)
    assert_greeks_agree(result, absorbed.lookback_call, KOU, option, 0.002, names=["eta_up"])
    first = bumped(KOU, "dividends.cash", lambda model: absorbed.lookback_call(model, option)(100))[0]
    assert_agrees(result["dividends.cash"], [first, 0], max_stderr=0.002)  # a drop at maturity lowers no maximum


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "option", "solve", "names"),
    [
        (MERTON, CORRIDOR, absorbed.barrier, ["strike", "lower", "upper", "rebate", "maturity"]),
        (
            dataclasses.replace(FLAT, dividends=jaxis.Dividends([0.4, 1], [2, 4])),
            NOTE,
            absorbed.note,
            ["strike", "knock_in_barrier", "coupon_barrier", "autocall_barrier", "initial_levels", "coupon"],
        ),
    ],
    ids=["corridor", "note"],
)
def test_derivatives_in_the_terms(model, option, solve, names):
    def value(terms, key):
        return jaxis.price(key, model, dataclasses.replace(option, **terms), method=CRUDE).value

    terms, keys = {name: getattr(option, name) for name in names}, jax.random.split(KEY, 16)
    slopes = jax.device_get(jax.jit(lambda keys: jax.lax.map(lambda key: jax.grad(value)(terms, key), keys))(keys))
    for name in names:
        truth, stderr = bumped(option, name, lambda moved: solve(model, moved)(100)), np.std(slopes[name], ddof=1) / 4
        assert stderr < 0.05 * abs(truth), name
        assert abs(np.mean(slopes[name]) - truth) < 4.5 * stderr + 2e-3 * abs(truth), name


@pytest.mark.slow
def test_levels_that_coincide_have_no_derivatives_of_their_own():
    note = dataclasses.replace(NOTE, autocall_barrier=[1, 1, 0.9, 0.8], coupon_barrier=[0.8] * 4)

    def value(levels):
        return jaxis.price(KEY, FLAT, dataclasses.replace(note, autocall_barrier=levels), method=CRUDE).value

    np.testing.assert_array_equal(np.isnan(jax.grad(value)(jnp.asarray(note.autocall_barrier))), [0, 0, 0, 1])


@pytest.mark.parametrize("spot", [90, 85])
def test_a_spot_at_or_beyond_a_barrier_has_touched_it(spot):
    model, call = dataclasses.replace(FLAT, spot=spot), jaxis.European(strike=100, maturity=1)
    for rebate in (0, 2):
        result = jaxis.greeks(KEY, model, barrier(lower=90, rebate=rebate))
        assert_agrees(result["price"], rebate * np.exp(-0.05), max_stderr=1e-5)
        assert result["delta"].value == result["gamma"].value == 0
    truth = jaxis.black_price(0.25, call, spot=spot, rate=0.05, dividend_yield=0.02)
    assert_agrees(jaxis.price(KEY, model, barrier(lower=90, knock="in", rebate=2)), truth, max_stderr=1e-3)


def test_what_is_certain_is_exact():
    still = dataclasses.replace(FLAT, sigma=0)
    for model, option, truth in [
        (FLAT, barrier(lower=90, strike=85, kind="put"), 0),
        (FLAT, barrier(lower=90, strike=95, maturity=0), 5),
        (still, barrier(lower=90), 100 * np.exp(-0.02) - 100 * np.exp(-0.05)),
        (still, barrier(lower=90, upper=102, rebate=1), np.exp(-0.05)),
        (still, lookback(strike=105, kind="put"), 5 * np.exp(-0.05)),
    ]:
        assert_agrees(jaxis.price(KEY, model, option), truth, max_stderr=1e-4)


def test_a_trade_that_is_past_watching_is_priced_as_a_plain_one():
    assert type(barrier(lower=90, knock="in", touched=True).reduced(1)) is jaxis.European
    assert dataclasses.replace(NOTE, knocked_in=True).reduced(1).knock_in_on == "last"


@pytest.mark.slow
@pytest.mark.parametrize(
    "method", [CRUDE, PAPER, jaxis.Method(basis="full", tilt=("drift", "jump_size"), sampler="jax")], ids=repr
)
def test_every_method(method):
    option = barrier(lower=80, kind="put", knock="in")
    estimate = jaxis.price(KEY, KOU, option, method=method)
    assert_agrees(estimate, absorbed.barrier(KOU, option)(100), max_stderr=0.06)
    paths = jaxis.sample_paths(KEY, KOU, option, n_paths=5, proposal=estimate.proposal)
    assert paths.shape == (5, 2, 1) and np.all(paths > 0)


@pytest.mark.slow
def test_transformations_and_a_mesh():
    def price(lower, **settings):
        return jaxis.price(KEY, MERTON, dataclasses.replace(CORRIDOR, lower=lower), method=PAPER, **settings)

    levels = jnp.array([80.0, 99.0, 130.0])
    mapped = jax.jit(jax.vmap(price))(levels)
    np.testing.assert_allclose(mapped.value[:2], [price(80).value, price(99).value], rtol=1e-4)
    assert mapped.status[2] == jaxis.Status.INVALID_INPUT
    assert price(80, mesh=Mesh(jax.devices(), "paths")).value == pytest.approx(float(mapped.value[0]), rel=1e-4)
    assert jax.export.export(jax.jit(jax.grad(lambda x: price(x).value)), platforms=["cuda"])(levels[0])


@pytest.mark.slow
def test_books_and_portfolios():
    options = [barrier(lower=90), barrier(lower=90, knock="in"), barrier(upper=130, n_steps=2), lookback(strike=None)]
    truth = np.array([by_quantlib(FLAT, option)(100.0) for option in options])
    book = jaxis.price(KEY, FLAT, [*options, NOTE, jaxis.Portfolio(options, [1, 1, -2, 1])])
    assert_agrees(book, [*truth, absorbed.note(FLAT, NOTE)(100), truth @ [1, 1, -2, 1]], max_stderr=0.02)


@pytest.mark.slow
def test_sample_paths_are_on_the_options_own_dates():
    paths = jaxis.sample_paths(KEY, KOU, lookback(strike=None, n_steps=2), n_paths=2**16)[:, 1, 0]
    growth = np.exp(KOU.rate.integral(np.array([0.5, 0.2])))
    assert abs(paths.mean() - growth[0] * (100 - 2 / growth[1])) < 4 * paths.std() / 2**8


class Plain(jaxis.Model):
    def noise(self, times):
        return (jaxis.Normal(len(times)),)

    def path(self, times, normals):
        return self.spot * jnp.exp(normals)


@pytest.mark.parametrize(
    "model", [Plain(spot=100, rate=0), jaxis.VarianceGamma(spot=100, rate=0, sigma=0.2, nu=0.2, theta=-0.1)]
)
@pytest.mark.parametrize("option", [CORRIDOR, lookback(strike=None), NOTE])
def test_a_model_that_has_not_opted_in_is_refused_by_name(model, option):
    with pytest.raises(NotImplementedError, match=f"{type(option).__name__}.*{type(model).__name__}"):
        jaxis.price(KEY, model, option)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: barrier(lower=90, monitoring="daily"), "`monitoring`"),
        (lambda: barrier(lower=90, monitoring="discrete"), "`n_steps` or `times`"),
        (lambda: barrier(lower=90, times=[0.5, 1]), "`times` cannot"),
        (lambda: barrier(lower=90, n_substeps=0), "`n_substeps`"),
        (lambda: jaxis.Lookback(strike=None, maturity=1, n_steps=4, n_substeps=8), "`n_substeps` only"),
        (lambda: dataclasses.replace(NOTE, knock_in_times=[0.1]), "`knock_in_times`"),
        (lambda: jaxis.price(KEY, dataclasses.replace(FLAT, spot=[1, 1]), lookback(strike=1)), "one asset"),
        (lambda: jaxis.price(KEY, dataclasses.replace(FLAT, spot=[1, 1]), barrier(lower=0.5)), "`weights`"),
    ],
)
def test_bad_input(build, message):
    with pytest.raises(ValueError, match=message):
        build()


def test_it_survives_pickling():
    for option in (CORRIDOR, lookback(strike=None, n_substeps=8), NOTE):
        assert repr(pickle.loads(pickle.dumps(option))) == repr(option)
