"""The functions that the host compiles one by one, each with the effort that it repays.

Only an outermost `jit` takes compiler options. On a CPU each kernel takes about as long to compile,
however little it does, so only a program that runs over many paths gets the best code.
"""

import contextlib
import functools
import gc
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Generic, ParamSpec, TypeVar

import jax

from jaxis.runtime import host
from jaxis.runtime.machine import default_platform
from jaxis.runtime.threads import stop_if_abandoned

Options = tuple[tuple[str, bool | int | str], ...]
_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")

_EVERYWHERE: Options = (
    ("xla_cpu_prefer_vector_width", 512),  # by default, XLA leaves half of an AVX-512 register idle
    ("xla_llvm_disable_expensive_passes", True),
    ("xla_cpu_parallel_codegen_split_count", 4),
)
# Hoisting only splits off further kernels, and threads cost more than they gain on a block that fits the cache.
_HOISTING, _THREADS = "while-loop-invariant-code-motion", "cpu-parallel-task-assigner"
_HASTY: Options = (
    *_EVERYWHERE,
    ("xla_disable_hlo_passes", _HOISTING),
    ("xla_cpu_use_fusion_emitters", False),
    ("xla_cpu_opt_preset", "CPU_OPT_PRESET_FAST_COMPILE"),
)
FOR_MANY_PATHS: Options = (
    *_EVERYWHERE,
    ("xla_disable_hlo_passes", f"{_HOISTING},{_THREADS}"),
    ("xla_backend_optimization_level", 2),
)
FOR_FEW_PATHS: Options = (*_HASTY, ("xla_backend_optimization_level", 1))
FOR_NO_PATHS: Options = (*_HASTY, ("xla_backend_optimization_level", 0))


@functools.cache
def _accepted(options: Options) -> Options:
    """XLA drops options from one version to the next, and refuses those that it does not know."""
    try:
        jax.jit(lambda: (), compiler_options=dict(options)).lower().compile()
    except jax.errors.JaxRuntimeError:
        return () if len(options) == 1 else tuple(option for option in options if _accepted((option,)))
    return options


class Program(Generic[_Arguments, _Result]):
    """`fn` under `jit`. The host compiles it by itself; in a trace it is a part of the caller's program."""

    def __init__(self, fn: Callable[_Arguments, _Result], options: Options) -> None:
        @functools.wraps(fn)
        def body(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> _Result:
            with host.traced():
                return fn(*args, **kwargs)

        self._plain, self._lock = jax.jit(body), threading.Lock()
        self._for_cpu = functools.cache(lambda: jax.jit(body, compiler_options=dict(_accepted(options))))

    def _jitted(self) -> jax.stages.Wrapped:
        if not (host.is_on_host() and default_platform() == "cpu"):
            return self._plain
        with self._lock:  # or two threads could each make a `jit`, and each compile it
            return self._for_cpu()

    def __call__(self, *args: _Arguments.args, **kwargs: _Arguments.kwargs) -> _Result:
        """On the host, the result is NumPy."""
        return host.fetch(self.on_device(*args, **kwargs))

    def on_device(self, *args: _Arguments.args, **kwargs: _Arguments.kwargs) -> _Result:
        """The result stays where it was computed."""
        stop_if_abandoned()
        return self._jitted()(*args, **kwargs)

    def trace(self, *args: _Arguments.args, **kwargs: _Arguments.kwargs) -> jax.stages.Traced:
        """JAX keeps its `jaxpr` for as long as it keeps the program."""
        return self._jitted().trace(*args, **kwargs)

    def compile_ahead(self, *args: _Arguments.args, **kwargs: _Arguments.kwargs) -> Future[None]:
        """Compile on another thread, while this one traces what else the call needs. Wait before calling it."""
        lowered = self.trace(*args, **kwargs).lower()  # JAX's settings are per thread, so this stays on the caller's

        def compile_into_cache() -> None:
            lowered.compile()

        pool = ThreadPoolExecutor(1)
        future = pool.submit(compile_into_cache)
        pool.shutdown(wait=False)
        return future


def program(options: Options) -> Callable[[Callable[_Arguments, _Result]], Program[_Arguments, _Result]]:
    return lambda fn: Program(fn, options)


@contextlib.contextmanager
def collector_paused() -> Iterator[None]:
    """Tracing makes many objects and little garbage, and would spend a fifth of its time looking for it."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()
