"""With no hint, `expectation` of a tail's indicator gains as much as the samplers that specialists derived for it."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxis
from tests.support import KEY, assert_agrees
from tests.tail_problems import BOOK_A, BOOK_C, CREDIT, CREDIT_IN_ONE_SOURCE, credit_loss

slow = pytest.mark.slow
FACTORS_LAST = dataclasses.replace(CREDIT_IN_ONE_SOURCE, loss=lambda z: credit_loss(z[1000:], z[:1000]))
OWN_NOISE_FIRST = dataclasses.replace(CREDIT, loss=lambda own, z: credit_loss(z, own), noise=CREDIT.noise[::-1])


def exceeds(key, problem, threshold, **settings):
    level = jnp.asarray(threshold, float)
    return jaxis.expectation(key, lambda *draws: problem.loss(*draws) > level, *problem.noise, **settings)


def assert_gains(problem, threshold, n_keys):
    """One run's variance is known only to a quarter, so several are pooled."""
    truth = problem.tails[threshold]
    runs = [exceeds(key, problem, threshold) for key in jax.random.split(KEY, n_keys)]
    for run in runs:
        assert_agrees(run, truth, max_stderr=0.02 * truth, tolerance=problem.accuracy * truth)
    assert truth * (1 - truth) / np.mean([run.variance for run in runs]) >= problem.gains[threshold]


@pytest.mark.parametrize("book", [BOOK_A, BOOK_C], ids=["A", "C"])
def test_option_books(book):
    assert_gains(book, *book.gains, n_keys=8)


@pytest.mark.parametrize(
    "portfolio",
    [FACTORS_LAST, *(pytest.param(p, marks=slow) for p in (CREDIT_IN_ONE_SOURCE, CREDIT, OWN_NOISE_FIRST))],
    ids=["one source, factors last", "one source, factors first", "factors first", "factors last"],
)
def test_credit_portfolio(portfolio):
    assert_gains(portfolio, 22_000, n_keys=2)


@slow
@pytest.mark.parametrize("threshold", [10_000, 40_000])
def test_credit_portfolio_at_other_losses(threshold):
    assert_gains(FACTORS_LAST, threshold, n_keys=4)


@slow
def test_a_proposal_keeps_the_entries_that_it_found():
    first = exceeds(KEY, FACTORS_LAST, 22_000)
    assert np.argmax(first.proposal.drift) == 1000
    again = exceeds(jax.random.key(1), FACTORS_LAST, 22_000, proposal=first.proposal)
    assert_agrees(again, CREDIT.tails[22_000], max_stderr=1.2e-5)


@slow
def test_a_few_entries_of_many_are_found_far_out_and_inside_jit():
    def run(key, **settings):
        return jaxis.expectation(key, lambda g: g[0, 77] - g[2, 5] > 6 * 2**0.5, jaxis.Normal((3, 200)), **settings)

    truth, mesh = stats.norm.sf(6), jax.sharding.Mesh(np.array(jax.devices()[:2]), "paths")
    for estimate in (run(KEY), jax.jit(run)(KEY), run(KEY, mesh=mesh)):
        assert_agrees(estimate, truth, max_stderr=0.02 * truth)


@slow
@pytest.mark.filterwarnings("ignore::jaxis.UnreliableEstimateWarning")
def test_the_other_side_of_one_entry_of_many_is_met_or_the_result_is_flagged():
    truth = stats.norm.sf(5) * 2 * stats.norm.sf(2)
    for key in jax.random.split(KEY, 4):
        run = jaxis.expectation(key, lambda g: (g[7] > 5) & (jnp.abs(g[330]) > 2), jaxis.Normal(600))
        assert not run.ok or abs(run.value - truth) < 4 * run.stderr < truth / 2


@slow
def test_both_ends_of_a_common_factor_among_many_normals():
    """As a hedged book on many correlated assets loses. No drift and no scale can serve that alone."""
    truth, directions = 2 * stats.norm.sf(3), stats.uniform_direction(64).rvs(4, random_state=0)
    for key, direction in zip(jax.random.split(KEY, 4), directions, strict=True):
        estimate = jaxis.expectation(key, lambda g, w: jnp.abs(g @ w) > 3, jaxis.Normal(64), params=direction)
        assert_agrees(estimate, truth, max_stderr=0.01 * truth)
