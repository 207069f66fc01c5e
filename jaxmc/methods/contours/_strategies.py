"""How the variants of the contour bridge judge and split a stretch of a path (Chirayukool 2011, section 3.2)."""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxmc.contracts._slope_table import CELLS, SlopeTable
from jaxmc.core._inputs import Number, epsilon
from jaxmc.formulas._normal import quantile
from jaxmc.formulas._passage import crossing_exponent
from jaxmc.methods.contours._search import Point, Rows, Strategy, Verdict, where
from jaxmc.sampling._brownian import bridge_point
from jaxmc.sampling._hitting import gap_without_hit, passage_between


class Frame(NamedTuple):
    """Depths measured against contours whose heights rise at `slope`."""

    side: SlopeTable
    slope: Number
    vol: Number

    def barrier(self, time: Number) -> jax.Array:
        time = jnp.minimum(time, self.side.end)
        return (self.slope * time - self.side.height(time)) / self.vol

    def point(self, time: Number, depth: Number, ceiling: Number) -> Point:
        return Point(*jnp.broadcast_arrays(time, depth, self.barrier(time), ceiling))

    def spot(self, time: Number, depth: Number) -> jax.Array:
        return self.side.origin * jnp.exp(self.side.sign * (self.slope * time - self.vol * depth))

    def jumps(self) -> jax.Array:
        """Sorted, and padded with at least one infinity."""
        jumps = self.side.jumps
        return jnp.sort(jnp.append(jnp.where((jumps > 0) & (jumps <= self.side.end), jumps, jnp.inf), jnp.inf))

    def cell_bounds(self) -> tuple[jax.Array, jax.Array]:
        """The least and the greatest depth of the barrier in each cell, jumps aside."""
        width = self.side.end / CELLS
        starts = self.barrier(width * jnp.arange(CELLS, dtype=float))
        falls, rises = self.slope - self.side.steepest, self.slope - self.side.flattest
        return starts + jnp.minimum(falls, 0) * width / self.vol, starts + jnp.maximum(rises, 0) * width / self.vol

    def depth_range(self) -> tuple[jax.Array, jax.Array]:
        """The depths of the bounding contours: the barrier lies between them until the watch ends."""
        least, greatest = self.cell_bounds()
        jumps = jnp.minimum(self.jumps(), self.side.end)
        drift = jnp.max(jnp.abs(greatest - least)) * jnp.any(self.jumps() < jnp.inf)
        return jnp.maximum(least.min(), 0.0), jnp.maximum(greatest.max(), self.barrier(jumps).max() + drift)


class Tolerances(NamedTuple):
    """A stretch is split no further than `time`. One shorter than `test_below` is passed over if it crosses the barrier
    with less than `probability`."""

    time: Number
    test_below: Number
    probability: Number


def next_jump_of(frame: Frame) -> Callable[[jax.Array], jax.Array]:
    """Finds the first jump after each time. Most curves have none, and skip the search."""
    jumps = frame.jumps()

    def after(time: jax.Array) -> jax.Array:
        return jumps[jnp.searchsorted(jumps, time, side="right", method="scan_unrolled")]

    return lambda time: jax.lax.cond(jumps[0] < jnp.inf, after, lambda time: jnp.full_like(time, jnp.inf), time)


def _unlikely(frame: Frame, tolerances: Tolerances, left: Point, right: Point) -> tuple[jax.Array, jax.Array]:
    """Whether a crossing is unlikely enough to ignore, and a bound on its probability.

    The bound is that of a Brownian bridge crossing a line that the barrier stays beyond; a ceiling only lowers it.
    """
    length = right.time - left.time
    line = left.barrier + (frame.slope - frame.side.slope(left.time)) / frame.vol * length
    risk = jnp.exp(-crossing_exponent(left.barrier - left.depth, line - right.depth, length))
    return (risk < tolerances.probability) & (length < tolerances.test_below), risk


def _too_short(frame: Frame, tolerances: Tolerances, left: Point, right: Point) -> jax.Array:
    return right.time - left.time <= jnp.maximum(tolerances.time, 4 * epsilon() * frame.side.end)


def _beyond(frame: Frame, point: Point) -> jax.Array:
    return (point.time <= frame.side.end) & (point.depth >= point.barrier)


def _by_contour(frame: Frame, left: Point, right: Point, depth: jax.Array, draw: Rows) -> tuple[jax.Array, ...]:
    gaps = depth - left.depth, right.depth - depth
    elapsed = passage_between(quantile(draw[0]), draw[1], *gaps, right.time - left.time)
    return jnp.minimum(left.time + elapsed, right.time), depth, depth


def single_hit(frame: Frame, tolerances: Tolerances, biggest_bite: bool) -> Strategy:
    """The barrier only gets deeper, so a stretch is clear if it ends no deeper than the barrier was at its start."""

    def judge(left: Point, right: Point, draw: Rows) -> Verdict:
        rounding = 8 * epsilon() * (jnp.abs(right.depth) + 1 / frame.vol)
        shallow = right.depth <= left.barrier + rounding
        settled = shallow | _too_short(frame, tolerances, left, right)
        unlikely, risk = _unlikely(frame, tolerances, left, right)
        beyond = (right.time <= frame.side.end) & (right.depth >= right.barrier - 2 * rounding)
        return Verdict(beyond & settled, ~beyond & (settled | unlikely), jnp.where(settled, 0.0, risk))

    def split(left: Point, right: Point, draw: Rows) -> Point:
        depth = (left.depth + right.depth) / 2
        if biggest_bite:
            early, late = left.barrier - left.depth, right.depth - right.barrier
            bite = jnp.where(early > late, left.barrier, right.barrier)
            depth = jnp.where(_beyond(frame, right) & (bite > left.depth) & (bite < right.depth), bite, depth)
        return frame.point(*_by_contour(frame, left, right, depth, draw))

    return Strategy(judge, split, 3, frame.side.end)


def _least_depth(frame: Frame) -> Callable[[jax.Array, jax.Array], jax.Array]:
    """A bound on the barrier's least depth between two times, from minima over runs of 1, 2, 4, ... cells.

    A contour's first intersection time with the barrier falls between the two times only if it is deeper than this.
    """
    jumps = frame.jumps()
    rows = [
        frame.cell_bounds()[0].at[jnp.where(jumps < jnp.inf, frame.side.cell(jumps), CELLS)].set(-jnp.inf, mode="drop")
    ]
    for level in range(CELLS.bit_length() - 1):
        rows.append(jnp.minimum(rows[-1], jnp.roll(rows[-1], -(2**level))))
    table = jnp.stack(rows)

    def least(start: jax.Array, end: jax.Array) -> jax.Array:
        first, last = frame.side.cell(start), frame.side.cell(end)
        level = 31 - jax.lax.clz(last - first + 1)
        return jnp.minimum(table[level, first], table[level, last + 1 - (1 << level)])

    return least


def general(frame: Frame, tolerances: Tolerances) -> Strategy:
    """For contours that may meet the barrier several times.

    The barrier can then overtake a path between two contour hits, where no number of contours would show it. So a
    stretch that is long for its change in depth is split in time, by an exact draw of the spot.
    """
    least, next_jump, end = _least_depth(frame), next_jump_of(frame), frame.side.end
    simple = single_hit(frame, tolerances, biggest_bite=False)

    def sinking(left: Point) -> jax.Array:
        return jnp.minimum(frame.slope - frame.side.slope(left.time), 0.0) / frame.vol

    def is_simple(left: Point, right: Point) -> jax.Array:
        """Whether the stretch ends at a contour hit, and the barrier only gets deeper along it."""
        return (right.depth == right.ceiling) & (sinking(left) == 0) & (next_jump(left.time) > right.time)

    def judge(left: Point, right: Point, draw: Rows) -> Verdict:
        short, beyond = _too_short(frame, tolerances, left, right), _beyond(frame, right)
        nearby = left.barrier + sinking(left) * (jnp.minimum(right.time, end) - left.time)
        smooth, apart = next_jump(left.time) >= right.time, right.ceiling < least(left.time, right.time)
        unlikely, risk = _unlikely(frame, tolerances, left, right)
        certain = short | apart | (smooth & (right.ceiling < nearby))
        verdict = Verdict(beyond & short, ~beyond & (certain | (smooth & unlikely)), jnp.where(certain, 0.0, risk))
        return where(is_simple(left, right), simple.judge(left, right, draw), verdict)

    def split(left: Point, right: Point, draw: Rows) -> Point:
        length, jump = jnp.minimum(right.time, end) - left.time, next_jump(left.time)
        gaps = right.ceiling - left.depth, right.ceiling - right.depth
        by_contour = _by_contour(frame, left, right, (left.depth + right.depth) / 2, draw)
        steep = is_simple(left, right) | ((gaps[1] == 0) & (4 * gaps[0] ** 2 > length) & (jump >= right.time))

        def some_by_time() -> tuple[jax.Array, ...]:
            time = jnp.where(jump < right.time, jump, jnp.where(right.time > end, end, left.time + length / 2))
            normals = [quantile(row) for row in draw[2:5]]
            gap = gap_without_hit(normals, draw[5], *gaps, time - left.time, right.time - time)
            return where(steep, by_contour, (time, right.ceiling - gap, right.ceiling))

        return frame.point(*jax.lax.cond(jnp.all(steep), lambda: by_contour, some_by_time))

    return Strategy(judge, split, 7, end)


def mirrored(point: Point) -> Point:
    """A point as an opposite barrier sees it. Under vertical contours, that barrier's depth is kept as the ceiling."""
    return Point(point.time, -point.depth, point.ceiling, point.barrier)


def vertical_point(frames: Sequence[Frame], time: Number, depth: Number) -> Point:
    return frames[0].point(time, depth, frames[1].barrier(time) if len(frames) > 1 else jnp.inf)


def vertical(
    frames: Sequence[Frame], tolerances: Tolerances, steps: int | None = None, correction: bool = True
) -> Strategy:
    """Bisection in time, on a grid of `steps` if given, with a frame for each barrier. The shortest stretches get a
    crossing test of their chord."""
    next_jumps, end = [next_jump_of(frame) for frame in frames], frames[0].side.end

    def next_jump(time: jax.Array) -> jax.Array:
        return functools.reduce(jnp.minimum, (one(time) for one in next_jumps))

    def judged(frame: Frame, left: Point, right: Point, uniform: jax.Array, jump: jax.Array) -> Verdict:
        limit = tolerances
        if steps is None:
            # A chord is no guide to a barrier that jumps.
            limit = limit._replace(time=jnp.where(jump <= right.time, 1e-12, limit.time))
        short, crossed = _too_short(frame, limit, left, right), _beyond(frame, right)
        unlikely, risk = _unlikely(frame, tolerances, left, right)
        hit = crossed
        if correction:
            gaps = left.barrier - left.depth, right.barrier - right.depth
            hit |= -jnp.log(uniform) > crossing_exponent(*gaps, right.time - left.time)
        passed = ~crossed & unlikely & (jump >= right.time)
        return Verdict(short & hit, jnp.where(short, ~hit, passed), jnp.where(short, 0.0, risk))

    def judge(left: Point, right: Point, draw: Rows) -> Verdict:
        jump = next_jump(left.time)
        first = judged(frames[0], left, right, draw[0], jump)
        if len(frames) == 1:
            return first
        second = judged(frames[1], mirrored(left), mirrored(right), 1 - draw[0], jump)
        return Verdict(first.hit | second.hit, first.clear & second.clear, first.risk + second.risk)

    def split(left: Point, right: Point, draw: Rows) -> Point:
        time, jump = (left.time + right.time) / 2, next_jump(left.time)
        if steps is None:
            time = jnp.where(jump < right.time, jump, time)
        else:
            time = jnp.floor(time / end * steps + 0.25) * (end / steps)
        depth = bridge_point(quantile(draw[0]), left.depth, right.depth, time - left.time, right.time - time)
        return vertical_point(frames, time, depth)

    return Strategy(judge, split, 2, end)
