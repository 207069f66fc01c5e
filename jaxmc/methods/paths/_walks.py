"""The general engine's one loop over the steps of a grid, whose count and level are data."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from jaxmc.core._autodiff import frozen
from jaxmc.core._inputs import Number
from jaxmc.core._loops import Read, Turn, branch, loop
from jaxmc.methods.paths._engine import Engine, Period, Position
from jaxmc.methods.paths._legs import Gathered, leg_of, rises_between
from jaxmc.methods.paths._step_table import Ending, StepTable, first_date_row
from jaxmc.models._model import Drivers


class Walker(NamedTuple):
    """`gathered` holds the steps since the position, where the engine takes their sum as one leg."""

    position: Position
    period: Period
    gathered: Gathered | None = None


def _only_dates(engine: Engine) -> bool:
    return len(engine.grid.times) == len(engine.description.dates)


def _gathered(engine: Engine, leg: PyTree) -> Gathered:
    return Gathered.of(leg, engine.factors if engine.model._regularity.random_vols else None)


def walker_at(engine: Engine, position: Position, period: Period, drivers: Drivers) -> Walker:
    """Only the shapes of the `drivers` count."""
    if engine.stepwise or (_only_dates(engine) and not engine.model._regularity.random_vols):
        return Walker(position, period)

    def first() -> Gathered:
        span, rises = jax.tree.map(lambda rows: rows[0], (engine.steps.span, Drivers(*drivers[:3], None)))
        return _gathered(engine, leg_of(engine.model, position.hidden, position.log_spot, span, rises)[0])

    return Walker(position, period, jax.tree.map(jnp.zeros_like, jax.eval_shape(first)))


def stepped(engine: Engine, walker: Walker, step: StepTable, rises: Drivers, dated: bool = True) -> Walker:
    """One step. Unless it may be `dated`, it ends on none of the contract's dates."""
    now, period, gathered = walker
    leg, hidden = leg_of(engine.model, now.hidden, engine.origin * jnp.exp(now.log_spot), step.span, rises)
    leg = leg._replace(mean=engine.kept(leg.mean), variance=engine.kept(leg.variance))
    factor = None
    if engine.tables is not None and engine.model._regularity.has_factor:
        before, factor = (engine.model._factor_of(x) for x in (now.hidden, hidden))
        moves = engine.model._factor_moves(before, factor, step.span.end - step.span.start)
        period = period.hedged_by(
            engine.tables.gain(step.rows[0], slice(2, 4), (now.log_spot[0], before, now.state), moves), False
        )
    gathered = None if gathered is None else jax.tree.map(jnp.add, gathered, _gathered(engine, leg))

    def way(advance: Callable[..., tuple[Position, Period]]) -> Callable[[], tuple[Position, Period]]:
        def advanced() -> tuple[Position, Period]:
            whole = (leg if gathered is None else gathered.leg())._replace(factor=factor)
            # Given the hidden factors the draws are standard normal, however they were put together.
            whole = whole._replace(normals=frozen(whole.normals)) if engine.order else whole
            return advance(now._replace(hidden=None), period, step, whole)

        return advanced

    ways = dict[int, Callable[[], tuple[Position, Period]]]()
    if not _only_dates(engine):
        ways[Ending.NOTHING] = way(engine.over_leg) if gathered is None else lambda: (now._replace(hidden=None), period)
        if gathered is not None and engine.model._pays_cash:
            ways[Ending.DIVIDEND] = way(engine.over_leg)
    if dated:
        ways[Ending.DATE] = way(engine.over_date)
    after, period = branch(sum((step.ending >= ending).astype(int) for ending in list(ways)[1:]), list(ways.values()))
    left = jax.tree.map(lambda sums: jnp.where(step.ending == Ending.NOTHING, sums, 0.0), gathered)
    return Walker(after._replace(hidden=hidden), period, left)


def _looped(
    engine: Engine,
    drivers: Drivers,
    coarse: Number,
    turns: tuple[Number, Number],
    turn: Callable[[PyTree, StepTable, Drivers], Turn],
    state: PyTree,
    slots: PyTree = None,
) -> tuple[PyTree, PyTree]:
    """`turns` are rows of the grid. The `coarse` level, which is 0 or 1, takes them two at a time."""
    rows, stride, capacity = Drivers(*drivers[:3], None), 1 + coarse, len(engine.grid.times)
    reads = [Read(engine.steps, coarse * capacity), Read(rows, -1, stride), Read(rows, coarse, stride)]

    def one(index: Array, state: PyTree, read: list[PyTree]) -> Turn:
        return turn(state, read[0], rises_between(read[1], read[2], index == 0))

    first, stop = (row // stride for row in turns)
    terms = {"first": first, "reads": reads, "slots": slots, "room": capacity}
    return loop(lambda index, _: index < stop, one, state, capacity, engine.backwards, **terms)


def _between(
    engine: Engine, walker: Walker, drivers: Drivers, coarse: Number, turns: tuple[Number, Number], dated: bool = True
) -> Walker:
    def turn(walker: Walker, step: StepTable, rises: Drivers) -> Turn:
        return Turn(stepped(engine, walker, step, rises, dated))

    return _looped(engine, drivers, coarse, turns, turn, walker)[0]


def _starting(engine: Engine, drivers: Drivers) -> Walker:
    return walker_at(engine, *engine.today(drivers.brownian.shape[-1]), drivers)


def walked(engine: Engine, drivers: Drivers, coarse: Number = 0) -> Period:
    """The whole life of the contract, as one period."""
    return _between(engine, _starting(engine, drivers), drivers, coarse, (0, engine.grid.rows)).period


def _absorbing(engine: Engine, walker: Walker, drivers: Drivers, coarse: Number) -> Walker:
    """Over the steps before the first date, which absorb the tangents wholly. They know nothing of the contract's cash,
    so no kink or jump of that is met."""
    engine = engine._replace(steps=engine.steps._replace(absorbed=engine.steps.wholly_absorbed), order=2, hold=None)
    return _between(engine, walker, drivers, coarse, (0, first_date_row(engine.grid)), dated=False)


def _detached(engine: Engine) -> Engine:
    return engine._replace(model=frozen(engine.model), steps=frozen(engine.steps), factors=frozen(engine.factors))


def walked_from_absorption(engine: Engine, drivers: Drivers, coarse: Number) -> Period:
    """The same, for derivatives by the spots alone, which are all taken before the first date."""
    position, period, _ = _absorbing(engine, _starting(engine, drivers), drivers, coarse)
    plain = _detached(engine)._replace(steps=frozen(engine.steps._replace(absorbed=None)), order=0, hold=None)
    start = Walker(frozen(position), period._replace(log_ratio=jnp.zeros_like(period.log_ratio)))
    rest = _between(plain, start, drivers, coarse, (first_date_row(engine.grid), engine.grid.rows)).period
    return rest._replace(log_ratio=period.log_ratio)


def pairs_of(assets: int) -> Int[np.ndarray, "pairs 2"]:
    """Each asset with itself, and then with each later one."""
    return np.concatenate([np.diag_indices(assets), np.triu_indices(assets, 1)], axis=1).T


def curvature_weights(engine: Engine, drivers: Drivers, coarse: Number, count: Number) -> Float[Array, "pairs paths"]:
    """A path's value times these has the second derivatives by the first `count` of `pairs_of` the spots for its mean.

    The contract must watch no barrier throughout.
    """
    engine, drivers = _detached(engine)._replace(hedged=False, backwards=False, tables=None), frozen(drivers)
    first, spots = frozen(_starting(engine, drivers)), jnp.reshape(engine.model.spot, (-1, 1))
    directions = jnp.eye(len(spots))[pairs_of(len(spots)), :, None]

    def ratio(spots: Array) -> Array:
        log_spot = jnp.broadcast_to(jnp.log(spots / engine.origin), first.position.log_spot.shape)
        start = first._replace(position=first.position._replace(log_spot=log_spot))
        return jnp.exp(_absorbing(engine, start, drivers, coarse).period.log_ratio)

    def one(pair: Array, weights: Array) -> Array:
        inner, outer = directions[pair]
        return weights.at[pair].set(jax.jvp(lambda at: jax.jvp(ratio, (at,), (inner,))[1], (spots,), (outer,))[1])

    return jax.lax.fori_loop(0, count, one, jnp.zeros((len(directions), drivers.brownian.shape[-1])))


def by_period(
    engine: Engine, drivers: Drivers, dates: Int[Array, " periods-1"], coarse: Number = 0
) -> tuple[Position, Period]:
    """The periods that end on these of the dates and on the last, stacked; and the positions at their edges."""
    first, size = _starting(engine, drivers), drivers.brownian.shape[-1]
    closing = jnp.zeros(len(engine.description.dates), bool).at[dates].set(True)

    def turn(state: tuple[Walker, Array], step: StepTable, rises: Drivers) -> Turn:
        walker, slot = stepped(engine, state[0], step, rises), state[1]
        closes = (step.ending == Ending.DATE) & closing[step.date]
        period = jax.tree.map(lambda new, old: jnp.where(closes, new, old), engine.fresh(size), walker.period)
        return Turn((walker._replace(period=period), slot + closes), walker[:2], slot)

    slots = jax.tree.map(lambda x: jnp.zeros((len(dates) + 1, *jnp.shape(x))), first[:2])
    ends, periods = _looped(engine, drivers, coarse, (0, engine.grid.rows), turn, (first, jnp.int32(0)), slots)[1]
    return jax.tree.map(lambda x, rows: jnp.concatenate([x[None], rows]), first.position, ends), periods
