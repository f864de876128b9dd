"""The Greeks of payoffs that jump, beside a central bump of crude paths."""

from dataclasses import replace
from functools import partial

import jax
import numpy as np

import jaxis
from jaxis.bench.timing import best_times, report

N_PATHS = 2**17
N_KEYS, PATHS_A_KEY = 128, 2**12  # from which the bump's error is taken
MERTON = jaxis.Merton(spot=100, rate=0.03, sigma=0.2, jump_intensity=0.5, jump_mean=-0.1, jump_std=0.15)
NOTE = jaxis.Autocallable(
    maturity=1,
    n_steps=4,
    notional=100,
    initial_levels=100,
    coupon=0.02,
    coupon_barrier=0.7,
    knock_in_barrier=0.6,
    knock_in_times=np.arange(1, 253) / 252,
)
CONTRACTS = {
    "note": (MERTON, NOTE),
    "down-and-out put": (MERTON, jaxis.Barrier(strike=100, maturity=1, kind="put", lower=80, n_steps=252)),
    "worst-of-three note": (replace(MERTON, spot=[100] * 3, sigma=[0.2, 0.25, 0.3], correlation=0.5), NOTE),
}


def _bump_errors(model, option, name, step):
    """For each asset, at `N_PATHS`. Both sides of a bump share their random numbers."""
    field, crude = getattr(model, name), jaxis.Method(tilt=())

    def prices(moved):
        moved, keys = replace(model, **{name: moved}), jax.random.split(jax.random.key(1), N_KEYS)
        return np.array([jaxis.price(key, moved, option, method=crude, n_paths=PATHS_A_KEY).value for key in keys])

    moves = step * np.eye(field.size).reshape(-1, *field.shape)
    slopes = [(prices(field + move) - prices(field - move)) / (2 * step) for move in moves]
    return np.std(slopes, axis=1, ddof=1) * np.sqrt(PATHS_A_KEY / N_PATHS)


def against_a_bump():
    rows, key = [], jax.random.key(0)
    for name, (model, option) in CONTRACTS.items():
        price, greeks = (partial(call, key, model, option, n_paths=N_PATHS) for call in (jaxis.price, jaxis.greeks))
        times, table = best_times(price, greeks, repeats=3), jax.device_get(greeks())
        shares = [
            np.max(table[greek].stderr / _bump_errors(model, option, field, step))
            for greek, field, step in (("delta", "spot", 1.0), ("vega", "sigma", 0.01))
        ]
        gamma = np.atleast_2d(table["gamma"].stderr / np.abs(table["gamma"].value)).diagonal().max()
        rows.append([name, *shares, f"{gamma:.1%}", times[1] / times[0]])
    report(
        f"Greeks on 252 dates from {N_PATHS:,} paths; with several assets, the worst of them",
        ["contract", "delta's error over a bump's", "vega's", "gamma's relative error", "the table, in prices"],
        rows,
    )
