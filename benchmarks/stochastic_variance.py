"""Asian calls under SVCJ, and under Heston on several assets: time to a given accuracy, against crude Numba."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

import jaxis
from benchmarks.yardstick import variance_numba
from jaxis.bench.timing import best_times, mesh, report

STRIKE, MATURITY, N_FIXINGS, N_PATHS, N_KEYS = 100, 1, 12, 2**18, 32
NUMBA_SUBSTEPS = 2  # a fixing. jaxis takes its default, which is more.

# Duffie, Pan and Singleton's fit to the S&P 500, as Broadie and Kaya 2006 give it.
SVCJ = jaxis.SVCJ(
    spot=100,
    rate=0.0319,
    variance=0.007569,
    kappa=3.46,
    long_variance=0.008,
    vol_of_vol=0.14,
    spot_vol_correlation=-0.82,
    jump_intensity=0.47,
    jump_mean=-0.0865388,
    jump_std=0.0001,
    variance_jump_mean=0.05,
    jump_correlation=-0.38,
)
THREE_ASSETS = jaxis.Heston(
    spot=[100] * 3,
    rate=0.05,
    variance=0.04,
    kappa=1.5,
    long_variance=0.04,
    vol_of_vol=0.5,
    spot_vol_correlation=-0.7,
    correlation=0.6,
)
ASIAN = jaxis.Asian(strike=STRIKE, maturity=MATURITY, n_steps=N_FIXINGS)
# `Asian` reads one asset. As a `Payoff`, the average of a basket gets no conditioning.
BASKET_ASIAN = jaxis.Payoff(
    fn=lambda path: jnp.maximum(path[1:].mean() - STRIKE, 0), maturity=MATURITY, n_steps=N_FIXINGS, continuous=True
)
CASES = {"SVCJ": (SVCJ, ASIAN), "Heston, 3 assets": (THREE_ASSETS, BASKET_ASIAN)}


def against_numba():
    """The error of jaxis is its scatter over keys, not its own error bar."""
    rows = []
    for name, (model, option) in CASES.items():
        ours = partial(jaxis.price, model=model, option=option, n_paths=N_PATHS, mesh=mesh())
        theirs = partial(variance_numba.price, model, STRIKE, MATURITY, N_FIXINGS, NUMBA_SUBSTEPS)
        times = best_times(partial(theirs, N_PATHS), partial(ours, jax.random.key(0)), repeats=3)
        values = [float(ours(jax.random.key(seed)).value) for seed in range(N_KEYS)]
        value, variance = theirs(8 * N_PATHS)
        gain = variance / N_PATHS / np.var(values, ddof=1)
        prices = f"{value:.4f} ± {(variance / (8 * N_PATHS)) ** 0.5:.4f}", f"{np.mean(values):.4f}"
        rows.append([name, *prices, *(1e9 * times / N_PATHS), gain, gain * times[0] / times[1]])
    header = ["model", "Numba", "jaxis", "Numba ns", "jaxis ns", "variance", "time to accuracy"]
    report("Asian calls at 2^18 paths; the last two columns are gains over crude Numba", header, rows)
