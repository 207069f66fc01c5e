"""Aims the normal draws at where the value changes most, as its gradient by them shows over a pilot run.

They are turned, so that the best stratified dimensions follow the gradient's principal axes (Xiao and Wang 2019), and
shifted along the first two, towards the paths on which it is steep. A rotation leaves the law of the draws as it is,
and a weight makes up for the shift, so a poor aim costs variance and never bias.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxmc.core._autodiff import frozen
from jaxmc.core._inputs import Number, tiniest
from jaxmc.core._loops import for_reverse_mode
from jaxmc.estimation._kernel import Run
from jaxmc.sampling._samplers import Draws

_MOST_DIMENSIONS, _PILOT_PATHS = 64, 2**11

_LONGEST_SHIFT = 0.7
"""In deviations. The weights then have a mean square below two, so no payoff is made much noisier."""


def aimed(values: Callable[[Draws], Array], dimensions: int, run: Run) -> Callable[[Draws], tuple[Draws, Number]]:
    """From a block's draws to the aimed ones and their weight, which is `None` if they are left as they are.

    `values`, by path, must have no derivatives by anything but the first `dimensions` of its draws.
    """
    count = min(dimensions, _MOST_DIMENSIONS)
    if count < 3 or not run.sampler._stratified:
        return lambda draws: (draws, None)

    def normals(draws: Draws) -> Float[Array, "dimensions paths"]:
        return jax.lax.map(draws.normal, jnp.arange(count, dtype=jnp.int32))

    pilot = run.spare_draws(4, _PILOT_PATHS)
    points = normals(pilot)
    with for_reverse_mode():
        slopes = jax.grad(lambda given: values(pilot.starting_with(given, dimensions)).sum())(points)
    slopes = jnp.where(jnp.isfinite(slopes), slopes, 0.0)
    # A few steep paths must not choose the axes, and where the value is flat the draws keep their order.
    sizes = jnp.sum(slopes**2, axis=0, keepdims=True)
    slopes /= jnp.sqrt(jnp.where(sizes > 0, sizes + 4 * sizes.mean(), 1.0))
    axes = frozen(jnp.linalg.eigh(slopes @ slopes.T + jnp.diag(1e-3 / jnp.arange(1, count + 1)))[1][:, ::-1])
    # Half of the way to the steep paths: the others still count, and would get large weights.
    steepness = frozen(jnp.sqrt(sizes[0]))
    shift = axes[:, :2].T @ (points @ steepness) / (2 * steepness.sum() + tiniest())
    shift *= _LONGEST_SHIFT / jnp.maximum(jnp.linalg.norm(shift), _LONGEST_SHIFT)

    def aim(draws: Draws) -> tuple[Draws, Array]:
        rows = normals(draws)
        weight = jnp.exp(-shift[0] * (rows[0] + shift[0] / 2) - shift[1] * (rows[1] + shift[1] / 2))
        return draws.starting_with(axes @ rows + (axes[:, :2] @ shift)[:, None], dimensions), weight

    return aim
