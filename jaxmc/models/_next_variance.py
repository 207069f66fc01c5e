"""A step of a square-root variance, as a smooth function of one normal draw that matches three moments.

The next variance is `scale * (max(centre + normal, 0) ** 2 - max(normal - knee, 0) ** 2)`. Far from zero that is the
quadratic branch of Andersen (2008). Near zero it has a mass there, like his exponential branch, but no switch between
the two: its first derivatives are continuous, so paths can be differentiated twice.

The scale and the centre give it the exact mean m and variance s. The exact law is a scaled noncentral chi-square, whose
third cumulant tends to 1.5 s² / m as the step shrinks, and also as the Feller ratio does. A square alone has more than
that, so it goes on straight from the knee at which the two agree. The shape thus depends on s / m² alone, and is
tabulated in polynomials of `r = sqrt(log(1 + s / m²))`.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxmc.core._autodiff import apart
from jaxmc.core._inputs import Number, epsilon
from jaxmc.formulas._normal import density, log, mills, polynomial

_WIDEST = 1e6
"""The largest s / m² that is matched."""

_SKEW = 1.5


def _cumulants(centre: np.ndarray, knee: np.ndarray) -> list[np.ndarray]:
    """The mean at a scale of one, then s / m², and the cumulants k of orders 3 to 5 over s (s / m)^(k - 2)."""
    nodes, weights = (x[:, None] for x in _legendre())
    pieces = (np.maximum(-centre, -9), knee), (knee, knee + 8)
    normal = np.concatenate([low + (high - low) * (nodes + 1) / 2 for low, high in pieces])
    chances = np.concatenate([(high - low) * weights / 2 for low, high in pieces]) * np.exp(-(normal**2) / 2)
    chances /= np.sqrt(2 * np.pi)
    values = (centre + normal) ** 2 - np.maximum(normal - knee, 0) ** 2
    mean, at_zero = np.sum(chances * values, axis=0), np.where(centre < 8, 1 - chances.sum(axis=0), 0.0)
    powers = np.cumprod([values / mean - 1] * 5, axis=0)
    s, third, fourth, fifth = (np.sum(chances * powers[k - 1], axis=0) + (-1) ** k * at_zero for k in range(2, 6))
    return [mean, s, third / s**2, (fourth - 3 * s**2) / s**3, (fifth - 10 * s * third) / s**4]


@functools.cache
def _legendre() -> tuple[np.ndarray, np.ndarray]:
    return np.polynomial.legendre.leggauss(32)


def _bisected(too_low: Callable[[np.ndarray], np.ndarray], low: Number, high: Number, halvings: int) -> np.ndarray:
    for _ in range(halvings):
        middle = (low + high) / 2
        under = too_low(middle)
        low, high = np.where(under, middle, low), np.where(under, high, middle)
    return (low + high) / 2


def _centre(r: np.ndarray, knee: np.ndarray, halvings: int) -> np.ndarray:
    return _bisected(lambda centre: np.log1p(_cumulants(centre, knee)[1]) > r**2, -knee, 2 / r + 1, halvings)


class _Shape(NamedTuple):
    """Functions of r: the knee, the centre less `2 / r`, the log of the mean that the knee takes away, and the
    cumulants of orders 3 to 5 as `_cumulants` scales them."""

    knee: Callable[[Array], Array]
    offset: Callable[[Array], Array]
    straightened: Callable[[Array], Array]
    cumulants: list[Callable[[Array], Array]]


@functools.cache
def _shape() -> _Shape:
    """The knee is a rough polynomial, and all else is solved for the knee that it gives."""
    from scipy.special import ndtr

    def matched(r: np.ndarray) -> np.ndarray:
        return _bisected(lambda knee: _cumulants(_centre(r, knee, 16), knee)[2] < _SKEW, 0 * r + 1, 0 * r + 6, 10)

    def straightened(knee: np.ndarray) -> np.ndarray:
        return np.log((1 + knee**2) * ndtr(-knee) - knee * np.exp(-(knee**2) / 2) / np.sqrt(2 * np.pi))

    def cumulant(order: int) -> Callable[[Array], Array]:
        return polynomial(lambda r: _cumulants(2 / r + offset(r), knee(r))[order - 1], 11, *span)

    span = 0.0, float(np.sqrt(np.log1p(_WIDEST)))
    knee = polynomial(matched, 7, *span)
    offset = polynomial(lambda r: _centre(r, knee(r), 48) - 2 / r, 23, *span)
    return _Shape(knee, offset, polynomial(lambda r: straightened(knee(r)), 19, *span), [*map(cumulant, (3, 4, 5))])


def _log1p(x: Array) -> Array:
    small = jnp.abs(x) < epsilon() ** 0.2
    return jnp.where(small, x * (1 - x * (1 / 2 - x * (1 / 3 - x / 4))), log(1 + x))


def _log_mean(r: Array, mean: Array, ratio: Array, tilt: Number) -> Array:
    """The cumulant generating function: that of the exact law at a Feller ratio of zero, times a series that puts the
    first five cumulants right. Its argument is about `rho * vol_of_vol` times the step."""
    x = tilt * mean * ratio
    stretch = 2 / (2 - jnp.minimum(x, 1.0))
    third, fourth, fifth = (cumulant(r) for cumulant in _shape().cumulants)
    one, two, three, y = (third - 1.5) / 3, (fourth - 3) / 12, (fifth - 7.5) / 60, 2 * (stretch - 1)
    return tilt * mean * x / 2 * stretch * (1 + y * (one + y * (two - one + y * (three - 1.5 * two + 0.75 * one))))


def _shaped(r: Array) -> tuple[Array, Array, Array]:
    return 2 / r + _shape().offset(r), _shape().knee(r), jnp.exp(_shape().straightened(r))


def next_variance(mean: Array, ratio: Array, normal: Array, tilt: Number) -> tuple[Array, Array]:
    """For a `ratio` of s / m²: the next variance less its mean, and the log of the mean of `exp(tilt * that)`."""
    ratio = jnp.minimum(ratio, _WIDEST)
    r = apart(lambda ratio: jnp.sqrt(_log1p(ratio)))(ratio)
    (centre, knee, straightened), log_mean = apart(lambda r: (_shaped(r), _log_mean(r, mean, ratio, tilt)))(r)
    near = jnp.minimum(centre, 7.0)
    cut = density(near) * ((1 + near**2) * mills(jnp.abs(near)) - jnp.abs(near))
    square = jnp.where(centre > 0, 1 + centre**2 - cut, cut)
    # Far from zero the centre's square would swamp the digits of the change.
    change = jnp.where(centre > 7, 2 * centre * normal + normal**2 - 1, jnp.maximum(near + normal, 0.0) ** 2 - square)
    change += straightened - jnp.maximum(normal - knee, 0.0) ** 2
    return mean / (square - straightened) * change, log_mean
