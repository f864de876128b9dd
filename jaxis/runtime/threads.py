"""Independent runs from the host, side by side: while one waits for its paths, another does its bookkeeping."""

import contextlib
import contextvars
import os
import threading
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import CancelledError, ThreadPoolExecutor
from typing import TypeVar

import jax

from jaxis.runtime.promotion import standard_promotion

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")

_MOST_THREADS = 16  # more would only queue for Python's lock
_abandoned: contextvars.ContextVar[threading.Event | None] = contextvars.ContextVar("abandoned", default=None)


def stop_if_abandoned() -> None:
    """Only the main thread hears Ctrl-C, so the others ask between two programs."""
    if (event := _abandoned.get()) is not None and event.is_set():
        raise CancelledError


def free_cores() -> int:
    """Within `side_by_side`, the other cores have items of their own."""
    if _abandoned.get() is not None:
        return 1
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return min(cores, _MOST_THREADS)


def side_by_side(
    fn: Callable[[_Item], _Result], items: Iterable[_Item], is_serial: bool
) -> Generator[_Result, None, None]:
    """`map(fn, items)` on all cores, unless `is_serial`. Closing it stops what is still running.

    A thread takes each item as soon as it is made.

    JAX's settings belong to a thread. The usual ones are handed on, and under any other it all stays on this thread.
    """
    cores = free_cores()
    n_threads, event = min(cores + 1, _MOST_THREADS), threading.Event()
    has_x64, device = jax.enable_x64.value, jax.default_device.value

    @contextlib.contextmanager
    def usual_settings() -> Iterator[None]:
        with jax.enable_x64(has_x64), jax.default_device(device), jax.transfer_guard("allow"), standard_promotion():
            yield

    @usual_settings()
    def settings() -> object:
        return dict(jax.config.values), jax.sharding.get_abstract_mesh()

    @usual_settings()
    def run(item: _Item) -> _Result:
        _abandoned.set(event)
        return fn(item)

    pool = ThreadPoolExecutor(n_threads)
    try:
        is_worth_it = not is_serial and cores > 1 and pool.submit(settings).result() == settings()
        yield from pool.map(run, items) if is_worth_it else map(fn, list(items))
    finally:
        event.set()
        pool.shutdown(wait=False, cancel_futures=True)
