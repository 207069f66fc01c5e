"""Splits a normal step of the log spots into a move that all assets share, and the rest.

Every measure of the spots scales with the common move, so each trigger is one threshold in it.
"""

import functools
import operator
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmc.core._autodiff import frozen, inverse_root, safe_sqrt, tangent_of
from jaxmc.core._inputs import Number, epsilon
from jaxmc.models._correlation import factor_of, invertible

_FEW = 6

Hold: TypeAlias = Callable[[Number], Array]
"""Zero, with those derivatives of its argument under which paths are to be held still."""


class Factors(NamedTuple):
    """Cholesky's factor of the assets' correlation, and its inverse if it is `usable`.

    `rotation` turns the first of a step's draws, which is the best stratified, into the move that equal vols share.
    """

    factor: Float[Array, "assets assets"]
    inverse: Float[Array, "assets assets"]
    rotation: Float[Array, "assets assets"]
    usable: Number

    @staticmethod
    def of(correlation: Float[Array, "assets assets"] | None) -> "Factors | None":
        if correlation is None:
            return None
        factor, usable, unit = factor_of(correlation), invertible(correlation), jnp.eye(len(correlation))
        inverse = jax.scipy.linalg.solve_triangular(jnp.where(usable, factor, unit), unit, lower=True)
        common = frozen(inverse).sum(axis=1, keepdims=True)
        rotation = _reflected(common / jnp.linalg.norm(common), unit.at[0, 0].set(-1.0))
        return Factors(factor, inverse, jnp.where(usable, rotation, unit), usable)


class Split(NamedTuple):
    """The log spots arrive at `base + spread * z`, for a standard normal z, drawn as `score`.

    `rest` is the noise in `base`. Any `spread_tangent` is zero, and adds to each asset's spread under the first
    differentiation.
    """

    base: Float[Array, "assets paths"]
    rest: Number
    spread: Float[Array, " #paths"]
    score: Float[Array, " paths"]
    log_ratio: Number
    spread_tangent: Float[Array, "assets 1"] | None = None

    @property
    def spreads(self) -> Float[Array, "#assets #paths"]:
        return self.spread[None] if self.spread_tangent is None else self.spread[None] + self.spread_tangent

    def arrival(self, score: Float[Array, " paths"]) -> Float[Array, "assets paths"]:
        return self.base + self.spreads * score[None]

    def held_score(self, score: Number) -> Array:
        """The value of z that keeps the arrival at `score` where it is, as the parameters move."""
        score = frozen(score)
        return score - tangent_of(self.base[0] + self.spread * score) / self.spread


def total(rows: Array) -> Array:
    """The sum over a first axis. A short one is written out, so that it vectorises with the work around it."""
    return rows.sum(axis=0) if len(rows) > _FEW else functools.reduce(operator.add, jnp.unstack(rows))


def dot(first: Float[Array, "assets columns"], second: Float[Array, "assets paths"]) -> Float[Array, " paths"]:
    return total(first * second)


def _spreads(variance: Array) -> Array:
    return jnp.maximum(safe_sqrt(variance), epsilon() ** 1.5)


def _reflected(direction: Float[Array, "assets columns"], rows: Array) -> Array:
    """Householder's reflection, which swaps the first axis with the opposite of a `direction` of length one."""
    mirror = direction + (np.arange(len(rows)) == 0)[:, None]
    return rows - mirror * (dot(mirror, rows) / mirror[0])[None]


def split(
    centre: Float[Array, "assets paths"],
    variance: Float[Array, "assets columns"],
    normals: Float[Array, "assets paths"],
    factors: Factors | None,
    hold: Hold | None = None,
    rotated: bool = False,
) -> Split:
    """The first row of `normals` is left for the common move, unless they are `rotated` as on a step without triggers.

    The spots' ratios are held still by `hold`, and a likelihood ratio makes up for that, so that derivatives do not
    miss the kink where the worst asset changes.
    """
    spreads = _spreads(variance)
    if factors is None:
        return Split(centre, 0.0, spreads[0], normals[0], 0.0)
    slopes, first = factors.inverse @ (1 / spreads), (np.arange(len(centre)) == 0)[:, None]
    spread = inverse_root(dot(slopes, slopes))
    direction, spread_tangent = slopes * spread[None], None
    if rotated:
        turned = _reflected(frozen(direction), factors.rotation @ normals)
        normals = jnp.where(factors.usable, jnp.where(first, -turned, turned), normals)
    if spreads.shape[1] == 1:
        # The common direction turns as a vol moves, and all the draws with it, which would be most of vega's noise.
        direction = frozen(direction) + (0.0 if hold is None else hold(direction))
        spread_tangent = jnp.where(
            factors.usable, tangent_of(spreads * (factors.factor @ direction) - spread[None]), 0.0
        )

    def noise(others: Array) -> Array:
        if spreads.shape[1] > 1:
            return spreads * jnp.matmul(
                factors.factor, jnp.where(factors.usable, _reflected(direction, others), normals)
            )
        # All paths share one matrix.
        loadings = jnp.where(factors.usable, _reflected(direction, jnp.diag(~first[:, 0] * 1.0)), jnp.eye(len(centre)))
        return jnp.matmul(spreads * (factors.factor @ loadings), jnp.where(first, normals, others))

    others, log_ratio = jnp.where(first, 0.0, normals), jnp.zeros(())
    rest = noise(others)
    if hold is not None:
        random = factors.usable & (frozen(variance).min(axis=0) > epsilon())
        moved = _reflected(direction, factors.inverse @ (tangent_of(centre + rest) / spreads))
        shift = hold(jnp.where(random[None] & ~first, moved, 0.0))
        volume = jnp.log(spreads).sum(axis=0) - jnp.log(jnp.diag(factors.inverse)).sum() - jnp.log(spread)
        rest, log_ratio = noise(others - shift), dot(shift, others - shift / 2) - hold(jnp.where(random, volume, 0.0))
    return Split(
        centre + rest, rest, jnp.where(factors.usable, spread, epsilon() ** 1.5), normals[0], log_ratio, spread_tangent
    )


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
        step = split(jnp.zeros_like(normals), variance, normals, factors)
        spreads, common = _spreads(variance), step.spread[None]
        precision, ratios = factors.inverse.T @ factors.inverse, common / spreads
        score = common * ratios * (precision @ (step.rest / spreads))
        shares = common**2 * ratios * (precision @ ratios)
        return Summed(step.rest, step.spread * normals[0], step.spread**2, *frozen((score, shares)))

    def split(self, centre: Array, start: Array, score: Float[Array, " paths"], hold: Hold | None) -> Split:
        """As `split`, but the spots' ratios are held against moves of the `start` alone, and to first order."""
        if hold is None:
            return Split(centre + self.rest, self.rest, safe_sqrt(self.variance), score, 0.0)
        random = self.variance > epsilon()
        shift = jnp.where(random[None], hold(start) / frozen(jnp.where(random, self.variance, 1.0))[None], 0.0)
        rest = self.rest - shift * frozen(self.variance)[None] + dot(shift, self.shares)[None]
        return Split(centre + rest, rest, safe_sqrt(self.variance), score, dot(shift, self.score))
