"""What each part of "auto" buys."""

import warnings

import jax
import numpy as np

import jaxis
from jaxis.bench.timing import mesh, report
from jaxis.demo.cases import build, middle_strikes

WITHOUT = {
    "jump sizes": {"tilt": ("drift", "intensity")},
    "Sobol points": {"sampler": "random"},
    "conditioning": {"conditioning": False},
    "conditioning and controls": {"conditioning": False, "controls": False},
    "rounds": {"rounds": 1},
    "the mixture": {"components": 1},
    "the defensive share": {"defensive": False},
}
N_KEYS = 16


def _contracts():
    contracts = {case["id"][:6]: (build(case["model"]), build(case["option"])) for case in middle_strikes()}
    model = jaxis.Merton(spot=100, rate=0.05, sigma=0.2, jump_intensity=1, jump_mean=-0.1, jump_std=0.15)
    tails = jaxis.Payoff(fn=lambda path: jax.nn.relu(20 - path[-1, 0]) + jax.nn.relu(path[-1, 0] - 330), maturity=1)
    return {name: contracts[name] for name in ("table1", "table4")} | {"two far tails": (model, tails)}


def _squared_error(model, option, method):
    """NaN if the error bar cannot be trusted on some key."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jaxis.UnreliableEstimateWarning)
        runs = [jaxis.price(jax.random.key(seed), model, option, method=method, mesh=mesh()) for seed in range(N_KEYS)]
    return np.mean([float(run.stderr) ** 2 for run in runs]) if all(run.ok for run in runs) else np.nan


def each_part():
    columns = {}
    for name, contract in _contracts().items():
        jax.clear_caches()
        whole = _squared_error(*contract, "auto")
        errors = [_squared_error(*contract, jaxis.Method.auto(**changes)) for changes in WITHOUT.values()]
        columns[name] = ["not ok" if np.isnan(error) else error / whole for error in errors]
    title = f'Variance over that of "auto", at 2^17 paths and on {N_KEYS} keys'
    report(title, ["without", *columns], zip(WITHOUT, *columns.values(), strict=True))
