"""An Asian under local and rough volatility, in time to the same standard error as crude Monte Carlo in Numba.

Numba takes the same scheme and the same steps, so both have one bias. It works in the log price, and on every core.
"""

from concurrent.futures import ThreadPoolExecutor
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from numba import njit
from scipy.stats import gmean

import jaxis
from benchmarks.yardstick.crude_numba import CORES
from jaxis.bench.timing import best_times, mesh, report

SPOT, RATE, STRIKE, N_FIXINGS, N_KEYS = 100.0, 0.03, 100.0, 12, 24
FIXINGS = np.arange(1, N_FIXINGS + 1) / N_FIXINGS
compiled = partial(njit, nogil=True, fastmath=True)


def skewed(t, spot):
    moneyness = jnp.log(spot / SPOT)
    return 0.22 + 0.02 * t - 0.3 * moneyness / jnp.sqrt(1 + 9 * moneyness**2)


@compiled
def _skewed_variance(t, log_return):
    return (0.22 + 0.02 * t - 0.3 * log_return / np.sqrt(1 + 9 * log_return**2)) ** 2


@compiled
def _cev_variance(t, log_return):
    return 0.0625 * np.exp(-log_return)


@compiled
def _local(rng, n_paths, variance, middles, halves, is_fixing):
    roots, first, second = np.sqrt(halves), 0.0, 0.0
    for _ in range(n_paths):
        x = total = 0.0
        for k in range(len(halves)):
            early = variance(middles[k], x)
            x += (RATE - early / 2) * halves[k] + np.sqrt(early) * roots[k] * rng.standard_normal()
            late = max(2 * variance(middles[k], x) - early, 0.0)
            x += (RATE - late / 2) * halves[k] + np.sqrt(late) * roots[k] * rng.standard_normal()
            if x < -20:
                break
            if is_fixing[k]:
                total += np.exp(x)
        value = max(SPOT * total / N_FIXINGS - STRIKE, 0.0)
        first, second = first + value, second + value * value
    return first, second


@compiled
def _rough(rng, n_paths, readout, decay, inflow, level, loading, bend, own_share, lean, is_fixing):
    factors, first, second = np.empty(readout.shape[1]), 0.0, 0.0
    for _ in range(n_paths):
        factors[:] = x = total = own = 0.0
        poles = 1.0  # their logarithm is taken once a fixing
        for k in range(len(level)):
            normal, exponent = rng.standard_normal(), 0.0
            for i in range(len(factors)):
                exponent += readout[k, i] * factors[i]
                factors[i] = decay[k, i] * factors[i] + inflow[k, i] * normal
            vol = level[k] * np.exp(exponent)
            linear = loading[k] * vol
            pole = 1 - 2 * bend[k] * linear
            x, poles = x + linear * (normal * (1 + bend[k] * normal) - linear / (2 * pole)), poles * pole
            own += own_share[k] * vol * vol * np.exp(lean[k] * (normal - lean[k] / 2))
            if is_fixing[k]:
                x += RATE / N_FIXINGS + (np.log(poles) - own) / 2 + np.sqrt(own) * rng.standard_normal()
                total, own, poles = total + np.exp(x), 0.0, 1.0
        value = max(SPOT * total / N_FIXINGS - STRIKE, 0.0)
        first, second = first + value, second + value * value
    return first, second


def crude(kernel, tables, n_paths):
    """The price, and the variance of one discounted payoff."""

    def run(stream):
        return kernel(np.random.Generator(np.random.SFC64(stream)), n_paths // CORES, *tables)

    with ThreadPoolExecutor(CORES) as pool:
        first, second = np.mean(list(pool.map(run, np.random.SeedSequence(0).spawn(CORES))), 0) / (n_paths // CORES)
    return np.exp(-RATE) * first, np.exp(-2 * RATE) * (second - first**2)


def yardstick(model):
    """Numba's price as a function of the count of paths, and its steps."""
    settled = model.for_option(1.0, N_FIXINGS)
    grid = jax.device_get(settled.grid(FIXINGS))
    ends, lengths, is_fixing = grid.times.astype(float), grid.lengths.astype(float), np.roll(grid.is_first, -1)
    if isinstance(model, jaxis.RoughBergomi):
        volterra, *shared, _ = jax.jit(settled.shared_by_paths)(FIXINGS)
        tables = (np.array(table, float) for table in (volterra.readout, volterra.decay, volterra.inflow, *shared))
        return partial(crude, _rough, (*tables, is_fixing)), len(ends)
    variance = _cev_variance if isinstance(model, jaxis.CEV) else _skewed_variance
    return partial(crude, _local, (variance, ends - lengths / 2, lengths / 2, is_fixing)), len(ends)


def against_numba():
    """The error of jaxis is its scatter over keys, not its own error bar."""
    market, option = {"spot": SPOT, "rate": RATE}, jaxis.Asian(strike=STRIKE, maturity=1, n_steps=N_FIXINGS)
    models = [
        jaxis.CEV(**market, sigma=2.5, beta=0.5),
        jaxis.LocalVol(**market, fn=skewed),
        jaxis.RoughBergomi(**market, variance=0.235**2, hurst=0.07, vol_of_vol=1.9, spot_vol_correlation=-0.9),
    ]
    rows, n_paths = [], 2**18
    for model in models:
        ours = partial(jaxis.price, model=model, option=option, n_paths=n_paths, mesh=mesh())
        theirs, n_steps = yardstick(model)
        our_time, their_time = best_times(partial(ours, jax.random.key(0)), partial(theirs, n_paths), repeats=2)
        values = [float(ours(jax.random.key(seed)).value) for seed in range(N_KEYS)]
        their_value, variance = theirs(n_paths)
        gain = variance / n_paths / np.var(values, ddof=1)
        prices = f"{np.mean(values):.4f}", f"{their_value:.3f} ± {np.sqrt(variance / n_paths):.3f}"
        costs = 1e9 * our_time / n_paths, 1e9 * their_time / n_paths
        rows.append([type(model).__name__, str(n_steps), *prices, *costs, gain, gain * their_time / our_time])
    rows.append(["geometric mean", *[""] * 6, gmean([row[-1] for row in rows])])
    header = ["model", "steps", "jaxis", "Numba", "jaxis ns", "Numba ns", "variance", "time to accuracy"]
    report('An Asian by "auto" at 2^18 paths; the last two columns are gains over Numba', header, rows)
