"""The form of a fitted local vol: constant in time between maturities, and a quadratic spline in the spot.

A spline lies between its least and its greatest coefficient, so the vol is above zero and bounded. Its slope is
continuous, which steps and derivatives both need.
"""

from typing import ClassVar

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxmc.core._inputs import Checked, Number


def spline(knots: Float[Array, " columns+1"], vols: Float[Array, " columns"], spot: Number) -> Float[Array, ""]:
    gaps = jnp.diff(knots)
    slopes = jnp.pad(2 * jnp.diff(vols) / (gaps[1:] + gaps[:-1]), 1)
    # Sums of ramps vectorise over the paths, which a search for the spot's place does not.
    ramps = jnp.clip(spot - knots[:-1], 0.0, gaps)
    return vols[0] + slopes[:-1] @ ramps + (jnp.diff(slopes) / (2 * gaps)) @ ramps**2


class Nodes(Checked):
    """For each maturity, a row of B-spline coefficients, `vols`, and of the `knots` between which each counts most.
    The rows give way at `ends`. Beyond its knots, a row is flat.

    It answers what a local vol asks of a user's traced function.
    """

    ends: Number
    knots: Float[Array, "rows columns+1"]
    vols: Float[Array, "rows columns"]
    may_jump: ClassVar[bool] = False
    _ranks: ClassVar[dict[str, tuple[int, ...]]] = {"ends": (1,), "knots": (2,), "vols": (2,)}
    _differentiable: ClassVar[tuple[str, ...]] = ("vols",)

    def apply(self, time: Number, spot: Number) -> list[Array]:
        row = jnp.sum(time > self.ends)
        return [spline(jnp.asarray(self.knots)[row], jnp.asarray(self.vols)[row], spot)]

    def landmarks(self) -> Array:
        return jnp.asarray(self.ends)
