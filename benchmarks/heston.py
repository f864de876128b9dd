"""A Heston Asian against QuantLib's Monte Carlo engine, in time to the same standard error."""

from functools import partial

import jax
import numpy as np
import QuantLib as ql

import jaxis
from jaxis.bench.timing import best_times, mesh, report

# Ballestra, Pacelli and Zirilli 2007, as in QuantLib's test suite; then an ordinary equity smile.
CASES = {
    "Ballestra": (
        120,
        {"variance": 0.09, "kappa": 11.35, "long_variance": 0.022, "vol_of_vol": 0.618, "spot_vol_correlation": -0.5},
    ),
    "at the money": (
        100,
        {"variance": 0.04, "kappa": 1.5, "long_variance": 0.04, "vol_of_vol": 0.5, "spot_vol_correlation": -0.7},
    ),
}
RATE, STRIKE, N_FIXINGS, N_KEYS = 0.05, 100, 12, 24


def quantlib(spot, fields, control_variate, n_paths):
    """The price and its standard error. It takes one step a fixing, and runs on one thread."""
    today = ql.Settings.instance().evaluationDate = ql.Date(1, 1, 2025)
    days = ql.Thirty360(ql.Thirty360.BondBasis)
    curves = [ql.YieldTermStructureHandle(ql.FlatForward(today, rate, days)) for rate in (RATE, 0.0)]
    process = ql.HestonProcess(*curves, ql.QuoteHandle(ql.SimpleQuote(spot)), *fields.values())
    dates = [today + ql.Period(j + 1, ql.Months) for j in range(N_FIXINGS)]
    payoff, exercise = ql.PlainVanillaPayoff(ql.Option.Call, STRIKE), ql.EuropeanExercise(dates[-1])
    option = ql.DiscreteAveragingAsianOption(ql.Average.Arithmetic, 0, 0, dates, payoff, exercise)
    option.setPricingEngine(
        ql.MCDiscreteArithmeticAPHestonEngine(
            process, "pr", requiredSamples=n_paths, seed=1, controlVariate=control_variate
        )
    )
    return option.NPV(), option.errorEstimate()


def against_quantlib():
    rows, option = [], jaxis.Asian(strike=STRIKE, maturity=1, n_steps=N_FIXINGS)
    for name, (spot, fields) in CASES.items():
        ours = partial(
            jaxis.price, model=jaxis.Heston(spot=spot, rate=RATE, **fields), option=option, n_paths=2**20, mesh=mesh()
        )
        theirs = [partial(quantlib, spot, fields, control_variate, 2**17) for control_variate in (False, True)]
        our_time, *their_times = best_times(partial(ours, jax.random.key(0)), *theirs, repeats=2)
        values = [float(ours(jax.random.key(seed)).value) for seed in range(N_KEYS)]
        results = [run() for run in theirs]
        gains = [
            error**2 * time / (np.var(values, ddof=1) * our_time)
            for (_, error), time in zip(results, their_times, strict=True)
        ]
        rows.append([name, f"{np.mean(values):.4f}", f"{results[1][0]:.4f}", *gains])
    header = ["case", "jaxis", "QuantLib", "times sooner than plain", "than with its control"]
    report('A Heston Asian by "auto" at 2^20 paths', header, rows)
