"""Fourier prices and a model's volatilities keep their digits far out of the money, in float32."""

from dataclasses import replace

import jax
import numpy as np
import pytest
from scipy import integrate, optimize

import jaxis
from jaxis.calibration.model_vol import surface_vols
from tests import exact
from tests.support import CALL, MERTON

WEEK = 7 / 365
HESTON = jaxis.Heston(
    spot=100, rate=0.03, variance=0.04, long_variance=0.04, kappa=1.5, vol_of_vol=0.4, spot_vol_correlation=-0.7
)
KOU = jaxis.Kou(spot=100, rate=0.05, sigma=0.16, jump_intensity=1, p_up=0.4, eta_up=10, eta_down=5)
BNS = jaxis.BNS(spot=100, rate=0.05, variance=0.04, kappa=1.5, jump_intensity=1.5, jump_mean=0.04, leverage=-2)


def outside(strike, maturity, kind=jaxis.European):
    return kind(strike=strike, maturity=maturity, kind="put" if strike < 100 else "call")


def heston_by_its_equation(model, strike, maturity, contour):
    """Riccati's equation solved numerically, so that no closed form or branch of a logarithm is shared with jaxis."""
    u, weights = np.polynomial.legendre.leggauss(400)
    reach = 14 / np.sqrt(model.variance * maturity) * (1 + 2 * model.vol_of_vol)
    z, weights = contour + 1j * reach * ((u + 1) / 2) ** 2, weights * reach * (u + 1) / 2
    reversion = model.kappa - model.spot_vol_correlation * model.vol_of_vol * z

    def slopes(_, state):
        b = state[: len(z)]
        return np.concatenate([z * (z - 1) / 2 - reversion * b + (model.vol_of_vol * b) ** 2 / 2, b])

    solved = integrate.solve_ivp(slopes, (0, maturity), np.zeros(2 * len(z), complex), "DOP853", rtol=1e-10, atol=1e-12)
    b, total = solved.y[:, -1].reshape(2, -1)
    k = np.log(strike / model.spot) - model.rate * maturity
    logs = model.variance * b + model.kappa * model.long_variance * total + (1 - z) * k
    return model.spot * (np.exp(logs) / (z * (z - 1))).real @ weights / np.pi


def test_a_one_week_heston_put_at_80():
    put = outside(80, WEEK)
    price = jaxis.fourier_price(HESTON, put)
    assert float(price) == pytest.approx(heston_by_its_equation(HESTON, 80, WEEK, -130), rel=2e-5)
    assert float(jaxis.implied_vol(price, put, spot=100, rate=0.03)) == pytest.approx(0.2651, abs=5e-5)
    for option in put, replace(put, kind="call"):
        assert float(jaxis.model_vol(HESTON, option)) == pytest.approx(0.2651, abs=5e-5)


@pytest.mark.parametrize(
    ("changes", "strike", "maturity", "contour"),
    [
        ({}, 60, WEEK, -190),
        ({}, 115, WEEK, 330),
        ({}, 10, 1, -5),
        ({}, 250, 1, 18),
        ({"vol_of_vol": 1.0, "spot_vol_correlation": 0.5, "kappa": 0.3}, 400, 1, 2.5),
    ],
)
def test_heston_up_to_where_its_moments_explode(changes, strike, maturity, contour):
    model = replace(HESTON, **changes)
    truth = heston_by_its_equation(model, strike, maturity, contour)
    assert float(jaxis.fourier_price(model, outside(strike, maturity))) == pytest.approx(truth, rel=5e-5, abs=0)


def test_weights_of_one_over_the_squared_price_recover_the_model():
    truth = replace(HESTON, vol_of_vol=0.7)
    options = [outside(strike, maturity) for maturity in (WEEK, 0.25, 1) for strike in range(70, 131, 10)]
    with jax.enable_x64():
        prices = np.array([jaxis.fourier_price(truth, option) for option in options])
    assert prices.min() < 1e-20
    start = replace(HESTON, variance=0.05, kappa=1, vol_of_vol=0.5, spot_vol_correlation=-0.5)
    fit = jaxis.calibrate(start, options, prices, weights=prices**-2)
    assert fit.ok and fit.model.vol_of_vol == pytest.approx(0.7, abs=1e-3)
    assert np.abs(fit.residuals / prices).max() < 1e-3


@pytest.mark.parametrize("changes", [{}, {"jump_intensity": 0}, {"sigma": 0.05, "jump_intensity": 30}], ids=str)
@pytest.mark.parametrize("kind", [jaxis.European, jaxis.Digital])
def test_merton_against_its_series(changes, kind):
    model, n_checked = replace(MERTON, **changes), 0
    for maturity in WEEK, 1:
        for strike in 5, 20, 50, 80, 125, 200, 500, 2000:
            truth = exact.merton(model, strike, maturity, np.sign(strike - 100), kind is jaxis.Digital)
            found = float(jaxis.fourier_price(model, outside(strike, maturity, kind)))
            assert found == pytest.approx(truth, rel=2e-4, abs=1e-33), (strike, maturity)
            n_checked += 1e-30 < truth < 1e-6
    assert n_checked >= 2


@pytest.mark.parametrize(
    ("model", "contours"),
    [(KOU, (-4.2, 8.9)), pytest.param(BNS, (-4.2, 8.5), marks=pytest.mark.slow)],
    ids=["Kou", "BNS"],
)
@pytest.mark.filterwarnings("ignore::scipy.integrate.IntegrationWarning")  # it aims at ten digits
def test_a_line_stays_where_the_moments_are_finite(model, contours):
    for strike, contour in zip((2, 2000), contours, strict=True):
        truth = exact.fourier(model, strike, 1.0, contour)
        assert float(jaxis.fourier_price(model, outside(strike, 1))) == pytest.approx(truth, rel=1e-4, abs=0)


def test_a_volatility_whose_price_underflows_and_its_slope():
    flat = jaxis.BlackScholes(spot=100, rate=0.05, sigma=0.1)
    with_slopes = jax.jit(
        jax.value_and_grad(lambda model, strike: jaxis.model_vol(model, replace(CALL, strike=strike, maturity=WEEK)))
    )
    for strike in 1.0, 50.0, 99.0, 101.0, 140.0, 1e4:
        vol, slopes = with_slopes(flat, strike)
        assert float(vol) == pytest.approx(0.1, rel=1e-5)
        np.testing.assert_allclose([slopes.sigma, slopes.spot, slopes.rate], [1, 0, 0], atol=2e-3)


def test_strikes_that_share_a_line_get_what_each_would_alone():
    random = np.random.default_rng(0)
    strikes, maturities = 100 * np.exp(random.uniform(-1, 0.7, 100)), random.choice([1 / 365, WEEK, 0.5, 5], 100)
    alone = [jaxis.model_vol(HESTON, outside(*pair)) for pair in zip(strikes, maturities, strict=True)]
    np.testing.assert_allclose(surface_vols(HESTON, strikes, maturities), alone, rtol=5e-5)


class OwnKou(jaxis.Model):
    """It has only `log_mgf`, which goes on past its poles as if nothing had happened."""

    sigma: float
    intensity: float
    eta: float

    def noise(self, times):
        raise NotImplementedError

    def path(self, times):
        raise NotImplementedError

    def log_mgf(self, z, maturity):
        def exponent(z):
            return (self.sigma * z) ** 2 / 2 + self.intensity * (0.4 * z / (self.eta - z) - 0.6 * z / (5 + z))

        return maturity * (exponent(z) - z * exponent(1.0))


def test_a_users_model_with_only_log_mgf():
    own = OwnKou(spot=100, rate=0.05, sigma=0.16, intensity=1, eta=10)
    for strike, contour in (5, -4.2), (100, 2), (1000, 8.9):
        truth = exact.fourier(KOU, strike, 1.0, contour)
        assert float(jaxis.fourier_price(own, outside(strike, 1))) == pytest.approx(truth, rel=2e-4, abs=0)


@pytest.mark.slow
def test_a_pole_too_faint_to_notice_is_not_passed(x64):
    own = OwnKou(spot=100, rate=0.05, sigma=0.16, intensity=1e-3, eta=40)
    for strike in 105, 110, 120:
        truth = jaxis.fourier_price(replace(KOU, jump_intensity=1e-3, eta_up=40), outside(strike, WEEK))
        assert float(jaxis.fourier_price(own, outside(strike, WEEK))) == pytest.approx(float(truth), abs=1e-10)


def test_model_vol_against_a_root_of_the_series():
    for strike, maturity in (20, WEEK), (100, 1), (400, 0.1), (300, 30):
        forward, sign = 100 * np.exp(0.05 * maturity), np.sign(strike - 100 * np.exp(0.05 * maturity))
        price = exact.merton(MERTON, strike, maturity, sign) * np.exp(0.05 * maturity)
        truth = optimize.brentq(
            lambda vol, *at: exact.black(at[0], at[1], vol**2 * at[2], at[3]) - at[4],
            0.01,
            5,
            (forward, strike, maturity, sign, price),
        )
        assert float(jaxis.model_vol(MERTON, outside(strike, maturity))) == pytest.approx(truth, rel=1e-5)


def test_a_volatility_out_of_reach_is_nan_and_one_with_no_randomness_is_zero():
    assert jaxis.model_vol(replace(MERTON, sigma=0, jump_intensity=0), CALL) == 0
    with pytest.warns(jaxis.UnreliableEstimateWarning, match="not accurate enough") as caught:
        assert np.isnan(jaxis.model_vol(replace(MERTON, sigma=0, jump_std=0), outside(200, 1)))
    assert caught[0].filename == __file__


@pytest.mark.parametrize(
    ("option", "error", "message"),
    [
        (jaxis.Digital(strike=100, maturity=1), TypeError, "`option`"),
        (replace(CALL, strike=0), ValueError, "strike"),
        (replace(CALL, maturity=0), ValueError, "maturity"),
    ],
)
def test_bad_input(option, error, message):
    with pytest.raises(error, match=message):
        jaxis.model_vol(MERTON, option)
