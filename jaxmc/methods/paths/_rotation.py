"""Turns the normal draws so that the best stratified dimensions point where the value changes most.

The directions are the principal axes of the value's gradient by the draws, over a pilot run (Xiao and Wang 2019). A
rotation leaves the law of the draws as it is, so a poor one costs variance and never bias.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxmc.core._autodiff import frozen
from jaxmc.estimation._kernel import Run
from jaxmc.sampling._samplers import Draws

_MOST_DIMENSIONS, _PILOT_PATHS = 64, 2**11


def rotation(values: Callable[[Draws], Array], dimensions: int, run: Run) -> Callable[[Draws], Draws]:
    """`values`, by path, must have no derivatives by anything but the first `dimensions` of its draws."""
    count = min(dimensions, _MOST_DIMENSIONS)
    if count < 3 or not run.sampler._stratified:
        return lambda draws: draws

    def normals(draws: Draws) -> Float[Array, "dimensions paths"]:
        return jax.lax.map(draws.normal, jnp.arange(count, dtype=jnp.int32))

    pilot = run.spare_draws(4, _PILOT_PATHS)
    slopes = jax.grad(lambda given: values(pilot.starting_with(given, dimensions)).sum())(normals(pilot))
    slopes = jnp.where(jnp.isfinite(slopes), slopes, 0.0)
    # A few steep paths must not choose the axes, and where the value is flat the draws keep their order.
    sizes = jnp.sum(slopes**2, axis=0, keepdims=True)
    slopes /= jnp.sqrt(jnp.where(sizes > 0, sizes + 4 * sizes.mean(), 1.0))
    axes = frozen(jnp.linalg.eigh(slopes @ slopes.T + jnp.diag(1e-3 / jnp.arange(1, count + 1)))[1][:, ::-1])
    return lambda draws: draws.starting_with(axes @ normals(draws), dimensions)
