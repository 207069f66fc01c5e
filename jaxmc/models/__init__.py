"""How the market moves."""

from jaxmc.models._bates import Bates
from jaxmc.models._black_scholes import BlackScholes
from jaxmc.models._correlated import Correlated
from jaxmc.models._correlation import nearest_correlation
from jaxmc.models._custom import CustomModel
from jaxmc.models._heston import Heston
from jaxmc.models._local_vol import LocalVol
from jaxmc.models._merton import Merton
from jaxmc.models._quanto import Quanto
from jaxmc.models._quotes import Quotes
from jaxmc.models._rough import RoughBergomi
from jaxmc.models._stochastic_local_vol import StochasticLocalVol
from jaxmc.models._subordinated import NormalInverseGaussian, VarianceGamma
from jaxmc.models._term_structure import TermStructure

__all__ = [
    "Bates",
    "BlackScholes",
    "Correlated",
    "CustomModel",
    "Heston",
    "LocalVol",
    "Merton",
    "NormalInverseGaussian",
    "Quanto",
    "Quotes",
    "RoughBergomi",
    "StochasticLocalVol",
    "TermStructure",
    "VarianceGamma",
    "nearest_correlation",
]
