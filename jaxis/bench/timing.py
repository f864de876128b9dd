"""Timing calls that may run on a device, and printing the results."""

import time
from collections.abc import Callable, Iterable, Sequence
from typing import TypeVar

import jax
import numpy as np

from jaxis.core.display import text_table

_Result = TypeVar("_Result")


def mesh(n_devices: int | None = None) -> jax.sharding.Mesh:
    return jax.sharding.Mesh(np.array(jax.devices()[:n_devices]), "paths")


def once(call: Callable[[], _Result]) -> tuple[float, _Result]:
    started = time.perf_counter()
    result = jax.block_until_ready(call())
    return time.perf_counter() - started, result


def best_times(*calls: Callable[[], object], repeats: int = 5) -> np.ndarray:
    """The best time of each call, after a warm-up. They take turns, so that a slow spell hits all alike."""
    times = [[once(call)[0] for call in calls] for _ in range(repeats + 1)]
    return np.min(times[1:], axis=0)


def report(title: str, header: Sequence[str], rows: Iterable[Iterable[str | float]]) -> None:
    def cell(value: str | float) -> str:
        if isinstance(value, str):
            return value
        return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"

    print(f"\n{title}\n{text_table(header, [[cell(value) for value in row] for row in rows])}", flush=True)
