"""Where in time a model needs its steps, and how many."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxmc.core._autodiff import frozen
from jaxmc.core._inputs import Number

USUAL_STEPS = 64

_STEEPEST_STEP = 0.02
"""The most that a step should gather of the squared slope of a local vol by the log spot. On equity skews, that keeps
a price within 0.01 vol points, and a delta within 0.001."""

_BENT = 0.25
"""What the vol times its curvature counts for, beside the squared slope."""

_TIMES, _SPOTS, _DEVIATIONS = 256, 65, 3.0


class Pace(NamedTuple):
    """How many `steps` there should be by each of `times`."""

    times: Float[Array, " times"]
    steps: Float[Array, " times"]


def fastest(paces: Sequence[Pace]) -> Pace:
    """At each moment, the pace of whichever needs the most steps."""
    times = jnp.sort(jnp.concatenate([pace.times for pace in paces]))
    rises = jnp.stack([jnp.diff(jnp.interp(times, *pace), prepend=0.0) for pace in paces])
    return Pace(times, jnp.cumsum(rises.max(axis=0)))


def pace_of_slopes(vols_at: Callable[[Array, Array], Array], spot: Number, end: Number, landmarks: Array) -> Pace:
    """A step's error grows with its length times the vol's squared slope or curvature, at the spots where paths are.

    `vols_at(time, spots)` is the local vol. An equity surface is steepest in its first days, so those are sampled most.
    """
    times = jnp.sort(jnp.append(end * jnp.linspace(0, 1, _TIMES + 1) ** 3, jnp.minimum(landmarks[:_TIMES], end)))
    middles, dts = (times[1:] + times[:-1]) / 2, jnp.diff(times)

    def sampled(spots: Array) -> Array:
        return jnp.nan_to_num(jax.vmap(vols_at)(middles, spots), posinf=0.0)

    variances = jnp.cumsum(dts * sampled(jnp.full((len(dts), 1), spot))[:, 0] ** 2)
    scores = jnp.linspace(-_DEVIATIONS, _DEVIATIONS, _SPOTS)
    log_spots = jnp.sqrt(jnp.clip(variances, 1e-8, 1.0))[:, None] * scores[None]
    vols = sampled(spot * jnp.exp(log_spots))
    # No number of steps follows a vol that jumps or soars, so the change within one cell is limited.
    here, cell = vols[:, _SPOTS // 2, None], jnp.diff(log_spots)[:, :1]
    changes, bends = (jnp.minimum(jnp.abs(jnp.diff(vols, order))[:, -(_SPOTS - 2) :], here / 2) for order in (1, 2))
    squares = jnp.maximum(changes**2, _BENT * here * bends) / cell**2 @ jax.nn.softmax(-(scores[1:-1] ** 2) / 2)
    return Pace(times, jnp.append(0.0, jnp.cumsum(dts * squares)) / _STEEPEST_STEP)


def subdivided(
    events: Float[Array, " events"],
    start: Number,
    extra: Number,
    multiple: int = 1,
    clock: Pace | None = None,
    least: Int[Array, " events"] | None = None,
    capacity: int | None = None,
) -> tuple[Float[Array, " capacity"], Int[Array, " events"]]:
    """Dates after `start` that include the sorted `events`, and where those are among them.

    Each gap gets its `least` steps, by default one, and its share of `extra` more; then every step is cut into
    `multiple`. Steps are even by `clock`, or else by the calendar. If the counts are traced, the last date is repeated
    up to `capacity`.
    """
    count = len(events)
    if least is None and extra == 0 and multiple == 1:
        return events, jnp.arange(count)
    readings = frozen(jnp.append(start, events))
    readings = readings if clock is None else jnp.interp(readings, *clock)
    length = readings[-1] - readings[0]
    shares = jnp.where(length > 0, (readings[1:] - readings[0]) / jnp.where(length > 0, length, 1.0), 1.0)
    own = jnp.arange(1, count + 1) if least is None else jnp.cumsum(least)
    knots = multiple * (own + jnp.round(extra * shares).astype(int))
    steps = jnp.minimum(jnp.arange(1, (capacity or multiple * (count + extra)) + 1), knots[-1])
    gap = jnp.searchsorted(knots, steps)
    left, earlier = jnp.append(0, knots)[gap], jnp.append(start, events)[gap]
    remaining = (knots[gap] - steps).astype(float) / (knots[gap] - left).astype(float)
    if clock is not None:
        times = jnp.interp(readings[gap + 1] - remaining * jnp.diff(readings)[gap], *clock[::-1])
        inside = (remaining > 0) & (events[gap] > earlier)
        remaining = frozen(jnp.where(inside, jnp.clip((events[gap] - times) / (events[gap] - earlier), 0, 1), 0.0))
    return events[gap] - remaining * (events[gap] - earlier), knots - 1
