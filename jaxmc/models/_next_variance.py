"""A step of a square-root variance, as a smooth function of one normal draw.

The next variance is `scale * (max(centre + normal, 0) ** 2 - max(normal - knee, 0) ** 2)`. Far from zero that is the
quadratic branch of Andersen (2008). Near zero it has a mass there, like his exponential branch, but no switch between
the two: its first derivatives are continuous, so paths can be differentiated twice.

The scale and the centre give it the exact mean m and variance s. The exact law is a scaled noncentral chi-square, whose
third cumulant is c s² / m, with c from 1.5 (far from zero) to 2 (from zero, where it is a gamma law). For a given
s / m² any such c occurs, at some Feller ratio. The knee puts c in the middle of the part of that range which this shape
can reach: from 1.5 to the c of a square without a knee. So the shape depends on s / m² alone, and is tabulated in
polynomials of `r = sqrt(log(1 + s / m²))`.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxmc.core._bisection import crossing
from jaxmc.core._inputs import Number, epsilon
from jaxmc.core._platform import apart, stored
from jaxmc.formulas._normal import cdf, density, log, mills, polynomial

_WIDEST = 1e6
"""The largest s / m² that is matched."""

_CLEAR = 7.0
"""From a centre this large, no draw reaches zero."""

_GENTLE = 0.05
"""Up to this `tilt * s / m`, four cumulants give the forward to 1e-8 a step, far sooner than the closed form."""


def _cumulants(centre: np.ndarray, knee: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """s / m², the third cumulant over s² / m, and the fourth over s³ / m²."""
    nodes, weights = (x[:, None] for x in _legendre())
    pieces = (np.maximum(-centre, -9), knee), (knee, knee + 8)
    normal = np.concatenate([low + (high - low) * (nodes + 1) / 2 for low, high in pieces])
    chances = np.concatenate([(high - low) * weights / 2 for low, high in pieces]) * np.exp(-(normal**2) / 2)
    chances /= np.sqrt(2 * np.pi)
    values = (centre + normal) ** 2 - np.maximum(normal - knee, 0) ** 2
    mean, at_zero = np.sum(chances * values, axis=0), np.where(centre < 8, 1 - chances.sum(axis=0), 0.0)
    change = values / mean - 1
    terms = chances * change**2
    ratio, third = terms.sum(axis=0) + at_zero, np.sum(terms * change, axis=0) - at_zero
    return ratio, third / ratio**2, (np.sum(terms * change**2, axis=0) + at_zero - 3 * ratio**2) / ratio**3


@functools.cache
def _legendre() -> tuple[np.ndarray, np.ndarray]:
    return np.polynomial.legendre.leggauss(32)


def _centre(r: np.ndarray, knee: np.ndarray, halvings: int) -> np.ndarray:
    return crossing(lambda centre: ~(np.log1p(_cumulants(centre, knee)[0]) > r**2), -knee, 2 / r + 1, halvings)


class _Shape(NamedTuple):
    """Functions of r: the knee, the centre less `2 / r`, the log of the mean that the knee takes away, and two
    cumulants as `_cumulants` scales them."""

    knee: Callable[[Array], Array]
    offset: Callable[[Array], Array]
    straightened: Callable[[Array], Array]
    third: Callable[[Array], Array]
    fourth: Callable[[Array], Array]


@functools.cache
def _shape() -> _Shape:
    """The knee is a rough polynomial, and all else is solved for the knee that it gives."""
    from scipy.special import ndtr

    def matched(r: np.ndarray) -> np.ndarray:
        def skew(knee: np.ndarray) -> np.ndarray:
            return _cumulants(_centre(r, knee, 16), knee)[1]

        middle = (1.5 + np.minimum(skew(np.full_like(r, 9)), 2)) / 2
        return crossing(lambda knee: ~(skew(knee) < middle), np.ones_like(r), np.full_like(r, 6), 10)

    def straightened(knee: np.ndarray) -> np.ndarray:
        return np.log((1 + knee**2) * ndtr(-knee) - knee * np.exp(-(knee**2) / 2) / np.sqrt(2 * np.pi))

    span = 0.0, float(np.sqrt(np.log1p(_WIDEST)))
    knee = polynomial(matched, 7, *span)
    offset = polynomial(lambda r: _centre(r, knee(r), 48) - 2 / r, 23, *span)

    def cumulant(place: int) -> Callable[[Array], Array]:
        return polynomial(lambda r: _cumulants(2 / r + offset(r), knee(r))[place], 15, *span)

    return _Shape(knee, offset, polynomial(lambda r: straightened(knee(r)), 19, *span), cumulant(1), cumulant(2))


def _log1p(x: Array) -> Array:
    small = jnp.abs(x) < epsilon() ** 0.2
    return jnp.where(small, x * (1 - x * (1 / 2 - x * (1 / 3 - x / 4))), log(1 + x))


def _shaped(r: Array) -> tuple[Array, Array, Array]:
    return 2 / r + _shape().offset(r), _shape().knee(r), jnp.exp(_shape().straightened(r))


def _log_mean(t: Array, centre: Array, knee: Array, below: Array) -> Array:
    """The log of the mean of `exp(t * (x - 1 - centre**2))`, where x is the next variance at a scale of one, and zero
    with the chance `below`. It is that of a whole square, less what the floor and the knee take away."""
    rest, near, beyond = 1 / (1 - 2 * t), jnp.minimum(centre, _CLEAR), knee - 2 * t * (centre + knee)
    root, shifted = jnp.sqrt(rest), 2 * (t * centre) ** 2 * rest
    floored = below * jnp.exp(-t * near**2 * rest) + root * cdf(near * root)
    peak = jnp.exp(t * knee * (2 * centre + knee) - shifted - knee**2 / 2) / math.sqrt(2 * math.pi)
    return shifted - t + apart(log)(floored + peak * (mills(beyond) - root * mills(beyond * root)))


def _log_deviation(ratio: jax.Array) -> jax.Array:
    return jnp.sqrt(_log1p(ratio))


def next_variance(mean: Array, ratio: Array, normal: Array, tilt: Number, widest: Number) -> tuple[Array, Array]:
    """For a `ratio` of s / m²: the next variance less its mean, and the log of the mean of `exp(tilt * that)`.

    `widest` is one number that bounds s / m. That mean is from the cumulants on a short step, and on a long one with a
    positive tilt, where the closed form is out of reach.
    """
    ratio = jnp.minimum(ratio, _WIDEST)
    r = apart(_log_deviation)(ratio)
    centre, knee, straightened = apart(_shaped)(r)
    near = jnp.minimum(centre, _CLEAR)
    tail = density(near) * mills(jnp.abs(near))
    cut = (1 + near**2) * tail - jnp.abs(near) * density(near)
    square, lost = jnp.where(centre > 0, 1 + centre**2 - cut, cut), jnp.where(centre > 0, cut, 1 + near**2 - cut)
    # Far from zero the centre's square would swamp the digits of the change.
    floored = jnp.maximum(near + normal, 0.0) ** 2 - square
    change = jnp.where(centre > _CLEAR, 2 * centre * normal + normal**2 - 1, floored)
    change += straightened - jnp.maximum(normal - knee, 0.0) ** 2
    scale = stored(mean / (square - straightened))

    def by_cumulants() -> Array:
        x, third, fourth = jnp.clip(tilt * mean * ratio, -2, 2), _shape().third(r), _shape().fourth(r)
        # The last term goes on in the ratio of the two before it.
        series = 1 + x / 3 * (third + x / 4 * fourth * (1 + x / 4 * fourth / third))
        return (tilt * mean) ** 2 * ratio / 2 * series

    def in_closed_form() -> Array:
        reached = 2 * tilt * scale * (centre + knee) < jnp.minimum(knee, 0.4 * (centre + knee))
        t = jnp.where(reached, tilt * scale, 0.0)
        log_mean = _log_mean(t, centre, knee, jnp.where(centre > 0, tail, 1 - tail)) + t * (lost + straightened)
        return jnp.where(reached, log_mean, by_cumulants())

    return stored(scale * change), jax.lax.cond(jnp.max(jnp.abs(tilt)) * widest < _GENTLE, by_cumulants, in_closed_form)
