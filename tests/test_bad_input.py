"""Each bad input gets an error that names the argument, before anything is compiled."""

from dataclasses import replace
from datetime import date

import jax
import numpy as np
import pytest

import jaxis
from tests.support import CALL, KEY, MERTON

KOU = jaxis.Kou(spot=100, rate=0, sigma=0.2, jump_intensity=1, p_up=0.4, eta_up=10, eta_down=5)
BNS = jaxis.BNS(spot=100, rate=0, variance=0.04, kappa=1, jump_intensity=1, jump_mean=0.05)
THREE = replace(MERTON, spot=[100, 90, 80])
ASIAN = jaxis.Asian(strike=100, maturity=1, times=[0.5, 1])
BARRIER = jaxis.Barrier(strike=100, maturity=1, n_steps=4, lower=80)
NOTE = jaxis.Autocallable(maturity=1, n_steps=2, coupon=0.05, knock_in_barrier=0.6)
METHOD = jaxis.Method()


@pytest.mark.parametrize(
    ("good", "name", "value", "says"),
    [
        (MERTON, "sigma", -0.2, "zero or positive"),
        (MERTON, "sigma", "0.2", "real number"),
        (MERTON, "sigma", None, "real number"),
        (MERTON, "sigma", 0.2j, "real number"),
        (MERTON, "sigma", True, "real number"),
        (CALL, "maturity", np.timedelta64(30, "D"), "years"),
        (CALL, "maturity", "2027-03-19", "year_fraction"),
        (CALL, "maturity", date(2027, 3, 19), "year_fraction"),
        (NOTE, "knock_in_barrier", 60, "write 60% as 0.6"),
        (jaxis.Digital(strike=100, maturity=1, pays="asset"), "cash", 5, "no effect"),
        (MERTON, "spot", 0, "positive"),
        (MERTON, "spot", [], "empty"),
        (MERTON, "spot", [[1, 2], [3]], "equal length"),
        (MERTON, "spot", [100] * 501, "at most 500"),
        (MERTON, "rate", [0.01, 0.02], "one number"),
        (MERTON, "jump_intensity", np.nan, "from 0 to"),
        (MERTON, "jump_intensity", np.inf, "from 0 to"),
        (MERTON, "jump_intensity", 1e12, "from 0 to"),
        (MERTON, "systemic", jaxis.DoubleExponentialJumps(1, 0.5, 3, 3), "NormalJumps"),
        (MERTON, "systemic", jaxis.NormalJumps([1, 2], 0, 0.1), "one number"),
        (THREE, "sigma", [0.2, 0.3], "one for each asset"),
        (THREE, "correlation", 1.2, "-1 to 1"),
        (THREE, "correlation", -0.6, "semi-definite"),
        (THREE, "correlation", np.eye(2), "shape"),
        (THREE, "correlation", np.triu(np.ones((3, 3))), "symmetric"),
        (THREE, "correlation", 0.04 * np.eye(3), "diagonal"),
        (THREE, "correlation", [[1, 0.9, -0.9], [0.9, 1, 0.9], [-0.9, 0.9, 1]], "semi-definite"),
        (KOU, "p_up", 35, "0.35"),
        (KOU, "eta_up", 1, "above 1"),
        (KOU, "systemic", jaxis.DoubleExponentialJumps(1, 0.5, 0.9, 3), "above 1"),
        (BNS, "leverage", 20, "below 1 / `jump_mean`"),
        (BNS, "jump_mean", 0, "positive"),
        (CALL, "kind", "Call", "'call' or 'put'"),
        (CALL, "strike", [90, 100], "vmap"),
        (CALL, "strike", None, "real number"),
        (CALL, "maturity", -1, "zero or positive"),
        (ASIAN, "times", [0.5, 0.25], "increase"),
        (ASIAN, "times", [0, 1], "past_fixings"),
        (ASIAN, "times", [0.5, 2], "maturity"),
        (ASIAN, "times", None, "neither"),
        (ASIAN, "n_steps", 12, "both"),
        (ASIAN, "average", "harmonic", "geometric"),
        (ASIAN, "include_spot", "yes", "True or False"),
        (BARRIER, "n_steps", 2.5, "whole"),
        (BARRIER, "n_steps", 10**9, "20,000"),
        (BARRIER, "lower", None, "needs"),
        (BARRIER, "upper", 70, "below"),
        (BARRIER, "knock", "up", "'out' or 'in'"),
        (NOTE, "coupon", [0.1, 0.2, 0.3], "2 dates"),
        (jaxis.Cliquet(maturity=1, n_steps=2, local_cap=0.1), "local_floor", 0.2, "exceed"),
        (jaxis.Payoff(fn=sum, maturity=1), "fn", 3, "function"),
        (jaxis.Payoff(fn=sum, maturity=1), "params", {"k": "a"}, "real number"),
        (METHOD, "tilt", ("drift", "jumps"), "jump_size"),
        (METHOD, "basis", np.eye(2), "Basis"),
        (METHOD, "sampler", "halton", "sobol"),
        (METHOD, "n_pilot", 0, "from 1"),
        (jaxis.Basis(), "intensity", [[1], [0]], "positive entry"),
        (jaxis.Basis(), "drift", np.ones((3, 2)), "independent"),
        (jaxis.Normal(2), "shape", 10**10, "whole number from"),
        (jaxis.Poisson(1), "mean", -1, "from 0"),
        (jaxis.NormalJumps([1, 2], 0, 1), "mean", [1, 2, 3], "matching"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_constructors(good, name, value, says):
    with pytest.raises((ValueError, TypeError), match=f"`{name}[`.]") as error:
        replace(good, **{name: value})
    assert says in str(error.value)
    assert len(str(error.value)) < 250


@pytest.mark.parametrize(
    ("changes", "says"),
    [
        ({"key": 42}, r"`key`.*jax\.random\.key"),
        ({"key": np.zeros((3, 2), np.uint32)}, "`key`.*vmap"),
        ({"model": CALL}, "`model`"),
        ({"model": jax.tree.map(np.negative, MERTON)}, "`spot`"),
        ({"model": THREE}, "one asset.*Basket"),
        ({"model": THREE, "option": BARRIER}, "`weights`"),
        ({"model": THREE, "option": jaxis.Basket(weights=[1, 1], strike=1, maturity=1)}, "`weights` has 2"),
        ({"model": replace(MERTON, jump_intensity=1e6), "option": replace(CALL, maturity=10)}, "`jump_intensity`"),
        ({"model": replace(BNS, spot=[1] * 400), "option": replace(BARRIER, weights=1, n_steps=5000)}, "`n_steps`"),
        ({"option": sum}, "`option`.*Payoff"),
        ({"option": jaxis.Payoff(fn=lambda path: path[-1], maturity=1)}, r"`fn`.*shape \(1,\)"),
        ({"option": jaxis.Payoff(fn=lambda path: None, maturity=1)}, "`fn`.*NoneType"),
        ({"option": jaxis.Payoff(fn=lambda path: path[:, 0], maturity=1, cash_flows=True)}, "`fn`.*each date"),
        ({"option": replace(BARRIER, n_steps=5000), "method": jaxis.Method(basis="full")}, "`basis`.*reduced"),
        ({"method": jaxis.Method(basis=jaxis.Basis(drift=np.eye(3)))}, "`basis.drift` must have 1 rows"),
        ({"method": jaxis.Method(n_pilot=2**30)}, "`n_pilot`"),
        ({"method": "paper"}, r"`method`.*Method\(\)"),
        ({"n_paths": 1}, "`n_paths`"),
        ({"n_paths": "1000"}, "`n_paths`"),
        ({"npaths": 1000}, "Did you mean `n_paths`"),
        ({"sampler": "sobol"}, "Method"),
        ({"abs_tol": 0}, "`abs_tol`"),
        ({"rel_tol": np.nan}, "`rel_tol`"),
        ({"option": jax.tree.map(lambda *x: np.stack(x), CALL, CALL)}, "jax.vmap"),
        ({"mesh": 4}, "`mesh`"),
        ({"proposal": 0.3}, "`proposal`"),
        ({"block_size": -1}, "`block_size`"),
        ({"progress": "yes"}, "`progress`"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_price(changes, says):
    with pytest.raises((ValueError, TypeError), match=says):
        jaxis.price(**{"key": KEY, "model": MERTON, "option": CALL} | changes)


@pytest.mark.parametrize(
    ("arguments", "says"),
    [
        ((abs,), "`noise` is missing"),
        ((lambda g: max(g, 0), jaxis.Normal()), "`f`.*jnp.maximum"),
        ((np.exp, jaxis.Normal()), "`f`.*NumPy"),
        ((abs, 3), "`noise`.*Normal"),
        ((abs, jaxis.NormalJumps(1, 0, 1)), "CompoundPoisson"),
        ((jaxis.Normal(), abs), "`f`"),
        ((lambda g: g.repeat(10**6), jaxis.Normal()), r"`f`.*shape \(1000000,\)"),
    ],
)
def test_expectation(arguments, says):
    with pytest.raises((ValueError, TypeError), match=says):
        jaxis.expectation(KEY, *arguments)


def test_a_proposal_for_other_noise():
    proposal = jax.eval_shape(lambda: jaxis.price(KEY, MERTON, ASIAN, method=jaxis.Method(tilt=())).proposal)
    with pytest.raises(ValueError, match="`proposal`"):
        jaxis.price(KEY, MERTON, CALL, proposal=jax.tree.map(lambda x: np.ones(x.shape, x.dtype), proposal))


def test_a_constant_is_checked_even_inside_jit():
    with pytest.raises(ValueError, match="`sigma`"):
        jax.jit(lambda spot: replace(MERTON, spot=spot, sigma=-1))(100.0)
