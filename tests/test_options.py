"""Contracts with no published price, held by identities, limits and QuantLib."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import QuantLib as ql

import jaxis
from tests import exact
from tests.support import CRUDE, KEY, MERTON, assert_agrees

BS = jaxis.BlackScholes(spot=100, rate=0.05, dividend_yield=0.02, sigma=0.3)
# Every payoff is written twice: plainly, and as a conditional mean.
FORMS = pytest.mark.parametrize(
    "method", [CRUDE, jaxis.Method(tilt=(), conditioning=True)], ids=["plain", "conditioned"]
)


def black(strike, time, sign=1, digital=False):
    return np.exp(-0.05 * time) * exact.black(100 * np.exp(0.03 * time), strike, 0.09 * time, sign, digital)


def total(*estimates):
    """Errors on one key are dependent, so they are added, not their squares."""
    return jaxis.Measurement(value=sum(e.value for e in estimates), stderr=sum(e.stderr for e in estimates))


@FORMS
def test_in_plus_out_is_the_vanilla_plus_the_rebate(method):
    out = jaxis.Barrier(strike=105, kind="put", lower=80, upper=125, rebate=3, maturity=1, times=[0.2, 0.7])
    both = total(*(jaxis.price(KEY, BS, replace(out, knock=knock), method=method) for knock in ("in", "out")))
    assert_agrees(both, black(105, 1, -1) + 3 * np.exp(-0.05), max_stderr=0.07)


@FORMS
def test_a_digital_that_pays_the_asset(method):
    estimate = jaxis.price(KEY, BS, jaxis.Digital(strike=90, maturity=1, pays="asset", kind="put"), method=method)
    assert_agrees(estimate, 90 * black(90, 1, -1, digital=True) - black(90, 1, -1), max_stderr=0.12)


def quantlib_geometric_asian(strike, months, past):
    today = ql.Settings.instance().evaluationDate = ql.Date(1, 1, 2025)
    days = ql.Thirty360(ql.Thirty360.BondBasis)
    rate, dividends = (ql.YieldTermStructureHandle(ql.FlatForward(today, r, days)) for r in (0.05, 0.02))
    volatility = ql.BlackVolTermStructureHandle(ql.BlackConstantVol(today, ql.NullCalendar(), 0.3, days))
    process = ql.BlackScholesMertonProcess(ql.QuoteHandle(ql.SimpleQuote(100)), dividends, rate, volatility)
    dates = [today + ql.Period(month, ql.Months) for month in months]
    payoff, exercise = (
        ql.PlainVanillaPayoff(ql.Option.Call, strike),
        ql.EuropeanExercise(today + ql.Period(1, ql.Years)),
    )
    option = ql.DiscreteAveragingAsianOption(
        ql.Average.Geometric, float(np.prod(past)), len(past), dates, payoff, exercise
    )
    option.setPricingEngine(ql.AnalyticDiscreteGeometricAveragePriceAsianEngine(process))
    return option.NPV()


@FORMS
def test_a_seasoned_geometric_asian_with_uneven_fixings(method):
    option = jaxis.Asian(
        strike=98, maturity=1, times=np.array([1, 2, 7, 10]) / 12, average="geometric", past_fixings=[92, 104]
    )
    assert_agrees(
        jaxis.price(KEY, BS, option, method=method),
        quantlib_geometric_asian(98, [1, 2, 7, 10], [92, 104]),
        max_stderr=0.03,
    )


@FORMS
def test_a_floating_geometric_asian_is_an_exchange_option(method):
    times = np.arange(5) / 4
    covariance, weights = 0.09 * np.minimum.outer(times, times), np.full(5, 0.2)
    average = 100 * np.exp((0.03 - 0.045) * times.mean() + weights @ covariance @ weights / 2)
    gap = weights - np.eye(5)[-1]
    truth = np.exp(-0.05) * exact.black(100 * np.exp(0.03), average, gap @ covariance @ gap, -1)
    option = jaxis.Asian(strike=None, kind="put", maturity=1, n_steps=4, average="geometric", include_spot=True)
    assert_agrees(jaxis.price(KEY, BS, option, method=method), truth, max_stderr=0.03)


@FORMS
def test_past_fixings_move_an_arithmetic_asians_strike(method):
    option = jaxis.Asian(strike=100, maturity=1, n_steps=1, past_fixings=[80, 110])
    assert_agrees(jaxis.price(KEY, BS, option, method=method), black(110, 1) / 3, max_stderr=0.02)


def test_conditioning_stays_right_when_a_spread_crosses_zero_twice():
    model = jaxis.BlackScholes(spot=[100, 96], rate=0.05, sigma=[0.6, 0.15], correlation=0.95)
    option = jaxis.Basket(weights=[1, -1], strike=-60, maturity=2)
    nodes, weights = np.polynomial.hermite_e.hermegauss(120)
    second = 96 * np.exp(0.1 - 0.0225 + 0.15 * 2**0.5 * nodes)
    first = 100 * np.exp(0.1 - 0.95**2 * 0.36 + 0.95 * 0.6 * 2**0.5 * nodes)
    given = np.where(
        second > 60, exact.black(first, np.maximum(second - 60, 1e-9), 0.72 * (1 - 0.95**2)), first - second + 60
    )
    estimate = jaxis.price(KEY, model, option, method=jaxis.Method(conditioning=True))
    assert_agrees(estimate, np.exp(-0.1) * weights @ given / weights.sum(), max_stderr=0.15)


@pytest.mark.parametrize(("strike", "kind"), [(100, "call"), (None, "put"), (100, "put"), (None, "call")])
def test_lookbacks_obey_spitzers_identity(strike, kind):
    side, count = 1 if (strike is None) == (kind == "put") else -1, 6
    # The mean of exp(the walk's positive part), or of its negative part, at each date.
    parts = [1 + side * np.exp(0.05 * k / count) * black(100, k / count, side) / 100 for k in range(1, count + 1)]
    extremes = [1.0]
    for n in range(1, count + 1):
        extremes.append(sum(parts[k] * extremes[n - 1 - k] for k in range(n)) / n)
    truth = side * np.exp(-0.05) * (100 * extremes[-1] - (strike or 100 * np.exp(0.03)))
    option = jaxis.Lookback(strike=strike, kind=kind, maturity=1, n_steps=count)
    assert_agrees(jaxis.price(KEY, BS, option, method=CRUDE), truth, max_stderr=0.08)


def test_a_one_date_autocallable_is_digitals_and_a_put():
    note = jaxis.Autocallable(
        maturity=1, n_steps=1, notional=100, coupon=0.08, coupon_barrier=0.9, knock_in_barrier=0.7
    )
    knocked_in_put = black(70, 1, -1) + 30 * black(70, 1, -1, digital=True)
    truth = 100 * np.exp(-0.05) + 8 * black(90, 1, digital=True) - knocked_in_put
    assert_agrees(jaxis.price(KEY, BS, note, method=CRUDE), truth, max_stderr=0.06)


@pytest.mark.parametrize(
    ("changes", "worst", "flows"),
    [
        ({}, [0.7, 0.9, 1.1], [0, 5, 105, 0]),
        ({"memory": True}, [0.7, 0.9, 1.1], [0, 10, 105, 0]),
        ({}, [1.0, 0.9, 0.1], [105, 0, 0, 0]),
        ({"autocall_barrier": [np.inf, 0.9, 0.8]}, [1.2, 0.95, 0.1], [5, 105, 0, 0]),
        ({}, [0.5, 0.7, 0.75], [0, 0, 0, 100]),
        ({"knock_in_on": "all"}, [0.5, 0.7, 0.75], [0, 0, 0, 75]),
        ({"strike": 0.8}, [0.9, 0.7, 0.4], [5, 0, 0, 50]),
    ],
)
@pytest.mark.usefixtures("internals")
def test_an_autocallables_term_sheet(changes, worst, flows):
    terms = {"coupon": 0.05, "coupon_barrier": 0.8, "knock_in_barrier": 0.6, "initial_levels": [10, 50]}
    note = jaxis.Autocallable(maturity=3, n_steps=3, notional=100, **terms | changes)
    path = jnp.array([[20, 40], *([20, 50 * level] for level in worst)])
    np.testing.assert_allclose(note.payoff(path), flows, atol=1e-4)


def test_a_cliquet_with_no_global_bounds_is_forward_starting_spreads():
    option = jaxis.Cliquet(maturity=1, n_steps=4, notional=100, local_floor=-0.02, local_cap=0.05)
    spread = (exact.merton(MERTON, 98, 0.25) - exact.merton(MERTON, 105, 0.25)) * np.exp(0.05 / 4)
    assert_agrees(jaxis.price(KEY, MERTON, option, method=CRUDE), np.exp(-0.05) * 4 * (spread - 2), max_stderr=0.02)
    bounded = replace(option, global_floor=0, global_cap=0.08)
    assert bounded.payoff(jnp.array([[1], [2], [4], [8], [4]])) == pytest.approx(8)
    assert bounded.payoff(jnp.array([[8], [4], [2], [1], [1]])) == 0


def test_cash_flows_are_discounted_from_their_own_dates():
    times = np.array([0.25, 1, 3])
    strip = jaxis.Payoff(fn=lambda path: jax.nn.relu(path[1:, 0] - 100), times=times, maturity=4, cash_flows=True)
    assert_agrees(jaxis.price(KEY, BS, strip, method=CRUDE), black(100, times).sum(), max_stderr=0.2)
