"""One suite for every model. A new model is one line in MODELS."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxis
from tests import exact
from tests.support import CRUDE, KEY, assert_agrees

MARKET = {"spot": 100, "rate": 0.03, "dividend_yield": 0.01}
JUMPS = {"jump_intensity": 1.5, "jump_mean": -0.08, "jump_std": 0.12}
VARIANCE = {"variance": 0.05, "kappa": 2, "long_variance": 0.04, "vol_of_vol": 0.5, "spot_vol_correlation": -0.6}
MODELS = [
    jaxis.BlackScholes(**MARKET, sigma=0.25),
    jaxis.Merton(**MARKET, sigma=0.2, **JUMPS, systemic=jaxis.NormalJumps(0.3, -0.2, 0.1)),
    jaxis.Kou(
        **MARKET,
        sigma=0.2,
        jump_intensity=2,
        p_up=0.3,
        eta_up=9,
        eta_down=6,
        systemic=jaxis.DoubleExponentialJumps(0.3, 0.2, 8, 4),
    ),
    jaxis.BNS(
        **MARKET,
        variance=0.03,
        kappa=1,
        jump_intensity=2,
        jump_mean=0.03,
        leverage=-2,
        systemic=jaxis.VarianceJumps(0.5, 0.4, 0.05, -1),
    ),
    jaxis.Heston(**MARKET, **VARIANCE),
    jaxis.Bates(**MARKET, **VARIANCE, **JUMPS),
    jaxis.SVCJ(**MARKET, **VARIANCE, **JUMPS, variance_jump_mean=0.05, jump_correlation=-0.5),
]
METHODS = {"crude": CRUDE, "paper": jaxis.Method(basis="full"), "auto": "auto"}
PUT = jaxis.European(strike=95, maturity=0.75, kind="put")
every_model = pytest.mark.parametrize("model", MODELS, ids=lambda model: type(model).__name__)


@every_model
def test_discounted_prices_are_martingales(model):
    times = np.array([0.1, 0.5, 2.0])
    paths = np.asarray(jaxis.sample_paths(KEY, model, times, n_paths=2**17), float)[:, 1:, 0] * np.exp(-0.02 * times)
    errors = paths.std(axis=0) / len(paths) ** 0.5
    assert np.all(errors < 0.2)
    assert np.all(np.abs(paths.mean(axis=0) - 100) < 4 * errors)


@pytest.mark.parametrize(
    "model",
    [pytest.param(m, marks=pytest.mark.slow) if isinstance(m, jaxis.Heston | jaxis.BNS) else m for m in MODELS],
    ids=lambda model: type(model).__name__,
)
def test_prices_and_gradients_agree_with_fourier_under_jit_and_vmap(model):
    def value(model, key):
        return jaxis.price(key, model, PUT, method=CRUDE, n_paths=2**14).value

    samples = jax.jit(jax.vmap(jax.value_and_grad(value), (None, 0)))(model, jax.random.split(KEY, 32))
    truths = jax.jit(jax.value_and_grad(jaxis.fourier_price))(model, PUT)
    for sample, truth in zip(jax.tree.leaves(samples), jax.tree.leaves(truths), strict=True):
        mean = jaxis.Measurement(value=np.mean(sample), stderr=np.std(sample, ddof=1) / 32**0.5)
        assert_agrees(mean, truth, tolerance=1e-5, max_stderr=0.05 * abs(truth) + 0.08)


@pytest.mark.parametrize(
    ("model", "method"),
    [
        # The quick suite takes each model and each method, and the slow one every pair.
        pytest.param(model, method, id=f"{type(model).__name__}-{name}", marks=() if i % 3 == j else pytest.mark.slow)
        for i, model in enumerate(MODELS)
        for j, (name, method) in enumerate(METHODS.items())
    ],
)
def test_price_and_gradient_lower_for_accelerators(model, method, monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    option = jaxis.Barrier(strike=100, lower=80, maturity=1, n_steps=24)
    run = jax.jit(jax.value_and_grad(lambda m, key: jaxis.price(key, m, option, method=method).value))
    text = jax.export.export(run, platforms=["cuda", "tpu"])(model, KEY).mlir_module()
    assert "callback" not in text
    assert "f64" not in text
    products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
    assert all("HIGHEST" in line for line in products)


@pytest.mark.parametrize("model", MODELS[1:4], ids=lambda model: type(model).__name__)
def test_several_assets_with_their_own_parameters_are_martingales(model):
    spots, correlation = np.array([100, 50, 20]), [[1, 0.5, -0.2], [0.5, 1, 0.1], [-0.2, 0.1, 1]]
    fields = {
        "spot": spots,
        "correlation": correlation,
        "jump_intensity": [0, 1, 30],
        "dividend_yield": [0, 0.03, 0.06],
    }
    model = type(model)(**vars(model) | fields)
    paths = np.asarray(jaxis.sample_paths(KEY, model, [0.1, 0.25], n_paths=2**16), float)
    ratios = paths[:, -1] / spots * np.exp((model.dividend_yield - 0.03) * 0.25)
    errors = ratios.std(axis=0) / len(ratios) ** 0.5
    assert np.all(errors < 0.003)
    assert np.all(np.abs(ratios.mean(axis=0) - 1) < 4 * errors)


def test_the_full_basis_is_unbiased_when_jumps_come_in_order():
    model, option = MODELS[3], jaxis.Barrier(strike=95, kind="put", upper=1e9, maturity=0.75, times=[0.1, 0.4, 0.75])
    method = jaxis.Method(tilt=("drift", "intensity", "jump_size"), basis="full")
    estimate = jaxis.price(KEY, model, option, method=method)
    assert estimate.proposal.intensity.shape == (6,)
    assert_agrees(estimate, float(jaxis.fourier_price(model, PUT)), max_stderr=0.03)


class UniformJumps(jaxis.JumpLaw):
    width: float

    def quantile(self, below, above, tilt):
        return self.width * below

    def log_mgf(self, s):
        x = s * self.width
        return x / 2 + x**2 / 24 - x**4 / 2880


class Reverting(jaxis.GaussianModel):
    """An Ornstein-Uhlenbeck log price, plus jumps that count from the next date."""

    speed: float
    level: float
    sigma: float
    spikes: jaxis.JumpLaw

    def other_noise(self, times):
        return (jaxis.CompoundPoisson(self.spikes, times),)

    def steps(self, times, spikes):
        decay = jnp.exp(-self.speed * jnp.diff(times, prepend=0))
        scale = self.sigma * jnp.sqrt((1 - decay**2) / (2 * self.speed))
        return jaxis.GaussianSteps((1 - decay) * jnp.log(self.level) + spikes, scale, decay=decay)


@pytest.mark.parametrize("method", [CRUDE, jaxis.Method(conditioning=True)], ids=["scores", "conditioning"])
def test_a_users_mean_reverting_model_gets_every_greek(method):
    model = Reverting(spot=50, rate=0.02, speed=2, level=60, sigma=0.5, spikes=UniformJumps(0, width=0.3))
    option = jaxis.Barrier(strike=55, upper=80, times=[0.4], maturity=0.4 + 1e-9)

    def truth(model, option):
        decay = np.exp(-model.speed * 0.4)
        variance = model.sigma**2 * (1 - decay**2) / (2 * model.speed)
        forward = model.spot**decay * model.level ** (1 - decay) * np.exp(variance / 2)
        capped = exact.black(forward, 55, variance) - exact.black(forward, 80, variance)
        return np.exp(-model.rate * 0.4) * (capped - 25 * exact.black(forward, 80, variance, digital=True))

    result = jaxis.greeks(KEY, model, option, method=method, n_paths=2**20)
    truths = exact.all_greeks(truth, model._replace(spikes=None), option)
    for name in ("price", "spot", "gamma", "speed", "level", "sigma", "rate"):
        assert_agrees(
            result[name], truths[name], tolerance=1e-4 * abs(truths[name]), max_stderr=0.1 * abs(truths[name])
        )
    assert result["spikes.intensity"].value > 4 * result["spikes.intensity"].stderr


class Bachelier(jaxis.Model):
    sigma: float

    def noise(self, times):
        return (jaxis.Normal(len(times), times),)

    def path(self, times, normals):
        return self.spot + self.sigma * jnp.cumsum(jnp.sqrt(jnp.diff(times, prepend=0)) * normals)


def test_a_model_with_no_density_gets_only_what_is_right():
    model, call = Bachelier(spot=100, rate=0, sigma=20), jaxis.European(strike=100, maturity=1)
    result = jaxis.greeks(KEY, model, call, method=CRUDE)
    assert_agrees(result["vega"], (2 * np.pi) ** -0.5, max_stderr=0.003)
    assert np.isnan(result["gamma"].value)
    with pytest.raises(NotImplementedError, match="GaussianModel"):
        jaxis.greeks(KEY, model, jaxis.Digital(strike=100, maturity=1), method=CRUDE)


def test_a_subclass_with_another_law_loses_its_parents_controls():
    class Drifting(jaxis.BlackScholes):
        def steps(self, times):
            steps = super().steps(times)
            return steps._replace(mean=steps.mean + 0.05)

    model, asset = Drifting(spot=100, rate=0, sigma=0.2), jaxis.BestOf(strike=0, maturity=1)
    estimate = jaxis.price(KEY, model, asset, method=jaxis.Method(tilt=(), controls=True))
    assert_agrees(estimate, 100 * np.exp(0.05), max_stderr=0.07)


@pytest.mark.parametrize(
    "record",
    [
        jaxis.BlackScholes(spot=[100, 90], rate=0.05, sigma=0.2, correlation=0.3),
        jaxis.European(strike=100, maturity=1, kind="put"),
        jaxis.Barrier(strike=100, maturity=1, n_steps=4, upper=130),
        jaxis.Poisson(2.0),
    ],
    ids=lambda record: type(record).__name__,
)
def test_dataclass_fields_are_what_the_constructor_takes(record):
    assert repr(type(record)(**dataclasses.asdict(record))) == repr(record)
