"""Knock-outs on several assets, which "auto" draws so that they survive."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import integrate, stats

import jaxis
from tests import exact
from tests.support import KEY, MERTON, assert_agrees

SPOTS, SIGMAS, LOWER, UPPER = np.array([100, 4312, 50.0]), [0.2, 0.3, 0.25], [70, 3500, 30], [135, 6000, 70]
THREE = replace(MERTON, spot=SPOTS, sigma=SIGMAS)
CORRIDOR = jaxis.Barrier(strike=95, lower=LOWER, upper=UPPER, weights=[1, 0, 0], maturity=1, n_steps=3)


def alone(asset, strike):
    option = jaxis.Barrier(strike=strike, lower=LOWER[asset], upper=UPPER[asset], maturity=1, n_steps=3)
    return exact.levy_barrier(replace(MERTON, spot=SPOTS[asset], sigma=SIGMAS[asset]), option)


@pytest.mark.parametrize("rebate", [0, 2])
def test_independent_assets_survive_independently(rebate):
    discount = np.exp(-MERTON.rate)
    survival = [(alone(asset, 0) - alone(asset, 1)) / discount for asset in range(3)]
    truth = alone(0, 95) * survival[1] * survival[2] + rebate * discount * (1 - np.prod(survival))
    estimate = jaxis.price(KEY, THREE, replace(CORRIDOR, rebate=rebate))
    assert_agrees(estimate, truth, tolerance=1e-4, max_stderr=0.002 * truth)


@pytest.mark.parametrize("correlation", [-0.6, 0.8, 1.0])
def test_correlated_assets_against_quadrature(correlation):
    """A put on one asset, lost if the other ends below 90. A correlation of 1 leaves nothing to draw in turn."""
    model = jaxis.BlackScholes(spot=[100, 100], rate=0, sigma=0.2, correlation=correlation)
    option = jaxis.Barrier(strike=110, kind="put", lower=[70, 90], weights=[1, 0], maturity=1, n_steps=1)
    low, other_low, high = (np.log(np.array([70, 90, 110]) / 100) + 0.02) / 0.2

    def paid(z):
        survives = stats.norm.sf(other_low, correlation * z, max(np.sqrt(1 - correlation**2), 1e-9))
        return (110 - 100 * np.exp(0.2 * z - 0.02)) * survives * stats.norm.pdf(z)

    truth = integrate.quad(paid, low, high, points=[other_low])[0]
    assert_agrees(jaxis.price(KEY, model, option), truth, tolerance=1e-5, max_stderr=1e-3)
