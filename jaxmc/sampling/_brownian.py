"""Brownian paths and bridges."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxmc.core._autodiff import safe_sqrt
from jaxmc.core._inputs import Number, arrays_for
from jaxmc.sampling._samplers import Draws


def bridge_point(normal: Number, start: Number, end: Number, before: Number, after: Number) -> jax.Array:
    """Standard Brownian motion `before` years after it was at `start`, and `after` years before it is at `end`."""
    share = before / jnp.where(before + after > 0, before + after, 1.0)
    return start + share * (end - start) + safe_sqrt(share * after) * normal


def _bisections(count: Number, capacity: int) -> Int[Array, "capacity 3"]:
    """Rows (left, middle, right) that fill in the points up to `count`: the end, and then the coarsest first.

    The intervals form a binary tree, in which the bits of a node's number say which half to take at each level.
    """
    xp, depth = arrays_for(count), capacity.bit_length()
    nodes = np.arange(1, 2**depth, dtype=np.int32)
    left, right = 0 * nodes, count + 0 * nodes
    for bit in reversed(range(depth - 1)):
        middle, halves, upper = (left + right) >> 1, nodes >> bit > 1, (nodes >> bit) % 2 == 1
        left, right = xp.where(halves & upper, middle, left), xp.where(halves & ~upper, middle, right)
    rows = xp.stack([left, (left + right) >> 1, right], axis=1)[xp.argsort(right - left < 2, stable=True)]
    return xp.concatenate([xp.stack([0 * count, count, count])[None], rows[: capacity - 1]]).astype(np.int32)


_traced_bisections = jax.jit(_bisections, static_argnums=1)


def brownian_motions(
    times: Float[Array, "dates ..."], draws: Draws, factors: int, stride: int
) -> Float[Array, "dates factors paths"]:
    """Independent motions, of which number f takes the dimensions f, f + `stride`, and so on.

    The end comes first and then ever finer midpoints, so that the best stratified dimensions fix a path's broad shape.
    Each path may have a column of `times` of its own.
    """
    count = len(times) if draws.dates is None else draws.dates
    points = jnp.asarray((_bisections if draws.dates is None else _traced_bisections)(count, len(times)))
    clock = jnp.concatenate([jnp.zeros_like(times[:1]), times])

    def fill(turn: Array, paths: Array) -> Array:
        point, factor = (split(turn.astype(np.int32), np.int32(factors)) for split in (jax.lax.div, jax.lax.rem))
        left, middle, right = points[point]
        before, after = clock[middle] - clock[left], clock[right] - clock[middle]
        share = before / jnp.where(before + after > 0, before + after, 1.0)
        start = jnp.where(left > 0, paths[jnp.maximum(left - 1, 0), factor], 0.0)
        spread = safe_sqrt(jnp.where(point == 0, before, share * after))
        row = start + share * (paths[right - 1, factor] - start) + spread * draws.normal(point * stride + factor)
        return jax.lax.dynamic_update_slice(paths, row[None, None], (middle - 1, factor, np.int32(0)))

    return jax.lax.fori_loop(0, count * factors, fill, jnp.zeros((len(times), factors, draws.size)))


def brownian_paths(times: Float[Array, "dates ..."], draws: Draws) -> Float[Array, "dates paths"]:
    """One motion, from the first dimensions."""
    return brownian_motions(times, draws, 1, 1)[:, 0]
