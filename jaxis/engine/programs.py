"""Compiling the engine's programs for a call outside any transformation.

Only an outermost `jit` takes compiler options, and only separate programs can compile side by side.
On a CPU each kernel takes about as long to compile, however little it does. So only a program that
runs over many paths gets the best code.
"""

import contextlib
import functools
import gc
import weakref
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, ThreadPoolExecutor
from typing import Any

import jax

from jaxis.engine.machine import Machine
from jaxis.engine.pilot import LARGEST_ROUND

Options = tuple[tuple[str, Any], ...]
Compiler = Callable[[Callable[..., Any], Options], Callable[..., Any]]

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
FOR_MANY_PATHS: Options = (*_EVERYWHERE, ("xla_disable_hlo_passes", f"{_HOISTING},{_THREADS}"))
FOR_FEW_PATHS: Options = (*_HASTY, ("xla_backend_optimization_level", 1))
FOR_NO_PATHS: Options = (*_HASTY, ("xla_backend_optimization_level", 0))

# JAX keeps this trace for as long as it keeps the programs for the same arguments.
_signature = jax.jit(lambda *arguments: ())
_rehearsed: weakref.WeakSet[Any] = weakref.WeakSet()


def for_pilot(n_paths: int) -> Options:
    """Hasty code compiles in half the time, and runs in up to three times as long."""
    return FOR_FEW_PATHS if n_paths <= LARGEST_ROUND else FOR_MANY_PATHS


@functools.cache
def _is_known(name: str, value: Any) -> bool:
    """XLA drops options from one version to the next, and refuses those that it does not know."""
    try:
        jax.jit(lambda: (), compiler_options={name: value}).lower().compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True


@functools.cache
def _jit(fn: Callable[..., Any], options: Options) -> Any:
    return jax.jit(fn, compiler_options=dict(option for option in options if _is_known(*option)))


def program(machine: Machine, fn: Callable[..., Any], options: Options) -> Any:
    return _jit(fn, options if machine.on_cpu else ())


def run_programs(steps: Callable[..., Any], arguments: tuple[Any, ...], machine: Machine) -> Any:
    """`steps(*arguments, compiler)`, which only calls programs that gather their results.

    The first time, it is rehearsed on shapes alone, so that all its programs compile at once.
    """
    if (signature := _signature.trace(*arguments).jaxpr) not in _rehearsed:
        with ThreadPoolExecutor() as pool, _collector_paused():
            steps(*arguments, lambda fn, options: functools.partial(_rehearse, pool, machine, fn, options))
        _rehearsed.add(signature)
    return steps(*arguments, functools.partial(program, machine))


@contextlib.contextmanager
def _collector_paused() -> Iterator[None]:
    """Tracing makes many objects and little garbage, and would spend a fifth of its time looking for it."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def _rehearse(pool: Executor, machine: Machine, fn: Callable[..., Any], options: Options, *arguments: Any) -> Any:
    traced = program(machine, fn, options).trace(*arguments)
    pool.submit(traced.lower().compile)  # JAX's settings are per thread, so the tracing stays on this one
    return jax.tree.map(machine.gathered_type, traced.out_info)
