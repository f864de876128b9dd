"""A monthly Asian under each Lévy model against crude Numba, in time to the same standard error."""

from functools import partial

import jax
import numpy as np
from scipy.stats import gmean

import jaxis
from benchmarks.yardstick import levy_numba
from jaxis.bench.timing import best_times, mesh, report

CASES = {
    "VarianceGamma": {"sigma": 0.12, "nu": 0.2, "theta": -0.14},  # Fang and Oosterlee 2008
    "NIG": {"alpha": 15.0, "beta": -5.0, "delta": 0.5},  # Fang and Oosterlee 2009
    "CGMY": {"C": 0.0244, "G": 0.0765, "M": 7.5515, "Y": 1.2945},  # Fusai and Meucci 2008
}
SPOT, RATE, N_FIXINGS = 100, 0.0367, 12
N_PATHS, N_CRUDE_PATHS, N_KEYS = 2**20, 2**24, 24


def against_numba():
    """The error of "auto" is its scatter over keys, not its own error bar."""
    rows, option = [], jaxis.Asian(strike=SPOT, maturity=1, n_steps=N_FIXINGS)
    for name, fields in CASES.items():
        model = getattr(jaxis, name)(spot=SPOT, rate=RATE, **fields)
        ours = partial(jaxis.price, model=model, option=option, n_paths=N_PATHS, mesh=mesh())
        table = levy_numba.growth_table(name, fields, RATE, 1 / N_FIXINGS)
        theirs = partial(levy_numba.price, table, SPOT, SPOT, N_FIXINGS, np.exp(-RATE), N_CRUDE_PATHS)
        times = best_times(theirs, partial(ours, jax.random.key(0)), repeats=3)
        their_cost, our_cost = 1e9 * times / [N_CRUDE_PATHS, N_PATHS]
        values, (value, variance) = [float(ours(jax.random.key(seed)).value) for seed in range(N_KEYS)], theirs()
        gain = variance / N_PATHS / np.var(values, ddof=1)
        prices = f"{value:.3f}", f"{np.mean(values):.4f}"
        rows.append([name, *prices, their_cost, our_cost, gain, gain * their_cost / our_cost])
    rows.append(["geometric mean", "", "", *gmean([row[3:] for row in rows])])
    header = ["model", "Numba", "jaxis", "Numba ns", "auto ns", "auto variance", "auto time to accuracy"]
    report("A monthly Asian at 2^20 paths; the last two columns are gains over Numba", header, rows)
