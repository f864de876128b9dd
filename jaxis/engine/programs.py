"""Compiling the engine's programs for a call outside any transformation.

Only an outermost `jit` takes compiler options, and only separate programs can compile side by side.
"""

import functools
import weakref
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax

from jaxis.engine.machine import Machine

Options = tuple[tuple[str, Any], ...]

# XLA leaves half of an AVX-512 register idle by default. The passes and splits left out gain nothing here.
TO_RUN_FAST: Options = (
    ("xla_cpu_prefer_vector_width", 512),
    ("xla_llvm_disable_expensive_passes", True),
    ("xla_cpu_parallel_codegen_split_count", 4),
)
TO_COMPILE_FAST: Options = (*TO_RUN_FAST, ("xla_backend_optimization_level", 1), ("xla_cpu_use_fusion_emitters", False))

_compiled: weakref.WeakSet[Any] = weakref.WeakSet()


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


def program(fn: Callable[..., Any], machine: Machine, options: Options = TO_RUN_FAST) -> Any:
    return _jit(fn, options if machine.on_cpu else ())


def chain(first: Any, arguments: tuple[Any, ...], second: Any, others: tuple[Any, ...], machine: Machine) -> Any:
    """`second(*others, first(*arguments))`. The first time, the two compile at once."""
    traced = first.trace(*arguments)
    if traced.jaxpr not in _compiled:
        between = jax.tree.map(machine.gathered_type, traced.out_info)
        with ThreadPoolExecutor(1) as pool:
            # JAX's settings are per thread, so only the compiling itself leaves this one.
            pool.submit(traced.lower().compile)
            second.lower(*others, between).compile()
        _compiled.add(traced.jaxpr)
    return second(*others, first(*arguments))
