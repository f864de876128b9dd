"""Several assets under Heston, Bates and SVCJ, against each asset alone, closed forms and Euler's scheme."""

import base64
import dataclasses
import json
import pickle
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import norm

import jaxis
from tests.fine_steps import euler_paths, mean_and_error
from tests.support import CALL, KEY, assert_agrees

PAIR = {
    "spot": [100, 100],
    "rate": 0.03,
    "variance": [0.04, 0.06],
    "kappa": [1.5, 2.5],
    "long_variance": [0.04, 0.05],
    "vol_of_vol": [0.4, 0.5],
    "spot_vol_correlation": [-0.7, -0.9],
    "correlation": 0.9,
}
STICKY = {"kappa": [0.5, 1.0], "vol_of_vol": [0.8, 0.9], "spot_vol_correlation": [-0.8, -0.9]}
THREE = {
    "spot": [100, 50, 200],
    "rate": 0.03,
    "variance": [0.04, 0.09, 0.03],
    "kappa": [1.5, 3.0, 2.0],
    "long_variance": 0.05,
    "vol_of_vol": [0.5, 0.7, 0.3],
    "spot_vol_correlation": [-0.7, -0.9, -0.8],
    "correlation": [[1, 0.9, 0.5], [0.9, 1, 0.7], [0.5, 0.7, 1]],
}
JUMPS = {"jump_intensity": [0.5, 0.0, 2.0], "jump_mean": [-0.15, 0.0, -0.03], "jump_std": 0.08}
LIFTS = {"variance_jump_mean": [0.1, 0.0, 0.02], "jump_correlation": -0.5}
MODELS = {"Heston": THREE, "Bates": THREE | JUMPS, "SVCJ": THREE | JUMPS | LIFTS}
EXCHANGE = jaxis.Basket(weights=[1, -1], strike=0, maturity=1)
N_STEPS = 64  # so that the pairs share a program


def pair(**changes):
    return jaxis.Heston(**PAIR | {"n_substeps": N_STEPS} | changes)


def alone(model, asset):
    fields = {name: getattr(model, name) for name in PAIR.keys() - {"correlation"}}
    return jaxis.Heston(**{name: x[asset] if np.ndim(x) else x for name, x in fields.items()})


def call_on(asset, strike=100):
    return jaxis.Basket(weights=np.eye(2)[asset], strike=strike, maturity=1)


def margrabe(variance_of_spread):
    return 100 * (2 * norm.cdf(np.sqrt(variance_of_spread) / 2) - 1)


@pytest.mark.parametrize("asset", [0, 1])
@pytest.mark.parametrize("strike", [80, 115])
def test_each_asset_keeps_its_own_law(asset, strike):
    truth = jaxis.fourier_price(alone(pair(), asset), jaxis.European(strike=strike, maturity=1))
    assert_agrees(jaxis.price(KEY, pair(), call_on(asset, strike)), truth, max_stderr=0.002 * truth)


@pytest.mark.parametrize("spot_vol_correlation", [[-0.9, -0.7], [0.5, -0.8], [-1, -1], [0, 0]], ids=str)
@pytest.mark.parametrize("correlation", [-1, -0.5, 0.9, 1])
def test_frozen_variances_give_margrabes_price(spot_vol_correlation, correlation):
    frozen = {"variance": [0.04, 0.09], "kappa": [0, 0], "vol_of_vol": [0, 0]}
    model = pair(**frozen, spot_vol_correlation=spot_vol_correlation, correlation=correlation)
    truth = margrabe(0.13 - 0.12 * correlation)
    estimate = jaxis.price(KEY, model, EXCHANGE, n_paths=2**15)
    assert_agrees(estimate, truth, max_stderr=0.001 * truth, tolerance=1e-4 * truth)


def test_a_step_too_long_for_the_correlation_is_flagged():
    """Each asset alone is as good as exact on these steps."""
    fast = {"variance": [0.04, 0.05], "kappa": [20, 20], "vol_of_vol": [0, 0]}
    with pytest.warns(jaxis.UnreliableEstimateWarning, match="STEP_BIAS"):
        estimate = jaxis.price(KEY, pair(**fast), EXCHANGE)
    assert estimate.value > 1.002 * margrabe(0.09 - 1.8 * 0.002**0.5) + 3 * estimate.stderr


@pytest.mark.slow
def test_the_default_step_holds_the_correlation():
    model = pair(variance=0.04, long_variance=0.04, kappa=[10, 1], vol_of_vol=0, n_substeps=None)
    truth = margrabe(0.008)
    assert_agrees(jaxis.price(KEY, model, EXCHANGE), truth, max_stderr=1e-4 * truth, tolerance=3e-4 * truth)


@pytest.mark.slow
def test_over_a_day_returns_have_the_correlation_asked_for():
    paths = np.asarray(jaxis.sample_paths(KEY, jaxis.Heston(**THREE), [1 / 365], n_paths=2**18), float)
    np.testing.assert_allclose(np.corrcoef(np.log(paths[:, -1]).T), THREE["correlation"], atol=4 * 0.75 / 2**9)


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
def test_payoffs_agree_with_fine_steps(name):
    fields, times = MODELS[name], np.array([0.2, 0.5, 1.0])

    def payoffs(prices, arrays):
        """A worst-of put, one that must first knock in, a spread, and a call on the average of a basket."""
        levels = prices / np.array(fields["spot"], np.float32)[(None,) * (prices.ndim - 1)]
        put, is_in = arrays.maximum(1 - levels[..., -1, :].min(-1), 0), levels.min((-2, -1)) < 0.7
        spread, average = levels[..., -1, 0] - levels[..., -1, 1], levels.mean((-2, -1))
        return put, arrays.where(is_in, put, 0.0), arrays.maximum(spread, 0), arrays.maximum(average - 1, 0)

    def one_of_them(path, weights):
        return jnp.sum(weights * jnp.stack(payoffs(path[1:], jnp)))

    samples = payoffs(euler_paths(fields, times, 500, 2**18), np)
    for weights, sample in zip(np.eye(4), samples, strict=True):
        truth, error = mean_and_error(np.exp(-0.03) * sample)
        option = jaxis.Payoff(fn=one_of_them, params=weights, maturity=1, times=times)
        estimate = jaxis.price(KEY, getattr(jaxis, name)(**fields), option)
        assert error < 0.005 * truth
        assert_agrees(estimate, truth, max_stderr=0.005 * truth, tolerance=3 * error)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*STEP_BIAS")
@pytest.mark.parametrize("changes", [{}, STICKY], ids=["mild", "sticky"])
@pytest.mark.parametrize("kind", [jaxis.European, jaxis.Digital])
def test_one_assets_derivatives_are_its_own(kind, changes):
    """The other asset's fields and the correlation move every path, but not the price."""
    model, on_one = pair(**changes), kind(strike=100, maturity=1)
    option = call_on(1)
    if kind is jaxis.Digital:
        option = jaxis.Payoff(fn=lambda path: jnp.where(path[-1, 1] > 100, 1.0, 0.0), maturity=1, n_steps=1)
    greeks = jaxis.greeks(KEY, model, option, n_paths=2**18)
    price, slopes = jax.jit(jax.value_and_grad(jaxis.fourier_price))(alone(model, 1), on_one)
    for name in PAIR:
        slope = float(getattr(slopes, name))
        truth = np.array([0, slope]) if np.ndim(PAIR[name]) else slope
        unit = price / (100 if name == "spot" else 0.05 if "variance" in name else 1)
        assert_agrees(greeks[name], truth, max_stderr=0.1 * abs(slope) + 0.06 * unit, tolerance=0.01 * abs(slope))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*STEP_BIAS")
@pytest.mark.parametrize("changes", [{"vol_of_vol": [0.3, 0.4]}, STICKY], ids=["Feller", "sticky"])
def test_a_spreads_derivatives_agree_with_finite_differences(changes):
    model = pair(**changes, n_substeps=16)
    greeks = jaxis.greeks(KEY, model, EXCHANGE, n_paths=2**19)
    for name in list(PAIR)[2:]:
        value = getattr(model, name)
        step = 0.04 * value if "correlation" in name else 0.1 * value
        for place in np.ndindex(value.shape):
            shift = np.where(np.arange(2) == place[0], step, 0) if place else step
            up, down = (
                jaxis.price(KEY, dataclasses.replace(model, **{name: value + sign * shift}), EXCHANGE, n_paths=2**19)
                for sign in (1, -1)
            )
            truth, error = (up.value - down.value) / (2 * step[place]), up.stderr / abs(step[place]) / 2**0.5
            slope, stderr = greeks[name].value[place], greeks[name].stderr[place]
            assert np.hypot(error, stderr) < 0.02 * greeks["price"].value / abs(value[place])
            assert abs(slope - truth) < 4 * np.hypot(error, stderr) + 0.005 * abs(truth), (name, place)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxis.UnreliableEstimateWarning")
@pytest.mark.parametrize(
    "changes",
    [
        {"correlation": 1},
        {"correlation": 1, "spot_vol_correlation": [-1, -1]},
        {"spot_vol_correlation": [1, -1]},
        {"variance": [0, 0.04]},
        {"variance": [0, 0.04], "long_variance": [0, 0.04]},
        {"kappa": [0, 1], "vol_of_vol": [0.3, 0]},
    ],
    ids=str,
)
def test_only_refused_derivatives_are_nan_at_the_edges(changes):
    model = pair(**changes, n_substeps=16)
    greeks, refused = jaxis.greeks(KEY, model, EXCHANGE), dict(model.fields_without_slope())
    for name in PAIR:
        assert np.all(np.isnan(greeks[name].value) == refused.get(name, False)), name


@pytest.mark.slow
def test_curves_and_dividends_for_each_asset_on_a_mesh():
    """The dividends come at once, so they only lower the spots."""
    jumps = {"jump_mean": -0.1, "jump_std": 0.1, "rate": jaxis.Curve([0.5, 2], [0.01, 0.05])}
    intensities = [jaxis.Curve([0.4, 2], [3.0, 0.0]), 0.5]
    dividends, mesh = jaxis.Dividends([1e-5], [[4.0, 2.0]]), jax.sharding.Mesh(np.array(jax.devices()), "paths")
    model = jaxis.Bates(**PAIR | jumps, jump_intensity=intensities, dividends=dividends)
    for asset, spot in enumerate((96, 98)):
        own = {name: x[asset] for name, x in PAIR.items() if np.ndim(x)} | {"spot": spot}
        truth = jaxis.fourier_price(jaxis.Bates(**own, **jumps, jump_intensity=intensities[asset]), CALL)
        assert_agrees(jaxis.price(KEY, model, call_on(asset), mesh=mesh), truth, max_stderr=0.003 * truth)


@pytest.mark.slow
def test_lists_of_one_are_one_asset():
    one = alone(pair(), 0)
    listed = jaxis.Heston(**{name: x[:1] if np.ndim(x) else x for name, x in PAIR.items()})
    assert jaxis.fourier_price(listed, CALL) == pytest.approx(float(jaxis.fourier_price(one, CALL)), rel=1e-6)
    np.testing.assert_allclose(*(jaxis.sample_paths(KEY, model, [1.0], n_paths=8) for model in (listed, one)), 1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["jaxis.Heston", "jaxis.Bates"])
def test_pickles_with_no_correlation_still_price(name):
    stored = json.loads((Path(__file__).parent / "pickles_v1.json").read_text())
    model = pickle.loads(base64.b64decode(next(x for text, x in stored.items() if text.startswith(name))))
    truth = jaxis.fourier_price(model, CALL)
    assert_agrees(jaxis.price(KEY, model, CALL), truth, max_stderr=0.001 * truth, tolerance=0.002 * truth)


@pytest.mark.parametrize(
    ("name", "value"), [("kappa", [1, 2, 3]), ("vol_of_vol", [0.3, -0.1]), ("correlation", [[1, 0.5], [0.4, 1]])]
)
def test_bad_fields_are_named(name, value):
    with pytest.raises(ValueError, match=f"`{name}`"):
        pair(**{name: value})
