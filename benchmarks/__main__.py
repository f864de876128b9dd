"""Time jaxis beside its baselines, on every core. Run nothing else meanwhile.

python -m benchmarks [section ...]
"""

import argparse

import jax

from benchmarks.scaling import use_every_core

use_every_core()

from benchmarks import (  # noqa: E402
    calibration,
    cold_book,
    costs,
    exercise,
    greeks,
    heston,
    levy,
    paper,
    parts,
    release,
    stochastic_variance,
    tails,
    volatility,
)

SECTIONS = {
    "cold": cold_book.against_numpy,
    "release": release.against_release,
    "table1": paper.table_1,
    "seven": paper.seven_contracts,
    "gradient": costs.gradient,
    "greeks": greeks.against_a_bump,
    "growth": costs.growth,
    "calibration": costs.calibration,
    "dax": calibration.dax_against_quantlib,
    "heston": heston.against_quantlib,
    "volatility": volatility.against_numba,
    "variance": stochastic_variance.against_numba,
    "levy": levy.against_numba,
    "exercise": exercise.against_quantlib,
    "tails": tails.against_specialists_and_numpy,
    "parts": parts.each_part,
}

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
parser.add_argument("sections", nargs="*", metavar="section", help=f"any of {', '.join(SECTIONS)}; by default all")
chosen = parser.parse_args().sections or SECTIONS
if unknown := set(chosen) - set(SECTIONS):
    parser.error(f"no section {unknown.pop()!r}; choose from {', '.join(SECTIONS)}")
print(f"JAX {jax.__version__}, {jax.device_count()} × {jax.devices()[0].device_kind}")
for name in chosen:
    SECTIONS[name]()
