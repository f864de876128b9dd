"""Greeks of payoffs that jump, against a grid, series and a plain simulation."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxis
from tests.rollback import PRICES, above, at_spot, roll_back, roll_back_note
from tests.support import CRUDE, KEY, assert_agrees

MERTON = jaxis.Merton(spot=100, rate=0.03, sigma=0.2, jump_intensity=0.5, jump_mean=-0.1, jump_std=0.15)
PAYING = replace(MERTON, dividends=jaxis.Dividends(times=[0.1, 0.5, 0.8], cash=[2, 3, 2]))
THREE = replace(MERTON, spot=[100, 97, 104], sigma=[0.2, 0.25, 0.3], correlation=0.5)
NOTE = jaxis.Autocallable(
    maturity=1, n_steps=4, notional=100, initial_levels=100, coupon=0.02, coupon_barrier=0.7, knock_in_barrier=0.6
)
DAILY_NOTE = replace(NOTE, knock_in_times=np.arange(1, 253) / 252)
MEMORY_NOTE = replace(
    NOTE,
    memory=True,
    coupon_barrier=0.9,
    autocall_barrier=[1.1, 1.05, 1, 0.95],
    knock_in_barrier=0.75,
    knock_in_times=np.arange(1, 11) / 10,
)
DAILY_PUT = jaxis.Barrier(strike=100, maturity=1, kind="put", lower=80, n_steps=252)
DOUBLE = jaxis.Barrier(strike=95, maturity=1, lower=85, upper=130, rebate=2, n_steps=12)


def barrier_on_grid(model, option):
    dates = list(np.arange(1, option.n_steps + 1) / option.n_steps * float(option.maturity))
    inside = above(option.lower) - (0 if option.upper is None else above(option.upper))
    # The grid ends far beyond any price that matters, and its FFT needs a bounded payoff.
    vanilla = np.clip((PRICES - option.strike) * (1 if option.kind == "call" else -1), 0, 2000)
    surviving = roll_back(model, dates, vanilla - option.rebate, lambda values: values * inside)
    if option.knock == "out":
        return surviving + roll_back(model, dates[-1:], np.full_like(PRICES, option.rebate))
    return roll_back(model, dates[-1:], vanilla) - surviving


def on_grid(model, option):
    return at_spot(model, (barrier_on_grid if isinstance(option, jaxis.Barrier) else roll_back_note)(model, option))


def slope(price_at, value, step):
    return (price_at(value + step) - price_at(value - step)) / (2 * step)


def true_greeks(model, option):
    vega = slope(lambda sigma: on_grid(replace(model, sigma=sigma), option)[0], float(model.sigma), 1e-3)
    return dict(zip(("price", "delta", "gamma", "vega"), (*on_grid(model, option), vega), strict=True))


def assert_greeks_agree(model, option, max_stderrs, **settings):
    table = jaxis.greeks(KEY, model, option, **settings)
    assert table.ok
    for (name, truth), max_stderr in zip(true_greeks(model, option).items(), max_stderrs, strict=True):
        assert_agrees(table[name], truth, max_stderr=max_stderr, tolerance=max_stderr / 10)


def test_a_note_with_memory_under_dividends():
    assert_greeks_agree(PAYING, MEMORY_NOTE, (0.02, 0.002, 0.0003, 0.15))


@pytest.mark.parametrize(("knock", "kind"), [("out", "call"), ("in", "call"), ("out", "put"), ("in", "put")])
def test_a_double_barrier_with_a_rebate(knock, kind):
    assert_greeks_agree(MERTON, replace(DOUBLE, knock=knock, kind=kind), (0.03, 0.004, 0.001, 0.3), method=CRUDE)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "option", "max_stderrs"),
    [
        (MERTON, DAILY_NOTE, (0.01, 0.001, 0.0003, 0.1)),
        (PAYING, DAILY_NOTE, (0.01, 0.001, 0.0003, 0.1)),
        (MERTON, replace(NOTE, knocked_in=True), (0.01, 0.001, 0.0003, 0.1)),
        (MERTON, DAILY_PUT, (0.005, 0.0005, 0.0002, 0.05)),
        (PAYING, DAILY_PUT, (0.005, 0.0005, 0.0002, 0.05)),
        (MERTON, replace(DAILY_PUT, kind="call", lower=98), (0.04, 0.02, 0.02, 0.4)),
        (MERTON, replace(DAILY_PUT, strike=25, lower=20, knock="in"), (1e-6, 1e-7, 1e-8, 1e-5)),
    ],
    ids=["note", "note with dividends", "knocked in", "put", "put with dividends", "near the barrier", "rare"],
)
def test_daily_dates(model, option, max_stderrs):
    assert_greeks_agree(model, option, max_stderrs)


@pytest.mark.slow
@pytest.mark.parametrize("option", [DAILY_NOTE, DAILY_PUT], ids=["note", "put"])
def test_the_intervals_hold_the_truth(option):
    tables = [jaxis.greeks(key, MERTON, option, n_paths=2**13) for key in jax.random.split(KEY, 200)]
    for name, truth in true_greeks(MERTON, option).items():
        intervals = np.array([table[name].confidence_interval() for table in tables])
        held = np.mean((intervals[:, 0] <= truth) & (truth <= intervals[:, 1]))
        print(f"{name}: {held:.1%}")
        assert held >= 0.92


def test_derivatives_in_a_notes_levels():
    note = replace(NOTE, knock_in_on="all", knock_in_barrier=0.75, coupon_barrier=0.85)
    names = "autocall_barrier", "coupon_barrier", "knock_in_barrier", "strike", "initial_levels", "coupon"

    def price(levels):
        return jaxis.price(KEY, MERTON, replace(note, **levels), method=CRUDE).value

    slopes = jax.grad(price)({name: float(getattr(note, name)) for name in names})
    for name in names:
        level = float(getattr(note, name))
        truth = slope(lambda x: on_grid(MERTON, replace(note, **{name: x}))[0], level, level * 2e-3)  # noqa: B023
        assert slopes[name] == pytest.approx(truth, rel=0.03), name  # the standard errors are below 0.7%


def simulated_worst_of(model, n_dates, n_paths):
    """Each path's bumped payoffs of `NOTE`, watched on even dates, as differences: delta, vega and gamma by asset."""
    rng, spot, sigma, step = np.random.default_rng(0), model.spot, model.sigma, 1 / n_dates
    root = np.linalg.cholesky(np.where(np.eye(3), 1, model.correlation)).astype(np.float32)
    times, discounts = np.arange(1, n_dates + 1)[:, None] * step, np.exp(-model.rate * np.arange(1, 5) / 4)
    growth = model.jump_intensity * np.expm1(model.jump_mean + model.jump_std**2 / 2)

    def payoff(quarterly, lowest):
        worst = quarterly.min(axis=0)
        alive = np.cumprod(np.vstack([np.ones_like(worst[:1]), worst < 0]), axis=0)
        redeemed = np.where(lowest.min(axis=0) < np.log(0.6), np.minimum(np.exp(worst[-1]), 1), 1)
        return 100 * (
            discounts @ (alive[:-1] * (0.02 * (worst >= np.log(0.7)) + (worst >= 0)))
            + discounts[-1] * alive[-1] * redeemed
        )

    def batch(size):
        motions = np.cumsum(np.tensordot(root, rng.standard_normal((3, n_dates, size), np.float32), 1), axis=1)
        jumps = np.zeros(motions.shape, np.float32)
        cells = rng.integers(jumps.size, size=rng.poisson(model.jump_intensity * 3 * size))
        np.add.at(jumps.ravel(), cells, rng.normal(model.jump_mean, model.jump_std, len(cells)))
        jumps = np.cumsum(jumps, axis=1)

        def summary(asset, sigma):
            drift = np.log(spot[asset] / 100) + (model.rate - growth - sigma**2 / 2) * times
            logs = drift.astype(np.float32) + np.float32(sigma * step**0.5) * motions[asset] + jumps[asset]
            return np.vstack([logs[n_dates // 4 - 1 :: n_dates // 4], logs.min(axis=0)])

        summaries = [summary(asset, sigma[asset]) for asset in range(3)]

        def with_one(asset, changed):
            rows = np.stack([changed if other == asset else summaries[other] for other in range(3)])
            return payoff(rows[:, :4], rows[:, 4])

        rows = []
        for asset, (unmoved, price) in enumerate(zip(summaries, spot, strict=True)):
            far_down, down, level, up, far_up = (
                with_one(asset, unmoved + np.log1p(x)) for x in (-0.03, -0.01, 0, 0.01, 0.03)
            )
            vega = slope(lambda x: with_one(asset, summary(asset, x)), sigma[asset], 0.01)  # noqa: B023
            rows.append([(up - down) / (0.02 * price), vega, (far_up - 2 * level + far_down) / (0.03 * price) ** 2])
        return np.moveaxis(rows, 0, 1)

    samples = np.concatenate([batch(2**12) for _ in range(n_paths // 2**12)], axis=-1)
    return samples.mean(axis=-1), samples.std(axis=-1) / n_paths**0.5


@pytest.mark.slow
@pytest.mark.parametrize("n_dates", [4, 252], ids=["quarterly", "daily"])
def test_a_note_on_the_worst_of_three(n_dates):
    table = jaxis.greeks(KEY, THREE, DAILY_NOTE if n_dates == 252 else replace(NOTE, knock_in_on="all"))
    gamma = jax.tree.map(np.diag, table["gamma"])
    means, errors = simulated_worst_of(THREE, n_dates, 2**21)
    for greek, mean, error, bound in zip(
        (table["delta"], table["vega"], gamma), means, errors, (0.003, 0.3, 0.001), strict=True
    ):
        assert np.all(error < bound)
        assert_agrees(greek, mean, max_stderr=bound, tolerance=4 * error)


def test_the_hessian_of_a_price_is_gamma():
    model = jaxis.BlackScholes(spot=[100, 95], rate=0.03, sigma=[0.2, 0.3], correlation=0.4)
    exchange = jaxis.Basket(weights=[1, -1], strike=0, maturity=1)
    hessian = jax.hessian(lambda spot: jaxis.price(KEY, replace(model, spot=spot), exchange, method=CRUDE).value)
    spot, deviation = np.array([100.0, 95.0]), np.sqrt(0.2**2 + 0.3**2 - 2 * 0.4 * 0.2 * 0.3)
    # Margrabe (1978).
    scale = spot[0] * stats.norm.pdf(np.log(spot[0] / spot[1]) / deviation + deviation / 2) / deviation
    signed = np.array([1, -1]) / spot
    np.testing.assert_allclose(hessian(jnp.asarray(spot)), scale * np.outer(signed, signed), rtol=0.03)  # 5 errors


@pytest.mark.slow
@pytest.mark.parametrize(
    "twice",
    [lambda f: jax.grad(jax.grad(f)), lambda f: jax.jit(jax.jacfwd(jax.jacfwd(f)))],
    ids=["reverse", "forward in jit"],
)
def test_gamma_of_a_barrier_by_autodiff(twice):
    gamma = twice(lambda spot: jaxis.price(KEY, replace(MERTON, spot=spot), DOUBLE).value)(100.0)
    assert gamma == pytest.approx(on_grid(MERTON, DOUBLE)[2], abs=0.0008)  # four standard errors


@pytest.mark.parametrize("strike", [90, 112])
def test_gamma_with_jumps_and_no_diffusion(strike):
    model = replace(MERTON, sigma=0)
    counts = np.arange(1, 20)
    deviations = 0.15 * np.sqrt(counts)
    centres = np.log(100) + 0.03 - 0.5 * np.expm1(-0.1 + 0.15**2 / 2) - 0.1 * counts
    density = stats.poisson.pmf(counts, 0.5) @ stats.norm.pdf(np.log(strike), centres, deviations)
    truth = np.exp(-0.03) * density * strike / 100**2
    gamma = jaxis.greeks(KEY, model, jaxis.European(strike=strike, maturity=1), method=CRUDE, n_paths=2**20)["gamma"]
    assert_agrees(gamma, truth, max_stderr=0.03 * truth)


OWN_NOTE = jaxis.Payoff(
    fn=lambda path: jnp.where(path[1:].min() < 60, jnp.minimum(path[-1, 0], 100), 100.0), maturity=1, n_steps=64
)


def test_a_users_payoff_on_many_dates_has_usable_greeks():
    table = jaxis.greeks(KEY, MERTON, OWN_NOTE, method=CRUDE)
    truths = true_greeks(MERTON, replace(NOTE, n_steps=64, knock_in_on="all", coupon=0, autocall_barrier=1e9))
    for name, max_stderr in (("delta", 0.01), ("gamma", 0.005), ("vega", 1.5)):
        assert_agrees(table[name], truths[name], max_stderr=max_stderr)
    assert "vega" not in repr(table).splitlines()[0]


def test_greeks_that_are_mostly_noise_say_so():
    with pytest.warns(RuntimeWarning, match="mostly noise: .*vega"):
        table = jaxis.greeks(
            KEY, MERTON, replace(OWN_NOTE, fn=lambda path: jnp.sin(1e3 * path[-1, 0]) > 0), method=CRUDE, n_paths=2**12
        )
    assert table.ok and "mostly noise" in repr(table)


@pytest.mark.slow
def test_theta_of_a_note_that_is_watched_daily():
    """As time passes with no date in between, the price follows the pricing equation."""
    values = roll_back_note(MERTON, DAILY_NOTE)
    price, delta, gamma = at_spot(MERTON, values)
    nodes, weights = np.polynomial.hermite_e.hermegauss(100)
    after_a_jump = np.interp(100 * np.exp(-0.1 + 0.15 * nodes), PRICES, values) @ weights / weights.sum()
    drift = 0.03 - 0.5 * np.expm1(-0.1 + 0.15**2 / 2)
    truth = 0.03 * price - drift * 100 * delta - 0.2**2 * 100**2 * gamma / 2 - 0.5 * (after_a_jump - price)
    assert_agrees(jaxis.greeks(KEY, MERTON, DAILY_NOTE)["theta"], truth, max_stderr=0.5)


@pytest.mark.slow
def test_a_note_whose_levels_follow_the_spot_still_feels_cash_dividends():
    table = jaxis.greeks(KEY, PAYING, replace(MEMORY_NOTE, initial_levels=None), method=CRUDE)
    down, level, up = (
        on_grid(replace(PAYING, spot=x), replace(MEMORY_NOTE, initial_levels=x))[0] for x in (95, 100, 105)
    )
    assert_agrees(table["delta"], (up - down) / 10, max_stderr=0.001, tolerance=1e-4)
    assert_agrees(table["gamma"], (up - 2 * level + down) / 25, max_stderr=1e-4, tolerance=2e-5)
