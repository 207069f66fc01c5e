"""Random draws."""

from jaxmc.sampling._samplers import PseudoRandom, Sobol

__all__ = ["PseudoRandom", "Sobol"]
