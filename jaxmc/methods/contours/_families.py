"""Families of sequential contours (Chirayukool 2011, sections 6.2 and 7.1.1), and paths from one to the next.

A contour's height is `sign * log(level / spot)`. Each lies beyond the one before, so a path meets them in order.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxmc.core._autodiff import frozen, inverse_root
from jaxmc.core._inputs import Number, Rule
from jaxmc.models import BlackScholes
from jaxmc.sampling._hitting import gap_without_hit, odds_quantile, passage_quantile
from jaxmc.sampling._samplers import Draws

_FARTHEST = 40.0
"""No path gets this high or low, and a steep contour beyond it would overflow."""

_SPARE = 2**16
"""Dimensions from here on draw the spot at maturity."""


class Contours(NamedTuple):
    """Heights `starts + slopes * t`. The first entry stands for today: it passes through the spot."""

    sign: float
    starts: jax.Array
    slopes: jax.Array
    model: BlackScholes
    maturity: Number

    def height(self, index: Any, time: Number) -> jax.Array:
        return self.starts[index] + self.slopes[index] * time

    def spot(self, index: Any, time: Number) -> jax.Array:
        return self.model.spot * jnp.exp(self.sign * jnp.clip(self.height(index, time), -_FARTHEST, _FARTHEST))

    def drift(self, index: Any) -> jax.Array:
        return (self.slopes[index] - self.sign * self.model._drift()) / self.model.vol

    def rules(self) -> Iterator[Rule]:
        place = "below" if self.sign > 0 else "above"
        numbers = jnp.arange(len(self.starts))
        first = self.spot(1, 0.0)
        yield Rule("the first contour's level today", first, self.starts[1] < 0, f"it must be {place} the spot")
        for time, when in ((0.0, "today"), (self.maturity, "at maturity")):
            heights = self.height(numbers[1:], time)
            apart = jnp.append(True, jnp.diff(heights) <= 1e-6 * jnp.abs(heights[1:]))
            mend = f"it must be {place} the contour before it"
            yield Rule(f"contour {{}} {when}", self.spot(numbers[1:], time), apart, mend)


def family(
    number: int,
    count: int,
    first: Number,
    last: Number,
    reach: Number,
    ends: Number,
    powers: Number,
    span: Number = 1.0,
) -> tuple[jax.Array, ...]:
    """The starting heights, and the rises over the option's life, of the thesis's family `number`.

    `first` and `last` are the outer contours' heights today. Contours cross a line, from height `reach` today to `ends`
    at maturity, at even shares of the life or, in families 4 and 5, at those shares to `powers`. All those shares
    are multiplied by `span`.
    """
    even = jnp.arange(1, count, dtype=float) / (count - 1)
    shares = even ** (powers[0] + (powers[1] - powers[0]) * even) if number >= 4 else even
    shares *= span
    crossings = reach + (ends - reach) * shares
    if number == 5:
        starts = crossings - (ends - last) * shares
    elif number <= 2:
        between = jnp.linspace(1, 0, count - 1)
        starts = last + jnp.log1p(between * jnp.expm1(first - last))
    else:
        starts = jnp.full(count - 1, last)
    return starts, jnp.full(count - 1, ends - last) if number in (1, 5) else (crossings - starts) / shares


class Visit(NamedTuple):
    """When paths hit a contour, and when they hit the next; infinite if there is no next or it is never hit."""

    time: jax.Array
    next_time: jax.Array


Visits = tuple[Any, Callable[[Any, jax.Array], tuple[Any, Visit]]]
"""A first state, and a step that gives the visits to a contour, from the last contour down to today."""


def _between(uniform: jax.Array, first: Number, second: Number, total: jax.Array) -> jax.Array:
    """The time to cover the `first` of two gaps that took `total`."""
    counts, scale = (first > 0) & (second > 0), inverse_root(total)
    odds = odds_quantile(uniform, *(jnp.where(counts, gap * scale, 1.0) for gap in (first, second)))
    return jnp.where(counts, total / (1 + 1 / odds), total)


def forward_times(contours: Contours, draws: Draws, start: tuple[jax.Array, jax.Array] | None = None) -> jax.Array:
    """Every path's hitting times, a row per contour after today's row of zeros.

    Paths may `start` from later times and spots. The contours that they have passed by then get the time zero.
    """

    def onward(last: tuple[jax.Array, jax.Array], index: jax.Array) -> tuple[tuple[jax.Array, jax.Array], jax.Array]:
        time, height = last
        gap = (height - contours.height(index, jnp.minimum(time, contours.maturity))) / contours.model.vol
        ahead = gap > 0
        duration = passage_quantile(draws.uniform(index - 1), jnp.where(ahead, gap, 1.0), contours.drift(index))
        later = time + jnp.where(ahead, duration, 0.0)
        # A time long after maturity counts for next to nothing, but its derivatives can be huge.
        later = jnp.where(later <= contours.maturity, later, frozen(later))
        height = jnp.where(ahead, contours.height(index, jnp.minimum(later, contours.maturity)), height)
        return (later, height), later if start is None else jnp.where(later > start[0], later, 0.0)

    today = jnp.zeros(draws.size)
    first = (today, today) if start is None else (start[0], contours.sign * jnp.log(start[1] / contours.model.spot))
    return jnp.concatenate([today[None], jax.lax.scan(onward, first, jnp.arange(1, len(contours.starts)))[1]])


def stored_visits(times: jax.Array) -> Visits:
    padded = jnp.pad(times, ((0, 1), (0, 0)), constant_values=jnp.inf)
    return None, lambda _, index: (None, Visit(padded[index], padded[index + 1]))


def backward_visits(contours: Contours, draws: Draws) -> Visits:
    """Bridges back from the last of some parallel contours, holding one row of times however many there are."""
    depths, last = -contours.starts / contours.model.vol, len(contours.starts) - 1

    def earlier(next_time: jax.Array, index: jax.Array) -> tuple[jax.Array, Visit]:
        uniform = draws.uniform(last - index)
        time = jax.lax.cond(
            index == last,
            lambda: passage_quantile(uniform, depths[last], contours.drift(last)),
            lambda: _between(uniform, depths[index], depths[index + 1] - depths[index], next_time),
        )
        time = jnp.where(index > 0, time, 0.0)
        return time, Visit(time, next_time)

    return jnp.full(draws.size, jnp.inf), earlier


def final_spots(contours: Contours, draws: Draws) -> Callable[..., jax.Array]:
    """Draws the spot at maturity exactly, for paths whose last contour before then is the one given. A `spot` that is
    known at a time `since` counts if that is later."""
    model, maturity = contours.model, contours.maturity
    normals, uniform = [draws.normal(_SPARE + k) for k in range(3)], draws.uniform(_SPARE + 3)

    def final(index: jax.Array, visit: Visit, since: Number = None, spot: Number = None) -> jax.Array:
        time, following = jnp.minimum(visit.time, maturity), jnp.minimum(index + 1, len(contours.starts) - 1)
        here = contours.height(index, time)
        if since is not None:
            here = jnp.where(since > time, contours.sign * jnp.log(spot / model.spot), here)
            time = jnp.maximum(time, since)
        duration = maturity - time
        free = here + contours.sign * model._drift() * duration + model.vol * jnp.sqrt(duration) * normals[0]
        # A path that never hits the next contour is one that is drifting away from it, far in the future.
        never, horizon = visit.next_time == jnp.inf, 1e6 * maturity
        after = jnp.where(never, horizon, jnp.maximum(visit.next_time - maturity, 0))
        gaps = (
            (here - contours.height(following, time)) / model.vol,
            jnp.where(never, -contours.drift(following) * horizon, 0),
        )
        bound = contours.height(following, maturity) + model.vol * gap_without_hit(
            normals, uniform, *gaps, duration, after
        )
        return model.spot * jnp.exp(contours.sign * jnp.where(following > index, bound, free))

    return final
