"""Events that need a uniform to be tilted, or many coordinates to move together."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, special, stats

import jaxis
from tests import exact
from tests.support import KEY, MERTON, assert_agrees

slow = pytest.mark.slow
CLOCK_LEVELS = np.linspace(-8.3, 5.5, 4096)


def assert_mostly_agree(runs, truth, share):
    """On 19 keys of 20 the result is ok. Whenever it is, it is right, to within this share."""
    assert np.mean([run.ok for run in runs]) >= 0.95
    for run in filter(lambda run: run.ok, runs):
        assert_agrees(run, truth, max_stderr=share * truth)


class VarianceGamma(jaxis.GaussianModel):
    """On one date. The clock inverts a uniform, by a table of its log against the normal behind it."""

    sigma: float
    theta: float
    nu: float
    log_clocks: np.ndarray

    def other_noise(self, times):
        return (jaxis.Uniform(),)

    def steps(self, times, level):
        clock = jnp.exp(jnp.interp(jax.scipy.special.ndtri(level), CLOCK_LEVELS, self.log_clocks))
        drift = self.rate + jnp.log1p(-self.nu * (self.theta + self.sigma**2 / 2)) / self.nu
        return jaxis.GaussianSteps(drift * times + self.theta * clock, self.sigma * jnp.sqrt(clock))


def variance_gamma(sigma, theta, nu):
    log_clocks = np.log(stats.gamma(1 / nu, scale=nu).ppf(special.ndtr(CLOCK_LEVELS)))
    return VarianceGamma(spot=100, rate=0.1, sigma=sigma, theta=theta, nu=nu, log_clocks=log_clocks)


def variance_gamma_put(sigma, theta, nu, strike):
    def given(clock):
        forward = 100 * np.exp(0.1 + np.log1p(-nu * (theta + sigma**2 / 2)) / nu + (theta + sigma**2 / 2) * clock)
        return exact.black(forward, strike, sigma**2 * clock, -1) * stats.gamma.pdf(clock, 1 / nu, scale=nu)

    return np.exp(-0.1) * integrate.quad(given, 0, 20, epsabs=0, points=(1, 3, 6))[0]


@pytest.mark.filterwarnings("ignore::jaxis.UnreliableEstimateWarning")
@pytest.mark.parametrize("n_keys", [10, pytest.param(100, marks=slow)])
def test_a_far_put_on_a_clock_drawn_from_a_uniform(n_keys):
    assert variance_gamma_put(0.12, -0.14, 0.2, 50) == pytest.approx(1.057188e-4, rel=1e-6)
    model, put = variance_gamma(0.12, -0.14, 0.2), jaxis.European(strike=50, maturity=1, kind="put")
    runs = [jaxis.price(key, model, put) for key in jax.random.split(KEY, n_keys)]
    assert_mostly_agree(runs, 1.057188e-4, share=0.005)


def test_random_clocks_drawn_from_a_uniform():
    random = np.random.default_rng(1)
    for key in jax.random.split(KEY, 6):
        *fields, strike = random.uniform([0.1, -0.3, 0.1, 55], [0.3, 0, 0.4, 110])
        estimate = jaxis.price(key, variance_gamma(*fields), jaxis.European(strike=strike, maturity=1, kind="put"))
        assert_mostly_agree([estimate], variance_gamma_put(*fields, strike), share=0.005)


def test_a_small_corner_of_the_cube():
    estimate = jaxis.expectation(KEY, lambda u: (u[0] < 1e-5) & (u[1] > 0.999), jaxis.Uniform(2))
    assert_agrees(estimate, 1e-8, max_stderr=2e-10)


def defaults(factor, own, terms):
    correlation, threshold, count = terms
    return jnp.sum(jnp.sqrt(correlation) * factor + jnp.sqrt(1 - correlation) * own < threshold, dtype=float) > count


def many_defaults(key, *terms):
    terms, noise = jnp.asarray(np.array(terms, float)), (jaxis.Normal(), jaxis.Normal(100))
    return jaxis.expectation(key, lambda *draws: defaults(*draws, terms), *noise)


def probability_of_many_defaults(correlation, threshold, count):
    def given(factor):
        each = special.ndtr((threshold - correlation**0.5 * factor) / (1 - correlation) ** 0.5)
        return stats.binom.sf(count, 100, each) * stats.norm.pdf(factor)

    return integrate.quad(given, -12, 2, epsabs=0, points=(-7, -5, -3))[0]


@pytest.mark.filterwarnings("ignore::jaxis.UnreliableEstimateWarning")
@pytest.mark.parametrize("n_keys", [2, pytest.param(20, marks=slow)])
def test_seventy_defaults_of_a_hundred(n_keys):
    assert probability_of_many_defaults(0.2, -2.3263479, 70) == pytest.approx(6.289e-10, rel=1e-3)
    runs = [many_defaults(key, 0.2, -2.3263479, 70) for key in jax.random.split(KEY, n_keys)]
    assert_mostly_agree(runs, 6.289e-10, share=0.03)


@slow
def test_random_portfolios_of_loans():
    random = np.random.default_rng(2)
    for key in jax.random.split(KEY, 6):
        terms = *random.uniform([0.1, -2.6], [0.4, -1.8]), random.integers(30, 60)
        assert_mostly_agree([many_defaults(key, *terms)], probability_of_many_defaults(*terms), share=0.04)


@pytest.mark.filterwarnings("ignore::jaxis.UnreliableEstimateWarning")
@pytest.mark.parametrize(("size", "n_keys"), [(20, 4), pytest.param(100, 20, marks=slow)])
def test_seven_deviations_in_a_random_direction(size, n_keys):
    directions = stats.uniform_direction(size).rvs(n_keys, random_state=3)
    runs = [
        jaxis.expectation(key, lambda g, w=w: g @ w > 7, jaxis.Normal(size))
        for key, w in zip(jax.random.split(KEY, n_keys), jnp.asarray(directions), strict=True)
    ]
    assert_mostly_agree(runs, stats.norm.sf(7), share=0.04)


def test_a_payoff_that_all_paths_pay_alike_allows_for_an_unseen_exception():
    random = np.random.default_rng(4)
    for key in jax.random.split(KEY, 8):
        level, amount = terms = jnp.asarray(random.uniform([4.2, -50], [6, 50]))
        for method in ("auto", jaxis.Method(tilt=())):
            estimate = jaxis.expectation(
                key, lambda g, t=terms: jnp.where(g < t[0], t[1], 0), jaxis.Normal(), method=method
            )
            assert_agrees(estimate, float(amount) * stats.norm.cdf(level), max_stderr=5e-5 * abs(float(amount)))


def test_an_exact_result_has_only_its_rounding_error():
    model = jaxis.BlackScholes(spot=100, rate=0.05, sigma=0.2)
    assert_agrees(jaxis.price(KEY, model, jaxis.European(strike=100, maturity=1)), 10.450584, max_stderr=3e-5)


def test_the_pilot_keeps_the_defensive_share_only_where_it_is_needed():
    def untilted_share(strike, **changes):
        option = jaxis.European(strike=strike, maturity=1)
        return jaxis.price(KEY, MERTON, option, method=jaxis.Method.auto(**changes)).proposal.shares[-1]

    assert untilted_share(100) == 0
    assert untilted_share(100, defensive=True) == 1 / 16
    assert untilted_share(400, conditioning=False) == 1 / 16
    with pytest.raises(ValueError, match="`defensive` must be 'adaptive'"):
        jaxis.Method(defensive="auto")
