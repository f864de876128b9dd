"""Quotes, chains, and fits in volatility."""

import pickle
from dataclasses import replace

import jax
import numpy as np
import pandas as pd
import pytest

import jaxis
from benchmarks.calibration import dax_problem
from tests import exact
from tests.support import CRUDE, compilations

RATE = jaxis.Curve([0.1, 0.5, 1, 2], [0.02, 0.03, 0.045, 0.04])
YIELD = jaxis.Curve([0.1, 0.5, 1, 2], [0.0, 0.02, 0.01, 0.015])
FLAT = jaxis.BlackScholes(spot=100, rate=RATE, dividend_yield=YIELD, sigma=0.3)


def smile(maturity, strike):
    return 0.25 - 0.1 * np.log(strike / 100) + 0.01 * maturity


def market(maturities=(0.1, 0.5, 1, 2), strikes=range(80, 125, 5)):
    """A clean chain, with bids and asks 1% from the prices."""
    maturity, strike = (grid.ravel() for grid in np.meshgrid(maturities, np.array(strikes, float), indexing="ij"))
    forward, table = 100 * np.exp(RATE.integral(maturity) - YIELD.integral(maturity)), {}
    for kind, sign in ("call", 1), ("put", -1):
        price = exact.black(forward, strike, smile(maturity, strike) ** 2 * maturity, sign)
        price *= np.exp(-RATE.integral(maturity))
        table |= {f"{kind}_bid": 0.99 * price, f"{kind}_ask": 1.01 * price}
    return pd.DataFrame({"maturity": maturity, "strike": strike, **table})


def assert_recovers(chain, tolerance=1e-6):
    quotes = chain.quotes
    np.testing.assert_allclose(quotes.vol, smile(quotes.maturity, quotes.strike), atol=tolerance)
    for found, truth in (chain.rate, RATE), (chain.dividend_yield, YIELD):
        np.testing.assert_allclose(found.integral(quotes.maturity), truth.integral(quotes.maturity), atol=tolerance)


def test_a_clean_chain_in_any_order_gives_its_curves_and_volatilities():
    table = market().sample(frac=1, random_state=0)
    chain = pickle.loads(pickle.dumps(jaxis.Chain(100, **table)))
    assert_recovers(chain)
    assert chain.dropped == {} and chain.quotes.strike.tolist() == table.strike.tolist()
    assert "forward" in repr(chain) and "<td>9</td>" in chain._repr_html_()


def test_each_bad_row_is_dropped_with_its_reason_and_the_rest_is_used():
    table = pd.concat([market(), market([1], [100, 100])], ignore_index=True)  # repeated strikes
    table.loc[0, "put_bid"] = 0
    table.loc[8, "call_ask"] = np.nan
    table.loc[9, ["put_bid", "put_ask"]] = 2.0, 1.0
    table.loc[10, "strike"] = np.nan
    table.loc[11, "maturity"] = 0
    table.loc[17, ["call_bid", "call_ask"]] = 150.0, 151.0
    # In the money, a fault costs only the pair, and a stale quote does not bend the curves.
    table.loc[18, "call_bid"] = 0
    table.loc[27, ["call_bid", "call_ask"]] += 3
    chain = jaxis.Chain(100, **table)
    words = {0: "put has a zero bid", 8: "NaN", 9: "crossed", 10: "strike", 11: "expired", 17: "bound"}
    assert chain.dropped.keys() == words.keys() and all(words[row] in chain.dropped[row] for row in words)
    assert chain.quotes.strike.tolist() == table.drop(list(words)).strike.tolist()
    assert_recovers(chain)


def test_an_expiry_with_too_few_strikes_takes_its_curves_from_the_others():
    one_pair, no_pair = market([0.7], [100]), market([1.5], [120]).assign(put_bid=None)
    chain = jaxis.Chain(100, **pd.concat([market(), one_pair, no_pair]))
    assert chain.dropped == {}
    assert_recovers(chain)


def test_noise_in_a_short_expiry_does_not_become_a_wild_rate():
    table, random = market([1 / 365, 0.5, 1], np.linspace(97, 103, 13)), np.random.default_rng(0)
    table[["call_bid", "call_ask"]] += random.uniform(0, 0.01, (len(table), 1))
    assert np.abs(jaxis.Chain(100, **table).rate.values - 0.035).max() < 0.015


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        (lambda t: {"spot": -1}, ValueError, "`spot`"),
        (lambda t: {"strike": t.strike[1:]}, ValueError, "one length.*`strike` 35"),
        (lambda t: {"strike": t.strike.astype(str)}, TypeError, "`strike`"),
        (lambda t: {"maturity": t.maturity * 365}, ValueError, "`maturity`.*years"),
        (lambda t: {"maturity": pd.to_datetime(["2026-01-01"] * len(t))}, TypeError, "`maturity`.*years"),
        (lambda t: {"put_bid": 0}, ValueError, "parity"),
        (
            lambda t: {"call_bid": t.put_bid, "call_ask": t.put_ask, "put_bid": t.call_bid, "put_ask": t.call_ask},
            ValueError,
            "swapped",
        ),
    ],
)
def test_a_chain_that_cannot_be_used(change, error, message):
    with pytest.raises(error, match=message):
        jaxis.Chain(**{"spot": 100, **market()} | change(market()))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"vol": [0.2, 25]}, "`vol`.*25% as 0.25.*index 1"),
        ({"vol": [0.2, np.nan]}, "`vol`.*weight of 0"),
        ({"vol": [0.2, 0.2, 0.2]}, "one length"),
        ({"vol": [[0.2, 0.2]]}, "`vol` must be one column"),
        ({"strike": [100, -1]}, "`strike`"),
        ({"maturity": 0}, "`maturity`"),
        ({"weights": [1, -1]}, "`weights`"),
        ({"weights": [0, 0]}, "`weights`"),
    ],
)
def test_bad_quotes(changes, message):
    with pytest.raises(ValueError, match=message):
        jaxis.Quotes(**{"maturity": 1, "strike": [90, 100], "vol": [0.2, 0.2]} | changes)


def test_heston_on_the_dax_has_the_published_error():
    """Sepp 2003, as in QuantLib's test suite."""
    start, quotes = dax_problem("Heston")
    fit = jaxis.calibrate(start, quotes)
    assert fit.ok and np.sum((100 * fit.residuals) ** 2) == pytest.approx(177.2, abs=0.05)
    assert fit.free == ("variance", "kappa", "long_variance", "vol_of_vol", "spot_vol_correlation")
    assert fit.model.rate is start.rate and fit.model.spot == start.spot
    for row in 0, 43, 96:
        option = jaxis.European(strike=quotes.strike[row], maturity=quotes.maturity[row])
        assert fit.residuals[row] == pytest.approx(
            float(jaxis.model_vol(fit.model, option)) - quotes.vol[row], abs=1e-5
        )

    fewer = jaxis.Quotes(quotes.maturity[:70], quotes.strike[:70], quotes.vol[:70])
    with compilations() as names:
        assert jaxis.calibrate(replace(start, rate=0.04), fewer).ok
    assert names == []


@pytest.mark.parametrize("variance", [1e-4, 0.01, 2.0])
def test_a_start_whose_prices_underflow_or_are_huge_finds_it_too(variance):
    start, quotes = dax_problem("Heston")
    fit = jaxis.calibrate(replace(start, variance=variance, long_variance=variance, vol_of_vol=0.05), quotes)
    assert fit.ok and np.sum((100 * fit.residuals) ** 2) == pytest.approx(177.2, abs=0.05)


def test_bates_on_the_dax():
    fit = jaxis.calibrate(*dax_problem("Bates"))
    assert fit.ok and np.sum((100 * fit.residuals) ** 2) <= 38.9


def test_a_curve_is_fitted_bucket_by_bucket_and_a_quote_of_no_weight_is_ignored():
    maturity, vol = [2, 0.5, 1, 1, np.nan, 1], [0.22, 0.3, 0.25, np.nan, 0.2, 0.5]
    quotes = jaxis.Quotes(maturity, pd.Series([60, 100, 150, 100, 100, 100]), vol, weights=[1, 5, 2, 0, 0, 0])
    fit = jaxis.calibrate(replace(FLAT, sigma=jaxis.Curve([0.5, 1, 2], [0.2] * 3)), quotes)
    truth = jaxis.Curve.from_term_vols([0.5, 1, 2], [0.3, 0.25, 0.22])
    assert fit.ok and fit.free == ("sigma",) and fit.rmse < 1e-6 and "0.25" in repr(fit)
    np.testing.assert_allclose(fit.model.sigma.values, truth.values, rtol=1e-4)
    np.testing.assert_allclose(fit.residuals, [0, 0, 0, np.nan, np.nan, -0.25], atol=1e-5)


def test_the_buckets_of_a_rate_are_fitted_to_prices_among_which_is_a_nan():
    options = [jaxis.European(strike=100, maturity=t, kind=kind) for t in RATE.times for kind in ("call", "put")]
    prices = [float(jaxis.black_price(0.3, option, spot=100, rate=RATE, dividend_yield=YIELD)) for option in options]
    start = replace(FLAT, sigma=0.2, rate=jaxis.Curve(RATE.times, [0.0] * 4))
    fit = jaxis.calibrate(start, options, [np.nan, *prices[1:]], free=["sigma", "rate"], weights=[0] + [1] * 7)
    assert fit.ok and np.isnan(fit.residuals[0]) and fit.rmse < 1e-4
    np.testing.assert_allclose(fit.model.rate.values, RATE.values, atol=2e-5)


@pytest.mark.slow
def test_with_cash_dividends_the_fit_is_by_monte_carlo():
    """So early a dividend only lowers the spot, and the volatility on the forward is then sigma."""
    start = replace(FLAT, dividends=jaxis.Dividends([1e-4], [10]))
    fit = jaxis.calibrate(start, jaxis.Quotes(1, [80, 90, 100], 0.2), n_paths=2**16, method=CRUDE)
    assert fit.ok and fit.free == ("sigma",)
    assert abs(fit.model.sigma - 0.2) < 4 * fit.stderr.max() < 0.01


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"prices": [1, 2]}, TypeError, "`prices` must be left out"),
        ({"weights": [1, 1]}, ValueError, "twice"),
        ({"model": replace(FLAT, spot=[1, 2])}, ValueError, "one asset"),
        ({"options": [jaxis.European(strike=1, maturity=1)]}, TypeError, "`prices` is missing"),
        ({"free": "rate.times"}, ValueError, "`free`"),
    ],
)
def test_a_bad_fit(changes, error, message):
    with pytest.raises(error, match=message):
        jaxis.calibrate(**{"model": FLAT, "options": jaxis.Quotes(1, [90, 100], 0.2, [1, 2])} | changes)


def test_market_data_cannot_be_traced():
    with pytest.raises(TypeError, match="`vol`.*traced"):
        jax.jit(lambda vol: jaxis.Quotes(1, 100, vol))(0.2)


PRICES = ["call_bid", "call_ask", "put_bid", "put_ask"]


@pytest.mark.parametrize(
    ("spot", "columns", "factor", "cause"),
    [
        (100, PRICES, 100, "units of `strike`"),
        (100, ["strike"], 1000, "units of `strike`"),
        (10, [], 1, "Check `spot`"),
    ],
)
def test_a_chain_in_the_wrong_units_is_refused(spot, columns, factor, cause):
    table = market()
    table[columns] *= factor
    with pytest.raises(ValueError, match=cause):
        jaxis.Chain(spot, **table)


def test_a_mistyped_quote_is_dropped():
    table = market()
    table.loc[21, ["put_bid", "put_ask"]] *= 10
    chain = jaxis.Chain(100, **table)
    assert list(chain.dropped) == [21] and "parity" in chain.dropped[21]
    assert_recovers(chain)


@pytest.mark.parametrize("dtype", [object, "string"])
def test_text_in_a_column_is_named(dtype):
    table = market().astype({"put_bid": dtype})
    table.loc[5, "put_bid"] = "-"
    with pytest.raises(TypeError, match="`put_bid` must hold numbers, got '-' at index 5"):
        jaxis.Chain(100, **table)


def test_strikes_in_other_units_than_the_spot_are_refused():
    with pytest.raises(ValueError, match="`spot` is 100, but the quotes' strikes lie around 6700"):
        jaxis.calibrate(FLAT, jaxis.Quotes(maturity=0.5, strike=[6000, 6700, 7000], vol=0.2))


@pytest.mark.parametrize(
    ("build", "values"),
    [("from_zero_rates", [4.1, 3.9]), ("from_term_vols", [28, 25]), ("from_discount_factors", [97, 94])],
)
def test_a_curve_in_percentages_is_refused(build, values):
    with pytest.raises(ValueError, match=r"write \d+% as"):
        getattr(jaxis.Curve, build)([1, 2], values)
