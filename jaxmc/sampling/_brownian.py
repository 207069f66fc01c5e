"""Brownian paths and bridges."""

import functools
from collections import deque

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc._autodiff import safe_sqrt
from jaxmc._inputs import Number
from jaxmc.sampling._samplers import Draws


def bridge_point(normal: Number, start: Number, end: Number, before: Number, after: Number) -> jax.Array:
    """Standard Brownian motion `before` years after it was at `start`, and `after` years before it is at `end`."""
    share = before / jnp.where(before + after > 0, before + after, 1.0)
    return start + share * (end - start) + safe_sqrt(share * after) * normal


@functools.cache
def _bisections(count: int) -> np.ndarray:
    """Rows (left, middle, right) that fill in the points between 0 and `count`, coarsest first."""
    rows, pending = [], deque([(0, count)])
    while pending:
        left, right = pending.popleft()
        if right - left > 1:
            middle = (left + right) // 2
            rows.append((left, middle, right))
            pending += [(left, middle), (middle, right)]
    return np.array(rows, np.int32).reshape(-1, 3)


def brownian_paths(times: jax.Array, draws: Draws) -> jax.Array:
    """One row per time, from dimensions 0 to `len(times) - 1`. The end comes first and then ever finer midpoints, so
    that the best stratified dimensions fix a path's broad shape."""
    count = len(times)
    clock = jnp.concatenate([jnp.zeros(1), times])
    paths = jnp.zeros((count + 1, draws.size)).at[count].set(safe_sqrt(times[-1]) * draws.normal(0))

    def fill(paths: jax.Array, step: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, None]:
        dimension, (left, middle, right) = step
        waits = clock[middle] - clock[left], clock[right] - clock[middle]
        row = bridge_point(draws.normal(dimension), paths[left], paths[right], *waits)
        return jax.lax.dynamic_update_index_in_dim(paths, row, middle, 0), None

    return jax.lax.scan(fill, paths, (jnp.arange(1, count), jnp.asarray(_bisections(count))))[0][1:]
