"""`TimeGrid` through the general engine. Its counts of steps and of dates are data, within a few capacities."""

import math
from collections.abc import Callable
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmc.contracts._contract import Contract
from jaxmc.contracts._description import Roughness
from jaxmc.core._autodiff import frozen, moving_with, tangent_of, undefined, underived
from jaxmc.core._derivatives import Derivative
from jaxmc.core._errors import Status
from jaxmc.core._inputs import Number, capacity_for, known, replaced
from jaxmc.core._programs import call_detached
from jaxmc.estimation._kernel import Block, Budget, Kernel, Moving, Run
from jaxmc.estimation._ratios import weighted
from jaxmc.methods._method import Probe, Stops
from jaxmc.methods.grid._tabulated import control_slots, tabulated
from jaxmc.methods.paths._barrier_triggers import with_barrier_triggers
from jaxmc.methods.paths._described import (
    engine_for,
    engine_objection,
    forward_error,
    meets_ruin,
    needs_steps,
    watches_throughout,
)
from jaxmc.methods.paths._engine import Engine
from jaxmc.methods.paths._grid import Counts, Priced, barrier_times, grid_through, over_both_levels
from jaxmc.methods.paths._pacing import Pacing, SteppingMethod
from jaxmc.methods.paths._rotation import Aim, aim_of
from jaxmc.methods.paths._stops import stops_without_right
from jaxmc.methods.paths._tails import forward_matters, has_no_variance, size_of, where_the_mean_is
from jaxmc.methods.paths._walks import curvature_weights, pairs_of, walked, walked_from_absorption
from jaxmc.models._model import Drivers, Model
from jaxmc.models._pace import USUAL_STEPS
from jaxmc.sampling._samplers import Draws

_MOST_SWEPT = 200
"""The steps of all assets through which the pilot that aims the draws is taken back."""

_FEW_DATES, _USUAL_DATES = 16, 64
"""Capacities. Where a path has no other steps, a short row of dates would pay for clearing the memory of a long one."""

_FEWEST_ABSORBING = 32
"""With this many steps, the grid has enough before the first date to absorb a tangent wholly."""


class GeneralTimeGrid(SteppingMethod):
    """What `TimeGrid` becomes for a contract that the general engine takes.

    Its programs have `room` for that many `steps`. If the contract is padded, `dates` of its own are real. A
    grid's tables are the control if there are `slots` for the contract's states.
    """

    steps: Number
    dates: Number
    today: Number
    pacing: Pacing
    aim: Aim | None
    probe: Probe | None
    room: int = eqx.field(static=True)
    _parts: int = eqx.field(static=True)
    _chooses: bool = eqx.field(static=True)
    absorbs_wholly: bool = eqx.field(static=True)
    slots: int = eqx.field(static=True)

    @staticmethod
    def of(
        contract: Contract, model: Model, budget: Budget, steps: int, pacing: Pacing, chooses: bool
    ) -> "GeneralTimeGrid":
        steps *= needs_steps(contract, model)
        dates = np.int32(len(contract._dates())) if _pads(contract, model) else None
        wholly = steps >= _FEWEST_ABSORBING and _absorbs_wholly(contract, model)
        state: dict[str, Any] = {"dates": dates, "today": np.float64(0.0), "pacing": pacing, "aim": None, "probe": None}
        state["slots"] = slots = control_slots(contract, model)
        method = GeneralTimeGrid(steps=steps, room=steps, _parts=0, _chooses=chooses, absorbs_wholly=wholly, **state)
        method = method._with_steps(contract, model, steps)
        # A sweep through many short steps is only won back by a run to a tolerance.
        if slots or not model._regularity.continuous or (steps and known(budget.tolerance) == math.inf):
            return method
        rows = _least_rows(contract, model, steps)
        if model._dimensions(rows) < 3 or (steps and rows * np.size(model.spot) > _MOST_SWEPT):
            return method
        return replaced(method, aim=call_detached(_piloted, (method, method._padded(contract) or contract, model)))

    @property
    def _name(self) -> str:
        return "TimeGrid"

    @classmethod
    def _fits(cls, contract: Contract, model: Model) -> bool:
        return contract._right is None and contract._roughness is not None

    @property
    def _reversible(self) -> bool:
        return True

    @property
    def _shares_sweep(self) -> bool:
        return self.room > 0

    def _derivative_objection(self, contract: Contract, model: Model, derivative: Derivative) -> str | None:
        return engine_objection(contract, model, derivative)

    def _stops(self, contract: Contract, model: Model, run: Run) -> Callable[[Draws], Stops]:
        return stops_without_right(contract, model, self.pacing, self.room)

    def _symmetric(self, contract: Contract, model: Model) -> bool:
        return False

    def _spots_apart(self) -> bool:
        return self.absorbs_wholly

    def _probed(self, contract: Contract, model: Model, count: int) -> Self | None:
        if not self.absorbs_wholly or watches_throughout(contract):
            return None
        return replaced(self, probe=Probe(np.zeros(len(pairs_of(np.size(model.spot)))), np.int32(count)))

    def _aged(self, elapsed: Number) -> Self:
        return replaced(self, today=self.today + elapsed)

    def _step_count(self, contract: Contract, model: Model) -> int:
        return int(self.steps)

    def _with_steps(self, contract: Contract, model: Model, steps: int, parts: int = 0) -> Self:
        room = steps
        if steps and not parts and _is_roomy(contract, model):
            # There is room for one refinement of the steps that such a model usually needs.
            room = 4 * max(USUAL_STEPS, model._steps_unseen)
            while room < steps:
                room *= 4
        return replaced(self, steps=np.int32(steps), room=room, _parts=parts)

    def _padded(self, contract: Contract) -> Any:
        if self.dates is None:
            return None
        count = len(contract._dates())
        capacity = capacity_for(count, _USUAL_DATES)
        return contract._padded(capacity if self.room or count > _FEW_DATES else _FEW_DATES, alike=self.room > 0)

    def _engine(self, contract: Contract, model: Model, moving: Moving) -> Engine:
        """`model` must be prepared."""
        description = with_barrier_triggers(contract._description().settled(model._discount, self.today), model)
        extra, complete = barrier_times(description.barrier, model)
        counts = Counts(self.steps, len(description.dates) if self.dates is None else self.dates)
        terms = description.dates, extra, model, self.pacing, self.room, self.today, complete, self._parts
        grid = grid_through(*terms, counts if _is_roomy(contract, model) else None)
        return engine_for(contract, description, model, grid, moving)

    def _prepare(self, contract: Contract, model: Model, run: Run) -> Kernel:
        model = model._prepared(contract.maturity)
        growth, checks_forward = _growth(contract, model), forward_matters(contract, model)
        engine = self._engine(contract, model, run.moving)._replace(hedged=checks_forward is not False)
        if self.slots:
            tables = tabulated(
                contract,
                lambda x: with_barrier_triggers(x._description().settled(frozen(model)._discount, 0.0), frozen(model)),
                model,
                engine.grid,
                (self.slots, self.dates),
            )
            engine = engine._replace(tables=tables[0])
        by_spots = self.absorbs_wholly and run.moving.spots_only and run.moving.order == 2
        grid, walk = engine.grid, walked_from_absorption if by_spots else walked
        certain = model._is_certain(grid.times[-1]) | (contract._watch is contract and contract._hit_today(model.spot))
        used, undefined_slopes = model._dimensions(grid.rows), _at_ruin(contract, model)
        undefined_slopes += _through_today(contract, engine)

        def priced(drivers: Drivers, coarse: Number) -> Priced:
            period = walk(engine, drivers, coarse)
            log_ratio, values = period.log_ratio + drivers.log_ratio, undefined_slopes
            if self.probe is not None:
                curved = tangent_of(self.probe.sizes) @ curvature_weights(engine, drivers, coarse, self.probe.count)
                log_ratio += curved
                # Those weights are for what does not depend on the steps that absorb.
                values += 0.0 if period.early is None else frozen(period.early) * curved
            values += weighted(period.controlled()[0], log_ratio, drivers.weight)
            error = checks_forward * forward_error(engine, period.gains, drivers.weight) if engine.hedged else 0.0
            # Weights give a path that pays nothing a value too.
            return Priced(values, error, paying=jnp.sum(certain | (period.cash[0] != 0)))

        def sample(draws: Draws) -> Block:
            turned, weight = draws, None
            if self.aim is not None and draws.stratified:
                turned, weight = frozen(self.aim).applied(draws, used, model._dimensions(len(grid.times)))
            drivers = model._enriched_drivers(grid.times, grid.own(turned), grid.today)
            drivers = drivers.weighted_by(weight)
            if growth is not None:
                drivers = where_the_mean_is(
                    frozen(model), grid.detached(), drivers, frozen(growth), draws.strided(used)
                )
            values, error, change, paying = over_both_levels(lambda level: priced(drivers, level), grid, draws.coarse)
            return Block(values, change, paying=paying, forward_error=error)

        unbounded = growth is not None and has_no_variance(contract, model, grid.times[-1])
        status = jnp.maximum(jnp.where(unbounded & ~certain, Status.HEAVY_TAIL.value, Status.OK.value), grid.status)
        return Kernel(sample, size_of(contract, model), status, has_levels=grid.halved)


def _piloted(terms: tuple[GeneralTimeGrid, Any, Model]) -> Aim:
    method, contract, model = terms
    model = model._prepared(contract.maturity)
    engine = method._engine(contract, model, Moving(backwards=True))._replace(hedged=False)
    grid = engine.grid

    def drivers_of(draws: Draws) -> Drivers:
        return model._drivers(grid.times, grid.own(draws), grid.today)

    dimensions = model._dimensions(grid.rows), model._dimensions(len(grid.times))
    return aim_of(drivers_of, lambda drivers: walked(engine, drivers).cash[0], *dimensions)


def _growth(contract: Contract, model: Model) -> Number:
    return None if np.ndim(model.spot) else contract._tail().growth


def _is_roomy(contract: Contract, model: Model) -> bool:
    """Whether rows that are not used cost next to nothing. Jumps, and the choice of a numeraire, are drawn for all."""
    return model._regularity.continuous and _growth(contract, model) is None


def _pads(contract: Contract, model: Model) -> bool:
    return contract._has_padding and _is_roomy(contract, model)


def _own_dates(contract: Contract) -> list[Number]:
    """The rows of dates on which the contract reads the spots."""
    barrier = contract._watch
    return [contract._dates()] if barrier is None or barrier.dates is None else [contract._dates(), barrier.dates]


def _least_rows(contract: Contract, model: Model, steps: int) -> int:
    dates = sum(map(len, _own_dates(contract)))
    return max(2 * dates + steps, model._steps_unseen) if steps else dates


def _absorbs_wholly(contract: Contract, model: Model) -> bool:
    """Whether it is known now that, until the first date, the value is smooth along each path."""
    firsts = [known(dates[0]) for dates in _own_dates(contract) if len(dates)]
    if (
        model._regularity.scale_free
        or not model._forgets_spot()
        or any(first is None or first <= 0 for first in firsts)
    ):
        return False
    if not watches_throughout(contract):
        return True
    drops = model._pays_cash or model._drop_times() is not None
    return contract._watch._smoothly_watched() and contract._watch.on is None and not drops


def _through_today(contract: Contract, engine: Engine) -> Float[Array, ""]:
    """Zero, without the derivatives by the spots that would miss a kink or a jump which a fixing today moves."""
    model, own = engine.model, contract._dates()
    if contract._style.reads_returns:
        # The paths move with the spot, and so across any kinks of a local vol.
        kinked = not model._regularity.scale_free and not model._forgets_spot()
        return undefined(jnp.ones(()), model.spot, 2) if kinked else jnp.zeros(())
    if contract._roughness == Roughness.SMOOTH or len(own) < 2 or not jax.tree.leaves(engine.description.state):
        return jnp.zeros(())
    return undefined(jnp.asarray(own[0] <= 0, float), model.spot, 1 + (contract._roughness == Roughness.KINKS))


def _at_ruin(contract: Contract, model: Model) -> Float[Array, ""]:
    """Zero, without the derivatives that a jump of the value at a spot of zero would spoil."""
    if (meets := meets_ruin(contract, model)) is False:
        return jnp.zeros(())
    reason = "the value jumps where a dividend takes the spot to zero, so it has no derivative by dividends"
    by_dividends = jnp.where(meets, underived(jnp.zeros(()), model._dividends()[:, 1:], reason), 0.0)
    # Paths are held from the first derivative on, so a second would miss the kinks that today's spot moves.
    return by_dividends + undefined(meets.astype(float), moving_with((contract, model)), 2)
