"""Random draws: the samplers that `price` takes, and exact draws of hitting times and bridges."""

from jaxmc.sampling._public import (
    brownian_bridge,
    brownian_bridge_minimum,
    hitting_time,
    inverse_gaussian,
    inverse_gaussian_bridge,
    spot_between_hits,
)
from jaxmc.sampling._samplers import PseudoRandom, Sobol

__all__ = [
    "PseudoRandom",
    "Sobol",
    "brownian_bridge",
    "brownian_bridge_minimum",
    "hitting_time",
    "inverse_gaussian",
    "inverse_gaussian_bridge",
    "spot_between_hits",
]
