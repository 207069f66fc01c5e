"""Closed forms that the methods build on. All can be differentiated twice, and their arguments broadcast."""

from jaxmc.formulas._public import (
    bivariate_normal_cdf,
    compound_option,
    critical_spot,
    inverse_gaussian_cdf,
    inverse_gaussian_pdf,
    twice_exercisable,
)

__all__ = [
    "bivariate_normal_cdf",
    "compound_option",
    "critical_spot",
    "inverse_gaussian_cdf",
    "inverse_gaussian_pdf",
    "twice_exercisable",
]
