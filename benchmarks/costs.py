"""What gradients, devices, larger problems and calibration cost."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import fields, replace
from functools import partial

import jax
import numpy as np
from tqdm import tqdm

import jaxis
from benchmarks.scaling import contract
from jaxis.bench.timing import best_times, mesh, once, report
from jaxis.demo.cases import build, middle_strikes

CRUDE = jaxis.Method(tilt=())


def _with_own_parameters(model):
    """A number for each asset in every field, and a whole correlation matrix."""
    count, shared = model.n_assets, ("rate", "correlation", "systemic", "dividends")
    names = [field.name for field in fields(model) if field.name not in shared]
    correlation = np.where(np.eye(count), 1, model.correlation)
    return replace(model, correlation=correlation, **{name: np.full(count, getattr(model, name)) for name in names})


def gradient():
    """Inside `jit`, where `jax.grad` drops the price's own paths. Nearly all of its minutes go in compiling."""
    rows, key, cases = [], jax.random.key(0), middle_strikes()
    for case in tqdm([cases[table - 1] for table in (1, 2, 5, 6, 7)], desc="Compiling gradients", leave=False):
        model, option = build(case["model"]), build(case["option"])
        model = _with_own_parameters(model) if model.n_assets > 1 else model

        def value(model, option=option):
            return jaxis.price(key, model, option, n_paths=2**18, mesh=mesh()).value

        lowered = [jax.jit(fn).lower(model) for fn in (value, jax.grad(value))]
        with ThreadPoolExecutor() as pool:  # one compilation leaves a core idle for much of its time
            programs = list(pool.map(jax.stages.Lowered.compile, lowered))
        times = best_times(*(partial(program, model) for program in programs), repeats=3)
        count = sum(leaf.size for leaf in jax.tree.leaves(model))
        rows.append([case["id"], type(model).__name__, model.n_assets, count, times[1] / times[0]])
    report(
        'The gradient in all parameters, by "auto"',
        ["contract", "model", "assets", "parameters", "over one price"],
        rows,
    )


def growth():
    def pricer(paths=2**22, dates=12, assets=1, devices=None, method=CRUDE):
        arguments = jax.random.key(0), *contract(dates, assets)
        return partial(jaxis.price, *arguments, n_paths=paths, method=method, mesh=mesh(devices))

    runs = {
        "one device in place of all": pricer(devices=1),
        "10 times the paths": pricer(paths=10 * 2**22),
        "10 times the dates": pricer(dates=120),
        "10 times the assets": pricer(assets=10),
    }
    base, *times = best_times(pricer(), *runs.values())
    report(
        "A crude barrier on 12 dates and one asset",
        ["change", "time, as a multiple"],
        zip(runs, times / base, strict=True),
    )

    rows = []
    for dates, paths in ((12, 2**17), (12, 2**22), (252, 2**17)):
        jax.clear_caches()
        run = pricer(paths, dates, method="auto")
        rows.append([f"{dates} dates, {paths:,} paths", once(run)[0] - once(run)[0]])
    report('Compiling "auto" for it', ["size", "seconds"], rows)


def calibration():
    market, rows = {"spot": 100, "rate": 0.03}, []
    truths = {
        jaxis.Merton: {"sigma": 0.18, "jump_intensity": 0.8, "jump_mean": -0.15, "jump_std": 0.2},
        jaxis.Kou: {"sigma": 0.15, "jump_intensity": 1.5, "p_up": 0.3, "eta_up": 12, "eta_down": 6},
        jaxis.BNS: {"variance": 0.03, "kappa": 1.2, "jump_intensity": 1.5, "jump_mean": 0.04, "leverage": -2},
    }
    options = [jaxis.European(strike=k, maturity=t) for t in (0.25, 1, 2) for k in np.linspace(70, 130, 7)]
    for kind, truth in truths.items():
        quotes = [float(jaxis.fourier_price(kind(**market, **truth), option)) for option in options]
        start = kind(**market, **{name: 1.6 * value for name, value in truth.items()})
        jax.clear_caches()
        seconds, fit = once(partial(jaxis.calibrate, start, options, quotes, free=list(truth)))
        rows.append([kind.__name__, seconds, float(np.abs(fit.residuals).max()) / 100])
    report("Fitting 21 quotes from 60% off", ["model", "seconds, with compilation", "worst residual over spot"], rows)
