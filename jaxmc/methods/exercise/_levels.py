"""Richardson extrapolation over nested sets of exercise opportunities, called levels, on shared paths."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc._autodiff import frozen
from jaxmc._inputs import Number
from jaxmc.estimation._driver import Block, Kernel, Run, simulate
from jaxmc.estimation._regression import fit_controls
from jaxmc.sampling._samplers import Draws

PILOT_PATHS = 2**14

_RICHARDSON = {1: [1.0], 2: [2.0, -1.0], 3: [8 / 3, -2.0, 1 / 3]}
"""Weights on values with n, n/2 and n/4 dates that cancel the errors in 1/n and 1/n² (Geske and Johnson 1984)."""


def nested_levels(steps: np.ndarray, points: int) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Which of `steps` each level keeps, finest first; the weights that give the price; and those that give its change
    from one level fewer, which estimates its error."""
    blend = np.array(_RICHARDSON[points])
    coarser = np.pad(_RICHARDSON[points - 1], (0, 1)) if points > 1 else blend
    return jnp.asarray(steps[:, None] % 2 ** np.arange(points) == 0), jnp.asarray(blend), jnp.asarray(blend - coarser)


def with_coarse_control(
    by_level: Callable[[Draws], jax.Array], blend: jax.Array, paths: int | None, run: Run
) -> tuple[Callable[[jax.Array], jax.Array], Number]:
    """A function that blends the levels' values, and the standard error that it adds.

    Given `paths`, the coarser levels are controls too. Their means come from that many other paths: the sample's own
    means would leave the estimate where it was and only shrink its reported error.
    """
    if paths is None:
        return lambda values: blend @ values, 0.0
    pilot = frozen(by_level(run.spare_draws(2, PILOT_PATHS)))
    leaning = jnp.pad(fit_controls(pilot[1:], blend @ pilot).coefficients, (1, 0))
    other = simulate(Kernel(lambda draws: Block(leaning @ by_level(draws))), run.spare(3, paths, run.sampler))
    return lambda values: (blend - leaning) @ values + other.value, other.stderr
