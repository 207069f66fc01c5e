"""Functions of a path's position, tabulated by date, and the martingale control that is built from them.

A table is interpolated by local cubics. On an even grid, the expectation of such a function one date earlier is a
Gaussian filter of the table, so the difference between the two has mean zero along any path, however rough the table.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc.core._autodiff import frozen, tangent_of
from jaxmc.core._inputs import Number, epsilon
from jaxmc.core._platform import in_memory
from jaxmc.methods.exact._barrier_lines import BarrierLines
from jaxmc.methods.exact._market import REACH, DeflatedMarket
from jaxmc.methods.exact._schedule import Schedule

NODES = 513


def grid(nodes: int = NODES) -> jax.Array:
    return jnp.asarray(np.linspace(-REACH, REACH, nodes), float)


def interpolate(table: jax.Array, position: Number, offset: Number = 0, nodes: int = NODES) -> jax.Array:
    """Rows of `table` at each position, by the cubic through four nodes; constant beyond the ends.

    A row may hold several tables end to end, with `offset` the start of each position's own.
    """
    place = jnp.clip((position + REACH) * ((nodes - 1) / (2 * REACH)), 1, nodes - 2)
    index = jnp.minimum(frozen(place).astype(jnp.int32), nodes - 3)
    s = place - index.astype(float)
    index += offset
    outer, inner = s * (s - 1) * (1 / 6), (s + 1) * (s - 2) * 0.5
    weights = outer * (2 - s), inner * (s - 1), -inner * s, outer * (s + 1)
    near = (table.at[:, index + k].get(mode="promise_in_bounds", wrap_negative_indices=False) for k in range(-1, 3))
    return sum((weight[None] * node for weight, node in zip(weights, near, strict=True)), jnp.zeros(()))


def _expectation(table: jax.Array, variance: Number, positions: jax.Array, drift: Number = None) -> jax.Array:
    """The table's mean at each position plus a normal step of `variance`, and of mean `drift` if that is given."""
    mirrored, nodes = jnp.concatenate([table, table[:, -2:0:-1]], axis=1), table.shape[1]
    angles, step = np.linspace(0, np.pi, nodes), 2 * REACH / (nodes - 1)
    # The second factor undoes the smoothing by the interpolation below, to leading order.
    gain = jnp.exp(-variance / 2 * (angles / step) ** 2) * (1 + 11 / 720 * angles**4 * np.exp(-(angles**4) / 8))
    if drift is not None:
        # The drift is zero, and only its first two derivatives count.
        turn = drift * (angles / step)
        gain *= jax.lax.complex(1 - turn**2 / 2, turn)
    filtered = jnp.fft.irfft(jnp.fft.rfft(mirrored) * jnp.where(variance > 0, gain, 1.0)[None])
    return interpolate(filtered[:, :nodes], positions, nodes=nodes)


def exercise_surplus(advantage: jax.Array, counts: jax.Array) -> tuple[jax.Array, jax.Array]:
    """`max(advantage, 0)` where exercise `counts`, with the decision held fixed, and what that leaves out.

    The second result has the value zero. To second order, `max(a + da, 0)` exceeds its fixed-decision value by
    `da**2 / 2` times a point mass at `a = 0`, which is shared here between the two nodes beside it.
    """
    detached = frozen(advantage)
    left, right = detached[:, :-1], detached[:, 1:]
    crosses = ((left > 0) != (right > 0)) & counts[:, :-1] & counts[:, 1:]
    drop = jnp.abs(left - right) + 64 * epsilon() * jnp.max(jnp.abs(detached), axis=1, keepdims=True)
    drop = jnp.where(crosses, drop, 1.0)
    # The compiler may round `left` differently for each use, and an advantage can be as small as that rounding.
    share, rising = jnp.where(crosses, jnp.minimum(jnp.abs(left) / drop, 1), 0.0), jnp.where(left > 0, -1.0, 1.0)

    # The advantage bends sharply here, so the root, the slope and the shift are all read from a parabola.
    bends = jnp.pad(jnp.diff(advantage, 2), ((0, 0), (1, 1)))
    bend = (bends[:, :-1] + bends[:, 1:]) / 2
    relative = jnp.where(crosses, jnp.clip(rising * frozen(bend) / drop, -1, 1), 0.0)
    share += relative * share * (1 - share) / 2
    drop *= 1 + relative * (share - 0.5)
    at_root = (1 - share) * advantage[:, :-1] + share * advantage[:, 1:] - bend * share * (1 - share) / 2
    shift = jnp.where(crosses, tangent_of(at_root), 0.0)

    def spread(amounts: jax.Array, share: Number) -> jax.Array:
        to_left, to_right = in_memory((amounts * (1 - share), amounts * share))
        return jnp.pad(to_left, ((0, 0), (0, 1))) + jnp.pad(to_right, ((0, 0), (1, 0)))

    # A sum over nodes misjudges the kink's cell by this Euler-Maclaurin term, and its derivative by the second.
    misplaced = jnp.where(crosses, drop * (share**2 - share + 1 / 6) / 2, 0.0)
    misplaced -= rising * (share - 0.5) * shift
    surplus = jnp.where(counts & (advantage > 0), advantage, 0.0) + spread(misplaced, 0.5)
    return surplus, spread(shift**2 / (2 * drop), share)


def _beyond(market: DeflatedMarket, time: Number, level: Number, nodes: int) -> jax.Array:
    """By node, one where the spot is beyond `level`. The ramp spans two cells, so that its slope interpolates."""
    payoff: Any = market.payoff
    sign, real = payoff._sign, (level > 0) & (level < jnp.inf)
    edge = market.position(time, market.brownian_at(time, jnp.where(real, level, market.model.spot)))
    cells = jnp.clip(sign * (grid(nodes) - edge) * ((nodes - 1) / (2 * REACH)), -1, 1)
    return jnp.where(real, 0.5 + cells - cells * jnp.abs(cells) / 2, sign * (1 - level) > 0)


class ValueTables(NamedTuple):
    """By date, level and node: the approximate value of holding on, and its excess over the approximate value.

    A path that stops has collected `today` plus every `shortfall` so far, less the last `holding`: a sum of mean zero.
    `curvature` is what the exercise boundary's movement adds to the value's second derivatives.
    """

    holding: jax.Array
    shortfall: jax.Array
    curvature: jax.Array
    today: jax.Array


def value_tables(
    market: DeflatedMarket,
    schedule: Schedule,
    knock_out: BarrierLines | None = None,
    nodes: int = NODES,
    start: Number = None,
    boundary: jax.Array | None = None,
) -> ValueTables:
    """`start` is today's Brownian motion: zero, but with derivatives. Exercise is at best or, given a `boundary`,
    beyond its level for each date."""
    times = schedule.times
    before, dts, cash = jnp.append(0.0, times[:-1]), market.dts(times), market.cash(times)

    def earlier(holding: jax.Array, index: jax.Array) -> tuple[jax.Array, tuple[jax.Array, ...]]:
        time, last, (middle, spread) = times[index], index == len(times) - 1, market.frame(times[index])
        places = middle + spread * grid(nodes)
        advantage = in_memory(market.reward(time, places)[None] - holding)
        counts = schedule.allowed[index][:, None] & (market.paid(market.spot(time, places)) > 0)[None]
        if boundary is None:
            surplus, curvature = exercise_surplus(advantage, counts & ~last)
        else:
            surplus = jnp.where(counts, _beyond(market, time, boundary[index], nodes)[None] * advantage, 0.0)
            curvature = jnp.zeros_like(surplus)
        value = holding + jnp.where(last, advantage, surplus)
        if knock_out is not None:
            value = knock_out.extended(
                market, index, places, value, lambda table, at: interpolate(table, (at - middle) / spread)
            )
        starts = market.after_drop(time, market.brownian(before[index], grid(nodes)), cash[index])
        drift = None if start is None else jnp.where(before[index] <= 0, start / spread, 0.0) * (time > 0)
        expected = _expectation(value + curvature, dts[index] / spread**2, (starts - middle) / spread, drift)
        return expected, (holding, holding - value, curvature)

    first, tables = jax.lax.scan(earlier, jnp.zeros((len(schedule.blend), nodes)), jnp.arange(len(times)), reverse=True)
    return ValueTables(tables[0], tables[1], tables[2], first[:, nodes // 2])
