"""A user's code means what it means to JAX, with the values that it has at the time of the call."""

from dataclasses import replace
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from flax import nnx
from scipy import stats

import jaxis
from jaxis.pricing.valuation import Valuation
from jaxis.runtime.batching import vmap_last
from tests import exact
from tests.strict import strictest_settings
from tests.support import CALL, CRUDE, KEY, MERTON, assert_agrees

BS = jaxis.BlackScholes(spot=100, rate=0.05, sigma=0.2)
FLAT = replace(BS, rate=0, sigma=0)
TERMS = {}


def black(strike, sigma=0.2, sign=1):
    return exact.black(100, strike * np.exp(-0.05), sigma**2, sign)


def priced(fn, model=BS, **fields):
    return jaxis.price(KEY, model, jaxis.Payoff(fn=fn, maturity=1, **fields), method=CRUDE)


def traced(fn, **fields):
    """The payoff of a flat path at 100, as it would be compiled, and what that program is keyed on."""
    option = Valuation.of(FLAT, jaxis.Payoff(fn=fn, maturity=1, **fields)).option
    return float(option.payoff(jnp.full((2, 1), 100.0))), jax.tree.structure(option)


def test_a_global_a_list_and_a_jitted_function_are_read_on_each_call():
    TERMS.update(cap=None, strikes=[100], vanilla=jax.jit(lambda s, k: jnp.maximum(s - k, 0)))

    def payoff(path):
        total = sum(TERMS["vanilla"](path[-1, 0], strike) for strike in TERMS["strikes"])
        return total if TERMS["cap"] is None else jnp.minimum(total, TERMS["cap"])

    assert_agrees(priced(payoff), black(100), max_stderr=0.05)
    TERMS["cap"] = 10
    assert_agrees(priced(payoff), black(100) - black(110), max_stderr=0.02)
    TERMS["cap"] = None
    TERMS["strikes"].append(110)
    assert_agrees(priced(payoff), black(100) + black(110), max_stderr=0.08)
    TERMS.update(strikes=[100], vanilla=jax.jit(lambda s, k: jnp.maximum(k - s, 0)))
    assert_agrees(priced(payoff), black(100, sign=-1), max_stderr=0.03)


def test_tables_classes_and_long_lists_are_read_on_each_call():
    class Terms:
        strike = 1.0

    terms, table, curve = Terms(), pd.DataFrame({"name": ["a"], "bonus": [0.0]}), [0.0] * 100

    def constant(path):
        return terms.strike + table.at[0, "bonus"] + curve[99]

    seen = [traced(constant)]
    Terms.strike = 2.0
    seen.append(traced(constant))
    table.at[0, "bonus"] = 1.0
    seen.append(traced(constant))
    curve[99] = 1.0
    seen.append(traced(constant))
    assert [value for value, _ in seen] == [1, 2, 3, 4]
    assert len({key for _, key in seen}) == 4
    assert traced(constant) == seen[-1]


def test_a_changed_derivative_rule_is_another_program():
    def with_slope(slope):
        rounded = jax.custom_jvp(lambda x: jnp.round(x))
        rounded.defjvps(lambda change, _, x: slope * change)
        return traced(lambda path: rounded(path[-1, 0]))[1]

    assert with_slope(1.0) == with_slope(1.0) != with_slope(2.0)


class GlobalVolatility(jaxis.GaussianModel):
    def steps(self, times):
        lengths = jnp.diff(times, prepend=0.0)
        return jaxis.GaussianSteps((self.rate - TERMS["sigma"] ** 2 / 2) * lengths, TERMS["sigma"] * jnp.sqrt(lengths))


def test_a_models_global_is_read_on_each_call_and_has_a_derivative():
    def priced_at(sigma):
        TERMS["sigma"] = sigma
        return jaxis.price(
            KEY, GlobalVolatility(spot=100, rate=0.05), CALL, method=jaxis.Method(tilt=(), conditioning=True)
        )

    for sigma in (0.2, 0.4):
        assert_agrees(priced_at(sigma), black(100, sigma), max_stderr=1e-4)
    assert jax.grad(lambda sigma: priced_at(sigma).value)(0.4) == pytest.approx(100 * stats.norm.pdf(0.325), rel=1e-4)


class GlobalSize(jaxis.JumpLaw):
    def quantile(self, below, above, tilt):
        return -TERMS["size"] * jnp.log(above)

    def log_mgf(self, s):
        return -jnp.log1p(-s * TERMS["size"])


def test_a_jump_laws_global_is_read_on_each_call_and_has_a_derivative():
    def mean(size):
        TERMS["size"] = size
        return jaxis.expectation(KEY, lambda x: x, jaxis.CompoundPoisson(GlobalSize(3)), continuous=True, method=CRUDE)

    for size in (1.0, 2.0):
        assert_agrees(mean(size), 3 * size, max_stderr=0.015)
    assert jax.grad(lambda size: mean(size).value)(2.0) == pytest.approx(3, abs=0.03)


def test_a_network_that_is_trained_in_place():
    network = nnx.Linear(1, 1, rngs=nnx.Rngs(0))
    for weight in (1.0, 3.0):
        network.kernel[...] = jnp.full((1, 1), weight)
        assert_agrees(priced(lambda path: network(path[-1])[0]), 100 * weight, max_stderr=0.06 * weight)


def test_params_reach_the_payoff_unchanged():
    network = eqx.nn.MLP(1, "scalar", 4, 1, activation=jax.nn.tanh, key=KEY)
    arrays = {
        "mask": np.array([False, True]),
        "key": jax.random.key(3),
        "narrow": jnp.ones(3, jnp.bfloat16),
        "large": np.int32(2**24 + 1),
    }

    def payoff(path, params):
        assert all(params[name].dtype == array.dtype for name, array in arrays.items())
        chosen = jnp.where(params["mask"], path[:, 0], 0.0).sum() + path[params["row"], 0]
        return chosen + jax.random.uniform(params["key"]) + (params["large"] % 2).astype(float) + params["net"](path[0])

    estimate = priced(payoff, FLAT, params=arrays | {"row": 1, "net": network})
    assert estimate.value == pytest.approx(201 + float(jax.random.uniform(arrays["key"]) + network(jnp.full(1, 100.0))))


def test_a_network_in_params_may_be_trained_in_place():
    network = nnx.Linear(1, 1, rngs=nnx.Rngs(0))
    option = jaxis.Payoff(fn=lambda path, network: network(path[-1])[0], params=network, maturity=1)
    network.kernel[...] = jnp.full((1, 1), 2.0)
    assert Valuation.of(FLAT, option).option.payoff(jnp.full((2, 1), 100.0)) == 200


class Terms(NamedTuple):
    notional: float


def test_whole_numbers_do_not_overflow_and_numbers_in_a_named_tuple_are_arguments():
    def thousandfold(path, terms):
        return terms.notional * 1000

    (value, program), (_, another) = (traced(thousandfold, params=Terms(n)) for n in (50_000_000, 0.5))
    assert value == pytest.approx(5e10) and program == another


@pytest.mark.parametrize(
    ("fn", "params", "truth"),
    [
        (lambda path, notionals: notionals[0], np.array([5_000_000_000]), 5e9),
        (lambda path, terms: path[terms["row"], 0] * terms["notional"], {"row": 1, "notional": 5_000_000_000}, 5e11),
        (lambda path, strikes: (path[-1] * strikes**-1).sum(), np.array([50, 200]), 2.5),
        (lambda path, start: jax.lax.fori_loop(0, 2, lambda _, x: x / 2, start), jnp.array(10), 2.5),
    ],
    ids=["large-array", "large-beside-an-index", "negative-power", "carried-by-a-loop"],
)
def test_integers_become_floats_where_they_cannot_serve(fn, params, truth):
    assert traced(fn, params=params)[0] == pytest.approx(truth)


def test_a_law_from_a_mixin_is_the_users_own():
    class Law:
        steps = GlobalVolatility.steps

    class Mixed(Law, jaxis.BlackScholes):
        carry_rate: float = 0.0  # a field may have any likely name

    for TERMS["sigma"] in (0.2, 0.4):
        estimate = jaxis.price(KEY, Mixed(spot=100, rate=0.05, sigma=0.1), CALL, method=CRUDE)
        assert_agrees(estimate, black(100, TERMS["sigma"]), max_stderr=0.1)


def test_a_subclass_of_an_option_may_add_helpers_but_not_pay_something_else():
    class Labelled(jaxis.European):
        def dates(self):
            return "1Y"

    class Capped(jaxis.European):
        def payoff(self, path):
            return jnp.minimum(super().payoff(path), 10)

    assert_agrees(jaxis.price(KEY, BS, Labelled(strike=100, maturity=1), method=CRUDE), black(100), max_stderr=0.05)
    with pytest.raises(TypeError, match="`option`.*Payoff"):
        jaxis.price(KEY, BS, Capped(strike=100, maturity=1))


class NeuralDrift(jaxis.Model):
    network: eqx.Module
    rows: jax.Array
    scale: float

    def noise(self, times):
        return (jaxis.Normal(2),)

    def path(self, times, normals):
        return jnp.full(len(times), self.spot + self.scale * normals[self.rows].sum() + self.network(times))


def test_a_models_field_may_hold_a_network_and_integers():
    network = eqx.nn.MLP(1, "scalar", 4, 1, activation=jax.nn.tanh, key=KEY)
    model, asset = NeuralDrift(spot=100, rate=0, network=network, rows=jnp.array([1]), scale=1), replace(CALL, strike=0)
    assert_agrees(jaxis.price(KEY, model, asset, method=CRUDE), 100 + float(network(jnp.ones(1))), max_stderr=0.003)
    slopes = eqx.filter_grad(lambda model: jaxis.price(KEY, model, asset, method=CRUDE).value)(model)
    truths = eqx.filter_grad(lambda network: network(jnp.ones(1)))(network)
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, rtol=1e-4), slopes.network, truths)


def int8_product(x):
    hundreds = jnp.where(x > -99, 100, 0).astype(jnp.int8)
    return jax.lax.dot(hundreds[:1, :1], jnp.full((1, 1), 100, jnp.int8), preferred_element_type=jnp.int32)[0, 0]


def bfloat16_sum(x):
    return jnp.sum(jnp.broadcast_to(x[0, 0] > -99, 1000).astype(jnp.bfloat16))


def guarded(x):
    return jax.lax.scan(lambda total, row: (eqx.error_if(total, total > 1e9, "too large") + row[0], None), 0.0, x)[0]


def through_a_ref(x):
    ref = jax.new_ref(x[0])
    ref[0] += 1.0
    return ref[...].sum()


@pytest.mark.parametrize("fn", [int8_product, bfloat16_sum, guarded, through_a_ref])
def test_batching_gives_exactly_what_vmap_gives(fn):
    block = jax.random.normal(KEY, (3, 2, 8))
    ours, truth = jax.jit(lambda block: (vmap_last(fn, block, n_paths=8), jax.vmap(fn, -1)(block)))(block)
    np.testing.assert_array_equal(ours, truth, strict=True)


def test_such_operations_reach_a_price():
    def payoff(path):
        return sum(fn(path).astype(float) for fn in (int8_product, bfloat16_sum, guarded, through_a_ref))

    assert priced(payoff, FLAT).value == 10_000 + 1000 + 200 + 101


def test_a_wide_networks_gradient_fits_an_accelerators_memory(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    weights = [jax.ShapeDtypeStruct(shape, jnp.float32) for shape in ((1, 256), (256, 256), (256, 256), (256, 1))]

    def hedged(path, weights):
        holdings = path[:-1] / 100
        for matrix in weights:
            holdings = jnp.tanh(holdings @ matrix)
        return jnp.sum(holdings * jnp.diff(path, axis=0)) ** 2

    def loss(weights):
        option = jaxis.Payoff(fn=hedged, params=weights, maturity=1, n_steps=30, continuous=True)
        return jaxis.price(KEY, BS, option, method=CRUDE, n_paths=2**22).value

    assert jax.jit(jax.grad(loss)).lower(weights).compile().memory_analysis().temp_size_in_bytes < 4e9


def test_the_default_device_is_followed():
    with jax.default_device(jax.devices()[1]):
        estimate = jaxis.price(KEY, MERTON, CALL, method=CRUDE)
    assert estimate.value.devices() == {jax.devices()[1]}
    assert_agrees(estimate, 12.761289, max_stderr=0.06)


def test_the_strictest_settings():
    key, sigma, one = jax.device_put((KEY, np.float32(0.2), np.float32(1)))
    own = jaxis.Payoff(fn=lambda path: jax.nn.relu(path[-1, 0] - 100), maturity=1, continuous=True)

    def value(sigma):
        return jaxis.price(key, replace(MERTON, sigma=sigma), own, method=CRUDE).value

    with strictest_settings():
        estimate, table = jaxis.price(key, MERTON, CALL), jaxis.greeks(key, MERTON, own, method=CRUDE)
        assert estimate.ok and estimate.confidence_interval() and repr(table)
        slopes = jax.vjp(value, sigma)[1](one)[0], jax.jit(jax.grad(value))(sigma)
    assert_agrees(estimate, 12.761289, max_stderr=0.002)
    np.testing.assert_allclose(slopes, table["vega"].value, rtol=1e-4)


def test_a_users_code_keeps_the_users_rules_of_promotion():
    with jax.numpy_rank_promotion("raise"), pytest.raises(ValueError, match="broadcast"):
        priced(lambda path: (path * path[0]).sum())


def test_a_loop_of_unknown_length_under_a_payoffs_own_vmap():
    def doublings(price):
        return jax.lax.while_loop(lambda x: x[0] < 100, lambda x: 2 * x, jnp.stack([price, 1.0, 1.0]))[1]

    prices = jnp.array([[30.0, 60, 120, 10], [99, 20, 5, 100]])
    batched = vmap_last(jax.vmap(doublings), prices, n_paths=4, on_cpu=True)
    np.testing.assert_array_equal(batched, [[4, 2, 1, 16], [2, 8, 32, 1]])
