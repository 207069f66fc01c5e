"""A smooth estimate of how much a contour search has to do, for tuning the contours' growth.

The rounds of a search jump with the growth. This counts the contours of its plainest form instead, which always takes
the next one through the barrier's present level. Each hit is drawn given that it comes in time, and carries that
chance as a weight.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxmc.core._inputs import Number
from jaxmc.formulas._passage import passage_distribution
from jaxmc.methods.contours._strategies import Frame
from jaxmc.sampling._hitting import passage_quantile
from jaxmc.sampling._samplers import Draws

_MOST_CONTOURS, _CLOSE = 64, 1e-3


def expected_work(frame: Frame, drift: Number, draws: Draws) -> Array:
    """The mean number of contours that a path takes to come close to the barrier, or to run out of time."""
    end = frame.side.end
    close = _CLOSE * jnp.sqrt(end)

    def one_contour(state: tuple[Array, ...], index: Array) -> tuple[tuple[Array, ...], Array]:
        time, gap, weight = state
        chance = passage_distribution(jnp.maximum(end - time, 1e-9 * end), gap, drift)
        uniform = jnp.maximum(draws.uniform(index) * chance, 1e-12)
        duration = passage_quantile(uniform, gap, drift)
        later = jnp.minimum(time + duration, end)
        after = jnp.hypot(frame.barrier(later) - frame.barrier(time), 1e-3 * close)
        return (later, after, weight * chance * after / (after + close)), weight.mean()

    ones = jnp.ones(draws.size)
    start: tuple[Array, ...] = 0 * ones, jnp.maximum(frame.barrier(0.0), close) * ones, ones
    return jax.lax.scan(one_contour, start, jnp.arange(_MOST_CONTOURS, dtype=jnp.int32))[1].sum()
