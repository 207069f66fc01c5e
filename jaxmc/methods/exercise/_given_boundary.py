"""The value of exercise beyond a given boundary, as a smooth function of its levels.

A path's value jumps as the boundary passes it, so paths alone have no gradient by it. Tables do.
"""

import jax
from jaxtyping import Array, Float

from jaxmc.core._autodiff import frozen, tangent_of
from jaxmc.methods.exact._market import DeflatedMarket
from jaxmc.methods.exact._schedule import Schedule
from jaxmc.methods.exact._tables import value_tables


def boundary_tangent(market: DeflatedMarket, schedule: Schedule, levels: Float[Array, " dates"]) -> Float[Array, ""]:
    """Zero, with the value's first derivatives by the `levels`."""
    market, schedule = market.detached(), frozen(schedule)
    market = market._replace(model=market.model._with_some_vol(), lead=0.0)
    slopes = jax.grad(lambda levels: schedule.blend @ value_tables(market, schedule, boundary=levels).today)
    return slopes(frozen(levels)) @ tangent_of(levels)
