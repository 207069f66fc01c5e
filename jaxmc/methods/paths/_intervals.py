"""The normal steps that the general engine takes: from date to date where it can, and else along the grid."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxmc.core._autodiff import inverse_root, safe_sqrt, stored
from jaxmc.core._inputs import Number, coincide
from jaxmc.core._loops import over_dates
from jaxmc.methods.paths._common_move import Factors, Summed
from jaxmc.methods.paths._grid import Grid
from jaxmc.models._dividends import cash_on, waits_between
from jaxmc.models._model import Drivers, Model


class Leg(NamedTuple):
    """The law of the log spots' change up to `time`, and independent `normals` for it. `carry` is the log growth of
    the forward, `hidden` the model's state at the end, and `dividend` the cash that is paid there. If the leg
    is `summed`, its one row of normals is for the common move. `taken` is zero by path; its derivatives are taken out
    of the paths' arrival, and put into a likelihood ratio."""

    time: Number
    mean: Float[Array, "assets columns"]
    variance: Float[Array, "assets columns"]
    diffusion: Float[Array, "assets columns"]
    carry: Float[Array, "assets 1"]
    normals: Float[Array, "assets paths"]
    hidden: Any
    dividend: Number = 0.0
    watch: Any = None
    summed: Summed | None = None
    taken: Number = None


class Interval(NamedTuple):
    """It ends on the contract's date number `index`, or on none if that is -1. Either its `leg` is known in advance,
    or `step` holds its length and the rises of the model's hidden drivers. Unless it ends on a date or `moves`, it is
    passed over."""

    time: Number
    index: Number
    leg: Leg | None
    step: tuple[Number, Any, Float[Array, "assets paths"], Any] | None
    moves: Number = None


def sums_common_moves(model: Model, watched: bool) -> bool:
    """Whether several assets with random vols go from date to date by the sum of their steps' common moves.

    That of one short step can be next to nothing, which would make derivatives through a trigger wild.
    """
    return model._random_vols and model._scale_free and not watched


def is_stepwise(model: Model, watched: bool) -> bool:
    """Whether the grid's steps must be taken one by one, since their sum between two dates is not normal or not all."""
    uneven = jnp.ndim(model.spot) > 0 and not model._steady_vols and not sums_common_moves(model, watched)
    return watched or (model._pays_cash and model._exact_steps) or not model._scale_free or uneven


def _columns(value: Number, assets: int) -> Array:
    value = jnp.asarray(value, float)
    return jnp.broadcast_to(value.reshape(-1, 1), (assets, 1)) if value.ndim < 2 else value


def leg_of(model: Model, interval: Interval, spots: Array, state: Any) -> Leg:
    if interval.step is None:
        assert interval.leg is not None
        return interval.leg
    (wait, hidden, normals, watch), time = interval.step, interval.time
    step = model._step(state, spots, time - wait, time, hidden)
    law = (_columns(x, len(spots)) for x in (*stored(step[:3]), model._carry(time - wait, time)))
    dividend = jnp.where(wait > 0, cash_on(model._dividends(), time), 0.0)
    return Leg._make((time, *law, normals, step.state, dividend, watch, None, None))


def steps_of(times: Array, today: Number, indices: Array, drivers: Drivers, watch: Any) -> Interval:
    ticks, rises, hidden = jax.tree.map(lambda rows: jnp.diff(rows, axis=0, prepend=0.0), tuple(drivers[:3]))
    normals = rises * inverse_root(jnp.where(ticks > 0, ticks, 1.0))[:, None]
    waits = waits_between(times, today)
    return Interval(times, indices, None, (waits, hidden, normals, watch), waits > 0)


def intervals_of(
    model: Model, grid: Grid, drivers: Drivers, stepwise: bool, watch: Any, factors: Factors | None
) -> Interval:
    """A row for each."""
    count, (_, assets, size) = len(grid.observed), drivers.brownian.shape
    steps = steps_of(grid.times, grid.today, grid.indices(), drivers, watch)
    if stepwise:
        return steps
    sums_moves = factors is not None and model._random_vols

    def one(state: Any, interval: Interval) -> tuple[Any, Leg]:
        leg = leg_of(model, interval, jnp.ones((assets, size)), state)
        summed = Summed.of(leg.variance, leg.normals, factors) if factors and sums_moves else None
        return leg.hidden, leg._replace(summed=summed)

    def parts(leg: Leg) -> tuple[Any, ...]:
        return leg.mean, leg.variance, leg.carry, leg.summed or safe_sqrt(leg.variance) * leg.normals

    def gathering(carry: tuple[Any, Any], given: tuple[Interval, Array]) -> tuple[Any, Any]:
        """Adds a step to those since the last date."""
        state, leg = one(carry[0], given[0])
        sums = jax.tree.map(lambda sum, part: jnp.where(given[1], 0.0, sum) + part, carry[1], parts(leg))
        return (state, sums), (sums, state, leg.dividend)

    first, stops = model._initial_state(size), steps.index >= 0
    if len(grid.times) == count and not sums_moves:
        return Interval(grid.times, jnp.arange(count), over_dates(one, first, steps)[1], None)
    if model._pays_cash:
        due = coincide(grid.times[:, None], model._dividends()[None, :, 0]).any(axis=1)
        stops |= due & steps.moves
    like = jax.eval_shape(lambda: parts(one(first, jax.tree.map(lambda rows: rows[0], steps))[1]))
    by_step = over_dates(gathering, (first, jax.tree.map(jnp.zeros_like, like)), (steps, jnp.roll(stops, 1)))[1]
    # With cash dividends, a leg may end on any step. Those that end none are passed over.
    kept = slice(None) if model._pays_cash else grid.observed
    (mean, variance, carry, noise), hidden, dividend = jax.tree.map(lambda rows: rows[kept], by_step)
    if model._pays_cash:
        variance = jnp.where(stops[:, None, None], variance, 0.0)
    if sums_moves:
        normals, summed = (
            (noise.noise * inverse_root(jnp.where(noise.variance > 0, noise.variance, 1.0)))[:, None],
            noise,
        )
    else:
        normals, summed = noise * inverse_root(jnp.where(variance > 0, variance, 1.0)), None
    legs = Leg(grid.times[kept], mean, variance, variance, carry, normals, hidden, dividend, None, summed)
    return Interval(legs.time, steps.index[kept], legs, None, stops[kept])
