"""Tail probabilities against the specialists' samplers, and VaR and ES against crude NumPy."""

import math
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import jax
import numpy as np
from scipy import special

import jaxis
from jaxis.bench.timing import best_times, report
from jaxis.runtime.threads import free_cores
from tests import tail_problems as problems

N_KEYS, N_KEYS_IF_CHEAP = 24, 96
_CRUDE_NUMBERS = 2**26
_NUMBERS_A_BLOCK = 2**16  # so that NumPy works in the cache


def _book(shorts, maturity):
    """As a careful user would write it: in float32, with the puts by parity."""
    call, put = problems.call_and_put(100.0, maturity, np, special.ndtr)
    now = np.float32(problems.N_ASSETS * (shorts[0] * call + shorts[1] * put))

    def losses(rng, count):
        spots = 100 + 6 * rng.standard_normal((problems.N_ASSETS, count), np.float32)
        calls, puts = problems.call_and_put(spots, maturity - problems.HORIZON, np, special.ndtr)
        return (shorts[0] * calls + shorts[1] * puts).sum(axis=0) - now

    return losses


_LEVELS, _EXPOSURES = (x.astype(np.float32) for x in (problems.DEFAULT_LEVELS / 0.2, problems.EXPOSURES))


def _credit(rng, count):
    factors, latent = (rng.standard_normal(shape, np.float32) for shape in ((count, 21), (count, 10, 10, 10)))
    latent += (4 * factors[:, :1, None] + 2 * factors[:, 1:11, None] + 2 * factors[:, None, 11:])[..., None]
    return (latent.reshape(count, -1) > _LEVELS).astype(np.float32) @ _EXPOSURES


# The problem, the threshold of its published gain, a level, NumPy's losses, and the normals of one path.
CASES = {
    "book A": (problems.BOOK_A, 184.854945, 0.9999, _book(problems.SHORTS_A, 0.5), 10),
    "book C": (problems.BOOK_C, 206.603163, 0.9999, _book(problems.SHORTS_C, 0.1), 10),
    "credit": (problems.CREDIT, 22_000, 0.999, _credit, 1021),
    "credit, one source": (problems.CREDIT_IN_ONE_SOURCE, 22_000, 0.999, _credit, 1021),
}


def _crude(losses, n_normals, level, n_paths):
    """On every core: VaR, ES, and the larger relative variance of one path behind them."""
    block, n_threads = _NUMBERS_A_BLOCK // n_normals, free_cores()

    def share(rng):
        return np.concatenate([losses(rng, block) for _ in range(math.ceil(n_paths / n_threads / block))])

    with ThreadPoolExecutor(n_threads) as pool:
        drawn = np.concatenate(list(pool.map(share, np.random.default_rng(0).spawn(n_threads))))
    tail = 1 - level
    count = round(tail * len(drawn))
    worst = np.sort(np.partition(drawn, -2 * count)[-2 * count :]).astype(float)
    var, es = worst[-count], worst[-count:].mean()
    scale = (worst[-count // 2] - worst[0]) / math.log(4)  # the tail's probability over the density
    variances = scale**2 / var**2, np.mean((worst[-count:] - var) ** 2) / es**2
    return var, es, max(variances) / tail


def _tuned(problem, level, key):
    return jaxis.tail_risk(key, problem.loss, *problem.noise, level=level)


def _scatter(runs):
    return np.std(np.array(runs, float), axis=0, ddof=1)


def _keys(count):
    return jax.random.split(jax.random.key(0), count)


def variance_gains():
    rows = []
    for name, (problem, threshold, _, _, n_normals) in CASES.items():

        def exceeds(*draws, problem=problem, threshold=threshold):
            return problem.loss(*draws) > threshold

        keys, truth = _keys(N_KEYS if n_normals > 100 else N_KEYS_IF_CHEAP), problem.tails[threshold]
        runs = [jaxis.expectation(key, exceeds, *problem.noise) for key in keys]
        values = [float(run.value) for run in runs]
        gain = truth * (1 - truth) / (float(runs[0].n_paths) * _scatter(values) ** 2)
        odds = f"{truth:.4e}", f"{np.mean(values):.4e}"
        rows.append([name, f"{threshold:,.6g}", *odds, problem.gains[threshold], gain])
    header = ["problem", "x", "P(L > x)", "jaxis", "specialists' gain", "jaxis's gain"]
    report("Tail probabilities by default: the variance gain over crude Monte Carlo", header, rows)


def time_to_accuracy():
    rows, keys = [], _keys(N_KEYS)
    for name, (problem, _, level, losses, n_normals) in CASES.items():
        ours, n_crude = partial(_tuned, problem, level), _CRUDE_NUMBERS // n_normals
        theirs = partial(_crude, losses, n_normals, level, n_crude)
        their_time, our_time = best_times(theirs, partial(ours, keys[0]), repeats=2)
        var, es, variance = theirs()
        error = np.max(_scatter([(risk.var.value, risk.es.value) for risk in map(ours, keys)]) / problem.risks[level])
        needed = their_time / n_crude * variance / error**2
        rows.append(
            [name, f"{level:.2%}", f"{var:,.1f}, {es:,.1f}", f"{error:.3%}", our_time, needed, needed / our_time]
        )
    header = ["problem", "level", "NumPy's VaR, ES", "jaxis's error", "jaxis s", "NumPy s", "gain"]
    report("VaR and ES by default, pilot included, and the time that crude NumPy needs for that error", header, rows)


def against_specialists_and_numpy():
    """The errors of jaxis are its scatter over keys, not its own error bars."""
    variance_gains()
    time_to_accuracy()
