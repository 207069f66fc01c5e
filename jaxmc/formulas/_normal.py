"""The normal distribution, in forms that stay accurate far into the tails.

The CPU gets polynomials without branches, which vectorise several times better there than the stock functions.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr, ndtri

from jaxmc.core._autodiff import held, tangent_of
from jaxmc.core._inputs import Number, tiniest
from jaxmc.core._platform import apart, behind_a_branch, by_platform

_PIVOT = 5.0
_CENTRAL, _DRAWN, _DEEPEST = 6.25, 21.5, 710.0


def _series(coefficients: list[Number], x: jax.Array) -> jax.Array:
    """By Estrin's scheme: short chains of multiply-adds overlap, where Horner's one long chain would wait."""
    pairs = [low + high * x for low, high in zip(coefficients[::2], coefficients[1::2], strict=False)]
    terms = pairs + coefficients[2 * len(pairs) :]
    return terms[0] if len(terms) == 1 else _series(terms, x * x)


def polynomial(
    function: Callable[[np.ndarray], np.ndarray], degree: int, low: float, high: float
) -> Callable[..., Any]:
    """The polynomial that matches `function` at the Chebyshev points between `low` and `high`."""
    chebyshev: Any = np.polynomial.chebyshev
    middle, half = (high + low) / 2, (high - low) / 2
    coefficients = chebyshev.cheb2poly(
        chebyshev.chebinterpolate(lambda s: function(middle + half * s), degree)
    ).tolist()
    return lambda x: _series(coefficients, (x - middle) * (1 / half))


@functools.cache
def _scaled_mills() -> Callable[..., Any]:
    """(x + 5) times the Mills ratio is so smooth in 1 / (x + 5) that degree 20 reaches rounding on all of x ≥ 0."""
    from scipy.special import erfcx

    return polynomial(lambda y: math.sqrt(math.pi / 2) * erfcx((1 / y - _PIVOT) / math.sqrt(2)) / y, 20, 0, 1 / _PIVOT)


def _scaled_quantile(w: np.ndarray) -> np.ndarray:
    """The quantile over 2p - 1 as a function of w = -log(4p(1 - p)), the variable of Giles (2011)."""
    from scipy.special import ndtri_exp

    distance = np.sqrt(-np.expm1(-w))
    return -ndtri_exp(-w - np.log(2 + 2 * distance)) / distance


@functools.cache
def _scaled_quantiles() -> tuple[Callable[..., Any], Callable[..., Any]]:
    """In the centre a polynomial in w, and in the tails the root of w times a polynomial in w to the power -1/4."""
    return polynomial(_scaled_quantile, 22, 0, _CENTRAL), polynomial(
        lambda v: _scaled_quantile(v**-4) * v**2, 26, _DEEPEST**-0.25, _CENTRAL**-0.25
    )


def _log(x: jax.Array) -> jax.Array:
    if x.dtype != jnp.float64:
        return jnp.log(x)
    bits = jax.lax.bitcast_convert_type(x, jnp.int64)
    exponent = (bits - 0x3FE6A09E667F3BCD) >> 52
    mantissa = jax.lax.bitcast_convert_type(bits - (exponent << 52), jnp.float64)
    s = (mantissa - 1) * (1 / (mantissa + 1))
    series = _series([2 / k for k in range(1, 22, 2)], s * s)
    return exponent.astype(jnp.int32).astype(x.dtype) * math.log(2) + s * series


@jax.custom_jvp
def log(x: jax.Array) -> jax.Array:
    """The logarithm of a number that is known to be positive and finite, for use in loops over paths."""
    return by_platform(_log, jnp.log)(x)


log.defjvp(lambda primals, tangents: (log(*primals), tangents[0] / primals[0]))


def _expm1(x: jax.Array) -> jax.Array:
    return jnp.where(jnp.abs(x) < 0.125, x * _series([1 / math.factorial(k) for k in range(1, 11)], x), jnp.exp(x) - 1)


@jax.custom_jvp
def expm1(x: jax.Array) -> jax.Array:
    """`exp(x) - 1` for use in loops over paths."""
    return by_platform(_expm1, jnp.expm1, branched=True)(x)


expm1.defjvp(lambda primals, tangents: (expm1(*primals), jnp.exp(*primals) * tangents[0]))


def density(x: Number) -> jax.Array:
    return jnp.exp(-x * x / 2) * (1 / math.sqrt(2 * math.pi))


def _mills(x: jax.Array) -> jax.Array:
    inverse = 1 / (x + _PIVOT)
    return inverse * _scaled_mills()(inverse)


@jax.custom_jvp
def mills(x: Number) -> jax.Array:
    """The upper tail probability over the density, for x ≥ 0. XLA has no such function."""
    return apart(_mills)(x)


@mills.defjvp
def _mills_jvp(primals: tuple[Number], tangents: tuple[Number]) -> tuple[jax.Array, jax.Array]:
    ratio = mills(*primals)
    return ratio, (primals[0] * ratio - 1) * tangents[0]


def _cdf(x: jax.Array) -> jax.Array:
    tail = density(x) * mills(jnp.abs(x))
    return jnp.where(x > 0, 1 - tail, tail)


@jax.custom_jvp
def cdf(x: Number) -> jax.Array:
    """The distribution function."""
    return by_platform(_cdf, ndtr)(x)


cdf.defjvp(lambda primals, tangents: (cdf(*primals), density(*primals) * tangents[0]))


def _quantile(probability: jax.Array) -> jax.Array:
    product = jnp.maximum(4 * probability * (1 - probability), tiniest())
    w = -log(product)
    central, tail = _scaled_quantiles()
    root = jnp.sqrt(jnp.maximum(w, _CENTRAL))
    scaled = jnp.where(w < _CENTRAL, central(jnp.minimum(w, _CENTRAL)), root * tail(jnp.sqrt(1 / root)))
    return (2 * probability - 1) * scaled


def _stock_quantile(probability: jax.Array) -> jax.Array:
    """Finite at zero and one, as the polynomial is."""
    tail = ndtri(jnp.maximum(jnp.minimum(probability, 1 - probability), tiniest()))
    return jnp.where(probability > 0.5, -tail, tail)


@jax.custom_jvp
def quantile(probability: Number) -> jax.Array:
    """The inverse of `cdf`, strictly between 0 and 1."""
    return by_platform(_quantile, _stock_quantile, branched=True)(probability)


@quantile.defjvp
def _quantile_jvp(primals: tuple[Number], tangents: tuple[Number]) -> tuple[jax.Array, jax.Array]:
    x = quantile(*primals)
    return x, tangents[0] / density(x)


@functools.cache
def _drawn_polynomial() -> Callable[..., Any]:
    return polynomial(lambda y: _scaled_quantile(y**-2 - 8) * y, 31, (_DRAWN + 8) ** -0.5, 8**-0.5)


def _drawn_quantile(uniform: jax.Array) -> jax.Array:
    depth = behind_a_branch(lambda uniform: jnp.sqrt(8 - log(4 * uniform * (1 - uniform))), uniform)
    return behind_a_branch(lambda x, depth: (2 * x - 1) * depth * _drawn_polynomial()(1 / depth), uniform, depth)


def drawn_quantile(uniform: jax.Array) -> jax.Array:
    """`quantile` for a draw of 32 bits, which one polynomial covers in half the time."""
    return by_platform(_drawn_quantile, ndtri)(uniform)


def far() -> float:
    """A number of deviations whose tail is negligible, yet whose cube is still a normal float."""
    return 20.0 if jnp.result_type(float) == jnp.float64 else 7.0


def mass(low: Number, high: Number) -> jax.Array:
    """The probability between two points, without cancellation in either tail. `None` is no bound."""
    if low is None:
        return jnp.ones(()) if high is None else cdf(high)
    if high is None:
        return cdf(-low)
    flip = jnp.where(low + high > 0, -1.0, 1.0)
    return jnp.where(high > low, flip * (cdf(flip * high) - cdf(flip * low)), 0.0)


def truncated(uniform: Number, low: Number, high: Number) -> tuple[jax.Array, jax.Array]:
    """A standard normal draw between two bounds that rises smoothly with `uniform`, and the probability between them.

    Where that probability is negligible it is returned as zero, with a finite draw inside the bounds.
    """
    reach = far()
    if low is None and high is None:
        return quantile(uniform), jnp.ones(())
    if high is None:
        draw, probability = truncated(1 - uniform, None, -low)
        return -draw, probability
    if low is None:
        empty = high < -reach
        probability = cdf(jnp.where(empty, 0.0, high))
        return jnp.where(empty, high, quantile(uniform * probability)), jnp.where(empty, 0.0, probability)
    flip = low + high > 0
    start, end = jnp.where(flip, -high, low), jnp.where(flip, -low, high)
    empty = (end < -reach) | (end <= start)
    below, above = cdf(jnp.where(empty, -1.0, start)), cdf(jnp.where(empty, 1.0, end))
    draw = jnp.where(empty, end, quantile(below + jnp.where(flip, 1 - uniform, uniform) * (above - below)))
    return jnp.where(flip, -draw, draw), jnp.where(empty, 0.0, above - below)


def pinned(centre: Number, spread: Number, draw: Number, holds: Number = 1.0) -> tuple[jax.Array, jax.Array]:
    """The point `centre + spread * draw` held still under differentiation, and the likelihood ratio that then carries
    the derivatives. The ratio's value is one. This is how kinks and jumps of an unknown function are differentiated."""
    shift = -holds * (tangent_of(centre) + tangent_of(spread) * draw) / spread
    held_spread = held(spread, holds)
    return held(centre, holds) + held_spread * draw, held_spread / spread * jnp.exp(-shift * (draw + shift / 2))
