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
from jaxmc.sampling._textbook import BoxMuller, ParkMiller, PolarRejection, box_muller, park_miller, polar_rejection

__all__ = [
    "BoxMuller",
    "ParkMiller",
    "PolarRejection",
    "PseudoRandom",
    "Sobol",
    "box_muller",
    "brownian_bridge",
    "brownian_bridge_minimum",
    "hitting_time",
    "inverse_gaussian",
    "inverse_gaussian_bridge",
    "park_miller",
    "polar_rejection",
    "spot_between_hits",
]
