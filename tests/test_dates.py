"""Dates that pad a schedule, dates that nearly coincide, and dates that come nearer."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxis
from tests import exact
from tests.support import CRUDE, KEY, MERTON, assert_agrees

BS = jaxis.BlackScholes(spot=100, rate=0.03, sigma=0.25)
CONDITIONED = jaxis.Method(tilt=(), conditioning=True)
TIMES = [0.1, 0.25, 0.3, 0.55, 0.8]


def geometric_asian(times, maturity, strike=100):
    variance = 0.0625 * np.minimum.outer(times, times).mean()
    forward = 100 * np.exp((0.03 - 0.03125) * np.mean(times) + variance / 2)
    return np.exp(-0.03 * maturity) * exact.black(forward, strike, variance)


def geometric(times, maturity=1, strike=100):
    return jaxis.Asian(strike=strike, maturity=maturity, times=times, average="geometric")


@pytest.mark.parametrize("schedule", [{"n_steps": 5}, {"times": TIMES}], ids=["even", "uneven"])
@pytest.mark.parametrize(
    ("kind", "fields"),
    [
        (jaxis.Asian, {"strike": 100, "past_fixings": [90], "include_spot": True}),
        (jaxis.Asian, {"strike": None, "average": "geometric", "kind": "put"}),
        (jaxis.Barrier, {"strike": 100, "lower": 85, "upper": 125, "rebate": 2}),
        (jaxis.Lookback, {"strike": None}),
        (jaxis.Cliquet, {"local_floor": 0.01, "local_cap": 0.05}),
        (
            jaxis.Autocallable,
            {"coupon": [1, 2, 3, 4, 5], "coupon_barrier": 0.9, "knock_in_barrier": 0.9, "memory": True},
        ),
    ],
    ids=lambda value: getattr(value, "__name__", ""),
)
@pytest.mark.usefixtures("internals")
def test_padding_changes_no_payoff(kind, fields, schedule):
    option = kind(maturity=1, **fields, **schedule).for_assets(1)
    padded = option.padded(1)
    paths = 100 * np.exp(0.1 * np.random.default_rng(0).normal(size=(200, option.n_dates + 1, 1)).cumsum(axis=1))
    longer = np.pad(paths, ((0, 0), (0, padded.n_dates - option.n_dates), (0, 0)), "edge")
    values = jax.jit(lambda *pairs: [jax.vmap(o.present_value, (0, None))(p, 0.05) for o, p in pairs])
    ours, truth = values((padded, longer), (option, paths))
    assert padded.n_dates == 12
    np.testing.assert_allclose(ours, truth, rtol=1e-4, atol=1e-4)


def test_dates_that_float32_cannot_tell_apart_are_each_a_fixing():
    times = np.union1d(np.arange(1, 11) * 0.1, np.arange(1, 11) / 10)
    assert_agrees(jaxis.price(KEY, BS, geometric(times)), 6.695272, tolerance=1e-6, max_stderr=1e-4)


def test_random_schedules_with_near_twins():
    random = np.random.default_rng(0)
    for _ in range(10):
        times = random.uniform(0.01, 1, random.integers(3, 7))
        times = np.union1d(times, times * (1 + 10.0 ** random.uniform(-15, -5, len(times))))
        result, truth = jaxis.greeks(KEY, BS, geometric(times, 1.1), method=CONDITIONED), geometric_asian(times, 1.1)
        theta = (geometric_asian(times - 1e-5, 1.1 - 1e-5) - geometric_asian(times + 1e-5, 1.1 + 1e-5)) / 2e-5
        assert_agrees(result["price"], truth, max_stderr=1e-4)
        assert_agrees(result["theta"], theta, max_stderr=0.02 * abs(theta))


def test_theta_is_the_passing_of_time():
    """-9.37 is the change in this price over one day, a year's worth."""
    result = jaxis.greeks(KEY, BS, jaxis.Asian(strike=100, maturity=1, n_steps=12))
    assert_agrees(result["theta"], -9.37, tolerance=0.025, max_stderr=0.005)
    assert_agrees(result["maturity"], 3.70, tolerance=0.005, max_stderr=0.005)


def test_theta_under_jumps_when_the_payoff_asks_when_they_came():
    """A call on the first date and a put on the second, paid on those dates."""

    def flows(path):
        return jax.nn.relu(jnp.array([1.0, -1.0]) * (path[1:, 0] - 100))

    def truth(elapsed):
        return exact.merton(model, 100, 0.25 - elapsed) + exact.merton(model, 100, 1 - elapsed, -1)

    model = replace(MERTON, sigma=0.05, jump_intensity=2)
    option = jaxis.Payoff(fn=flows, times=[0.25, 1], maturity=1, cash_flows=True, continuous=True)
    theta = jaxis.greeks(KEY, model, option, method=CRUDE, n_paths=2**20)["theta"]
    assert_agrees(theta, (truth(1e-4) - truth(-1e-4)) / 2e-4, max_stderr=0.15)
