"""`LeastSquares` through the general engine: any contract with a right to end it, under any model."""

import functools
from collections.abc import Callable, Iterator
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from jaxmc.contracts._contract import Contract
from jaxmc.contracts._description import Description
from jaxmc.contracts._knocks import option_of
from jaxmc.core._autodiff import frozen, moving_with, undefined, underived
from jaxmc.core._derivatives import Derivative
from jaxmc.core._errors import InputError, Status
from jaxmc.core._inputs import Number, Rule, epsilon, replaced
from jaxmc.estimation._kernel import NOTHING_MOVES, Block, Budget, Kernel, Moving, Run
from jaxmc.methods._method import Method, Stops
from jaxmc.methods.exact._pasting import Pasting
from jaxmc.methods.exact._schedule import Schedule, grading_of, nested_levels, schedule_of
from jaxmc.methods.exercise._bases import Basis, Splines
from jaxmc.methods.exercise._controls import Control, Martingale, early_dates
from jaxmc.methods.exercise._hedges import check_hedges, hedge_sizes
from jaxmc.methods.exercise._stopping import Stopping, StoppingRule, TableRule
from jaxmc.methods.grid._tabulated import control_slots, tabulated
from jaxmc.methods.paths._barrier_triggers import with_barrier_triggers
from jaxmc.methods.paths._described import engine_for, engine_objection, needs_steps
from jaxmc.methods.paths._engine import Position
from jaxmc.methods.paths._grid import Grid, barrier_times, grid_through, over_both_levels
from jaxmc.methods.paths._pacing import MOST_STEPS, REFINEMENTS, Pacing, default_steps, pacing_until, periods_of
from jaxmc.methods.paths._stops import stops_on
from jaxmc.methods.paths._tails import forward_matters
from jaxmc.models._model import Model
from jaxmc.models._pace import USUAL_STEPS
from jaxmc.sampling._samplers import Draws, Sobol

_MOST_STEPS, _MOST_DATES = 512, 128

_INSIDE, _BESIDE = 0.99, 0.5
"""The spot is in the exercise region if the finest level stops this share of the paths at their first chance. Else it
is beside the boundary if the coarsest stops the second share, and there extrapolation over dates spoils curvature."""


class GeneralLeastSquares(Method):
    """What `LeastSquares` becomes beyond an option on one `BlackScholes` asset.

    If there are `slots` for the contract's states, a grid's tables are the rule and the control, and nothing is fitted.
    """

    basis: Basis
    controls: tuple[Control, ...]
    _today: Number
    fit_paths: int | None = eqx.field(static=True)
    dates: int = eqx.field(static=True)
    extrapolation: int = eqx.field(static=True)
    spacing: str = eqx.field(static=True)
    steps: int = eqx.field(static=True, default=USUAL_STEPS)
    pacing: Pacing | None = None
    slots: int = eqx.field(static=True, default=0)

    @property
    def _name(self) -> str:
        return "LeastSquares"

    @classmethod
    def _fits(cls, contract: Contract, model: Model) -> bool:
        return contract._right is not None

    def _resolved(self, contract: Any, model: Model, budget: Budget) -> Self:
        if contract._style.american and option_of(contract).payoff._may_jump:
            raise InputError("payoff may jump, so extrapolation over dates gets its American value wrong; use Bermudan")
        check_hedges(self.controls, contract, model)
        pacing = pacing_until(model, contract.maturity, periods_of(contract))
        usual = (
            self.fit_paths is None
            and isinstance(self.basis, Splines)
            and list(map(type, self.controls)) == [Martingale]
        )
        slots = control_slots(contract, model) if usual else 0
        return replaced(self, steps=default_steps(pacing, contract, model), pacing=pacing, slots=slots)

    def _contract_rules(self, contract: Contract, model: Model) -> Iterator[Rule]:
        for control in self.controls:
            yield from control._contract_rules(contract.maturity)

    def _aged(self, elapsed: Number) -> Self:
        return replaced(self, _today=elapsed)

    @property
    def _reversible(self) -> bool:
        return True

    def _symmetric(self, contract: Contract, model: Model) -> bool:
        return model._regularity.pinnable

    def _derivative_objection(self, contract: Contract, model: Model, derivative: Derivative) -> str | None:
        if (objection := engine_objection(contract, model, derivative)) is not None:
            return objection
        payoff = getattr(option_of(contract), "payoff", None)
        if (
            payoff is not None
            and payoff._may_jump
            and (not model._regularity.pinnable or derivative.times_by("payoff"))
        ):
            return f"which under {model._described()} cannot move the paths or the payoff across its jumps"
        others = [any(not one.is_under("model.spot") for one in inputs) for inputs in derivative.by]
        if derivative.order > 2 or sum(others) > 1 or (any(others[1:]) and not model._regularity.pinnable):
            return f"which under {model._described()} holds its rule still, so it has no such second derivative"
        return None

    def _refined(self, contract: Contract, model: Model, status: Status) -> Self | None:
        american = contract._style.american
        if status == Status.STEPS_TOO_LONG and self.steps < MOST_STEPS:
            return replaced(self, steps=REFINEMENTS[status] * self.steps)
        finest = (
            self.dates >= _MOST_DATES if american else not needs_steps(contract, model) or self.steps >= _MOST_STEPS
        )
        if status != Status.BIAS_ABOVE_TOLERANCE or finest:
            return None
        return replaced(self, dates=self.dates * (1 + american), steps=2 * self.steps)

    def _schedule(self, contract: Contract, model: Model) -> Schedule:
        option = option_of(contract)
        if not contract._style.exercisable:
            times = jnp.asarray(contract._dates())
            return Schedule(times, *nested_levels(np.zeros(len(times), int), 1), False)
        grading = grading_of(option, model) if contract is option else 0.0
        return schedule_of(option, model, self.dates, self.extrapolation, self.spacing, grading, stepped=True)

    def _stopping(
        self, contract: Contract, model: Model, today: Number, moving: Moving = NOTHING_MOVES
    ) -> tuple[Stopping, Schedule]:
        """`model` must be prepared."""
        schedule, steps, parts = self._schedule(contract, model), self.steps * needs_steps(contract, model), 0
        description = contract._description(schedule.times).settled(model._discount, today)
        description = with_barrier_triggers(description, model)
        if contract._style.exercisable and contract._watch is None and model._regularity.scale_free:
            steps, parts = 0, 2 * max(round(steps / (2 * len(schedule.times))), 1) if steps else 1
        extra, complete = barrier_times(description.barrier, model)
        assert self.pacing is not None
        grid = grid_through(description.dates, extra, model, self.pacing, steps, today, complete, parts)
        engine = engine_for(contract, description, model, grid, moving)
        allowed, fits = jnp.pad(schedule.allowed[:-1], ((1, 0), (0, 0))), Martingale in map(type, self.controls)
        return Stopping(
            engine, allowed, self.basis, hedge_sizes(*frozen((self.controls, contract, model))), fits
        ), schedule

    def _fitting_run(self, grid: Grid, run: Run) -> Run:
        return run.spare(0, self.fit_paths or (2**16 if len(grid.times) > 16 else 2**17), Sobol())

    def _ruled(self, contract: Contract, detached: Stopping, run: Run) -> tuple[StoppingRule | TableRule, Any]:
        """The rule, and any tables for the engine to hedge by."""
        engine = detached.engine
        if not self.slots:
            return frozen(detached.fitted(self._fitting_run(engine.grid, run))), None
        allowed = jnp.zeros((len(engine.description.dates), detached.allowed.shape[1]), bool)
        allowed = allowed.at[detached.right.rows].set(detached.allowed[1:])
        times = self._schedule(*frozen((contract, engine.model))).times
        model = frozen(engine.model)
        terms = model, engine.grid, (self.slots, None), allowed.T

        def described(own: Contract) -> Description:
            return with_barrier_triggers(own._description(times).settled(model._discount, 0.0), model)

        hedges, holding = tabulated(contract, described, *terms)
        assert holding is not None
        return detached.table_rule(holding), hedges

    def _at_the_boundary(self, stopping: Stopping, rule: Any, floor: Number, inputs: Number) -> Pasting:
        """Without tables, the value cannot be continued to the boundary. Beside it, theta and the second derivatives
        are refused."""
        soonest = jnp.argmax(stopping.allowed, axis=0)
        finest, coarsest = (jnp.where(floor > 0, rule.leaving[soonest[level], level], 0.0) for level in (0, -1))
        inside = finest > _INSIDE
        beside = (~inside & (coarsest > _BESIDE)).astype(float)
        doubt = undefined(beside, inputs, 2)
        if self._today is not None:
            doubt += underived(jnp.zeros(()), beside * self._today, "theta is not known beside the exercise boundary")
        just_below = frozen(jnp.where(inside, floor * (1 - 1024 * epsilon()), 0.0))
        return Pasting(inside.astype(float), just_below, jnp.zeros(()), doubt)

    def _kernel(self, contract: Any, model: Model, run: Run, values: Callable[..., Block]) -> Kernel:
        """`values` takes the stopping problem, its schedule, the fitted rule and a block's draws."""
        today, model = 0.0 if self._today is None else self._today, model._prepared(contract.maturity)
        stopping, schedule = self._stopping(contract, model, today, run.moving)
        detached = self._stopping(*frozen((contract, model, today)))[0] if run.moving.order else stopping
        grid = stopping.engine.grid
        rule, tables = self._ruled(contract, detached, run)
        stopping = stopping._replace(engine=stopping.engine._replace(tables=tables))
        option, size = option_of(contract), stopping.right.guide._size(model.spot)
        hit = contract is not option and contract._hit_today(model.spot)
        # An option that can be exercised now is worth at least its payoff, and one without a barrier at least nothing.
        floor, dead = jnp.array(-jnp.inf), hit & contract._style.knocks_out
        if contract._style.exercisable:
            paid, live = option.payoff(model.spot), hit if contract._style.knocks_in else jnp.logical_not(hit)
            floor = jnp.where(schedule.now & live & (paid > 0), paid, 0.0 if contract is option else floor)
        certain, pasted = model._is_certain(grid.times[-1]) | dead, None
        if len(schedule.blend) > 1:
            pasted = self._at_the_boundary(stopping, rule, floor, moving_with((contract, model, today)))
            floor += pasted.doubt

        def sample(draws: Draws) -> Block:
            block = values(stopping, schedule, rule, draws)
            block = block._replace(paying=jnp.sum(certain | (block.values != 0)))
            return block if pasted is None else Block(*pasted.applied(block.values, block.bias), *block[2:])

        loss = schedule.loss(rule.regret[0])
        return Kernel(sample, size, grid.status, floor, loss=loss, has_levels=grid.halved)

    def _prepare(self, contract: Contract, model: Model, run: Run) -> Kernel:
        def values(stopping: Stopping, schedule: Schedule, rule: StoppingRule, draws: Draws) -> Block:
            engine, weights = stopping.engine, jnp.stack([schedule.blend, schedule.check])
            drivers = engine.model._enriched_drivers(engine.grid.times, draws, engine.grid.today)
            followed = functools.partial(stopping.followed, rule, drivers)
            by_level, error, change, _ = over_both_levels(followed, engine.grid, draws.coarse)
            blended, check = weights @ by_level
            bias = check + weights[0] @ jnp.broadcast_to(change, by_level.shape)
            return Block(blended, bias, forward_error=error * forward_matters(contract, model), levels=by_level)

        return self._kernel(contract, model, run, values)

    def _stops(self, contract: Contract, model: Model, run: Run) -> Callable[[Draws], Stops]:
        stopping = self._stopping(contract, model._prepared(contract.maturity), 0.0)[0]
        engine, rows = stopping.engine, stopping.right.rows
        rule = self._ruled(contract, stopping, run)[0]
        periods = (
            jnp.zeros(len(engine.description.dates), jnp.int32).at[rows].set(1 + jnp.arange(len(rows), dtype=jnp.int32))
        )

        def exercises(index: Number, now: Position, hit: Number) -> Number:
            return stopping.stops(rule, periods[index], now, hit & engine.knocks_in)[0]

        return stops_on(contract, engine.description, engine.model, engine.grid, exercises)

    def _error_fields(self, contract: Contract) -> tuple[str, ...]:
        return ("t1",) if early_dates(self.controls) else ()

    def _nudged(self, contract: Contract, model: Model, field: str, value: Number, steps: Number) -> Number:
        """A hedge ends on a date, so the variance is a staircase in `t1`."""
        return value + steps * contract.maturity / min(len(self._schedule(contract, model).times), 16)

    def _upper_bound(self, contract: Contract, model: Model, run: Run) -> Kernel:
        """The bound on the side that favours the right's owner."""
        kernel = replaced(self, slots=0)._kernel(
            contract, model, run, lambda stopping, _, *rest: Block(stopping.dual(*rest))
        )
        return kernel._replace(loss=0.0, has_levels=False)
