"""XLA settings for programs that compile much and run little: the demo and the tests."""

import os

import jax


def compile_quickly() -> None:
    """Roughly halve the compile time, at some cost in speed. Call it before JAX starts a back end."""
    flags = "--xla_backend_optimization_level=1"
    if jax.__version_info__ < (0, 11):
        flags += " --xla_cpu_use_fusion_emitters=false"
    os.environ["XLA_FLAGS"] = f"{flags} {os.environ.get('XLA_FLAGS', '')}"
