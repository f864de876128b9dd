"""Correlations that are singular, or nearly so, against Margrabe's formula and NumPy's float64."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxis
from jaxis.models.step_roots import assets_of_pairs, step_roots
from jaxis.runtime.promotion import standard_promotion
from tests import exact
from tests.support import CRUDE, KEY, assert_agrees

slow = pytest.mark.slow
# The root of a float32 matrix moves a spread's variance by a few roundings of its assets' own.
ROUNDING = 1e-6


def kernel(n, decay):
    times = np.arange(1, n + 1) / n
    return np.exp(-decay * (times[:, None] - times) ** 2)


def common(n, correlation):
    return correlation + (1 - correlation) * np.eye(n)


def awkward_matrices(n, seed):
    """One of each kind, by name."""
    random = np.random.default_rng(seed)

    def of_rank(rank):
        factors = random.normal(size=(n, rank))
        factors /= np.linalg.norm(factors, axis=1, keepdims=True)
        return factors @ factors.T

    days = max(3 * n // 5, 3)
    returns = random.normal(size=(n, days)) + random.normal(size=days)
    twins, order = random.permutation(n) // 2, random.permutation(n)
    return {
        "two factors": of_rank(2),
        "reduced rank": of_rank(random.integers(1, n)),
        "kernel": kernel(n, random.uniform(0.3, 10)),
        "shuffled kernel": kernel(n, random.uniform(0.3, 10))[order][:, order],
        "sample": np.corrcoef(returns),
        "through float32": np.corrcoef(returns).astype(np.float32).astype(float),
        "repeated assets": of_rank(2 * n)[twins][:, twins],
        "0.999999": common(n, 0.999999),
        "definite": of_rank(3 * n),
    }


def black_scholes(correlation, n=None):
    return jaxis.BlackScholes(spot=np.full(n or len(correlation), 80), rate=0.03, sigma=0.3, correlation=correlation)


def bns(correlation, n=None, **changes):
    """With no jumps and no decay, it is `black_scholes`."""
    fields = {"variance": 0.09, "kappa": 0, "jump_intensity": 0, "jump_mean": 0.05} | changes
    return jaxis.BNS(spot=np.full(n or len(correlation), 80), rate=0.03, correlation=correlation, **fields)


def exchange(n, long, short):
    return jaxis.Basket(weights=np.eye(n)[long] - np.eye(n)[short], strike=0, maturity=1)


def random_pair(random, matrix):
    """Of assets that differ. To exchange an asset for its twin pays on no path, which is rightly not `ok`."""
    return random.choice(np.argwhere(matrix < 1 - 5e-7))


def assert_is_margrabe(estimate, correlation, max_stderr):
    variance = 0.09 * 2 * max(1 - correlation, 0)
    truth, rounded = (exact.black(80, 80, variance + error) for error in (1e-30, 0.09 * ROUNDING))
    assert_agrees(estimate, truth, max_stderr=max_stderr, tolerance=rounded - truth)


@jax.jit
@standard_promotion()
def root_and_validity(model):
    return model.correlation_root(), model.has_valid_values()


@pytest.mark.parametrize(("decay", "truth"), [(1.4, 1.331781), (1.5, 1.378278)])
def test_neighbours_under_a_smooth_kernel(decay, truth):
    estimate = jaxis.price(KEY, black_scholes(kernel(12, decay)), exchange(12, 11, 10))
    assert_agrees(estimate, truth, max_stderr=1e-4, tolerance=1e-6)


def test_a_correlation_of_six_nines_keeps_digits_that_float32_would_lose():
    estimate = jaxis.price(KEY, black_scholes(common(12, 0.999999)), exchange(12, 11, 10))
    assert_agrees(estimate, exact.black(80, 80, 0.18e-6), max_stderr=1e-4)


@pytest.mark.parametrize("n", [12, pytest.param(3, marks=slow), pytest.param(100, marks=slow)])
@pytest.mark.parametrize("is_traced", [False, pytest.param(True, marks=slow)])
def test_random_exchange_options_are_margrabes(n, is_traced):
    def price(correlation, option):
        return jaxis.price(KEY, black_scholes(correlation), option)

    random, price = np.random.default_rng(n), jax.jit(price) if is_traced else price
    for seed in range(3 if n < 100 else 1):
        for matrix in awkward_matrices(n, seed).values():
            if matrix.min() > 1 - 5e-7:  # all are twins
                continue
            long, short = random_pair(random, matrix)
            assert_is_margrabe(price(matrix, exchange(n, long, short)), matrix[long, short], max_stderr=0.02)


@slow
@pytest.mark.parametrize("name", ["Merton", "Kou"])
def test_systemic_jumps_leave_an_exchange_option_as_it_is(name):
    own = {"jump_mean": 0, "jump_std": 0.1} if name == "Merton" else {"p_up": 0.4, "eta_up": 10, "eta_down": 5}
    law = jaxis.NormalJumps(1, -0.1, 0.1) if name == "Merton" else jaxis.DoubleExponentialJumps(1, 0.4, 10, 5)
    for matrix in kernel(12, 1.4), *awkward_matrices(12, 0).values():
        model = getattr(jaxis, name)(**vars(black_scholes(matrix)), **own, jump_intensity=0, systemic=law)
        assert_is_margrabe(jaxis.price(KEY, model, exchange(12, 11, 10)), matrix[11, 10], max_stderr=0.02)


@slow
@pytest.mark.parametrize("n", [3, 12])
def test_bns_without_jumps_is_margrabe(n):
    for matrix in kernel(n, 1.4), kernel(n, 1.5), *awkward_matrices(n, 0).values():
        long, short = np.argwhere(matrix < 1 - 5e-7)[-1]
        estimate = jaxis.price(KEY, bns(matrix), exchange(n, long, short))
        assert_is_margrabe(estimate, matrix[long, short], max_stderr=0.02)


@slow
def test_500_assets():
    for matrix in kernel(500, 1.4), awkward_matrices(500, 0)["through float32"]:
        estimate = jaxis.price(KEY, black_scholes(matrix), exchange(500, 499, 450), n_paths=2**14, method=CRUDE)
        assert_is_margrabe(estimate, matrix[499, 450], max_stderr=0.2)


@pytest.mark.parametrize(("n", "bound"), [(2, 5e-7), (12, 1e-6), (100, 3e-6), pytest.param(500, 1e-5, marks=slow)])
def test_the_root_gives_back_the_matrix(n, bound):
    for seed in range(10 if n < 500 else 1):
        for name, matrix in awkward_matrices(n, seed).items():
            root, is_valid = jax.device_get(root_and_validity(black_scholes(matrix)))
            assert is_valid and root.dtype == np.float32, name
            np.testing.assert_allclose(root.astype(float) @ root.T, matrix, atol=bound, rtol=0, err_msg=name)
            # Likelihood ratios tell by this whether there is a density.
            least = np.linalg.eigvalsh(matrix)[0]
            assert least > 1e-6 if np.all(np.triu(root, 1) == 0) else least < 1e-4, name


def test_a_matrix_from_float32_in_float64(x64):
    for matrix in awkward_matrices(12, 0).values():
        root, is_valid = jax.device_get(root_and_validity(black_scholes(matrix.astype(np.float32))))
        assert is_valid
        np.testing.assert_allclose(root @ root.T, matrix, atol=1e-6, rtol=0)


@pytest.mark.parametrize("n", [3, 500])
def test_one_correlation_for_all_pairs(n):
    for correlation in -1 / (n - 1), -0.999 / (n - 1), 0, 0.3, 0.999999, 1, 1 + 5e-7:
        root, is_valid = jax.device_get(root_and_validity(black_scholes(correlation, n)))
        assert is_valid
        # On the lower bound the last asset is minus the sum of the others, and gathers the rounding of each.
        bound = 1e-6 + (n * 2.0**-25 if correlation < 0 else 0)
        np.testing.assert_allclose(root.astype(float) @ root.T, common(n, correlation), atol=bound, rtol=0)


@pytest.mark.parametrize("n", [12, 100])
def test_a_matrix_beyond_rounding_is_refused(n):
    for name in "two factors", "kernel", "sample":
        matrix = 1.0001 * awkward_matrices(n, 0)[name] - 1e-4 * np.eye(n)
        with pytest.raises(ValueError, match="semi-definite|-1 to 1"):
            black_scholes(matrix)
        unchecked = black_scholes(np.eye(n))._replace(correlation=np.clip(matrix, -1, 1))
        assert not root_and_validity(unchecked)[1], name


@slow
def test_a_traced_matrix_that_is_not_semi_definite_is_nan():
    price = jax.jit(lambda matrix: jaxis.price(KEY, black_scholes(matrix), exchange(12, 11, 10), method=CRUDE))
    estimate = price(1.001 * kernel(12, 1.4) - 0.001 * np.eye(12))
    assert np.isnan(estimate.value) and not estimate.ok


def random_integrals(random, n):
    """Of `sqrt(v_i v_j)` over steps in which no asset, a few or all have jumps; the last step is empty."""
    variances = np.tile(random.uniform(0.01, 0.2, n), (40, 6, 1))
    has_jump = random.uniform(size=(40, 6, n)) < np.linspace(0, 0.7, 40)[:, None, None] ** 3
    variances += np.cumsum(has_jump * 10 ** random.uniform(-5, 0, has_jump.shape), axis=1)
    integrals = np.sqrt(variances).mT @ np.sqrt(variances) / 72
    return np.concatenate([integrals, np.zeros((1, n, n))])


@jax.jit
@standard_promotion()
def covariance_roots(model, integrals):
    by_pair = integrals[:, *assets_of_pairs(model.n_assets)]
    return step_roots(model._correlation_matrix(), model._is_definite(), by_pair)


@pytest.mark.parametrize("n", [4, 12])
def test_each_step_of_bns_has_its_covariance(n):
    for seed in range(5):
        integrals = random_integrals(np.random.default_rng(seed), n)
        deviations = np.sqrt(np.einsum("kii->ki", integrals))
        for name, matrix in awkward_matrices(n, seed).items():
            roots = np.asarray(covariance_roots(bns(matrix), integrals), float)
            errors = np.abs(roots @ roots.mT - matrix * integrals)
            assert np.all(errors <= 5e-6 * deviations[:, :, None] * deviations[:, None]), name


@pytest.mark.parametrize("n", [1, 2, pytest.param(9, marks=slow)])
def test_an_empty_step_of_bns_changes_no_value_and_no_slope(n):
    @jax.jit
    @jax.value_and_grad
    @standard_promotion()
    def total_return(inputs, rows):
        """With no jumps, at the dates of these rows. Each row has its own normals, the same when it is repeated."""
        model, maturity = inputs
        nothing = jnp.zeros((3, n)), jnp.zeros((3, len(assets_of_pairs(n)[0]))), None
        normals = jnp.asarray(np.random.default_rng(0).normal(size=(2, n)), float)[rows]
        steps, _ = model.checked_steps(maturity * jnp.array([0.4, 1.0])[rows], nothing)
        return jnp.sum(steps.log_returns(model.spot, normals)[-1])

    for correlation in 0.5, 1.0:
        model = bns(correlation, n, kappa=1.5)
        (value, (slopes, in_maturity)), other = (total_return((model, 1.0), np.array([0, i, 1])) for i in (0, 1))
        jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, rtol=1e-5), (value, (slopes, in_maturity)), other)
        assert np.isfinite(jax.tree.leaves(jax.tree.map(np.sum, slopes))).all()
        up, down = (float(total_return((model, 1.0 + h), np.array([0, 1, 1]))[0]) for h in (0.01, -0.01))
        assert float(in_maturity) == pytest.approx((up - down) / 0.02, abs=1e-3)


@slow
@pytest.mark.parametrize(("build", "field", "factor"), [(black_scholes, "sigma", 1.0), (bns, "variance", 0.6)])
def test_pathwise_slopes_on_a_singular_matrix_are_right_or_nan(build, field, factor):
    matrix = awkward_matrices(4, 0)["two factors"]
    result = jaxis.greeks(KEY, build(matrix), exchange(4, 3, 2))
    spread = np.sqrt(2 - 2 * matrix[3, 2])
    in_sigma = 80 * stats.norm.pdf(0.15 * spread) * spread
    assert_agrees(result[field], in_sigma / factor, max_stderr=0.005 * in_sigma / factor)
    deltas = [0, 0, -stats.norm.cdf(-0.15 * spread), stats.norm.cdf(0.15 * spread)]
    assert_agrees(result["delta"], deltas, max_stderr=0.005)
    assert np.isnan(result["correlation"].value).all()


@slow
def test_bns_with_jumps_on_a_singular_matrix_is_as_on_a_definite_one_nearby():
    matrix, fields = awkward_matrices(4, 0)["two factors"], {"kappa": 1.5, "jump_intensity": 1.0}
    singular, nearby = (
        jaxis.greeks(key, bns(correlation, **fields), exchange(4, 3, 2))
        for key, correlation in ((KEY, matrix), (jax.random.key(1), 0.9999 * matrix + 0.0001 * np.eye(4)))
    )
    for name in "price", "variance", "kappa", "jump_mean", "theta":
        truth, error = float(nearby[name].value), float(nearby[name].stderr)
        assert_agrees(singular[name], truth, max_stderr=0.02 * abs(truth), tolerance=4 * error)


@slow
@pytest.mark.parametrize("build", [black_scholes, bns])
def test_likelihood_ratios_are_right_or_nan(build):
    option = jaxis.Payoff(fn=lambda path: jnp.where(path[-1, 3] > 80, 1.0, 0.0), maturity=1)
    delta = np.exp(-0.03) * stats.norm.pdf((0.03 - 0.045) / 0.3) / (80 * 0.3)
    for matrix in common(4, 0.5), common(4, 0.99), kernel(4, 3):
        found = jaxis.greeks(KEY, build(matrix), option, method=CRUDE)["delta"]
        assert_agrees(found, [0, 0, 0, delta], max_stderr=0.15 * delta)
    for name, matrix in awkward_matrices(4, 0).items():
        if np.linalg.eigvalsh(matrix)[0] < 2e-6:
            assert np.isnan(jaxis.greeks(KEY, build(matrix), option, method=CRUDE)["delta"].value).all(), name


@slow
def test_the_slope_in_a_definite_matrix_is_margrabes():
    model = black_scholes(kernel(4, 3))
    spread = 0.3 * np.sqrt(2 - 2 * model.correlation[3, 2])
    truth = np.zeros((4, 4))
    truth[3, 2] = truth[2, 3] = -80 * stats.norm.pdf(spread / 2) * 0.09 / spread / 2
    assert_agrees(jaxis.greeks(KEY, model, exchange(4, 3, 2))["correlation"], truth, max_stderr=0.1)
