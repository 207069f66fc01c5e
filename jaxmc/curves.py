"""Barrier curves whose parameters are leaves, so that `jax.grad` and `jax.vmap` reach them.

Call a curve with a time in years, or an array of times, to get its level in the units of the spot.
"""

from jaxmc.contracts._curves import BullSpread, Exponential, Interpolated, Linear, LinearSine, Quadratic, Steps

__all__ = ["BullSpread", "Exponential", "Interpolated", "Linear", "LinearSine", "Quadratic", "Steps"]
