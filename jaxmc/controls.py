"""Control variates for early exercise, in any combination."""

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

__all__ = [
    "BermudanAtExercise",
    "BermudanAtExpiry",
    "BermudanAtT1",
    "EarlyBermudan",
    "EuropeanAtExercise",
    "EuropeanAtExpiry",
    "ExponentialRebate",
    "Martingale",
    "PlainBermudan",
    "StockAtExercise",
]
