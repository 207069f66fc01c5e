"""Where the draws come from.

A block is `REPLICATES` independent rows of points. A method asks its block for one dimension at a time, so a loop
of unknown length draws only what it uses. Draws depend on the key, the block's number and the dimension alone.
"""

import abc
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxmc.core._inputs import Number, as_key, epsilon, flag, key_words
from jaxmc.formulas._normal import cdf, drawn_quantile
from jaxmc.sampling._sobol import hashed_words, sobol_bits, stream_of

REPLICATES = 32

PAIRS = REPLICATES // 2
"""Reverse mode gives one gradient for a whole block, so for its error a block holds one pair of replicates."""

FAR_DIMENSION = 2**19
"""From here on, dimensions are free for a model's draws that need no stratifying."""


def uniform_of(words: jax.Array) -> jax.Array:
    if jnp.result_type(float) == jnp.float64:
        return (words.astype(float) + 0.5) * 2.0**-32
    return ((words >> 9).astype(float) + 0.5) * 2.0**-23


class Draws(NamedTuple):
    """The random numbers of a block of `size` paths. Put the draws that matter most in the lowest dimensions."""

    size: int
    bits: Callable[[Number], jax.Array]
    stratified: bool
    normals: Callable[[Number], jax.Array] | None = None
    coarse: Number = None
    """A reverse sweep asks a kernel that has two levels for one at a time: 0 for the fine one, 1 for the coarse."""
    dates: Number = None
    """If a row of times is padded, how many of them are real. Brownian paths are drawn for those alone."""

    def uniform(self, dimension: Number) -> jax.Array:
        """One draw per path, strictly between 0 and 1."""
        if self.normals is None:
            return uniform_of(self.bits(dimension).reshape(self.size))
        return jnp.clip(cdf(jax.lax.stop_gradient(self.normals(dimension))), epsilon(), 1 - epsilon())

    def normal(self, dimension: Number) -> jax.Array:
        """One standard normal draw per path: the quantile of the uniform draw of the same dimension."""
        return drawn_quantile(self.uniform(dimension)) if self.normals is None else self.normals(dimension)

    def strided(self, first: Number, stride: int = 1) -> "Draws":
        """Every `stride`th dimension from `first` on, numbered from 0."""
        return self.renumbered(lambda dimension: first + stride * dimension)

    def renumbered(self, own: Callable[[Number], Number]) -> "Draws":
        """Draws whose every dimension is the `own` one of these."""
        normals = None if self.normals is None else lambda dimension: self.normal(own(dimension))
        return self._replace(bits=lambda dimension: self.bits(own(dimension)), normals=normals)

    def starting_with(self, rows: jax.Array, used: int) -> "Draws":
        """With these normal draws in the first dimensions, for a caller that takes none from `used` on."""

        def normal(dimension: Number) -> jax.Array:
            given = jax.lax.dynamic_index_in_dim(rows, dimension, keepdims=False)
            return (
                given
                if used <= len(rows)
                else jax.lax.cond(dimension < len(rows), lambda: given, lambda: self.normal(dimension))
            )

        return self._replace(normals=normal)

    def tapered(self, dimension: Number) -> tuple[jax.Array, jax.Array]:
        """A draw in (0, 1) and its weight, for an integrand that is steep at the ends, as one of a normal quantile is.

        With stratified points the outermost cell would otherwise hold most of the error, and skew it.
        """
        uniform = self.uniform(dimension)
        if not self.stratified:
            return uniform, jnp.ones(self.size)
        below_one = 1 - epsilon()
        return jnp.minimum(uniform**2 * (3 - 2 * uniform), below_one), 6 * uniform * (1 - uniform)


def spawned(first: jax.Array, second: jax.Array) -> Draws:
    """Any number of dimensions for each entry of two rows of uniform draws."""
    add, flip = [(row * 2.0**32).astype(jnp.uint32) for row in (first, second)]
    return Draws(len(first), lambda dimension: hashed_words(add, flip, dimension), False)


class Sampler(eqx.Module):
    _stratified: ClassVar[bool] = False

    @abc.abstractmethod
    def _blocks(self, key: jax.Array, points: int) -> Callable[[jax.Array], Draws]:
        """A function from a block's number to its draws, `points` to a replicate."""

    def _pairs(self, key: jax.Array, points: int) -> Callable[[jax.Array, jax.Array], Draws]:
        """The same draws for `PAIRS` blocks at a time, by the number of that stretch and of a pair of replicates.

        The two replicates take the quarters of a block in turn.
        """
        blocks = self._blocks(key, points)
        return lambda stretch, pair: blocks(PAIRS * stretch + pair)

    def _samples(self, values: jax.Array) -> jax.Array:
        """A block's values along the last axis, as independent samples with one row per replicate."""
        return values.reshape(*values.shape[:-1], REPLICATES, -1)


def _seeds(key: jax.Array) -> jax.Array:
    return stream_of(key_words(key), 0, 2 * REPLICATES).reshape(2, REPLICATES)


class Sobol(Sampler):
    """Sobol points under 32 independent scrambles. The spread between the scrambles gives the standard error."""

    _stratified: ClassVar[bool] = True

    def _blocks(self, key: jax.Array, points: int) -> Callable[[jax.Array], Draws]:
        seeds = _seeds(key)
        return lambda block: Draws(REPLICATES * points, lambda at: sobol_bits(seeds, block, points, at), True)

    def _pairs(self, key: jax.Array, points: int) -> Callable[[jax.Array, jax.Array], Draws]:
        seeds, (half, own, place) = _seeds(key), np.indices((2, 2, PAIRS // 2), np.int32).reshape(3, -1)

        def draws(stretch: jax.Array, pair: jax.Array) -> Draws:
            rows, blocks = seeds[:, 2 * pair + own], PAIRS * stretch + half * (PAIRS // 2) + place
            return Draws(REPLICATES * points, lambda at: sobol_bits(rows, blocks, points, at), True)

        return draws


class PseudoRandom(Sampler):
    """Independent draws. With `antithetic`, paths come in mirrored pairs, and a pair is one sample but two paths.

    Examples:
        >>> sampler = jm.PseudoRandom(antithetic=True)
    """

    antithetic: bool = eqx.field(static=True, default=False, converter=lambda value: flag("antithetic", value))

    def _words(self, key: jax.Array, count: int) -> jax.Array:
        return jax.random.bits(key, (count,), jnp.uint32)

    def _blocks(self, key: jax.Array, points: int) -> Callable[[jax.Array], Draws]:
        size, key = REPLICATES * points, as_key(key)

        def bits(block: jax.Array, dimension: Number) -> jax.Array:
            stream = jax.random.fold_in(jax.random.fold_in(key, block), dimension)
            words = self._words(stream, size // 2 if self.antithetic else size)
            return jnp.concatenate([words, ~words]) if self.antithetic else words

        return lambda block: Draws(size, lambda dimension: bits(block, dimension), False)

    def _samples(self, values: jax.Array) -> jax.Array:
        if self.antithetic:
            values = values.reshape(*values.shape[:-1], 2, -1).mean(axis=-2)
        return super()._samples(values)
