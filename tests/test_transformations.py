"""jit, vmap, compilation, progress and printing."""

import subprocess
import sys
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxis
from jaxis.core.display import with_error
from tests.support import CALL, CRUDE, KEY, MERTON, PAPER


def test_importing_changes_no_setting_and_starts_no_back_end():
    script = """
import sys, jax
before = dict(jax.config.values)
import jaxis
jaxis.Merton(spot=[1, 2], rate=0, sigma=0.2, jump_intensity=1, jump_mean=0, jump_std=0.1)
assert all(jax.config.values[name] == value for name, value in before.items())
assert "matplotlib" not in sys.modules
jax.config.update("jax_num_cpu_devices", 3)  # refused once a back end has started
"""
    subprocess.run([sys.executable, "-c", script], check=True)


def test_a_book_shares_its_random_numbers_and_a_bad_entry_fails_alone():
    def run(strike, sigma):
        option = jaxis.Payoff(fn=lambda path: jax.nn.relu(path[-1, 0] - strike), maturity=1)
        return jaxis.price(KEY, replace(MERTON, sigma=sigma), option, method=PAPER)

    book = jax.jit(jax.vmap(run))(jnp.array([100.0, 100.01, 100.0]), jnp.array([0.2, 0.2, -0.2]))
    assert book.value[0] == pytest.approx(float(jaxis.price(KEY, MERTON, CALL, method=PAPER).value), rel=1e-4)
    assert (book.value[0] - book.value[1]) / 0.01 == pytest.approx(0.522047, rel=0.1)
    assert book.status.tolist() == [0, 0, jaxis.Status.INVALID_INPUT]
    assert np.isnan(book.value[2])
    assert book.proposal.drift.shape == (3, 1)


@pytest.mark.parametrize("intensity", [np.nan, np.inf, -1.0, 1e30])
def test_a_bad_traced_intensity_gives_nan_at_once(intensity):
    estimate = _with_intensity(intensity)
    assert np.isnan(estimate.value)
    assert not estimate.ok


@jax.jit
def _with_intensity(intensity):
    option = jaxis.Asian(strike=100, maturity=1, n_steps=2)
    return jaxis.price(KEY, replace(MERTON, jump_intensity=intensity), option, method=CRUDE)


@pytest.mark.parametrize("transform", [lambda fn: fn, jax.jit], ids=["eager", "jit"])
def test_progress_shows_the_estimate_and_leaves_it_alone(transform, capfd):
    plain = jaxis.price(KEY, MERTON, CALL, method=CRUDE, n_paths=2**19)
    shown = transform(lambda: jaxis.price(KEY, MERTON, CALL, method=CRUDE, n_paths=2**19, progress=True))()
    jax.effects_barrier()
    assert shown.value == pytest.approx(float(plain.value), rel=1e-6)
    assert with_error(plain.value, plain.stderr) in capfd.readouterr().err


def test_an_interrupt_stops_a_run_with_progress(monkeypatch):
    def interrupt(*news):
        raise KeyboardInterrupt

    monkeypatch.setattr("jaxis.estimation.progress.Bar.update", interrupt)
    with pytest.raises(KeyboardInterrupt):
        jaxis.price(KEY, MERTON, CALL, method=CRUDE, n_paths=2**36, progress=True)


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (12.761289, 0.0134, "12.761 ± 0.013"),
        (12345.6, 234, "12350 ± 230"),
        (1.151586e-7, 2.5e-10, "(1.1516 ± 0.0025)e-07"),
        (-1e-5, 0.02, "0.000 ± 0.020"),
        (np.nan, np.nan, "nan ± nan"),
        ([1, 2], 0.1, "[1.00 ± 0.10, 2.00 ± 0.10]"),
    ],
)
def test_numbers_are_rounded_to_their_error(value, error, text):
    assert with_error(value, error) == text


def test_an_estimate_prints_in_a_terminal_and_a_notebook():
    estimate = jaxis.price(KEY, MERTON, CALL, method=PAPER)
    number = with_error(estimate.value, estimate.stderr)
    assert repr(estimate) == f"Estimate({number}, 131,072 paths, ok)"
    assert number in estimate._repr_html_()
    assert repr(CALL) == "European(maturity=1, strike=100, kind='call')"


@pytest.mark.parametrize("entry", [jaxis.price, jaxis.greeks, jaxis.tune], ids=lambda entry: entry.__name__)
def test_a_batch_of_numpys_float64_inside_jit(entry):
    def run(strike):
        option = jaxis.Payoff(fn=lambda path, k: jax.nn.relu(path[-1, 0] - k), params=strike, maturity=1)
        return entry(KEY, jaxis.BlackScholes(spot=100, rate=0, sigma=0.2), option, method=PAPER)

    shapes = jax.eval_shape(lambda: jax.vmap(run)(np.array([90.0, 100.0])))
    assert {leaf.shape[0] for leaf in jax.tree.leaves(shapes)} == {2}
