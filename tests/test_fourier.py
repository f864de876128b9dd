"""Fourier prices against series, published tables, QuantLib and adaptive quadrature."""

import dataclasses
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import QuantLib as ql
from scipy import integrate, special, stats

import jaxis
from tests.strict import strictest_settings
from tests.support import CALL, MERTON, PUBLISHED, compilations

STRIKES = np.array([0, 1e-6, 1, 50, 80, 99, 100.5, 103, 125, 200, 1e3, 1e9])
MATURITIES = (7 / 365, 1.0, 10.0)
PAYOFFS = {
    "call": CALL,
    "put": jaxis.European(strike=100, maturity=1, kind="put"),
    "cash call": jaxis.Digital(strike=100, maturity=1, cash=100),
    "cash put": jaxis.Digital(strike=100, maturity=1, cash=100, kind="put"),
    "asset call": jaxis.Digital(strike=100, maturity=1, pays="asset"),
    "asset put": jaxis.Digital(strike=100, maturity=1, pays="asset", kind="put"),
}
MERTONS = {
    "usual": {},
    "negative rate": {"rate": -0.02, "dividend_yield": 0.03},
    "low sigma": {"sigma": 1e-3},
    "no diffusion": {"sigma": 0},
    "no jumps": {"sigma": 0.01, "jump_intensity": 0},
    "one jump size": {"sigma": 0.02, "jump_mean": -0.5, "jump_std": 0},
    "thousands of jumps": {"jump_intensity": 3000, "jump_mean": -0.002, "jump_std": 0.005},
    "spikes": {"sigma": 1e-3, "jump_intensity": 5000, "jump_mean": 0.01, "jump_std": 0},
    "wild": {"sigma": 1.5, "jump_mean": 0.5, "jump_std": 0.45},
}
FLAT = jaxis.BlackScholes(spot=100, rate=0.05, sigma=0.2)
GAUSS = np.polynomial.legendre.leggauss(100)


def smile(model, option, strikes=STRIKES):
    return np.asarray(jax.vmap(lambda k: jaxis.fourier_price(model, replace(option, strike=k)))(strikes))


def merton_series(model, name, strikes, maturity, **changes):
    """Black-Scholes prices, averaged over the number of jumps."""
    p = {field: float(changes.get(field, value)) for field, value in vars(model).items() if value is not None}
    count, jump = p["jump_intensity"] * maturity, p["jump_mean"] + p["jump_std"] ** 2 / 2
    reach = 12 * np.sqrt(count) + count * abs(np.expm1(jump)) + 60
    n = np.arange(max(int(count - reach), 0), count + reach)[:, None]
    forward = p["spot"] * np.exp((p["rate"] - p["dividend_yield"]) * maturity)
    spread = np.sqrt(p["sigma"] ** 2 * maturity + n * p["jump_std"] ** 2) + 1e-100
    with np.errstate(divide="ignore"):
        d = (np.log(forward / strikes) + n * jump - count * np.expm1(jump)) / spread
    sign = 1 if "call" in name else -1

    def chance(mean, d):
        weights = stats.poisson.pmf(n, mean)
        return np.sum(weights / weights.sum() * special.ndtr(sign * d), axis=0)

    asset, cash = forward * chance(count * np.exp(jump), d + spread / 2), chance(count, d - spread / 2)
    value = {"cash": 100 * cash, "asset": asset}.get(name.split()[0], sign * (asset - strikes * cash))
    return np.exp(-p["rate"] * maturity) * value


@pytest.mark.parametrize("case", MERTONS)
def test_merton_agrees_with_its_series(x64, case):
    model = replace(MERTON, **MERTONS[case])
    for name, option in PAYOFFS.items():
        for maturity in MATURITIES:
            found, truth = (
                smile(model, replace(option, maturity=maturity)),
                merton_series(model, name, STRIKES, maturity),
            )
            np.testing.assert_allclose(found, truth, atol=1e-7, rtol=1e-12, err_msg=f"{name} at {maturity}")


@pytest.mark.parametrize("case", ["usual", "low sigma", "no diffusion", "thousands of jumps"])
def test_float32(case):
    model = replace(MERTON, **MERTONS[case])
    for name in "call", "cash put":
        for maturity in MATURITIES:
            found = smile(model, replace(PAYOFFS[name], maturity=maturity))
            assert found.dtype == np.float32
            np.testing.assert_allclose(found, merton_series(model, name, STRIKES, maturity), atol=1e-3)


@pytest.mark.parametrize(
    "case",
    [
        pytest.param(case, id=case["id"], marks=[pytest.mark.slow] * (case["model"]["type"] == "Bates"))
        for case in PUBLISHED
        if case["option"]["type"] in ("European", "Digital")
    ],
)
def test_published_prices(x64, case):
    model, option = (
        getattr(jaxis, spec["type"])(**{k: v for k, v in spec.items() if k != "type"})
        for spec in (case["model"], case["option"])
    )
    assert abs(jaxis.fourier_price(model, option) - case["price"]) <= case["tolerance"]


@pytest.mark.parametrize(
    "fields",
    [(0.04, 1.5, 0.06, 0.6, -0.6), (0.005, 0.1, 0.01, 2.0, -0.9), (0.04, 0.3, 0.04, 1.5, 0.9)],
    ids=["usual", "Feller fails badly", "moments explode"],
)
def test_heston_agrees_with_quantlib(x64, fields):
    names = "variance", "kappa", "long_variance", "vol_of_vol", "spot_vol_correlation"
    model = jaxis.Heston(spot=100, rate=0.03, **dict(zip(names, fields, strict=True)))
    today, strikes = ql.Settings.instance().evaluationDate, np.array([50.0, 95, 100, 110, 200])
    curves = [ql.YieldTermStructureHandle(ql.FlatForward(today, r, ql.Actual365Fixed())) for r in (0.03, 0.0)]
    process = ql.HestonProcess(*curves, ql.QuoteHandle(ql.SimpleQuote(100)), *fields)
    engine = ql.AnalyticHestonEngine(ql.HestonModel(process), 1e-12, 10**7)
    for days in 7, 365, 3650:
        for strike in strikes:
            option = ql.VanillaOption(ql.PlainVanillaPayoff(ql.Option.Call, strike), ql.EuropeanExercise(today + days))
            option.setPricingEngine(engine)
            found = jaxis.fourier_price(model, jaxis.European(strike=strike, maturity=days / 365))
            assert found == pytest.approx(option.NPV(), abs=1e-7)


def bns_log_moment(z, maturity, variance, kappa, intensity, mean, leverage):
    """From the model's definition, with the integral over a jump's time done numerically."""
    curvature, (nodes, weights) = z * (z - 1) / 2, GAUSS
    share = (nodes + 1) / 2
    times, weights = maturity * share**5, 2.5 * maturity * share**4 * weights
    of_jump = 1 / (1 - mean * (leverage * z - curvature * np.expm1(-kappa * times) / kappa))
    of_jumps = np.sum(weights * (of_jump - 1)) - z * maturity * leverage * mean / (1 - leverage * mean)
    return intensity * of_jumps - curvature * variance * np.expm1(-kappa * maturity) / kappa


@pytest.mark.parametrize("fields", [(0.04, 1.5, 1.5, 0.04, -2), (1e-5, 5, 0.5, 0.1, -1), (0, 1, 2, 0.2, 2)])
def test_bns_agrees_with_adaptive_quadrature(x64, fields):
    names = "variance", "kappa", "jump_intensity", "jump_mean", "leverage"
    model = jaxis.BNS(spot=100, rate=0, **dict(zip(names, fields, strict=True)))
    for maturity in MATURITIES:
        drift = -fields[2] * maturity * fields[3] * fields[4] / (1 - fields[3] * fields[4])

        def lewis(u, part, maturity=maturity, drift=drift):
            return part(np.exp(bns_log_moment(0.5 + 1j * u, maturity, *fields) - 1j * u * drift)) / (u**2 + 0.25)

        for strike in 85, 110:
            wave = np.log(strike / 100) - drift
            total = sum(
                integrate.quad(lewis, *limits, args=(part,), weight=weight, wvar=wave, epsabs=1e-11, limit=200)[0]
                for part, weight in ((np.real, "cos"), (np.imag, "sin"))
                for limits in ((0, 50), (50, np.inf))
            )
            found = jaxis.fourier_price(model, jaxis.European(strike=strike, maturity=maturity))
            assert found == pytest.approx(100 - np.sqrt(100 * strike) * total / np.pi, abs=1e-7)


@pytest.mark.parametrize("name", PAYOFFS)
def test_certain_prices_are_the_discounted_payoff(x64, name):
    still = replace(MERTON, sigma=0, jump_intensity=0)
    found = smile(still, PAYOFFS[name])
    np.testing.assert_allclose(found, merton_series(still, name, STRIKES, 1.0), rtol=1e-13, atol=1e-13)
    strikes = np.append(STRIKES[:-1], 100.0)
    paid = [replace(PAYOFFS[name], strike=k).payoff(jnp.full((2, 1), 100.0)) for k in strikes]
    np.testing.assert_allclose(smile(MERTON, replace(PAYOFFS[name], maturity=0), strikes), paid, atol=1e-13)


_gradient = jax.jit(jax.grad(jaxis.fourier_price, argnums=(0, 1)))


@pytest.mark.parametrize(
    "changes",
    [{}, {"sigma": 0}, {"jump_intensity": 0, "jump_std": 0.01}, {"sigma": 0, "jump_intensity": 0}],
    ids=str,
)
@pytest.mark.parametrize("name", ["put", pytest.param("cash call", marks=pytest.mark.slow)])
def test_every_first_derivative(x64, name, changes):
    model = replace(MERTON, **changes)
    of_model, of_option = _gradient(model, replace(PAYOFFS[name], strike=95))
    at = {k: v for k, v in vars(model).items() if v is not None} | {"strikes": 95.0, "maturity": 1.0}
    found = vars(of_model) | {"strikes": of_option.strike, "maturity": of_option.maturity}
    for field, value in at.items():
        # One-sided, since some fields are on their bound.
        a, b, c = (merton_series(model, name, **at | {field: value + h}) for h in (0, 1e-6, 2e-6))
        assert found[field] == pytest.approx((4 * b - 3 * a - c)[0] / 2e-6, abs=2e-6), field


@pytest.mark.slow
@pytest.mark.parametrize("outer", [jax.grad, jax.jacfwd])
def test_gamma(x64, outer):
    gamma = jax.jit(outer(jax.grad(lambda s, m: jaxis.fourier_price(replace(m, spot=s), CALL))))
    for model in MERTON, replace(MERTON, sigma=0):
        a, b, c = (merton_series(model, "call", 100.0, 1.0, spot=s)[0] for s in (99.99, 100, 100.01))
        assert gamma(100.0, model) == pytest.approx((a - 2 * b + c) / 1e-4, abs=1e-8)


def test_an_integral_out_of_reach_is_nan_and_warns(x64):
    with pytest.warns(jaxis.UnreliableEstimateWarning, match="did not reach") as caught:
        assert np.isnan(jaxis.fourier_price(replace(MERTON, sigma=0, jump_std=0), CALL))
    assert caught[0].filename == __file__


def test_a_bad_traced_value_is_nan(x64):
    found = smile(MERTON, CALL, np.append(STRIKES[:-1], -1.0))
    assert np.isnan(found[-1]) and np.isfinite(found[:-1]).all()


def test_new_values_do_not_recompile(x64):
    jaxis.fourier_price(MERTON, CALL)
    with compilations() as names:
        jaxis.fourier_price(replace(MERTON, sigma=1), jaxis.European(strike=np.float32(3), maturity=2, kind="put"))
        for option in PAYOFFS.values():
            jaxis.fourier_price(MERTON, option)
    assert names == []


@pytest.mark.slow
def test_the_strictest_settings():
    model, one = jaxis.BlackScholes(spot=[100], rate=0.05, sigma=0.2), jax.device_put(np.float32(1))

    def price(sigma):
        return jaxis.fourier_price(model._replace(sigma=sigma), CALL)

    with strictest_settings():
        value, (_, pull_back) = jaxis.fourier_price(model, CALL), jax.vjp(price, jax.device_put(np.float32(0.2)))
        (vega,) = pull_back(one)
    np.testing.assert_allclose([value, vega], [10.450584, 37.524035], rtol=1e-5)


@pytest.mark.slow
def test_a_rule_that_runs_after_the_call_under_the_strictest_settings():
    gamma = jax.jit(jax.grad(jax.grad(jax.jit(lambda spot: jaxis.fourier_price(replace(FLAT, spot=spot), CALL)))))
    with strictest_settings():
        found = gamma(jax.device_put(np.float32(100)))
    assert float(found) == pytest.approx(0.018762, rel=1e-3)


SCALE = {"sigma": 1.0}


class Scaled(jaxis.BlackScholes):
    """It reads a global, and has a leaf that is neither one number nor floating."""

    mask: object = dataclasses.field(default=None, metadata={"subtree": True})

    def log_mgf(self, z, maturity):
        return super().log_mgf(z, maturity) * SCALE["sigma"] ** 2 * jnp.sum(self.mask)


@pytest.mark.slow
def test_a_users_model_is_priced_with_what_it_reads_now(monkeypatch):
    model = Scaled(**vars(FLAT), mask=np.array([False, True]))

    def price(scale):
        monkeypatch.setitem(SCALE, "sigma", scale)
        return jaxis.fourier_price(model, CALL)

    np.testing.assert_allclose([price(1.0), price(2.0)], [10.450584, 18.022951], rtol=1e-5)
    with compilations() as names:
        assert float(price(1.0)) == pytest.approx(10.450584, rel=1e-5)
    assert names == []
    assert float(jax.grad(price)(1.0)) == pytest.approx(0.2 * 37.524035, rel=1e-4)


@pytest.mark.parametrize(
    ("model", "option", "error", "message"),
    [
        (CALL, CALL, TypeError, "`model`"),
        (MERTON, jaxis.Asian(strike=1, maturity=1, n_steps=2), TypeError, "`option`.*jaxis.price"),
        (replace(MERTON, spot=[1, 2]), CALL, ValueError, "`model` must have one asset"),
        (MERTON, jax.tree.map(lambda x: np.stack([x, x]), CALL), ValueError, "`option`.*vmap"),
    ],
)
def test_bad_input(model, option, error, message):
    with pytest.raises(error, match=message):
        jaxis.fourier_price(model, option)


CURVED = replace(
    MERTON,
    rate=jaxis.Curve([0.3, 0.7, 1.5], [0.02, 0.04, 0.06]),
    dividend_yield=jaxis.Curve([0.45, 1.0], [0.03, 0.01]),
    sigma=jaxis.Curve([0.2, 0.55, 0.9], [0.35, 0.15, 0.25]),
    jump_intensity=jaxis.Curve([0.35, 0.8], [2.0, 0.0]),
)


def test_curves_and_the_slope_in_each_bucket(x64):
    """A European sees only the integrals of the rates, the variance and the intensity."""
    spans = {
        "rate": [0.3, 0.4, 0.3],
        "dividend_yield": [0.45, 0.55],
        "sigma": [0.2, 0.35, 0.45],
        "jump_intensity": [0.35, 0.65],
    }

    def truth(name=None, change=0.0):
        values = {field: getattr(CURVED, field).values + (change if field == name else 0) for field in spans}
        means = {field: values[field] @ spans[field] for field in spans}
        return merton_series(
            MERTON, "put", 80.0, 1.0, **means | {"sigma": np.sqrt(values["sigma"] ** 2 @ spans["sigma"])}
        )[0]

    value, slopes = jax.jit(jax.value_and_grad(jaxis.fourier_price))(CURVED, replace(PAYOFFS["put"], strike=80))
    assert value == pytest.approx(truth(), abs=1e-10)
    for name, lengths in spans.items():
        differences = [(truth(name, h) - truth(name, -h)) / 2e-6 for h in 1e-6 * np.eye(len(lengths))]
        np.testing.assert_allclose(getattr(slopes, name).values, differences, atol=1e-6, err_msg=name)
        assert np.isnan(getattr(slopes, name).times).all()


def test_a_cash_dividend_is_refused_by_name_once_it_is_due():
    model = replace(FLAT, dividends=jaxis.Dividends([1.5], [3]))
    for function in jaxis.fourier_price, jaxis.model_vol:
        with pytest.raises(NotImplementedError, match="`dividends`.*jaxis.price"):
            function(model, replace(CALL, maturity=1.5))
    found = jax.vmap(lambda maturity: jaxis.fourier_price(model, replace(CALL, maturity=maturity)))(np.array([1, 2.0]))
    np.testing.assert_allclose(found, [10.450584, np.nan], rtol=1e-6)
