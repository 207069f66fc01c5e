"""Poisson and gamma draws."""

from typing import Any

import jax
import jax.numpy as jnp
from jax.scipy.special import gammaln, xlogy

from jaxmc._inputs import Number
from jaxmc.sampling._samplers import Draws


def poisson(uniform: jax.Array, mean: Number) -> jax.Array:
    """Inverts the distribution function, for one `mean`, over all counts within nine deviations of it."""
    first, last = jnp.maximum(jnp.floor(mean - 9 * jnp.sqrt(mean)), 0.0), mean + 9 * jnp.sqrt(mean) + 12

    def add(state: Any) -> Any:
        count, below, drawn = state
        below += jnp.exp(xlogy(count, mean) - mean - gammaln(count + 1))
        return count + 1, below, jnp.where(uniform > below, count + 1, drawn)

    def unfinished(state: tuple[jax.Array, ...]) -> jax.Array:
        return (state[1] < highest) & (state[0] < last)

    highest = uniform.max()
    return jax.lax.while_loop(unfinished, add, (first, jnp.zeros(()), first + jnp.zeros_like(uniform)))[2]


def log_gamma(shape: Number, normal: jax.Array, uniform: jax.Array, spare: Draws) -> jax.Array:
    """The logarithm of a gamma draw, which a small `shape` cannot underflow (Marsaglia and Tsang 2000).

    `normal` makes the first proposal, for `shape + 1`, and `uniform` brings that down to `shape`.
    """
    mode = shape + 2 / 3

    def attempt(state: Any) -> Any:
        turn, done, kept, normal = state
        rise = normal * jax.lax.rsqrt(9 * mode)
        proposal = 3 * jnp.log1p(jnp.maximum(rise, -0.999999))
        limit = normal**2 / 2 + mode * (proposal - jnp.expm1(proposal))
        accepted = (rise > -0.999999) & ~(jnp.log(spare.uniform(2 * turn)) > limit)
        return turn + 1, done | accepted, jnp.where(done, kept, proposal), spare.normal(2 * turn + 1)

    start = jnp.int32(0), jnp.zeros(spare.size, bool), jnp.zeros(spare.size), normal
    kept = jax.lax.while_loop(lambda state: ~state[1].all() & (state[0] < 16), attempt, start)[2]
    return jnp.log(mode) + kept + jnp.log(uniform) / shape
