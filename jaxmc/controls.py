"""Control variates in any combination.

`StockAtExpiry`, `WithoutDividends` and `GeometricAverage` are for `TimeGrid`, and the rest for early exercise.
"""

from jaxmc.methods.exercise._controls import (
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
from jaxmc.methods.grid._controls import GeometricAverage, StockAtExpiry, WithoutDividends

__all__ = [
    "BermudanAtExercise",
    "BermudanAtExpiry",
    "BermudanAtT1",
    "EarlyBermudan",
    "EuropeanAtExercise",
    "EuropeanAtExpiry",
    "ExponentialRebate",
    "GeometricAverage",
    "Martingale",
    "PlainBermudan",
    "StockAtExercise",
    "StockAtExpiry",
    "WithoutDividends",
]
