"""Richardson extrapolation over nested sets of exercise opportunities, called levels, on shared paths."""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from jaxmc.core._autodiff import frozen
from jaxmc.core._inputs import Number
from jaxmc.estimation._driver import simulate
from jaxmc.estimation._kernel import Block, Kernel, Run
from jaxmc.estimation._regression import fit_controls
from jaxmc.sampling._samplers import Draws

PILOT_PATHS = 2**14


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
    coefficients = jnp.pad(fit_controls(pilot[1:], blend @ pilot).coefficients, (1, 0))
    other = simulate(Kernel(lambda draws: Block(coefficients @ by_level(draws))), run.spare(3, paths, run.sampler))
    return lambda values: (blend - coefficients) @ values + other.value, other.stderr
