"""Early exercise beside QuantLib's Longstaff-Schwartz engines, and a max-call on 50 assets."""

from functools import partial

import jax
import numpy as np
import QuantLib as ql

import jaxis
from jaxis.bench.timing import best_times, once, report
from jaxis.core.display import with_error

N_KEYS = 8
QUANTLIB_PAIRS, QUANTLIB_CALIBRATION = 2**17, 2**13  # of antithetic paths
PUT = jaxis.BlackScholes(spot=36, rate=0.06, sigma=0.2), jaxis.Bermudan(strike=40, maturity=1, kind="put", n_steps=50)


def max_call(n_assets):
    model = jaxis.BlackScholes(spot=[100] * n_assets, rate=0.05, dividend_yield=0.1, sigma=0.2)
    return model, jaxis.Bermudan(strike=100, maturity=3, n_steps=9, on="best")


def _quantlib(model, option, n_pairs):
    """An American engine on `n_steps` steps prices this Bermudan. More polynomials take longer, and are no closer."""
    today, days = ql.Date(2, 1, 2023), ql.Actual365Fixed()
    ql.Settings.instance().evaluationDate = today
    rates = [
        ql.YieldTermStructureHandle(ql.FlatForward(today, float(x), days)) for x in (model.dividend_yield, model.rate)
    ]
    vol = ql.BlackVolTermStructureHandle(ql.BlackConstantVol(today, ql.NullCalendar(), float(model.sigma), days))
    spots = [ql.QuoteHandle(ql.SimpleQuote(float(spot))) for spot in np.ravel(model.spot)]
    assets = [ql.BlackScholesMertonProcess(spot, *rates, vol) for spot in spots]
    payoff = ql.PlainVanillaPayoff(getattr(ql.Option, option.kind.title()), float(option.strike))
    exercise = ql.AmericanExercise(today, today + round(365 * float(option.maturity)))
    settings = {
        "timeSteps": option.n_steps,
        "antitheticVariate": True,
        "requiredSamples": n_pairs,
        "nCalibrationSamples": QUANTLIB_CALIBRATION,
        "seed": 1,
    }
    if len(assets) == 1:
        trade, engine = (
            ql.VanillaOption(payoff, exercise),
            ql.MCAmericanEngine(assets[0], "pseudorandom", polynomOrder=3, **settings),
        )
    else:
        trade = ql.BasketOption(ql.MaxBasketPayoff(payoff), exercise)
        together = ql.StochasticProcessArray(assets, np.eye(len(assets)).tolist())
        engine = ql.MCAmericanBasketEngine(together, "pseudorandom", **settings)
    trade.setPricingEngine(engine)
    return trade.NPV(), trade.errorEstimate()


def _race(name, model, option):
    """To the standard error of jaxis's default run. QuantLib learns its rule once, and its paths scale."""
    estimates = [jaxis.price(jax.random.key(seed), model, option) for seed in range(N_KEYS)]
    value, stderr = np.mean([x.value for x in estimates]), np.sqrt(np.mean([x.stderr**2 for x in estimates]))
    (ours,) = best_times(partial(jaxis.price, jax.random.key(0), model, option))
    (learning, _), (whole, (theirs, error)) = (once(partial(_quantlib, model, option, n)) for n in (16, QUANTLIB_PAIRS))
    needed = learning + (whole - learning) * (error / stderr) ** 2
    values = with_error(value, stderr / np.sqrt(N_KEYS)), with_error(theirs, error)
    return [name, *values, stderr, ours, needed, needed / ours]


def against_quantlib():
    report(
        "Bermudans, to the standard error of a default run; the times include learning the rule. Higher is closer",
        ["contract", "jaxis", "QuantLib", "stderr", "jaxis s", "QuantLib s", "times sooner"],
        [_race("put", *PUT), _race("max-call on 5", *max_call(5))],
    )
    rows = []
    for n_assets in (5, 50):
        price, bounds = (
            partial(call, jax.random.key(0), *max_call(n_assets)) for call in (jaxis.price, jaxis.exercise_bounds)
        )
        price(), bounds(n_outer=1)
        seconds, result = once(bounds)
        both = [with_error(x.value, x.stderr) for x in (result.lower, result.upper)]
        rows.append([str(n_assets), *both, f"{result.gap.value / result.lower.value:.2%}", once(price)[0], seconds])
    report("Max-calls on nine dates", ["assets", "lower", "upper", "gap", "price s", "bounds s"], rows)
