"""The demo's table: the paper's variances, with that of `"auto"` beside them."""

import argparse
from typing import Any

import jax
from tqdm import tqdm

import jaxis
from jaxis.core.display import text_table, with_error
from jaxis.demo.cases import build, middle_strikes

_N_PATHS = 2**17
_MODES = {"crude": (), "drift": ("drift",), "intensity": ("intensity",), "both": ("drift", "intensity")}


def _row(case: dict[str, Any], key: jax.Array) -> list[str]:
    model, option = build(case["model"]), build(case["option"])
    variances = [
        jaxis.price(key, model, option, n_paths=_N_PATHS, method=jaxis.Method(tilt=tilt)).variance
        for tilt in _MODES.values()
    ]
    best = jaxis.price(key, model, option, n_paths=_N_PATHS)
    return [
        case["id"],
        with_error(best.value, best.stderr),
        *(f"{v:.4g}" for v in (*variances, best.variance)),
    ]


def main() -> None:
    argparse.ArgumentParser(prog="python -m jaxis", description=__doc__).parse_args()
    rows = [_row(case, jax.random.key(0)) for case in tqdm(middle_strikes())]
    print(text_table(["contract", "price", *_MODES, "auto"], rows))
