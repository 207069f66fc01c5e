"""Aims the normal draws at where the value changes most, as its gradient by them shows over a pilot run.

They are turned, so that the best stratified dimensions follow the gradient's principal axes (Xiao and Wang 2019), and
shifted along the first two, towards the paths on which it is steep. A rotation leaves the law of the draws as it is,
and a weight makes up for the shift, so a poor aim costs variance and never bias.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxmc.core._inputs import Number, key_data, tiniest
from jaxmc.estimation._kernel import Budget, Run
from jaxmc.models._model import Drivers
from jaxmc.sampling._samplers import Draws, Sobol

_MOST_DIMENSIONS, _PILOT_PATHS = 64, 2**11

_LONGEST_SHIFT = 0.7
"""In deviations. The weights then have a mean square below two, so no payoff is made much noisier."""


def _normals(draws: Draws, count: int, used: Number) -> Float[Array, "count paths"]:
    """Dimensions from `used` on are left at zero."""

    def drawn(dimension: Array, rows: Array) -> Array:
        return jax.lax.dynamic_update_index_in_dim(rows, draws.normal(dimension), dimension, 0)

    last = jnp.minimum(used, count).astype(jnp.int32)
    return jax.lax.fori_loop(jnp.int32(0), last, drawn, jnp.zeros((count, draws.size)))


class Aim(NamedTuple):
    axes: Float[Array, "dimensions dimensions"]
    shift: Float[Array, " 2"]

    def applied(self, draws: Draws, used: Number, capacity: int) -> tuple[Draws, Float[Array, " paths"]]:
        """The aimed draws and their weight, for a caller that has `used` dimensions, and at most `capacity`."""
        rows, (first, second) = _normals(draws, len(self.axes), used), self.shift
        weight = jnp.exp(-first * (rows[0] + first / 2) - second * (rows[1] + second / 2))
        return draws.starting_with(self.axes @ rows + (self.axes[:, :2] @ self.shift)[:, None], capacity), weight


def aim_of(
    drivers_of: Callable[[Draws], Drivers], values: Callable[[Drivers], Array], used: Number, capacity: int
) -> Aim:
    """The drivers must be linear in the normal draws, and the `values` must go backwards."""
    count = min(capacity, _MOST_DIMENSIONS)
    pilot = Run.of(Sobol(), Budget.of(None, None, Sobol()), key_data(0)).spare_draws(4, _PILOT_PATHS)
    by_path, shared = eqx.partition(drivers_of(pilot), lambda x: jnp.ndim(x) > 1 and x.shape[-1] == pilot.size)
    by_drivers = jax.grad(lambda given: values(eqx.combine(given, shared)).sum())(by_path)
    units = drivers_of(pilot._replace(size=count, normals=lambda at: (jnp.arange(count) == at).astype(float)))

    def by_draws(slopes: Array | None, unit: Array) -> Array | None:
        return None if slopes is None else unit.reshape(-1, count).T @ slopes.reshape(-1, pilot.size)

    slopes: Any = sum(jax.tree.leaves(jax.tree.map(by_draws, by_drivers, units, is_leaf=lambda x: x is None)))
    slopes = jnp.where(jnp.isfinite(slopes), slopes, 0.0)
    # A few steep paths must not choose the axes, and where the value is flat the draws keep their order.
    sizes = jnp.sum(slopes**2, axis=0, keepdims=True)
    slopes /= jnp.sqrt(jnp.where(sizes > 0, sizes + 4 * sizes.mean(), 1.0))
    axes = jnp.linalg.eigh(slopes @ slopes.T + jnp.diag(1e-3 / jnp.arange(1, count + 1)))[1][:, ::-1]
    # Half of the way to the steep paths: the others still count, and would get large weights.
    steepness = jnp.sqrt(sizes[0])
    shift = axes[:, :2].T @ (_normals(pilot, count, used) @ steepness) / (2 * steepness.sum() + tiniest())
    return Aim(axes, shift * _LONGEST_SHIFT / jnp.maximum(jnp.linalg.norm(shift), _LONGEST_SHIFT))
