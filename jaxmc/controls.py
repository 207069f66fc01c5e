"""Control variates in any combination.

`StockAtExpiry`, `WithoutDividends`, `GeometricAverage` and `FourierEuropean` are for `TimeGrid`, and the rest for
early exercise.
"""

from jaxmc.methods.exercise._controls import (
    BarrierPortfolio,
    BermudanAtExercise,
    BermudanAtExpiry,
    BermudanAtT1,
    EarlyBermudan,
    EuropeanAtExercise,
    EuropeanAtExpiry,
    ExponentialRebate,
    Martingale,
    PlainBermudan,
    StockAtExercise,
)
from jaxmc.methods.paths._controls import FourierEuropean, GeometricAverage, StockAtExpiry, WithoutDividends

__all__ = [
    "BarrierPortfolio",
    "BermudanAtExercise",
    "BermudanAtExpiry",
    "BermudanAtT1",
    "EarlyBermudan",
    "EuropeanAtExercise",
    "EuropeanAtExpiry",
    "ExponentialRebate",
    "FourierEuropean",
    "GeometricAverage",
    "Martingale",
    "PlainBermudan",
    "StockAtExercise",
    "StockAtExpiry",
    "WithoutDividends",
]
