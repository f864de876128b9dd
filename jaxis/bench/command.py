"""Check the prices of arXiv 1307.2218 on this machine, and then time jaxis beside plain JAX."""

import argparse
import functools
from typing import Any

import jax
import numpy as np
from tqdm import tqdm

import jaxis
from jaxis.bench.plain_jax import plain_pricer
from jaxis.bench.timing import best_times, mesh, once, report
from jaxis.core.display import with_error
from jaxis.demo.cases import build, paper_cases

_N_TABLES = 7
_PATHS_ON_A_CPU, _PATHS_ON_AN_ACCELERATOR = 2**20, 2**26
_SHARE_FOR_PLAIN_JAX = 16  # it is slower, so it runs this many times fewer paths
_Case = dict[str, Any]


def _price(case: _Case, seed: int = 0, **settings: Any) -> jaxis.Estimate:
    devices = mesh() if jax.device_count() > 1 else None
    return jaxis.price(jax.random.key(seed), build(case["model"]), build(case["option"]), mesh=devices, **settings)


def check_prices(cases: list[_Case]) -> bool:
    """Whether each is ok, and within the reference's own tolerance plus four standard errors."""
    rows, all_agree = [], True
    for case in tqdm(cases, desc="Checking prices", leave=False):
        estimate = _price(case)
        agrees = bool(estimate.ok & (abs(estimate.value - case["price"]) <= case["tolerance"] + 4 * estimate.stderr))
        reference = with_error(case["price"], case["tolerance"])
        rows.append([case["id"], with_error(estimate.value, estimate.stderr), reference, "yes" if agrees else "NO"])
        all_agree &= agrees
    report('The paper\'s contracts, by "auto"', ["contract", "jaxis", "reference", "agree"], rows)
    return all_agree


def _speeds(case: _Case, n_paths: int) -> list[str | float]:
    crude, auto = (functools.partial(_price, case, n_paths=n_paths, method=m) for m in (jaxis.Method(tilt=()), "auto"))
    counts = np.array([float(once(call)[1].n_paths) for call in (crude, auto)])
    if case["model"]["type"] != "Merton":
        return [case["id"], "", *(counts / best_times(crude, auto, repeats=3) / 1e6), "", ""]
    n_plain = max(n_paths // _SHARE_FOR_PLAIN_JAX, 2)
    speeds = np.append(n_plain, counts) / best_times(plain_pricer(case, n_plain), crude, auto, repeats=3)
    variance_gain = case["variance"]["crude"] / np.mean([float(auto(seed).variance) for seed in range(4)])
    return [case["id"], *speeds / 1e6, speeds[1] / speeds[0], variance_gain * speeds[2] / speeds[0]]


def time_paths(cases: list[_Case], n_paths: int) -> None:
    report(
        f"Millions of paths a second at {n_paths:,} paths, and jaxis's gains over plain JAX. Compiling is left out.\n"
        "Plain JAX runs on one device, and has no exact scheme for BNS (tables 2 and 7).",
        ["contract", "plain JAX", "crude", '"auto"', "crude speed", '"auto" time to accuracy'],
        [_speeds(case, n_paths) for case in tqdm(cases, desc="Timing", leave=False)],
    )


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m jaxis.bench", description=__doc__)
    tables = range(1, _N_TABLES + 1)
    parser.add_argument("--tables", type=int, nargs="+", choices=tables, default=tables, help="of the paper")
    parser.add_argument("--paths", type=int, help="of each timed run; by default 2^20 on a CPU, and else 2^26")
    chosen = parser.parse_args(arguments)
    if chosen.paths is not None and chosen.paths < 2:
        parser.error(f"--paths must be at least 2, got {chosen.paths}")
    device = jax.devices()[0]
    print(f"jaxis {jaxis.__version__}, JAX {jax.__version__}, {jax.device_count()} x {device.device_kind}")
    cases = [case for case in paper_cases() if int(case["id"][len("table")]) in chosen.tables]
    if not check_prices(cases):
        parser.exit(1, "A price is wrong on this machine, so nothing was timed. Please report the table above.\n")
    time_paths(cases[1::3], chosen.paths or (_PATHS_ON_A_CPU if device.platform == "cpu" else _PATHS_ON_AN_ACCELERATOR))
