"""Sets a contract and a model on a grid."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxmc.contracts._contract import Contract
from jaxmc.contracts._description import Date, Description, Roughness
from jaxmc.contracts._knocks import option_of
from jaxmc.core._autodiff import frozen
from jaxmc.core._inputs import Number, capacity_for, epsilon, known
from jaxmc.core._programs import call_detached
from jaxmc.formulas._axes import Axis
from jaxmc.methods.grid._rollback import Rollback
from jaxmc.methods.grid._states import StateGraph, graph_of, intervals_of
from jaxmc.methods.grid._timeline import Reach, Steps, axis_for, steps_to
from jaxmc.models._model import Model

STRIDES = (1, 2, 4)
"""The nested grids take every node, every second and every fourth."""
SLOTS = (4, 16, 64, 256)
"""The counts of states that are tried for a contract that does not know its own."""
_SUBCELLS = {Roughness.SMOOTH: 1, Roughness.KINKS: 8, Roughness.JUMPS: 128}


def has_grid(contract: Contract, model: Model) -> bool:
    return grid_objection(contract, model) is None


def grid_objection(contract: Contract, model: Model) -> str | None:
    if not model._regularity.has_equation:
        return "its grid is for one asset without jumps, whose vol has at most one factor"
    if not contract._most_states:
        return "the contract remembers spots, so its state takes too many values"
    if contract._style.exercisable and option_of(contract).payoff._may_jump:
        return "a payoff that jumps cannot be exercised early on its grid"
    return None


def roughness_of(contract: Contract) -> Roughness:
    """That of the cash between triggers. A barrier adds none on a grid."""
    own = option_of(contract)._roughness
    if option_of(contract)._watch is contract:
        return Roughness.SMOOTH if own is not None else Roughness.KINKS
    return Roughness.KINKS if own is None else own


def _has_room(contract: Any, slots: int) -> Array:
    return graph_of(contract, lambda own: own._description(), len(contract._dates()), slots).complete


def slots_for(contract: Contract) -> int | None:
    """Room for the contract's states; `None` if it is known that there are too many."""
    if contract._most_states < SLOTS[-1]:
        return capacity_for(contract._most_states, 1)
    for slots in SLOTS:
        if (enough := known(call_detached(_has_room, contract, slots))) is None:
            return SLOTS[-2]
        if enough:
            return slots
    return None


class Problem(NamedTuple):
    """`count` of the description's dates are real. An American option may be exercised from `start` on."""

    contract: Any
    description: Description
    model: Model
    graph: StateGraph
    slots: int
    count: Number
    start: Number
    reach: Reach

    @staticmethod
    def of(
        contract: Any, describe: Callable[[Any], Description], model: Model, slots: int, count: Number, start: Number
    ) -> "Problem":
        description = describe(contract)
        count = len(description.dates) if count is None else count
        graph, reach = graph_of(contract, describe, count, slots), Reach.of(model, description.dates[-1])
        return Problem(contract, description, model, graph, slots, count, start, reach)

    def steps_to(self, times: Float[Array, " room"], today: Number) -> Steps:
        """An exercise boundary stays near the strike, so nodes rest unless the drift dwarfs the vol."""
        drift = frozen(jnp.abs(self.model._carry(0.0, self.description.dates[-1])))
        rests = (self.start is not None) & (drift < 16 * self.reach.deviation)
        return steps_to(times, self.description, self.model, today, self.reach, rests)

    def _last_level(self, steps: Steps) -> Array:
        """Where the highest trigger of the last date is on the axis. With a node there, each grid errs in one way."""
        index, spot = jnp.asarray(self.count - 1, jnp.int32), self.model.spot
        state = jax.tree.map(lambda rows: rows[0], self.graph.before(index))
        level = intervals_of(self.description, Date(index, self.description.dates[-1], True), state).edges[-2]
        return frozen(steps.frame(1).nodes(jnp.log(jnp.clip(level / spot, epsilon(), 1 / epsilon())))[-1])

    def rollback(self, steps: Steps, cells: int, factor_cells: int) -> Rollback:
        """On the finest grid, for these `steps`."""
        description, model, barrier = self.description, self.model, self.description.barrier
        trimmed = barrier is not None and not description.knocks_in
        scale = self.reach.deviation * (1.0 if self.start is None else 0.5)
        axis = axis_for(steps, model, self.reach, scale, trimmed, cells).through(self._last_level(steps), STRIDES[-1])
        factor, factor_axis = frozen(model._factor(description.dates[-1])), None
        if factor is not None:
            factor_axis = Axis.between(0.0, jnp.sqrt(factor.highest), 3 * jnp.sqrt(factor.usual), factor_cells)
        allowed = None
        if description.right is not None and self.start is None:
            allowed = jnp.zeros(len(description.dates), bool).at[description.right.rows].set(True)
        terms = self.start, allowed, _SUBCELLS[roughness_of(self.contract)]
        return Rollback(description, model, self.graph, self.slots, axis, factor_axis, *terms)
