"""Bookkeeping gives one result in NumPy and in a trace."""

import jax
import numpy as np
import pytest

from jaxis.runtime import host
from jaxis.runtime.host import xp


def both_ways(fn, *arguments):
    with host.on_host():
        in_numpy = fn(*arguments)
    return in_numpy, jax.jit(fn)(*arguments)


@pytest.mark.parametrize("size", [1, 3, 6, 7])
def test_a_positive_definite_system_is_solved(size):
    rng = np.random.default_rng(size)
    root, solution = rng.standard_normal((size, 2 * size)), rng.standard_normal(size)
    matrix = root @ root.T
    for found in both_ways(host.solve, np.float32(matrix), np.float32(matrix @ solution)):
        np.testing.assert_allclose(found, solution, atol=1e-4)


@pytest.mark.parametrize(("left", "right"), [((3,), (3, 4)), ((2, 5, 3), (3, 4)), ((0,), (0, 2)), ((3,), (3, 5000))])
def test_small_and_large_products(left, right):
    left, right = (np.random.default_rng(0).standard_normal(shape, np.float32) for shape in (left, right))
    for product in both_ways(host.matmul, left, right):
        np.testing.assert_allclose(product, left @ right, atol=1e-5)


def test_a_loop_keeps_the_types_and_shapes_of_what_it_carries():
    def run(state):
        def step(state):
            count, is_odd, table, long = state
            return count + 1, ~is_odd, 2 * table, long + table[0, 0]

        return host.while_loop(lambda state: state[0] < 2**24 + 3, step, state)

    start = np.int32(2**24), np.False_, np.ones((2, 3), np.float32), np.zeros(1000, np.float32)
    expected = np.int32(2**24 + 3), np.True_, np.full((2, 3), 8, np.float32), np.full(1000, 7, np.float32)
    for last in both_ways(run, start):
        for found, wanted in zip(last, expected, strict=True):
            np.testing.assert_array_equal(found, wanted, strict=True)


def test_on_demand_gives_each_name_its_own_result():
    def run(x):
        total = host.on_demand(xp.sum, {"once": x, "twice": 2 * x})
        return [total("twice"), total("once")]

    for totals in both_ways(run, np.ones(3, np.float32)):
        assert totals == [6, 3]
