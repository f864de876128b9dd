"""JAX's strictest settings, which a user may have turned on."""

import contextlib
import gc

import jax


@contextlib.contextmanager
def strictest_settings():
    gc.freeze()  # looking for leaks walks every object, the other tests' too
    with (
        jax.numpy_rank_promotion("raise"),
        jax.numpy_dtype_promotion("strict"),
        jax.checking_leaks(),
        jax.transfer_guard("disallow"),
    ):
        yield
    gc.unfreeze()
