"""SVCJ, against a published price, its Riccati equation, its Fourier prices and Euler's scheme."""

import dataclasses
import itertools
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import jaxis
from tests.fine_steps import euler_paths, mean_and_error
from tests.support import CALL, KEY, assert_agrees

# Broadie and Kaya 2006, "Exact simulation of stochastic volatility and other affine jump diffusion processes",
# give 6.8619 for the call. The further digits are from an independent Fourier inversion.
BROADIE_KAYA_CALL = 6.86187562
BROADIE_KAYA = {
    "spot": 100,
    "rate": 0.0319,
    "variance": 0.007569,
    "kappa": 3.46,
    "long_variance": 0.008,
    "vol_of_vol": 0.14,
    "spot_vol_correlation": -0.82,
    "jump_intensity": 0.47,
    "jump_mean": -0.08653876641723864,
    "jump_std": 0.0001,
    "variance_jump_mean": 0.05,
    "jump_correlation": -0.38,
}
# Here every field matters.
FIELDS = {
    "spot": 100,
    "rate": 0.03,
    "variance": 0.03,
    "kappa": 2.5,
    "long_variance": 0.03,
    "vol_of_vol": 0.4,
    "spot_vol_correlation": -0.7,
    "jump_intensity": 1.2,
    "jump_mean": -0.03,
    "jump_std": 0.08,
    "variance_jump_mean": 0.08,
    "jump_correlation": -0.8,
}
DIGITAL = jaxis.Digital(strike=100, maturity=1)
BURST = jaxis.Curve([0.3, 0.31, 0.5, 2.0], [0.2, 60.0, 0.0, 1.0])  # of intensity, within one sub-step
EDGES = [
    {"kappa": 0},
    {"vol_of_vol": 0},
    {"kappa": 0, "vol_of_vol": 0},
    {"kappa": 1e-4, "vol_of_vol": 1e-4},
    {"variance": 0, "long_variance": 0},
    {"spot_vol_correlation": 1},
    {"spot_vol_correlation": -1},
    {"variance_jump_mean": 0},
    {"jump_intensity": 0},
    {"jump_std": 0, "jump_correlation": 5},
]


def svcj(**changes):
    return jaxis.SVCJ(**FIELDS | changes)


def random_models(seed):
    rng = np.random.default_rng(seed)
    names = "variance", "kappa", "long_variance", "vol_of_vol", "jump_intensity", "jump_std", "variance_jump_mean"
    while True:
        low, high = np.log([[0.005, 0.3, 0.005, 0.1, 0.1, 0.01, 0.01, 7 / 365], [0.2, 15, 0.1, 2, 5, 0.2, 0.4, 5]])
        *sizes, maturity = np.exp(rng.uniform(low, high))
        signed = {"spot_vol_correlation": rng.uniform(-0.9, 0.3), "jump_correlation": rng.uniform(-2, 0.5)}
        yield svcj(**dict(zip(names, sizes, strict=True)), **signed), maturity


def exact_price(model, option):
    with jax.enable_x64():
        return float(jaxis.fourier_price(dataclasses.replace(model, n_substeps=None), option))


def riccati_log_mgf(model, z, maturity):
    """By a solver of differential equations, which has no branch to choose."""

    def jump_moment(z, slope=0.0):
        normal = np.exp(z * model.jump_mean + (z * model.jump_std) ** 2 / 2)
        return normal / (1 - model.variance_jump_mean * (model.jump_correlation * z + slope))

    def rates(left, state):
        slope, intensity = state[: len(z)], model.jump_intensity
        if isinstance(intensity, jaxis.Curve):
            intensity = intensity.values[np.searchsorted(intensity.times[:-1], maturity - left)]
        reversion = model.kappa - model.spot_vol_correlation * model.vol_of_vol * z
        of_jumps = intensity * (jump_moment(z, slope) - 1 - z * (jump_moment(1.0) - 1))
        of_slope = z * (z - 1) / 2 - reversion * slope + (model.vol_of_vol * slope) ** 2 / 2
        return np.append(of_slope, model.kappa * model.long_variance * slope + of_jumps)

    start, longest = np.zeros(2 * len(z), complex), 0.005 if model.curves() else np.inf
    end = solve_ivp(rates, (0, maturity), start, "DOP853", rtol=1e-11, atol=1e-12, max_step=longest).y[:, -1]
    return model.variance * end[: len(z)] + end[len(z) :]


def test_broadie_and_kaya():
    model = jaxis.SVCJ(**BROADIE_KAYA)
    assert exact_price(model, CALL) == pytest.approx(BROADIE_KAYA_CALL, abs=1e-7)
    assert_agrees(jaxis.price(KEY, model, CALL), BROADIE_KAYA_CALL, max_stderr=0.0005 * BROADIE_KAYA_CALL)


@pytest.mark.parametrize("changes", [{}, *EDGES], ids=str)
def test_prices_agree_with_fourier(changes):
    model, put = svcj(**changes, n_substeps=64), jaxis.European(strike=90, maturity=1, kind="put")
    estimate, truth = jaxis.price(KEY, model, put), exact_price(model, put)
    assert_agrees(estimate, truth, max_stderr=0.003 * truth, tolerance=0.002 * truth)


@pytest.mark.usefixtures("internals")
def test_characteristic_function_solves_the_riccati_equation():
    powers = np.array([-8, -3, -0.5, 0, 0.5, 1, 1.5, 4, 12])
    log_mgf, has_moment = jax.jit(jaxis.SVCJ.log_mgf), jax.jit(jaxis.SVCJ.has_moment)
    others = [(svcj(**changes), 3.0) for changes in (*EDGES, {"jump_intensity": BURST})]
    for model, maturity in [*others, *itertools.islice(random_models(0), 20)]:
        # Keep clear of the edge of the strip, where any rounding is magnified.
        lines = np.where(has_moment(model, 1.1 * powers, maturity), powers, 0.5)
        z = (lines[:, None] + 1j * np.array([0, 0.01, 1, 7, 60])).ravel()
        truth = riccati_log_mgf(model, z, maturity)
        np.testing.assert_allclose(log_mgf(model, z, maturity), truth, rtol=2e-4, atol=2e-5)
        with jax.enable_x64():
            np.testing.assert_allclose(log_mgf(model, z, maturity), truth, rtol=1e-7, atol=1e-7)


@pytest.mark.usefixtures("internals")
def test_moments_end_where_a_lift_has_none():
    """With a frozen variance, a lift's effect on the log of a moment is `power (power - 1) / 2` times the time left."""
    model, maturity = svcj(kappa=0, vol_of_vol=0), 2.0
    edges = np.sort(np.roots([0.08 * maturity / 2, -0.08 * (maturity / 2 + 0.8), -1]))
    found = jax.jit(jaxis.SVCJ.has_moment)(model, np.outer(edges, [0.99, 1.01]), maturity)
    assert found.tolist() == [[True, False]] * 2


@pytest.mark.slow
def test_no_lift_is_bates():
    fields = {name: x for name, x in FIELDS.items() if name not in ("variance_jump_mean", "jump_correlation")}
    assert exact_price(svcj(variance_jump_mean=0), CALL) == pytest.approx(exact_price(jaxis.Bates(**fields), CALL))


@pytest.mark.slow
@pytest.mark.parametrize("option", [CALL, DIGITAL], ids=["call", "digital"])
@pytest.mark.parametrize(
    "changes",
    [{}, {"kappa": 1, "vol_of_vol": 0.8}, {"jump_intensity": jaxis.Curve([0.3, 0.5, 2.0], [2.0, 0.0, 1.0])}],
    ids=["mild", "sticky", "curve"],
)
def test_every_derivative_agrees_with_fourier(option, changes):
    model = svcj(**changes, n_substeps=64)
    greeks = jaxis.greeks(KEY, model, option, n_paths=2**19 if "vol_of_vol" in changes else 2**17)
    assert greeks.ok
    with jax.enable_x64():
        slopes, in_option = jax.jit(jax.grad(jaxis.fourier_price, (0, 1)))(model, option)
        truths = {name: np.asarray(slope) for name, slope in slopes.named_leaves().items() if "times" not in name}
        truths["maturity"] = float(in_option.maturity)
    up, level, down = (exact_price(dataclasses.replace(model, spot=spot), option) for spot in (100.1, 100, 99.9))
    noise = 0.3 if "vol_of_vol" in changes else 0.1  # scores are noisy
    for name, truth in (truths | {"gamma": (up - 2 * level + down) / 0.01}).items():
        floor = 0.01 * level / {"spot": 100, "gamma": 1e4}.get(name, 1)
        assert_agrees(greeks[name], truth, max_stderr=noise * np.abs(truth) + floor, tolerance=0.005 * np.abs(truth))


@pytest.mark.slow
def test_a_burst_of_intensity_within_a_sub_step():
    """With no volatility of variance the step has next to no bias, so the time of the burst must be exact."""
    model = svcj(jump_intensity=BURST, vol_of_vol=0, spot_vol_correlation=0, variance_jump_mean=0.3, n_substeps=2)
    option = jaxis.European(strike=100, maturity=0.6)
    assert_agrees(jaxis.price(KEY, model, option), exact_price(model, option), max_stderr=0.005)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxis.UnreliableEstimateWarning")
@pytest.mark.parametrize("kind", [jaxis.European, jaxis.Digital])
def test_random_markets_on_a_coarse_step_are_right_or_flagged(kind):
    rng, n_flagged = np.random.default_rng(0), 0
    for model, maturity in itertools.islice(random_models(1), 40):
        deviation = np.sqrt((model.variance + model.long_variance) / 2 * maturity)
        strike = 100 * np.exp(0.03 * maturity + rng.uniform(-5, 3) * deviation)
        option = kind(strike=strike, maturity=maturity, kind="call" if strike > 100 else "put")
        estimate = jaxis.price(KEY, dataclasses.replace(model, n_substeps=16), option)
        if estimate.ok:
            truth = exact_price(model, option)
            assert_agrees(estimate, truth, max_stderr=0.02 * truth, tolerance=0.002 * truth)
        n_flagged += not estimate.ok
    assert 0 < n_flagged <= 20


@pytest.mark.slow
def test_an_asian_agrees_with_fine_steps():
    times = np.array([0.1, 0.25, 0.7, 1.0])
    averages = euler_paths(FIELDS, times, 400, 2**19).mean(axis=(1, 2))
    truth, error = mean_and_error(np.exp(-0.03) * np.maximum(averages - 100, 0))
    estimate = jaxis.price(KEY, svcj(), jaxis.Asian(strike=100, maturity=1, times=times))
    assert error < 0.002 * truth
    assert_agrees(estimate, truth, max_stderr=0.001 * truth, tolerance=4 * error)


@pytest.mark.slow
def test_curves_and_dividends_on_a_mesh():
    """The dividend comes at once, so it only lowers the spot."""
    curves = {"rate": jaxis.Curve([0.5, 2], [0.01, 0.05]), "jump_intensity": BURST}
    mesh = jax.sharding.Mesh(np.array(jax.devices()), "paths")
    estimate = jaxis.price(KEY, svcj(**curves, dividends=jaxis.Dividends([1e-5], [4.0])), CALL, mesh=mesh)
    assert_agrees(estimate, exact_price(svcj(**curves, spot=96), CALL), max_stderr=0.01)


@pytest.mark.slow
@pytest.mark.usefixtures("internals")
def test_characteristic_function_has_finite_slopes_at_the_edges():
    z = np.array([0, 1, 0.5, 0.5 + 3j, 1 + 1000j])
    slopes = jax.jit(jax.grad(lambda x: jnp.exp(x[0].log_mgf(jnp.asarray(z), x[1])).real.sum()))
    for changes, maturity in itertools.product(EDGES, (0.0, 1.0)):
        assert np.isfinite(jax.tree.leaves(slopes((svcj(**changes), maturity)))).all(), changes


@pytest.mark.slow
def test_calibration_finds_the_jumps_in_variance():
    grid = list(itertools.product((0.1, 0.5, 1.5), (75, 90, 100, 110)))
    vols = [jaxis.model_vol(svcj(), jaxis.European(strike=strike, maturity=time)) for time, strike in grid]
    quotes = jaxis.Quotes(*np.transpose(grid), np.array(vols))
    free = ["jump_intensity", "variance_jump_mean", "jump_correlation"]
    fit = jaxis.calibrate(svcj(jump_intensity=0.5, variance_jump_mean=0.02, jump_correlation=0), quotes, free=free)
    np.testing.assert_allclose([getattr(fit.model, name) for name in free], [FIELDS[name] for name in free], rtol=0.01)


@pytest.mark.parametrize(
    ("name", "value"), [("variance_jump_mean", -0.01), ("jump_correlation", 12.5), ("jump_correlation", np.nan)]
)
def test_bad_fields_are_named(name, value):
    with pytest.raises(ValueError, match=f"`{name}`"):
        svcj(**{name: value})


def test_it_survives_pickling():
    assert repr(pickle.loads(pickle.dumps(svcj()))) == repr(svcj())
