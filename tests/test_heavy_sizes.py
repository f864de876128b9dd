"""Jump laws with no moment function."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxis
from tests.support import CALL, CRUDE, KEY, PAPER, assert_agrees
from tests.tail_problems import LognormalJumps, heavy_claims

slow = pytest.mark.slow
VAR, ES = heavy_claims().risks[0.999]


class ParetoJumps(jaxis.JumpLaw):
    index: float
    sign: float = 1.0

    def quantile(self, below, above, tilt):
        return jnp.where(self.sign > 0, above, below) ** (-1 / self.index) * self.sign


class LognormalWithDensity(LognormalJumps):
    def log_density(self, size):
        return jax.scipy.stats.norm.logpdf(jnp.log(size), self.log_mean, self.log_std) - jnp.log(size)


def test_the_tail_of_lognormal_claims():
    """A million is reached by one claim, on top of the usual sum of the others."""
    mean = 100 * np.exp(2)
    truth = np.array([mean, 1e-3, 1e-3 * (ES - VAR), 100 * stats.norm.sf(np.log(1e6 - mean) / 2)])
    estimate = jaxis.expectation(
        KEY, lambda s: jnp.array([s, s > VAR, jnp.maximum(s - VAR, 0), s > 1e6], float), *heavy_claims().noise
    )
    assert_agrees(estimate, truth, max_stderr=0.015 * truth, tolerance=1e-4 * truth)


@pytest.mark.filterwarnings("ignore::jaxis.UnreliableEstimateWarning")
@pytest.mark.parametrize(
    ("n_keys", "indices"), [(1, (1.1, 2.5)), pytest.param(5, (0.8, 1.0, 1.1, 1.25, 1.5, 2.5), marks=slow)]
)
def test_the_mean_of_pareto_claims_is_right_or_flagged(n_keys, indices):
    for key in jax.random.split(KEY, n_keys):
        for index in indices:
            estimate = jaxis.expectation(key, lambda s: s, jaxis.CompoundPoisson(ParetoJumps(5, index=index)))
            if estimate.ok or index > 2:
                assert index > 1
                assert_agrees(estimate, 5 * index / (index - 1), max_stderr=0.03)


@slow
@pytest.mark.parametrize("method", ["auto", PAPER, CRUDE], ids=["auto", "paper", "crude"])
def test_dates_several_sources_and_a_lower_tail(method):
    law = ParetoJumps([2.0, 0.01, 0.0], index=4.0, sign=[-1.0, 1.0, 1.0])
    noise = jaxis.CompoundPoisson(law, times=[0.5, 2.0])
    estimate = jaxis.expectation(KEY, lambda s: s[:, :2] + s[:, 2:], noise, method=method)
    assert_agrees(estimate, np.outer([0.5, 1.5], [-2, 0.01]) * 4 / 3, max_stderr=np.array([0.02, 0.002]))


@slow
def test_derivatives_in_the_law():
    def mean(fields):
        noise = jaxis.CompoundPoisson(LognormalJumps(fields[0], log_mean=fields[1], log_std=fields[2]))
        return jaxis.expectation(KEY, lambda s: s, noise, continuous=True).value

    def scored(fields):
        noise = jaxis.CompoundPoisson(LognormalWithDensity(fields[0], log_mean=fields[1], log_std=fields[2]))
        return jaxis.expectation(KEY, lambda s: s, noise).value

    fields, truth = jnp.array([3.0, 0.0, 1.0]), np.exp(0.5) * np.array([1, 3, 3])
    np.testing.assert_allclose(jax.grad(mean)(fields), truth, rtol=0.01)
    np.testing.assert_allclose(jax.jit(jax.grad(scored))(fields), truth, rtol=0.03)


def test_a_model_of_prices_refuses_such_a_law_by_name():
    class Claims(jaxis.GaussianModel):
        jumps: jaxis.JumpLaw

        def other_noise(self, times):
            return (jaxis.CompoundPoisson(self.jumps, times),)

        def steps(self, times, sums):
            return jaxis.GaussianSteps((self.rate - 0.02 - self.jumps.growth()) * times + sums, 0.2 * jnp.sqrt(times))

    law = LognormalJumps(1.0, log_mean=-3.0, log_std=0.5)
    with pytest.raises(NotImplementedError, match="`LognormalJumps` has no `log_mgf`"):
        jaxis.price(KEY, Claims(spot=100, rate=0.05, jumps=law), CALL)
    with pytest.raises(NotImplementedError, match="`LognormalJumps` has no `log_mgf`"):
        jaxis.LocalVol(spot=100, rate=0.05, fn=lambda t, spot: 0.2, jumps=law)
