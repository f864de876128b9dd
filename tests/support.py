"""What the tests share: a key, reference cases, and the one statistical assertion."""

import contextlib
import json
from pathlib import Path

import jax
import numpy as np

import jaxis

KEY = jax.random.key(0)
CRUDE = jaxis.Method(tilt=())
PAPER = jaxis.Method()

MERTON = jaxis.Merton(spot=100, rate=0.05, sigma=0.2, jump_intensity=1, jump_mean=-0.1, jump_std=0.15)
CALL = jaxis.European(strike=100, maturity=1)

# Each case names its source. Its `tolerance` is the uncertainty of the published price.
PUBLISHED = json.loads((Path(__file__).parent / "published.json").read_text())


@contextlib.contextmanager
def compilations():
    """The names of the programs that are compiled meanwhile, on any thread."""
    names = []

    def listen(event, seconds, fun_name=None, **_):
        if event.endswith("backend_compile_duration"):
            names.append(fun_name)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield names
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def assert_agrees(estimate, truth, *, max_stderr, tolerance=0.0):
    """Within four standard errors, which must themselves be small, or a noisy estimator would pass."""
    value, stderr = np.asarray(estimate.value, float), np.asarray(estimate.stderr, float)
    assert np.all(getattr(estimate, "ok", True)), estimate
    assert np.all(stderr <= max_stderr), f"{estimate} has a standard error above {max_stderr}"
    assert np.all(np.abs(value - truth) <= tolerance + 4 * stderr), f"{estimate} is not {truth}"
