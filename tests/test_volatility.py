"""Local volatility, CEV and rough Bergomi, against closed forms, a PDE and an independent simulation."""

import dataclasses
import json
import pickle
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import ndtr
from scipy.stats import ncx2

import jaxis
from jaxis.demo.cases import build
from jaxis.models.volterra import volterra_steps
from tests.local_pde import Lattice
from tests.support import CRUDE, KEY, assert_agrees, compilations

CASES = json.loads((Path(__file__).parent / "volatility.json").read_text())
SQUARE_ROOT = {"spot": 100.0, "rate": 0.1, "dividend_yield": 0.0, "sigma": 2.5, "beta": 0.5}
ROUGH = {"spot": 100, "rate": 0.0, "variance": 0.055225, "hurst": 0.07, "vol_of_vol": 1.9, "spot_vol_correlation": -0.9}
SKEW = {"level": 0.22, "slope": 0.25}
slow = pytest.mark.slow
may_be_flagged = pytest.mark.filterwarnings("ignore:.*STEP_BIAS")  # the estimate of a bias errs on that side
call_and_digital = pytest.mark.parametrize("kind", [jaxis.European, jaxis.Digital], ids=["call", "digital"])


def slope(fn, values, name, bump=1e-4):
    size = bump * max(abs(values[name]), 1)
    return (fn(**values | {name: values[name] + size}) - fn(**values | {name: values[name] - size})) / (2 * size)


def assert_greek(greek, truth, noise=0.02, scale=0.0):
    """The time step may leave 0.3%. `scale` stands in for the size of a Greek that happens to be small."""
    size = max(abs(truth), scale)
    assert_agrees(greek, truth, tolerance=0.003 * size, max_stderr=noise * size)


def cev_call(spot, rate, dividend_yield, sigma, beta, strike, maturity, kind=jaxis.European):
    """Schroder 1989, for a `beta` on either side of 1."""
    carry, power = rate - dividend_yield, 1 - beta
    variance = sigma**2 * (np.expm1(-2 * carry * power * maturity) / (-2 * carry * power) if carry else maturity)
    at_strike, at_spot = (x ** (2 * power) / (power**2 * variance) for x in (strike * np.exp(-carry * maturity), spot))
    in_shares, in_cash = ncx2.sf(at_strike, 1 / power + 2, at_spot), ncx2.cdf(at_spot, 1 / power, at_strike)
    if beta > 1:
        in_shares, in_cash = ncx2.sf(at_spot, -1 / power, at_strike), ncx2.cdf(at_strike, 2 - 1 / power, at_spot)
    digital = np.exp(-rate * maturity) * in_cash
    return (
        digital if kind is jaxis.Digital else spot * np.exp(-dividend_yield * maturity) * in_shares - strike * digital
    )


def kinked(t, spot, params, arrays=jnp):
    """Linear between knots, as an interpolated surface is, and with a jump in time."""
    skew = arrays.interp(spot, np.array([60.0, 97, 115, 150]), np.array([0.5, 0, -0.2, -0.1]))
    return (params["level"] + params["slope"] * skew) * arrays.where(t > 0.3, 1.2, 1.0)


def lattice(level, slope, elapsed=0.0, rate=0.03, **settings):
    params = {"level": level, "slope": slope}
    return Lattice(lambda t, prices: kinked(t + elapsed, prices, params, np), rate, **settings)


@pytest.mark.parametrize("case", CASES, ids=lambda case: case["id"])
def test_reference_prices_by_default(case):
    estimate = jaxis.price(KEY, build(case["model"]), build(case["option"]))
    assert_agrees(estimate, case["price"], tolerance=case["tolerance"], max_stderr=0.003 * case["price"])


@call_and_digital
def test_every_greek_of_cev_agrees_with_its_closed_form(kind):
    values = SQUARE_ROOT | {"strike": 115.0, "maturity": 0.5}
    result = jaxis.greeks(KEY, jaxis.CEV(**SQUARE_ROOT), kind(strike=115, maturity=0.5))

    def truth(**values):
        return cev_call(**values, kind=kind)

    for name in (*SQUARE_ROOT, "maturity"):
        assert_greek(result[name], slope(truth, values, name))
    assert_greek(result["theta"], -slope(truth, values, "maturity"))
    assert_greek(result["gamma"], slope(lambda **values: slope(truth, values, "spot"), values, "spot"))


@pytest.mark.parametrize(("beta", "strike"), [(0.5, 60), (0.5, 160), (0, 70), (-1, 110), (1.3, 120)])
def test_cev_prices_across_elasticities(beta, strike):
    fields = SQUARE_ROOT | {"beta": beta, "sigma": 0.2 * 100 ** (1 - beta)}
    truth = cev_call(**fields, strike=strike, maturity=0.5)
    estimate = jaxis.price(KEY, jaxis.CEV(**fields, n_substeps=32), jaxis.European(strike=strike, maturity=0.5))
    assert_agrees(estimate, truth, tolerance=0.002 * truth, max_stderr=0.003 * truth)


def test_a_step_that_is_too_long_is_reported():
    model = jaxis.CEV(spot=100, rate=0, sigma=0.4 * 100**2, beta=-1, n_substeps=32)
    with pytest.warns(RuntimeWarning, match="n_substeps"):
        assert jaxis.price(KEY, model, jaxis.European(strike=100, maturity=5)).status == jaxis.Status.STEP_BIAS


@slow
@pytest.mark.parametrize("beta", [0.5, 0.0])
def test_cev_is_absorbed_at_zero_and_keeps_its_forward(beta):
    fields = {"spot": 100, "rate": 0.02, "dividend_yield": 0.0, "sigma": 0.4 * 100 ** (1 - beta), "beta": beta}
    paths = np.asarray(jaxis.sample_paths(KEY, jaxis.CEV(**fields), [2.5, 5.0], n_paths=2**14), float)[:, 1:, 0]
    absorbed = 1 - np.exp(0.1) * cev_call(**fields, strike=1e-9, maturity=5, kind=jaxis.Digital)
    assert np.all(paths[paths[:, 0] == 0, 1] == 0)
    assert abs(np.mean(paths[:, 1] == 0) - absorbed) < 4 * np.sqrt(absorbed / len(paths))
    assert abs(paths[:, 1].mean() - 100 * np.exp(0.1)) < 4 * paths[:, 1].std() / len(paths) ** 0.5


@slow
@may_be_flagged
@call_and_digital
def test_greeks_where_many_paths_are_absorbed(kind):
    fields = {"spot": 100.0, "rate": 0.02, "dividend_yield": 0.0, "sigma": 30.0, "beta": 0.0}
    values = fields | {"strike": 150.0, "maturity": 4.0}
    result = jaxis.greeks(KEY, jaxis.CEV(**fields, n_substeps=128), kind(strike=150, maturity=4))

    def truth(**values):
        return cev_call(**values, kind=kind)

    for name in ("spot", "sigma", "beta", "rate", "maturity"):
        assert_greek(result[name], slope(truth, values, name), noise=0.03)
    assert_greek(result["gamma"], slope(lambda **values: slope(truth, values, "spot"), values, "spot"), noise=0.05)


@slow
@call_and_digital
def test_greeks_of_a_kinked_surface_with_jumps_agree_with_a_pde(kind):
    jumps = {"intensity": 0.8, "mean": -0.1, "std": 0.12}
    model = jaxis.LocalVol(spot=100, rate=0.03, fn=kinked, params=SKEW, jumps=jaxis.NormalJumps(**jumps))
    result = jaxis.greeks(KEY, model, kind(strike=120, maturity=0.7), n_paths=2**18)
    values = SKEW | jumps | {"rate": 0.03, "dividend_yield": 0.0, "maturity": 0.7, "elapsed": 0.0}

    def truth(intensity, mean, std, maturity, elapsed, order=0, **fields):
        pde = lattice(**fields, elapsed=elapsed, jumps=(intensity, mean, std), n_steps=100)
        payoff = pde.above(120) if kind is jaxis.Digital else np.maximum(pde.prices - 120, 0)
        return pde.at(pde.back(pde.back(payoff, 0.3 - elapsed, maturity - elapsed), 0, 0.3 - elapsed), 100, order)

    for order, name in enumerate(("price", "delta", "gamma")):
        assert_greek(result[name], truth(**values, order=order))
    names = {f"params.{x}": x for x in SKEW} | {f"jumps.{x}": x for x in jumps} | {"theta": "elapsed"}
    for name, field in (names | {x: x for x in ("rate", "dividend_yield", "maturity")}).items():
        assert_greek(result[name], slope(truth, values, field), noise=0.05, scale=0.2 * truth(**values))


@slow
def test_greeks_of_a_barrier_with_dividends_agree_with_a_pde():
    """One dividend comes soon, and one on a date of the barrier."""
    dividends = jaxis.Dividends([0.02, 0.6], [2.0, 3.0])
    model = jaxis.LocalVol(spot=100, rate=0.03, fn=kinked, params=SKEW, dividends=dividends)
    option = jaxis.Barrier(strike=90, maturity=0.9, n_steps=3, upper=125)
    result, values = jaxis.greeks(KEY, model, option, n_paths=2**18), SKEW | {"soon": 2.0, "later": 3.0}

    def truth(soon, later, order=0, **fields):
        pde = lattice(**fields, n_points=3001, n_steps=60)
        alive = 1 - pde.above(125)

        def paying(values, cash):
            return pde.at(values, np.maximum(pde.prices - cash, pde.prices[0]))

        values = pde.back(alive * np.maximum(pde.prices - 90, 0), 0.6, 0.9)
        values = pde.back(paying(values, later) * (1 - pde.above(125 + later)), 0.3, 0.6)
        return pde.at(pde.back(paying(pde.back(alive * values, 0.02, 0.3), soon), 0, 0.02), 100, order)

    for order, name in enumerate(("price", "delta", "gamma")):
        assert_greek(result[name], truth(**values, order=order), noise=0.03)
    assert_greek(result["params.level"], slope(truth, values, "level"), noise=0.03)
    for index, name in enumerate(("soon", "later")):
        bucket = jax.tree.map(lambda x, index=index: x[index], result["dividends.cash"])
        assert_greek(bucket, slope(truth, values, name, bump=0.02), noise=0.05)


@slow
@pytest.mark.parametrize(
    "option",
    [
        jaxis.Autocallable(maturity=2, n_steps=4, coupon=0.04, knock_in_barrier=0.7, initial_levels=110, notional=100),
        jaxis.Lookback(strike=None, maturity=2, n_steps=4, kind="put"),
        jaxis.Payoff(
            fn=lambda path: jnp.where(path[-1, 0] > path[0, 0] / 2 + 60, path[1, 0], 0), maturity=2, n_steps=4
        ),
    ],
    ids=lambda option: type(option).__name__,
)
def test_cev_at_a_beta_of_one_has_the_greeks_of_black_scholes_with_curves(option):
    fields = {"spot": 100, "rate": jaxis.Curve([0.7, 2], [0.01, 0.04]), "sigma": jaxis.Curve([0.8, 2], [0.3, 0.2])}
    ours = jaxis.greeks(KEY, jaxis.CEV(**fields, beta=1), option, n_paths=2**18)
    theirs = jaxis.greeks(jax.random.key(1), jaxis.BlackScholes(**fields), option, n_paths=2**20)
    price = float(theirs["price"].value)
    bounds = {"price": 0.03, "delta": 3e-4, "gamma": 3e-5, "sigma.values": 0.03, "rate.values": 0.03, "theta": 0.03}
    if isinstance(option, jaxis.Payoff):  # it is here for its step in row 0, which makes these noisy
        bounds = {"price": 0.03, "delta": 6e-4, "gamma": 6e-4}
    for name, bound in bounds.items():
        error = np.hypot(ours[name].stderr, theirs[name].stderr)
        assert np.all(np.abs(ours[name].value - theirs[name].value) < 4 * error + 1e-3 * np.abs(theirs[name].value))
        assert np.all(error < bound * price), name


@slow
def test_a_network_under_jit_and_grad_with_kou_jumps():
    """Its hidden layer is unused, so the truth is Kou's."""

    def network(t, spot, params):
        hidden = jnp.tanh(jnp.stack([t, jnp.log(spot / 100)]) @ params["first"])
        return hidden @ params["last"] + params["bias"]

    params = {"first": jnp.ones((2, 3)), "last": jnp.zeros((3, 1)), "bias": jnp.array([0.2])}
    sizes, option = {"p_up": 0.3, "eta_up": 9.0, "eta_down": 6.0}, jaxis.Digital(strike=120, maturity=1)
    jumps = jaxis.DoubleExponentialJumps(1.0, **sizes)
    model = jaxis.LocalVol(spot=100, rate=0.03, fn=network, params=params, jumps=jumps, n_substeps=4)

    def value(model, key):
        return jaxis.price(key, model, option, method=CRUDE, n_paths=2**15).value

    slopes = jax.jit(jax.vmap(jax.grad(value), (None, 0)))(model, jax.random.split(KEY, 32))
    truth = jax.grad(jaxis.fourier_price)(jaxis.Kou(spot=100, rate=0.03, sigma=0.2, jump_intensity=1, **sizes), option)
    pairs = [(slopes.params["bias"], truth.sigma), (slopes.jumps.intensity, truth.jump_intensity)]
    pairs += [(slopes.spot, truth.spot), *((getattr(slopes.jumps, name), getattr(truth, name)) for name in sizes)]
    for samples, expected in pairs:
        mean = jaxis.Measurement(value=np.mean(samples), stderr=np.std(samples, ddof=1) / 32**0.5)
        assert_agrees(mean, expected, max_stderr=0.1 * abs(expected) + 2e-4)


def test_a_function_is_read_afresh_and_new_values_do_not_recompile():
    level, option = np.array(0.2), jaxis.European(strike=100, maturity=1)
    levels = {"value": jnp.asarray(level, float)}
    model = jaxis.LocalVol(spot=100, rate=0.03, fn=lambda t, spot: levels["value"], n_substeps=1)
    jaxis.price(KEY, model, option, method=CRUDE)
    levels["value"] = jnp.asarray(level + 0.1, float)
    with compilations() as names:
        estimate = jaxis.price(KEY, model, option, method=CRUDE)
    assert not names
    assert_agrees(estimate, 13.283308, max_stderr=0.1)


@slow
def test_a_traced_volatility_of_the_wrong_sign_or_units_is_invalid():
    def estimate(level):
        model = jaxis.LocalVol(spot=100, rate=0.03, fn=lambda t, spot, level: level, params=level, n_substeps=1)
        return jaxis.price(KEY, model, jaxis.European(strike=100, maturity=1), method=CRUDE)

    result = jax.jit(jax.vmap(estimate))(jnp.array([0.3, -0.3, 30.0]))
    assert result.ok.tolist() == [True, False, False]
    assert abs(result.value[0] - 13.283308) < 4 * result.stderr[0] < 0.4
    assert np.all(np.isnan(result.value[1:]))


@slow
def test_a_volatility_that_jumps_in_the_price_has_no_derivatives():
    model = jaxis.LocalVol(spot=100, rate=0, fn=lambda t, spot: jnp.where(spot < 90, 0.25, 0.2))
    result = jaxis.greeks(KEY, model, jaxis.European(strike=100, maturity=1), method=CRUDE, n_paths=2**10)
    assert np.isfinite(result["price"].value)
    assert np.isnan(result["delta"].value)
    assert np.isnan(result["gamma"].value)


@pytest.mark.parametrize("hurst", [0.02, 0.1, 0.35, 0.5])
@pytest.mark.usefixtures("internals")
def test_the_factors_reproduce_the_volterra_kernel_on_uneven_steps(hurst):
    lengths = np.tile([3.0, 1, 2, 1], 16) / 112
    ends = np.cumsum(lengths)
    steps = jax.device_get(jax.jit(volterra_steps)(hurst, ends, lengths))
    kept = np.cumprod(steps.decay[-2:0:-1], axis=0)[::-1]
    weights = (steps.inflow[:-1] * np.vstack([kept, np.ones_like(kept[0])])) @ steps.readout[-1]

    def twice_integrated(lag):
        return np.sqrt(2 * hurst) * np.maximum(lag, 0) ** (hurst + 1.5) / ((hurst + 0.5) * (hurst + 1.5))

    to_starts, to_ends = (
        twice_integrated(1 - x) - twice_integrated(1 - lengths[-1] - x) for x in (ends - lengths, ends)
    )
    exact = (to_starts - to_ends) / lengths[-1] / np.sqrt(lengths)
    np.testing.assert_allclose(np.append(weights, steps.own[-1]), exact, rtol=0.003)
    np.testing.assert_allclose(steps.foreseen[-1], np.sum(exact[:-1] ** 2), rtol=0.001)


def hybrid_scheme(normals, kind, spot, rate, early, late, hurst, vol_of_vol, spot_vol_correlation, maturity):
    """Bennedsen, Lunde and Pakkanen 2017, with the price's own noise integrated out. One value for each path."""
    n_steps, rho = normals.shape[1], spot_vol_correlation
    step, lags = maturity / n_steps, np.maximum(np.arange(n_steps)[:, None] - np.arange(n_steps), 0)
    kernel = (lags ** (hurst + 0.5) - np.maximum(lags - 1, 0) ** (hurst + 0.5)) / (hurst + 0.5)
    rest = np.sqrt(1 / (2 * hurst) - 1 / (hurst + 0.5) ** 2) * np.vstack([0 * normals[1, :1], normals[1, :-1]])
    volterra = np.sqrt(2 * hurst) * step**hurst * (kernel @ normals[0] + rest)
    starts = step * np.arange(n_steps)[:, None]
    forward = early * step + (late - early) * np.clip(starts + step - 0.3, 0, step)
    variances = forward * np.exp(vol_of_vol * volterra - vol_of_vol**2 * starts ** (2 * hurst) / 2)
    total, move = variances.sum(axis=0), rho * np.sum(np.sqrt(variances) * normals[0], axis=0)
    mean, deviation = spot * np.exp(rate * maturity + move - rho**2 * total / 2), np.sqrt((1 - rho**2) * total)
    distance = np.log(mean / 115) / deviation - deviation / 2
    value = ndtr(distance) if kind is jaxis.Digital else mean * ndtr(distance + deviation) - 115 * ndtr(distance)
    return np.exp(-rate * maturity) * value


@slow
@call_and_digital
def test_every_greek_of_rough_bergomi_agrees_with_a_bump_of_the_hybrid_scheme(kind):
    """At 256 steps that scheme's own bias is about 1% of the skew."""
    fields = {"spot": 100.0, "rate": 0.02, "hurst": 0.25, "vol_of_vol": 1.2, "spot_vol_correlation": -0.6}
    model = jaxis.RoughBergomi(**fields, variance=jaxis.Curve([0.3, 1], [0.04, 0.06]))
    result = jaxis.greeks(KEY, model, kind(strike=115, maturity=0.7))
    normals = np.random.default_rng(0).standard_normal((2, 256, 2**14))
    normals, values = np.dstack([normals, -normals]), fields | {"early": 0.04, "late": 0.06, "maturity": 0.7}

    def simulated(**values):
        return hybrid_scheme(normals, kind, **values).reshape(2, -1).mean(axis=0)

    truths = {name: slope(simulated, values, name) for name in values} | {"price": simulated(**values)}
    truths["gamma"] = slope(lambda **values: slope(simulated, values, "spot"), values, "spot")
    buckets = [jax.tree.map(lambda x, i=i: x[i], result["variance.values"]) for i in range(2)]
    for name, samples in truths.items():
        greek = buckets[name == "late"] if name in ("early", "late") else result[name]
        truth, error = samples.mean(), np.hypot(samples.std() / len(samples) ** 0.5, greek.stderr)
        assert abs(greek.value - truth) < 4 * error + 0.01 * abs(truth), name
        assert error < 0.05 * max(abs(truth), truths["price"].mean() / 4), name


@slow
@may_be_flagged
def test_rough_bergomi_on_uneven_dates_keeps_its_forward_variance_and_its_last_price():
    curve, times = jaxis.Curve([0.4, 1], [0.03, 0.07]), [0.003, 0.01, 0.37, 0.38, 1.0]
    model = jaxis.RoughBergomi(**ROUGH | {"variance": curve})
    log_contract = jaxis.Payoff(fn=lambda path: -2 * jnp.log(path[3, 0] / 100), maturity=1, times=times)
    variance = jaxis.price(KEY, model, log_contract)
    assert_agrees(jaxis.Measurement(value=variance.value, stderr=variance.stderr), 0.03 * 0.37, max_stderr=2e-4)
    put = jaxis.Payoff(fn=lambda path: jnp.maximum(100 - path[-1, 0], 0), maturity=1, times=times)
    assert_agrees(jaxis.price(KEY, jaxis.RoughBergomi(**ROUGH), put), 7.90, tolerance=0.02, max_stderr=0.024)


def test_rough_bergomi_reports_the_bias_of_a_far_wing():
    model, call = jaxis.RoughBergomi(**ROUGH), jaxis.European(strike=160, maturity=1)
    with pytest.warns(RuntimeWarning, match="n_substeps"):
        assert jaxis.price(KEY, model, call).status == jaxis.Status.STEP_BIAS


@pytest.mark.parametrize(
    ("build_it", "error", "name"),
    [
        (lambda: jaxis.RoughBergomi(**ROUGH | {"hurst": 0.6}), ValueError, "hurst"),
        (lambda: jaxis.RoughBergomi(**ROUGH | {"hurst": 0}), ValueError, "hurst"),
        (lambda: jaxis.RoughBergomi(**ROUGH | {"spot_vol_correlation": 0.3}), ValueError, "spot_vol_correlation"),
        (lambda: jaxis.RoughBergomi(**ROUGH | {"spot": [1, 2]}), ValueError, "spot"),
        (lambda: jaxis.CEV(**SQUARE_ROOT, n_substeps=0), ValueError, "n_substeps"),
        (lambda: jaxis.CEV(spot=1, rate=0, sigma=0.8, beta=2), ValueError, "beta"),
        (lambda: jaxis.CEV(**SQUARE_ROOT, jumps=jaxis.DoubleExponentialJumps(1, 0.1, 0.5, 5)), ValueError, "jumps"),
        (lambda: jaxis.CEV(**SQUARE_ROOT, jumps=jaxis.NormalJumps([1, 2], 0, 0.1)), ValueError, "jumps"),
        (lambda: jaxis.CEV(**SQUARE_ROOT, jumps=0.5), TypeError, "jumps"),
        (lambda: jaxis.LocalVol(spot=100, rate=0, fn=0.2), TypeError, "fn"),
        (lambda: jaxis.LocalVol(spot=100, rate=0, fn=lambda t, s: 0.2 if s > 90 else 0.3), TypeError, "fn"),
        (lambda: jaxis.LocalVol(spot=100, rate=0, fn=lambda t, s: jnp.full(2, s)), ValueError, "fn"),
        (lambda: jaxis.LocalVol(spot=100, rate=0, fn=lambda t, s: -0.2), ValueError, "fn"),
        (lambda: jaxis.LocalVol(spot=100, rate=0, fn=lambda t, s: 0.2 * s), ValueError, "fn"),
        (lambda: jaxis.LocalVol(spot=100, rate=0, fn=lambda t, s: jnp.sqrt(90 - s)), ValueError, "fn"),
    ],
)
def test_bad_input_is_refused_by_name(build_it, error, name):
    with pytest.raises(error, match=f"`{name}`"):
        jaxis.price(KEY, build_it(), jaxis.European(strike=100, maturity=2))


def test_the_models_pickle_and_can_be_changed():
    local = jaxis.LocalVol(spot=100, rate=0, fn=kinked, params=SKEW)
    for model in (local, jaxis.CEV(**SQUARE_ROOT), jaxis.RoughBergomi(**ROUGH)):
        assert repr(pickle.loads(pickle.dumps(model))) == repr(model)
        assert dataclasses.replace(model, n_substeps=8).n_substeps == 8


@slow
def test_a_continuous_barrier_agrees_with_a_pde():
    model = jaxis.LocalVol(spot=100, rate=0.03, fn=kinked, params=SKEW)
    option = jaxis.Barrier(strike=95, maturity=0.7, lower=88, monitoring="continuous")
    result, values = jaxis.greeks(KEY, model, option), SKEW | {"rate": 0.03, "maturity": 0.7, "elapsed": 0.0}

    def truth(maturity, elapsed, order=0, **fields):
        pde = lattice(**fields, elapsed=elapsed, floor=88, n_steps=100)
        payoff = np.maximum(pde.prices - 95, 0)
        return pde.at(pde.back(pde.back(payoff, 0.3 - elapsed, maturity - elapsed), 0, 0.3 - elapsed), 100, order)

    for order, name in enumerate(("price", "delta")):
        assert_greek(result[name], truth(**values, order=order))
    assert_agrees(result["gamma"], truth(**values, order=2), max_stderr=0.005)
    names = {
        "params.level": "level",
        "params.slope": "slope",
        "rate": "rate",
        "maturity": "maturity",
        "theta": "elapsed",
    }
    for name, field in names.items():
        assert_greek(result[name], slope(truth, values, field), noise=0.04, scale=0.5 * truth(**values))


@slow
@pytest.mark.parametrize(("beta", "strike", "side"), [(0.5, 110, 1), (-1, 90, -1)])
def test_a_continuous_lookback_under_cev_agrees_with_a_pde(beta, strike, side):
    """It is a strip of one-touches, one at each level beyond the strike."""
    sigma, kind = 0.25 * 100 ** (1 - beta), "call" if side > 0 else "put"
    option = jaxis.Lookback(strike=strike, maturity=0.25, kind=kind, monitoring="continuous")
    estimate = jaxis.price(KEY, jaxis.CEV(spot=100, rate=0, sigma=sigma, beta=beta, n_substeps=32), option)
    nodes, weights = np.polynomial.legendre.leggauss(24)

    def touches(level):
        edge = {"ceiling" if side > 0 else "floor": level}
        pde = Lattice(lambda t, prices: sigma * prices ** (beta - 1), 0.0, n_steps=100, **edge)
        return pde.at(pde.back(np.isclose(pde.prices, level, rtol=1e-9) * 1.0, 0, 0.25), 100)

    truth = 42 * weights @ [touches(strike + side * 42 * (1 + node)) for node in nodes]
    assert_agrees(estimate, truth, tolerance=0.002 * truth, max_stderr=0.003 * truth)


@slow
def test_a_continuous_knock_in_at_a_beta_of_one_has_the_greeks_of_black_scholes():
    terms = {"coupon": 0.04, "knock_in_barrier": 0.75, "knock_in_on": "continuous", "initial_levels": 110}
    note = jaxis.Autocallable(maturity=2, n_steps=4, notional=100, **terms)
    fields = {"spot": 100, "rate": 0.03, "sigma": 0.25, "dividends": jaxis.Dividends([0.3], [3.0])}
    ours = jaxis.greeks(KEY, jaxis.CEV(**fields, beta=1), note)
    theirs = jaxis.greeks(jax.random.key(1), jaxis.BlackScholes(**fields), note)
    for name in ("price", "delta", "gamma", "vega", "rho", "dividends.cash"):
        error = np.hypot(ours[name].stderr, theirs[name].stderr)
        assert np.all(np.abs(ours[name].value - theirs[name].value) < 4 * error), name
        assert np.all(error < 0.05 * np.abs(theirs[name].value)), name


def test_continuous_watching_is_refused_where_a_bridge_would_be_wrong():
    option = jaxis.Barrier(strike=100, maturity=1, lower=80, monitoring="continuous")
    for model in (jaxis.RoughBergomi(**ROUGH), jaxis.CEV(**SQUARE_ROOT, jumps=jaxis.NormalJumps(1, 0, 0.1))):
        with pytest.raises(NotImplementedError, match="watched continuously"):
            jaxis.price(KEY, model, option)
