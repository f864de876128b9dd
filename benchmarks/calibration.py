"""Heston and Bates on the DAX surface of 5 July 2002, against QuantLib's calibration from the same start."""

import json
import subprocess
import sys
import time
from functools import partial
from pathlib import Path

import numpy as np

DAX = json.loads((Path(__file__).parent / "dax.json").read_text())
DAYS = (np.array(DAX["days"]) + 3) // 7 * 7  # the published errors hold for whole weeks
# QuantLib's test suite starts Heston here.
HESTON = {"variance": 0.1, "kappa": 1.0, "long_variance": 0.1, "vol_of_vol": 0.5, "spot_vol_correlation": -0.5}
STARTS = {"Heston": HESTON, "Bates": HESTON | {"jump_intensity": 1.0, "jump_mean": -0.1, "jump_std": 0.1}}


def dax_problem(name):
    """The start and the quotes."""
    import jaxis

    rate = jaxis.Curve.from_zero_rates(DAYS / 365, np.interp(DAYS, DAX["days"], DAX["zero_rates"]))
    maturity, strike = np.meshgrid(DAYS / 365, DAX["strikes"])
    quotes = jaxis.Quotes(maturity.ravel(), strike.ravel(), np.ravel(DAX["vols"]))
    return getattr(jaxis, name)(spot=DAX["spot"], rate=rate, **STARTS[name]), quotes


def with_jaxis(start, quotes):
    """The errors in volatility."""
    import jaxis

    fit = jaxis.calibrate(start, quotes)
    assert fit.ok
    return fit.residuals


def quantlib_fit(start, quotes, order=64):
    """A function that fits as QuantLib's test suite does, and gives the errors in volatility."""
    import QuantLib as ql

    today = ql.Settings.instance().evaluationDate = ql.Date(5, 7, 2002)
    days = np.round(quotes.maturity * 365).astype(int)
    pillars = np.unique(np.append(0, days))
    discounts = np.asarray(start.discount_factor(pillars / 365), float)
    growths = np.exp(np.asarray(start.carry(pillars / 365), float))
    curves = [
        ql.YieldTermStructureHandle(ql.DiscountCurve([today + int(n) for n in pillars], list(x), ql.Actual365Fixed()))
        for x in (discounts, discounts * growths)
    ]
    spot, error = float(start.spot), ql.BlackCalibrationHelper.ImpliedVolError
    helpers = [
        ql.HestonModelHelper(
            ql.Period(int(n), ql.Days), ql.NullCalendar(), spot, k, ql.makeQuoteHandle(v), *curves, error
        )
        for n, k, v in zip(days, quotes.strike, quotes.vol, strict=True)
    ]
    name = type(start).__name__
    fields = [float(getattr(start, field)) for field in STARTS[name]]

    def fit():
        model = getattr(ql, f"{name}Model")(getattr(ql, f"{name}Process")(*curves, ql.makeQuoteHandle(spot), *fields))
        engine = (ql.BatesEngine if name == "Bates" else ql.AnalyticHestonEngine)(model, order)
        for helper in helpers:
            helper.setPricingEngine(engine)
        model.calibrate(helpers, ql.LevenbergMarquardt(1e-8, 1e-8, 1e-8), ql.EndCriteria(400, 40, 1e-8, 1e-8, 1e-8))
        return np.array([helper.calibrationError() for helper in helpers])

    return fit


def cold(name):
    """The seconds of `with_jaxis` in a new process, from before the import of JAX."""
    return float(subprocess.check_output([sys.executable, "-P", __file__, name]))


def dax_against_quantlib():
    from jaxis.bench.timing import best_times, report

    rows = []
    for name in STARTS:
        fits = partial(with_jaxis, *dax_problem(name)), quantlib_fit(*dax_problem(name))
        ours, theirs = best_times(*fits)
        errors = [f"{np.sum((100 * fit()) ** 2):.1f}" for fit in fits]
        rows.append([name, *errors, np.median([cold(name) for _ in range(3)]), ours, theirs, theirs / ours])
    header = ["model", "squared error", "QuantLib's", "cold, s", "warm, s", "QuantLib, s", "times sooner"]
    report("104 DAX volatilities, with errors in points", header, rows)


if __name__ == "__main__":
    started = time.perf_counter()
    with_jaxis(*dax_problem(sys.argv[1]))
    print(time.perf_counter() - started)
