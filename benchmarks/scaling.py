"""How time and memory grow with paths, dates, assets and devices, on whatever devices there are.

    python -m benchmarks.scaling --output scaling.csv

On a CPU each core becomes a device. On several hosts, pass `--distributed` and run it on each.
"""

import argparse
import csv
import functools
import os
import sys
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax

import jaxis
from jaxis.bench.timing import best_times, mesh, once

METHODS = {"crude": jaxis.Method(tilt=()), "paper": jaxis.Method(), "auto": "auto"}


class Case(NamedTuple):
    study: str
    paths: int
    dates: int
    assets: int
    devices: int


def contract(dates, assets):
    """A down-and-out basket under Merton with a systemic source: it reads every date and asset."""
    systemic = jaxis.NormalJumps(0.5, -0.05, 0.1)
    jumps = {"jump_intensity": 1, "jump_mean": -0.05, "jump_std": 0.1, "systemic": systemic}
    model = jaxis.Merton(spot=[100] * assets, rate=0.05, sigma=0.2, correlation=0.3, **jumps)
    return model, jaxis.Barrier(strike=100, lower=40, weights=1 / assets, maturity=1, n_steps=dates)


def cases(paths: int, small: bool) -> Iterator[Case]:
    most = jax.device_count()
    counts = sorted({most, *(2**k for k in range(most.bit_length()))})
    counts = counts if jax.process_count() == 1 else [most]  # every host must have a device in the mesh
    base = Case("", paths, 12, 1, most)
    yield from (base._replace(study="paths", paths=paths * k) for k in ((1, 4) if small else (1, 4, 16)))
    yield from (base._replace(study="dates", dates=k) for k in ((12, 48) if small else (12, 48, 120, 252)))
    yield from (base._replace(study="assets", assets=k) for k in ((1, 4) if small else (1, 4, 10, 40)))
    yield from (base._replace(study="strong", paths=16 * paths, devices=k) for k in counts)
    yield from (base._replace(study="weak", paths=16 * paths * k // most, devices=k) for k in counts)


def compile_case(method: str, paths: int, dates: int, assets: int, devices: int) -> tuple[Callable, dict]:
    """The run, and what can be told without timing it. Peak memory is what the program asks of one device."""
    arguments = jax.random.key(0), *contract(dates, assets)
    price = jax.jit(functools.partial(jaxis.price, n_paths=paths, method=METHODS[method], mesh=mesh(devices)))
    seconds, program = once(lambda: price.lower(*arguments).compile())
    memory, estimate = program.memory_analysis(), program(*arguments)
    return functools.partial(program, *arguments), {
        "compile_seconds": round(seconds, 3),
        "paths_drawn": int(estimate.n_paths),
        "peak_bytes": memory.temp_size_in_bytes + memory.argument_size_in_bytes + memory.output_size_in_bytes,
        "value": float(estimate.value),
        "stderr": float(estimate.stderr),
    }


def study(method: str = "crude", paths: int | None = None, small: bool = False) -> Iterator[dict]:
    """One row for each case."""
    device = jax.devices()[0]
    wanted = list(cases(paths or (2**18 if device.platform == "cpu" else 2**24), small))
    compiled = {size: compile_case(method, *size) for size in dict.fromkeys(case[1:] for case in wanted)}
    times = dict(zip(compiled, best_times(*(run for run, _ in compiled.values()), repeats=4), strict=True))
    for case in wanted:
        seconds, facts = times[case[1:]], compiled[case[1:]][1]
        speed = {"seconds": round(seconds, 6), "paths_per_second": round(facts["paths_drawn"] / seconds)}
        yield {"device": device.device_kind, "method": method, **case._asdict(), **speed, **facts}


def use_every_core() -> None:
    """Must come before JAX starts its back end. It leaves accelerators as they are."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    jax.config.update("jax_num_cpu_devices", cores)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--output", default="scaling.csv")
    parser.add_argument("--method", choices=METHODS, default="crude")
    parser.add_argument("--paths", type=int, help="of the smallest case; by default it follows the back end")
    parser.add_argument("--small", action="store_true", help="fewer and smaller cases")
    parser.add_argument("--distributed", action="store_true", help="call jax.distributed.initialize()")
    arguments = parser.parse_args()
    use_every_core()
    if arguments.distributed:
        jax.distributed.initialize()
    rows = []
    for row in study(arguments.method, arguments.paths, arguments.small):
        print(*row.values(), file=sys.stderr)
        rows.append(row)
    if jax.process_index() == 0:
        with open(arguments.output, "w", newline="") as file:
            writer = csv.DictWriter(file, list(rows[0]))
            writer.writeheader()
            writer.writerows(rows)


if __name__ == "__main__":
    main()
