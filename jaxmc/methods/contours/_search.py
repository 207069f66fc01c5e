"""A depth-first search for the first hit, by splitting stretches of a path whose ends are known.

A path's depth is how far it has moved towards the barrier, measured against a family of parallel contours; the barrier
lies at a depth of its own at each time. Depths are in units of the volatility.

A few lanes work through a block's paths, and a lane that finishes one path takes the next. So a slow path holds up its
own lane only. Each lane keeps the ends of the stretches that it has yet to search on a bounded stack.

A stretch's draws are a hash of its path and its place. So searches for different barriers that split a stretch in the
same way see the same path there (Chirayukool 2011, section 3.2.9).
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxmc.core._errors import Status
from jaxmc.core._inputs import Number
from jaxmc.sampling._samplers import Draws, uniform_of
from jaxmc.sampling._sobol import hashed_words

_PATHS_PER_LANE = 8
_FIRST_DIMENSION = 2**20
_MOST_ROUNDS = 2**22

Rows = Sequence[jax.Array]


class Point(NamedTuple):
    """A known point of a path, with the barrier's depth then.

    The path stays shallower than `ceiling` on the stretch that ends here. So a point that is as deep as its ceiling is
    the first hit of a contour.
    """

    time: jax.Array
    depth: jax.Array
    barrier: jax.Array
    ceiling: jax.Array


class Verdict(NamedTuple):
    """On a stretch: it holds the first hit, closely enough; it can be passed over; and the risk in doing so."""

    hit: jax.Array
    clear: jax.Array
    risk: jax.Array


class Strategy(NamedTuple):
    """`judge` and `split` take a stretch's ends and rows of uniform draws, of which `judge` uses the first."""

    judge: Callable[[Point, Point, Rows], Verdict]
    split: Callable[[Point, Point, Rows], Point]
    uniforms: int
    end: Number


class Found(NamedTuple):
    """By path, the stretch that holds the hit or, if there is none, the end of the watch.

    `work` is the number of rounds that the search spent on a path, on average.
    """

    hit: jax.Array
    left: Point
    right: Point
    risk: Number
    status: Number
    work: Number


class _Lanes(NamedTuple):
    path: jax.Array
    core: jax.Array
    left: Point
    right: Point
    height: jax.Array
    stack: jax.Array


def where(condition: jax.Array, chosen: Any, other: Any) -> Any:
    """`jnp.where` on each field."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, other)


def search(strategy: Strategy, core: Point, draws: Draws, capacity: int, timed: Number = True) -> Found:
    """`core` holds each path's first known points as rows, from time 0 to the end of the watch or beyond.

    Unless hits must be `timed`, the search of a path ends at the first point that it meets beyond the barrier.
    """
    size, width = draws.size, max(draws.size // _PATHS_PER_LANE, 1)
    lane, last_core = jnp.arange(width, dtype=jnp.int32), len(core.time) - 1
    tables = jnp.stack(core, axis=-1)

    def known(row: jax.Array, path: jax.Array) -> Point:
        return Point(*tables[jnp.minimum(row, last_core), jnp.minimum(path, size - 1)].T)

    seeds = jnp.stack([draws.bits(_FIRST_DIMENSION + row).reshape(size) for row in range(2)], axis=1)

    def uniforms(lanes: _Lanes) -> Rows:
        """Single precision hides the rounding in which the contours of two contracts may differ."""
        own, left, right = seeds[jnp.minimum(lanes.path, size - 1)], lanes.left, lanes.right
        marks = (x.astype(jnp.float32) for x in (left.depth, right.depth - left.depth, right.time - left.time))
        start, rise, length = (jax.lax.bitcast_convert_type(mark, jnp.uint32) for mark in marks)
        add, flip = hashed_words(own[:, 0], rise, start), own[:, 1] ^ (length >> 12)
        return [uniform_of(hashed_words(add, flip, row)) for row in range(strategy.uniforms)]

    def one_round(state: tuple[Any, ...]) -> tuple[Any, ...]:
        turn, taken, lanes, results, risk, overflowed = state
        left, right, busy, draw = lanes.left, lanes.right, lanes.path < size, uniforms(lanes)
        verdict = strategy.judge(left, right, draw)
        beyond = (right.time <= strategy.end) & (right.depth >= right.barrier)
        verdict = verdict._replace(hit=verdict.hit | (beyond & jnp.logical_not(timed)))
        exhausted = verdict.clear & (lanes.height == 0) & (lanes.core == last_core)
        finished = busy & (verdict.hit | (verdict.clear & (right.time >= strategy.end)) | exhausted)
        # A path that has reached the last contour in time has crossed the barrier, whatever the rounding says.
        hit = verdict.hit | (right.time < strategy.end)
        record = jnp.stack([hit.astype(float), *left, *right], axis=1)
        results = results.at[jnp.where(finished, lanes.path, size)].set(record, mode="drop")

        splits = busy & ~verdict.hit & ~verdict.clear
        middle = strategy.split(left, right, draw[1:])
        pops = verdict.clear & (lanes.height > 0)
        advances = verdict.clear & ~pops
        stack = lanes.stack.at[jnp.minimum(lanes.height, capacity), lane].set(jnp.stack(right, axis=1))
        popped = Point(*stack[jnp.maximum(lanes.height - 1, 0), lane].T)
        height = lanes.height + splits.astype(jnp.int32) - pops.astype(jnp.int32)

        path = jnp.where(finished, taken + jnp.cumsum(finished, dtype=jnp.int32) - 1, lanes.path)
        row = jnp.where(finished, 1, lanes.core + advances.astype(jnp.int32))
        left = where(finished, known(jnp.zeros_like(row), path), where(verdict.clear, right, left))
        right = where(finished | advances, known(row, path), where(pops, popped, middle))
        lanes = _Lanes(path, jnp.minimum(row, last_core), left, right, jnp.where(finished, 0, height), stack)
        risk += jnp.where(busy & verdict.clear, verdict.risk, 0.0)
        overflowed |= jnp.any(lanes.height > capacity)
        return turn + 1, taken + jnp.sum(finished, dtype=jnp.int32), lanes, results, risk, overflowed

    def unfinished(state: tuple[Any, ...]) -> jax.Array:
        turn, taken, *_, overflowed = state
        return (taken < size + width) & ~overflowed & (turn < _MOST_ROUNDS)

    first = jnp.zeros(width, jnp.int32)
    stack = jnp.zeros((capacity + 1, width, len(Point._fields)))
    lanes = _Lanes(lane, first + 1, known(first, lane), known(first + 1, lane), first, stack)
    results = jnp.zeros((size, 1 + 2 * len(Point._fields)))
    state = jnp.int32(0), jnp.int32(width), lanes, results, jnp.zeros(width), jnp.array(False)
    turn, _, _, results, risk, overflowed = jax.lax.while_loop(unfinished, one_round, state)
    status = jnp.where(turn < _MOST_ROUNDS, Status.OK.value, Status.WALK_CUT_SHORT.value)
    status = jnp.where(overflowed, Status.STACK_OVERFLOW.value, status)
    ends = Point(*results[:, 1:5].T), Point(*results[:, 5:].T)
    return Found(results[:, 0] > 0, *ends, risk.sum() / size, status, turn * (width / size))
