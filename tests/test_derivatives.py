"""Every derivative is right or is refused."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxis
from tests import exact
from tests.support import CALL, CRUDE, KEY, MERTON, PAPER, assert_agrees

KOU = jaxis.Kou(spot=100, rate=0.05, sigma=0.16, jump_intensity=1, p_up=0.4, eta_up=10, eta_down=5)
BNS = jaxis.BNS(spot=100, rate=0.05, variance=0.03, kappa=1, jump_intensity=1.5, jump_mean=0.04, leverage=-1)
DIGITAL = jaxis.Digital(strike=100, maturity=1)
BARRIER = jaxis.Barrier(strike=100, lower=80, upper=140, maturity=1, n_steps=6)
OWN_DIGITAL = jaxis.Payoff(fn=lambda path: path[-1, 0] > 100, maturity=1)
OWN_BARRIER = jaxis.Payoff(fn=BARRIER.payoff, maturity=1, n_steps=6)
SOBOL = jaxis.Method(tilt=(), sampler="sobol")
CONDITIONED = jaxis.Method(tilt=(), conditioning=True)
slow = pytest.mark.slow


def true_value(model, option):
    if isinstance(option, jaxis.Barrier):
        return exact.levy_barrier(model, option)
    return exact.fourier(model, option.strike, option.maturity, 1.5, isinstance(option, jaxis.Digital))


def assert_greeks(result, truths, share):
    """Each bar is within `share` of the Greek, or is slight against the price."""
    for name, truth in truths.items():
        slight = 2e-3 * truths["price"] * {"spot": 1e-2, "gamma": 1e-4}.get(name, 1)
        assert_agrees(
            result[name], truth, tolerance=3e-5 * np.abs(truth), max_stderr=np.maximum(share * np.abs(truth), slight)
        )


@pytest.mark.parametrize(
    ("model", "option"),
    [
        pytest.param(model, option, id=f"{type(model).__name__}-{type(option).__name__}", marks=() if quick else slow)
        for model, option, quick in [
            (MERTON, CALL, True),
            (MERTON, DIGITAL, False),
            (MERTON, BARRIER, False),
            (KOU, CALL, False),
            (KOU, DIGITAL, False),
            (KOU, BARRIER, False),
            (BNS, CALL, False),
            (BNS, DIGITAL, False),
        ]
    ],
)
def test_every_greek_by_auto(model, option):
    result = jaxis.greeks(KEY, model, option, n_paths=2**20)
    assert result.ok
    assert_greeks(result, exact.all_greeks(true_value, model, option), share=0.1)
    assert result["delta"].value == result["spot"].value
    vega = result["variance"].value * 2 * 0.03**0.5 if model is BNS else result["sigma"].value
    assert result["vega"].value == pytest.approx(float(vega), rel=1e-5)


def test_autodiff_does_not_lose_gamma_or_the_count_of_jumps():
    result = jaxis.greeks(KEY, MERTON, CALL, n_paths=2**20)
    for name, truth in {"delta": 0.649660, "gamma": 0.014531, "jump_intensity": 2.098357}.items():
        assert_agrees(result[name], truth, tolerance=1e-6, max_stderr=1e-3 * truth)
    at_zero = jaxis.greeks(KEY, replace(MERTON, jump_intensity=0), CALL, n_paths=2**20)
    assert_agrees(at_zero["jump_intensity"], 2.543342, max_stderr=0.01)
    assert "jump_intensity" in repr(result)
    assert "<table>" in result._repr_html_()


@pytest.mark.parametrize(
    ("option", "price", "delta"),
    [
        (DIGITAL, 0.522047, 0.014531),
        (OWN_DIGITAL, 0.522047, 0.014531),
        (jaxis.Barrier(strike=100, upper=130, maturity=1, n_steps=1), 4.843331, 0.099163),
    ],
    ids=["digital", "own digital", "barrier"],
)
def test_autodiff_does_not_miss_an_indicator(option, price, delta):
    result = jaxis.greeks(KEY, MERTON, option, method=CRUDE, n_paths=2**19)
    assert_agrees(result["price"], price, max_stderr=0.003 * price)
    assert_agrees(result["delta"], delta, max_stderr=0.01 * delta)


@pytest.mark.parametrize(
    "changes", [{"p_up": 0}, {"jump_intensity": 0}, *(pytest.param(c, marks=slow) for c in ({}, {"p_up": 1}))], ids=str
)
def test_likelihood_ratios_at_the_ends_of_each_range(changes):
    model = replace(KOU, **changes)
    result = jaxis.greeks(KEY, model, OWN_BARRIER, method=PAPER, n_paths=2**20)
    for name, truth in exact.all_greeks(true_value, model, BARRIER).items():
        assert_agrees(result[name], truth, tolerance=1e-6, max_stderr=0.1 * abs(truth) + 0.06)


def test_grad_and_jacfwd_equal_greeks_under_jit_and_vmap():
    def value(model, strike):
        return jaxis.price(KEY, model, replace(DIGITAL, strike=strike), method=CRUDE, n_paths=2**19).value

    reverse = jax.jit(jax.vmap(jax.grad(value), (None, 0)))(MERTON, jnp.array([100.0, 110.0]))
    forward = jax.jacfwd(value)(MERTON, 100.0)
    result = jaxis.greeks(KEY, MERTON, DIGITAL, method=CRUDE, n_paths=2**19)
    for name in ("spot", "sigma", "jump_intensity", "jump_std"):
        assert getattr(reverse, name)[0] == pytest.approx(float(result[name].value), rel=1e-3)
        assert getattr(forward, name) == pytest.approx(float(result[name].value), rel=1e-3)


def exchange(model, digital):
    """Margrabe's formula given the counts. A systemic jump scales both assets alike."""
    counts = np.arange(25)
    own = np.stack(np.meshgrid(counts, counts, indexing="ij"))
    weights = np.outer(*(stats.poisson.pmf(counts, mean) for mean in model.jump_intensity))
    lift = model.jump_mean + model.jump_std**2 / 2
    forwards = (model.spot * np.exp(-model.jump_intensity * np.expm1(lift)))[:, None, None] * np.exp(own * lift)
    variance = model.sigma @ model.sigma - 2 * model.correlation * np.prod(model.sigma) + own.sum(0) * model.jump_std**2
    if digital:
        shift = (model.sigma[1] ** 2 - model.sigma[0] ** 2 + (own[1] - own[0]) * model.jump_std**2) / 2
        return np.exp(-model.rate) * np.sum(
            weights * stats.norm.cdf((np.log(forwards[0] / forwards[1]) + shift) / variance**0.5)
        )
    return np.sum(weights * exact.black(*forwards, variance))


@pytest.mark.parametrize("digital", [False, True], ids=["spread", "own indicator"])
def test_greeks_of_two_assets(digital):
    systemic = jaxis.NormalJumps(0.5, -0.1, 0.1)
    model = replace(
        MERTON, spot=[100, 95], sigma=[0.3, 0.2], jump_intensity=[1, 0.5], correlation=0.4, systemic=systemic
    )
    option = jaxis.Basket(weights=[1, -1], strike=0, maturity=1)
    if digital:
        option = jaxis.Payoff(fn=lambda path: path[-1, 0] > path[-1, 1], maturity=1)
    result = jaxis.greeks(KEY, model, option, method=CRUDE if digital else CONDITIONED, n_paths=2**20)

    def slopes(fn, name, step):
        units = np.eye(2) if getattr(model, name).ndim else [1.0]
        return lambda m: np.squeeze(
            [(fn(exact.moved(m, name, step * u)) - fn(exact.moved(m, name, -step * u))) / (2 * step) for u in units]
        )

    def value(m):
        return exchange(m, digital)

    truths = {
        name: slopes(value, name, 1e-4)(model)
        for name in ("spot", "sigma", "correlation", "jump_intensity", "jump_std")
    }
    truths |= {
        "gamma": slopes(slopes(value, "spot", 0.05), "spot", 0.05)(model),
        "price": value(model),
        "systemic.intensity": 0,
    }
    for name, truth in truths.items():
        slight = 0.01 * truths["price"] * {"spot": 1e-2, "gamma": 1e-4}.get(name, 1)
        assert_agrees(result[name], truth, max_stderr=np.maximum(0.05 * np.abs(truth), slight))
    assert result["gamma"].value.shape == (2, 2)


@pytest.mark.parametrize("continuous", [False, True])
def test_a_payoff_that_reads_the_spot(continuous):
    """Both are at-the-money options for any spot, so one has no delta and the other no gamma."""

    def struck_at_the_spot(path):
        return jax.nn.relu(path[-1, 0] - path[0, 0]) if continuous else path[-1, 0] > path[0, 0]

    option = jaxis.Payoff(fn=struck_at_the_spot, maturity=1, continuous=continuous)
    result = jaxis.greeks(KEY, MERTON, option, method=CRUDE, n_paths=2**20)
    assert_agrees(result["delta"], 0.12761289 if continuous else 0, max_stderr=2e-4)
    assert_agrees(result["gamma"], 0, max_stderr=2e-4)


def test_derivatives_in_an_options_own_fields():
    def value(option):
        return jaxis.price(KEY, MERTON, option, method=replace(CONDITIONED, sampler="sobol"), n_paths=2**19).value

    slopes = jax.grad(value)(BARRIER)
    for name in ("strike", "lower", "upper", "maturity"):
        up, down = (true_value(MERTON, exact.moved(BARRIER, name, h)) for h in (0.01, -0.01))
        assert getattr(slopes, name) == pytest.approx((up - down) / 0.02, rel=0.02, abs=3e-4), name


def test_expectation_in_its_noise_even_when_f_is_an_indicator():
    def value(mean, jumps):
        noise = jaxis.Poisson(mean), jaxis.CompoundPoisson(jumps)
        return jaxis.expectation(
            KEY, lambda n, total: n + (total > 0.5).astype(n.dtype), *noise, method=SOBOL, n_paths=2**19
        ).value

    def truth(jumps):
        counts = np.arange(1, 40)
        return stats.poisson.pmf(counts, jumps.intensity) @ stats.norm.sf(
            0.5, counts * jumps.mean, counts**0.5 * jumps.std
        )

    jumps = jaxis.NormalJumps(2, 0.1, 0.3)
    in_mean, in_jumps = jax.grad(value, (0, 1))(0.0, jumps)
    assert in_mean == pytest.approx(1, rel=0.01)
    for name in ("intensity", "mean", "std"):
        slope = (truth(exact.moved(jumps, name, 1e-5)) - truth(exact.moved(jumps, name, -1e-5))) / 2e-5
        assert getattr(in_jumps, name) == pytest.approx(slope, rel=0.03), name


def test_what_a_function_closes_over_needs_a_promise_of_continuity():
    def value(level, continuous):
        return jaxis.expectation(
            KEY, lambda g: jax.nn.relu(g - level), jaxis.Normal(), continuous=continuous, method=SOBOL
        ).value

    assert jax.grad(value)(1.0, True) == pytest.approx(-stats.norm.sf(1), abs=1e-3)
    with pytest.raises(NotImplementedError, match="continuous=True"):
        jax.grad(value)(1.0, False)


def crude(option, model=MERTON):
    return jaxis.price(KEY, model, option, method=CRUDE).value


@pytest.mark.parametrize(
    ("derivative", "remedy"),
    [
        (
            jax.grad(lambda k: crude(jaxis.Payoff(fn=lambda p, k: p[-1, 0] > k, params=k, maturity=1))),
            "continuous=True",
        ),
        (jax.grad(lambda k: crude(jaxis.Payoff(fn=lambda p: p[-1, 0] > k, maturity=1))), "continuous=True"),
        (jax.grad(lambda t: crude(jaxis.Asian(strike=100, times=[1, 2], maturity=t))), "theta"),
        (jax.hessian(lambda s: crude(CALL, replace(MERTON, sigma=s))), "only in the spots"),
        (jax.grad(jax.hessian(lambda s: crude(CALL, replace(MERTON, spot=s)))), "third"),
        (jax.grad(lambda s: jaxis.greeks(KEY, replace(MERTON, spot=s), CALL, method=CRUDE)["delta"].value), "jax.grad"),
        (jax.grad(lambda s: jaxis.sample_paths(KEY, replace(MERTON, spot=s), [1]).sum()), "Payoff"),
    ],
    ids=["params", "closure", "maturity with times", "hessian", "third", "greeks", "paths"],
)
def test_refusals_say_what_to_use(derivative, remedy):
    with pytest.raises(NotImplementedError, match=remedy):
        jax.eval_shape(derivative, 100.0)


@pytest.mark.parametrize("jacobian", [jax.jacrev, jax.jacfwd])
def test_a_refused_derivative_spoils_no_other_entry_of_a_jacobian(jacobian):
    def value_and_error(inputs):
        model = jaxis.BlackScholes(spot=jnp.stack([inputs[0], 1e-3]), rate=0.05, sigma=0.2, correlation=inputs[1])
        estimate = jaxis.price(KEY, model, jaxis.BestOf(strike=100, maturity=1), method=CRUDE)
        return estimate.value, estimate.stderr

    (delta, in_singular_correlation), of_error = jacobian(value_and_error)(jnp.array([100.0, 1.0]))
    assert delta == pytest.approx(stats.norm.cdf(0.35), abs=0.007)  # four standard errors
    assert np.isnan(in_singular_correlation) and np.isnan(of_error).all()


def test_a_singular_correlation_spoils_its_own_leaf_only():
    model = jaxis.BlackScholes(spot=[100, 95], rate=0.05, sigma=[0.3, 0], correlation=1)
    slopes = jax.grad(lambda m: crude(jaxis.BestOf(strike=100, maturity=1), m))(model)
    assert np.isnan(slopes.correlation)
    assert all(np.all(np.isfinite(leaf)) for leaf in (slopes.spot, slopes.sigma, slopes.rate))


def test_a_gradients_memory_does_not_grow_with_the_paths():
    option = jaxis.Asian(strike=100, maturity=1, n_steps=2500)

    def memory(n_paths):
        slope = jax.grad(lambda m: jaxis.price(KEY, m, option, method=CRUDE, n_paths=n_paths).value)
        return jax.jit(slope).lower(MERTON).compile().memory_analysis().temp_size_in_bytes

    assert memory(10**6) <= 1.1 * memory(10**4) < 2**26


def test_each_entry_of_a_long_poisson_mean_has_its_own_derivative():
    slopes = jax.grad(lambda m: jaxis.expectation(KEY, lambda n: n[0], jaxis.Poisson(m), method=CRUDE).value)
    # An entry's standard error is about 0.01.
    np.testing.assert_allclose(slopes(jnp.full(257, 0.1)), np.eye(257)[0], atol=0.05)


@pytest.mark.filterwarnings("ignore::jaxis.UnreliableEstimateWarning")  # the value itself is 0
def test_the_derivative_at_zero_intensity_of_a_tiny_payoff():
    slope = jax.grad(
        lambda m: jaxis.expectation(KEY, lambda n: 1e-25 * n.astype(float), jaxis.Poisson(m), method=SOBOL).value
    )
    assert slope(0.0) / 1e-25 == pytest.approx(1, rel=0.01)


@pytest.mark.parametrize("scale", [1e-25, 1e25])
def test_a_digitals_delta_at_any_scale(scale):
    model, option = replace(MERTON, spot=100 * scale), replace(DIGITAL, strike=100 * scale)
    delta = jaxis.greeks(KEY, model, option, method=CONDITIONED)["delta"]
    assert_agrees(delta, 0.014531 / scale, max_stderr=3e-5 / scale)


@pytest.mark.parametrize("strike", [99.9, 100.0, 100.1])
def test_a_lookbacks_gamma_beside_the_kink_at_its_strike(strike):
    """With one date, it is a call while the spot is not above the strike, and linear in the spot beyond."""
    result = jaxis.greeks(KEY, MERTON, jaxis.Lookback(strike=strike, maturity=1, n_steps=1), method=CRUDE)
    truth = exact.all_greeks(true_value, MERTON, replace(CALL, strike=strike))["gamma"] * (strike >= 100)
    assert_agrees(result["gamma"], truth, max_stderr=5e-4)


@slow
def test_theta_when_the_dates_are_traced():
    def theta(times):
        option = jaxis.Barrier(strike=100, upper=1e9, maturity=1, times=times)
        return jaxis.greeks(KEY, MERTON, option, method=CONDITIONED)["theta"]

    truth = exact.all_greeks(true_value, MERTON, CALL)["theta"]
    assert_agrees(jax.jit(theta)(jnp.array([0.5, 1])), truth, max_stderr=0.1)


@pytest.mark.slow
@pytest.mark.parametrize(
    "model",
    [
        jaxis.Merton(spot=100, rate=0.05, sigma=0.2, jump_intensity=1, jump_mean=-0.1, jump_std=0.15),
        jaxis.Kou(spot=100, rate=0.05, sigma=0.2, jump_intensity=1, p_up=0.3, eta_up=9, eta_down=6),
        jaxis.BNS(spot=100, rate=0.05, variance=0.04, kappa=1, jump_intensity=1, jump_mean=0.05, leverage=-2),
    ],
    ids=lambda model: type(model).__name__,
)
def test_likelihood_ratios_are_unbiased_under_a_mixture_that_tilts_sizes(model):
    option, method = jaxis.Digital(strike=115, maturity=1), jaxis.Method.auto(conditioning=False)
    result = jaxis.greeks(KEY, model, option, method=method, n_paths=2**21)
    for name, truth in jax.grad(jaxis.fourier_price)(model, option).named_leaves().items():
        assert_agrees(result[name], truth, tolerance=1e-6, max_stderr=0.02 * abs(truth) + 1e-3)


class TwoSided(jaxis.DoubleExponentialJumps):
    """Kou's law as a user's own, whose fields change its shape."""

    def log_mgf(self, s):
        return super().log_mgf(s)


class OwnKou(jaxis.GaussianModel):
    jumps: jaxis.JumpLaw

    def other_noise(self, times):
        return (jaxis.CompoundPoisson(self.jumps, times),)

    def steps(self, times, jumps):
        lengths = jnp.diff(times, prepend=0.0)
        return jaxis.GaussianSteps((self.rate - 0.02 - self.jumps.growth()) * lengths + jumps, 0.2 * jnp.sqrt(lengths))


@pytest.mark.slow
def test_likelihood_ratios_are_unbiased_in_the_shape_of_a_users_law():
    option, method = jaxis.Digital(strike=115, maturity=1), jaxis.Method.auto(conditioning=False)
    model = OwnKou(spot=100, rate=0.05, jumps=TwoSided(1, p_up=0.3, eta_up=9, eta_down=6))
    result = jaxis.greeks(KEY, model, option, method=method, n_paths=2**21)
    same = jaxis.Kou(spot=100, rate=0.05, sigma=0.2, jump_intensity=1, p_up=0.3, eta_up=9, eta_down=6)
    truths = jax.grad(jaxis.fourier_price)(same, option)
    for name in "p_up", "eta_up", "eta_down":
        truth = getattr(truths, name)
        assert_agrees(result[f"jumps.{name}"], truth, tolerance=1e-6, max_stderr=0.02 * abs(truth))
