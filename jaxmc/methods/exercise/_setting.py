"""What the backward and forward passes over exercise dates have in common."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxmc.core._autodiff import frozen, safe_sqrt
from jaxmc.core._inputs import Number
from jaxmc.methods.exact._barrier_lines import BarrierLines
from jaxmc.methods.exact._market import DeflatedMarket
from jaxmc.methods.exact._schedule import Schedule
from jaxmc.methods.exact._tables import ValueTables, interpolate
from jaxmc.methods.exercise._controls import Peek, Process
from jaxmc.sampling._brownian import bridge_point
from jaxmc.sampling._samplers import Draws


class Setting(NamedTuple):
    """`controls` are the regressed ones: all but the martingale."""

    market: DeflatedMarket
    schedule: Schedule
    tables: ValueTables | None
    controls: Sequence[Callable[[Peek], Process]]
    lines: BarrierLines | None = None

    def detached(self) -> "Setting":
        schedule, tables, lines = frozen((self.schedule, self.tables, self.lines))
        return Setting(self.market.detached(), schedule, tables, self.controls, lines)

    def floor(self) -> jax.Array:
        """What the holder can have today."""
        model, now = self.market.model, self.schedule.now
        if self.lines is None:
            return jnp.where(now, self.market.paid(model.spot), 0.0)
        alive = self.lines.contract._hit_today(model.spot) != self.lines.knocks_out
        return jnp.where(now & alive, self.market.paid(model.spot), -jnp.inf)

    def lookup(self, name: str, index: Any, position: jax.Array) -> jax.Array:
        if self.tables is None:
            return jnp.zeros((len(self.schedule.blend), len(position)))
        return interpolate(getattr(self.tables, name)[index], position)


def step_around(times: jax.Array, time: Number) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The index of the step that holds `time`, and when it starts and ends."""
    right = jnp.minimum(jnp.searchsorted(times, frozen(time)), len(times) - 1)
    return right, jnp.where(right > 0, times[right - 1], 0.0), times[right]


def peek_of(times: jax.Array, start: Number, paths: jax.Array, normal: Number) -> Peek:
    """A time between dates is filled in by a bridge, from the draw `normal`."""

    def peek(time: Number) -> jax.Array:
        right, before, after = step_around(times, time)
        earlier = jnp.where(right > 0, paths[right - 1], start)
        return bridge_point(normal, earlier, paths[right], time - before, after - time)

    return peek


def processes_on(setting: Setting, start: jax.Array, paths: jax.Array, draws: Draws) -> list[Process]:
    times = frozen(setting.schedule.times)
    return [control(peek_of(times, start, paths, draws.normal(len(times) + 1))) for control in setting.controls]


class Crossing(NamedTuple):
    """By path: whether it is `hit` on a step, and whether `between` its dates. For a knock-out, the `surplus` by level:
    the settlement less the martingale's value at the hit. `log_ratio` is for what was drawn beside the step's end or,
    for a knock-out between dates, instead of it."""

    hit: jax.Array
    between: jax.Array
    surplus: jax.Array
    log_ratio: jax.Array


def crossings(setting: Setting, draws: Draws) -> Callable[[Any, jax.Array, jax.Array], Crossing]:
    """A function of a date's index and of the Brownian motion at both ends of the step to it.

    The martingale's value at a hit is the mean of the next table over the rest of the step. It is estimated from a
    mirrored pair, in which the table's own mirror image nearly cancels.
    """
    market, lines, times = setting.market, setting.lines, setting.schedule.times
    assert lines is not None
    spare = len(times) + 2
    timing, uniform, onward = draws.normal(spare), draws.uniform(spare + 1), draws.normal(spare + 2)

    def crossed(index: Any, before: jax.Array, after: jax.Array) -> Crossing:
        hit, between, log_ratio = lines.crossing(index, before, after, draws.uniform(spare + 3 + index))
        if not lines.knocks_out:
            return Crossing(hit, between, jnp.zeros(()), log_ratio)
        assert setting.tables is not None
        share, place, timed = lines.hit(index, before, after, timing, uniform)
        left, place = jnp.where(between, 1 - share, 0.0), jnp.where(between, place[0], after)
        table = setting.tables.holding[index] - setting.tables.shortfall[index]
        rest = safe_sqrt(left * lines.watch.dts[index]) * onward
        pair = (interpolate(table, market.position(times[index], place + sign * rest)) for sign in (1, -1))
        time = times[index] - left * (times[index] - jnp.where(index > 0, times[index - 1], 0.0))
        surplus = lines.settlement(market, index, time, place)[None] - (next(pair) + next(pair)) / 2
        return Crossing(hit, between, surplus, jnp.where(between, timed, log_ratio))

    return crossed
