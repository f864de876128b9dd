"""One key gives one result on any number of devices and hosts."""

import json
import os
import re
import socket
import subprocess
import sys
import threading
from dataclasses import replace
from functools import partial

import jax
import numpy as np
import pytest

import jaxis
from jaxis.runtime import blocks, machine
from tests import exact
from tests.support import CALL, CRUDE, KEY, MERTON, PAPER, assert_agrees

ASIAN = jaxis.Asian(strike=100, maturity=1, n_steps=3)
slow = pytest.mark.slow


def mesh(count):
    return jax.sharding.Mesh(np.array(jax.devices()[:count]), "paths")


def assert_same(one, other):
    np.testing.assert_allclose(one.value, other.value, rtol=2e-5, atol=1e-6)
    np.testing.assert_allclose(one.stderr, other.stderr, rtol=0.02)


@pytest.mark.parametrize(
    ("method", "n_paths", "counts"),
    [
        (CRUDE, 1001, (2, 4)),
        (PAPER, 70_001, (3,)),
        ("auto", 50_000, (3,)),
        pytest.param(CRUDE, 1001, (1, 3), marks=slow),
        pytest.param(jaxis.Method(basis="full"), 70_001, (1, 2, 3, 4), marks=slow),
        pytest.param("auto", 50_000, (1, 2, 4), marks=slow),
    ],
    ids=lambda value: "method" if isinstance(value, jaxis.Method) else str(value),
)
def test_any_number_of_devices_gives_one_result(method, n_paths, counts):
    alone = jaxis.price(KEY, MERTON, ASIAN, method=method, n_paths=n_paths)
    for count in counts:
        spread = jaxis.price(KEY, MERTON, ASIAN, method=method, n_paths=n_paths, mesh=mesh(count))
        assert len(spread.value.devices()) == count
        assert spread.n_paths == alone.n_paths
        assert_same(spread, alone)


def test_greeks_and_gradients_on_a_mesh_of_two_axes():
    grid = jax.make_mesh((2, 2), ("x", "y"))
    alone, spread = (jaxis.greeks(KEY, MERTON, CALL, method=CRUDE, mesh=m) for m in (None, grid))
    for name in alone:
        assert_same(spread[name], alone[name])
    slopes = jax.grad(lambda m: jaxis.price(KEY, m, CALL, method=CRUDE, mesh=grid).value)(MERTON)
    assert slopes.jump_intensity == pytest.approx(float(alone["jump_intensity"].value), rel=1e-4)


def test_a_proposal_moves_between_meshes():
    proposal = jaxis.price(KEY, MERTON, ASIAN, method=PAPER, n_paths=70_001, mesh=mesh(3)).proposal
    alone = jaxis.price(KEY, MERTON, ASIAN, method=PAPER, n_paths=70_001)
    assert_same(jaxis.price(KEY, MERTON, ASIAN, method=PAPER, n_paths=70_001, mesh=mesh(2), proposal=proposal), alone)


@pytest.mark.parametrize("is_passed", [False, True])
def test_within_a_users_own_mesh(is_passed):
    alone, own = jaxis.price(KEY, MERTON, CALL, method=PAPER), jax.make_mesh((4,), ("data",))
    with jax.set_mesh(own):
        assert_same(jaxis.price(KEY, MERTON, CALL, method=PAPER, mesh=own if is_passed else None), alone)


def test_only_small_sums_cross_between_devices():
    run = jax.jit(lambda key: jaxis.price(key, MERTON, ASIAN, method=PAPER, mesh=mesh(4)))
    text = run.lower(KEY).compile().as_text()
    results = re.findall(r"= (.*?) (?:all-reduce|all-gather|all-to-all|collective-permute)\(", text)
    shapes = [shape for result in results for shape in re.findall(r"\[([\d,]+)\]", result)]
    assert shapes
    assert max(np.prod([int(size) for size in shape.split(",")]) for shape in shapes) <= 32 * 17  # the moments


def test_an_accelerators_settings_give_right_prices(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    option = jaxis.Barrier(strike=100, lower=80, upper=140, maturity=1, n_steps=6)
    estimate = jaxis.price(KEY, MERTON, option, method=replace(PAPER, sampler="sobol"))
    assert_agrees(estimate, exact.levy_barrier(MERTON, option), max_stderr=0.02)


TWO_ASSETS = {"spot": [100, 90], "correlation": 0.4}
MANY_JUMPS = replace(MERTON, jump_intensity=9, jump_std=0.05, jump_mean=0)  # no block of it can run straight
BNS = jaxis.BNS(spot=100, rate=0.03, variance=0.03, kappa=1.2, jump_intensity=1.5, jump_mean=0.04, leverage=-2)
HESTON = jaxis.Heston(
    spot=100, rate=0.03, variance=0.04, kappa=1.5, long_variance=0.04, vol_of_vol=0.4, spot_vol_correlation=-0.7
)
SPREAD = jaxis.Barrier(strike=0, lower=80, weights=[1, -1], maturity=1, n_steps=3)


@pytest.fixture
def as_accelerator(monkeypatch):
    """Calls a function as an accelerator would run it, if that were small enough to run short jobs straight."""

    def call(fn):
        with monkeypatch.context() as patch:
            patch.setattr(jax, "default_backend", lambda: "gpu")
            patch.setattr(machine, "_ACCELERATOR", machine._ACCELERATOR._replace(paths=2**14))
            return fn()

    return call


@pytest.mark.parametrize(
    ("models", "option", "method"),
    [
        ([MERTON, replace(MERTON, jump_intensity=3.3), MANY_JUMPS], ASIAN, CRUDE),
        pytest.param([MERTON, MANY_JUMPS], ASIAN, "auto", marks=slow),
        pytest.param([MERTON], jaxis.European(strike=400, maturity=1), "auto", marks=slow),
        pytest.param([BNS, replace(BNS, jump_intensity=12)], ASIAN, PAPER, marks=slow),
        pytest.param([HESTON], jaxis.Cliquet(local_cap=0.05, maturity=1, n_steps=4), CRUDE, marks=slow),
        pytest.param([replace(MERTON, **TWO_ASSETS)], SPREAD, "auto", marks=slow),
        pytest.param([replace(BNS, **TWO_ASSETS)], SPREAD, CRUDE, marks=slow),
    ],
)
def test_straight_blocks_give_the_result_of_looping_ones(as_accelerator, models, option, method):
    for model in models:
        run = partial(jaxis.price, KEY, model, option, method=method, n_paths=2**15)
        assert_same(as_accelerator(run), run())


@slow
def test_straight_blocks_in_jit_and_grad(as_accelerator):
    def slopes(model):
        value = jax.value_and_grad(lambda m: jaxis.price(KEY, m, ASIAN, method=PAPER, n_paths=50_000).value)
        return jax.tree.leaves(jax.jit(value)(model))

    for model in MERTON, MANY_JUMPS:
        np.testing.assert_allclose(as_accelerator(partial(slopes, model)), slopes(model), rtol=1e-3, atol=1e-4)


@pytest.mark.parametrize("method", [PAPER, "auto"], ids=["paper", "auto"])
def test_with_no_mesh_all_cores_share_the_paths(monkeypatch, method):
    threads, run = set(), blocks.run_blocks.on_device
    monkeypatch.setattr(blocks.run_blocks, "on_device", lambda *args: threads.add(threading.get_ident()) or run(*args))
    results = []
    for cores in 1, 3:
        monkeypatch.setattr(os, "sched_getaffinity", lambda _, cores=cores: range(cores), raising=False)
        results.append(jaxis.price(KEY, MERTON, ASIAN, method=method, n_paths=2**19))
        assert (len(threads) > 1) == (cores > 1)
    assert (results[0].value, results[0].stderr) == (results[1].value, results[1].stderr)


def test_the_block_size_can_be_set():
    assert_agrees(jaxis.price(KEY, MERTON, CALL, method=CRUDE, block_size=100), 12.761289, max_stderr=0.06)


HOST = """
import json, sys, jax
port, rank = sys.argv[1:]
address = f"127.0.0.1:{port}"
jax.distributed.initialize(
    address, 2, int(rank), coordinator_bind_address=address, cluster_detection_method="deactivate"
)
import jaxis
model = jaxis.Merton(spot=100, rate=0.05, sigma=0.2, jump_intensity=1, jump_mean=-0.1, jump_std=0.15)
option, mesh = jaxis.Asian(strike=100, maturity=1, n_steps=3), jax.sharding.Mesh(jax.devices(), "paths")
estimate = jaxis.price(jax.random.key(0), model, option, method=jaxis.Method(), n_paths=70_001, mesh=mesh)
print("result", json.dumps([mesh.size, float(estimate.value), float(estimate.stderr)]))
"""


def test_two_processes_give_the_result_of_one():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    environment = {name: value for name, value in os.environ.items() if "proxy" not in name.lower()}
    hosts = [
        subprocess.Popen(
            [sys.executable, "-c", HOST, str(port), str(rank)], stdout=subprocess.PIPE, text=True, env=environment
        )
        for rank in range(2)
    ]
    try:
        outputs = [host.communicate(timeout=240)[0] for host in hosts]
    finally:
        for host in hosts:
            host.kill()
    alone = jaxis.price(KEY, MERTON, ASIAN, method=PAPER, n_paths=70_001)
    for output in outputs:
        n_devices, value, stderr = json.loads(output.split("result")[1].splitlines()[0])
        assert n_devices == 2
        assert_same(jaxis.Measurement(value=value, stderr=stderr), alone)
