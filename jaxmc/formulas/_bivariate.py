"""The bivariate normal distribution function, through the T function of Owen (1956)."""

import math

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc.core._inputs import Number, epsilon
from jaxmc.formulas._normal import cdf, density

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(14)


def _owen(x: jax.Array, y: jax.Array) -> jax.Array:
    """T(x, y / x). Owen's reflection keeps the second argument within one, where the integrand is gentle."""
    sign = jnp.sign(x) * jnp.sign(y)
    x, y = jnp.abs(x), jnp.abs(y)
    large, slope = jnp.maximum(x, y), jnp.minimum(x, y) / jnp.maximum(x, y)
    nodes, weights = (jnp.asarray(array).reshape(-1, *[1] * x.ndim) for array in (_NODES, _WEIGHTS))
    secants = 1 + (slope[None] * (nodes + 1) / 2) ** 2
    direct = slope / (4 * math.pi) * jnp.sum(weights * jnp.exp(-(large[None] ** 2) * secants / 2) / secants, axis=0)
    tail_x, tail_y = cdf(-jnp.stack([x, y]))
    return sign * jnp.where(y <= x, direct, (tail_x + tail_y) / 2 - tail_x * tail_y - direct)


def _residual(x: jax.Array, y: jax.Array, correlation: jax.Array) -> tuple[jax.Array, jax.Array]:
    """How many deviations `y` lies from its mean given `x`, and that deviation; without cancellation near ±1."""
    side = jnp.where(correlation < 0, -1.0, 1.0)
    deviation = jnp.sqrt(jnp.maximum((1 - correlation) * (1 + correlation), epsilon() ** 3))
    return ((y - side * x) + (side - correlation) * x) / deviation, deviation


@jax.custom_jvp
@jax.jit
def _joint(x: jax.Array, y: jax.Array, correlation: jax.Array) -> jax.Array:
    tiny = epsilon() ** 2
    x, y = (jnp.where(jnp.abs(z) < tiny, tiny, z) for z in (x, y))
    both = jnp.stack([x, y])
    halves = cdf(both) / 2 - _owen(both, _residual(both, both[::-1], correlation[None])[0])
    return jnp.clip(halves[0] + halves[1] - jnp.where((x < 0) != (y < 0), 0.5, 0.0), 0.0, 1.0)


@_joint.defjvp
def _joint_jvp(primals: tuple[jax.Array, ...], tangents: tuple[jax.Array, ...]) -> tuple[jax.Array, jax.Array]:
    x, y, correlation = primals
    (y_given_x, deviation), (x_given_y, _) = _residual(x, y, correlation), _residual(y, x, correlation)
    slopes = density(x) * cdf(y_given_x), density(y) * cdf(x_given_y), density(x) * density(y_given_x) / deviation
    return _joint(*primals), slopes[0] * tangents[0] + slopes[1] * tangents[1] + slopes[2] * tangents[2]


def joint_cdf(x: Number, y: Number, correlation: Number) -> jax.Array:
    x, y, correlation = jnp.broadcast_arrays(*(jnp.asarray(z, float) for z in (x, y, correlation)))
    return _joint(jnp.clip(x, -40, 40), jnp.clip(y, -40, 40), correlation)
