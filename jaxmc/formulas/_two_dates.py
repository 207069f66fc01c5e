"""Calls (sign 1) and puts (sign -1) with a decision on one earlier date, after Geske (1979)."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxmc.core._autodiff import at_least, frozen
from jaxmc.core._bisection import crossing
from jaxmc.core._inputs import Number, epsilon
from jaxmc.formulas._bivariate import joint_cdf
from jaxmc.formulas._lognormal import Lognormal, affine_mean

_FARTHEST = 30.0
"""A critical spot that does not exist is put this far from the strike, in log terms."""


def _root(function: Callable[[Number], jax.Array], negative: Number, positive: Number) -> jax.Array:
    """A root by bisection, differentiated implicitly. Without one it is the constant `negative`."""

    def bisect(function: Callable[[Number], jax.Array], _: Number) -> jax.Array:
        return crossing(lambda point: function(point) > 0, negative, positive, 64)

    def divide(linear: Callable[[Number], jax.Array], value: Number) -> jax.Array:
        slope = linear(jnp.ones(()))
        return value / jnp.where(slope == 0, 1.0, slope)

    negative, positive = frozen((jnp.asarray(negative, float), jnp.asarray(positive, float)))
    exists = (function(negative) <= 0) & (function(positive) > 0)
    return jnp.where(exists, jax.lax.custom_root(function, positive, bisect, divide), negative)


class TwoDates(NamedTuple):
    """An option that expires at `maturity`, with a decision at `first`. Values are in money of the `time` given."""

    sign: float
    strike: Number
    first: Number
    maturity: Number
    rate: Number
    vol: Number
    dividend_yield: Number

    def _law(self, spot: Number, dt: Number) -> Lognormal:
        spread = jnp.sqrt(at_least(self.vol**2 * dt, epsilon() ** 2))
        return Lognormal(spot * jnp.exp((self.rate - self.dividend_yield) * dt), spread)

    def _beyond(self, level: Number, spot: Number, dt: Number) -> jax.Array:
        """The value of `sign * (spot - strike)`, paid after `dt` if the spot is then beyond `level`."""
        band = (level, None) if self.sign > 0 else (None, level)
        mean = affine_mean(self._law(spot, dt), self.sign, -self.sign * self.strike, *band)
        return jnp.exp(-self.rate * dt) * mean

    def european(self, time: Number, spot: Number) -> jax.Array:
        return self._beyond(self.strike, spot, self.maturity - time)

    def european_if_beyond(self, level: Number, time: Number, spot: Number) -> jax.Array:
        """The European option, cancelled unless the spot at `first` is beyond `level` on the option's side."""
        early, late = self._law(spot, self.first - time), self._law(spot, self.maturity - time)
        x, y = jnp.broadcast_arrays(-early.score(level), -late.score(self.strike))
        correlation = jnp.minimum(early.spread / late.spread, 1.0)
        scores = jnp.stack([x + early.spread, x]), jnp.stack([y + late.spread, y])
        shares, cash = joint_cdf(self.sign * scores[0], self.sign * scores[1], correlation)
        return self.sign * jnp.exp(-self.rate * (self.maturity - time)) * (late.forward * shares - self.strike * cash)

    def _at_depth(self, depth: Number) -> jax.Array:
        return self.strike * jnp.exp(self.sign * depth)

    def exercise_band(self) -> jax.Array:
        """The near and far ends of the spots at which exercise at `first` beats holding; equal if there are none.

        By parity the advantage is a carry term less the opposite option, which is concave: it has at most two roots.
        """
        dt = self.maturity - self.first

        def advantage(depth: Number) -> jax.Array:
            spot = self._at_depth(depth)
            carry = self.strike * jnp.expm1(-self.rate * dt) - spot * jnp.expm1(-self.dividend_yield * dt)
            return self.sign * carry - self._replace(sign=-self.sign).european(self.first, spot)

        depths = jnp.geomspace(1e-6, _FARTHEST, 1024)
        scan = frozen(advantage(depths))
        best = depths[jnp.argmax(scan / jnp.maximum(frozen(self._at_depth(depths) / self.strike), 1))]
        ends = jax.vmap(lambda outside: _root(advantage, outside, best))(jnp.array([0.0, _FARTHEST]))
        return self._at_depth(jnp.where(scan.max() > 0, ends, _FARTHEST))

    def held_leg(self, band: jax.Array, time: Number, spot: Number) -> jax.Array:
        """The payoff at maturity, on paths that are outside `band` at `first`."""
        near, far = jax.vmap(lambda level: self.european_if_beyond(level, time, spot))(band)
        return self.european(time, spot) - (near - far)

    def exercised_leg(self, band: jax.Array, time: Number, spot: Number) -> jax.Array:
        """The payoff at `first`, on paths that are inside `band` then."""
        near, far = jax.vmap(lambda level: self._beyond(level, spot, self.first - time))(band)
        return near - far

    def compound(self, outer_sign: float, outer_strike: Number, spot: Number) -> jax.Array:
        """The right to buy (1) or sell (-1) the European option for `outer_strike` at `first`."""

        def surplus(depth: Number) -> jax.Array:
            return self.european(self.first, self._at_depth(depth)) - outer_strike

        bought = surplus(_FARTHEST) > 0
        level = self._at_depth(jnp.where(bought, _root(surplus, -_FARTHEST, _FARTHEST), _FARTHEST))
        band = (level, None) if self.sign > 0 else (None, level)
        cost = outer_strike * jnp.exp(-self.rate * self.first)
        call = self.european_if_beyond(level, 0.0, spot) - affine_mean(self._law(spot, self.first), None, cost, *band)
        return call if outer_sign > 0 else call - self.european(0.0, spot) + cost
