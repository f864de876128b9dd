"""What is compiled, and when."""

import subprocess
import sys
from dataclasses import replace

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxis
from tests import exact
from tests.support import CALL, CRUDE, KEY, MERTON, PAPER, assert_agrees, compilations

ASIAN = jaxis.Asian(strike=100, maturity=1, n_steps=12)
BARRIER = jaxis.Barrier(strike=100, maturity=1, n_steps=6, lower=80, upper=140)


def test_a_first_price_imports_only_what_it_needs():
    script = """
import sys, jax, jaxis
model = jaxis.BlackScholes(spot=100, rate=0, sigma=0.2)
assert jaxis.price(jax.random.key(0), model, jaxis.European(strike=100, maturity=1), rel_tol=1e-2).ok
print(*sys.modules)
"""
    modules = set(
        subprocess.run([sys.executable, "-c", script], check=True, capture_output=True).stdout.decode().split()
    )
    assert "jaxis.tuning" in modules
    assert not modules & {"scipy", "optax", "tqdm", "matplotlib", "jaxis.fourier", "jaxis.calibration"}


@pytest.mark.parametrize("method", ["auto", PAPER, CRUDE], ids=["auto", "paper", "crude"])
def test_values_kinds_and_counts_of_paths_compile_nothing_new(method):
    assert jaxis.price(KEY, MERTON, CALL, method=method).ok
    models = replace(MERTON, sigma=jnp.asarray(0.3)), replace(MERTON, jump_intensity=0)
    with compilations() as compiled:
        for model, strike in zip(models, (90, 104.5), strict=True):
            jaxis.price(KEY, model, replace(CALL, strike=strike, kind="put"), method=method)
        for settings in ({"n_paths": 1000}, {"n_paths": 2**21 + 5}, {"rel_tol": 0.01}, {"abs_tol": 0.1}):
            assert jaxis.price(KEY, MERTON, CALL, method=method, **settings).ok
    assert compiled == []


def test_in_or_out_and_the_dates_within_a_bucket_compile_nothing_new():
    assert np.all(jaxis.price(KEY, MERTON, BARRIER).ok)
    with compilations() as compiled:
        for n_steps in (5, 9, 12):
            out = replace(BARRIER, n_steps=n_steps)
            estimate, truth = jaxis.price(KEY, MERTON, out), exact.levy_barrier(MERTON, out)
            assert_agrees(estimate, truth, max_stderr=0.005)
            assert_agrees(jaxis.price(KEY, MERTON, replace(out, knock="in")), 12.761289 - truth, max_stderr=0.02)
            assert estimate.proposal.drift.shape == estimate.proposal.intensity.shape == (n_steps,)
    assert compiled == []


def test_a_new_payoff_compiles_only_its_paths():
    """One program serves the pilot and the estimate. Newton does not know the payoff, and no search is compiled."""
    jaxis.price(KEY, MERTON, CALL)
    with compilations() as compiled:
        jaxis.price(KEY, MERTON, jaxis.Cliquet(maturity=1, n_steps=3, local_floor=0))
    assert sorted(compiled) == ["jit(_precompute)", "jit(run_blocks)"]


def test_a_mesh_compiles_its_paths_once():
    mesh = jax.sharding.Mesh(np.array(jax.devices()[:2]), "paths")
    with compilations() as compiled:
        jaxis.price(KEY, MERTON, jaxis.WorstOf(strike=100, maturity=1), method=CRUDE, mesh=mesh)
    assert compiled.count("jit(run_blocks)") == 1


def test_the_same_code_compiles_once_however_its_numbers_are_written():
    def priced(strike):
        option = jaxis.Payoff(fn=lambda path, k: jax.nn.relu(path[-1, 0] - k), params=strike, maturity=1)
        assert_agrees(jaxis.price(KEY, MERTON, option, method=CRUDE), exact.merton(MERTON, strike, 1), max_stderr=0.07)

    priced(90)
    with compilations() as compiled:
        priced(100.0)
        priced(np.float32(110))
    assert compiled == []


@pytest.mark.parametrize("n_paths", [1000, 70_000])
def test_one_key_gives_one_result_inside_jit_and_outside(n_paths):
    def run(strike):
        return jaxis.price(KEY, MERTON, replace(CALL, strike=strike), method=PAPER, n_paths=n_paths)

    inside, outside = jax.jit(run)(120.0), run(120.0)
    chex.assert_trees_all_equal_shapes_and_dtypes(inside, outside)
    assert inside.value == pytest.approx(float(outside.value), abs=0.05 * float(outside.stderr))
    assert inside.n_paths == outside.n_paths


def test_a_run_of_several_batches_inside_jit_draws_every_path():
    def run(key):
        return jaxis.price(key, MERTON, CALL, method=jaxis.Method(tilt=()), n_paths=70_000, block_size=32)

    inside, outside = jax.jit(run)(KEY), run(KEY)
    assert inside.diagnostics.paying_paths == outside.diagnostics.paying_paths
    assert inside.value == pytest.approx(float(outside.value), rel=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("strike", [100.0, 500.0])
def test_auto_gives_one_result_inside_jit_and_outside(strike):
    def run(strike):
        return jaxis.price(KEY, MERTON, replace(ASIAN, strike=strike, n_steps=9))

    inside, outside = jax.jit(run)(strike), run(strike)
    assert inside.value == pytest.approx(float(outside.value), abs=0.1 * float(outside.stderr))
    assert inside.diagnostics.pilot_rounds == outside.diagnostics.pilot_rounds
