import jax
import pytest

from jaxis.demo.flags import compile_quickly

compile_quickly()
jax.config.update("jax_num_cpu_devices", 4)


@pytest.fixture
def x64():
    with jax.enable_x64():
        yield


@pytest.fixture(scope="module", autouse=True)
def _release_programs():
    """Each compiled kernel holds memory maps, and a process may only have so many."""
    yield
    jax.clear_caches()
