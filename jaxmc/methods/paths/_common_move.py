"""Splits a normal step of the log spots into a move that all assets share, and the rest.

Every measure of the spots scales with the common move, so each trigger is one threshold in it.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmc.core._autodiff import frozen, inverse_root, movement, safe_sqrt
from jaxmc.core._inputs import Number, epsilon
from jaxmc.models._correlation import factor_of, invertible

_FEW = 5
"""Sums over this many assets are written out, so that they fuse with the work around them."""

Hold: TypeAlias = Callable[[Number], Array]
"""Zero, with those derivatives of its argument under which paths are to be held still."""


class Factors(NamedTuple):
    """Cholesky's factor of the assets' correlation, and its inverse if it is `usable`."""

    factor: Float[Array, "assets assets"]
    inverse: Float[Array, "assets assets"]
    usable: Number

    @staticmethod
    def of(correlation: Float[Array, "assets assets"] | None) -> "Factors | None":
        if correlation is None:
            return None
        factor, usable, unit = factor_of(correlation), invertible(correlation), jnp.eye(len(correlation))
        return Factors(
            factor, jax.scipy.linalg.solve_triangular(jnp.where(usable, factor, unit), unit, lower=True), usable
        )


class Split(NamedTuple):
    """The log spots arrive at `base + spread * z`, for a standard normal z. `rest` is the noise in `base`.

    Any `lean` is zero, and adds to each asset's spread under the first differentiation.
    """

    base: Float[Array, "assets paths"]
    rest: Number
    spread: Float[Array, " #paths"]
    log_ratio: Number
    lean: Float[Array, "assets 1"] | None = None

    @property
    def spreads(self) -> Float[Array, "#assets #paths"]:
        return self.spread[None] if self.lean is None else self.spread[None] + self.lean

    def arrival(self, score: Float[Array, " paths"]) -> Float[Array, "assets paths"]:
        return self.base + self.spreads * score[None]

    def held_score(self, score: Number) -> Array:
        """The value of z that keeps the arrival at `score` where it is, as the parameters move."""
        score = frozen(score)
        return score - movement(self.base[0] + self.spread * score) / self.spread


def _dot(first: Float[Array, "assets columns"], second: Float[Array, "assets paths"]) -> Float[Array, " paths"]:
    if len(first) > _FEW:
        return jnp.sum(first * second, axis=0)
    return sum((one * other for one, other in zip(first[1:], second[1:], strict=True)), first[0] * second[0])


def _product(matrix: Float[Array, "assets assets"], rows: Float[Array, "assets paths"]) -> Float[Array, "assets paths"]:
    return matrix @ rows if len(rows) > _FEW else _dot(matrix.T[..., None], rows[:, None])


def _spreads(variance: Array) -> Array:
    return jnp.maximum(safe_sqrt(variance), epsilon() ** 1.5)


def split(
    centre: Float[Array, "assets paths"],
    variance: Float[Array, "assets columns"],
    normals: Float[Array, "assets paths"],
    factors: Factors | None,
    hold: Hold,
) -> Split:
    """The first row of `normals` is left for the common move. The spots' ratios are held still by `hold`, and a
    likelihood ratio makes up for that, so that derivatives do not miss the kink where the worst asset changes."""
    spreads = _spreads(variance)
    if factors is None:
        return Split(centre, 0.0, spreads[0], 0.0)
    slopes = factors.inverse @ (1 / spreads)
    spread = inverse_root(jnp.sum(slopes**2, axis=0))
    direction, lean = slopes * spread[None], None
    if spreads.shape[1] == 1:
        # The common direction turns as a vol moves, and all the draws with it, which would be most of vega's noise.
        direction = frozen(direction) + hold(direction)
        lean = jnp.where(factors.usable, movement(spreads * (factors.factor @ direction) - spread[None]), 0.0)
    first = (np.arange(len(centre)) == 0)[:, None]
    mirror = direction + first

    def reflected(rows: Array) -> Array:
        """Householder's reflection swaps the first axis with the common direction."""
        return rows - mirror * (_dot(mirror, rows) / mirror[0])[None]

    def noise(others: Array) -> Array:
        if spreads.shape[1] > 1:
            return spreads * _product(factors.factor, jnp.where(factors.usable, reflected(others), normals))
        # All paths share one matrix.
        loadings = jnp.where(factors.usable, reflected(jnp.diag(~first[:, 0] * 1.0)), jnp.eye(len(centre)))
        return _product(spreads * (factors.factor @ loadings), jnp.where(first, normals, others))

    others, firm = jnp.where(first, 0.0, normals), factors.usable & (frozen(variance).min(axis=0) > epsilon())
    moved = reflected(_product(factors.inverse, movement(centre + noise(others)) / spreads))
    shift = hold(jnp.where(firm[None] & ~first, moved, 0.0))
    volume = jnp.log(spreads).sum(axis=0) - jnp.log(jnp.diag(factors.inverse)).sum() - jnp.log(spread)
    log_ratio = _dot(shift, others - shift / 2) - hold(jnp.where(firm, volume, 0.0))
    rest = noise(others - shift)
    return Split(centre + rest, rest, jnp.where(factors.usable, spread, epsilon() ** 1.5), log_ratio, lean)


class Summed(NamedTuple):
    """What adds up over steps whose vols differ by asset and path: their `rest`, and the `noise` and `variance` of
    their common moves. A shift of the start is spread over the steps by that variance, so the likelihood ratio's
    `score` and the assets' `shares` in the common move are weighted by it too."""

    rest: Float[Array, "assets paths"]
    noise: Float[Array, " paths"]
    variance: Float[Array, " paths"]
    score: Float[Array, "assets paths"]
    shares: Float[Array, "assets paths"]

    @staticmethod
    def of(variance: Float[Array, "assets paths"], normals: Float[Array, "assets paths"], factors: Factors) -> "Summed":
        step = split(jnp.zeros_like(normals), variance, normals, factors, jnp.zeros_like)
        spreads, common = _spreads(variance), step.spread[None]
        precision, ratios = factors.inverse.T @ factors.inverse, common / spreads
        score = common * ratios * _product(precision, step.rest / spreads)
        shares = common**2 * ratios * _product(precision, ratios)
        return Summed(step.rest, step.spread * normals[0], step.spread**2, *frozen((score, shares)))

    def split(self, start: Float[Array, "assets paths"], mean: Float[Array, "assets paths"], hold: Hold) -> Split:
        """As `split`, but the spots' ratios are held against moves of the `start` alone, and to first order."""
        firm = self.variance > epsilon()
        shift = jnp.where(firm[None], hold(start) / frozen(jnp.where(firm, self.variance, 1.0))[None], 0.0)
        rest = self.rest - shift * frozen(self.variance)[None] + _dot(shift, self.shares)[None]
        return Split(start + mean + rest, rest, jnp.sqrt(self.variance), _dot(shift, self.score))
