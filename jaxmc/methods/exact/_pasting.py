"""An American value beside today's exercise boundary.

Within a few steps' deviations of the boundary, the error of exercising on dates is no smooth function of the step.
Extrapolation then leaves little in the value, but its second derivatives are wrong by their own size. So the time
value is read from the tables farther out, and continued to where it and its slope vanish. There its curvature is known
from the Black-Scholes equation, which fixes the place.

Distances are in deviations of the coarsest level's first step, outwards from the finest level's boundary.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmc.contracts._struck import Vanilla
from jaxmc.core._autodiff import frozen, undefined
from jaxmc.core._bisection import crossing
from jaxmc.core._inputs import Number, epsilon
from jaxmc.methods.exact._market import DeflatedMarket
from jaxmc.methods.exact._schedule import Schedule
from jaxmc.methods.exact._tables import grid, interpolate

_READ = 3.0
"""The tables are read at this distance, and at one and two more."""

_MARGIN = 2.0
"""Today's table has this deviation, so that the readings stay clear of its ends."""

_LAYER = 1.5
"""The boundary lies within this distance, and plain extrapolation is at its worst there."""

_AGREEMENT = 0.25
"""A line and a parabola through the readings must place the boundary this close together."""

_CURVED = np.array([True, False, True])
"""Three fits run side by side: the one that counts, one by a line, and one to readings from a level fewer."""


def _first_step(market: DeflatedMarket, schedule: Schedule) -> Array:
    first = schedule.times[jnp.argmax(schedule.allowed[:, -1] & (schedule.times > 0))]
    return frozen(jnp.sqrt(market.clock(first)))


def with_margin(market: DeflatedMarket, schedule: Schedule) -> DeflatedMarket:
    """With tables that span enough spots today, if there is any at which exercise could pay."""
    detached = market.detached()
    places = jnp.sqrt(detached.maturity) * grid(65)
    pays = (_loss(detached, detached.payoff, places) > 0) & (detached.paid(detached.spot(0.0, places)) > 0)
    margin = (_MARGIN * _first_step(market, schedule)) ** 2
    return market._replace(margin=jnp.where(schedule.now & pays.any(), margin, 0.0))


class Pasting(NamedTuple):
    """A `value` and its signed `error`, whose `share` of the price falls to zero away from the boundary. In the
    exercise region the value is below the payoff.

    `doubt` is zero. It has no second derivatives if the spot is beside a boundary that cannot be placed, or so close to
    one that its side is not known.
    """

    share: Array
    value: Array
    error: Array
    doubt: Array

    def applied(self, values: Array, error: Number) -> tuple[Array, Array]:
        rest = 1 - self.share
        return rest * values + self.share * self.value + self.doubt, rest * error + self.share * self.error


def _loss(market: DeflatedMarket, payoff: Callable[[Array], Array], brownian: Array) -> Array:
    """What waiting loses in the exercise region, per unit of the clock: half the time value's curvature at its edge."""
    now: Any = market.model._at(0.0)

    def with_slope(spot: Array) -> tuple[Array, Array]:
        return jax.jvp(payoff, (spot,), (spot,))

    spot = market.spot(0.0, brownian)
    (paid, slope), (_, bend) = jax.jvp(with_slope, (spot,), (spot,))
    yearly = now.rate * paid - now._drift() * slope - now.vol**2 / 2 * bend
    return yearly if market.model._constant else yearly * market.vol**2 / jnp.maximum(now.vol**2, epsilon())


def _continued(readings: Float[Array, "3 fits"], edges: Float[Array, " fits"], place: Number) -> Array:
    """The time value at `place`, over its squared distance from the edge. Its logarithm is nearly straight."""
    first, second, third = (jnp.log(x / (_READ + index - edges) ** 2) for index, x in enumerate(readings))
    ahead = place - _READ
    bend = jnp.where(_CURVED, ahead * (ahead - 1) / 2 * (first - 2 * second + third), 0.0)
    return jnp.exp(first + ahead * (second - first) + bend)


def _roots(rising: Callable[[Array], Array]) -> Float[Array, " fits"]:
    """By bisection, between -2 and 2."""

    def halved(function: Callable[[Array], Array], first: Array) -> Array:
        return crossing(lambda edges: ~(function(edges) < 0), first - 2, first + 2, 44)

    def divided(linear: Callable[[Array], Array], change: Array) -> Array:
        slope = linear(jnp.ones_like(change))
        return change / jnp.where(slope > 0, slope, jnp.inf)

    return jax.lax.custom_root(rising, jnp.zeros(len(_CURVED)), halved, divided)


def pasting(
    market: DeflatedMarket,
    schedule: Schedule,
    holding: Float[Array, "levels nodes"],
    contract: Any,
    *,
    place: Number = 0.0,
    start: Number = 0.0,
) -> Pasting:
    """From today's tables of a market `with_margin`, for an American option or a barrier on one.

    The spot's Brownian motion is zero. If that has derivatives, they are in `place` where the tables stay put, and in
    `start` where `value_tables` was given them.
    """
    detached, step, nodes = market.detached(), _first_step(market, schedule), holding.shape[1]

    def is_live(brownian: Array) -> Array:
        spots = detached.spot(0.0, brownian)
        if contract._style.knocks_out:
            return ~jax.vmap(frozen(contract)._hit_today)(spots)
        held = frozen(contract)._hit_today(detached.model.spot) if contract._style.knocks_in else True
        return jnp.full(len(spots), held)

    places, middle = detached.brownian(0.0, grid(nodes)), nodes // 2
    advantage = detached.reward(0.0, places) - frozen(holding[0]) - 64 * epsilon() * detached.size()
    exercised, live = (advantage > 0) & (detached.paid(detached.spot(0.0, places)) > 0), is_live(places)
    distances = jnp.where((exercised[:-1] != exercised[1:]) & live[:-1] & live[1:], jnp.abs(places[:-1]), jnp.inf)
    cell, open_today = jnp.argmin(distances), schedule.now & live[middle]
    near = open_today & (distances[cell] < (_READ + 1.5) * step) & ~detached.model._is_certain(detached.maturity)
    within = jnp.clip(jnp.nan_to_num(advantage[cell] / (advantage[cell] - advantage[cell + 1])), 0, 1)
    origin = jnp.where(near, places[cell] + within * (places[1] - places[0]), 0.0)
    unit = jnp.where(near, jnp.where(exercised[cell], step, -step), 1e-3)
    read, here = origin + unit * (_READ + jnp.arange(3.0)), (place - origin) / unit

    def payoff(spot: Array) -> Array:
        """The readings may lie beyond the strike."""
        own: Any = market.payoff
        return own._sign * (spot - own.strike) if isinstance(own, Vanilla) else own(spot)

    weights = jnp.stack([schedule.blend, schedule.blend, schedule.blend - schedule.check])
    tabled, spots = interpolate(holding, market.position(0.0, read), nodes=nodes), market.spot(0.0, read + start)
    readings = (weights @ tabled).T / market.deflator(0.0, read + start)[:, None]
    readings += (market.anchor(0.0, spots) - payoff(spots))[:, None]
    positive = near & jnp.all(readings > 0)
    readings = jnp.where(positive, readings, 1.0)
    edges = _roots(lambda x: _continued(readings, x, x) - unit**2 * _loss(market, payoff, origin + unit * x + start))
    premium, by_line, by_fewer = (here - edges) ** 2 * _continued(readings, edges, here)

    edge, spread = frozen((edges[0], jnp.abs(edges[0] - edges[1])))
    smooth = positive & (jnp.abs(edge) < _LAYER) & (spread < _AGREEMENT) & is_live(read).all()
    beside = near & (jnp.abs(here) < _LAYER)
    inside = jnp.where(smooth, here <= edge, open_today & exercised[middle] & ~beside)
    outside, paid = smooth & ~inside, payoff(market.spot(0.0, place + start))
    unsure = jnp.where(smooth, jnp.abs(here - edge) < spread / 2, beside)
    return Pasting(
        jnp.where(inside, 1.0, jnp.where(smooth, jnp.clip(_READ + 1 - frozen(here), 0, 1), 0.0)),
        jnp.where(outside, paid + premium, frozen(jnp.where(inside, paid / 2, 0.0))),
        jnp.where(outside, 2 * premium - by_line - by_fewer, 0.0),
        undefined(unsure.astype(float), holding[0, middle] + place, 2),
    )
