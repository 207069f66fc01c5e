"""When a contract ends, on plain paths: each trigger and barrier is tested, where the engine would split the path."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxmc.contracts._contract import Contract
from jaxmc.contracts._description import Date, Description, Roughness
from jaxmc.contracts._knocks import option_of
from jaxmc.core._autodiff import frozen
from jaxmc.methods._method import Stops
from jaxmc.methods.paths._common_move import Factors
from jaxmc.methods.paths._described import needs_steps, watches_throughout
from jaxmc.methods.paths._engine import Engine, Position
from jaxmc.methods.paths._grid import Grid, barrier_times, grid_through
from jaxmc.methods.paths._legs import after_dividend, free_move, leg_of
from jaxmc.methods.paths._pacing import Pacing
from jaxmc.methods.paths._step_table import Ending, StepTable, step_table
from jaxmc.methods.paths._survival import hit_on_step, survival_on_step
from jaxmc.models._model import Drivers, Model
from jaxmc.sampling._samplers import FAR_DIMENSION, Draws

_JUMPING_STEPS = 1024

Exercises: TypeAlias = Callable[[Int[Array, ""], Position, Bool[Array, " paths"]], Bool[Array, " paths"]]
"""From a date's index, the position after its flows and whether there has been a hit, to whether the right is used."""


class _Paths(NamedTuple):
    position: Position
    hit: Bool[Array, " paths"]
    time: Float[Array, " paths"]
    log_spot: Float[Array, "assets paths"]

    def stopped(self, where: Array, time: Array, log_spot: Array) -> "_Paths":
        where &= self.time == jnp.inf
        return self._replace(
            time=jnp.where(where, time, self.time), log_spot=jnp.where(where[None], log_spot, self.log_spot)
        )


def grid_for(contract: Contract, description: Description, model: Model, pacing: Pacing, steps: int) -> Grid:
    extra, complete = barrier_times(description.barrier, model)
    return grid_through(description.dates, extra, model, pacing, steps * needs_steps(contract, model), 0.0, complete)


def stops_on(
    contract: Contract, description: Description, model: Model, grid: Grid, exercises: Exercises | None = None
) -> Callable[[Draws], Stops]:
    """Under a prepared model. The description may have turned a barrier on dates into triggers."""
    barrier, style = contract._watch if description.barrier is None else description.barrier, contract._style
    steps = step_table(description._replace(barrier=barrier), model, grid._replace(halved=False), absorbs=False)
    factors, origin = Factors.of(model._correlation()), frozen(jnp.mean(model.spot))
    engine = Engine(description, model, grid, steps, factors, Roughness.SMOOTH, origin)
    touch = style.knocks_in and option_of(contract) is contract
    ends_at_hit = style.knocks_out or touch or (description.barrier is not None and not description.knocks_in)

    def watched(
        paths: _Paths, step: StepTable, way: tuple[Array, Array, Array], diffusion: Array, draws: Draws
    ) -> _Paths:
        assert step.watch is not None
        between, passes = survival_on_step(step.watch, barrier, factors, *way, diffusion, model._skew())
        timing = draws.normal(0), draws.uniform(1)
        share, place, _ = hit_on_step(step.watch, barrier, factors, *way[:2], diffusion, *timing)
        crosses = draws.uniform(2) > between
        on_the_way = crosses & (passes | model._regularity.continuous)
        time = step.span.end - jnp.where(on_the_way, 1 - share, 0.0) * step.watch.dts
        hit = crosses | ~passes
        paths = paths.stopped(hit & ends_at_hit, time, jnp.where(on_the_way[None], place, way[2]))
        return paths._replace(hit=paths.hit | hit)

    def on_date(paths: _Paths, step: StepTable, last: bool) -> _Paths:
        date, now = Date(step.date, step.span.end, last), paths.position

        def one(state: Array, spot: Array, hit: Array) -> tuple[Array, Array]:
            reached = [measure >= level for measure, level in description.triggers(date, state, spot)]
            flow = description.pay(date, state, spot, reached, hit & (description.barrier is not None))
            after = jax.tree.map(lambda x: jnp.asarray(x, float), state if flow.state is None else flow.state)
            return jnp.any(jnp.asarray(flow.cash) != 0) if last else jnp.asarray(flow.ends, bool), after

        ends, state = jax.vmap(one, -1, -1)(now.state, engine.spots(now.log_spot), paths.hit)
        now = now._replace(state=state)
        if last:
            ends &= paths.hit | (not style.knocks_in)
        elif exercises is not None:
            ends |= exercises(step.date, now, paths.hit)
        return paths._replace(position=now).stopped(ends, step.span.end, now.log_spot)

    def drawn(draws: Draws) -> Stops:
        def turn(paths: _Paths, given: tuple[Array, StepTable, Drivers]) -> tuple[_Paths, None]:
            (row, step, rises), now = given, paths.position
            leg, hidden = leg_of(model, now.hidden, origin * jnp.exp(now.log_spot), step.span, rises)
            log_spot = arrival = free_move(now.log_spot, leg, factors).arrival
            if step.dividend is not None:
                log_spot = after_dividend(arrival, step.dividend / origin)
            if barrier is not None:
                own = draws.strided(FAR_DIMENSION // 2 + 3 * row)
                paths = watched(paths, step, (now.log_spot, arrival, log_spot), leg.diffusion, own)
            paths = paths._replace(position=Position(log_spot, hidden, now.state))
            ways = [lambda: paths, lambda: on_date(paths, step, False), lambda: on_date(paths, step, True)]
            return jax.lax.switch(jnp.maximum(step.ending - Ending.DIVIDEND, 0), ways), None

        drivers, today = model._drivers(grid.times, draws, grid.today), engine.today(draws.size)[0]
        rises = jax.tree.map(lambda rows: jnp.diff(rows, axis=0, prepend=0.0), Drivers(*drivers[:3], None))
        hit = jnp.full(draws.size, barrier is not None and barrier._hit_today(model.spot))
        first = _Paths(today, hit, jnp.full(draws.size, jnp.inf), jnp.full_like(today.log_spot, jnp.nan))
        first = first.stopped(hit & ends_at_hit, jnp.zeros(()), today.log_spot)
        end = jax.lax.scan(turn, first, (jnp.arange(len(grid.times), dtype=jnp.int32), steps, rises))[0]
        return Stops(end.time, engine.spots(end.log_spot).T, grid.status)

    return drawn


def stops_without_right(contract: Contract, model: Model, pacing: Pacing, steps: int) -> Callable[[Draws], Stops]:
    description, model = contract._description(), model._prepared(contract.maturity)
    if watches_throughout(contract) and not model._regularity.continuous:
        # A path that jumps across the barrier and back within one step goes unseen.
        steps = max(steps, _JUMPING_STEPS)
    return stops_on(contract, description, model, grid_for(contract, description, model, pacing, steps))
