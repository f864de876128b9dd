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
def _price_and_variances(key: jax.Array, model: Any, option: Any) -> tuple[jaxis.Estimate, jax.Array]:
    """A mode's second moment is the least of `exp(u_n)`. One pilot serves them all, which saves compilations."""
    tuning = jaxis.tune(key, model, option, method=jaxis.Method(), n_paths=_N_PATHS)
    estimate = jaxis.price(key, model, option, method=jaxis.Method(), n_paths=_N_PATHS, proposal=tuning.proposal)
    pilot = tuning.pilot
    is_drift = np.arange(len(pilot.start)) < model.n_assets

    def least(moves: jax.Array) -> jax.Array:
        is_free = jnp.where(is_drift, moves[0], moves[1])
        lower = jnp.where(is_free, jnp.where(is_drift, -jnp.inf, 0.0), pilot.start)
        upper = jnp.where(is_free, jnp.inf, pilot.start)
        return jnp.exp(jaxis.newton(lambda x: jaxis.u_n(x, pilot), pilot.start, lower=lower, upper=upper).value)

    return estimate, jax.lax.map(least, jnp.array(list(_MODES.values()))) - estimate.value**2


def _arguments(case: dict[str, Any]) -> tuple[Any, ...]:
    return jax.random.key(0), build(case["model"]), build(case["option"])


def _digits(variance: Any) -> str:
    return np.format_float_positional(float(variance), precision=3, fractional=False, trim="-")


def row(case: dict[str, Any]) -> list[str]:
    key, model, option = _arguments(case)
    estimate, variances = jax.device_get(_price_and_variances(key, model, option))
    name = f"{case['id'][len('table')]}  {type(option).__name__}, {type(model).__name__}"
    name += f", {model.n_assets} assets" * (model.n_assets > 1)
    return [name, f"{option.strike:g}", with_error(estimate.value, estimate.stderr), *map(_digits, variances)]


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
    bar = tqdm(total=len(cases) + 1, desc="Compiling and pricing", unit=" prices", leave=False)
    with bar, ThreadPoolExecutor(os.cpu_count()) as pool:
        by_auto = pool.submit(jaxis.price, *_arguments(cases[0]), n_paths=_N_PATHS)  # all seven would take a minute
        by_auto.add_done_callback(lambda _: bar.update())
        rows = sorted(row for rows in pool.map(lambda batch: _rows(batch, bar), batches) for row in rows)
    print(f"The contracts of arXiv 1307.2218 by its method, from {_N_PATHS:,} paths each.")
    print("The last four columns are variances, paths times the squared error, by what is tuned.\n")
    print(text_table(["table", "strike", "price ± stderr", *_MODES], rows))
    best = by_auto.result()
    price, variance = with_error(best.value, best.stderr), _digits(best.variance)
    print(f'\nThe default method, "auto", goes further: table 1 is {price}, with a variance of {variance}.')
