"""A barrier's slopes: where it jumps, and how steep a contour must be to stay clear of it.

A barrier's height is `sign * log(level / spot)`, so that a lower and an upper barrier both rise towards the path.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxmc.contracts._barriers import Barrier
from jaxmc.contracts._curves import Curve
from jaxmc.core._autodiff import elementwise, frozen, tangent_of
from jaxmc.core._bisection import bisected
from jaxmc.core._inputs import Number, epsilon

CELLS = 256
RESOLUTION = 2**15
MOST_JUMPS = 256
"""How many jumps of a plain function are located. `curves.Steps` has no such limit."""

MARGIN = 1e-3
"""Contours rise this much more than they must, which keeps them valid for the nearby curves that derivatives see."""

_MOST_DATED_JUMPS = 16


@elementwise
def _log_level(time: jax.Array, terms: tuple[Curve, Number]) -> jax.Array:
    return jnp.log(terms[0](time) / terms[1])


class SlopeTable(NamedTuple):
    """A barrier while it is watched, from `start` to `end`.

    `jumps` are the first times of new levels, padded with infinity. `slopes[i]` bounds the rise of the height, jumps
    aside, from any time in cell `i` to any later time; `steepest[i]` and `flattest[i]` bound its slope within the cell.
    """

    sign: float
    curve: Curve
    origin: Number
    start: Number
    end: Number
    jumps: jax.Array
    slopes: jax.Array
    steepest: jax.Array
    flattest: jax.Array
    resolved: Number

    def height(self, time: Number) -> jax.Array:
        return self.sign * _log_level(jnp.asarray(time, float), (self.curve, self.origin))

    def cell(self, time: Number) -> jax.Array:
        position = frozen((time - self.start) * (CELLS / _length(self.start, self.end)))
        return jnp.clip(position, 0, CELLS - 1).astype(jnp.int32)

    def slope(self, time: Number) -> jax.Array:
        """The slope of a contour that starts on the barrier at `time` and stays clear of it until the next jump."""
        growth = self.curve._growth()
        if growth is not None:
            return jnp.full(jnp.shape(time), self.sign * growth, dtype=float)
        # Under differentiation the contour turns with the barrier, or else a sliver of a gap would change by a lot.
        # The time keeps its share of the watch, as a held hit does, so derivatives by the model alone skip all this.
        length = _length(self.start, self.end)
        share, step = frozen(jnp.clip((time - self.start) / length, 0, 1 - 2e-4)), frozen(length) * 1e-4
        before = self.start + share * length
        turn = tangent_of(self.height(before + step) - self.height(before)) / step
        return self.slopes.at[self.cell(time)].get(mode="promise_in_bounds") + turn


def _length(start: Number, end: Number) -> jax.Array:
    return jnp.maximum(end - start, 1e-12)


def _neighbours(values: jax.Array) -> tuple[jax.Array, jax.Array]:
    padded = jnp.concatenate([values[1:2], values, values[-2:-1]])
    return padded[:-2], padded[2:]


def _located_jumps(table: SlopeTable, times: jax.Array, rises: jax.Array, noise: Number) -> tuple[jax.Array, ...]:
    """The jumps, the rises with the jumps taken out, and whether there was room for all of them.

    A rise that stands out from two like neighbours is a suspect. Bisection down to adjacent floats then tells a jump
    from a steep stretch.
    """
    before, after = _neighbours(rises)
    usual = jnp.clip(rises, jnp.minimum(before, after), jnp.maximum(before, after))
    suspect = jnp.abs(rises - usual) > 4 * jnp.abs(after - before) + 16 * noise

    def locate() -> tuple[jax.Array, jax.Array]:
        (cells,) = jnp.nonzero(suspect, size=MOST_JUMPS, fill_value=rises.size)
        inside = jnp.minimum(cells, rises.size - 1)
        trend = usual[inside] / (times[1] - times[0])

        def change(left: jax.Array, right: jax.Array) -> jax.Array:
            return jnp.abs(table.height(right) - table.height(left) - trend * (right - left))

        def earlier(left: jax.Array, middle: jax.Array, right: jax.Array) -> jax.Array:
            return change(left, middle) > change(middle, right)

        left, right = bisected(earlier, times[inside], times[inside + 1], 56)
        real = (cells < rises.size) & (change(left, right) > 0.9 * jnp.abs(rises - usual)[inside])
        cleaned = rises.at[jnp.where(real, cells, rises.size)].set(usual[inside], mode="drop")
        return jnp.where(real, right, jnp.inf), cleaned

    jumps, cleaned = jax.lax.cond(jnp.any(suspect), locate, lambda: (jnp.full(MOST_JUMPS, jnp.inf), rises))
    return jumps, cleaned, jnp.sum(suspect) <= MOST_JUMPS


def _contour_slopes(rises: jax.Array, slack: jax.Array, steepest: jax.Array, width: Number) -> jax.Array:
    """Within a cell the height lies under a roof that climbs at the cell's steepest slope and is cut off at its peak.
    The steepest chord from a cell to a later roof ends at one of that roof's two corners."""
    climb = jnp.cumsum(rises, axis=1)
    ends = jnp.cumsum(climb[:, -1])
    starts = ends - climb[:, -1]
    peak = jnp.maximum(climb.max(axis=1), 0) + slack
    ridge = jnp.where(steepest * width > peak, peak / jnp.maximum(steepest * width, 1e-30), 1.0)
    between = jnp.arange(CELLS, dtype=float)[None, :] - jnp.arange(CELLS, dtype=float)[:, None] - 1
    top = (starts + jnp.minimum(peak, steepest * width))[None, :] - ends[:, None]
    chords = jnp.maximum(top / jnp.maximum(between + ridge[None, :], 1e-9), top / jnp.maximum(between + 1, 1)) / width
    # The next cell's roof starts on the barrier, so no chord to it is steeper than the roof, whatever the rounding.
    chords = jnp.where(between == 0, steepest[None, :], chords)
    return jnp.maximum(steepest, jnp.max(jnp.where(between >= 0, chords, -jnp.inf), axis=1))


def slope_table_of(
    sign: float, curve: Curve, origin: Number, start: Number, end: Number, resolution: int
) -> SlopeTable:
    """Samples `curve` at `resolution` steps, unless it knows its own slope."""
    growth = curve._growth()
    known = jnp.full(CELLS, 0.0 if growth is None else sign * growth, dtype=float)
    result = SlopeTable(sign, curve, origin, start, end, curve._jumps(), known, known, known, True)
    if growth is not None:
        return result

    detached = result._replace(curve=frozen(curve))
    first, length = frozen((start, _length(start, end)))
    step = length / resolution
    times = jnp.minimum(first + step * jnp.arange(resolution + 1, dtype=float), frozen(end))
    times = times.at[-1].set(frozen(end))
    heights = detached.height(times)
    rises, jumps, resolved = jnp.diff(heights), result.jumps, jnp.array(True)
    noise = 4 * epsilon() * (1 + jnp.max(jnp.abs(heights)))
    if curve._may_jump_unannounced:
        jumps, rises, resolved = _located_jumps(detached, times, rises, noise)

    # Between samples the slope strays from the chord's by no more than the chord's differs from its neighbours'.
    before, after = _neighbours(rises)
    slack = jnp.maximum(jnp.abs(rises - before), jnp.abs(rises - after))
    marks = jnp.clip(detached.curve._landmarks(), first, frozen(end))
    near = jnp.clip((marks - first) / step, 0, resolution - 1).astype(jnp.int32)
    expected = jnp.maximum(heights[near], heights[near + 1]) + jnp.abs(rises[near]) + 2 * slack[near] + 16 * noise
    resolved &= jnp.all(detached.height(marks) <= expected)

    margin = MARGIN / length
    rises, slack = rises.reshape(CELLS, -1), slack.reshape(CELLS, -1)
    steepest, flattest = (rises + slack).max(axis=1) / step, (rises - slack).min(axis=1) / step
    slopes = _contour_slopes(rises, slack.max(axis=1), steepest, length / CELLS) + margin
    return result._replace(
        jumps=jumps, slopes=slopes, steepest=steepest + margin, flattest=flattest - margin, resolved=resolved
    )


def resolution_for(requested: int) -> int:
    """In float32, rounding would swamp the differences between closer samples."""
    wanted = -(-requested // CELLS) * CELLS
    return wanted if jnp.result_type(float) == jnp.float64 else max(wanted // 8 // CELLS, 1) * CELLS


def all_jumps(contract: Barrier, origin: Number) -> tuple[jax.Array, Number]:
    """The times at which a contract's barriers jump, padded with infinity, and whether that is all of them."""
    found, complete = [jnp.zeros(0)], jnp.array(True)
    for sign, curve in contract._sides():
        start, end = contract._span()
        side = slope_table_of(sign, curve, origin, start, end, resolution_for(RESOLUTION))
        jumps = jnp.sort(side.jumps)
        kept = _MOST_DATED_JUMPS if curve._may_jump_unannounced else len(jumps)
        found.append(jumps[:kept])
        complete &= side.resolved & jnp.all(jumps[kept:] == jnp.inf)
    return jnp.concatenate(found), complete
