"""Monte Carlo option pricing under jumps, in JAX, that tunes its own importance sampling.

The names listed here, and those of `jaxis.plot`, are the public API. Every other module is private.
"""

import importlib
from types import ModuleType
from typing import TYPE_CHECKING

from jaxis.calibration.calibrate import Calibration, calibrate
from jaxis.calibration.implied_vol import implied_vol
from jaxis.core.user_data import WrittenAsInts as _WrittenAsInts  # noqa: F401
from jaxis.estimation.estimate import Diagnostics, Estimate, Measurement, Status, UnreliableEstimateWarning
from jaxis.expectation import expectation, tune_expectation
from jaxis.fourier.price import fourier_price
from jaxis.models.bates import Bates
from jaxis.models.black_scholes import BlackScholes
from jaxis.models.bns import BNS, VarianceJumps
from jaxis.models.gaussian import GaussianModel, GaussianSteps
from jaxis.models.heston import Heston
from jaxis.models.kou import Kou
from jaxis.models.merton import Merton
from jaxis.models.model import Model
from jaxis.noise.compound import CompoundPoisson
from jaxis.noise.continuous import Normal, Uniform
from jaxis.noise.laws import DoubleExponentialJumps, JumpLaw, NormalJumps
from jaxis.noise.poisson import Poisson
from jaxis.options.asian import Asian
from jaxis.options.autocallable import Autocallable
from jaxis.options.barrier import Barrier
from jaxis.options.basket import Basket, BestOf, WorstOf
from jaxis.options.cliquet import Cliquet
from jaxis.options.lookback import Lookback
from jaxis.options.payoff import Payoff
from jaxis.options.vanilla import Digital, European
from jaxis.pricing.greeks import Greeks, greeks
from jaxis.pricing.paths import sample_paths
from jaxis.pricing.price import price, tune
from jaxis.sampling.method import Basis, Method
from jaxis.sampling.proposal import Proposal
from jaxis.tuning.newton import NewtonResult, newton
from jaxis.tuning.objective import Pilot, u_n
from jaxis.tuning.result import Tuning

__version__ = "0.1.0"

__all__ = [
    "Asian",
    "Autocallable",
    "BNS",
    "Barrier",
    "Basis",
    "Basket",
    "Bates",
    "BestOf",
    "BlackScholes",
    "Calibration",
    "Cliquet",
    "CompoundPoisson",
    "Diagnostics",
    "Digital",
    "DoubleExponentialJumps",
    "Estimate",
    "European",
    "GaussianModel",
    "GaussianSteps",
    "Greeks",
    "Heston",
    "JumpLaw",
    "Kou",
    "Lookback",
    "Measurement",
    "Merton",
    "Method",
    "Model",
    "NewtonResult",
    "Normal",
    "NormalJumps",
    "Payoff",
    "Pilot",
    "Poisson",
    "Proposal",
    "Status",
    "Tuning",
    "Uniform",
    "UnreliableEstimateWarning",
    "VarianceJumps",
    "WorstOf",
    "calibrate",
    "expectation",
    "fourier_price",
    "greeks",
    "implied_vol",
    "newton",
    "price",
    "sample_paths",
    "tune",
    "tune_expectation",
    "u_n",
]

# A pickle names its classes, so it must name them here, where they will stay as modules move.
for _name in (*__all__, "_WrittenAsInts"):
    if isinstance(_public := globals()[_name], type):
        _public.__module__, _public.__qualname__ = __name__, _name

if TYPE_CHECKING:  # a `__getattr__` would hide misspelt names from type checkers
    from jaxis import plot as plot
else:

    def __getattr__(name: str) -> ModuleType:
        """`jaxis.plot` is imported on first use, since matplotlib is optional."""
        if name == "plot":
            return importlib.import_module("jaxis.plot")
        raise AttributeError(f"module 'jaxis' has no attribute {name!r}")
