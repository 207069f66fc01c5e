"""Differentiable Monte Carlo option pricing in JAX."""

from jaxmc import bases, controls, curves, formulas, methods, reference, sampling
from jaxmc._errors import AccuracyWarning, InputError, Status
from jaxmc._exercise import exercise_boundary, fit_exercise, price_bounds
from jaxmc._expectation import expectation, sample_paths
from jaxmc._hits import hitting_times
from jaxmc._pricing import price
from jaxmc.contracts import (
    American,
    Asian,
    Bermudan,
    Call,
    Cash,
    DigitalCall,
    DigitalPut,
    European,
    KnockIn,
    KnockOut,
    Lookback,
    PathOption,
    PowerCall,
    PowerPut,
    Put,
    Recovery,
    Touch,
)
from jaxmc.estimation import Estimate
from jaxmc.models import BlackScholes
from jaxmc.sampling import PseudoRandom, Sobol

__version__ = "0.1.0"

__all__ = [
    "AccuracyWarning",
    "American",
    "Asian",
    "Bermudan",
    "BlackScholes",
    "Call",
    "Cash",
    "DigitalCall",
    "DigitalPut",
    "Estimate",
    "European",
    "InputError",
    "KnockIn",
    "KnockOut",
    "Lookback",
    "PathOption",
    "PowerCall",
    "PowerPut",
    "PseudoRandom",
    "Put",
    "Recovery",
    "Sobol",
    "Status",
    "Touch",
    "bases",
    "controls",
    "curves",
    "exercise_boundary",
    "expectation",
    "fit_exercise",
    "formulas",
    "hitting_times",
    "methods",
    "price",
    "price_bounds",
    "reference",
    "sample_paths",
    "sampling",
]
