"""Closed forms that the methods build on. All can be differentiated twice, and their arguments broadcast.

`t1` and `maturity` are in years from today, and `rate`, `vol` and `dividend_yield` are fractions per year.
"""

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
