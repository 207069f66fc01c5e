"""How an expectation is estimated. Pass one of these to `price` as `method`."""

from jaxmc.methods.contours._bridge import BrownianBridge, ContourBridge
from jaxmc.methods.contours._dirichlet import Dirichlet
from jaxmc.methods.contours._sequential import SequentialContours
from jaxmc.methods.contours._walk import ContourWalk
from jaxmc.methods.exact._analytic import Analytic
from jaxmc.methods.exact._convolution import Convolution
from jaxmc.methods.exercise._critical import CriticalBoundary
from jaxmc.methods.exercise._least_squares import LeastSquares
from jaxmc.methods.grid._finite_differences import FiniteDifferences
from jaxmc.methods.stepping._time_grid import TimeGrid

__all__ = [
    "Analytic",
    "BrownianBridge",
    "ContourBridge",
    "ContourWalk",
    "Convolution",
    "CriticalBoundary",
    "Dirichlet",
    "FiniteDifferences",
    "LeastSquares",
    "SequentialContours",
    "TimeGrid",
]
