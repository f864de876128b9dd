"""The generators and samplers against SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import jaxis
from jaxis.engine.job import stage_seeds
from jaxis.noise import sobol
from jaxis.noise.counts import poisson_quantile
from jaxis.noise.stream import Levels, Stream
from jaxis.numerics.special import normal_quantile, normal_tail
from jaxis.runtime.batching import vmap_last
from tests.support import CRUDE, KEY, assert_agrees


def stream(n_paths, block=0, replicate=0, source=0, sampler="random", dimensions=None):
    seed = stage_seeds(jax.random.key_data(KEY))[1, replicate]
    return Stream(seed, jnp.uint32(block * n_paths), n_paths, source, sampler, dimensions)


@pytest.mark.parametrize("sampler", ["random", "jax"])
@pytest.mark.usefixtures("internals")
def test_uniforms_are_independent_across_paths_coordinates_blocks_sources_and_replicates(sampler):
    variants = [{}, {"block": 1}, {"replicate": 1}, {"source": 1}]
    rows = np.concatenate([stream(2**16, sampler=sampler, **v).levels(np.arange(8)).below for v in variants])
    cells = np.minimum(rows * 16, 15).astype(int)
    pairs = [(cells[i], cells[j]) for i, j in zip(*np.triu_indices(len(cells), 1), strict=True)]
    pairs += [(a, np.roll(b, lag)) for a in cells[:8] for b in cells[:8] for lag in (1, 256)]
    tables = [np.bincount(16 * a + b, minlength=256).reshape(16, 16) for a, b in pairs]
    p_values = [stats.chi2_contingency(table).pvalue for table in tables]
    p_values += [stats.chisquare(np.bincount(row)).pvalue for row in cells]
    assert min(p_values) > 1e-3 / len(p_values)
    assert stats.kstest(p_values, "uniform").pvalue > 1e-3


@pytest.mark.parametrize("n_paths", [256, 8192])
@pytest.mark.usefixtures("internals")
def test_unscrambled_points_are_scipys(n_paths):
    words = sobol.points(np.arange(sobol.SOBOL_DIMENSIONS), jnp.uint32(2 * n_paths), n_paths)
    ours = sobol.reverse_bits(np.asarray(words)).T / 2**32
    # SciPy takes them in Gray-code order, which visits the third quarter last.
    theirs = stats.qmc.Sobol(sobol.SOBOL_DIMENSIONS, scramble=False).random(4 * n_paths)[3 * n_paths :]
    assert set(map(tuple, ours)) == set(map(tuple, theirs))


@pytest.mark.usefixtures("internals")
def test_scrambled_points_stay_a_net():
    blocks = [stream(512, block, dimensions=np.arange(2)).levels(np.arange(2)).below for block in (0, 1)]
    x, y = np.concatenate(blocks, axis=1).astype(float)
    for bits in range(11):
        assert len(set(zip((x * 2**bits).astype(int), (y * 2 ** (10 - bits)).astype(int), strict=True))) == 1024


def test_normals_keep_both_tails_in_float32():
    tail = np.geomspace(2.0**-33, 0.5, 2000).astype(np.float32)
    truth = special.ndtri(tail.astype(float))
    np.testing.assert_allclose(normal_quantile(tail, 1 - tail), truth, rtol=1e-6, atol=2e-7)
    np.testing.assert_allclose(normal_quantile(1 - tail, tail), -truth, rtol=1e-6, atol=2e-7)


def test_the_normal_tail_and_two_slopes_keep_their_digits_in_float32():
    x = np.append(np.linspace(-12, 12, 4801), 0).astype(np.float32)
    exact = x.astype(float)
    slopes = jax.vmap(jax.value_and_grad(jax.grad(normal_tail)))(x)
    allowed = 4e-7 * (1 + exact**2 / 4)  # rounding the square alone costs this much
    assert np.all(np.abs(normal_tail(x) / stats.norm.sf(exact) - 1) < allowed)
    assert np.all(np.abs(slopes[0] / stats.norm.pdf(exact) + 1) < allowed)
    assert np.all(np.abs(slopes[1] / stats.norm.pdf(exact) - exact) <= allowed * np.abs(exact))
    np.testing.assert_array_equal(normal_tail(np.float32([-np.inf, 0, np.inf, np.nan])), [1, 0.5, 0, np.nan])


@pytest.mark.parametrize("mean", [1e-6, 0.08, 1, 3.5, 40, 800, 5000, 1e5])
@pytest.mark.usefixtures("internals")
def test_counts_invert_the_distribution_function_far_into_both_tails(mean):
    tail = np.geomspace(2.0**-33, 0.4999, 500)
    levels = Levels(*(jnp.asarray(np.append(*pair))[None] for pair in [(tail, 1 - tail), (1 - tail, tail)]))
    counts = np.asarray(jax.jit(lambda m, u: poisson_quantile(m, u, stream(1000)))(jnp.array([[mean]], float), levels))[
        0
    ]
    low, high, law = counts[:500], counts[500:], stats.poisson(mean)
    assert np.all((law.cdf(low - 1) <= tail * 1.001) & (tail <= law.cdf(low) * 1.001))
    assert np.all((law.sf(high) <= tail * 1.001) & (tail <= law.sf(high - 1) * 1.001))


@pytest.mark.parametrize(
    ("jumps", "mgf"),
    [
        (jaxis.NormalJumps(3, -0.2, 0.5), np.exp(-0.2 + 0.125)),
        (jaxis.DoubleExponentialJumps(3, 0.4, 4, 2), 0.4 * 4 / 3 + 0.6 * 2 / 3),
    ],
    ids=["normal", "double-exponential"],
)
def test_the_size_tilt_makes_an_exponential_of_the_sum_nearly_constant(jumps, mgf):
    method = jaxis.Method(tilt=("intensity", "jump_size"))
    estimate = jaxis.expectation(KEY, jnp.exp, jaxis.CompoundPoisson(jumps), method=method)
    assert_agrees(estimate, np.exp(3 * (mgf - 1)), max_stderr=3e-4)
    assert estimate.proposal.jump_size[0] == pytest.approx(1, abs=0.1)


def test_the_jax_sampler_hashes_nothing(monkeypatch):
    for name in ("_hash", "_coordinate_keys"):
        monkeypatch.setattr(f"jaxis.noise.stream.{name}", None)
    monkeypatch.setattr("jaxis.tuning.exploration.keyed_hash", None)
    noise, method = jaxis.CompoundPoisson(jaxis.NormalJumps(2, 0.1, 0.3), [0.5, 1]), jaxis.Method.auto(sampler="jax")
    estimate = jaxis.expectation(KEY, lambda sums: jnp.exp(sums[1]), noise, method=method)
    assert_agrees(estimate, np.exp(np.expm1(0.145)), max_stderr=2e-3)


def test_draws_have_the_promised_types_and_uniforms_avoid_the_ends():
    def check(normals, counts, uniforms):
        assert (normals.shape, counts.shape, counts.dtype) == ((2, 3), (2,), jnp.int32)
        return jnp.all((uniforms > 0) & (uniforms < 1)) & (counts[0] == 0)

    noise = jaxis.Normal((2, 3)), jaxis.Poisson([0, 2]), jaxis.Uniform(64)
    assert jaxis.expectation(KEY, check, *noise, method=CRUDE, n_paths=2**21).value == 1


def test_batching_with_paths_last_equals_vmap():
    matrix = np.arange(9.0).reshape(3, 3) / 9

    def one_path(x):
        running = jnp.cumsum(x @ matrix, axis=0)
        _, scanned = jax.lax.scan(
            lambda c, row: (c * row[0] + row[1], c), jnp.ones(3), (x, matrix[np.array([0, 1, 2, 0])])
        )
        halved = jax.lax.while_loop(lambda v: v > 0.1, lambda v: v / 2, jnp.abs(x).max())
        picked = jnp.sort(x.T.reshape(-1))[jnp.argmax(x[0])] + jax.lax.cond(x[0, 0] > 0, jnp.sin, jnp.cos, x[1, 1])
        return jnp.concatenate([running, scanned, matrix]), jax.nn.relu(picked) + halved, 1.0

    block = jax.random.normal(KEY, (4, 3, 7))
    ours = jax.jit(lambda block: vmap_last(one_path, block, n_paths=7))(block)
    for result, truth in zip(ours, jax.jit(jax.vmap(one_path, -1, -1))(block), strict=True):
        np.testing.assert_allclose(result, truth, rtol=1e-5, atol=1e-6)


@pytest.mark.usefixtures("internals")
def test_batching_with_paths_last_has_the_slopes_of_vmap():
    @jax.custom_jvp
    def signs(x):
        return jnp.sign(x).astype(int)

    # An integer can carry a tangent, of a type that takes no arithmetic.
    signs.defjvp(lambda x, _: (signs(*x), np.zeros(x[0].shape, jax.dtypes.float0)))

    def one_path(x):
        return jnp.sin(x[:, None] * x[None, :]) * (signs(x)[:, None] + signs(x)[None, :])

    block = jax.random.normal(KEY, (3, 7))
    ours = jax.jit(jax.grad(lambda block: vmap_last(one_path, block, n_paths=7).sum()))(block)
    truth = jax.jit(jax.grad(lambda block: jax.vmap(one_path, -1)(block).sum()))(block)
    np.testing.assert_allclose(ours, truth, rtol=1e-5, atol=1e-6)
