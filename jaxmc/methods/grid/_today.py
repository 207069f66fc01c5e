"""From today's tables to the value at today's spot."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxmc.contracts._description import Date
from jaxmc.core._autodiff import frozen
from jaxmc.core._inputs import Number
from jaxmc.formulas._axes import polynomial_through
from jaxmc.formulas._scheme import Table
from jaxmc.methods.grid._rollback import Rollback, Values
from jaxmc.methods.grid._states import intervals_of
from jaxmc.methods.grid._timeline import Steps

_POINTS = 6
"""So many nodes give the value, and so gamma to fourth order."""


def _at_spot(grid: Rollback, values: Values, first: Steps) -> Float[Array, "books states"]:
    """A polynomial must not reach across a barrier or the exercise boundary."""
    axis, spot, frame = grid.axis, jnp.reshape(grid.model.spot, 1), first.frame(0)
    log_spots, place = frame.log_spots(axis.nodes), frozen(axis.place_of(frame.nodes(0.0)))

    def read(table: Table, stopped: Bool[Array, "states factors nodes"], log_spots: Array, cell: Array) -> Array:
        def of_row(row: Array, stopped: Array) -> Array:
            inside = stopped[cell] & stopped[cell + 1]
            bounds = (stopped != inside) & (axis.places <= axis.last)
            low = jnp.max(jnp.where(bounds & (axis.places <= cell), axis.places + inside, 0))
            high = jnp.min(jnp.where(bounds & (axis.places > cell), axis.places - inside, axis.last))
            near, weights = polynomial_through(grid.spots(log_spots), spot, cell, (low, high), _POINTS)
            return row[near[:, 0]] @ weights[:, 0]

        return jax.vmap(jax.vmap(of_row))(table, jnp.broadcast_to(stopped, table.shape))

    tables, cell, nowhere = values.tables, jnp.floor(place).astype(jnp.int32), jnp.zeros((1, 1, 1), bool)
    exercised = nowhere if values.exercised is None else values.exercised
    books = [read(tables[1], exercised, log_spots, cell)] if grid.knocks_in else []
    clear, stopped = tables[0], nowhere if grid.knocks_in else exercised
    if grid.is_lined:
        below, above, log_spots = grid.cut(log_spots, first.lines[0])
        # The spot may lie between a barrier and a node that counts as on it.
        cell += below[cell + 1].astype(jnp.int32) - above[cell]
        sides, (below, above) = (
            grid.on_lines(first, 0, tables[1] if books else None),
            (x[None, None] for x in (below, above)),
        )
        clear, stopped = (
            jnp.where(below, sides[..., :1], jnp.where(above, sides[..., 1:], clear)),
            stopped | below | above,
        )
        # Beyond a barrier the reading is not used, but must have derivatives.
        log_spots = jnp.where(below[0, 0, cell + 1] | above[0, 0, cell], frame.log_spots(axis.nodes), log_spots)
    found = jnp.stack([read(clear, stopped, log_spots, cell), *books])
    if grid.factor_axis is None:
        return found[..., 0]
    today, factors = grid.model._factor(0.0).today, grid.factors()
    where = grid.factor_axis.place_of(jnp.sqrt(frozen(today)))
    near, weights = polynomial_through(factors, jnp.reshape(today, 1), where, (0, grid.factor_axis.last), _POINTS)
    return found[..., near[:, 0]] @ weights[:, 0]


def value_today(grid: Rollback, values: Values, first: Steps, count: Number) -> Float[Array, ""]:
    """A date of today, and the barrier's check then, go by the spot itself. `count` of the dates are real."""
    description, spot, barrier = grid.description, grid.model.spot, grid.description.barrier
    hit = jnp.asarray(barrier is not None and barrier._hit_today(spot))
    book, dated = (hit & grid.knocks_in).astype(jnp.int32), description.dates[0] <= 0
    holding, state = _at_spot(grid, values, first)[book], jax.tree.map(lambda x: x[0], grid.graph.before(0))

    def flow_on(last: bool) -> tuple[Array, Array, Array]:
        date = Date(jnp.int32(0), description.dates[0], last)
        reached = [measure >= level for measure, level in description.triggers(date, state, spot)]
        flow, flags = description.pay(date, state, spot, reached, hit), intervals_of(description, date, state).reached
        interval = jnp.argmax(sum(map(jnp.equal, flags, reached), jnp.zeros(1, int)))
        return jnp.asarray(flow.cash, float), jnp.asarray(flow.ends, bool), interval

    value = flow_on(True)[0]
    if len(description.dates) > 1:
        (cash, ends, interval), later = flow_on(False), holding
        if grid.allowed is not None and description.right is not None:
            reward = grid.rewards(0, description.dates[0], jnp.reshape(spot, 1))[book, :, 0, 0]
            later = jnp.where(grid.allowed[0] & (description.right.sign * (reward - holding) > 0), reward, holding)
        slot = 0 if grid.graph.successors is None else grid.graph.successors[0, 0, interval]
        value = jnp.where(count > 1, cash + jnp.where(ends, 0.0, later[slot]), value)
    value = jnp.where(dated, value, holding[0])
    return value if barrier is None else barrier._paid_today(spot) + jnp.where(hit & (not grid.knocks_in), 0.0, value)
