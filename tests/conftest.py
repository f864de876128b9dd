import gc

import jax
import pytest
from jax.experimental.compilation_cache import compilation_cache

from jaxis.demo.flags import compile_quickly
from jaxis.runtime.promotion import standard_promotion

compile_quickly()
jax.config.update("jax_num_cpu_devices", 4)
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_numpy_dtype_promotion", "strict")
gc.set_threshold(100_000)  # tracing makes so many objects that the default costs a tenth of the run


@pytest.fixture
def x64():
    with jax.enable_x64():
        yield


@pytest.fixture
def internals():
    """For tests that call below the entry points, which set the rules of promotion for jaxis's own code."""
    with standard_promotion():
        yield


@pytest.fixture(scope="session", autouse=True)
def _share_programs_between_files(tmp_path_factory, worker_id):
    own = tmp_path_factory.getbasetemp()
    jax.config.update("jax_compilation_cache_dir", str((own if worker_id == "master" else own.parent) / "programs"))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.2)
    compilation_cache.reset_cache()  # collecting the tests has already compiled, with no cache


@pytest.fixture(scope="module", autouse=True)
def _release_programs():
    """Each compiled kernel holds memory maps, and a process may only have so many."""
    yield
    jax.clear_caches()
