"""Differentiable Monte Carlo option pricing in JAX.

Times are in years from today. Rates, yields and vols are fractions per year, and are compounded continuously.

Examples:
    The examples in all docstrings start from these names.

    >>> import jax, jax.numpy as jnp, numpy as np, jaxmc as jm
    >>> jax.config.update("jax_enable_x64", True)
    >>> model, call = jm.BlackScholes(spot=100, rate=0.05, vol=0.2), jm.European(jm.Call(100), maturity=1)
"""

from jaxmc.core import _installation  # noqa: F401  It notes the package's files before the others are read.

# isort: split
from jaxmc import bases, controls, curves, extend, formulas, methods, plot, reference, sampling
from jaxmc.books import read_book, read_market, read_quotes, schedule
from jaxmc.contracts import (
    American,
    Asian,
    Autocallable,
    Bermudan,
    Call,
    Cash,
    Cliquet,
    CustomContract,
    DigitalCall,
    DigitalPut,
    European,
    Flow,
    Forward,
    ForwardStart,
    Future,
    KnockIn,
    KnockOut,
    Lookback,
    OnBasket,
    OnMax,
    OnMin,
    OnPerformances,
    PathOption,
    Payments,
    Piecewise,
    PowerCall,
    PowerPut,
    Put,
    Recovery,
    Stock,
    Tarf,
    Touch,
)
from jaxmc.core._cache import use_cache
from jaxmc.core._errors import AccuracyWarning, InputError, Status
from jaxmc.estimation import Estimate
from jaxmc.estimation._devices import use_devices
from jaxmc.models import (
    Bates,
    BlackScholes,
    Correlated,
    CustomModel,
    Heston,
    LocalVol,
    Merton,
    NormalInverseGaussian,
    Quanto,
    Quotes,
    RoughBergomi,
    StochasticLocalVol,
    TermStructure,
    VarianceGamma,
    nearest_correlation,
)
from jaxmc.sampling import PseudoRandom, Sobol
from jaxmc.verbs._ageing import age
from jaxmc.verbs._by_path import path_values, stopping_times
from jaxmc.verbs._calibrate import calibrate
from jaxmc.verbs._exercise import exercise_boundary, fit_exercise, price_bounds
from jaxmc.verbs._expectation import expectation, sample_paths
from jaxmc.verbs._greeks import greeks
from jaxmc.verbs._hitting_times import hitting_times
from jaxmc.verbs._implied_vol import implied_vol
from jaxmc.verbs._notes import note_outcomes, par_coupon
from jaxmc.verbs._price import price
from jaxmc.verbs._sensitivities import sensitivities
from jaxmc.verbs._storage import load_method, save_method
from jaxmc.verbs.tuning import tune

__version__ = "0.1.0"

__all__ = [
    "AccuracyWarning",
    "American",
    "Asian",
    "Autocallable",
    "Bates",
    "Bermudan",
    "BlackScholes",
    "Call",
    "Cash",
    "Cliquet",
    "Correlated",
    "CustomContract",
    "CustomModel",
    "DigitalCall",
    "DigitalPut",
    "Estimate",
    "European",
    "Flow",
    "Forward",
    "ForwardStart",
    "Future",
    "Heston",
    "InputError",
    "KnockIn",
    "KnockOut",
    "LocalVol",
    "Lookback",
    "Merton",
    "NormalInverseGaussian",
    "OnBasket",
    "OnMax",
    "OnMin",
    "OnPerformances",
    "PathOption",
    "Payments",
    "Piecewise",
    "PowerCall",
    "PowerPut",
    "PseudoRandom",
    "Put",
    "Quanto",
    "Quotes",
    "Recovery",
    "RoughBergomi",
    "Sobol",
    "Status",
    "StochasticLocalVol",
    "Stock",
    "Tarf",
    "TermStructure",
    "Touch",
    "VarianceGamma",
    "age",
    "bases",
    "calibrate",
    "controls",
    "curves",
    "exercise_boundary",
    "expectation",
    "extend",
    "fit_exercise",
    "formulas",
    "greeks",
    "hitting_times",
    "implied_vol",
    "load_method",
    "methods",
    "nearest_correlation",
    "note_outcomes",
    "par_coupon",
    "path_values",
    "plot",
    "price",
    "price_bounds",
    "read_book",
    "read_market",
    "read_quotes",
    "reference",
    "sample_paths",
    "sampling",
    "save_method",
    "schedule",
    "sensitivities",
    "stopping_times",
    "tune",
    "use_cache",
    "use_devices",
]
