"""The steps of a grid as columns: their times, what happens at their ends, and how the nodes move over them.

The nodes follow a barrier that is watched throughout, so that it stays at one place among them. Else they follow the
forward, so that nothing drifts across them.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxmc.contracts._barriers import may_jump
from jaxmc.contracts._description import Description
from jaxmc.core._autodiff import frozen, tangent_of
from jaxmc.core._inputs import Number, coincide, epsilon, tiniest
from jaxmc.formulas._axes import Axis
from jaxmc.methods.paths._grid import barrier_times
from jaxmc.methods.paths._survival import watch_of
from jaxmc.models._dividends import cash_on, step_lengths
from jaxmc.models._model import Model
from jaxmc.models._proportional import moment

_DEVIATIONS = 6.0
"""The grid reaches this far. What lies beyond is not in the bias, so it must be nothing."""
_SMALLEST_SHARE = 1 / 16
"""Of the steps, each stretch between two events gets at least this share, since a trigger starts the error afresh."""
_FOCUS = 0.1
"""Tuned on an up-and-out call under a variance that fails the Feller condition."""
_NO_LEVEL = 80.0
"""The log distance of a barrier that is not watched."""


def events_of(description: Description, model: Model, extra: Array) -> tuple[Float[Array, " events"], Number]:
    """The sorted times on which a step must end, and whether they hold every jump of a barrier."""
    barrier, end = description.barrier, description.dates[-1]
    if barrier is not None and (barrier.dates is not None or any(may_jump(x) for _, x in barrier._sides())):
        watched, complete = barrier_times(barrier, model)
    else:
        watched, complete = jnp.zeros(0) if barrier is None else jnp.stack(barrier._span()), True
    others = jnp.concatenate([watched, extra, model._dividends()[:, 0], model._changes()])
    return jnp.sort(jnp.append(description.dates, jnp.where(others < end, jnp.maximum(others, 0.0), end))), complete


def room_for(steps: int, events: int) -> int:
    return steps + events * int(np.ceil(steps * _SMALLEST_SHARE))


def times_between(events: Array, steps: int, parts: Number, room: int) -> tuple[Float[Array, " room"], Number]:
    """About so many `steps`, each in `parts`, and their count. They shorten towards each event, which makes kinks."""
    before, real = jnp.append(0.0, events[:-1]), step_lengths(events) > 0
    passed = frozen(jnp.append(0.0, events) / jnp.maximum(events[-1], tiniest()))
    shares = jnp.maximum(jnp.diff(passed + jnp.sqrt(passed)) / 2, _SMALLEST_SHARE)
    brief = events - before < 4 * moment() * events  # A proportional dividend falls within one step.
    knots = jnp.cumsum(real * jnp.where(brief, 1, parts * jnp.ceil(steps * shares - 1e-3))).astype(jnp.int32)
    rows = jnp.minimum(jnp.arange(1, room + 1, dtype=jnp.int32), knots[-1])
    gap = jnp.sum(knots[None] < rows[:, None], axis=1)
    left = (knots[gap] - rows) / jnp.maximum(knots - jnp.append(0, knots[:-1]), 1)[gap].astype(float)
    return events[gap] - left**2 * (3 - 2 * left) * (events - before)[gap], knots[-1]


class Frame(NamedTuple):
    """A node at `x` on the axis is at the log spot `shift + stretch * x`, over the origin."""

    shift: Number
    stretch: Number

    def log_spots(self, nodes: Array) -> Array:
        return self.shift + self.stretch * nodes

    def nodes(self, log_spots: Number) -> Array:
        return (log_spots - self.shift) / self.stretch


class Steps(NamedTuple):
    """Pairs are for the start and the end of a step. `lines` are the log levels between which paths are clear on the
    way, and `gates` those that are checked at the end, after any `dividend`. `date` is the index of the contract's
    date at the end, or -1, and `ahead` that of the next from the start on. `drop` marks a proportional dividend."""

    times: Float[Array, "*steps 2"]
    discounts: Float[Array, "*steps 2"]
    carry: Float[Array, "*steps"]
    frames: Frame
    date: Int[Array, "*steps"]
    ahead: Int[Array, "*steps"]
    dividend: Float[Array, "*steps"]
    drop: Bool[Array, "*steps"]
    lines: Float[Array, "*steps 2 sides"]
    gates: Float[Array, "*steps sides"]
    has_event: Bool[Array, "*steps"]

    def frame(self, end: int) -> Frame:
        return Frame(self.frames.shift[..., end], self.frames.stretch[..., end])


class Reach(NamedTuple):
    """How far the log spot can get `down` and `up` from its forward by the end, and its usual `deviation` then."""

    down: Number
    up: Number
    deviation: Number

    @staticmethod
    def of(model: Model, end: Number) -> "Reach":
        """Deviations are counted at the vol of each spot on the way."""
        model, end = frozen((model, end))
        factor, edges = model._factor(end), end * jnp.linspace(0, 1, 9)

        def variances(log_spots: Array, level: Number) -> Array:
            def over(start: Array, stop: Array) -> Array:
                return model._coefficients(start, stop, model.spot * jnp.exp(log_spots), level).variance[0]

            return jnp.clip(jnp.nan_to_num(jax.vmap(over)(edges[:-1], edges[1:]).sum(axis=0)), epsilon(), 1e3)

        usual, high = (None, None) if factor is None else (jnp.reshape(x, (1, 1)) for x in (factor.usual, factor.high))
        deviation = jnp.sqrt(variances(jnp.zeros(1), usual)[0])
        distances = jnp.minimum(deviation * np.sinh(np.linspace(0, 5, 33)), 40.0 if epsilon() < 1e-10 else 15.0)
        middles = np.array([[-1.0], [1.0]]) * (distances[1:] + distances[:-1])[None] / 2
        there = jnp.broadcast_to(variances(middles.ravel(), high), middles.size).reshape(2, -1)
        counted = jnp.cumsum(jnp.diff(distances)[None] / jnp.sqrt(there), axis=1) < _DEVIATIONS + deviation / 2
        down, up = distances[jnp.minimum(counted.sum(axis=1) + 1, len(distances) - 1)]
        # A vol that soars as the spot falls takes it to zero, where values are straight long before.
        return Reach(jnp.minimum(down, 7 + 3 * deviation), up, deviation)


def _pairs(values: Array) -> Array:
    return jnp.stack([values[:-1], values[1:]], axis=1)


def _frames(lines: Array, follows: Array, sides: list[int], rises: Array) -> Frame:
    """The nodes go with the `lines` on those `sides` where the step `follows` them, and else move by the `rises`."""
    start, end, ratios = jnp.zeros_like(rises), rises, jnp.ones_like(rises)
    if sides:
        start, end = (jnp.where(follows, lines[:, at, sides[0]], x) for at, x in enumerate((start, end)))
    if len(sides) == 2:
        widths = jnp.maximum(lines[..., 1] - lines[..., 0], epsilon())
        ratios = jnp.where(follows, jnp.clip(widths[:, 1] / widths[:, 0], 0.5, 2.0), 1.0)
    stretches = jnp.exp(jnp.cumsum(jnp.log(jnp.append(1.0, ratios))))
    shifts = stretches * jnp.cumsum(jnp.append(0.0, end / stretches[1:] - start / stretches[:-1]))
    # Nodes stay still under differentiation, so that they cross no kink. Only today's move, as time passes.
    first = frozen(stretches[1]) / ratios[0]
    today = Frame(start[0] - (end[0] - frozen(shifts[1])) / ratios[0], first)
    return Frame(*(_pairs(frozen(x).at[0].add(tangent_of(y))) for x, y in zip((shifts, stretches), today, strict=True)))


def steps_to(
    times: Float[Array, " room"], description: Description, model: Model, today: Number, reach: Reach, rests: Number
) -> Steps:
    """If the grid `rests`, its nodes do not follow the forward."""
    edges, barrier, origin = jnp.append(today, times), description.barrier, frozen(model.spot)
    before, moves = edges[:-1], step_lengths(times, today) > 0
    carry, drop = (
        jax.vmap(model._carry)(before, times),
        jnp.broadcast_to(model._drops_within(before, times), len(times)),
    )
    on_date = coincide(times[:, None], description.dates[None])
    date = jnp.where(on_date.any(axis=1) & moves, jnp.argmax(on_date, axis=1), -1).astype(jnp.int32)
    ahead = jnp.sum((description.dates[None] < times[:, None]) & ~on_date, axis=1, dtype=jnp.int32)
    dividend = jnp.where(moves, cash_on(model._dividends(), times), 0.0)

    nowhere = jnp.array([-_NO_LEVEL, _NO_LEVEL])
    lines, gates = jnp.tile(nowhere, (len(times), 2, 1)), jnp.tile(nowhere, (len(times), 1))
    sides, lined, gated = list[int](), jnp.zeros(len(times), bool), jnp.zeros(len(times), bool)
    if barrier is not None:
        watch, sides = watch_of(barrier, before, times, origin), [int(sign < 0) for sign, _ in barrier._sides()]
        lined = watch.lined & ~drop
        # A check changes nothing where the line before it is there too. Nor where the line after it is, unless the
        # contract acts on that date, or it matters how far beyond a path lands.
        same = lined & (dividend == 0) & jnp.all(jnp.abs(watch.gates - watch.ends) < epsilon() ** 0.5, axis=1)
        gated = watch.checked & moves & ~same & (barrier._pays_by_spot | (date >= 0) | ~jnp.append(lined[1:], False))
        levels = jnp.stack([watch.starts, watch.ends], axis=1)
        lines = lines.at[..., sides].set(jnp.where(lined[:, None, None], levels, nowhere[None, None, sides]))
        gates = gates.at[:, sides].set(jnp.where(gated[:, None], watch.gates, nowhere[None, sides]))

    forward = _pairs(jnp.cumsum(jnp.append(0.0, carry)))[..., None]
    within = jnp.clip(lines, forward - reach.down - 1, forward + reach.up + 1)
    frames = _frames(within, lined, sides, jnp.where(rests & ~drop, 0.0, carry))
    discounts = _pairs(jax.vmap(model._discount, (0, None))(edges, today))
    has_event = (date >= 0) | (dividend > 0) | gated
    return Steps(_pairs(edges), discounts, carry, frames, date, ahead, dividend, drop, lines, gates, has_event)


def axis_for(steps: Steps, model: Any, reach: Reach, scale: Number, ends_at_lines: bool, cells: int) -> Axis:
    """It holds every spot that a path can reach, and none beyond the barriers if it `ends_at_lines`."""
    steps, origin, frame = frozen(steps), frozen(model.spot), frozen(steps.frame(1))
    forward, share = jnp.cumsum(steps.carry), jnp.sqrt(steps.times[:, 1] / jnp.maximum(steps.times[-1, 1], tiniest()))
    lowest = jnp.exp(-reach.down * share)
    if model._pays_cash:
        lowest *= jnp.maximum(1 - jnp.cumsum(steps.dividend / origin / jnp.exp(forward) / lowest), 1e-2)
    low, high = frame.nodes(forward + jnp.log(lowest)).min(), frame.nodes(forward + reach.up * share).max()
    if ends_at_lines:
        low = jnp.maximum(low, frame.nodes(steps.lines[:, 1, 0]).min())
        high = jnp.minimum(high, frame.nodes(steps.lines[:, 1, 1]).max())
    margin = reach.deviation / 64
    drifted = jnp.abs(frame.nodes(forward)).max() / 2
    low, high, scale = jnp.minimum(low, 0.0) - margin, jnp.maximum(high, 0.0) + margin, jnp.hypot(scale, drifted)
    if not model._regularity.has_factor:
        return Axis.between(low, high, scale, cells)
    # Where the variance is near zero, a jump at a barrier never spreads.
    places = frame.nodes(steps.lines[:, 1, 0]), frame.nodes(steps.lines[:, 1, 1])
    lower, upper = (x[jnp.argmin(jnp.abs(x))] for x in places)
    focus = jnp.where(upper < -2 * lower, upper, lower)
    near = jnp.abs(focus) < 4 * reach.deviation
    return Axis.between(low, high, scale, cells, jnp.where(near, focus, 0.0), jnp.where(near, _FOCUS, 1e2))
