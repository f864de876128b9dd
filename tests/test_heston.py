"""Heston and Bates, against published prices, QuantLib and the Riccati equation."""

import dataclasses
import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxis
from tests.support import CALL, CRUDE, KEY, PAPER, PUBLISHED, assert_agrees

# The Feller condition fails 25-fold.
FIELDS = {
    "spot": 100.0,
    "rate": 0.05,
    "dividend_yield": 0.0,
    "variance": 0.04,
    "kappa": 0.5,
    "long_variance": 0.04,
    "vol_of_vol": 1.0,
    "spot_vol_correlation": -0.7,
}
JUMPS = {"jump_intensity": 1.0, "jump_mean": -0.1, "jump_std": 0.15}
# As fitted to SPX on 10 June 2022.
SPX = {"variance": 0.0499, "kappa": 54.8, "long_variance": 0.074, "vol_of_vol": 9.89, "spot_vol_correlation": -0.6126}
SPX_CALL = jaxis.European(strike=120, maturity=241 / 365)
DIGITAL = jaxis.Digital(strike=100, maturity=1)
CASES = {case["id"]: case for case in PUBLISHED if case["model"]["type"] in ("Heston", "Bates")}
QUICK_CASES = ("heston-lewis-call-k120",)
EDGES = [
    {"variance": 0},
    {"vol_of_vol": 0},
    {"kappa": 0},
    {"long_variance": 0},
    {"spot_vol_correlation": 1},
    {"spot_vol_correlation": -1},
    {"kappa": 0, "vol_of_vol": 0},
    {"kappa": 0, "vol_of_vol": 0, "spot_vol_correlation": 1},
    {"variance": 0, "long_variance": 0},
    {"variance": 0, "long_variance": 0, "vol_of_vol": 0},
    {"kappa": 1000},
]


def heston(**changes):
    return jaxis.Heston(**FIELDS | changes)


def build(fields):
    return getattr(jaxis, fields["type"])(**{name: x for name, x in fields.items() if name != "type"})


def quantlib_price(option=CALL, days=365, **changes):
    """Of a call, or of a digital as a narrow call spread."""
    ql, f = pytest.importorskip("QuantLib"), FIELDS | changes
    today = ql.Settings.instance().evaluationDate
    curves = [
        ql.YieldTermStructureHandle(ql.FlatForward(today, f[name], ql.Actual365Fixed()))
        for name in ("rate", "dividend_yield")
    ]
    dynamics = (f[name] for name in list(FIELDS)[3:])
    process = ql.HestonProcess(*curves, ql.QuoteHandle(ql.SimpleQuote(f["spot"])), *dynamics)
    engine = ql.AnalyticHestonEngine(ql.HestonModel(process), 1e-12, 1_000_000)

    def call(strike):
        priced = ql.VanillaOption(ql.PlainVanillaPayoff(ql.Option.Call, strike), ql.EuropeanExercise(today + days))
        priced.setPricingEngine(engine)
        return priced.NPV()

    strike = float(option.strike)
    return (call(strike - 0.01) - call(strike + 0.01)) / 0.02 if option is DIGITAL else call(strike)


def quantlib_slope(option, name, **changes):
    if name == "theta":
        return (quantlib_price(option, 364, **changes) - quantlib_price(option, 366, **changes)) * 365 / 2
    value = (FIELDS | changes)[name]
    step = 1e-3 * max(abs(value), 0.1)
    up, down = (quantlib_price(option, **changes | {name: value + sign * step}) for sign in (1, -1))
    return (up - down) / (2 * step)


def n_steps(model, maturity):
    return model.for_option(maturity, 1).numbers_per_path(1) - 2


def random_markets(seed):
    """A model, a maturity and a strike that lies up to three deviations from the forward."""
    rng = np.random.default_rng(seed)
    while True:
        low, high = np.log([[0.01, 0.3, 0.02, 0.2, 7 / 365], [0.3, 60, 0.15, 10, 12]])
        *fields, maturity = np.exp(rng.uniform(low, high))
        model = heston(**dict(zip(SPX, [*fields, rng.uniform(-0.9, 0.3)], strict=True)))
        maturity = round(365 * maturity) / 365
        deviation = np.sqrt((model.variance + model.long_variance) / 2 * maturity)
        yield model, maturity, 100 * np.exp(0.05 * maturity + rng.uniform(-3, 3) * deviation)


def exact_price(model, option):
    if isinstance(option, jaxis.European):  # QuantLib has nothing to compile
        fields = {name: float(getattr(model, name)) for name in SPX}
        return quantlib_price(option, round(365 * float(option.maturity)), **fields)
    with jax.enable_x64():
        return float(jaxis.fourier_price(model._replace(n_substeps=None), option))


def assert_bias_is_harmless(estimate, truth):
    assert_agrees(estimate, truth, max_stderr=0.02 * truth, tolerance=0.002 * truth)


def settled(model, times):
    return model.for_option(times[-1], len(times))


@jax.jit
def sample_steps(model, times):
    keys = jax.random.split(KEY)
    sources = zip(keys, model.other_noise(times), strict=True)
    normals = [jax.random.normal(key, (2**17, *source.shape)) for key, source in sources]
    return jax.vmap(lambda *draws: model.steps(times, *draws))(*normals)


def assert_mean(samples, truth, *, max_stderr):
    samples = np.asarray(samples, float)
    stderr = samples.std(axis=0) / np.sqrt(len(samples))
    assert np.all(stderr < max_stderr)
    assert np.all(np.abs(samples.mean(axis=0) - truth) < 4 * stderr)


@pytest.mark.parametrize(
    ("name", "method"),
    [
        pytest.param(
            name,
            method,
            id=f"{name}-{label}",
            marks=() if name in QUICK_CASES and label == "auto" else pytest.mark.slow,
        )
        for name in CASES
        for label, method in (("auto", "auto"), ("paper", PAPER))
    ],
)
def test_published_prices(name, method):
    case = CASES[name]
    estimate = jaxis.price(KEY, build(case["model"]), build(case["option"]), method=method)
    bound = 0.002 * case["price"] if method == "auto" else 0.01 * case["price"]
    assert_agrees(estimate, case["price"], max_stderr=max(bound, 0.005), tolerance=case["tolerance"])


@pytest.mark.slow
def test_price_when_the_feller_condition_fails():
    assert_agrees(jaxis.price(KEY, heston(), CALL), 8.467471, max_stderr=0.01)


@pytest.mark.parametrize(
    ("changes", "n_substeps"),
    [
        pytest.param({"variance": 1e-12}, None, marks=pytest.mark.slow),
        ({"kappa": 1e-8}, 32),  # these share one program
        ({"spot_vol_correlation": 0.5}, 32),
        ({"kappa": 20, "variance": 0.3}, 32),
    ],
    ids=str,
)
def test_prices_agree_with_quantlib(changes, n_substeps):
    model = heston(n_substeps=n_substeps, **changes)
    assert_agrees(jaxis.price(KEY, model, CALL), quantlib_price(**changes), max_stderr=0.02)


@pytest.mark.parametrize(
    ("settings", "max_stderr"),
    [
        pytest.param({"method": jaxis.Method(tilt=(), conditioning=True), "n_paths": 2**16}, 0.01, id="untuned"),
        pytest.param({}, 0.002, id="auto", marks=pytest.mark.slow),
    ],
)
def test_a_fit_to_spx(settings, max_stderr):
    assert_agrees(jaxis.price(KEY, heston(**SPX, rate=0.036), SPX_CALL, **settings), 1.751088, max_stderr=max_stderr)


def test_a_coarse_step_is_flagged_only_if_its_bias_matters():
    assert_agrees(jaxis.price(KEY, heston(n_substeps=32), CALL), 8.467471, max_stderr=0.01)
    with pytest.warns(jaxis.UnreliableEstimateWarning, match="STEP_BIAS.*`n_substeps`"):
        estimate = jaxis.price(KEY, heston(**SPX, n_substeps=32), CALL)
    assert estimate.value - quantlib_price(**SPX) > 3 * estimate.stderr + 0.002 * estimate.value


def test_the_step_follows_what_is_concrete():
    counts = []

    def count(model):
        counts.append(n_steps(model, SPX_CALL.maturity))
        return model.spot

    count(heston(kappa=2, vol_of_vol=0.3))
    count(heston(**SPX))
    jax.grad(count)(heston(**SPX))
    jax.eval_shape(lambda spot: count(heston(**SPX, spot=spot)), 100.0)
    jax.eval_shape(count, heston(**SPX))
    assert counts == [16, 512, 512, 512, 16]


@pytest.mark.slow
def test_traced_parameters_are_flagged_only_if_the_bias_matters():
    status = jax.jit(lambda model: jaxis.price(KEY, model, CALL).status)
    for changes in ({}, {"kappa": 2, "vol_of_vol": 0.5}, {"variance": 0, "long_variance": 0}):
        assert status(heston(**changes)) == jaxis.Status.OK
    assert status(heston(**SPX)) == jaxis.Status.STEP_BIAS


@pytest.mark.parametrize(
    ("kind", "counts", "n_markets"),
    [
        (jaxis.European, (32,), 4),  # each count of steps is a program to compile
        pytest.param(jaxis.European, (32, 128, 512), 16, marks=pytest.mark.slow),
        pytest.param(jaxis.Digital, (128,), 8, marks=pytest.mark.slow),
    ],
)
def test_random_markets_are_right_and_ok(kind, counts, n_markets):
    markets = (market for market in random_markets(n_markets) if n_steps(*market[:2]) in counts)
    for model, maturity, strike in itertools.islice(markets, n_markets):
        option = kind(strike=strike, maturity=maturity)
        assert_bias_is_harmless(jaxis.price(KEY, model, option), exact_price(model, option))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxis.UnreliableEstimateWarning")
@pytest.mark.parametrize("kind", [jaxis.European, jaxis.Digital])
def test_random_markets_on_a_coarse_step_are_right_or_flagged(kind):
    n_flagged = 0
    for model, maturity, strike in itertools.islice(random_markets(0), 40):
        option = kind(strike=strike, maturity=maturity)
        estimate = jaxis.price(KEY, dataclasses.replace(model, n_substeps=32), option)
        if estimate.ok:
            assert_bias_is_harmless(estimate, exact_price(model, option))
        n_flagged += not estimate.ok
    assert 0 < n_flagged <= 20


@pytest.mark.parametrize("kappa", [0, 3])
def test_no_vol_of_vol_is_black_scholes(kappa):
    assert_agrees(jaxis.price(KEY, heston(vol_of_vol=0, kappa=kappa), CALL), 10.450584, max_stderr=0.002)


def test_no_variance_leaves_the_forward():
    estimate = jaxis.price(KEY, heston(variance=0, long_variance=0), CALL)
    assert_agrees(estimate, 100 - 100 * np.exp(-0.05), max_stderr=1e-3)


def test_jumps_are_independent_of_the_variance():
    estimate = jaxis.price(KEY, jaxis.Bates(**FIELDS, **JUMPS, n_substeps=32), CALL, method=CRUDE)
    assert_agrees(estimate, 11.778242, max_stderr=0.05)


@pytest.mark.parametrize(
    "changes",
    [{}, {"spot_vol_correlation": 0.5, "vol_of_vol": 0.3}, {"kappa": 30}, {"kappa": 4, "long_variance": 0.2}],
    ids=str,
)
def test_long_steps_keep_the_martingale_and_a_density(changes):
    times = np.array([0.1, 0.5, 2.0])
    steps = sample_steps(settled(heston(n_substeps=1, **changes), times), times)
    growth = np.exp(np.cumsum(steps.mean + steps.scale**2 / 2, axis=1))
    assert_mean(growth, np.exp(0.05 * times), max_stderr=0.002)
    assert np.all(steps.scale > 0)


def test_one_long_step_has_the_exact_mean_integral():
    times = np.array([0.1, 0.5, 2.0])
    model = heston(n_substeps=1, variance=0.3, kappa=2, spot_vol_correlation=0)
    integrals = np.cumsum(sample_steps(settled(model, times), times).scale ** 2, axis=1)
    assert_mean(integrals, 0.04 * times + 0.26 * (1 - np.exp(-2 * times)) / 2, max_stderr=0.001)


def test_a_step_too_long_for_a_martingale_is_refused():
    model = heston(n_substeps=1, spot_vol_correlation=0.9, kappa=5)
    with pytest.raises(ValueError, match="`n_substeps` must be at least 3"):
        jaxis.price(KEY, model, jaxis.European(strike=100, maturity=3))
    times = np.array([0.1, 0.5, 2.0])  # on average these steps are short enough
    assert np.all(np.isnan(sample_steps(settled(model, times), times).mean))


def test_sub_steps_follow_the_gaps():
    crowded = np.append(np.arange(1, 41) / 365, 2.0)
    ends = np.asarray(heston().other_noise(crowded)[0].times)
    assert np.diff(ends, prepend=0).max() < 1 / 24
    assert np.abs(crowded[:, None] - ends).min(axis=1).max() < 1e-6
    even = heston(n_substeps=3).other_noise(np.arange(1, 5) / 4)[0].times
    np.testing.assert_allclose(even, np.arange(1, 13) / 12, rtol=1e-6)


def test_nearby_maturities_share_a_program():
    assert len({jax.tree.structure(heston().for_option(t, 12)) for t in (0.7, 1.0, 1.3)}) == 1


@pytest.mark.usefixtures("internals")
def test_steps_have_finite_slopes_at_the_edges():
    normals = jnp.linspace(-5, 5, 41)[:, None] * jnp.array([1.0, -1.0, 0.5, 1.0])

    @jax.jit
    @jax.grad
    def slopes(inputs):
        model, times = inputs
        steps, score = jax.vmap(lambda row: model.scored_steps(times, row, row[:2]))(normals)
        return jnp.sum(steps.mean + steps.scale) + jnp.sum(score)

    for changes in EDGES:
        for maturity in (0.0, 1e-6, 1.0):
            times = np.array([0.5, 1.0]) * maturity
            leaves = jax.tree.leaves(slopes((settled(heston(n_substeps=2, **changes), times), times)))
            assert all(np.isfinite(leaf).all() for leaf in leaves), (changes, maturity)


@pytest.mark.slow
@pytest.mark.usefixtures("internals")
def test_repeated_dates_change_no_value_and_no_slope():
    normals = np.random.default_rng(0).standard_normal((64, 12))

    @functools.partial(jax.jit, static_argnums=1)
    @jax.value_and_grad
    def total(inputs, repeats):
        model, shift = inputs
        times = np.repeat([0.5, 1.0], repeats)
        # A repeated date has a step of its own, after those of the date itself.
        own, extra = np.repeat([4, 9], np.subtract(repeats, 1)), np.repeat([10, 11], repeats)
        draws = normals[:, np.sort(np.append(np.arange(10), own))], normals[:, extra]
        model = model._replace(_n_spare=8)
        steps, score = jax.vmap(lambda *row: model.scored_steps(times + shift, *row))(*draws)
        return jnp.sum(steps.mean + steps.scale) + jnp.sum(score)

    for changes in ({}, SPX, {"variance": 0}):
        plain, padded = (total((heston(**changes), 0.0), repeats) for repeats in ((1, 1), (2, 3)))
        np.testing.assert_allclose(jax.tree.leaves(padded), jax.tree.leaves(plain), rtol=1e-3, atol=1e-3)


@pytest.mark.slow
def test_derivative_in_the_variance():
    def slope(key):
        def value(variance):
            return jaxis.price(key, heston(variance=variance, n_substeps=8), CALL, method=CRUDE).value

        return jax.grad(value)(0.04)

    slopes = np.array([slope(key) for key in jax.random.split(KEY, 16)])
    assert_mean(slopes, 56.064, max_stderr=0.5)


@pytest.mark.slow
@pytest.mark.parametrize("option", [CALL, DIGITAL], ids=["call", "digital"])
@pytest.mark.parametrize(
    "changes", [{"kappa": 2, "vol_of_vol": 0.6}, {"kappa": 2, "vol_of_vol": 0.3, "variance": 0.06}], ids=str
)
def test_greeks_agree_with_quantlib(option, changes):
    greeks = jaxis.greeks(KEY, heston(n_substeps=32, **changes), option)
    for name in (*FIELDS, "theta"):
        truth = quantlib_slope(option, name, **changes)
        floor = 0.01 * quantlib_price(option, **changes)
        assert_agrees(greeks[name], truth, max_stderr=0.05 * abs(truth) + floor)


@pytest.mark.slow
@pytest.mark.parametrize("option", [CALL, DIGITAL], ids=["call", "digital"])
def test_greeks_when_the_feller_condition_fails(option):
    greeks = jaxis.greeks(KEY, heston(), option)
    assert greeks.ok
    for name in (*FIELDS, "theta"):
        truth = quantlib_slope(option, name)
        assert_agrees(greeks[name], truth, max_stderr=0.2 * abs(truth) + 0.01)


@pytest.mark.slow
def test_greeks_that_rest_on_a_few_paths_are_flagged():
    with pytest.warns(jaxis.UnreliableEstimateWarning, match="HEAVY_TAILS"):
        greeks = jaxis.greeks(KEY, heston(kappa=1e-8, n_substeps=32), CALL)
    assert greeks["price"].ok
    assert not greeks.ok


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*STEP_BIAS")  # one count of steps for all, to share a program
@pytest.mark.parametrize("option", [CALL, DIGITAL], ids=["call", "digital"])
def test_greeks_are_finite_at_the_edges(option):
    for changes in EDGES:
        greeks = jaxis.greeks(KEY, heston(n_substeps=32, **changes), option)
        refused = {name for name, is_refused in heston(**changes).fields_without_slope() if is_refused}
        refused |= {"vega"} if "variance" in refused else set()
        assert {name for name, entry in greeks.items() if not np.isfinite(entry.value)} == refused, changes


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*STEP_BIAS")
def test_more_sub_steps_shrink_the_bias():
    coarse, fine = (jaxis.price(KEY, heston(n_substeps=n), CALL, n_paths=2**22) for n in (8, 64))
    assert abs(fine.value - 8.467471) + 4 * fine.stderr < abs(coarse.value - 8.467471) / 2


@pytest.mark.slow
def test_uneven_dates_add_no_bias():
    times = np.append(np.arange(1, 41) / 365, 1.0)
    option = jaxis.Payoff(fn=lambda path: jnp.maximum(path[-1, 0] - 100, 0), maturity=1, times=times)
    assert_agrees(jaxis.price(KEY, heston(), option), 8.467471, max_stderr=0.02)


def riccati_log_mgf(model, z, maturity, n_steps=2000):
    """By Runge-Kutta, which has no branch to choose."""

    def rates(state):
        reversion = model.kappa - model.spot_vol_correlation * model.vol_of_vol * z
        slope = z * (z - 1) / 2 - reversion * state[0] + (model.vol_of_vol * state[0]) ** 2 / 2
        return np.stack([slope, state[0]]) * (maturity / n_steps)

    state = np.zeros((2, len(z)), complex)
    for _ in range(n_steps):
        first = rates(state)
        second = rates(state + first / 2)
        third = rates(state + second / 2)
        state = state + (first + 2 * second + 2 * third + rates(state + third)) / 6
    return model.variance * state[0] + model.kappa * model.long_variance * state[1]


@pytest.mark.parametrize(
    "changes",
    [{}, *EDGES[1:8], {"kappa": 1e-5, "vol_of_vol": 1e-5}, {"kappa": 0.01, "vol_of_vol": 0.005}],
    ids=str,
)
@pytest.mark.usefixtures("internals")
def test_characteristic_function_solves_the_riccati_equation(changes):
    model, z = heston(**changes), (np.array([[0], [0.5], [1]]) + 1j * np.array([0, 0.01, 1, 7, 20])).ravel()
    truth = riccati_log_mgf(model, z, 10.0)
    log_mgf = jax.jit(jaxis.Heston.log_mgf)
    np.testing.assert_allclose(log_mgf(model, z, 10.0), truth, rtol=1e-4, atol=1e-5)
    with jax.enable_x64():
        np.testing.assert_allclose(log_mgf(model, z, 10.0), truth, rtol=1e-7, atol=1e-8)


@pytest.mark.usefixtures("internals")
def test_characteristic_function_has_finite_slopes_at_the_edges():
    z = np.array([0, 1, 0.5, 0.5 + 3j, 1 + 1000j])
    slopes = jax.jit(jax.grad(lambda x: jnp.exp(x[0].log_mgf(jnp.asarray(z), x[1])).real.sum()))
    for changes in EDGES:
        for maturity in (0.0, 1.0):
            assert np.isfinite(jax.tree.leaves(slopes((heston(**changes), maturity)))).all(), changes


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("variance", -0.01),
        ("kappa", -1),
        ("long_variance", np.nan),
        ("vol_of_vol", [0.1, 0.2]),
        ("spot_vol_correlation", -1.1),
        ("n_substeps", 0),
        ("n_substeps", 2.5),
        ("jump_intensity", -1),
        ("jump_std", -0.1),
    ],
)
def test_bad_fields_are_named(name, value):
    with pytest.raises(ValueError, match=f"`{name}`"):
        dataclasses.replace(jaxis.Bates(**FIELDS, **JUMPS), **{name: value})


def test_a_traced_maturity_needs_n_substeps():
    with pytest.raises(ValueError, match="Pass `n_substeps`"):
        jax.jit(jaxis.price)(KEY, heston(), CALL)
