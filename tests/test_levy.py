"""Gamma and inverse Gaussian noise, and the models on such clocks, against SciPy, Fourier prices and convolution."""

import json
import pickle
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, special, stats

import jaxis
from jaxis.demo.cases import build
from jaxis.models.cgmy_scheme import Fields, scheme_of
from jaxis.numerics.gamma import GammaQuantiles
from jaxis.numerics.inverse_gaussian import half_log_quantile
from tests.support import CRUDE, KEY, assert_agrees

slow = pytest.mark.slow

# Each case names its source. Its `tolerance` is the uncertainty of the price.
CASES = json.loads((Path(__file__).parent / "levy.json").read_text())
MARKET = {"spot": 100, "rate": 0.05, "dividend_yield": 0.01}
VG = jaxis.VarianceGamma(**MARKET, sigma=0.12, nu=0.2, theta=-0.14)
NIG = jaxis.NIG(**MARKET, alpha=15, beta=-5, delta=0.5)
WEEK = 7 / 365


def cgmy(*fields):
    return jaxis.CGMY(**MARKET, **dict(zip("CGMY", fields, strict=True)))


CGMY, HEAVY = cgmy(1, 5, 5, 0.5), cgmy(0.0244, 0.0765, 7.5515, 1.2945)
EVERY_Y = [CGMY, HEAVY, cgmy(1, 5, 5, 1.5), cgmy(0.1, 3, 8, 1), cgmy(5, 20, 35, 0), cgmy(2, 4, 9, -0.5)]
EVERY_Y += [cgmy(20, 8, 12, -1), cgmy(200, 8, 12, -2.5)]


def name_of(model):
    return f"CGMY{model.Y:g}" if isinstance(model, jaxis.CGMY) else type(model).__name__


def exponent(model):
    """Of a year's move, from the textbooks. At its poles in Y, CGMY's is taken just beside them."""
    if isinstance(model, jaxis.VarianceGamma):
        return lambda z: -np.log(1 - model.nu * z * (model.theta + model.sigma**2 * z / 2)) / model.nu
    if isinstance(model, jaxis.NIG):
        a, b = model.alpha, model.beta
        return lambda z: model.delta * (np.sqrt(a**2 - b**2) - np.sqrt(a**2 - (b + z) ** 2))
    C, G, M, Y = model.C, model.G, model.M, model.Y + 1e-7 * (model.Y in (0, 1))
    return lambda z: C * special.gamma(-Y) * ((M - z) ** Y - M**Y + (G + z) ** Y - G**Y)


def convolved(psi, n_steps, maturity, pays, lower=None, first_step=None, size=2**15):
    """The mean of `pays(S / spot)` if no date finds that under `lower`, with the carry of `MARKET`, by FFT.

    With it come its first two derivatives in the log spot.
    """
    low, spacing = np.log(lower or 0.5), 8 / size
    spacing = -low / (round(-low / spacing) + 0.5)  # the barrier lies between two points
    x, u = (np.arange(size) - size // 2) * spacing, 2 * np.pi * np.fft.rfftfreq(size, spacing)
    z, is_alive = 0.5 + 1j * u, (x > (low if lower else -np.inf)) & (x < 3)
    values = pays(np.exp(x)) * np.exp(-x / 2)
    for step in [maturity / n_steps] * (n_steps - 1) + [first_step or maturity / n_steps]:
        kernel = np.exp(step * (psi(z) + z * (0.04 - psi(1.0)) - 0.05) - (u * spacing) ** 2)
        spectrum = np.fft.rfft(values * is_alive) * kernel
        values = np.fft.irfft(spectrum)
    return [np.fft.irfft(spectrum * z**order)[size // 2] for order in range(3)]


def levels(widest):
    scores = np.linspace(-widest, widest, 401)
    return scores < 0, special.ndtr(scores), special.ndtr(-scores)


@pytest.mark.parametrize(("is_double", "error"), [(False, 1e-4), pytest.param(True, 1e-6, marks=slow)])
def test_gamma_quantiles_are_right_in_both_tails_at_any_shape(is_double, error, internals):
    shapes, (is_lower, below, above) = np.geomspace(1e-7, 1e4, 23)[:, None], levels(8.2 if is_double else 6.3)
    with jax.enable_x64(is_double):
        ours = np.asarray(jax.jit(lambda a, *u: GammaQuantiles.of(a).log_over_shape(*u))(shapes[:, 0], below, above))
    truth = np.where(is_lower, special.gammaincinv(shapes, below), special.gammainccinv(shapes, above))
    misses = np.abs(ours - np.log(np.maximum(truth, 1e-300) / shapes)) * np.maximum(shapes, 1) ** 0.5
    assert np.all(np.isfinite(ours)) and misses[truth > 1e-15].max() < error


@pytest.mark.parametrize(("is_double", "error"), [(False, 1e-4), pytest.param(True, 1e-6, marks=slow)])
def test_inverse_gaussian_quantiles_are_right_in_both_tails_at_any_shape(is_double, error, internals):
    shapes, (is_lower, below, above) = np.geomspace(1e-7, 1e4, 23)[:, None], levels(8.2 if is_double else 6.3)
    with jax.enable_x64(is_double):
        y = np.asarray(jax.jit(half_log_quantile)(shapes, below, above), float)
    a, b, side = 2 * shapes**0.5 * np.sinh(y), 2 * shapes**0.5 * np.cosh(y), np.where(is_lower, 1, -1)
    tail = special.ndtr(side * a) + side * np.exp(-(a**2) / 2) * special.erfcx(b / 2**0.5) / 2
    assert np.abs(tail / np.minimum(below, above) - 1).max() < error


LAWS = {
    jaxis.Gamma: lambda shape, scale: stats.gamma(shape, scale=scale),
    jaxis.InverseGaussian: lambda mean, shape: stats.invgauss(mean / shape, scale=shape),
}


@pytest.mark.parametrize(
    ("kind", "continuous"),
    [
        (jaxis.Gamma, False),
        pytest.param(jaxis.Gamma, True, marks=slow),
        pytest.param(jaxis.InverseGaussian, False, marks=slow),
        pytest.param(jaxis.InverseGaussian, True, marks=slow),
    ],
)
def test_a_sources_tail_and_its_derivatives(kind, continuous):
    """The third case has a probability near 1e-9."""

    def f(x):
        return jnp.maximum(x - 2, 0) if continuous else x > 2

    def truth(*fields):
        tail = LAWS[kind](*fields).sf
        return integrate.quad(tail, 2, np.inf, epsabs=0, epsrel=1e-10)[0] if continuous else tail(2)

    def value(key, *fields):
        return jaxis.expectation(key, f, kind(*fields), continuous=continuous).value

    cases = [(3.0, 0.5), (0.004, 2.0), (0.5, 0.1)] if kind is jaxis.Gamma else [(1.5, 4.0), (0.1, 0.001), (0.3, 2.0)]
    for fields in cases:
        runs = [jax.value_and_grad(value, (1, 2))(key, *fields) for key in jax.random.split(KEY, 16)]
        slopes = [(truth(*fields + h) - truth(*fields - h)) / (2 * h.sum()) for h in np.diag(fields) * 1e-4]
        samples, truths = np.reshape(jax.tree.leaves(runs), (16, 3)), np.array([truth(*fields), *slopes])
        mean = jaxis.Measurement(value=samples.mean(axis=0), stderr=samples.std(axis=0, ddof=1) / 4)
        assert_agrees(mean, truths, tolerance=2e-4 * np.abs(truths), max_stderr=0.03 * np.abs(truths))


@slow
@pytest.mark.parametrize("source", [jaxis.Gamma([0, 1e-3, 2], 3), jaxis.InverseGaussian([0, 3e-3, 6], [0, 1e-4, 2])])
def test_draws_broadcast_and_those_of_mean_0_are_0(source):
    estimate = jaxis.expectation(KEY, lambda x: x[1] * 1e3 + x[2] + jnp.where(x[0] == 0, 0, 1e6), source)
    assert_agrees(estimate, 9, max_stderr=0.1)
    assert repr(pickle.loads(pickle.dumps(source))) == repr(source)


@pytest.mark.parametrize(
    "case",
    [pytest.param(c, marks=() if c["option"]["type"] == "European" else slow) for c in CASES],
    ids=lambda case: case["id"],
)
def test_reference_prices(case):
    model, option, truth = build(case["model"]), build(case["option"]), case["price"]
    bias = 5e-5 * truth * isinstance(model, jaxis.CGMY)
    assert_agrees(jaxis.price(KEY, model, option), truth, tolerance=bias, max_stderr=0.003 * truth)
    if isinstance(option, jaxis.European):
        assert jaxis.fourier_price(model, option) == pytest.approx(truth, rel=2e-5)


@pytest.mark.parametrize(
    ("model", "maturity", "strikes"),
    [
        (VG, 1, (32, 218)),
        (VG, WEEK, (52, 140)),
        (NIG, 1, (18, 345)),
        (NIG, WEEK, (35, 182)),
        (CGMY, 1, (4, 11500)),
        (CGMY, WEEK, (13, 2000)),
        (HEAVY, 1, (0.0008, 690)),
        (cgmy(0.1, 3, 8, 1), WEEK, (8.6, 393)),
        (cgmy(2, 4, 9, -0.5), 1, (1.8, 1240)),
        (cgmy(200, 8, 12, -2.5), 1, (1.4, 2950)),
    ],
)
def test_puts_and_calls_worth_a_ten_millionth(model, maturity, strikes):
    for strike, kind in zip(strikes, ("put", "call"), strict=True):
        option = jaxis.European(strike=strike, maturity=maturity, kind=kind)
        truth = float(jaxis.fourier_price(model, option))
        assert 2e-8 < truth < 5e-7
        bias = 2e-3 * truth * isinstance(model, jaxis.CGMY)  # as the manual allows this far out
        assert_agrees(jaxis.price(KEY, model, option, n_paths=2**16), truth, tolerance=bias, max_stderr=0.02 * truth)


@pytest.mark.parametrize("model", [VG, NIG, *EVERY_Y], ids=name_of)
def test_the_moment_function_is_the_textbooks(model):
    z, psi = np.array([-0.05, 0.5, 2, 0.5 + 0.01j, 0.5 - 3j, 1.5 + 40j, 0.5 + 1e4j]), exponent(model)
    ours = jax.jit(type(model).log_mgf)(jax.tree.map(np.float32, model), z.astype(np.complex64), np.float32(2))
    np.testing.assert_allclose(ours, 2 * (psi(z) - z * psi(1.0)), rtol=2e-5, atol=1e-5)


def test_a_heavy_upper_tail_overflows_nothing():
    model = cgmy(1, 2, 1.2, 0.6)
    for option in (jaxis.European(strike=100, maturity=WEEK), jaxis.European(strike=2, maturity=WEEK, kind="put")):
        truth = float(jaxis.fourier_price(model, option))
        assert_agrees(jaxis.price(KEY, model, option), truth, max_stderr=0.005 * truth)


@pytest.mark.parametrize("model", [*EVERY_Y, cgmy(0.4, 4.4, 190, 1.01), cgmy(50, 30, 40, 0.2)], ids=name_of)
def test_the_law_that_cgmy_draws_has_the_models_prices(model, internals):
    """With no sampling, so that a bias of 0.05% shows."""

    def drawn(n_steps, maturity):
        fields = Fields(*(np.float32(getattr(model, name)) for name in "CGMY"))
        scheme = jax.tree.map(lambda x: np.asarray(x, float), scheme_of(fields, np.full(n_steps, maturity, np.float32)))
        counts = [len(law.scales) for law in jax.eval_shape(type(scheme).laws, jax.tree.map(np.float32, scheme))]

        def psi(z):
            clock, z = z * (model.G - model.M + z) / 2, np.asarray(z)[..., None]
            each = scheme.scales * z * (np.repeat(scheme.means, counts) + np.repeat(scheme.variances, counts) * z / 2)
            jumps = np.expm1(-scheme.size_shape * np.log(1 - each)) @ scheme.intensities
            return jumps + scheme.speed * clock - scheme.shape * np.log(1 - scheme.scale * clock)

        assert psi(1.0) == pytest.approx(scheme.growth, abs=1e-5)
        return psi

    def remembered(psi):
        known = {}
        return lambda z: known[np.shape(z)] if np.shape(z) in known else known.setdefault(np.shape(z), psi(z))

    for n_steps, maturity, lower, pays in [
        (1, WEEK, None, lambda s: np.maximum(1 - s, 0)),
        (1, 0.25, None, lambda s: s > 1.1),
        (1, 2, None, lambda s: np.maximum(0.7 - s, 0)),
        (12, 1, 0.95, lambda s: np.maximum(s - 1, 0)),
    ]:
        ours, truth = (
            convolved(remembered(psi), n_steps, maturity, pays, lower, size=2**14)[0]
            for psi in (drawn(n_steps, maturity), exponent(model))
        )
        assert ours == pytest.approx(truth, rel=3e-4)


@pytest.mark.parametrize(
    ("models", "kind"),
    [
        pytest.param([VG], jaxis.Digital, id="VG-digital"),
        pytest.param([VG], jaxis.European, id="VG-call", marks=slow),
        pytest.param([NIG], jaxis.Digital, id="NIG-digital", marks=slow),
        pytest.param([NIG], jaxis.European, id="NIG-call", marks=slow),
        pytest.param(EVERY_Y, jaxis.Digital, id="CGMY-digital", marks=slow),
        pytest.param(EVERY_Y, jaxis.European, id="CGMY-call", marks=slow),
    ],
)
def test_every_greek_agrees_with_the_fourier_prices(models, kind):
    """Over a day the gamma clock's shape is 0.014."""
    gradient = jax.jit(jax.grad(jaxis.fourier_price, (0, 1)))

    def slopes_of(model, option):
        with jax.enable_x64():
            return jax.device_get(gradient(model, option))

    for model in models:
        for option in [kind(strike=103, maturity=1), kind(strike=101, maturity=1 / 365)][: 1 + (len(models) == 1)]:
            result = jaxis.greeks(KEY, model, option, n_paths=2**18)
            in_model, in_option = slopes_of(model, option)
            up, down = (slopes_of(model._replace(spot=model.spot + h), option)[0].spot for h in (1e-3, -1e-3))
            price, is_blurred = float(result["price"].value), getattr(model, "Y", 0) <= -1
            assert result.ok
            for name, truth in (in_model.named_leaves() | {"maturity": in_option.maturity}).items():
                unit = price / max(abs(getattr(model, name, option.maturity)), 1e-3 if name == "maturity" else 1)
                ours, truth = result[f"model.{name}" if name in ("theta", "delta") else name], float(truth)
                most = 0.1 * abs(truth) + 0.04 * unit if is_blurred else 0.03 * abs(truth) + 0.01 * unit
                assert_agrees(ours, truth, tolerance=1e-3 * abs(truth) + 1e-5 * unit, max_stderr=most)
            gamma = float(up - down) / 2e-3
            most = 2e-3 if is_blurred else 0.01 * abs(gamma)
            assert_agrees(result["gamma"], gamma, tolerance=1e-3 * abs(gamma), max_stderr=most)


@slow
@pytest.mark.parametrize(("model", "n_steps"), [(VG, 12), (VG, 63), (NIG, 12)])
def test_a_barriers_greeks_though_steps_are_all_but_0(model, n_steps):
    """With 63 dates the gamma clock's shape is 0.02."""
    maturity = 1 if n_steps == 12 else 0.25
    result = jaxis.greeks(KEY, model, jaxis.Barrier(strike=100, lower=95, maturity=maturity, n_steps=n_steps))

    def truth(model, elapsed=0.0):
        pays = lambda s: 100 * np.maximum(s - 1, 0)  # noqa: E731
        return convolved(exponent(model), n_steps, maturity, pays, 0.95, maturity / n_steps - elapsed)

    (price, first, second), field = truth(model), "nu" if model is VG else "alpha"
    up, down = (truth(model._replace(**{field: getattr(model, field) + h}))[0] for h in (1e-4, -1e-4))
    theta = (truth(model, 1e-4)[0] - truth(model, -1e-4)[0]) / 2e-4
    truths = {"price": price, "delta": first / 100, "gamma": (second - first) / 1e4, "theta": theta}
    assert result.ok
    for name, value in (truths | {field: (up - down) / 2e-4}).items():
        share = 0.3 if name in ("gamma", "theta") else 0.05
        assert_agrees(result[name], value, tolerance=1e-3 * abs(value), max_stderr=share * abs(value))


@slow
def test_gamma_with_no_conditioning_on_a_lean_clock():
    option = jaxis.European(strike=101, maturity=WEEK)
    truth = float(jax.hessian(lambda spot: jaxis.fourier_price(VG._replace(spot=spot), option))(100.0))
    assert_agrees(jaxis.greeks(KEY, VG, option, method=CRUDE, n_paths=2**20)["gamma"], truth, max_stderr=0.02 * truth)


def gamma_by_quadrature(model, strike, maturity):
    """A call's, under variance gamma: Black's, averaged over the logarithm of the clock."""
    log_clock = np.linspace(-80, 3, 40001)
    clock, shape = np.exp(log_clock), maturity / model.nu
    weights = clock * stats.gamma.pdf(clock, shape, scale=model.nu)
    mean = (model.rate - model.dividend_yield - exponent(model)(1.0)) * maturity + model.theta * clock
    densities = stats.norm.pdf(np.log(strike / model.spot), mean, model.sigma * np.sqrt(clock))
    return np.exp(-model.rate * maturity) * strike / model.spot**2 * np.trapezoid(weights * densities, log_clock)


@slow
def test_gamma_beside_the_peak_of_the_density_is_right_or_refused():
    """The barrier is out of reach. In a week the clock hardly moves on most paths, which then end at the peak."""
    peak = 100 * np.exp((0.04 - exponent(VG)(1.0)) * WEEK)

    def gamma(strike):
        return jaxis.greeks(KEY, VG, jaxis.Barrier(strike=strike, lower=20, maturity=WEEK, n_steps=5))["gamma"]

    for share, most_error in [(0.8, 0.2), (0.995, 0.01), (0.9996, 0.01), (1.0006, 0.01)]:
        truth = gamma_by_quadrature(VG, share * peak, WEEK)
        assert_agrees(gamma(share * peak), truth, max_stderr=most_error * truth)
    assert np.isnan(gamma(0.99995 * peak).value)
    with jax.enable_x64():
        truth = gamma_by_quadrature(VG, 0.99995 * peak, WEEK)
        assert_agrees(gamma(0.99995 * peak), truth, max_stderr=0.01 * truth)


@slow
def test_a_lookback_struck_at_the_spot_has_the_gamma_of_one_side():
    """With one date, and the spot no higher than the strike, it is a call."""
    call = jaxis.European(strike=100, maturity=1)
    truth = float(jax.jit(jax.hessian(lambda spot: jaxis.fourier_price(VG._replace(spot=spot), call)))(100.0))
    result = jaxis.greeks(KEY, VG, jaxis.Lookback(strike=100, maturity=1, n_steps=1), method=CRUDE, n_paths=2**19)
    assert_agrees(result["gamma"], truth, max_stderr=0.02 * truth)


@slow
@pytest.mark.parametrize("model", [VG, NIG], ids=name_of)
def test_likelihood_ratios_are_right_or_refused(model):
    def greeks(maturity):
        return jaxis.greeks(KEY, model, jaxis.Payoff(fn=lambda path: path[-1, 0] > 110, maturity=maturity))

    result, truths = greeks(1), jax.grad(jaxis.fourier_price)(model, jaxis.Digital(strike=110, maturity=1))
    for name, truth in truths.named_leaves().items():
        ours = result[f"model.{name}" if name in ("theta", "delta") else name]
        assert_agrees(ours, float(truth), max_stderr=0.1 * abs(truth) + 1e-4)
    assert np.isfinite(result["gamma"].value)
    assert np.isnan(greeks(0.1)["delta"].value) == (model is VG)


@slow
@pytest.mark.parametrize("model", [VG, NIG, CGMY], ids=name_of)
def test_curves_dividends_padding_and_a_mesh(model):
    """At strike 0 an Asian is a sum of forwards. Its 7 dates are padded to 12, with steps of no length."""
    market = {"rate": jaxis.Curve([0.5, 1], [0.02, 0.06]), "dividends": jaxis.Dividends([0.3], [4])}
    model, dates = type(model)(**vars(model) | market), np.arange(1, 8) / 7
    carry = np.where(dates < 0.5, 0.01 * dates, 0.05 * dates - 0.02)
    truth = np.exp(-0.04) * np.mean((100 - 4 * np.exp(-0.003) * (dates > 0.3)) * np.exp(carry))
    mesh = jax.sharding.Mesh(np.array(jax.devices()), "paths")
    estimate = jaxis.price(KEY, model, jaxis.Asian(strike=0, maturity=1, n_steps=7), mesh=mesh)
    assert_agrees(estimate, truth, max_stderr=0.02)


@slow
def test_several_assets_share_a_clock():
    """Given the clock, an exchange option has Margrabe's price."""
    sigma, theta = np.array([0.12, 0.25]), np.array([-0.14, -0.05])
    model = jaxis.VarianceGamma(spot=[100, 95], rate=0.05, sigma=sigma, nu=0.2, theta=theta, correlation=0.4)

    def truth(spot):
        clock = stats.gamma(2.5, scale=0.2).ppf((np.arange(20000) + 0.5) / 20000)[:, None]
        growth, spread = theta + sigma**2 / 2, np.sqrt((sigma @ sigma - 0.8 * sigma.prod()) * clock[:, 0])
        one, other = ([spot, 95] * np.exp(growth * clock) * (1 - 0.2 * growth) ** 2.5).T
        d = np.log(one / other) / spread + spread / 2
        return np.mean(one * special.ndtr(d) - other * special.ndtr(d - spread))

    result = jaxis.greeks(KEY, model, jaxis.Basket(weights=[1, -1], strike=0, maturity=0.5))
    assert_agrees(result["price"], truth(100), tolerance=1e-4, max_stderr=0.005)
    gamma = jax.tree.map(lambda x: x[0, 0], result["gamma"])
    assert_agrees(gamma, (truth(100.1) - 2 * truth(100) + truth(99.9)) / 0.01, tolerance=2e-5, max_stderr=2e-4)


class OwnNIG(jaxis.Model):
    alpha: float
    beta: float
    delta: float

    def noise(self, times):
        raise NotImplementedError

    path = noise

    def log_mgf(self, z, maturity):
        def root(z):
            return jnp.sqrt(self.alpha**2 - (self.beta + z) ** 2)

        return maturity * self.delta * (root(0) - root(z) - z * (root(0) - root(1)))


@slow
@pytest.mark.parametrize(
    ("truth", "start"),
    [
        (VG, jaxis.VarianceGamma(**MARKET, sigma=0.3, nu=0.5, theta=0)),
        (NIG, jaxis.NIG(**MARKET, alpha=5, beta=0, delta=0.2)),
        (NIG, OwnNIG(**MARKET, alpha=8, beta=0, delta=0.2)),
        (cgmy(0.1, 3, 12, 1.1), cgmy(1, 8, 8, 0)),
    ],
    ids=lambda model: type(model).__name__,
)
def test_a_fit_finds_the_fields(truth, start):
    maturity, strike = (x.ravel() for x in np.meshgrid([0.1, 0.5, 1.5], [80.0, 90, 100, 110, 120]))
    with jax.numpy_dtype_promotion("standard"):
        vols = jax.vmap(lambda k, t: jaxis.model_vol(truth, jaxis.European(strike=k, maturity=t)))(strike, maturity)
        fit = jaxis.calibrate(start, jaxis.Quotes(maturity, strike, vols))
    assert fit.ok
    for name, value in fit.model.named_leaves().items():
        assert value == pytest.approx(getattr(truth, name), rel=5e-3)


@pytest.mark.parametrize(
    ("make", "complaint"),
    [
        (lambda: jaxis.VarianceGamma(**MARKET, sigma=0.2, nu=2, theta=0.5), "`nu`.*`theta`.*`sigma`.*finite forward"),
        (lambda: jaxis.VarianceGamma(**MARKET, sigma=0.2, nu=0, theta=0), "`nu` must be positive"),
        (lambda: jaxis.NIG(**MARKET, alpha=3, beta=2.5, delta=1), "`beta`.*`alpha`.*finite forward"),
        (lambda: jaxis.NIG(**MARKET, alpha=3, beta=-3, delta=1), "`beta`.*`alpha`"),
        (lambda: cgmy(1, 5, 0.9, 0.5), "`M`.*finite forward"),
        (lambda: cgmy(1, 5, 5, 2), "`Y` must be below 2"),
        (lambda: jaxis.CGMY(spot=[1, 2], rate=0, C=1, G=5, M=5, Y=-2), "several assets `Y`"),
        (lambda: jaxis.Gamma(-1, 1), "`shape`"),
        (lambda: jaxis.Gamma([1, 2], [1, 2, 3]), "`shape`.*`scale`"),
        (lambda: jaxis.Gamma([1, 2], 1, times=[1]), "`times`"),
        (lambda: jaxis.InverseGaussian(1, 0), "`shape` must be positive"),
    ],
)
def test_bad_fields_are_refused_by_name(make, complaint):
    with pytest.raises(ValueError, match=complaint):
        make()
