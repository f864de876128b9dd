"""VaR and ES against closed forms and the problems of the literature, with their errors and derivatives."""

import pickle
import tracemalloc
from dataclasses import replace

import jax
import jax.numpy as jnp
import matplotlib
import numpy as np
import pytest
from matplotlib import pyplot
from scipy import integrate, optimize, stats

import jaxis
from jaxis import Normal, Status, market_risk, tail_risk
from tests import tail_problems as problems
from tests.strict import strictest_settings
from tests.support import CRUDE, KEY, PAPER, assert_agrees, compilations

matplotlib.use("Agg")
slow = pytest.mark.slow
unflagged = pytest.mark.filterwarnings("ignore::jaxis.UnreliableEstimateWarning")

POSITIONS = np.array([1.0, -2.0, 2.0], np.float32)  # of independent standard normals, so the loss's deviation is 3


def linear(z, positions):
    return jnp.sum(positions * z)


def linear_risk(positions=POSITIONS, key=KEY, **settings):
    return tail_risk(key, linear, Normal(3), params=positions, continuous=True, **settings)


def normal_risks(level, deviation=3.0):
    quantile = stats.norm.isf(tail := 1 - np.asarray(level))
    return deviation * quantile, deviation * stats.norm.pdf(quantile) / tail


def lattice_risks(law, level):
    counts = np.arange(10**5)
    var = law.isf(1 - level)
    return var, var + np.sum(np.maximum(counts - var, 0) * law.pmf(counts)) / (1 - level)


def assert_risks(risk, truths, most, accuracy=0.0):
    """`most` bounds the standard errors and `accuracy` the truths' own errors, as shares of the largest ES."""
    assert np.all(risk.ok), risk
    for measurement, truth in zip((risk.var, risk.es), np.asarray(truths, float), strict=True):
        assert_agrees(
            measurement, truth, max_stderr=most * np.max(np.abs(truths[1])), tolerance=accuracy * np.abs(truth)
        )


def assert_same(one, other):
    """Rounding moves the bins, and the tilt, a little."""
    for name in ("var", "es"):
        first, second = getattr(one, name), getattr(other, name)
        assert np.all(np.abs(np.asarray(first.value) - second.value) <= 0.3 * np.asarray(first.stderr))
        np.testing.assert_allclose(first.stderr, second.stderr, rtol=0.3)


# Values


@pytest.mark.parametrize("level", [0.05, 0.5, 0.99, 1 - 1e-6, 1 - 1e-9, [0.9999, 0.9, 0.99]])
def test_a_normal_loss_at_any_level(level):
    risk = linear_risk(level=level)
    assert risk.var.value.shape == risk.es.stderr.shape == risk.status.shape == np.shape(level)
    assert risk.var.value.dtype == np.float32
    np.testing.assert_allclose(1 - risk.level, 1 - np.asarray(level), rtol=1e-6)
    assert_risks(risk, normal_risks(level), most=0.02 if level == 0.05 else 0.001)


@pytest.mark.parametrize("unit", [1e-12, 1e12])
def test_the_unit_of_the_loss_does_not_matter(unit):
    assert_risks(linear_risk(unit * POSITIONS, level=0.9999), normal_risks(0.9999, 3 * unit), most=2e-4)


@pytest.mark.parametrize(
    "name", ["BOOK_C", *(pytest.param(n, marks=slow) for n in ("BOOK_A", "CLAIMS", "CREDIT", "CREDIT_IN_ONE_SOURCE"))]
)
def test_the_problems_of_the_literature(name):
    problem = getattr(problems, name)
    for level in (*problem.risks, list(problem.risks)):
        truths = np.transpose([problem.risks[each] for each in np.atleast_1d(level).tolist()]).reshape(2, -1).squeeze()
        assert_risks(tail_risk(KEY, problem.loss, *problem.noise, level=level), truths, 0.002, problem.accuracy)


@slow
def test_lognormal_claims():
    problem = problems.heavy_claims()
    risk = tail_risk(KEY, problem.loss, *problem.noise, level=0.999)
    assert_risks(risk, problem.risks[0.999], 0.005, problem.accuracy)


class ParetoJumps(jaxis.JumpLaw):
    index: float

    def quantile(self, below, above, tilt):
        return above ** (-1 / self.index)


@slow
@pytest.mark.parametrize("index", [0.8, 1.1])
def test_claims_whose_mean_lies_out_of_sight_are_flagged(index):
    with pytest.warns(jaxis.UnreliableEstimateWarning):
        risk = tail_risk(KEY, lambda total: total, jaxis.CompoundPoisson(ParetoJumps(intensity=10, index=index)))
    assert not risk.ok


@slow
def test_a_pareto_loss_of_infinite_variance_is_right_and_one_of_infinite_mean_is_flagged():
    def measure(index):
        return tail_risk(KEY, lambda u, index: u ** (-1 / index), jaxis.Uniform(), level=0.999, params=index)

    assert_risks(measure(1.5), (100, 300), most=0.003)
    with pytest.warns(jaxis.UnreliableEstimateWarning):
        assert not measure(0.9).ok


def test_the_merton_asset():
    for level, truths in problems.MERTON_RISKS.items():
        risk = market_risk(KEY, problems.MERTON_ASSET, lambda spots: 100 - spots, horizon=0.04, level=level)
        assert_risks(risk, truths, most=0.001)


def lognormal_risks(spot, rate, sigma, horizon=1.0, level=0.999):
    """Of `100 - S`."""
    z, deviation, forward = stats.norm.ppf(1 - level), sigma * horizon**0.5, spot * np.exp(rate * horizon)
    below = forward * stats.norm.cdf(z - deviation) / (1 - level)
    return np.array([100 - forward * np.exp(deviation * z - deviation**2 / 2), 100 - below])


@slow
def test_market_risk_grows_at_the_rate_and_is_not_discounted():
    model = jaxis.BlackScholes(spot=[100, 50], rate=0.3, sigma=[0.4, 0.1], correlation=0.5)
    risk = market_risk(KEY, model, lambda spots, cost: cost - spots[0], horizon=2, level=0.999, params=100)
    assert_risks(risk, lognormal_risks(100, 0.3, 0.4, horizon=2), most=0.001)


HESTON = {"variance": 0.04, "kappa": 1.5, "long_variance": 0.04, "vol_of_vol": 0.5, "spot_vol_correlation": -0.7}


@slow
@pytest.mark.parametrize(
    "model",
    [
        jaxis.Heston(spot=100, rate=0.05, **HESTON),
        jaxis.VarianceGamma(spot=100, rate=0.05, sigma=0.12, nu=0.2, theta=-0.14),
        jaxis.NIG(spot=100, rate=0.05, alpha=15, beta=-5, delta=0.5),
        jaxis.Kou(spot=100, rate=0.05, sigma=0.15, jump_intensity=3, p_up=0.3, eta_up=20, eta_down=10),
    ],
    ids=lambda model: type(model).__name__,
)
def test_market_risk_agrees_with_fourier_puts(model):
    risk, growth = market_risk(KEY, model, lambda s: 100 - s[0], horizon=0.25, level=0.999), np.exp(0.05 * 0.25)

    def put(kind, loss):
        return growth * float(jaxis.fourier_price(model, kind(strike=100 - loss, maturity=0.25, kind="put")))

    var = optimize.brentq(lambda loss: put(jaxis.Digital, loss) - 1e-3, 5, 80)
    assert_risks(risk, (var, var + put(jaxis.European, var) / 1e-3), most=0.002, accuracy=0.002)


@slow
def test_too_long_a_time_step_is_flagged():
    model = jaxis.Heston(spot=100, rate=0.05, n_substeps=1, **HESTON)
    with pytest.warns(jaxis.UnreliableEstimateWarning, match="STEP_BIAS"):
        market_risk(KEY, model, lambda spots: 100 - spots[0], horizon=2, level=0.999)


@pytest.mark.parametrize("method", [CRUDE, PAPER, jaxis.Method(tilt=(), sampler="sobol")], ids=str)
@slow
def test_other_methods(method):
    assert_risks(linear_risk(method=method, level=0.999, n_paths=1e6), normal_risks(0.999), most=0.005)


@slow
def test_float64_after_float32():
    def run(positions):
        return linear_risk(positions, level=1 - 1e-12)

    jax.eval_shape(run, POSITIONS)
    with jax.enable_x64():
        for risk in (run(POSITIONS.astype(float)), jax.jit(run)(POSITIONS.astype(float))):
            assert risk.es.value.dtype == np.float64
            assert_risks(risk, normal_risks(1 - 1e-12), most=1e-4)


# Atoms


@pytest.mark.parametrize(("mean", "level"), [(3, 0.99), (3, 1 - 1e-9), (0.002, 0.99), (0.002, 0.9999), (400, 0.999)])
def test_a_count_gets_the_lower_quantile_and_the_coherent_shortfall(mean, level):
    risk, truths = (
        tail_risk(KEY, lambda n: n, jaxis.Poisson(mean), level=level),
        lattice_risks(stats.poisson(mean), level),
    )
    assert_risks(risk, truths, most=0.002)
    assert risk.var.value == truths[0]
    assert risk.var.stderr < 1e-4


def test_a_level_at_the_edge_of_an_atom_has_an_error_that_reaches_the_next():
    risk = tail_risk(KEY, lambda n: n, jaxis.Poisson(3), level=stats.poisson(3).cdf(8))
    assert risk.var.value in (8, 9) and risk.var.stderr == pytest.approx(0.5, abs=0.26)
    assert_agrees(risk.es, lattice_risks(stats.poisson(3), stats.poisson(3).cdf(8) - 1e-12)[1], max_stderr=0.01)


def defaults(factor, own, exposures):
    return jnp.sum(jnp.where(0.6 * factor + 0.8 * own > 2.0, exposures, 0.0))


@slow
def test_equal_obligors_share_the_shortfall_of_their_count_equally():
    def odds(count):
        def given(z):
            return stats.norm.pdf(z) * stats.binom.pmf(count, 20, stats.norm.sf((2 - 0.6 * z) / 0.8))

        return integrate.quad(given, -9, 9)[0]

    def measure(exposures):
        risk = tail_risk(KEY, defaults, Normal(), Normal(20), level=0.999, params=exposures, continuous=True)
        return jnp.stack([risk.var.value, risk.es.value]), risk

    masses = np.array([odds(count) for count in range(21)])
    truths = lattice_risks(stats.rv_discrete(values=(np.arange(21), masses / masses.sum())), 0.999)
    slopes, risk = jax.jacrev(measure, has_aux=True)(jnp.ones(20))
    assert_risks(risk, truths, most=0.002)
    np.testing.assert_allclose(slopes.sum(axis=1), [risk.var.value, risk.es.value], rtol=1e-4)
    np.testing.assert_allclose(slopes, np.outer(truths, np.ones(20)) / 20, rtol=0.06)


@slow
def test_the_slope_of_var_among_small_atoms_is_right_or_nan():
    def slope(scale, n_paths):
        def loss(z, scale):
            return scale * jnp.ceil(50 * z)

        return jax.grad(
            lambda scale: tail_risk(KEY, loss, Normal(), params=scale, continuous=True, n_paths=n_paths).var.value
        )(scale)

    assert np.isnan(slope(1.0, 2**14))
    assert slope(1.0, 2**21) == pytest.approx(np.ceil(50 * stats.norm.isf(0.01)), rel=1e-4)


@slow
def test_the_slope_of_var_does_not_reach_into_a_cap_nearby():
    def var(cap):
        return tail_risk(KEY, capped, Normal(), params=cap, continuous=True, n_paths=2**20).var.value

    assert jax.grad(var)(float(stats.norm.isf(0.008))) == 0


def capped(z, cap):
    return jnp.minimum(z, cap)


def test_a_cap_is_an_atom():
    risk = tail_risk(KEY, capped, Normal(), level=[0.9, 0.999], params=2.5)
    var, es = normal_risks(0.9, 1.0)
    over_cap = stats.norm.pdf(2.5) - 2.5 * stats.norm.sf(2.5)
    assert_risks(risk, ([var, 2.5], [es - over_cap / 0.1, 2.5]), most=0.001)
    assert risk.var.value[1] == risk.es.value[1] == 2.5


@slow
def test_a_rare_disaster_counts_in_the_shortfall():
    risk = tail_risk(KEY, lambda z: z[0] + jnp.where(z[1] > 5, 1e5, 0.0), Normal(2))
    var, es = normal_risks(0.99, 1.0)
    assert_risks(risk, (var, es + 1e5 * stats.norm.sf(5) / 0.01), most=0.003, accuracy=1e-4)


# Honest errors

COVERED = {
    "smooth": (problems.BOOK_A.loss, problems.BOOK_A.noise, problems.BOOK_A.risks[0.999]),
    "hedged": (problems.BOOK_C.loss, problems.BOOK_C.noise, problems.BOOK_C.risks[0.999]),
    "two tails": (lambda z: jnp.abs(linear(z, POSITIONS)), (Normal(3),), normal_risks(0.9995)),
    "fine lattice": (lambda z: jnp.ceil(500 * z[0]), (Normal(2),), (1546, 500 * normal_risks(0.999, 1.0)[1] + 0.5)),
}


@slow
@unflagged
@pytest.mark.parametrize(("name", "n_paths"), [*((name, 2**17) for name in COVERED), ("two tails", 2**13)])
def test_intervals_hold_the_truth(name, n_paths):
    loss, noise, truths = COVERED[name]
    risks = [tail_risk(key, loss, *noise, level=0.999, n_paths=n_paths) for key in jax.random.split(KEY, 400)]
    assert np.mean([risk.ok for risk in risks]) > 0.95
    for measure, truth in zip(("var", "es"), truths, strict=True):
        low, high = np.transpose([getattr(risk, measure).confidence_interval() for risk in risks])
        coverage, width = np.mean((low <= truth) & (truth <= high)), np.median(high - low) / 2 / truth
        print(f"{name}, {n_paths:,} paths, {measure}: coverage {coverage:.1%}, half-width {width:.3%}")
        assert coverage >= 0.92
        assert width < 0.015


@slow
def test_intervals_hold_at_levels_far_apart():
    levels = [0.5, 0.99, 1 - 1e-9]
    risks = [linear_risk(key=key, level=levels) for key in jax.random.split(KEY, 400)]
    for measure, truth in zip(("var", "es"), normal_risks(levels), strict=True):
        low, high = np.swapaxes([getattr(risk, measure).confidence_interval() for risk in risks], 0, 1)
        assert np.all(np.mean((low <= truth) & (truth <= high), axis=0) >= 0.92)
        assert np.all(np.median(high - low, axis=0) < 0.05)


@pytest.mark.parametrize(
    ("loss", "settings", "status"),
    [
        (lambda z: jnp.sqrt(2 - z), {}, Status.NONFINITE),
        pytest.param(lambda z: 0 * z, {}, Status.NO_PAYING_PATHS, marks=slow),
        pytest.param(lambda z: z, {"method": CRUDE, "level": 1 - 1e-7}, Status.FEW_PAYING_PATHS, marks=slow),
        pytest.param(lambda z: jnp.exp(0.45 * z * z), {"method": CRUDE}, Status.HEAVY_TAILS, marks=slow),
        pytest.param(lambda z: z, {"abs_tol": 1e-6, "n_paths": 2**16}, Status.TOLERANCE_NOT_MET, marks=slow),
    ],
    ids=lambda value: getattr(value, "name", ""),
)
def test_what_cannot_be_trusted_is_flagged(loss, settings, status):
    with pytest.warns(jaxis.UnreliableEstimateWarning, match=status.name) as caught:
        risk = tail_risk(KEY, loss, Normal(), **settings)
    assert risk.status == status and not risk.ok and status.name in repr(risk)
    assert caught[0].filename == __file__


def test_a_tolerance_holds_for_every_measure(capsys):
    risk = linear_risk(level=[0.99, 0.999], rel_tol=1e-4, progress=True)
    assert_risks(risk, normal_risks([0.99, 0.999]), most=5e-5)
    assert np.all(np.diff(risk.var.confidence_interval(), axis=0) / 2 <= 1e-4 * np.asarray(risk.var.value))
    assert linear_risk(rel_tol=0.01).n_paths < risk.n_paths
    assert "paths" in capsys.readouterr().err


def test_memory_is_flat_in_the_paths():
    def peak(n_paths):
        tracemalloc.start()
        assert_risks(linear_risk(n_paths=n_paths), normal_risks(0.99), most=1e-4)
        _, most = tracemalloc.get_traced_memory()
        tracemalloc.stop()
        return most

    assert peak(2**22) < 1.5 * peak(2**18)


# Derivatives


def both(risk):
    return jnp.stack([risk.var.value, risk.es.value])


def test_contributions_are_those_of_a_normal_loss_and_add_up():
    levels = [0.99, 0.9999]
    slopes = np.asarray(jax.jacrev(lambda positions: both(linear_risk(positions, level=levels)))(POSITIONS))
    np.testing.assert_allclose(slopes, np.multiply.outer(normal_risks(levels), POSITIONS / 9), atol=0.03)
    np.testing.assert_allclose(slopes[1], np.multiply.outer(normal_risks(levels)[1], POSITIONS / 9), atol=0.005)
    np.testing.assert_allclose(slopes[1] @ POSITIONS, linear_risk(level=levels).es.value, rtol=2e-5)


def test_derivatives_in_the_level():
    (var, es), level = normal_risks(0.99), jnp.float32(0.99)
    slopes = jax.jacfwd(lambda level: both(linear_risk(level=level)))(level)
    np.testing.assert_allclose(slopes, [3 / stats.norm.pdf(var / 3), (es - var) / 0.01], rtol=0.02)


@slow
@pytest.mark.parametrize("continuous", [True, False])
def test_derivatives_in_the_model(continuous):
    def measure(x):
        model = jaxis.BlackScholes(spot=x[0], rate=x[1], sigma=x[2])
        return both(market_risk(KEY, model, lambda s: 100 - s, horizon=x[3], level=0.999, continuous=continuous))

    at = np.array([100, 0.05, 0.2, 1.0])
    truth = np.transpose([(lognormal_risks(*(at + h)) - lognormal_risks(*(at - h))) / 2e-5 for h in 1e-5 * np.eye(4)])
    np.testing.assert_allclose(jax.jacrev(measure)(jnp.asarray(at, float)), truth, rtol=0.01)


@slow
def test_derivatives_in_an_intensity():
    def measure(mean):
        return both(tail_risk(KEY, lambda n: n, jaxis.Poisson(mean), level=0.999))

    truth = np.subtract(*(lattice_risks(stats.poisson(mean), 0.999) for mean in (3.001, 2.999))) / 0.002
    np.testing.assert_allclose(jax.jacfwd(measure)(3.0), truth, rtol=0.005, atol=1e-6)


def test_what_autodiff_would_miss_is_refused():
    with pytest.raises(NotImplementedError, match="continuous=True"):
        jax.grad(lambda positions: tail_risk(KEY, linear, Normal(3), params=positions).es.value)(POSITIONS)
    with pytest.raises(NotImplementedError, match="second derivatives"):
        jax.hessian(lambda positions: linear_risk(positions).es.value)(POSITIONS)
    assert np.isnan(jax.grad(lambda positions: linear_risk(positions).es.stderr)(POSITIONS)).all()


# Programs


def test_new_levels_positions_and_counts_of_paths_compile_nothing():
    first, other_key = linear_risk(level=[0.99, 1 - 1e-9]), jax.random.key(1)
    with compilations() as compiled:
        risk = linear_risk(2 * POSITIONS, level=[0.9, 0.95, 0.999], n_paths=50_000)
        reused = linear_risk(1.1 * POSITIONS, other_key, level=0.999, proposal=first.proposal)
    assert not compiled
    assert_risks(risk, normal_risks([0.9, 0.95, 0.999], 6.0), most=0.002)
    assert_risks(reused, normal_risks(0.999, 3.3), most=0.002)
    assert reused.diagnostics.pilot_rounds == 0


@slow
def test_proposals_pass_to_and_from_expectation():
    var, _ = truths = normal_risks(0.9999)

    def exceeds(z):
        return linear(z, POSITIONS) > var

    tuned = jaxis.expectation(KEY, exceeds, Normal(3)).proposal
    assert_risks(linear_risk(level=0.9999, proposal=tuned), truths, most=2e-4)
    again = jaxis.expectation(KEY, exceeds, Normal(3), proposal=linear_risk(level=0.9999).proposal)
    assert_agrees(again, 1e-4, max_stderr=3e-7)


@slow
def test_jit_gives_the_same_result_under_the_strictest_settings():
    key, positions = jax.device_put((KEY, POSITIONS))

    def run(key, positions):
        return linear_risk(positions, key, level=[0.999, 1 - 1e-9])

    with strictest_settings():
        eager, compiled = run(key, positions), jax.jit(run)(key, positions)
    assert_same(eager, compiled)
    assert_risks(compiled, normal_risks([0.999, 1 - 1e-9]), most=0.001)


@slow
def test_vmap_over_levels_flags_a_bad_one():
    proposal = linear_risk().proposal
    risks = jax.vmap(lambda level: linear_risk(level=level, proposal=proposal))(jnp.array([0.99, 1.5]))
    assert_risks(jax.tree.map(lambda x: x[0], risks), normal_risks(0.99), most=1e-4)
    assert risks.status[1] == Status.INVALID_INPUT and np.isnan([risks.var.value[1], risks.es.value[1]]).all()


@slow
def test_contributions_under_jit_and_vmap_with_a_tolerance():
    def shortfall(positions, key):
        return linear_risk(positions, key, rel_tol=1e-4).es.value

    books = np.stack([POSITIONS, POSITIONS[::-1] * 2])
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(shortfall)))(books, jax.random.split(KEY))
    np.testing.assert_allclose(values, normal_risks(0.99, np.array([3, 6]))[1], rtol=2e-4)
    np.testing.assert_allclose(slopes, normal_risks(0.99)[1] * books / [[9], [18]], atol=0.005)


@slow
def test_a_traced_bad_model_gives_nan():
    def run(sigma):
        model = replace(problems.MERTON_ASSET, sigma=sigma)
        return market_risk(KEY, model, lambda spots: 100 - spots[0], horizon=0.04, method=CRUDE)

    risk = jax.jit(run)(-0.2)
    assert risk.status == Status.INVALID_INPUT and np.isnan(risk.es.value)


@pytest.mark.parametrize("wrap", [lambda fn: fn, pytest.param(jax.jit, marks=slow)], ids=["eager", "jit"])
def test_a_mesh_gives_the_same_result(wrap):
    mesh = jax.sharding.Mesh(np.array(jax.devices()[:3]), "paths")
    assert_same(linear_risk(level=0.999), wrap(lambda key: linear_risk(key=key, level=0.999, mesh=mesh))(KEY))


@slow
@pytest.mark.parametrize("platform", ["cpu", "cuda"])
def test_it_exports(platform):
    exported = jax.export.export(jax.jit(lambda x: linear_risk(x).es.value), platforms=[platform])(POSITIONS)
    assert "callback" not in exported.mlir_module()


# The surface


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        *((lambda x=x: linear_risk(level=x), ValueError, "`level`") for x in (99, 1, 0, np.nan, [], [[0.9]], [0.9, 2])),
        (lambda: linear_risk(level=np.float32(1 - 1e-9)), ValueError, "Python float"),
        (lambda: linear_risk(level="99%"), TypeError, "`level`"),
        (lambda: linear_risk(levels=[0.99]), TypeError, "`levels`"),
        (lambda: tail_risk(0, lambda z: z, Normal()), TypeError, "`key`"),
        (lambda: tail_risk(KEY, lambda z: z), TypeError, "`noise`"),
        (lambda: tail_risk(KEY, 3.0, Normal()), TypeError, "`loss`"),
        (lambda: tail_risk(KEY, lambda z: z, Normal(3)), ValueError, "`loss` must return one number"),
        (lambda: tail_risk(KEY, lambda z: max(z, 0), Normal()), TypeError, "`loss` must be written"),
        (lambda: market_risk(KEY, problems.MERTON_ASSET, jnp.sum, horizon=-1), ValueError, "`horizon`"),
        (lambda: market_risk(KEY, problems.MERTON_ASSET, None, horizon=1), TypeError, "`loss`"),
        (lambda: market_risk(KEY, problems.MERTON_ASSET, lambda s: jnp.tile(s, 2), horizon=1), ValueError, "`loss`"),
        (lambda: market_risk(KEY, problems.MERTON_ASSET, lambda s: max(s[0], 0), horizon=1), TypeError, "`loss`"),
        (lambda: market_risk(KEY, Normal(), jnp.sum, horizon=1), TypeError, "`model`"),
        (lambda: jaxis.plot.tail(0.01), TypeError, "`result`"),
    ],
)
def test_bad_input_is_named(call, error, words):
    with pytest.raises(error, match=words):
        call()


def test_it_prints_and_pickles():
    one, several = linear_risk(), linear_risk(level=[0.975, 1 - 1e-9])
    assert repr(one) == f"TailRisk(99%: VaR {one.var!r}, ES {one.es!r}, 131,072 paths, ok)"
    assert [line.split()[0] for line in repr(several).splitlines()[2:]] == ["97.5%", "99.9999999%"]
    assert "<td>97.5%</td>" in several._repr_html_()
    again = pickle.loads(pickle.dumps(several))
    assert repr(again) == repr(several)
    assert_risks(linear_risk(level=0.99, proposal=again.proposal), normal_risks(0.99), most=0.002)


def test_the_picture_shows_the_true_tail_in_its_band():
    risk = linear_risk(level=[0.99, 0.9999])
    ax = jaxis.plot.tail(risk)
    (losses, tails), (var, _), (es, _) = (line.get_data() for line in ax.lines)
    band = ax.collections[0].get_paths()[0]
    pyplot.close("all")
    assert ax.get_yscale() == "log" and tails.min() < 1e-5 and tails.max() > 0.5
    np.testing.assert_allclose(tails, stats.norm.sf(losses / 3), rtol=0.1)
    assert band.contains_points(np.transpose([losses, stats.norm.sf(losses / 3)])).mean() > 0.8
    np.testing.assert_array_equal([var, es], [risk.var.value, risk.es.value])


def test_the_picture_of_a_ladder():
    ladder = np.array([3.0, 1.0, 2.0], np.float32)
    estimate = jaxis.expectation(KEY, lambda z: z > ladder, Normal(), method=CRUDE)
    losses, tails = jaxis.plot.tail(estimate, ladder).lines[0].get_data()
    pyplot.close("all")
    np.testing.assert_array_equal([losses, tails], [[1, 2, 3], np.asarray(estimate.value)[[1, 2, 0]]])
    with pytest.raises(ValueError, match="`thresholds`"):
        jaxis.plot.tail(estimate, [1, 2])
