"""What the benchmark's sections share."""

import time

import jax
import numpy as np

from jaxis.core.display import text_table


def mesh(n_devices=None):
    return jax.sharding.Mesh(np.array(jax.devices()[:n_devices]), "paths")


def once(call):
    started = time.perf_counter()
    result = jax.block_until_ready(call())
    return time.perf_counter() - started, result


def best_times(*calls, repeats=5):
    """The best time of each call, after a warm-up. They take turns, so that a slow spell hits all alike."""
    times = [[once(call)[0] for call in calls] for _ in range(repeats + 1)]
    return np.min(times[1:], axis=0)


def report(title, header, rows):
    def cell(value):
        if isinstance(value, str):
            return value
        return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"

    print(f"\n{title}\n{text_table(header, [[cell(value) for value in row] for row in rows])}", flush=True)
