"""What all paths share on each step of a grid, as columns: first for its own steps, then for the coarse level's."""

import enum
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxmc.contracts._description import Description
from jaxmc.core._autodiff import frozen
from jaxmc.core._inputs import coincide, tiniest
from jaxmc.methods.paths._grid import Grid
from jaxmc.methods.paths._survival import Watch, watch_of
from jaxmc.models._dividends import cash_on
from jaxmc.models._model import Model, Span

_SHORTEST_HORIZON = 1 / 16
"""A likelihood ratio grows as its time shrinks, so tangents are absorbed over at least this share of the variance."""

_SPARE = 1 / 6
"""The pace of absorbing is set for a horizon this much longer, since the last of a tangent costs vega the most noise.
Tuned on delta and the vegas by quote of two-asset notes, under a mild and a steep skew."""


class Ending(enum.IntEnum):
    """What a step ends on."""

    NOTHING = 0
    DIVIDEND = 1
    DATE = 2
    LAST_DATE = 3


class StepTable(NamedTuple):
    """`rows` are those of the grid on which it and the next step start. `date` is the index of the contract's date, if
    the step ends on one, and `dividend` the cash paid then.

    `absorbed` is the share of the paths' tangents that the step moves into a likelihood ratio, or
    `wholly_absorbed` if none may reach the first date. A hit of a barrier on the way is paid at `hit_discount`.
    `drop` marks the step of a proportional dividend.
    """

    span: Span
    rows: Int[Array, "steps 2"]
    ending: Int[Array, " steps"]
    date: Int[Array, " steps"]
    discount: Float[Array, " steps"]
    dividend: Float[Array, "steps ..."] | None = None
    absorbed: Float[Array, " steps"] | None = None
    wholly_absorbed: Float[Array, " steps"] | None = None
    watch: Watch | None = None
    hit_discount: Float[Array, " steps"] | None = None
    drop: Bool[Array, " steps"] | None = None


def first_date_row(grid: Grid) -> Int[Array, ""]:
    """The row of the first of the contract's dates that lies after today."""
    return grid.observed[jnp.argmax(grid.times[grid.observed] > grid.today)]


def _absorbed(model: Model, grid: Grid, ends: np.ndarray, strides: np.ndarray) -> tuple[Array, Array]:
    """Tangents go in step with the variance (Fournié and others 1999), and are gone two steps before the first date.

    Else they would reach a trigger, over whose short step slopes are noisy. Unless they must go wholly, a little is
    left, and an early date is passed.
    """
    clock = jax.vmap(frozen(model)._moment, (None, 0))(2.0, frozen(jnp.append(grid.today, grid.times)))
    before, after, horizon = (
        clock[jnp.maximum(row + 1, 0)] for row in (ends - strides, ends, first_date_row(grid) - 2 * strides)
    )

    def shares(horizon: Array, spare: float, later: float) -> Array:
        share = jnp.minimum((after - before) / jnp.maximum((1 + spare) * horizon - before, tiniest()), 1.0)
        return jnp.where(before < horizon, share, later)

    longer = jnp.maximum(horizon, _SHORTEST_HORIZON * clock[-1])
    return shares(longer, _SPARE, 0.0), shares(horizon, 0.0, 1.0)


def step_table(description: Description, model: Model, grid: Grid, absorbs: bool) -> StepTable:
    rows = np.arange(len(grid.times))
    ends = np.append(rows, rows[1::2]) if grid.halved else rows
    strides = 1 + (np.arange(len(ends)) >= len(rows))
    edges = jnp.append(grid.today, grid.times)
    before, times, date = edges[ends + 1 - strides], edges[ends + 1], grid.indices()[ends]
    dt = jnp.where(coincide(before, times), 0.0, times - before)
    discount = jax.vmap(model._discount, (0, None))
    ending = jnp.where(ends == grid.rows - 1, Ending.LAST_DATE, jnp.where(date >= 0, Ending.DATE, Ending.NOTHING))
    spanned = jnp.asarray(np.stack([ends + 1 - strides, ends + 1], axis=1), jnp.int32)
    table = StepTable(
        jax.vmap(model._span)(times - dt, times), spanned, ending, jnp.maximum(date, 0), discount(times, grid.today)
    )
    if model._pays_cash:
        dividends = model._dividends()
        due = coincide(times[:, None], dividends[None, :, 0]).any(axis=1) & (dt > 0)
        cash = jax.vmap(lambda time, due: jnp.where(due, cash_on(dividends, time), 0.0))(times, due)
        table = table._replace(dividend=cash, ending=jnp.maximum(ending, due * Ending.DIVIDEND))
    if absorbs:
        partly, wholly = _absorbed(model, grid, ends, strides)
        table = table._replace(absorbed=partly, wholly_absorbed=wholly)
    if description.barrier is not None:
        watch = watch_of(description.barrier, before, times, frozen(jnp.mean(model.spot)))
        drop = jnp.broadcast_to(model._drops_within(times - dt, times), len(times))
        table = table._replace(watch=watch, hit_discount=discount(times - dt / 2, grid.today), drop=drop)
    return table._replace(ending=table.ending.astype(jnp.int32), date=table.date.astype(jnp.int32))
