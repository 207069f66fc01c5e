"""Brownian paths and bridges."""

import functools
from collections import deque

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc.core._autodiff import safe_sqrt
from jaxmc.core._inputs import Number
from jaxmc.sampling._samplers import Draws


def bridge_point(normal: Number, start: Number, end: Number, before: Number, after: Number) -> jax.Array:
    """Standard Brownian motion `before` years after it was at `start`, and `after` years before it is at `end`."""
    share = before / jnp.where(before + after > 0, before + after, 1.0)
    return start + share * (end - start) + safe_sqrt(share * after) * normal


@functools.cache
def _bisections(count: int) -> np.ndarray:
    """Rows (left, middle, right) that fill in the points up to `count`: the end, and then the coarsest first."""
    rows, pending = [(0, count, count)], deque([(0, count)])
    while pending:
        left, right = pending.popleft()
        if right - left > 1:
            middle = (left + right) // 2
            rows.append((left, middle, right))
            pending += [(left, middle), (middle, right)]
    return np.array(rows, np.int32).reshape(-1, 3)


def brownian_paths(times: jax.Array, draws: Draws) -> jax.Array:
    """One row per time, from dimensions 0 to `len(times) - 1`. The end comes first and then ever finer midpoints, so
    that the best stratified dimensions fix a path's broad shape. Each path may have a column of `times` of its own."""
    count = len(times)
    clock = jnp.concatenate([jnp.zeros_like(times[:1]), times])

    def fill(paths: jax.Array, step: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, None]:
        dimension, (left, middle, right) = step
        before, after = clock[middle] - clock[left], clock[right] - clock[middle]
        share = before / jnp.where(before + after > 0, before + after, 1.0)
        start, spread = paths[left], safe_sqrt(jnp.where(dimension == 0, before, share * after))
        row = start + share * (paths[right] - start) + spread * draws.normal(dimension)
        return jax.lax.dynamic_update_index_in_dim(paths, row, middle, 0), None

    steps = jnp.arange(count, dtype=jnp.int32), jnp.asarray(_bisections(count))
    return jax.lax.scan(fill, jnp.zeros((count + 1, draws.size)), steps)[0][1:]
