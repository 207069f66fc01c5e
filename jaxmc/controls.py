"""Control variates for `LeastSquares`, in any combination."""

from jaxmc.methods.exercise._controls import (
    BermudanAtExercise,
    BermudanAtExpiry,
    BermudanAtT1,
    EarlyBermudan,
    EuropeanAtExercise,
    EuropeanAtExpiry,
    Martingale,
    PlainBermudan,
    StockAtExercise,
)

__all__ = [
    "BermudanAtExercise",
    "BermudanAtExpiry",
    "BermudanAtT1",
    "EarlyBermudan",
    "EuropeanAtExercise",
    "EuropeanAtExpiry",
    "Martingale",
    "PlainBermudan",
    "StockAtExercise",
]
