"""Monte Carlo option pricing under jumps, in JAX, that tunes its own importance sampling.

The names listed here, and those of `jaxis.plot`, are the public API. Every other module is private.
"""

import importlib
from typing import TYPE_CHECKING

from jaxis.core.user_data import WrittenAsInts as _WrittenAsInts  # noqa: F401
from jaxis.estimation.estimate import Diagnostics, Estimate, Measurement, Status, UnreliableEstimateWarning
from jaxis.exercise.regression import Regression
from jaxis.expectation import expectation, tune_expectation
from jaxis.market.curve import Curve
from jaxis.market.dates import year_fraction
from jaxis.market.dividends import Dividends
from jaxis.models.bates import Bates
from jaxis.models.black_scholes import BlackScholes
from jaxis.models.bns import BNS, VarianceJumps
from jaxis.models.cev import CEV
from jaxis.models.cgmy import CGMY
from jaxis.models.gaussian import GaussianModel, GaussianSteps
from jaxis.models.heston import Heston
from jaxis.models.kou import Kou
from jaxis.models.local_vol import LocalVol
from jaxis.models.merton import Merton
from jaxis.models.model import Model
from jaxis.models.nig import NIG
from jaxis.models.rough_bergomi import RoughBergomi
from jaxis.models.svcj import SVCJ
from jaxis.models.variance_gamma import VarianceGamma
from jaxis.noise.compound import CompoundPoisson
from jaxis.noise.continuous import Normal, Uniform
from jaxis.noise.gamma import Gamma
from jaxis.noise.inverse_gaussian import InverseGaussian
from jaxis.noise.laws import DoubleExponentialJumps, JumpLaw, NormalJumps
from jaxis.noise.poisson import Poisson
from jaxis.options.american import American
from jaxis.options.asian import Asian
from jaxis.options.autocallable import Autocallable
from jaxis.options.barrier import Barrier
from jaxis.options.basket import Basket, BestOf, WorstOf
from jaxis.options.bermudan import Bermudan, Exercisable
from jaxis.options.cliquet import Cliquet
from jaxis.options.lookback import Lookback
from jaxis.options.payoff import Payoff
from jaxis.options.portfolio import Portfolio
from jaxis.options.vanilla import Digital, European
from jaxis.pricing.boundary import ExerciseBoundary, exercise_boundary
from jaxis.pricing.bounds import ExerciseBounds, exercise_bounds
from jaxis.pricing.greeks import Greeks, greeks
from jaxis.pricing.paths import sample_paths
from jaxis.pricing.price import price, tune
from jaxis.sampling.method import Basis, Method
from jaxis.sampling.proposal import Proposal
from jaxis.tuning.newton import NewtonResult, newton
from jaxis.tuning.objective import Pilot, u_n
from jaxis.tuning.result import Tuning

__version__ = "0.2.0"

__all__ = [
    "American",
    "Asian",
    "Bermudan",
    "Autocallable",
    "BNS",
    "SVCJ",
    "Barrier",
    "Basis",
    "Basket",
    "Bates",
    "BestOf",
    "BlackScholes",
    "CGMY",
    "Calibration",
    "Chain",
    "Cliquet",
    "CompoundPoisson",
    "Curve",
    "Diagnostics",
    "Digital",
    "Dividends",
    "DoubleExponentialJumps",
    "Estimate",
    "European",
    "Exercisable",
    "ExerciseBoundary",
    "ExerciseBounds",
    "Gamma",
    "GaussianModel",
    "GaussianSteps",
    "Greeks",
    "Heston",
    "InverseGaussian",
    "JumpLaw",
    "Kou",
    "Lookback",
    "Measurement",
    "CEV",
    "LocalVol",
    "RoughBergomi",
    "Merton",
    "Method",
    "Model",
    "NIG",
    "NewtonResult",
    "Normal",
    "NormalJumps",
    "Payoff",
    "Pilot",
    "Poisson",
    "Portfolio",
    "Proposal",
    "Quotes",
    "Regression",
    "Status",
    "TailRisk",
    "Tuning",
    "Uniform",
    "UnreliableEstimateWarning",
    "VarianceGamma",
    "VarianceJumps",
    "WorstOf",
    "black_price",
    "calibrate",
    "exercise_boundary",
    "exercise_bounds",
    "expectation",
    "fourier_price",
    "greeks",
    "implied_vol",
    "market_risk",
    "model_vol",
    "newton",
    "price",
    "sample_paths",
    "tail_risk",
    "tune",
    "tune_expectation",
    "u_n",
    "year_fraction",
]

# A first price needs none of these, so each is imported on first use. `plot` also needs matplotlib, which is optional.
_ON_FIRST_USE = {
    "Calibration": "calibration.calibrate",
    "Chain": "market.chain",
    "Quotes": "market.quotes",
    "TailRisk": "risk.tail_risk",
    "black_price": "calibration.black",
    "calibrate": "calibration.calibrate",
    "fourier_price": "fourier.price",
    "implied_vol": "calibration.implied_vol",
    "market_risk": "risk.tail_risk",
    "model_vol": "calibration.model_vol",
    "tail_risk": "risk.tail_risk",
}


def _name_classes_here() -> None:
    """A pickle names its classes, so it must name them where they will stay as modules move."""
    for name in (*__all__, "_WrittenAsInts"):
        if isinstance(public := globals().get(name), type):
            public.__module__, public.__qualname__ = __name__, name


_name_classes_here()

if TYPE_CHECKING:  # a `__getattr__` would hide misspelt names from type checkers
    from jaxis import plot as plot
    from jaxis.calibration.black import black_price
    from jaxis.calibration.calibrate import Calibration, calibrate
    from jaxis.calibration.implied_vol import implied_vol
    from jaxis.calibration.model_vol import model_vol
    from jaxis.fourier.price import fourier_price
    from jaxis.market.chain import Chain
    from jaxis.market.quotes import Quotes
    from jaxis.risk.result import TailRisk
    from jaxis.risk.tail_risk import market_risk, tail_risk
else:

    def __getattr__(name: str) -> object:
        if name == "plot":
            return importlib.import_module("jaxis.plot")
        if name not in _ON_FIRST_USE:
            raise AttributeError(f"module 'jaxis' has no attribute {name!r}")
        module = importlib.import_module(f"jaxis.{_ON_FIRST_USE[name]}")
        globals().update(
            {own: getattr(module, own) for own in _ON_FIRST_USE if _ON_FIRST_USE[own] == _ON_FIRST_USE[name]}
        )
        _name_classes_here()
        return globals()[name]

    def __dir__() -> list[str]:
        return sorted({*globals(), *__all__, "plot"})
