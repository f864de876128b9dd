"""Calibration recovers the model that made the quotes."""

import dataclasses
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxis
from jaxis.calibration.coordinates import decode, encode, free_fields
from jaxis.runtime.promotion import standard_promotion
from tests.strict import strictest_settings
from tests.support import CALL, CRUDE, KEY, MERTON

SMILE = [jaxis.European(strike=k, maturity=0.5, kind="put" if k < 100 else "call") for k in range(70, 131, 3)]
HESTON = {
    "variance": 0.04,
    "kappa": 1.5,
    "long_variance": 0.06,
    "vol_of_vol": 0.6,
    "spot_vol_correlation": -0.6,
}
JUMPS = {"jump_intensity": 1, "jump_mean": -0.1, "jump_std": 0.15}
TRUTHS = {
    "Merton": {"sigma": 0.2, **JUMPS},
    "Kou": {"sigma": 0.16, "jump_intensity": 1, "p_up": 0.4, "eta_up": 10, "eta_down": 5},
    "BNS": {"variance": 0.04, "kappa": 1.5, "jump_intensity": 1.5, "jump_mean": 0.04, "leverage": -2},
    "Heston": HESTON,
    "Bates": HESTON | JUMPS,
}
FREE = list(TRUTHS["Merton"])
FLAT = jaxis.BlackScholes(spot=100, rate=0.05, sigma=0.5)
# Black-Scholes prices at a volatility of 0.2.
CALLS, CALL_PRICES = [replace(CALL, strike=k) for k in (90, 100, 110)], [16.699448, 10.450584, 6.040088]


def quotes(model, options=SMILE):
    return np.array([jaxis.fourier_price(model, option) for option in options])


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


@pytest.mark.parametrize("is_double", [False, slow(True)])
@pytest.mark.parametrize("name", ["Merton", slow("Kou"), slow("BNS"), slow("Heston"), slow("Bates")])
def test_a_smile_is_fitted_from_60_percent_off(name, is_double):
    truth = getattr(jaxis, name)(spot=100, rate=0.05, **TRUTHS[name])
    with jax.enable_x64(is_double):
        prices = quotes(truth)
        for factors in [1.6, 1.6], [0.4, 0.4], [1.6, 0.4], [0.4, 1.6]:
            start = {k: v * factors[i % 2] for i, (k, v) in enumerate(TRUTHS[name].items())}
            fit = jaxis.calibrate(replace(truth, **start), SMILE, prices, free=list(start))
            assert fit.ok
            assert np.abs(quotes(fit.model) - prices).max() < 2e-5 * 100


@pytest.mark.parametrize("start", [{"jump_intensity": 0}, dict.fromkeys(FREE, 0)], ids=str)
def test_a_start_on_the_boundary_leaves_it(start):
    fit = jaxis.calibrate(replace(MERTON, **start), SMILE, quotes(MERTON), free=FREE)
    assert fit.ok
    assert fit.model.jump_intensity == pytest.approx(1, rel=0.01)


def test_a_minimum_on_the_boundary_is_approached_from_inside():
    fit = jaxis.calibrate(MERTON, SMILE, quotes(replace(MERTON, jump_intensity=0)), free=FREE)
    assert fit.ok and fit.rmse < 1e-4 and fit.model.jump_intensity >= 0


def test_quotes_that_no_model_meets():
    noise = 0.02 * np.random.default_rng(0).standard_normal(len(SMILE))
    prices = quotes(MERTON) + noise
    fit = jaxis.calibrate(MERTON, SMILE, prices, free=FREE)
    assert fit.ok and fit.rmse < np.sqrt(np.mean(noise**2))
    np.testing.assert_allclose(fit.residuals, quotes(fit.model) - prices, atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("optimizer", [None, optax.adam(0.05)], ids=["default", "adam"])
def test_the_strictest_settings(optimizer):
    with strictest_settings():
        fit = jaxis.calibrate(FLAT, CALLS, CALL_PRICES, free="sigma", optimizer=optimizer)
    assert fit.ok and fit.model.sigma == pytest.approx(0.2, abs=1e-5)


@pytest.mark.slow
def test_digitals_beside_europeans():
    options = [CALL, jaxis.Digital(strike=90, maturity=2, cash=50), jaxis.Digital(strike=95, maturity=1, pays="asset")]
    fit = jaxis.calibrate(FLAT, options, quotes(replace(FLAT, sigma=0.2), options), free="sigma")
    assert fit.ok and fit.model.sigma == pytest.approx(0.2, abs=1e-5)


SCALE = {"of sigma": 1.0, "of the payoff": 1.0}


class Scaled(jaxis.BlackScholes):
    """It reads a global, and has a leaf that is not floating."""

    mask: object = dataclasses.field(default=None, metadata={"subtree": True})

    def log_mgf(self, z, maturity):
        return super().log_mgf(z, maturity) * SCALE["of sigma"] ** 2 * jnp.sum(self.mask)


@pytest.mark.slow
def test_a_users_model_is_fitted_with_what_it_reads_now(monkeypatch):
    model = Scaled(**vars(FLAT), mask=np.array([False, True]))
    for scale in 1.0, 2.0:
        monkeypatch.setitem(SCALE, "of sigma", scale)
        fit = jaxis.calibrate(model, CALLS, CALL_PRICES, free="sigma")
        assert fit.ok and fit.model.sigma == pytest.approx(0.2 / scale, abs=1e-5) and fit.model.mask.dtype == bool


@pytest.mark.slow
def test_a_users_payoff_is_fitted_with_what_it_reads_now(monkeypatch):
    def call(path, strike):
        return SCALE["of the payoff"] * jnp.maximum(path[-1, 0] - strike, 0)

    options = [jaxis.Payoff(fn=call, params=strike, maturity=1, continuous=True) for strike in (90.0, 100.0, 110.0)]
    for scale in 1.0, 2.0:
        monkeypatch.setitem(SCALE, "of the payoff", scale)
        fit = jaxis.calibrate(FLAT, options, scale * np.array(CALL_PRICES), free="sigma", n_paths=2**15, method=CRUDE)
        least_vega = 27 * scale
        assert fit.ok and abs(fit.model.sigma - 0.2) < 4 * fit.stderr.max() / least_vega < 0.02


def test_weights_and_display(capsys):
    fit = jaxis.calibrate(FLAT, CALLS, [*CALL_PRICES[:2], 9], free="sigma", weights=[1, 2, 0], progress=True)
    assert fit.model.sigma == pytest.approx(0.2, abs=1e-5)
    assert fit.residuals[2] == pytest.approx(CALL_PRICES[2] - 9, abs=1e-3)
    assert "rms residual" in capsys.readouterr().err
    assert "sigma" in repr(fit) and "<td>sigma</td>" in fit._repr_html_()


@pytest.mark.parametrize("optimizer", [optax.adam(0.05), slow(optax.lbfgs())], ids=["adam", "lbfgs"])
def test_any_optax_optimiser(optimizer):
    fit = jaxis.calibrate(FLAT, CALLS, CALL_PRICES, free=["sigma"], optimizer=optimizer)
    assert fit.ok and fit.model.sigma == pytest.approx(0.2, abs=1e-5)


def test_running_out_of_steps_warns():
    with pytest.warns(jaxis.UnreliableEstimateWarning, match="max_steps") as caught:
        fit = jaxis.calibrate(FLAT, CALLS, CALL_PRICES, free=["sigma"], max_steps=1)
    assert not fit.ok and "not ok" in repr(fit) and caught[0].filename == __file__


def test_monte_carlo_and_fourier_quotes_together():
    # With one fixing, an Asian option is a European one.
    asians = [jaxis.Asian(strike=k, maturity=1, n_steps=1) for k in (90, 110)]
    options = [asians[0], CALL, asians[1]]
    fit = jaxis.calibrate(FLAT, options, CALL_PRICES, free=["sigma"], key=KEY, n_paths=2**15, method=CRUDE)
    assert fit.ok and (fit.stderr > 0).tolist() == [True, False, True]
    vega = 27  # the least of the three
    assert abs(fit.model.sigma - 0.2) < 4 * fit.stderr.max() / vega < 0.02


@pytest.mark.slow
def test_a_systemic_intensity_from_zero():
    truth = replace(MERTON, systemic=jaxis.NormalJumps(0.3, -0.3, 0.1))
    start = replace(truth, systemic=jaxis.NormalJumps(0, -0.3, 0.1))
    fit = jaxis.calibrate(start, SMILE, quotes(truth), free=["systemic.intensity"])
    assert fit.ok and fit.model.systemic.intensity == pytest.approx(0.3, abs=1e-4)


@pytest.mark.slow
def test_leverage_stays_below_its_bound():
    truth = jaxis.BNS(spot=100, rate=0.05, **TRUTHS["BNS"] | {"leverage": 20})
    problem = replace(truth, leverage=0), SMILE, quotes(truth)
    fit = jaxis.calibrate(*problem, free="leverage")
    assert fit.ok and fit.model.leverage == pytest.approx(20, rel=1e-4)
    with pytest.warns(jaxis.UnreliableEstimateWarning):  # the first step would land far past the bound
        fit = jaxis.calibrate(*problem, free="leverage", optimizer=optax.adam(10.0), max_steps=3)
    assert fit.model.leverage < 25 and np.isfinite(fit.rmse)


@pytest.mark.slow
def test_heston_by_monte_carlo_picks_its_own_time_step():
    truth, strikes = jaxis.Heston(spot=100, rate=0.05, **HESTON), (90, 110)
    prices = quotes(truth, [replace(CALL, strike=k, maturity=0.5) for k in strikes])
    options = [jaxis.Asian(strike=k, maturity=0.5, n_steps=1) for k in strikes]
    fit = jaxis.calibrate(replace(truth, variance=0.1), options, prices, free="variance", n_paths=2**14, method=CRUDE)
    slope = 30  # of either price in the variance, at least
    assert fit.ok and abs(fit.model.variance - 0.04) < 4 * fit.stderr.max() / slope < 0.02


@standard_promotion()
def test_every_point_is_a_valid_model():
    model = replace(
        MERTON,
        spot=[90, 100, 110],
        sigma=[0.1, 0.2, 0.3],
        correlation=[[1, 0.5, -0.2], [0.5, 1, 0.1], [-0.2, 0.1, 1]],
        systemic=jaxis.NormalJumps(0.3, -0.3, 0.1),
    )
    fields = free_fields(model, ["sigma", "correlation", "systemic.intensity", "jump_mean"])
    point, to_model = encode(fields, model), jax.jit(lambda point: decode(fields, model, point))
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, atol=1e-6), to_model(point), model)
    for step in np.random.default_rng(0).uniform(-5, 5, (20, len(point))):
        to_model(point + step).check_values()


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"free": ["sigmas"]}, ValueError, "Did you mean 'sigma'"),
        ({"free": ["systemic.intensity"]}, ValueError, "`free`"),
        ({"free": []}, ValueError, "`free`"),
        ({"free": [1]}, TypeError, "`free`"),
        ({"options": CALL}, TypeError, "`options`"),
        ({"options": [CALL, CALL, 3]}, TypeError, r"options\[2\]"),
        ({"prices": [1, 2]}, ValueError, "`prices`"),
        ({"prices": [1, 2, np.nan]}, ValueError, "`prices`.*index 2"),
        ({"prices": [0.2, 0.2, 0.2]}, ValueError, r"`prices\[0\]`.*from 14.389.* to 100.*not volatilities"),
        ({"prices": [16.7, 10.5, 604]}, ValueError, r"`prices\[2\]`"),
        ({"weights": [1, -1, 1]}, ValueError, "`weights`"),
        ({"weights": [0, 0, 0]}, ValueError, "`weights`"),
        ({"optimizer": optax.adam}, TypeError, "`optimizer`"),
        ({"key": 0}, TypeError, "`key`"),
        ({"max_steps": 0}, ValueError, "`max_steps`"),
        ({"n_path": 10}, TypeError, "`n_path`"),
    ],
)
def test_bad_input(changes, error, message):
    with pytest.raises(error, match=message):
        jaxis.calibrate(**{"model": FLAT, "options": CALLS, "prices": CALL_PRICES, "free": ["sigma"]} | changes)


def test_a_start_at_which_no_price_responds_is_not_a_minimum():
    start, far = jaxis.BlackScholes(spot=100, rate=0.05, sigma=0.01), [replace(CALL, strike=k) for k in (150, 151, 152)]
    with pytest.warns(jaxis.UnreliableEstimateWarning, match="another start"):
        assert not jaxis.calibrate(start, far, [1.0, 1.0, 1.0], free="sigma", n_starts=1).ok
