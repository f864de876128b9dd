"""A progress bar with the running estimate."""

import time
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxis.core.display import with_error
from jaxis.engine.run import Run
from jaxis.engine.schedule import Schedule
from jaxis.engine.settings import Job

_SECONDS_A_STRETCH = 0.2


class Bar:
    """Opens at the first update and closes at the last, so a compiled program can reuse it."""

    def __init__(self, schedule: Schedule) -> None:
        self._sweep = schedule.sweep
        self._bar: Any = None

    def update(self, sweeps: Any, planned: Any, value: Any, stderr: Any, is_finished: Any) -> None:
        from tqdm.auto import tqdm  # slow to import, and seldom needed

        if self._bar is None:
            self._bar = tqdm(unit=" paths", unit_scale=True)
        self._bar.total = int(sweeps if is_finished else planned) * self._sweep
        self._bar.update(int(sweeps) * self._sweep - self._bar.n)
        self._bar.set_postfix_str(with_error(value, stderr))
        if is_finished:
            self.close()

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
        self._bar = None


def follow(job: Job, run: Run, step: Callable[[Run, Any], tuple[Run, Any]]) -> Run:
    """Advance from the host in short stretches. Between them Python runs, and so hears Ctrl-C."""
    bar, stretch = Bar(job.schedule), job.schedule.depth
    try:
        while not run.is_finished:
            started = time.perf_counter()
            run, news = step(run, np.int32(stretch))
            bar.update(*news)
            if time.perf_counter() - started < _SECONDS_A_STRETCH / 2:
                stretch = min(2 * stretch, 2**24)
    finally:
        bar.close()
    return run
