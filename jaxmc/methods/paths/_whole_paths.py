"""Paths of any model on a row of dates, with derivatives that are right for any payoff.

A pinned path keeps its spots under differentiation, and a likelihood ratio of value one carries the derivatives. So no
kink or jump of a payoff is ever crossed. An unpinned path moves with the parameters.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from jaxmc.contracts._description import Date, Description
from jaxmc.core._autodiff import frozen, moving_with, tangent_of, undefined
from jaxmc.core._inputs import Number
from jaxmc.core._loops import over_dates
from jaxmc.methods.paths._common_move import Factors, Hold
from jaxmc.methods.paths._legs import Leg, after_dividend, by_path, free_move, leg_of
from jaxmc.models._dividends import cash_on, step_lengths
from jaxmc.models._model import Drivers, Model


class Pin(NamedTuple):
    """By date, how a pinned log spot follows the contract's levels: it moves by `shift + stretch * itself`. Both are
    zero, with derivatives."""

    shift: Float[Array, "*dates"]
    stretch: Float[Array, "*dates"]


class Paths(NamedTuple):
    """By date, asset and path: log spots over `origin`, before (`arrivals`) and after any dividend (`log_spots`); and
    the step's `variance`, `diffusion` and standard normal `shock`. `hidden` holds the rises of the model's drivers,
    and `weight` is theirs."""

    origin: Float[Array, ""]
    start: Float[Array, "assets paths"]
    arrivals: Float[Array, "dates assets paths"]
    log_spots: Float[Array, "dates assets paths"]
    variance: Float[Array, "dates assets paths"]
    diffusion: Float[Array, "dates assets paths"]
    shock: Float[Array, "dates assets paths"]
    log_ratio: Float[Array, " paths"]
    hidden: PyTree
    weight: Number

    def spots(self, log_spots: jax.Array) -> jax.Array:
        return self.origin * jnp.exp(log_spots)

    def departures(self) -> jax.Array:
        return jnp.concatenate([self.start[None], self.log_spots[:-1]])


def walk_dates(
    model: Model,
    times: jax.Array,
    drivers: Drivers,
    today: Number = 0.0,
    pin: Pin | None = None,
    hold: Hold | None = None,
) -> Paths:
    """Steps from `today` through `times`, which must include the model's dividends.

    With `hold`, the pin counts only for those derivatives that it lets through.
    """
    _, assets, size = drivers.brownian.shape
    spot, origin = jnp.reshape(model.spot, (assets, 1)), frozen(jnp.mean(model.spot))
    dts, factors = step_lengths(times, today), Factors.of(model._correlation())
    rises = jax.tree.map(lambda rows: jnp.diff(rows, axis=0, prepend=0.0), Drivers(*drivers[:3], None))

    def one_date(carry: tuple[Any, ...], date: tuple[Any, ...]) -> tuple[tuple[Any, ...], tuple[Any, ...]]:
        (log_spot, state, log_ratio), (time, dt, span, rise, follow) = carry, date

        def stepped() -> tuple[Leg, PyTree]:
            leg, after = leg_of(model, state, origin * jnp.exp(log_spot), span, rise)
            return jax.tree.map(lambda x: jnp.broadcast_to(x, log_spot.shape), leg._replace(jumped=None)), after

        # A coarse level stands still on every other step.
        empty = Leg._make((*[jnp.zeros_like(log_spot)] * 5, None, None, None)), state
        leg, state = stepped() if model._regularity.exact_steps else jax.lax.cond(dt > 0, stepped, lambda: empty)
        cash = jnp.where(dt > 0, cash_on(model._dividends(), time), 0.0) / origin if model._pays_cash else None
        if follow is None:
            move = free_move(log_spot, leg, factors)
        else:
            pinned = functools.partial(_pinned_arrival, pin=follow, cash=cash)
            move = free_move(
                log_spot, leg._replace(normals=frozen(leg.normals)), factors, hold or tangent_of, None, pinned
            )
        log_spot = move.arrival if cash is None else jnp.where(dt > 0, after_dividend(move.arrival, cash), move.arrival)
        after = log_spot, state, log_ratio + move.log_ratio
        return after, (move.arrival, log_spot, leg.variance, leg.diffusion, move.normals)

    start, log_ratio = jnp.broadcast_to(jnp.log(spot / origin), (assets, size)), jnp.zeros(size) + drivers.log_ratio
    if factors is not None:
        # A singular matrix cannot be varied freely. If it was traced, nothing else could refuse the derivatives.
        inputs = moving_with(model) if model._regularity.pinnable else model._correlation()
        log_ratio += undefined(1 - jnp.asarray(factors.usable, float), inputs, 1)
    dates = times, dts, jax.vmap(model._span)(times - dts, times), rises, pin
    (_, _, log_ratio), by_date = over_dates(one_date, (start, model._initial_state(size), log_ratio), dates)
    weight = drivers.weight if pin is None else frozen(drivers.weight)
    return Paths._make((origin, start, *by_date, log_ratio, rises.hidden, weight))


def last_cash(description: Description, spots: Float[Array, "dates *assets paths"]) -> Callable[[Number], Array]:
    """Takes a contract that pays once through its dates. By path, what it pays at the end, given whether it was hit."""
    count, size = len(description.dates), spots.shape[-1]

    def flow(date: Date, state: PyTree, spot: Array, hit: Number) -> tuple[Array, PyTree]:
        reached = [measure >= level for measure, level in description.triggers(date, state, spot)]
        found = description.pay(date, state, spot, reached, hit)
        return jnp.asarray(found.cash, float), state if found.state is None else found.state

    def on(index: Number, last: bool, state: PyTree, spots: Array, hit: Number = False) -> tuple[Array, PyTree]:
        date = Date(index, description.dates[index], last)
        return jax.vmap(lambda state, spot: flow(date, state, spot, hit), -1, -1)(state, spots)

    state = jax.tree.map(lambda x: by_path(x, size), description.state)
    if count > 1:
        earlier = jnp.arange(count - 1), spots[:-1]
        state = jax.lax.scan(lambda state, date: (on(date[0], False, state, date[1])[1], None), state, earlier)[0]
    return lambda hit: on(count - 1, True, state, spots[-1], hit)[0]


def _pinned_arrival(arrival: jax.Array, pin: Pin, cash: Number) -> tuple[jax.Array, jax.Array]:
    """The arrival that keeps the spot after the drop pinned, and the log of its slope by the frozen `arrival`."""
    if cash is None:
        return arrival + pin.shift + pin.stretch * arrival, jnp.log1p(pin.stretch) + jnp.zeros_like(arrival)
    rest = jnp.exp(arrival) - frozen(cash)
    ruined = rest <= 0
    log_spot = jnp.log(jnp.where(ruined, 1.0, rest))
    moved = log_spot + pin.shift + pin.stretch * log_spot
    before = jnp.log(jnp.where(ruined, cash, jnp.exp(moved) + cash))
    return arrival + tangent_of(before), jnp.where(ruined, 0.0, moved - before + jnp.log1p(pin.stretch))
