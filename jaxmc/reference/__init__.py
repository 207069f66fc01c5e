"""Prices without simulation, to check the estimates against. They run in NumPy and float64, and cannot be traced."""

from jaxmc.reference._dispatch import exercise_boundary, price

__all__ = ["exercise_boundary", "price"]
