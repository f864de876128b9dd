"""Implied volatilities of prices made by SciPy."""

import jax
import numpy as np
import pytest
from scipy import optimize, special, stats

import jaxis
from tests.strict import strictest_settings
from tests.support import CALL

MARKET = {"spot": 100.0, "rate": 0.05, "dividend_yield": 0.02}


def black_scholes(sigma, strike, maturity, kind, spot, rate, dividend_yield):
    asset, cash = spot * np.exp(-dividend_yield * maturity), strike * np.exp(-rate * maturity)
    sign, spread = 1 if kind == "call" else -1, sigma * np.sqrt(maturity)
    d = np.log(asset / cash) / spread + spread / 2
    return sign * (asset * special.ndtr(sign * d) - cash * special.ndtr(sign * (d - spread)))


def implied(price, strike, maturity, spot, rate, dividend_yield, kind="call"):
    option = jaxis.European(strike=strike, maturity=maturity, kind=kind)
    return jaxis.implied_vol(price, option, spot=spot, rate=rate, dividend_yield=dividend_yield)


traced = jax.jit(implied, static_argnames="kind")
slopes = jax.jit(jax.grad(implied, range(6)))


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
    solve = jax.vmap(lambda p, k: jaxis.implied_vol(p, jaxis.European(strike=k, maturity=2, kind=kind), **MARKET))
    np.testing.assert_allclose(solve(black_scholes(0.3, strikes, 2, kind, **MARKET), strikes), 0.3, rtol=1e-5)


def test_derivatives_are_those_of_the_inverse(x64):
    curvature = jax.jit(jax.grad(jax.grad(implied)))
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


@pytest.mark.parametrize("is_double", [False, True])
@pytest.mark.parametrize("solve", [implied, traced], ids=["concrete", "traced"])
def test_the_intrinsic_value_gives_zero(solve, is_double):
    with jax.enable_x64(is_double):
        assert solve(70.0, 30.0, 0.25, 100.0, 0.0, 0.0) == 0
        assert solve(10.1, 90.0, 1 / 365, 100.1, 0.0, 0.0) == 0


def random_contracts(kind, count):
    """In the money, from barely to very deep: the strike, maturity, spot, rate and dividend yield."""
    random, sign = np.random.default_rng(0), 1 if kind == "call" else -1
    for _ in range(count):
        spot, maturity = round(10 ** random.uniform(0, 4), 2), 10 ** random.uniform(-3, 1.3)
        rate, dividend_yield = random.uniform(-0.02, 0.15, 2) * random.integers(2, size=2)
        depth = sign * 10 ** random.uniform(-3, 0.7)
        yield np.array(
            [spot * np.exp((rate - dividend_yield) * maturity - depth), maturity, spot, rate, dividend_yield]
        )


def intrinsic_values(kind, strike, maturity, spot, rate, dividend_yield):
    """Two ways to write it, in the type of the arguments."""
    sign, discount = 1 if kind == "call" else -1, np.exp(-rate * maturity)
    yield sign * (spot * np.exp(-dividend_yield * maturity) - strike * discount)
    yield sign * discount * (spot * np.exp((rate - dividend_yield) * maturity) - strike)


@pytest.mark.parametrize("is_double", [False, True])
@pytest.mark.parametrize("kind", ["call", "put"])
@pytest.mark.parametrize("count", [25, pytest.param(300, marks=pytest.mark.slow)])
def test_any_rounding_of_the_intrinsic_value_gives_zero(kind, is_double, count):
    with jax.enable_x64(is_double):
        for given in random_contracts(kind, count):
            for contract in given, given.astype(np.float32):
                for price in intrinsic_values(kind, *contract):
                    assert implied(price, *contract, kind) == 0, (price, contract)
                    assert traced(price, *contract, kind) == 0, (price, contract)
                    assert implied(float(price), *contract.tolist(), kind) == 0, (price, contract)


@pytest.mark.parametrize(
    ("solve", "is_double", "least", "tolerance"),
    [(implied, False, 1e-12, 1e-3), (traced, True, 1e-12, 1e-3), (traced, False, 2e-5, 2e-2)],
    ids=["concrete", "traced in float64", "traced in float32"],
)
@pytest.mark.parametrize(("kind", "other"), [("call", "put"), ("put", "call")])
def test_a_small_time_value_is_kept(kind, other, solve, is_double, least, tolerance):
    """By parity it is the price of the other kind, of which SciPy knows every digit."""
    random = np.random.default_rng(1)
    with jax.enable_x64(is_double):
        for strike, maturity, *market in random_contracts(kind, 50):
            size = max(strike * np.exp(-market[1] * maturity), market[0] * np.exp(-market[2] * maturity))
            time_value = least * size * 10 ** random.uniform(0, 1)
            truth = optimize.brentq(
                lambda sigma, *rest: black_scholes(sigma, *rest[1:]) - rest[0],
                *(1e-6, 1e4, (time_value, strike, maturity, other, *market)),
            )
            price = next(intrinsic_values(kind, strike, maturity, *market)) + time_value
            assert float(solve(price, strike, maturity, *market, kind)) == pytest.approx(truth, rel=tolerance)


@pytest.mark.parametrize("is_double", [False, True])
def test_a_concrete_price_gives_a_number_or_an_error(is_double):
    random, n_solved = np.random.default_rng(0), 0
    with jax.enable_x64(is_double):
        for _ in range(400):
            spot, strike = 10 ** (random.uniform(-1, 1, 2) * random.choice([1, 10, 200]))
            lower, share = max(spot - strike, 0), random.choice([0, 1, 10 ** random.uniform(-20, 0)])
            price = lower + (spot - lower) * random.choice([share, 1 - share])
            try:
                found = float(implied(price, strike, 10 ** random.uniform(-8, 2), spot, 0, 0))
            except ValueError:
                assert price >= spot
                continue
            assert 0 <= found < np.inf, (price, spot, strike)
            n_solved += 1
    assert n_solved > 200


def test_the_intrinsic_value_has_no_slope(x64):
    for price, strike in (70.0, 30.0), (0.0, 130.0):
        assert np.isnan(slopes(price, strike, *np.array([2.0, 100, 0, 0]))).all()


@pytest.mark.slow
def test_the_strictest_settings():
    prices, one = jax.device_put((np.array([10.0, 11], np.float32), np.float32(1)))

    def solve(price):
        return jaxis.implied_vol(price, CALL, **MARKET)

    with strictest_settings():
        concrete, (found, pull_back) = solve([10, 11]), jax.vjp(solve, prices)
        (slope,) = pull_back(jax.device_put(np.ones(2, np.float32)))
        _, forward = jax.jvp(jax.jit(lambda x: solve(x * np.array([10, 11], np.float32)[0])), (one,), (one,))
    np.testing.assert_allclose(found, concrete, rtol=1e-5)
    np.testing.assert_allclose(black_scholes(np.asarray(found), 100, 1, "call", **MARKET), [10, 11], rtol=1e-5)
    assert float(forward) == pytest.approx(10 * float(slope[0]), rel=1e-5)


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


@pytest.mark.parametrize(("is_double", "tolerance"), [(True, 1e-10), (False, 2e-4)])
@pytest.mark.parametrize("kind", ["call", "put"])
def test_black_price_keeps_its_digits_in_the_wings(is_double, tolerance, kind):
    sigma = np.geomspace(1e-2, 8, 100)
    with jax.enable_x64(is_double):
        for strike in 1e-3, 20, 90, 103, 120, 500, 1e7:
            found = jaxis.black_price(sigma, jaxis.European(strike=strike, maturity=1, kind=kind), **MARKET)
            np.testing.assert_allclose(found, black_scholes(sigma, strike, 1, kind, **MARKET), tolerance, atol=1e-30)


def test_black_price_with_no_randomness_or_no_strike():
    intrinsic = 100 * np.exp(-0.02) - 100 * np.exp(-0.05)
    assert float(jaxis.black_price(0, CALL, **MARKET)) == pytest.approx(intrinsic, rel=1e-5)
    assert jaxis.black_price(0.2, jaxis.European(strike=100, maturity=0), **MARKET) == 0
    assert float(jaxis.black_price(0.2, jaxis.European(strike=0, maturity=1), spot=100, rate=0.05)) == 100
    with pytest.raises(ValueError, match="`vol`.*25% as 0.25"):
        jaxis.black_price(25, CALL, **MARKET)


def test_the_greeks_of_black_price():
    def price(spot, vol):
        return jaxis.black_price(vol, CALL, spot=spot, rate=0.05)

    found = jax.jit(lambda *at: (*jax.grad(price, (0, 1))(*at), jax.hessian(price)(*at)))(100.0, 0.2)
    np.testing.assert_allclose(found, [0.636831, 37.524035, 0.018762], rtol=2e-5)


def test_curves_stand_for_their_zero_rates_and_each_bucket_has_a_slope():
    rate, paid = jaxis.Curve([0.25, 0.5, 2, 3], [0.02, 0.04, 0.07, 0.5]), jaxis.Curve([0.5, 0.75], [0.03, 0.01])
    truth = black_scholes(0.3, 100, 1, "call", **MARKET)
    assert float(jaxis.black_price(0.3, CALL, spot=100, rate=rate, dividend_yield=paid)) == pytest.approx(truth)
    assert float(jaxis.implied_vol(truth, CALL, spot=100, rate=rate, dividend_yield=paid)) == pytest.approx(0.3)
    for function, first in (jaxis.black_price, 0.3), (jaxis.implied_vol, truth):
        slope = jax.jit(jax.grad(lambda r, f=function, x=first: f(x, CALL, spot=100, rate=r, dividend_yield=paid)))
        by_bucket = slope(rate)
        np.testing.assert_allclose(by_bucket.values, float(slope(0.05)) * np.array([0.25, 0.25, 0.5, 0]), rtol=1e-5)
        assert np.isnan(by_bucket.times).all()
