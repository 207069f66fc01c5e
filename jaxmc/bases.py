"""Regression bases for `LeastSquares`. A JAX function from one spot to a vector of features works too."""

from jaxmc.methods.exercise._bases import Laguerre, Splines

__all__ = ["Laguerre", "Splines"]
