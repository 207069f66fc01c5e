"""The normal distribution, in forms that stay accurate far into the tails."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri

from jaxmc._autodiff import held, movement
from jaxmc._inputs import Number

_PIVOT = 5.0


@functools.cache
def _mills_coefficients() -> list[float]:
    """(x + 5) times the Mills ratio is so smooth in (x - 5)/(x + 5) that degree 20 reaches rounding on all of x ≥ 0."""
    from scipy.special import erfcx

    def scaled(s: np.ndarray) -> np.ndarray:
        x = _PIVOT * (1 + s) / (1 - s)
        return (x + _PIVOT) * math.sqrt(math.pi / 2) * erfcx(x / math.sqrt(2))

    chebyshev = np.polynomial.chebyshev
    return [float(c) for c in chebyshev.cheb2poly(chebyshev.chebinterpolate(scaled, 20))[::-1]]


def density(x: Number) -> jax.Array:
    return jnp.exp(-x * x / 2) * (1 / math.sqrt(2 * math.pi))


@jax.custom_jvp
@jax.jit
def mills(x: Number) -> jax.Array:
    """The upper tail probability over the density, for x ≥ 0."""
    inverse = 1 / (x + _PIVOT)
    s = 1 - 2 * _PIVOT * inverse
    return inverse * functools.reduce(lambda total, c: total * s + c, _mills_coefficients())


@mills.defjvp
def _mills_jvp(primals: tuple[Number], tangents: tuple[Number]) -> tuple[jax.Array, jax.Array]:
    ratio = mills(*primals)
    return ratio, (primals[0] * ratio - 1) * tangents[0]


@jax.custom_jvp
@jax.jit
def cdf(x: Number) -> jax.Array:
    """The distribution function. Free of branches, it vectorises several times better than `ndtr` on the CPU."""
    tail = density(x) * mills(jnp.abs(x))
    return jnp.where(x > 0, 1 - tail, tail)


cdf.defjvp(lambda primals, tangents: (cdf(*primals), density(*primals) * tangents[0]))


@jax.custom_jvp
def quantile(probability: Number) -> jax.Array:
    return ndtri(probability)


@quantile.defjvp
def _quantile_jvp(primals: tuple[Number], tangents: tuple[Number]) -> tuple[jax.Array, jax.Array]:
    x = quantile(*primals)
    return x, tangents[0] / density(x)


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


def pinned(centre: Number, spread: Number, draw: Number, firmly: Number = 1.0) -> tuple[jax.Array, jax.Array]:
    """The point `centre + spread * draw` held still under differentiation, and the likelihood ratio that then carries
    the derivatives. The ratio's value is one. This is how kinks and jumps of an unknown function are differentiated."""
    shift = -firmly * (movement(centre) + movement(spread) * draw) / spread
    still = held(spread, firmly)
    return held(centre, firmly) + still * draw, still / spread * jnp.exp(-shift * (draw + shift / 2))
