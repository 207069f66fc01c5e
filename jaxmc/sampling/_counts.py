"""Poisson, binomial and gamma draws."""

from typing import Any

import jax
import jax.numpy as jnp
from jax.scipy.special import gammaln, xlog1py, xlogy

from jaxmc.core._autodiff import inverse_root
from jaxmc.core._inputs import Number
from jaxmc.sampling._samplers import Draws


def poisson(uniform: jax.Array, mean: Number, even_share: float = 0.0) -> tuple[jax.Array, jax.Array]:
    """A count and its weight, by inverting the distribution function over all counts within nine deviations of `mean`.

    `even_share` of the draws are spread evenly over those counts, so that none of them is rare.
    """
    first, last = jnp.maximum(jnp.floor(mean - 9 * jnp.sqrt(mean)), 0.0), jnp.ceil(mean + 9 * jnp.sqrt(mean)) + 12

    def add(state: Any) -> Any:
        count, below, drawn, weight = state
        chance = jnp.exp(xlogy(count, mean) - mean - gammaln(count + 1))
        tried = (1 - even_share) * chance + even_share / (last - first)
        reached = (uniform > below) & (tried > 0)
        return count + 1, below + tried, jnp.where(reached, count, drawn), jnp.where(reached, chance / tried, weight)

    def unfinished(state: tuple[jax.Array, ...]) -> jax.Array:
        return (state[1] < highest) & (state[0] < last)

    highest, zeros = uniform.max(), jnp.zeros_like(uniform)
    return jax.lax.while_loop(unfinished, add, (first, jnp.zeros(()), zeros, zeros))[2:]


def binomial(uniform: jax.Array, trials: jax.Array, chance: Number) -> jax.Array:
    """Inverts the distribution function of the rarer outcome."""
    rarer = jnp.broadcast_to(jnp.minimum(chance, 1 - chance), trials.shape)
    first = jnp.maximum(jnp.floor(trials * rarer - 7 * jnp.sqrt(trials * rarer)), 0.0)

    def far_from_zero() -> jax.Array:
        ways = gammaln(trials + 1) - gammaln(first + 1) - gammaln(trials - first + 1)
        return jnp.exp(ways + xlogy(first, rarer) + xlog1py(trials - first, -rarer))

    def goes_on(state: tuple[jax.Array, ...]) -> jax.Array:
        count, mass, below = state
        return (uniform > below) & (count < trials) & (mass > 0)

    def add(state: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        (count, mass, below), going = state, goes_on(state)
        mass = jnp.where(going, mass * odds * (trials - count) / (count + 1), 0.0)
        return jnp.where(going, count + 1, count), mass, below + mass

    odds = rarer / (1 - rarer)
    mass = jax.lax.cond(jnp.any(first > 0), far_from_zero, lambda: jnp.exp(trials * jnp.log1p(-rarer)))
    start: tuple[jax.Array, ...] = first, mass, mass
    count = jax.lax.while_loop(lambda state: goes_on(state).any(), add, start)[0]
    return jnp.where(chance > 0.5, trials - count, count)


def log_gamma(shape: Number, normal: jax.Array, uniform: jax.Array, spare: Draws) -> jax.Array:
    """The logarithm of a gamma draw, which a small `shape` cannot underflow (Marsaglia and Tsang 2000).

    `normal` makes the first proposal, for `shape + 1`, and `uniform` brings that down to `shape`.
    """
    mode = shape + 2 / 3

    def attempt(state: Any) -> Any:
        turn, done, kept, normal = state
        rise = normal * inverse_root(9 * mode)
        proposal = 3 * jnp.log1p(jnp.maximum(rise, -0.999999))
        limit = normal**2 / 2 + mode * (proposal - jnp.expm1(proposal))
        accepted = (rise > -0.999999) & ~(jnp.log(spare.uniform(2 * turn)) > limit)
        return turn + 1, done | accepted, jnp.where(done, kept, proposal), spare.normal(2 * turn + 1)

    start = jnp.int32(0), jnp.zeros(spare.size, bool), jnp.zeros(spare.size), normal
    kept = jax.lax.while_loop(lambda state: ~state[1].all() & (state[0] < 16), attempt, start)[2]
    return jnp.log(mode) + kept + jnp.log(uniform) / shape
