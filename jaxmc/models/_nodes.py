"""The form of a fitted local vol: constant in time between maturities, and a quadratic spline in the spot.

A spline lies between its least and its greatest coefficient, so the vol is above zero and bounded. Its slope is
continuous, which steps and derivatives both need.
"""

import functools
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxmc.core._autodiff import is_moving
from jaxmc.core._inputs import Checked, Number, replaced


def power_weights(knots: Float[Array, "*rows columns+1"], vols: Float[Array, "*rows columns"]) -> Array:
    """The spline is its first coefficient, plus these weights times the squared distances beyond each knot."""
    gaps, sides = jnp.diff(knots), [(0, 0)] * (jnp.ndim(vols) - 1) + [(1, 1)]
    slopes = jnp.pad(2 * jnp.diff(vols) / (gaps[..., 1:] + gaps[..., :-1]), sides)
    return jnp.diff(jnp.diff(slopes) / (2 * gaps), prepend=0.0)


def _beyond(knots: Array, spots: Array, power: int) -> Float[Array, "knots spots"]:
    distances = spots[None] - knots[:, None]
    return jnp.where(distances > 0, distances**power, 0.0)


@functools.partial(jax.custom_jvp, nondiff_argnums=(3,))
def _powers(knots: Array, weights: Array, spots: Float[Array, " spots"], power: int) -> Float[Array, " spots"]:
    # Such a sum vectorises over the paths, in both modes of differentiation, which a search for each spot does not.
    return weights @ _beyond(knots, spots, power)


def _powers_jvp(power: int, primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    """The slope is worked out once for all directions. The knots stay still."""
    (knots, weights, spots), value = primals, _powers(*primals, power)
    change = jnp.zeros_like(value)
    if is_moving(tangents[1]):
        change += tangents[1] @ _beyond(knots, spots, power)
    if is_moving(tangents[2]) and power:
        change += power * _powers(knots, weights, spots, power - 1) * tangents[2]
    return value, change


_powers.defjvp(_powers_jvp, symbolic_zeros=True)


def spline(knots: Float[Array, " columns+1"], first: Number, weights: Float[Array, " columns"], spots: Array) -> Array:
    within = jnp.where(spots < knots[-1], spots, knots[-1])
    return first + _powers(knots[:-1], weights, within.ravel(), 2).reshape(spots.shape)


class Nodes(Checked):
    """For each maturity, a row of B-spline coefficients, `vols`, and of the `knots` between which each counts most.
    The rows give way at `ends`. Beyond its knots, a row is flat.
    """

    ends: Number
    knots: Float[Array, "rows columns+1"]
    vols: Float[Array, "rows columns"]
    weights: Float[Array, "rows columns"] | None = None
    may_jump: ClassVar[bool] = False
    _ranks: ClassVar[dict[str, tuple[int, ...]]] = {"ends": (1,), **dict.fromkeys(("knots", "vols", "weights"), (2,))}
    _differentiable: ClassVar[tuple[str, ...]] = ("vols",)

    def tabulated(self) -> Self:
        """With its `power_weights`, which each step would else work out."""
        return replaced(self, weights=power_weights(self.knots, self.vols))

    def at(self, time: Number, spots: Array) -> Array:
        weights = power_weights(self.knots, self.vols) if self.weights is None else self.weights
        row = jnp.sum(time > self.ends)
        return spline(jnp.asarray(self.knots)[row], jnp.asarray(self.vols)[row, 0], weights[row], jnp.asarray(spots))

    def landmarks(self) -> Array:
        return jnp.asarray(self.ends)
