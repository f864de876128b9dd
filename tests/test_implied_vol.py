"""Implied volatilities of prices made by SciPy."""

import jax
import numpy as np
import pytest
from scipy import special, stats

import jaxis
from tests.support import CALL

MARKET = {"spot": 100.0, "rate": 0.05, "dividend_yield": 0.02}


def black_scholes(sigma, strike, maturity, kind, spot, rate, dividend_yield):
    asset, cash = spot * np.exp(-dividend_yield * maturity), strike * np.exp(-rate * maturity)
    sign, spread = 1 if kind == "call" else -1, sigma * np.sqrt(maturity)
    d = np.log(asset / cash) / spread + spread / 2
    return sign * (asset * special.ndtr(sign * d) - cash * special.ndtr(sign * (d - spread)))


@pytest.mark.parametrize(("is_double", "tolerance"), [(True, 1e-11), (False, 5e-6)])
@pytest.mark.parametrize("strike", [1e-3, 20, 90, 103, 103.1, 120, 500, 1e7])
def test_round_trip_out_to_the_far_wings(is_double, tolerance, strike):
    kind, sigma = "call" if strike > 100 * np.exp(0.03) else "put", np.geomspace(1e-3, 8, 300)
    prices = black_scholes(sigma, strike, 1, kind, **MARKET)
    is_held = prices > 1e-280
    option = jaxis.European(strike=strike, maturity=1, kind=kind)
    with jax.enable_x64(is_double):
        found = np.asarray(jaxis.implied_vol(np.where(is_held, prices, 0), option, **MARKET))
    np.testing.assert_allclose(found, np.where(is_held, sigma, 0), rtol=tolerance)


def test_tiny_price_at_the_money(x64):
    assert jaxis.implied_vol(1e-30, CALL, spot=100, rate=0) == pytest.approx(1e-32 * np.sqrt(2 * np.pi), abs=1e-44)


@pytest.mark.parametrize("kind", ["call", "put"])
def test_traced_strikes_in_float32(kind):
    strikes = np.array([70.0, 100, 130])
    implied = jax.vmap(lambda p, k: jaxis.implied_vol(p, jaxis.European(strike=k, maturity=2, kind=kind), **MARKET))
    np.testing.assert_allclose(implied(black_scholes(0.3, strikes, 2, kind, **MARKET), strikes), 0.3, rtol=1e-5)


def test_derivatives_are_those_of_the_inverse(x64):
    def implied(price, strike, maturity, spot, rate, dividend_yield):
        option = jaxis.European(strike=strike, maturity=maturity)
        return jaxis.implied_vol(price, option, spot=spot, rate=rate, dividend_yield=dividend_yield)

    slopes, curvature = jax.jit(jax.grad(implied, range(6))), jax.jit(jax.grad(jax.grad(implied)))
    for strike in 80.0, 100.0, 150.0:  # 100 is exactly the forward
        at = np.array([0.3, strike, 2, 100, 0.05, 0.05])

        def price(x):
            return black_scholes(*x[:3], "call", *x[3:])

        vega, *others = ((price(at + h) - price(at - h)) / 2e-5 for h in 1e-5 * np.eye(6))
        np.testing.assert_allclose(slopes(price(at), *at[1:]), np.array([1, *-np.array(others)]) / vega, rtol=1e-7)
        spread = 0.3 * np.sqrt(2)
        d = np.log(100 / strike) / spread + spread / 2
        vega = 100 * np.exp(-0.1) * stats.norm.pdf(d) * np.sqrt(2)
        assert curvature(price(at), *at[1:]) == pytest.approx(-d * (d - spread) / 0.3 / vega**2)


def test_the_bounds():
    lower = 100 - 100 * np.exp(-0.05)
    assert jaxis.implied_vol(lower, CALL, spot=100, rate=0.05) == 0
    for price in 4.0, 100.0, [10.0, -1.0]:
        with pytest.raises(ValueError, match=r"no-arbitrage bounds.*4\.877.*below 100"):
            jaxis.implied_vol(price, CALL, spot=100, rate=0.05)
    found = jax.jit(lambda p: jaxis.implied_vol(p, CALL, spot=100, rate=0.05))(np.array([4, 100, np.nan, 10]))
    assert np.isnan(found).tolist() == [True, True, True, False]


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"option": jaxis.Digital(strike=1, maturity=1)}, TypeError, "`option`"),
        ({"option": jaxis.European(strike=1, maturity=0)}, ValueError, "maturity"),
        ({"option": jaxis.European(strike=0, maturity=1)}, ValueError, "strike"),
        ({"price": np.nan}, ValueError, "`price`"),
        ({"price": "10"}, TypeError, "`price`"),
        ({"spot": -1}, ValueError, "`spot`"),
        ({"price": [10, 11], "spot": [99, 100, 101]}, ValueError, "broadcast"),
    ],
)
def test_bad_input(changes, error, message):
    with pytest.raises(error, match=message):
        jaxis.implied_vol(**{"price": 10, "option": CALL, **MARKET} | changes)
