"""The paper's contracts: cost a path, and time to a given accuracy."""

from functools import partial

import jax
import numpy as np
from scipy.stats import gmean

import jaxis
from benchmarks.yardstick import crude_numba, table1
from jaxis.bench.timing import best_times, mesh, once, report
from jaxis.demo.cases import build, middle_strikes

CRUDE = jaxis.Method(tilt=())
N_KEYS = 32


def pricer(case, **settings):
    model, option, devices = build(case["model"]), build(case["option"]), mesh()
    return lambda seed=0: jaxis.price(jax.random.key(seed), model, option, mesh=devices, **settings)


def table_1():
    case, many = middle_strikes()[0], 2**22
    crude, paper = (pricer(case, n_paths=many, method=m) for m in (CRUDE, jaxis.Method(n_pilot=50_000)))
    first_calls = [once(call)[0] for call in (crude, paper)]
    baselines = {
        "QuantLib, one thread": (table1.quantlib, 2**16),
        "plain JAX": (table1.plain_jax, 2**19),
        "NumPy, one thread": (table1.plain_numpy, 2**19),
        "tuned Numba": (table1.numba, many),
        "hand-tuned JAX": (table1.tuned_jax, many),
        "vectorised C": (table1.vector_c, 2**23),
    }
    runs = {name: (partial(price, n), n) for name, (price, n) in baselines.items()}
    runs |= {
        "jaxis, crude": (crude, many),
        "jaxis, crude, in jit": (jax.jit(crude), many),
        "jaxis, paper": (paper, many),
    }
    times = best_times(*(call for call, _ in runs.values()))
    costs = {name: 1e9 * time / n for (name, (_, n)), time in zip(runs.items(), times, strict=True)}
    rows = [(name, cost, cost / costs["jaxis, crude"]) for name, cost in costs.items()]
    report("Table 1's Asian", ["contender", "ns a path", "over crude jaxis"], rows)
    print("First call, with compilation: crude {:.1f} s, paper {:.1f} s".format(*first_calls))


def seven_contracts():
    """The error of "auto" is its scatter over keys, not its own error bar."""
    rows, n_paths = [], 2**20
    for case in middle_strikes():
        jax.clear_caches()
        crude, auto = (pricer(case, n_paths=n_paths, method=method) for method in (CRUDE, "auto"))
        first_call = once(auto)[0]
        numba_time, crude_time, auto_time = best_times(
            partial(crude_numba.price, case, n_paths), crude, auto, repeats=3
        )
        scatter = np.var([float(auto(seed).value) for seed in range(N_KEYS)], ddof=1)
        gain = crude_numba.price(case, 4 * n_paths)[1] / n_paths / scatter
        costs = [1e9 * time / n_paths for time in (numba_time, crude_time, auto_time)]
        ratios = [numba_time / crude_time, gain, gain * numba_time / auto_time]
        rows.append([case["id"], *costs, first_call - auto_time, *ratios])
    rows.append(["geometric mean", *gmean([row[1:] for row in rows])])
    header = [
        "contract",
        "Numba ns",
        "crude ns",
        "auto ns",
        "compile s",
        "crude speed",
        "auto variance",
        "auto time to accuracy",
    ]
    report("The seven contracts at 2^20 paths; the last three columns are gains over Numba", header, rows)
