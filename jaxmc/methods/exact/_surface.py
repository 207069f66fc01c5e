"""The value of an early-exercise option at any time and spot, which is what a knock-in delivers at its hit."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxmc.core._autodiff import frozen, safe_sqrt, tangent_of
from jaxmc.core._inputs import Number, epsilon, replaced
from jaxmc.formulas._normal import quantile
from jaxmc.methods.exact._kinks import pinning
from jaxmc.methods.exact._market import DeflatedMarket
from jaxmc.methods.exact._pasting import Pasting, pasting
from jaxmc.methods.exact._schedule import schedule_of
from jaxmc.methods.exact._tables import NODES, grid, interpolate, value_tables
from jaxmc.models import BlackScholes

_STRATA = 8


class ValueSurface(NamedTuple):
    """By date and node, deflated and less the anchor: the value of `holding` on, and the `value` with the right to
    exercise then. `doubt` is an estimate of the error in both. `pasted` is for an American option received today."""

    option: Any
    market: DeflatedMarket
    times: jax.Array
    holding: jax.Array
    value: jax.Array
    doubt: jax.Array
    pasted: Pasting | None

    def _lookup(self, table: jax.Array, index: jax.Array, brownian: jax.Array) -> jax.Array:
        return interpolate(table.reshape(1, -1), self.market.position(self.times[index], brownian), index * NODES)[0]

    def _next_date(self, time: Number) -> jax.Array:
        earlier = frozen(time) * (1 - 4 * epsilon())
        return jnp.minimum(jnp.searchsorted(self.times, earlier).astype(jnp.int32), len(self.times) - 1)

    def _undeflated(self, time: Number, brownian: Number, amount: Number) -> jax.Array:
        return amount * self.market.model._discount(time) / self.market.deflator(time, brownian)

    def _waiting(self, time: jax.Array, brownian: jax.Array, uniform: Number) -> jax.Array:
        """An unbiased estimate from stratified draws of the spot on the next exercise date."""
        index = self._next_date(time)
        strata = (
            jnp.arange(_STRATA, dtype=float).reshape(-1, *[1] * time.ndim) + jnp.broadcast_to(uniform, time.shape)[None]
        )
        later = brownian[None] + safe_sqrt(self.times[index] - time)[None] * quantile(strata / _STRATA)
        return self._lookup(self.value, index[None], later).mean(axis=0)

    def at(self, time: Number, spot: Number, uniform: Number) -> jax.Array:
        """Today's value of receiving the option at `time`, with the asset at `spot`."""
        time, spot, _ = jnp.broadcast_arrays(jnp.asarray(time, float), spot, uniform)
        market, brownian = self.market, self.market.brownian_at(time, spot)
        anchor, amount = market.anchor(time, spot), self._waiting(time, brownian, uniform)
        if self.option._style.american:
            right = jnp.maximum(self._next_date(time), 1)
            length = self.times[right] - self.times[right - 1]
            share = (time - self.times[right - 1]) / jnp.where(length > 0, length, 1.0)
            held = (1 - share) * self._lookup(self.holding, right - 1, brownian) + share * self._lookup(
                self.holding, right, brownian
            )
            taken = market.deflator(time, brownian) * (market.paid(spot) - anchor)
            amount = jnp.where(time >= self.option.start, jnp.where(taken > held, taken, held), amount)
        return market.model._discount(time) * anchor + self._undeflated(time, brownian, amount)

    def today(self, spot: Number, uniform: Number) -> jax.Array:
        """The value if the barrier is hit already, at the model's own `spot`."""
        value, paid = self.at(0.0, spot, uniform), self.market.paid(spot)
        if self.pasted is None:
            return value
        value = self.pasted.applied(value, 0.0)[0]
        return jnp.where((self.pasted.share > 0) & (value < paid), paid + self.pasted.doubt, value)

    def taken_today(self, spot: Number) -> jax.Array:
        """The payoff if the option, received now, is exercised at once; else zero."""
        paid = self.market.paid(spot)
        at_once = (self.times[0] <= 0) & (self.today(spot, 0.5) <= paid * (1 + 1e-9))
        return jnp.where(at_once, paid, 0.0)

    def error(self, time: jax.Array, spot: jax.Array) -> jax.Array:
        """Twice the typical error at these points, leaving out those that no path reaches.

        It has two parts: that of the extrapolation, and that of the straight lines between dates.
        """
        brownian, index = self.market.brownian_at(time, spot), self._next_date(time)
        errors = jnp.abs(self._lookup(self.doubt, index, brownian))
        if self.option._style.american:
            middle = jnp.clip(index - 1, 1, len(self.times) - 2)
            before, at, after = (self._lookup(self.holding, middle + step, brownian) for step in (-1, 0, 1))
            errors += jnp.abs(before - 2 * at + after) / 12
        errors = self._undeflated(time, brownian, errors)
        return frozen(2 * jnp.mean(jnp.where(brownian**2 <= 16 * time, errors, 0.0)))


def surface_of(knock_in: Any, model: BlackScholes, dates: int) -> ValueSurface:
    """The tables stay put when the spot moves, so that delta and gamma come from the walk alone."""
    option, moved = knock_in.option, tangent_of(jnp.log(model.spot))
    schedule, payoff = schedule_of(option, model, dates, 3, "even"), option.payoff
    model, pins = replaced(model, spot=frozen(model.spot)), pinning(option, model)
    market = DeflatedMarket(
        model, payoff, option.maturity, payoff._growth(), option.maturity / 8, payoff._exact_mean, *pins
    )
    # Exercise today counts too, since the hit may be today.
    schedule = schedule._replace(allowed=schedule.allowed.at[0].set(True))
    tables, every = value_tables(market, schedule), slice(None, None, 2 ** (len(schedule.blend) - 1))
    holding, value = tables.holding[every], (tables.holding - tables.shortfall + tables.curvature)[every]
    blended = [jnp.einsum("l,dln->dn", schedule.blend, table) for table in (holding, value)]
    # Values are extrapolated before the choice to exercise, except on the last date, which has no holding on.
    holding_on = blended[0].at[-1].set(blended[1][-1])
    pasted = None
    if option._style.american:
        pasted = pasting(market, schedule, tables.holding[0], knock_in, place=moved / market.vol)
        first = market.reward(option.start, market.brownian(option.start, grid()))
        blended[1] = blended[1].at[0].set(jnp.where(first > holding_on[0], first, holding_on[0]))
    doubt = jnp.einsum("l,dln->dn", schedule.check, holding)
    return ValueSurface(option, market, schedule.times[every], holding_on, blended[1], doubt, pasted)
