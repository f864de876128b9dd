"""The paper's seven contracts at the middle strike: the price, and the variance of each method."""

import argparse
import os
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from tqdm import tqdm

import jaxis
from jaxis.core.display import text_table, with_error
from jaxis.demo.cases import build, middle_strikes
from jaxis.demo.flags import compile_quickly

_N_PATHS = 2**17
_MODES = {"crude": (False, False), "drift": (True, False), "intensity": (False, True), "both": (True, True)}


@jax.jit
def _second_moments(key: jax.Array, model: Any, option: Any) -> jax.Array:
    """The least of `exp(u_n)` in each mode. One pilot serves them all, which saves four compilations."""
    pilot = jaxis.tune(key, model, option, method=jaxis.Method(), n_paths=_N_PATHS).pilot
    is_drift = np.arange(len(pilot.start)) < model.n_assets

    def least(moves: jax.Array) -> jax.Array:
        is_free = jnp.where(is_drift, moves[0], moves[1])
        lower = jnp.where(is_free, jnp.where(is_drift, -jnp.inf, 0.0), pilot.start)
        upper = jnp.where(is_free, jnp.inf, pilot.start)
        return jnp.exp(jaxis.newton(lambda x: jaxis.u_n(x, pilot), pilot.start, lower=lower, upper=upper).value)

    return jax.lax.map(least, jnp.array(list(_MODES.values())))


def row(case: dict[str, Any]) -> list[str]:
    key, model, option = jax.random.key(0), build(case["model"]), build(case["option"])
    best = jaxis.price(key, model, option, n_paths=_N_PATHS)
    variances = [*(np.asarray(_second_moments(key, model, option)) - float(best.value) ** 2), float(best.variance)]
    name = f"{case['id'][len('table')]}  {type(option).__name__}, {type(model).__name__}"
    name += f", {model.n_assets} assets" * (model.n_assets > 1)
    digits = [np.format_float_positional(v, precision=3, fractional=False, trim="-") for v in variances]
    return [name, f"{option.strike:g}", with_error(best.value, best.stderr), *digits]


def _rows(cases: list[dict[str, Any]], bar: Any) -> list[list[str]]:
    rows = []
    for case in cases:
        rows.append(row(case))
        bar.update()
    return rows


def main() -> None:
    argparse.ArgumentParser(prog="python -m jaxis", description=__doc__).parse_args()
    compile_quickly()
    cases = middle_strikes()
    # Compiling is most of the work, so it runs in threads: the longest first, and the two baskets,
    # which share their programs, together.
    batches = [cases[6:], cases[5:6], cases[3:5], *([case] for case in cases[:3])]
    bar = tqdm(total=len(cases), desc="Compiling and pricing", unit=" contracts", leave=False)
    with bar, ThreadPoolExecutor(os.cpu_count()) as pool:
        rows = sorted(row for rows in pool.map(lambda batch: _rows(batch, bar), batches) for row in rows)
    print(f"The contracts of arXiv 1307.2218, from {_N_PATHS:,} paths each.")
    print('The price is by "auto". The last five columns are variances: paths times the squared error.\n')
    print(text_table(["table", "strike", "price ± stderr", *_MODES, "auto"], rows))
