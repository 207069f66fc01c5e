"""What is paid."""

from jaxmc.contracts._autocallable import Autocallable
from jaxmc.contracts._baskets import OnBasket, OnMax, OnMin, OnPerformances
from jaxmc.contracts._custom import CustomContract
from jaxmc.contracts._description import Flow
from jaxmc.contracts._knocks import KnockIn, KnockOut
from jaxmc.contracts._linear import Forward, Future, Payments, Stock
from jaxmc.contracts._options import American, Bermudan, European
from jaxmc.contracts._path_options import Asian, Lookback, PathOption
from jaxmc.contracts._payoffs import Cash
from jaxmc.contracts._piecewise import Piecewise
from jaxmc.contracts._returns import Cliquet, ForwardStart
from jaxmc.contracts._struck import Call, DigitalCall, DigitalPut, PowerCall, PowerPut, Put
from jaxmc.contracts._tarf import Tarf
from jaxmc.contracts._touches import Recovery, Touch

__all__ = [
    "American",
    "Asian",
    "Autocallable",
    "Bermudan",
    "Call",
    "Cash",
    "Cliquet",
    "CustomContract",
    "DigitalCall",
    "DigitalPut",
    "European",
    "Flow",
    "Forward",
    "ForwardStart",
    "Future",
    "KnockIn",
    "KnockOut",
    "Lookback",
    "OnBasket",
    "OnMax",
    "OnMin",
    "OnPerformances",
    "PathOption",
    "Payments",
    "Piecewise",
    "PowerCall",
    "PowerPut",
    "Put",
    "Recovery",
    "Stock",
    "Tarf",
    "Touch",
]
