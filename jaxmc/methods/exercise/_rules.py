"""Exercise rules. They are stated in terms of the spot, so a rule fitted under one model can be used under another."""

import abc

import equinox as eqx
import jax
import jax.numpy as jnp

from jaxmc.core._bisection import crossing
from jaxmc.core._inputs import Number, epsilon
from jaxmc.methods.exact._market import DeflatedMarket
from jaxmc.methods.exact._tables import NODES, grid, interpolate


class ExerciseRule(eqx.Module):
    """`regret` is one row of what a fitted rule is thought to lose, by level."""

    times: jax.Array
    regret: jax.Array | None = eqx.field(default=None, kw_only=True)

    @abc.abstractmethod
    def exercises(self, index: jax.Array, market: DeflatedMarket, brownian: jax.Array) -> jax.Array:
        """By level and path, whether to exercise on date `index` if the option is in the money."""

    @abc.abstractmethod
    def band(self, market: DeflatedMarket, sign: float) -> tuple[jax.Array, jax.Array]:
        """By date and level, the ends of the exercise region nearest to the strike and farthest from it.

        NaN means that there is no region, and a far end of zero or infinity that no end was found.
        """


def no_far_end(near: jax.Array, sign: float) -> jax.Array:
    return jnp.where(jnp.isnan(near), jnp.nan, jnp.inf if sign > 0 else 0.0)


class Threshold(ExerciseRule):
    """Exercise at or beyond `levels`, which hold a row per date."""

    levels: jax.Array
    sign: float = eqx.field(static=True)

    def exercises(self, index: jax.Array, market: DeflatedMarket, brownian: jax.Array) -> jax.Array:
        return self.sign * (market.spot(self.times[index], brownian)[None] - self.levels[index][:, None]) >= 0

    def band(self, market: DeflatedMarket, sign: float) -> tuple[jax.Array, jax.Array]:
        return self.levels, no_far_end(self.levels, sign)


class Continuation(ExerciseRule):
    """Exercise where the payoff beats `values`: tables by date and level over log spots `centres + widths * grid()`."""

    centres: jax.Array
    widths: jax.Array
    values: jax.Array

    def exercises(self, index: jax.Array, market: DeflatedMarket, brownian: jax.Array) -> jax.Array:
        time = self.times[index]
        position = (market.log_centre(time) - self.centres[index] + market.vol * brownian) / self.widths[index]
        return market.paid(market.spot(time, brownian))[None] > interpolate(self.values[index], position)

    def band(self, market: DeflatedMarket, sign: float) -> tuple[jax.Array, jax.Array]:
        def one(centre: Number, width: Number, table: jax.Array) -> tuple[jax.Array, jax.Array]:
            def exercised(depth: jax.Array) -> jax.Array:
                paid = market.paid(jnp.exp(centre + width * sign * depth))
                # Where the two agree to rounding, as they can deep in the money, holding is as good.
                return (paid > 0) & (paid * (1 - 64 * epsilon()) > interpolate(table[None], sign * depth)[0])

            depths = grid()[edge:-edge]
            inside = exercised(depths)
            first, final = jnp.argmax(inside), len(depths) - 1 - jnp.argmax(inside[::-1])
            outside = depths[jnp.clip(jnp.array([first - 1, final + 1]), 0, len(depths) - 1)]
            ends = crossing(lambda depth: ~exercised(depth), depths[jnp.array([first, final])], outside, 30)
            near, far = jnp.where(inside.any(), jnp.exp(centre + width * sign * ends), jnp.nan)
            return near, jnp.where(inside[-1], no_far_end(near, sign), far)

        # The outer nodes feel the mirror at the table's edge.
        edge = NODES // 8
        return jax.vmap(jax.vmap(one, (None, None, 0)))(self.centres, self.widths, self.values)
