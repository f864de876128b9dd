"""Continuous watching where it needs a time step: on several assets, and under a stochastic variance."""

import dataclasses

import jax
import numpy as np
import pytest
import QuantLib as ql
from scipy import special

import jaxis
from jaxis.numerics.bridges import Bridges, hazard, highest
from tests import absorbed
from tests.support import CRUDE, KEY, assert_agrees
from tests.test_continuous import FLAT, MERTON, NOTE, assert_greeks_agree, barrier, by_quantlib, lookback

HESTON = jaxis.Heston(
    spot=100, rate=0.03, variance=0.04, kappa=1.5, long_variance=0.04, vol_of_vol=0.5, spot_vol_correlation=-0.7
)
HARMLESS = 0.002
STILL_VARIANCE = {"variance": 0.04, "kappa": 1, "long_variance": 0.04, "vol_of_vol": 0, "spot_vol_correlation": 0}
JUMPS = {"spot": 100, "rate": 0.03, "jump_intensity": 1.5, "jump_mean": -0.1, "jump_std": 0.15}


def by_finite_differences(model, option):
    """QuantLib's, extrapolated from two grids, as a payoff's step at the barrier makes them of first order."""
    today, count = ql.Date(4, 1, 2021), ql.Actual360()
    ql.Settings.instance().evaluationDate = today
    curves = (ql.YieldTermStructureHandle(ql.FlatForward(today, float(x), count)) for x in (model.rate, 0))
    fields = model.variance, model.kappa, model.long_variance, model.vol_of_vol, model.spot_vol_correlation
    process = ql.HestonProcess(*curves, ql.QuoteHandle(ql.SimpleQuote(float(model.spot))), *map(float, fields))
    contract = ql.BarrierOption(
        getattr(ql.Barrier, ("Down" if option.upper is None else "Up") + option.knock.title()),
        float(option.lower if option.upper is None else option.upper),
        0.0,
        ql.PlainVanillaPayoff(getattr(ql.Option, option.kind.title()), float(option.strike)),
        ql.EuropeanExercise(today + int(360 * option.maturity)),
    )
    values = []
    for size in (2, 4):
        contract.setPricingEngine(
            ql.FdHestonBarrierEngine(ql.HestonModel(process), 50 * size, 100 * size, 40 * size, 2)
        )
        values.append(contract.NPV())
    return 2 * values[1] - values[0]


def both_survive(distances, correlation):
    """Two standard Brownian motions, so far from their barriers, for one unit of time (Iyengar 1985)."""
    angle = np.arccos(-correlation)
    across = (distances[0] - correlation * distances[1]) / np.sqrt(1 - correlation**2)
    radius, bearing, odd = np.hypot(across, distances[1]), np.arctan2(distances[1], across), np.arange(1, 400, 2)
    orders = odd * np.pi / angle
    bessels = special.ive((orders + 1) / 2, radius**2 / 4) + special.ive((orders - 1) / 2, radius**2 / 4)
    return 2 * radius / np.sqrt(2 * np.pi) * np.sum(np.sin(orders * bearing) / odd * bessels)


def no_touch(correlation, spot=(100, 100), **levels):
    """It pays 1 if no barrier is reached. The log prices have no drift."""
    sigma = np.array([0.2, 0.3])
    model = jaxis.BlackScholes(spot=spot, rate=0, dividend_yield=-(sigma**2) / 2, sigma=sigma, correlation=correlation)
    return model, barrier(strike=0, weights=[0, 0], knock="in", rebate=1, **levels)


@pytest.mark.parametrize(
    "option", [barrier(lower=99), pytest.param(barrier(lower=80, kind="put"), marks=pytest.mark.slow),
               pytest.param(barrier(upper=120), marks=pytest.mark.slow)], ids=repr
)  # fmt: skip
def test_heston_agrees_with_finite_differences(option):
    truth, estimate = by_finite_differences(HESTON, option), jaxis.price(KEY, HESTON, option, n_paths=2**19)
    assert_agrees(estimate, truth, tolerance=HARMLESS * truth, max_stderr=0.004 * truth)


@pytest.mark.slow
def test_hestons_greeks_agree_with_finite_differences():
    option = barrier(lower=85)

    def value(**changes):
        return by_finite_differences(dataclasses.replace(HESTON, **changes), option)

    result, (down, middle, up) = jaxis.greeks(KEY, HESTON, option), (value(spot=spot) for spot in (98, 100, 102))
    assert_agrees(result["delta"], (up - down) / 4, max_stderr=0.003, tolerance=0.002)
    assert_agrees(result["gamma"], (up + down - 2 * middle) / 4, max_stderr=0.003)
    assert_agrees(result["variance"], (value(variance=0.042) - value(variance=0.038)) / 0.004, max_stderr=1)
    assert_agrees(result["vol_of_vol"], (value(vol_of_vol=0.52) - value(vol_of_vol=0.48)) / 0.04, max_stderr=0.1)


@pytest.mark.usefixtures("internals")
@pytest.mark.parametrize("side", [1, -1])
@pytest.mark.parametrize("skew", [-0.01, 0.004])
def test_a_drawn_extreme_has_the_odds_of_a_barrier_there(side, skew):
    uniforms = np.geomspace(1e-4, 0.9, 8, dtype=np.float32)[:, None]
    bridges = Bridges(*(np.full_like(uniforms, x) for x in (0.01, 0.03, 6e-4, skew)), uniforms)
    extremes = side * highest(bridges.mirrored(side))
    hazards = hazard(bridges, *(None, extremes)[::side], None)
    np.testing.assert_allclose(-np.expm1(-hazards), uniforms[:, 0], rtol=1e-3)


@pytest.mark.slow
def test_hestons_lookback_is_an_integral_of_touches():
    nodes, weights = np.polynomial.legendre.leggauss(4)
    touches = [barrier(strike=0, kind="put", upper=level, rebate=1) for level in 115 + 15 * nodes]
    spread = jaxis.Portfolio([lookback(strike=100), lookback(strike=130), *touches], [1, -1, *(-15 * weights)])
    assert_agrees(jaxis.price(KEY, HESTON, spread, method=CRUDE), 0, max_stderr=0.02)


@pytest.mark.slow
def test_too_few_steps_are_reported():
    option = barrier(lower=99, n_substeps=4)
    with pytest.warns(jaxis.UnreliableEstimateWarning, match="n_substeps"):
        estimate = jaxis.price(KEY, HESTON, option)
    assert estimate.status == jaxis.Status.STEP_BIAS
    assert abs(estimate.value / by_finite_differences(HESTON, option) - 1) > 0.01


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "like"),
    [
        (jaxis.Bates(**STILL_VARIANCE, **JUMPS), MERTON),
        (jaxis.SVCJ(**STILL_VARIANCE, **JUMPS, variance_jump_mean=0, jump_correlation=0), MERTON),
        (  # jumps too small to move the variance, which the leverage makes Kou's
            jaxis.BNS(spot=100, rate=0.03, variance=0.04, kappa=0, jump_intensity=1.5, jump_mean=1e-5, leverage=-1e4),
            jaxis.Kou(spot=100, rate=0.03, sigma=0.2, jump_intensity=1.5, p_up=0, eta_up=10, eta_down=10),
        ),
    ],
    ids=["Bates", "SVCJ", "BNS"],
)
def test_jumps_between_short_steps(model, like):
    option = barrier(lower=80, kind="put")
    truth = absorbed.barrier(like, option)(100)
    assert_agrees(jaxis.price(KEY, model, option, n_paths=2**20), truth, tolerance=HARMLESS * truth, max_stderr=0.003)


@pytest.mark.parametrize("correlation", [-0.6, 0, 0.5, 0.9, 0.99])
def test_two_assets_survive_together(correlation):
    for lower in ([85, 78], [98, 97]):
        truth = both_survive(np.log(100 / np.array(lower)) / [0.2, 0.3], correlation)
        estimate = jaxis.price(KEY, *no_touch(correlation, lower=lower, n_substeps=64))
        assert_agrees(estimate, truth, tolerance=HARMLESS * truth, max_stderr=0.001)


@pytest.mark.slow
def test_a_floor_for_one_asset_and_a_ceiling_for_the_other():
    truth = both_survive(np.log([100 / 85, 128 / 100]) / [0.2, 0.3], 0.9)
    estimate = jaxis.price(KEY, *no_touch(-0.9, lower=[85, 0], upper=[np.inf, 128]))
    assert_agrees(estimate, truth, tolerance=HARMLESS * truth, max_stderr=0.001)


@pytest.mark.slow
def test_deltas_and_cross_gammas_of_two_assets():
    def value(spot):
        return both_survive(np.log(spot / [85, 78]) / [0.2, 0.3], 0.7)

    result, spot, units = jaxis.greeks(KEY, *no_touch(0.7, lower=[85, 78])), np.full(2, 100.0), np.eye(2) / 10
    delta = [(value(spot + h) - value(spot - h)) / 0.2 for h in units]
    gamma = [[value(spot + h + k) - value(spot + h - k) - value(spot - h + k) + value(spot - h - k) for h in units]
             for k in units]  # fmt: skip
    assert_agrees(result["delta"], delta, max_stderr=2e-4)
    assert_agrees(result["gamma"], np.array(gamma) / 0.04, max_stderr=1.5e-4)


@pytest.mark.slow
def test_assets_that_move_as_one():
    model, option = dataclasses.replace(FLAT, spot=[100] * 3, correlation=1), barrier(lower=90, weights=[1 / 3] * 3)
    truth = by_quantlib(FLAT, option)(100.0)
    assert_agrees(jaxis.price(KEY, model, option), truth, tolerance=HARMLESS * truth, max_stderr=0.02)


@pytest.mark.slow
def test_greeks_of_a_note_between_short_steps():
    dividends = {"dividends": jaxis.Dividends([0.4, 1], [2, 3])}
    result = jaxis.greeks(KEY, jaxis.Bates(**STILL_VARIANCE, **JUMPS, **dividends), NOTE)
    names = ["rate", "jump_intensity", "jump_mean", "dividends.cash"]
    assert_greeks_agree(result, absorbed.note, dataclasses.replace(MERTON, **dividends), NOTE, 6e-4, names)


@pytest.mark.slow
def test_a_traced_model_gets_a_mild_step():
    option = barrier(lower=90, kind="put", knock="in")
    truth = by_finite_differences(HESTON, option)
    estimate = jax.jit(lambda model: jaxis.price(KEY, model, option, method=CRUDE))(HESTON)
    assert_agrees(estimate, truth, tolerance=HARMLESS * truth, max_stderr=0.04)


@pytest.mark.slow
def test_a_barrier_towards_which_the_variance_dies_away():
    """QuantLib's finite differences give 174.7, good to 0.2, once extrapolated in time, price and variance."""
    model = jaxis.Heston(
        spot=4500,
        rate=jaxis.Curve(np.array([182, 365, 730, 1825]) / 365, [0.05, 0.045, 0.038, 0.035]),
        dividends=jaxis.Dividends((45 + 91 * np.arange(12)) / 365, [18.0] * 12),
        variance=0.03,
        kappa=1.5,
        long_variance=0.05,
        vol_of_vol=0.8,
        spot_vol_correlation=-0.75,
    )
    option = jaxis.Barrier(strike=4500, maturity=3, upper=5850, monitoring="continuous")
    assert_agrees(jaxis.price(KEY, model, option, n_paths=2**19), 174.7, tolerance=0.2, max_stderr=0.45)
    with pytest.warns(jaxis.UnreliableEstimateWarning, match="STEP_BIAS"):
        jaxis.price(KEY, model, dataclasses.replace(option, n_substeps=32))
