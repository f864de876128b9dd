"""The paper's seven contracts at the middle strike: the price, and the variance of each method."""

import argparse
import os
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np
from tqdm import tqdm

import jaxis
from jaxis.core.display import text_table, with_error
from jaxis.demo.cases import build, middle_strikes
from jaxis.demo.flags import compile_quickly
from jaxis.runtime import host
from jaxis.tuning.objective import minimise

_N_PATHS = 2**17
_MODES = {"crude": (), "drift": ("drift",), "intensity": ("intensity",), "both": ("drift", "intensity")}


def _second_moments(pilot: jaxis.Pilot) -> list[float]:
    """A mode's is the least of `exp(u_n)` over its own parameters. One pilot serves them all, which saves compiling."""
    with host.on_host():
        pilot, moments = host.fetch(pilot), []
        start, (lower, upper) = pilot.start, pilot.space.bounds(pilot.n_paths)
        for kinds in _MODES.values():
            is_free = pilot.space.is_kind(*kinds)
            bounds = host.xp.where(is_free, lower, start), host.xp.where(is_free, upper, start)
            moments.append(float(np.exp(minimise(pilot, start, bounds).value)))
        return moments


def _digits(variance: float) -> str:
    return np.format_float_positional(variance, precision=3, fractional=False, trim="-")


def row(case: dict[str, Any]) -> list[str]:
    key, model, option = jax.random.key(0), build(case["model"]), build(case["option"])
    estimate = jaxis.price(key, model, option, n_paths=_N_PATHS)
    pilot = jaxis.tune(key, model, option, method=jaxis.Method(), n_paths=_N_PATHS).pilot
    variances = [moment - float(estimate.value) ** 2 for moment in _second_moments(pilot)] + [float(estimate.variance)]
    name = f"{case['id'][len('table')]}  {type(option).__name__}, {type(model).__name__}"
    name += f", {model.n_assets} assets" * (model.n_assets > 1)
    return [name, f"{option.strike:g}", with_error(estimate.value, estimate.stderr), *map(_digits, variances)]


def _rows(cases: list[dict[str, Any]], bar: tqdm) -> list[list[str]]:
    rows = []
    for case in cases:
        rows.append(row(case))
        bar.update()
    return rows


def main() -> None:
    argparse.ArgumentParser(prog="python -m jaxis", description=__doc__).parse_args()
    compile_quickly()
    cases = middle_strikes()
    # Compiling is most of the work, so it runs in threads. Contracts on one kind of model share programs.
    batches = [[cases[index] for index in batch] for batch in ((6, 1, 0, 2), (5, 3, 4))]
    bar = tqdm(total=len(cases), desc="Compiling and pricing", unit=" contracts", leave=False)
    with bar, ThreadPoolExecutor(os.cpu_count()) as pool:
        rows = sorted(row for rows in pool.map(lambda batch: _rows(batch, bar), batches) for row in rows)
    print(f'The contracts of arXiv 1307.2218, priced by "auto" from {_N_PATHS:,} paths each.')
    print('Then come variances, paths times the squared error: by what the paper\'s method tunes, and by "auto".\n')
    print(text_table(["table", "strike", "price ± stderr", *_MODES, "auto"], rows))
