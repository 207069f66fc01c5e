"""Classic generators, for teaching and comparison. `Sobol` and `PseudoRandom` are better for real work."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc.core._inputs import Number, Rule, as_key, count, enforce
from jaxmc.formulas._normal import cdf
from jaxmc.sampling._samplers import PseudoRandom, uniform_of

_MODULUS, _MULTIPLIER = 2**31 - 1, 16807


def _uniform_pairs(key: jax.Array, size: int) -> jax.Array:
    return uniform_of(jax.random.bits(key, (2, -(-size // 2)), jnp.uint32))


def box_muller(key: Any, size: int) -> jax.Array:
    """Standard normal draws by the transform of Box and Muller (1958). Entries 2i and 2i + 1 share their uniforms."""
    size = count("size", size)
    first, second = _uniform_pairs(as_key(key), size)
    radius, angle = jnp.sqrt(-2 * jnp.log(first)), 2 * jnp.pi * second
    return jnp.stack([radius * jnp.cos(angle), radius * jnp.sin(angle)], axis=1).ravel()[:size]


def polar_rejection(key: Any, size: int) -> jax.Array:
    """Standard normal draws by the polar method (Marsaglia and Bray 1964): points outside the unit disc are redrawn."""
    size, key = count("size", size), as_key(key)

    def outside(points: jax.Array) -> jax.Array:
        return jnp.sum(points**2, axis=0, keepdims=True) >= 1

    def redraw(state: tuple[Any, jax.Array]) -> tuple[Any, jax.Array]:
        turn, points = state
        return turn + 1, jnp.where(outside(points), 2 * _uniform_pairs(jax.random.fold_in(key, turn), size) - 1, points)

    _, points = jax.lax.while_loop(lambda state: outside(state[1]).any(), redraw, (0, jnp.ones((2, -(-size // 2)))))
    squares = jnp.sum(points**2, axis=0, keepdims=True)
    return (points * jnp.sqrt(-2 * jnp.log(squares) / squares)).T.ravel()[:size]


@functools.cache
def _powers(size: int) -> np.ndarray:
    powers = np.array([_MULTIPLIER], np.int64)
    while len(powers) < size:
        powers = np.append(powers, powers * powers[-1] % _MODULUS)
    return powers[:size].astype(np.uint32)


def _product(first: jax.Array, second: jax.Array) -> jax.Array:
    """The product modulo 2**31 - 1 in 32-bit arithmetic, where doubling is a rotation of the 31 bits."""
    modulus = np.uint32(_MODULUS)

    def shifted(words: jax.Array) -> jax.Array:
        words %= modulus
        return ((words << 16) & modulus) | (words >> 15)

    (a, b), (c, d) = ((words >> 16, words & 0xFFFF) for words in (first, second))
    upper = shifted(shifted(a * c) + (a * d + b * c) % modulus)
    return (upper + b * d % modulus) % modulus


def park_miller(seed: Number, size: int) -> jax.Array:
    """The first `size` states after `seed` of the generator of Park and Miller (1988), from 1 to 2**31 - 2."""
    holds = (seed >= 1) & (seed < _MODULUS) & (seed % 1 == 0)
    enforce([Rule("seed", seed, holds, "give a whole number from 1 to 2**31 - 2")])
    return _product(jnp.asarray(_powers(count("size", size))), jnp.asarray(seed).astype(jnp.uint32))


def _words_of(normals: jax.Array) -> jax.Array:
    """The bits whose normal quantile is each draw. The smaller tail is the one that is computed accurately."""
    tail = (cdf(-jnp.abs(normals)) * 2.0**32).astype(jnp.uint32)
    return jnp.where(normals > 0, ~tail, tail)


class BoxMuller(PseudoRandom):
    """A sampler whose normal draws come from `box_muller`."""

    def _words(self, key: jax.Array, count: int) -> jax.Array:
        return _words_of(box_muller(key, count))


class PolarRejection(PseudoRandom):
    """A sampler whose normal draws come from `polar_rejection`."""

    def _words(self, key: jax.Array, count: int) -> jax.Array:
        return _words_of(polar_rejection(key, count))


class ParkMiller(PseudoRandom):
    """A sampler that reads stretches of `park_miller`'s sequence, each from a random start.

    The period is 2**31 - 2, so the stretches of a run with more than about 10**8 draws overlap noticeably.
    """

    def _words(self, key: jax.Array, count: int) -> jax.Array:
        return park_miller(jax.random.randint(key, (), 1, _MODULUS, jnp.int32), count) << 1
