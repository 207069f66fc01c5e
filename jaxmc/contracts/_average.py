"""Equally weighted averages of spots."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxmc.contracts._description import WORTHLESS
from jaxmc.core._inputs import Number


class Average(NamedTuple):
    """Of the `past` fixings and as many more as are `left`. A total is the average so far, or the logarithm of a
    geometric one."""

    geometric: bool
    past: Float[Array, "fixings ..."]
    left: int

    @property
    def weight(self) -> float:
        return 1 / (len(self.past) + self.left)

    def term(self, spots: Number) -> Array:
        """What a fixing adds to the total."""
        return self.weight * (jnp.log(spots) if self.geometric else jnp.asarray(spots))

    def total_today(self) -> Array:
        return self.term(self.past).sum(axis=0)

    def added(self, total: Array, spot: Array, since_today: Number) -> Array:
        """The total after one more fixing, when there have been so many `since_today`."""
        if not self.geometric:
            return total + self.term(spot)
        # A fixing that is worthless beside the average so far takes the whole average to zero.
        done = jnp.asarray(len(self.past) + since_today, float)
        ruined = (done > 0) & (done * (self.term(spot) - self.term(WORTHLESS)) < total)
        return total + jnp.where(ruined, jnp.log(WORTHLESS), self.term(spot))

    def value(self, total: Array) -> Array:
        return jnp.exp(total) if self.geometric else total
