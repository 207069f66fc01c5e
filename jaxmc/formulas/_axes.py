"""Nodes along one direction, and what is read from values on them: derivatives, values between, and integrals."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxmc.core._inputs import Number, epsilon


class Axis(NamedTuple):
    """Nodes that are even within about `scale` of zero and widen beyond it (Tavella and Randall 2000). A second such
    map draws them to a `focus`, within its `width`.

    `places` numbers the `nodes`. Those after the `last` are padding, so that grids of several widths share one program.
    """

    scale: Number
    focus: Number
    width: Number
    first: Number
    spacing: Number
    last: Number
    places: Int[np.ndarray, " nodes"]
    nodes: Any = None

    @staticmethod
    def between(
        low: Number, high: Number, scale: Number, cells: int, focus: Number = 0.0, width: Number = 1e2
    ) -> "Axis":
        unit = Axis(scale, jnp.arcsinh(focus / scale), width, 0.0, 1.0, cells, np.arange(cells + 1, dtype=np.int32))
        return unit._replace(first=unit.place_of(low), spacing=(unit.place_of(high) - unit.place_of(low)) / cells)

    def thinned(self, stride: Number) -> "Axis":
        """With every so many nodes, which are then tabulated."""
        axis = self._replace(spacing=self.spacing * stride, last=self.last // stride)
        return axis._replace(nodes=axis.at(self.places))

    def through(self, value: Number, stride: int) -> "Axis":
        """Widened by `stride` cells, so that `value` lies just beside every such node of it."""
        wider = self._replace(spacing=self.spacing * self.last / (self.last - stride))
        return wider._replace(first=wider.first - wider.spacing * ((epsilon() ** 0.4 - wider.place_of(value)) % stride))

    def at(self, place: Number) -> Array:
        inner = self.focus + self.width * jnp.sinh(self.first + self.spacing * jnp.minimum(place, self.last))
        return self.scale * jnp.sinh(inner)

    def place_of(self, value: Number) -> Array:
        return (jnp.arcsinh((jnp.arcsinh(value / self.scale) - self.focus) / self.width) - self.first) / self.spacing


class Stencil(NamedTuple):
    """By node, the weights on the changes to the node `below` and to that `above`."""

    below: Array
    above: Array

    def applied(self, values: Array, axis: int) -> Array:
        """The weights must broadcast against the `values`."""
        changes, ends = jnp.diff(values, axis=axis), [[(0, 0)] * values.ndim for _ in range(2)]
        ends[0][axis], ends[1][axis] = (1, 0), (0, 1)
        below, above = (jnp.reshape(x, (1,) * (values.ndim - x.ndim) + x.shape) for x in self)
        return above * jnp.pad(changes, ends[1]) - below * jnp.pad(changes, ends[0])


def derivatives(nodes: Float[Array, " nodes"], axis: Axis, free: Bool[Array, " nodes"]) -> tuple[Stencil, Stencil]:
    """The first and the second, at the nodes that are `free`. Values are straight at the ends of the axis."""
    has_below, has_above = free & (axis.places > 0) & (axis.places <= axis.last), free & (axis.places < axis.last)
    gaps, inner = jnp.diff(nodes), has_below & has_above
    below, above = jnp.where(has_below, jnp.append(1.0, gaps), 1.0), jnp.where(has_above, jnp.append(gaps, 1.0), 1.0)
    second = Stencil(*(jnp.where(inner, 2 / (gap * (below + above)), 0.0) for gap in (below, above)))
    first = Stencil(
        -jnp.where(inner, second.below * above / 2, has_below / below),
        jnp.where(inner, second.above * below / 2, has_above / above),
    )
    return first, second


def polynomial_through(
    nodes: Float[Array, " nodes"], at: Float[Array, " points"], place: Number, within: tuple[Number, Number], count: int
) -> tuple[Int[Array, "count points"], Float[Array, "count points"]]:
    """The `count` nodes around each `place` that lie `within` two others, and Lagrange's weights on them `at` it."""
    first = jnp.maximum(jnp.minimum(jnp.floor(place).astype(jnp.int32) + count // 2, within[1]) - count + 1, within[0])
    near = jnp.reshape(first, (1, -1)) + np.arange(count, dtype=np.int32)[:, None]
    real, there = near <= within[1], nodes[near]
    others = ~np.eye(count, dtype=bool)[..., None] & real[None] & real[:, None]
    gaps = jnp.where(others, there[:, None] - there[None], 1.0)
    return near, real * jnp.where(others, (at[None] - there)[None] / gaps, 1.0).prod(axis=1)


def share_below(distance: Array) -> Array:
    """The weight of a node in an integral that ends this many cells above it.

    It integrates the cubics through four nodes, so a jump or a kink between nodes costs an error of fourth order, and
    the weight is smooth in where that is.
    """
    size = jnp.where(distance >= 0, distance, -distance)
    near, far = jnp.minimum(size, 2.0), jnp.maximum(2 - size, 0.0)
    half = jnp.where(
        size < 1, near * (1 - near * (1 / 4 + near * (1 / 3 - near / 8))), (1 + far**2 * (2 - far**2) / 12) / 2
    )
    return 0.5 + jnp.where(distance >= 0, half, -half)


def subcells(axis: Axis, count: int) -> Float[np.ndarray, " points"]:
    """The middles of `count` parts of each cell, from two cells before the first node to two after the last."""
    return (np.arange((len(axis.places) + 3) * count) + 0.5) / count - 2


def averaged(values: Float[Array, "*rows points"], count: int) -> Float[Array, "*rows nodes"]:
    """From `subcells` to nodes, by the weights of `share_below`."""
    weights = jnp.diff(share_below(jnp.linspace(-2, 2, 4 * count + 1))).reshape(4, count)
    parts = values.reshape(*values.shape[:-1], -1, count) @ weights.T
    return jnp.asarray(sum(parts[..., at : parts.shape[-2] - 3 + at, at] for at in range(4)))
