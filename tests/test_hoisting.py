"""A function with its steady part done beforehand is the same function."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxis.runtime.hoisting import hoist


def body(shared, x):
    growth = jnp.exp(shared["rates"] * np.arange(3.0)).sum()
    wide = jnp.broadcast_to(growth, x.shape)
    return {"paths": wide * x + jnp.sqrt(2.0), "steady": growth, "given": shared["rates"], "constant": 7}


def test_only_small_steady_values_are_handed_to_the_body():
    shared, x = {"rates": jnp.array([0.1, 0.2, 0.3]), "unused": jnp.ones(2)}, jnp.arange(8.0)
    hoisted = jax.jit(lambda shared: hoist(body, shared, [x], n_paths=8)[0])(shared)
    assert sorted(leaf.shape for leaf in jax.tree.leaves(hoisted)) == [(), (3,)]
    assert "exp" not in {equation.primitive.name for equation in jax.make_jaxpr(hoisted)(x).eqns}
    result = jax.jit(lambda fn, x: fn(x))(hoisted, x)
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, rtol=1e-6), result, body(shared, x))
