"""Out-of-the-money Black values for a forward of one, and their inverse. `moneyness` is log(strike / forward)."""

import jax
import jax.numpy as jnp
from jax.scipy.special import erfc
from jaxtyping import Array

from jaxmc.core._autodiff import frozen
from jaxmc.core._bisection import crossing
from jaxmc.core._inputs import Number, tiniest


def time_value(moneyness: Number, deviation: Number) -> Array:
    """That of a call above the forward, and of a put below it. `deviation` is the vol times the root of the life."""
    side, score = jnp.where(moneyness < 0, -1.0, 1.0), moneyness / deviation
    asset, cash = (erfc(side * (score + half) / 2**0.5) / 2 for half in (-deviation / 2, deviation / 2))
    return side * (asset - jnp.exp(moneyness) * cash)


def value_slope(moneyness: Number, deviation: Number) -> Array:
    """The derivative of the time value by the deviation."""
    return jnp.exp(-((moneyness / deviation - deviation / 2) ** 2) / 2) / jnp.sqrt(2 * jnp.pi)


@jax.custom_jvp
def implied_deviation(moneyness: Array, value: Array) -> Array:
    """The deviation, from 1e-5 to 10, at which the time value is `value`."""
    ends = jnp.full_like(value, 1e-5), jnp.full_like(value, 10.0)
    return crossing(lambda deviation: ~(time_value(moneyness, deviation) < value), *ends, 52, geometric=True)


@implied_deviation.defjvp
def _implied_deviation_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    deviation = implied_deviation(*primals)
    direct = jax.jvp(lambda moneyness: time_value(moneyness, deviation), primals[:1], tangents[:1])[1]
    slope = value_slope(primals[0], deviation)
    return deviation, (tangents[1] - direct) / jnp.where(frozen(slope) > tiniest() ** 0.5, slope, jnp.inf)
