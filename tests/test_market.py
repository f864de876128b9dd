"""Curves, dividends and dates as inputs."""

import dataclasses
import datetime
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import QuantLib as ql

import jaxis
from jaxis import Curve, Dividends, year_fraction
from tests.support import CALL, CRUDE, KEY, MERTON

CURVE = Curve([0.5, 2], [0.02, 0.05])
TODAY, DAYS, PILLARS = ql.Date(2, 1, 2025), ql.Actual365Fixed(), np.array([30, 200, 730])


def test_a_curve_is_flat_within_each_bucket_and_after_the_last():
    np.testing.assert_allclose(CURVE.integral([0, 0.25, 0.5, 1, 3]), [0, 0.005, 0.01, 0.035, 0.135])
    assert CURVE.integral(1, start=0.25) == pytest.approx(0.03)
    assert jax.grad(CURVE.integral)(0.5) == pytest.approx(0.02)


def test_discount_factors_are_quantlibs():
    factors, rates = [0.998, 0.985, 0.93], np.array([0.02, 0.03, 0.025])
    for ours, given in (
        (Curve.from_discount_factors(PILLARS / 365, factors), factors),
        (Curve.from_discount_factors([0, *PILLARS / 365], [1, *factors]), factors),
        (Curve.from_zero_rates(pd.Series(PILLARS / 365), pd.Series(rates)), np.exp(-rates * PILLARS / 365)),
    ):
        theirs = ql.DiscountCurve([TODAY + int(days) for days in (0, *PILLARS)], [1, *given], DAYS)
        theirs.enableExtrapolation()
        times = [0, 0.01, 200 / 365, 1.3, 5]
        found = dataclasses.replace(MERTON, rate=ours).discount_factor(times)
        np.testing.assert_allclose(found, [theirs.discount(float(time)) for time in times], rtol=1e-6)


def test_term_variances_are_quantlibs():
    vols = [0.3, 0.22, 0.25]
    ours = Curve.from_term_vols(PILLARS / 365, vols).map(np.square)
    theirs = ql.BlackVarianceCurve(TODAY, [TODAY + int(days) for days in PILLARS], vols, DAYS)
    for time in 0.05, 200 / 365, 1.3, 2.0:
        assert ours.integral(time) == pytest.approx(theirs.blackVariance(time, 100.0))


def test_a_gradient_reaches_the_zero_rates():
    def discount(rates):
        return dataclasses.replace(MERTON, rate=Curve.from_zero_rates([1, 2, 3], rates)).discount_factor(2)

    slopes = jax.jit(jax.grad(discount))(jnp.array([0.01, 0.02, 0.03]))
    np.testing.assert_allclose(slopes, [0, -2 * np.exp(-0.04), 0], atol=1e-6)


def test_a_list_of_curves_becomes_columns():
    model = jaxis.BlackScholes(
        spot=[1, 2, 3], rate=CURVE, sigma=0.2, dividend_yield=[CURVE, 0.01, Curve([1, 3], [0, 1])]
    )
    np.testing.assert_allclose(model.carry([1, 4]), [[0, 0.025, 0.035], [0, 0.145, -2.815]], atol=1e-6)


def test_a_model_with_curves_and_dividends_pickles_and_prints():
    model = dataclasses.replace(MERTON, rate=CURVE, dividends=Dividends([0.5, 1], 2))
    assert b"jaxis.market" not in pickle.dumps(model)
    assert repr(pickle.loads(pickle.dumps(model))) == repr(model)
    assert "dividends=Dividends(times=[0.5, 1], cash=[2, 2])" in repr(model)
    assert dataclasses.replace(model, dividends=Dividends([], [])).dividends is None


@pytest.mark.parametrize(
    "convert",
    [str, datetime.date.fromisoformat, datetime.datetime.fromisoformat, np.datetime64, pd.Timestamp],
    ids=["str", "date", "datetime", "numpy", "pandas"],
)
def test_year_fractions(convert):
    today, dates = convert("2024-01-31"), [convert("2024-03-01"), convert("2025-01-31"), convert("2024-01-30")]
    assert year_fraction(today, dates[0]) == 30 / 365
    for column in dates, np.array(dates), pd.Series(dates, index=[2, 1, 0]), pd.to_datetime(dates):
        np.testing.assert_allclose(year_fraction(today, column), np.array([30, 366, -1]) / 365)


def test_a_time_of_day_and_its_zone_count():
    closes = pd.Series(pd.to_datetime(["2025-01-02 16:00"])).dt.tz_localize("America/New_York")
    assert year_fraction("2025-01-02T09:00Z", closes) == pytest.approx([0.5 / 365])


class Drifts(jaxis.GaussianModel):
    def steps(self, times):
        return jaxis.GaussianSteps(self.rate * jnp.diff(times, prepend=0), 0.1)


class Changed(jaxis.BlackScholes):
    def steps(self, times):
        return Drifts.steps(self, times)


def merton(**changes):
    return dataclasses.replace(MERTON, **changes)


@pytest.mark.parametrize(
    ("build", "error", "words"),
    [
        (lambda: Curve([1, 0.5], [1, 2]), ValueError, "`times` must increase"),
        (lambda: Curve([1, 1], [1, 2]), ValueError, "`times` must increase"),
        (lambda: Curve([0, 1], [1, 2]), ValueError, "`times` must be after 0"),
        (lambda: Curve([1, 2], [1]), ValueError, "`values` must have an entry"),
        (lambda: Curve([1, 2], [1, np.nan]), ValueError, "`values` must be a finite"),
        (lambda: Curve([], []), ValueError, "`times` is empty"),
        (lambda: Curve.from_zero_rates([1, 2], [0.01]), ValueError, "`rates` must have an entry"),
        (lambda: Curve.from_discount_factors([1, 2], [0.9, 0]), ValueError, "`factors` must be positive"),
        (lambda: Curve.from_term_vols([1, 2], [0.3, 0.2]), ValueError, "`vols` must give a total variance"),
        (lambda: Dividends([1], [-1]), ValueError, "`cash` must be zero or positive"),
        (lambda: Dividends([-0.1, 1], 1), ValueError, "leave out past dates"),
        (lambda: Dividends([1, 0.5], 1), ValueError, "`times` must increase"),
        (lambda: Dividends([1, 2], [1, 2, 3]), ValueError, "`cash` must have an entry"),
        (lambda: Dividends(["2025-01-01"], [1]), TypeError, "`times` must be a plain.*year_fraction"),
        (lambda: merton(sigma=Curve([1], [-0.2])), ValueError, "`sigma` must be zero or positive"),
        (lambda: merton(jump_intensity=Curve([1], [-1])), ValueError, "`jump_intensity` must be from 0"),
        (lambda: merton(jump_std=CURVE), TypeError, "`jump_std` cannot be a `Curve`"),
        (lambda: merton(rate=Dividends([1], [1])), TypeError, "`rate` must be a real number"),
        (lambda: merton(spot=[1, 2], rate=[CURVE, CURVE]), ValueError, "`rate` must be one curve"),
        (lambda: merton(sigma=[CURVE, CURVE]), ValueError, "`sigma` has 2 columns"),
        (lambda: merton(dividends=Dividends([1], [[1, 2]])), ValueError, "`dividends.cash` has 2 columns"),
        (lambda: merton(dividends=[(0.5, 2)]), TypeError, "`dividends` must be `jaxis.Dividends"),
        (lambda: Drifts(spot=1, rate=CURVE), TypeError, "`rate` is a `Curve`, which `Drifts` does not take"),
        (lambda: Drifts(spot=1, rate=0, dividends=Dividends(1, 1)), TypeError, "`dividends` are not taken by `Drifts`"),
        (lambda: Changed(spot=1, rate=0, sigma=CURVE), TypeError, "`sigma` is a `Curve`, which `Changed`"),
        (lambda: year_fraction("2025-01-01", "31/10/2025"), ValueError, "`dates` must be written as"),
        (lambda: year_fraction(20250101, "2025-10-31"), TypeError, "`today` must be a date"),
        (lambda: year_fraction("2025-01-01", ["2025-10-31", None]), ValueError, "`dates` holds a missing date"),
        (lambda: year_fraction("2025-01-01", "2025-10-31T16:00Z"), ValueError, "time zone"),
    ],
)
def test_bad_input_is_refused_by_name(build, error, words):
    with pytest.raises(error, match=words):
        build()


def test_a_traced_bad_curve_or_dividend_is_invalid():
    def price(vol, time, cash):
        sigma, dividends = Curve.from_term_vols([1, 2], [0.3, vol]), Dividends([0.5, time], [1, cash])
        model = jaxis.BlackScholes(spot=100, rate=0, sigma=sigma, dividends=dividends)
        return jaxis.price(KEY, model, CALL, method=CRUDE, n_paths=1024)

    result = jax.vmap(price)(*jnp.array([[0.3, 0.7, 1], [0.1, 0.7, 1], [0.3, 0.2, 1], [0.3, 0.7, -1]]).T)
    assert list(result.ok) == list(np.isfinite(result.value)) == [True, False, False, False]


def test_a_users_field_may_still_be_called_dividends():
    class Own(Drifts):
        dividends: float

        def steps(self, times):
            return jaxis.GaussianSteps(-self.dividends, 0.0)

    path = jaxis.sample_paths(KEY, Own(spot=1, rate=0, dividends=0.1), [1], n_paths=1)
    assert path[0, -1, 0] == pytest.approx(np.exp(-0.1))
