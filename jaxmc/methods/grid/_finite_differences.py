"""The method that prices one asset on a grid."""

from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxmc.contracts._contract import Contract
from jaxmc.contracts._description import Description, Roughness
from jaxmc.contracts._knocks import option_of
from jaxmc.core._autodiff import frozen, tangent_of
from jaxmc.core._derivatives import Derivative
from jaxmc.core._errors import InputError, Status
from jaxmc.core._inputs import Number, capacity_for, count, replaced
from jaxmc.estimation._kernel import Block, Budget, Kernel, Run
from jaxmc.methods._method import Method, Probe
from jaxmc.methods.exact._schedule import schedule_of
from jaxmc.methods.grid._problem import SLOTS, STRIDES, Problem, grid_objection, has_grid, roughness_of, slots_for
from jaxmc.methods.grid._timeline import Steps, events_of, room_for, times_between
from jaxmc.methods.grid._today import value_today
from jaxmc.methods.paths._described import watches_throughout
from jaxmc.methods.paths._tails import size_of
from jaxmc.models._model import Model

_MOST_NODES = {False: 8193, True: 513}
"""Without a second dimension, and with one."""
_IRREGULAR = {False: 1 / 16, True: 1 / 4}
"""The share of the finest grid's own error that extrapolation is taken to leave at least: without early exercise, and
with it."""


class FiniteDifferences(Method):
    """Prices a contract on one asset by solving its equation on a grid. `stderr` and `paths` are 0.

    The contract's state must take few values: it may have any barriers, early exercise, coupons with memory or an
    issuer's call, but no average. The grid has one dimension under `BlackScholes` and `LocalVol`, and two under
    `Heston` and `StochasticLocalVol`. The value is extrapolated from two grids, and `bias` goes by its change on
    coarser ones. With `tolerance`, both settings double until that is below it.

    Args:
        steps: about how many steps in time the finest grid takes: by default 128, or 64 in two dimensions. Many dates
            add more, and a curved barrier doubles the default.
        nodes: its number of spots: by default 257, or 129 in two dimensions. The variance gets a quarter as many.

    Examples:
        >>> out = jm.KnockOut(call, upper=130)
        >>> print(f"{jm.price(out, model, method=jm.methods.FiniteDifferences()).value:.4f}")
        3.3329
    """

    today: Number = eqx.field(repr=False)
    probe: Probe | None = eqx.field(repr=False)
    _dates: Number = eqx.field(repr=False)
    steps: Any = eqx.field(static=True)
    nodes: Any = eqx.field(static=True)
    _slots: int = eqx.field(static=True, repr=False)

    _simulates: ClassVar[bool] = False

    def __init__(self, steps: int | None = None, nodes: int | None = None) -> None:
        self.steps = None if steps is None else 4 * -(-count("steps", steps) // 4)
        self.nodes = None if nodes is None else 16 * -(-(count("nodes", nodes, 33) - 1) // 16) + 1
        self.today, self.probe, self._dates, self._slots = np.float64(0.0), None, None, 1

    @classmethod
    def _fits(cls, contract: Contract, model: Model) -> bool:
        return has_grid(contract, model)

    @classmethod
    def _misfit(cls, contract: Contract, model: Model) -> str | None:
        return grid_objection(contract, model)

    def _resolved(self, contract: Contract, model: Model, budget: Budget) -> Self:
        if (slots := slots_for(contract)) is None:
            better = "TimeGrid" if contract._right is None else "LeastSquares"
            raise InputError(f"method is {self._name}, but the state takes over {SLOTS[-1]} values; use {better}")
        thinning = 1 + model._regularity.has_factor
        curved = watches_throughout(contract) and any(curve._growth() is None for _, curve in contract._watch._sides())
        sizes = {"steps": self.steps or 128 * (1 + curved) // thinning, "nodes": self.nodes or 256 // thinning + 1}
        return replaced(
            self, **sizes, _slots=slots, _dates=np.int32(len(contract._dates())) if contract._has_padding else None
        )

    def _padded(self, contract: Contract) -> Any:
        return None if self._dates is None else contract._padded(capacity_for(len(contract._dates()), 16), alike=True)

    @property
    def _reversible(self) -> bool:
        return True

    @property
    def _shares_sweep(self) -> bool:
        return True

    def _probed(self, contract: Contract, model: Model, count: int) -> Self | None:
        return None if model._regularity.fitted_to_spot else replaced(self, probe=Probe(np.zeros(1), np.int32(count)))

    def _aged(self, elapsed: Number) -> Self:
        return replaced(self, today=self.today + elapsed)

    def _derivative_objection(self, contract: Contract, model: Model, derivative: Derivative) -> str | None:
        others = sum(any(one.fields[-1] != "spot" or one.fields[0] != "model" for one in x) for x in derivative.by)
        if derivative.order > 2:
            return "whose derivatives are right up to the second only"
        if contract._style.american and others > 1:
            return "which holds the exercise boundary still, so a second derivative must be by the spot too"
        if (tied := contract._tied_levels()) and derivative.times_by(*tied):
            return f"which has no derivative by {' or '.join(tied)} while they are equal; move one by 0.01"
        allowed = {Roughness.SMOOTH: 2, Roughness.KINKS: 1, Roughness.JUMPS: 0}[roughness_of(contract)]
        if derivative.times_by("contract", "dividends") - derivative.times_by("maturity", "rebate") > allowed:
            having = "first derivatives only" if allowed else "no derivatives"
            return (
                f"which has {having} by this contract's terms, since they may move a kink or a jump that is no trigger"
            )
        return None

    def _refined(self, contract: Contract, model: Model, status: Status) -> Self | None:
        if status != Status.BIAS_ABOVE_TOLERANCE or self.nodes >= _MOST_NODES[model._regularity.has_factor]:
            return None
        return replaced(self, steps=2 * self.steps, nodes=2 * self.nodes - 1)

    def _problem(self, contract: Any, model: Model) -> Problem:
        option, dates, start = option_of(contract), None, None
        if contract._style.american:
            dates, start = jnp.reshape(option.maturity, 1), option.start
        elif contract._style.exercisable:
            dates = schedule_of(option, model, 0, 1, "even", stepped=True).times

        def described(own: Contract) -> Description:
            return own._description(dates).settled(model._discount, self.today)

        return Problem.of(contract, described, model, self._slots, self._dates, start)

    def _prepare(self, contract: Any, model: Model, run: Run) -> Kernel:
        model, coarsest = model._for_grid(contract.maturity), STRIDES[-1]
        problem = self._problem(contract, model)
        extra = jnp.zeros(0) if problem.start is None else jnp.reshape(problem.start, 1)
        events, complete = events_of(problem.description, model, extra)
        room = coarsest * room_for(self.steps // coarsest, len(events))

        def timeline(stride: Array) -> tuple[Steps, Array]:
            times, rows = times_between(events, self.steps // coarsest, coarsest // stride, room)
            return problem.steps_to(times, self.today), rows

        strides = jnp.array(STRIDES, jnp.int32)
        steps, rows = jax.vmap(timeline)(strides)
        finest = problem.rollback(jax.tree.map(lambda x: x[0], steps), self.nodes - 1, max((self.nodes - 1) // 4, 16))

        def on_grid(level: tuple[Array, Steps, Array]) -> Array:
            stride, steps, rows = level
            grid = finest._replace(
                axis=finest.axis.thinned(stride), factor_axis=finest.factor_axis and finest.factor_axis.thinned(stride)
            )
            values = grid.rolled(steps, rows, run.moving.backwards)[0]
            first = jax.tree.map(lambda x: x[0], steps)
            value = value_today(grid, values, first, problem.count)
            if self.probe is None:
                return value

            def at(spot: Array) -> Array:
                moved = grid._replace(model=replaced(model, spot=spot))
                return value_today(moved, values, first, problem.count)

            return value + tangent_of(self.probe.sizes[0]) * frozen(jax.jacfwd(jax.jacfwd(at))(frozen(model.spot)))

        fine, middle, coarse = jax.lax.map(on_grid, (strides, steps, rows))
        value, rougher = fine + (fine - middle) / 3, middle + (middle - coarse) / 3
        least = _IRREGULAR[contract._right is not None] * (fine - value)
        error = (rougher - value) / 2
        error += jnp.where(frozen(error * least) < 0, -least, least)
        status = jnp.where(complete, Status.OK.value, Status.BARRIER_TOO_ROUGH.value)
        status = jnp.where(problem.graph.complete, status, Status.BAD_INPUT.value)
        return Kernel(Block(value, error), size_of(contract, model), status, floor=_floor(contract, model))


def _floor(contract: Any, model: Model) -> Number:
    """What an American holder can take today."""
    if not contract._style.american:
        return -jnp.inf
    option = option_of(contract)
    alive = contract is option or contract._hit_today(model.spot) == contract._style.knocks_in
    paid = option.payoff(model.spot)
    return jnp.where(alive & (option.start <= 0) & (paid > 0), paid, -jnp.inf)
