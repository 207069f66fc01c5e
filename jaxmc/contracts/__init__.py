"""What is paid."""

from jaxmc.contracts._barriers import KnockIn, KnockOut, Recovery, Touch
from jaxmc.contracts._baskets import OnBasket, OnMax, OnMin
from jaxmc.contracts._options import American, Bermudan, European
from jaxmc.contracts._path_options import Asian, Lookback, PathOption
from jaxmc.contracts._payoffs import Call, Cash, DigitalCall, DigitalPut, Piecewise, PowerCall, PowerPut, Put

__all__ = [
    "American",
    "Asian",
    "Bermudan",
    "Call",
    "Cash",
    "DigitalCall",
    "DigitalPut",
    "European",
    "KnockIn",
    "KnockOut",
    "Lookback",
    "OnBasket",
    "OnMax",
    "OnMin",
    "PathOption",
    "Piecewise",
    "PowerCall",
    "PowerPut",
    "Put",
    "Recovery",
    "Touch",
]
