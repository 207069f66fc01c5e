"""Paths of any model on a row of dates, with derivatives that are right for any payoff.

A pinned path keeps its spots under differentiation, and a likelihood ratio of value one carries the derivatives. So no
kink or jump of a payoff is ever crossed. An unpinned path moves with the parameters.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxmc.core._autodiff import frozen, inverse_root, movement, safe_sqrt
from jaxmc.core._inputs import Number
from jaxmc.core._loops import over_dates
from jaxmc.models._correlation import invertible
from jaxmc.models._dividends import cash_on, dropped, waits_between
from jaxmc.models._model import Drivers, Model, Step
from jaxmc.models._pace import Pace

_LEAST_PINNED_VARIANCE = 1e-14


class Pin(NamedTuple):
    """By date, how a pinned log spot follows the contract's levels: it moves by `shift + stretch * itself`. Both are
    zero, with derivatives."""

    shift: jax.Array
    stretch: jax.Array


class Paths(NamedTuple):
    """By date, asset and path: log spots over `origin`, before (`arrivals`) and after any dividend (`places`); and the
    step's `variance`, `diffusion` and standard normal `shock`. `states` are the model's, `hidden` holds the rises of
    its drivers, and `weight` is theirs."""

    origin: jax.Array
    start: jax.Array
    arrivals: jax.Array
    places: jax.Array
    variance: jax.Array
    diffusion: jax.Array
    shock: jax.Array
    states: Any
    log_ratio: jax.Array
    hidden: Any
    weight: Number

    def spots(self, places: jax.Array) -> jax.Array:
        return self.origin * jnp.exp(places)

    def departures(self) -> jax.Array:
        return jnp.concatenate([self.start[None], self.places[:-1]])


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


def _log_density(shock: jax.Array, correlation: jax.Array | None) -> jax.Array:
    if correlation is None:
        return -(shock[0] ** 2) / 2
    whitened = jnp.sum(shock * (jnp.linalg.inv(correlation) @ shock), axis=0)
    return -(whitened + jnp.linalg.slogdet(correlation)[1]) / 2


def walk_dates(
    model: Model,
    times: jax.Array,
    drivers: Drivers,
    today: Number = 0.0,
    pin: Pin | None = None,
    hold: Callable[[Number], jax.Array] | None = None,
) -> Paths:
    """Steps from `today` through `times`, which must include the model's dividends.

    With `hold`, the pin counts only for those derivatives that it lets through.
    """
    _, assets, size = drivers.brownian.shape
    spot, origin = jnp.reshape(model.spot, (assets, 1)), frozen(jnp.mean(model.spot))
    rows, waits, correlation = model._dividends(), waits_between(times, today), model._correlation()
    usable = invertible(correlation)
    if correlation is not None:
        correlation = jnp.where(usable, correlation, jnp.eye(assets))
    ticks, rises, hidden = jax.tree.map(lambda rows: jnp.diff(rows, axis=0, prepend=0.0), tuple(drivers[:3]))

    def by_asset(value: Number) -> jax.Array:
        return jnp.broadcast_to(value[:, None] if jnp.shape(value) == (assets,) else value, (assets, size))

    def one_date(carry: tuple[Any, ...], date: tuple[Any, ...]) -> tuple[tuple[Any, ...], tuple[Any, ...]]:
        place, state, log_ratio = carry
        time, wait, span, tick, rise, hidden, follow = date

        def stepped() -> Step:
            step = model._step(state, origin * jnp.exp(place), span, hidden)
            return Step._make((*map(by_asset, step[:3]), step.state, None))

        # A coarse level stands still on every other step.
        still = Step._make((*[jnp.zeros_like(place)] * 3, state, None))
        step = stepped() if model._regularity.exact_steps else jax.lax.cond(wait > 0, stepped, lambda: still)
        mean, variance = step.mean, step.variance
        spread, shock = safe_sqrt(variance), rise * inverse_root(jnp.where(tick > 0, tick, 1.0))[None]
        arrival, cash = place + mean + spread * shock, jnp.where(wait > 0, cash_on(rows, time), 0.0) / origin
        if follow is not None:
            firm = (variance > _LEAST_PINNED_VARIANCE) & usable
            target, log_slope = _pinned_arrival(frozen(arrival), follow, cash if len(rows) else None)
            safe, still = jnp.where(firm, spread, 1.0), frozen(shock)
            implied = jnp.where(firm, still + movement(target - place - mean - spread * still) / safe, shock)
            score = _log_density(implied, correlation) + jnp.sum(jnp.where(firm, log_slope - jnp.log(safe), 0), axis=0)
            log_ratio += jnp.where(firm.any(axis=0), (hold or movement)(score), 0.0)
            if hold is not None:
                implied = shock + hold(implied - shock)
                target = place + mean + spread * implied
            arrival, shock = jnp.where(firm, target, arrival), implied
        place = jnp.where(wait > 0, jnp.log(dropped(jnp.exp(arrival), cash, 1.0)), arrival) if len(rows) else arrival
        return (place, step.state, log_ratio), (arrival, place, variance, step.diffusion, shock, step.state)

    start = jnp.broadcast_to(jnp.log(spot / origin), (assets, size)), model._initial_state(size)
    first = *start, jnp.zeros(size) + drivers.log_ratio
    spans = jax.vmap(model._span)(times - waits, times)
    (_, _, log_ratio), by_date = over_dates(one_date, first, (times, waits, spans, ticks, rises, hidden, pin))
    weight = drivers.weight if pin is None else frozen(drivers.weight)
    return Paths._make((origin, start[0], *by_date, log_ratio, hidden, weight))


def _pinned_arrival(arrival: jax.Array, pin: Pin, cash: Number) -> tuple[jax.Array, jax.Array]:
    """The arrival that keeps the spot after the drop pinned, and the log of its slope by the frozen `arrival`."""
    if cash is None:
        return arrival + pin.shift + pin.stretch * arrival, jnp.log1p(pin.stretch) + jnp.zeros_like(arrival)
    rest = jnp.exp(arrival) - frozen(cash)
    ruined = rest <= 0
    place = jnp.log(jnp.where(ruined, 1.0, rest))
    moved = place + pin.shift + pin.stretch * place
    before = jnp.log(jnp.where(ruined, cash, jnp.exp(moved) + cash))
    return arrival + movement(before), jnp.where(ruined, 0.0, moved - before + jnp.log1p(pin.stretch))
