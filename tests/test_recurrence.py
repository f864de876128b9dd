"""Reverse mode through a loop of unknown length."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxis.runtime.recurrence import sum_of_steps


def stepper(rate):
    return lambda index, state: (jnp.sin(state * rate) + 0.3, state**2 * (index + rate))


@jax.jit
@jax.value_and_grad
def looped(inputs, count):
    return sum_of_steps(stepper(inputs[0]), count, inputs[1:]).sum()


@pytest.mark.parametrize("count", [0, 1, 15, 16, 17, 100])
@pytest.mark.usefixtures("internals")
def test_the_gradient_is_that_of_a_scan(count):
    def scanned(inputs):
        step = stepper(inputs[0])
        return jax.lax.scan(lambda state, index: step(index, state), inputs[1:], jnp.arange(count))[1].sum()

    inputs = jnp.array([0.9, 0.2, -1.5])
    for ours, truth in zip(looped(inputs, count), jax.value_and_grad(scanned)(inputs), strict=True):
        np.testing.assert_allclose(ours, truth, rtol=1e-5)
