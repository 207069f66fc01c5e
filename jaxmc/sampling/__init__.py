"""Random draws: the samplers that `price` takes, and exact draws of hitting times and bridges.

`key` is a JAX key or an integer seed, and `size` the shape of the result, against which the other arguments broadcast.
Gaps are in the units of the Brownian motion, such as the log spot; times are in years. Each draw is a smooth function
of the arguments, so its derivatives are those of the law; where it is not, they are refused.
"""

from jaxmc.sampling._public import (
    brownian_bridge,
    brownian_bridge_minimum,
    hitting_time,
    inverse_gaussian,
    inverse_gaussian_bridge,
    spot_between_hits,
    weighted_hitting_time,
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
    "weighted_hitting_time",
]
