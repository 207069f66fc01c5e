"""Scrambled Sobol points, computed for any dimension on demand.

The scramble is the hash form of Owen's nested scramble (Laine and Karras 2011; Burley 2020) with the constants of
Vegdahl (2021). It runs on bit-reversed integers, where a carry moves from coarse digits to fine ones.
"""

import functools
from collections.abc import Callable
from importlib import resources
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc.core._inputs import Number

DIMENSIONS = 256
"""Later dimensions get hashed bits, which are uniform but not stratified."""

_INDEX_BITS = 18
"""After this many doublings the sequence starts again under a new scramble."""

Words = TypeVar("Words", np.ndarray, jax.Array)


def _reverse_bits(words: Words) -> Words:
    for shift, pattern in ((1, 0x55555555), (2, 0x33333333), (4, 0x0F0F0F0F), (8, 0x00FF00FF), (16, 0x0000FFFF)):
        mask, distance = np.uint32(pattern), np.uint32(shift)
        words = ((words >> distance) & mask) | ((words & mask) << distance)
    return words


@functools.cache
def _directions() -> np.ndarray:
    """Bit-reversed: one row per dimension, one column per index bit. Asking SciPy would cost a second's import."""
    lines = resources.files("jaxmc.sampling").joinpath("sobol_directions.txt").read_text().splitlines()
    return _reverse_bits(np.loadtxt(lines, np.uint32) << np.arange(31, 31 - _INDEX_BITS, -1, dtype=np.uint32))


@functools.cache
def _first_points(count: int) -> np.ndarray:
    points = np.zeros((DIMENSIONS, 1), np.uint32)
    for bit in range(count.bit_length() - 1):
        points = np.concatenate([points, points ^ _directions()[:, bit, None]], axis=1)
    return points


def _mix(words: Any) -> Any:
    """The finaliser of MurmurHash3: a bijection in which every input bit reaches every output bit."""
    words = (words ^ (words >> 16)) * np.uint32(0x85EBCA6B)
    words = (words ^ (words >> 13)) * np.uint32(0xC2B2AE35)
    return words ^ (words >> 16)


def hashed_words(add: jax.Array, flip: jax.Array, counter: Number) -> jax.Array:
    return _mix(_mix(jnp.asarray(counter).astype(jnp.uint32) + add) ^ flip)


def stream_of(words: jax.Array, stream: int, size: int = 2) -> jax.Array:
    """`size` words that are unrelated to `words`, and to their other streams. JAX's own key splitting would add twenty
    kernels to every program."""
    found = _mix(np.arange(size, dtype=np.uint32) + np.uint32(1 + (stream << 8)))
    for word in (*words, *words):
        found = _mix(found + word) ^ np.uint32(0x9E3779B9)
    return found


def shifted_point(shifts: Callable[[Number], jax.Array], point: Number, dimension: Number, count: int) -> jax.Array:
    """One coordinate of one of the first `count` points, under each of the digital `shifts` of that dimension."""
    words = shifts(dimension)
    stratified = _reverse_bits(jnp.asarray(_first_points(count))[jnp.minimum(dimension, DIMENSIONS - 1), point]) ^ words
    return jnp.where(dimension < DIMENSIONS, stratified, hashed_words(words, words, point))


def sobol_bits(seeds: jax.Array, block: jax.Array, count: int, dimension: Number) -> jax.Array:
    """One coordinate of points `block * count` onwards, as 32 bits: a row of `count` for each pair of `seeds`.

    Each row may have a `block` of its own.
    """
    first = jnp.reshape(block, (-1, 1)).astype(jnp.uint32) * np.uint32(count)
    dimension = jnp.asarray(dimension).astype(jnp.uint32)
    salted = _mix(_mix(seeds + dimension) ^ (first.T >> _INDEX_BITS))

    def stratified(add: jax.Array, multiply: jax.Array) -> jax.Array:
        directions, points = (
            jax.lax.dynamic_index_in_dim(table, dimension, keepdims=False)
            for table in (_directions(), _first_points(count))
        )
        used = (first >> jnp.arange(_INDEX_BITS, dtype=jnp.uint32)[None]) & 1
        words = points[None] ^ jnp.bitwise_xor.reduce(directions[None] * used, axis=1)[:, None]
        words ^= words * np.uint32(0x3D20ADEA)
        words = (words + add[:, None]) * (multiply[:, None] | 1)
        words ^= words * np.uint32(0x05526C56)
        words ^= words * np.uint32(0x53A22864)
        return _reverse_bits(words)

    def hashed(add: jax.Array, multiply: jax.Array) -> jax.Array:
        return hashed_words(add[:, None], multiply[:, None], first + jnp.arange(count, dtype=jnp.uint32)[None])

    # A branch, not a selection: it also keeps XLA from copying this integer work into every loop that uses the draws.
    return jax.lax.cond(dimension < DIMENSIONS, stratified, hashed, salted[0], salted[1])
