"""Trades part of the way through their lives, knock-in dates, and outcomes that are already certain."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxis
from tests import exact
from tests.support import CALL, CRUDE, KEY, MERTON, PAPER, assert_agrees, compilations

BS = jaxis.BlackScholes(spot=100, rate=0.05, sigma=0.25)
HESTON = jaxis.Heston(
    spot=100, rate=0.05, variance=0.04, kappa=0.5, long_variance=0.04, vol_of_vol=1, spot_vol_correlation=-0.7
)
DISCOUNT = np.exp(-0.05)
PATHS = 100 * np.exp(0.12 * np.random.default_rng(0).normal(size=(100, 9, 1)).cumsum(axis=1))
BARRIER = jaxis.Barrier(strike=100, maturity=1, n_steps=4, lower=80, rebate=3, touched=True)
FIXED = jaxis.Asian(strike=90, maturity=1, times=(), past_fixings=[81, 121])
NOTE = jaxis.Autocallable(
    maturity=1, n_steps=4, notional=100, coupon=0.02, coupon_barrier=0.9, knock_in_barrier=0.8, initial_levels=100
)


@jax.jit
def undiscounted(option, path):
    return option.present_value(path, 0.0)


def paid(option, path):
    """On a path over its own dates, as it would be priced, with no discounting."""
    priced = option.reduced(1).for_assets(1).padded(1)
    longer = np.pad(path, ((0, priced.n_dates + 1 - len(path)), (0, 0)), "edge")
    return float(undiscounted(priced, longer))


def black(strike, sign=1, spot=100, time=1):
    return np.exp(-0.05 * time) * exact.black(spot * np.exp(0.05 * time), strike, 0.0625 * time, sign)


@pytest.mark.parametrize(("strike", "kind"), [(110, "call"), (None, "put"), (95, "put"), (None, "call")])
@pytest.mark.usefixtures("internals")
def test_a_lookback_under_way_pays_what_it_would_have(strike, kind):
    whole = jaxis.Lookback(strike=strike, kind=kind, maturity=1, n_steps=8)
    extreme = np.max if (strike is None) == (kind == "put") else np.min
    for path in PATHS:
        rest = replace(whole, n_steps=5, past_extreme=extreme(path[:3]))
        assert paid(rest, path[3:]) == pytest.approx(paid(whole, path), abs=1e-4)


@pytest.mark.usefixtures("internals")
def test_a_cliquet_between_resets_pays_what_it_would_have():
    whole = jaxis.Cliquet(maturity=1, n_steps=8, local_floor=-0.1, local_cap=0.1, global_floor=0, global_cap=0.3)
    for path in PATHS:
        accrued = np.clip(path[1:4, 0] / path[:3, 0] - 1, -0.1, 0.1).sum()
        rest = replace(whole, n_steps=5, last_reset=path[3, 0], accrued=accrued)
        assert paid(rest, np.vstack([[77.0], path[4:]])) == pytest.approx(paid(whole, path), abs=1e-5)


@pytest.mark.parametrize("average", ["arithmetic", "geometric"])
@pytest.mark.parametrize("strike", [100, None])
@pytest.mark.usefixtures("internals")
def test_an_asian_under_way_pays_what_it_would_have(strike, average):
    for path in PATHS[:20]:
        level = path[1:].mean() if average == "arithmetic" else np.exp(np.log(path[1:]).mean())
        truth = max(path[-1, 0] - level if strike is None else level - strike, 0)
        rest = jaxis.Asian(strike=strike, maturity=1, n_steps=4, average=average, past_fixings=path[1:5, 0])
        assert paid(rest, path[4:]) == pytest.approx(truth, abs=1e-4)
        done = replace(rest, n_steps=None, times=(), past_fixings=path[1:-1, 0], include_spot=True)
        assert paid(done, path[[-1, -1]]) == pytest.approx(truth, abs=1e-4)


@pytest.mark.parametrize(
    ("changes", "prices", "truth"),
    [
        ({"knocked_in": True}, [85, 85, 85, 85], 85),
        ({"knocked_in": True}, [85, 101, 50, 50], 102),
        ({"memory": True, "missed_coupons": 3}, [85, 95, 85, 85], 110),
        ({"memory": True, "missed_coupons": 3}, [85, 85, 85, 85], 100),
        ({"missed_coupons": 3}, [85, 95, 85, 85], 102),
        ({"knock_in_times": [0.1, 0.5]}, [120, 85, 85, 70, 70], 100),  # no call at 0.1, and no knock-in after 0.5
        ({"knock_in_times": [0.1, 0.5]}, [79, 85, 85, 85, 88], 88),
        ({"knock_in_times": [0.1, 0.5]}, [85, 85, 79, 85, 88], 88),
        ({"knock_in_times": [0.1], "memory": True, "missed_coupons": 1}, [95, 85, 95, 85, 85], 106),
        ({"knock_in_times": ()}, [10, 10, 10, 10], 100),
        ({"knock_in_times": [0.1], "knocked_in": True}, [85, 85, 85, 85], 85),
        ({"n_steps": None, "times": [0.5], "knock_in_times": [1]}, [85, 70], 85),
    ],
)
@pytest.mark.usefixtures("internals")
def test_the_term_sheet_of_a_note_under_way(changes, prices, truth):
    assert paid(replace(NOTE, **changes), np.array([60.0, *prices])[:, None]) == pytest.approx(truth)


@pytest.mark.usefixtures("internals")
def test_knock_in_dates_that_differ_by_rounding_are_observation_dates():
    note = replace(NOTE, maturity=0.7, n_steps=7, knock_in_times=np.arange(1, 71) * 0.01)
    assert note.reduced(1).n_dates == jax.jit(lambda note: note.reduced(1))(note).n_dates == 70


def test_a_monthly_knock_in_is_a_down_and_in_put():
    def out(strike):
        return exact.levy_barrier(MERTON, jaxis.Barrier(strike=strike, maturity=1, n_steps=12, lower=80, upper=500))

    survives = (out(0) - out(80)) / 80
    put = exact.merton(MERTON, 100, 1, -1) - (out(100) - out(0) + 100 * survives)
    note = replace(NOTE, coupon=0, autocall_barrier=np.inf, knock_in_times=np.arange(1, 13) / 12)
    assert_agrees(jaxis.price(KEY, MERTON, note), 100 * DISCOUNT - put, tolerance=1e-3, max_stderr=0.02)
    with compilations() as compiled:
        assert jaxis.price(KEY, MERTON, replace(note, missed_coupons=2, knock_in_times=np.arange(1, 5) / 5)).ok
    assert "jit(run_blocks)" not in compiled


def test_a_touched_knock_in_is_the_plain_option():
    assert jaxis.price(KEY, MERTON, replace(BARRIER, knock="in")).value == jaxis.price(KEY, MERTON, CALL).value


CAPPED = jaxis.Cliquet(maturity=1, n_steps=4, local_floor=-0.02, local_cap=0.02, global_floor=0, global_cap=0.2)
CERTAIN = {
    "knocked out": (BARRIER, 3),
    "knocked out, with no rebate": (replace(BARRIER, rebate=0), 0),
    "every fixing past": (FIXED, 11),
    "every fixing past, out of the money": (replace(FIXED, kind="put"), 0),
    "a put that the past fixings have sunk": (replace(FIXED, kind="put", strike=60, times=[1]), 0),
    "a cliquet that cannot fall below its cap": (replace(CAPPED, accrued=0.3), 0.2),
    "a cliquet that cannot reach its floor": (replace(CAPPED, accrued=-0.1), 0),
}
RARER = {
    "a geometric average": (replace(FIXED, average="geometric"), 9),
    "the last fixing today": (replace(FIXED, include_spot=True), 32 / 3),
    "paid today": (replace(FIXED, maturity=0), 11 / DISCOUNT),
    "a put of strike 0": (replace(CALL, strike=0, kind="put"), 0),
    "a lookback put of strike 0": (jaxis.Lookback(strike=0, kind="put", maturity=1, n_steps=4), 0),
    "a lookback that ends today": (jaxis.Lookback(strike=None, maturity=0, n_steps=1, past_extreme=93), 7 / DISCOUNT),
    "a digital of no cash": (jaxis.Digital(strike=100, maturity=1, cash=0), 0),
    "a short basket": (jaxis.Basket(strike=0, maturity=1, weights=-1), 0),
    "knocked out wherever it would pay": (replace(BARRIER, kind="put", strike=75, rebate=0, touched=False), 0),
    "knocked in only where it would not pay": (replace(BARRIER, knock="in", n_steps=1, rebate=0, touched=False), 0),
    "a put that today's fixing sinks": (replace(FIXED, kind="put", strike=75, times=[1], include_spot=True), 0),
    "a note that can no longer lose": (replace(NOTE, coupon=0, autocall_barrier=np.inf, knock_in_times=()), 100),
    "one floating fixing at maturity": (jaxis.Asian(strike=None, maturity=1, n_steps=1), 0),
    "a floor at the cap": (replace(CAPPED, global_floor=0.2), 0.2),
    "a note that is surely called": (replace(NOTE, maturity=4, autocall_barrier=0, coupon_barrier=0), 102),
}


@pytest.mark.parametrize(
    "option",
    [
        replace(BARRIER, kind="put", strike=81, rebate=0, touched=False),
        replace(BARRIER, kind="put", strike=75, rebate=0, touched=False, n_steps=None, times=[0.5]),
        replace(BARRIER, kind="put", strike=75, touched=False),
        replace(BARRIER, knock="in", n_steps=2, rebate=0, touched=False),
        replace(BARRIER, knock="in", n_steps=None, times=[0.5], rebate=0, touched=False),
        replace(BARRIER, knock="in", n_steps=1, upper=120, rebate=0, touched=False),
        replace(FIXED, kind="put", strike=75, times=[1]),
        replace(FIXED, kind="put", strike=60, times=[1], average="geometric"),
        replace(FIXED, strike=None),
        replace(CAPPED, accrued=0.27),
        replace(NOTE, autocall_barrier=0),
        replace(NOTE, autocall_barrier=[1, 0, 0, 0], coupon=0),
        replace(NOTE, coupon=0, autocall_barrier=np.inf, knock_in_times=(), knocked_in=True),
    ],
)
@pytest.mark.usefixtures("internals")
def test_an_outcome_that_is_nearly_certain_is_not(option):
    assert not jax.jit(lambda option: option.is_certain(True, 100.0))(option.reduced(1).for_assets(1).padded(1))


def assert_exact(result, amounts):
    assert np.all(result.ok)
    np.testing.assert_allclose(result.value, DISCOUNT * np.array(amounts), rtol=1e-6)
    assert np.all(np.asarray(result.stderr) <= 1e-5 * np.array(amounts))


@pytest.mark.parametrize("name", [*CERTAIN, *(pytest.param(name, marks=pytest.mark.slow) for name in RARER)])
def test_a_certain_outcome_is_exact(name):
    option, amount = (CERTAIN | RARER)[name]
    result = jaxis.price(KEY, MERTON, option, rel_tol=1e-4)
    assert_exact(result, amount)
    assert result.n_paths <= 2**15


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "method"),
    [(MERTON, PAPER), (MERTON, CRUDE), (MERTON, jaxis.Method(controls=True)), (replace(HESTON, n_substeps=1), "auto")],
    ids=["paper", "crude", "controls", "a coarse step"],
)
def test_a_certain_outcome_is_exact_by_any_method(model, method):
    options, amounts = zip(*CERTAIN.values(), strict=True)
    assert_exact(jaxis.price(KEY, model, options, method=method, n_paths=4096), amounts)


@pytest.mark.slow
def test_a_certain_outcome_has_only_rho_and_theta():
    options, amounts = zip(*CERTAIN.values(), strict=True)
    result, values = jaxis.greeks(KEY, MERTON, options, n_paths=4096), DISCOUNT * np.array(amounts)
    assert np.all(result.ok)
    np.testing.assert_allclose(result["rho"].value, -values, rtol=1e-5)
    np.testing.assert_allclose(result["theta"].value, 0.05 * values, rtol=1e-5)
    for name in ("delta", "gamma", "vega", "jump_intensity", "jump_mean"):
        np.testing.assert_allclose(result[name].value, 0, atol=1e-7, err_msg=name)


@pytest.mark.slow
def test_a_worthless_trade_still_has_its_slope_in_the_rebate():
    option = jaxis.Barrier(strike=75, kind="put", maturity=1, n_steps=1, lower=80)
    slope = jax.grad(lambda rebate: jaxis.price(KEY, MERTON, replace(option, rebate=rebate)).value)(0.0)
    assert slope == pytest.approx(exact.merton(MERTON, 80, 1, -1, digital=True), rel=0.01)


@pytest.mark.slow
def test_a_price_that_may_fall_below_zero_settles_no_put():
    class Bachelier(jaxis.Model):
        def noise(self, times):
            return (jaxis.Normal(1),)

        def path(self, times, normal):
            return self.spot + 100 * normal

    put, gap = replace(FIXED, kind="put", strike=60, times=[1]), (180 - 202 - 100) / 100
    truth = 100 / 3 * (gap * exact.stats.norm.cdf(gap) + exact.stats.norm.pdf(gap))
    assert_agrees(jaxis.price(KEY, Bachelier(spot=100, rate=0), put), truth, max_stderr=0.01)


def with_differences(value):
    up, middle, down = (value(100 + move) for move in (0.1, 0, -0.1))
    return {"price": middle, "delta": (up - down) / 0.2, "gamma": (up - 2 * middle + down) / 0.01}


def lookback(**fields):
    return jaxis.Lookback(maturity=1, n_steps=1, **fields)


# With one date left, each is some calls and puts.
ONE_DATE_LEFT = {
    "above the spot": (lookback(strike=95, past_extreme=110), lambda s: 15 * DISCOUNT + black(110, 1, s)),
    "below the spot": (lookback(strike=95, past_extreme=97), lambda s: (s - 95) * DISCOUNT + black(s, 1, s)),
    "below the strike": (lookback(strike=115, past_extreme=110), lambda s: black(115, 1, s)),
    "a low": (lookback(strike=105, kind="put", past_extreme=90), lambda s: 15 * DISCOUNT + black(90, -1, s)),
    "floating": (lookback(strike=None, kind="put", past_extreme=101), lambda s: black(101, -1, s)),
    "floating, passed": (lookback(strike=None, past_extreme=103), lambda s: black(s, 1, s)),
    "an Asian that floats": (replace(FIXED, strike=None), lambda s: black(101, 1, s)),
    "a cliquet": (
        jaxis.Cliquet(maturity=1, n_steps=1, notional=90, local_floor=0, last_reset=90, accrued=0.1),
        lambda s: 9 * DISCOUNT + black(90, 1, s),
    ),
    "a note": (
        replace(NOTE, n_steps=1, coupon=0, knocked_in=True),
        lambda s: 100 * DISCOUNT - black(100, -1, s),
    ),
}


@pytest.mark.parametrize(
    "name",
    [pytest.param(name, marks=[pytest.mark.slow] * (index > 3)) for index, name in enumerate(ONE_DATE_LEFT)],
)
def test_the_greeks_of_a_trade_under_way(name):
    option, value = ONE_DATE_LEFT[name]
    result = jaxis.greeks(KEY, BS, option)
    for greek, truth in with_differences(value).items():
        assert_agrees(result[greek], truth, tolerance=1e-5, max_stderr=5e-4 if greek == "gamma" else 5e-3)


@pytest.mark.slow
def test_gradients_in_the_past():
    def slope(option, name, at):
        return jax.grad(lambda x: jaxis.price(KEY, BS, replace(option, **{name: x})).value)(at)

    below = (black(110.01, -1) - black(109.99, -1)) / 0.02
    assert slope(lookback(strike=95), "past_extreme", 110.0) == pytest.approx(below, rel=1e-3)
    np.testing.assert_allclose(slope(FIXED, "past_fixings", jnp.array([81.0, 121.0])), DISCOUNT / 2, rtol=1e-6)
    assert slope(BARRIER, "lower", 80.0) == 0


@pytest.mark.slow
@pytest.mark.parametrize(
    ("option", "name", "good", "bad"),
    [
        (BARRIER, "lower", 80, -1),
        (replace(BARRIER, knock="in"), "rebate", 3, np.nan),
        (FIXED, "past_fixings", [81, 121], [-1, 203]),
        (NOTE, "knock_in_times", [0.1, 0.5], [0.5, 0.1]),
    ],
    ids=["touched out", "touched in", "past fixings", "knock-in dates"],
)
def test_a_traced_bad_value_is_invalid_even_where_it_no_longer_matters(option, name, good, bad):
    def run(value):
        return jaxis.price(KEY, BS, replace(option, **{name: value}), method=CRUDE)

    result = jax.vmap(run)(jnp.array([good, bad], float))
    assert result.status.tolist() == [jaxis.Status.OK, jaxis.Status.INVALID_INPUT]
    assert result.value[0] == pytest.approx(float(run(good).value), abs=4 * float(result.stderr[0]))


@pytest.mark.parametrize(
    ("option", "changes", "message"),
    [
        (BARRIER, {"touched": "yes"}, "`touched` must be True or False"),
        (FIXED, {"past_fixings": None}, "`past_fixings`"),
        (BARRIER, {"n_steps": None, "times": ()}, "`times` is empty"),
        (lookback(strike=95), {"past_extreme": 0}, "`past_extreme` must be positive"),
        (CAPPED, {"last_reset": -1}, "`last_reset` must be positive"),
        (NOTE, {"missed_coupons": 0.04}, "count of coupons"),
        (NOTE, {"missed_coupons": -1}, "`missed_coupons`"),
        (NOTE, {"knock_in_times": [0, 0.5]}, "`knocked_in`"),
        (NOTE, {"knock_in_times": [0.5, 0.2]}, "`knock_in_times` must increase"),
        (NOTE, {"knock_in_times": [0.5, 2]}, "`knock_in_times` must end by `maturity`"),
    ],
)
def test_a_bad_past_is_refused_by_name(option, changes, message):
    with pytest.raises((ValueError, TypeError), match=message):
        replace(option, **changes)


@pytest.mark.parametrize("slip", [{"autocall_barrier": 100}, {"coupon_barrier": 3150}, {"strike": 4500}], ids=str)
def test_a_notes_level_in_percent_or_as_a_price_warns(slip):
    with pytest.warns(UserWarning, match=f"`{next(iter(slip))}` is a share of the initial level"):
        jaxis.Autocallable(maturity=3, n_steps=12, coupon=0.02, knock_in_barrier=0.6, initial_levels=4500, **slip)
