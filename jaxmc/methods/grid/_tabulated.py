"""A grid's solution on the steps of a simulation: as a martingale control, and as an exercise rule.

The control is the gain of hedging each step by the table's slope and curvature. Each move that it multiplies has mean
zero, so the table's error costs variance and never bias. The tables have no derivatives, for the same reason.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxmc.contracts._description import Description
from jaxmc.core._autodiff import frozen, safe_sqrt
from jaxmc.core._inputs import Number, tiniest
from jaxmc.core._platform import in_memory
from jaxmc.formulas._axes import Axis, Stencil, derivatives, polynomial_through
from jaxmc.methods.grid._problem import Problem, has_grid, slots_for
from jaxmc.methods.grid._rollback import Rollback
from jaxmc.methods.grid._states import StateGraph
from jaxmc.methods.grid._timeline import Frame, Steps
from jaxmc.methods.paths._described import watches_throughout
from jaxmc.methods.paths._grid import Grid
from jaxmc.methods.paths._legs import is_stepwise
from jaxmc.models._model import Model

_CELLS, _FACTOR_CELLS = 128, 16
_POINTS, _FACTOR_POINTS, _MOST_TABLES = 192, 32, 256
_DEVIATIONS = 5.0
_SHARED_SLOTS = 16
"""Notes share one program. A state that finds no room is hedged as the nearest is."""


class Lookup(NamedTuple):
    """Tables on even points from `low` on, a `gap` apart, in the `frames` of the grid; and even in a factor's root.
    `ahead` is the date that comes next after each."""

    values: Float[Array, "tables columns books states factors points"]
    frames: Frame
    ahead: Int[Array, " tables"]
    graph: StateGraph
    low: Number
    gap: Number
    root_gap: Number

    def at(
        self, table: Number, columns: slice, log_spot: Array, factor: Array | None, state: PyTree, blended: bool = False
    ) -> Float[Array, "columns books paths"]:
        """A factor is taken to its nearest point, unless it is `blended` between two."""
        frame, (_, count, books, states, factors, points) = Frame(*(x[table] for x in self.frames)), self.values.shape
        place = jnp.clip((frame.nodes(log_spot) - self.low) / self.gap, 0, points - 1.001)
        cell, flat = frozen(place).astype(jnp.int32), self.values.ravel()
        slot = table * count * books * states + self.graph.slots_of(self.ahead[table], frozen(state))
        first = cell + jnp.asarray(slot * factors * points, jnp.int32)
        offsets = np.arange(count * books, dtype=np.int32).reshape(count, books, 1)[columns] * (
            states * factors * points
        )

        def along(first: Array) -> Array:
            index = in_memory(first)[None, None] + offsets
            left, right = in_memory(
                [flat.at[index + k].get(mode="promise_in_bounds", wrap_negative_indices=False) for k in range(2)]
            )
            return left + (place - cell)[None, None] * (right - left)

        if factor is None:
            return along(first)
        level = jnp.minimum(safe_sqrt(frozen(factor)) / self.root_gap, factors - 1.001)
        if not blended:
            return along(first + points * (level + 0.5).astype(jnp.int32))
        row = level.astype(jnp.int32)
        below, above = along(first + points * row), along(first + points * (row + 1))
        return below + ((level**2 - row**2) / (2 * row + 1))[None, None] * (above - below)


class Hedges(NamedTuple):
    """The columns are the value's slope and half its curvature: by the log spot and then, with the spot's mean move,
    by a factor. `tables` says which serves each row of the simulation."""

    lookup: Lookup
    tables: Int[Array, " rows"]

    def gain(self, row: Number, columns: slice, where: tuple[Any, ...], moves: tuple[Array, Array]) -> Array:
        """By book. `where` holds the log spot, any factor and the state."""
        slope, bend = self.lookup.at(self.tables[jnp.minimum(row, len(self.tables) - 1)], columns, *where)
        return slope * moves[0][None] + bend * moves[1][None]


def control_slots(contract: Any, model: Model) -> int:
    """The room for a contract's states in tables that are worth solving for a simulation; else 0.

    They are not where the model's steps are exact, or are summed from date to date. Nor are they for a barrier that no
    right softens: the value jumps there at maturity, and a hedge leaves more noise than stratified points do.
    """
    stepwise = is_stepwise(model, watches_throughout(contract)) or contract._style.american
    softened = contract._watch is None or contract._style.exercisable
    if model._regularity.exact_steps or not (stepwise and softened and has_grid(contract, model)):
        return 0
    if contract._has_padding:
        return _SHARED_SLOTS
    slots = (slots_for(contract) or 0) * (1 + (contract._watch is not None and not watches_throughout(contract)))
    return slots if slots <= 4 * _SHARED_SLOTS else 0


def _resampler(axis: Axis, nodes: Array, points: Array, places: Array) -> Float[Array, "nodes points"]:
    near, weights = polynomial_through(nodes, points, places, (0, axis.last), 2)
    return jnp.zeros((len(nodes), len(points))).at[near, np.arange(len(points))[None]].add(weights)


def _lookup(problem: Problem, grid: Rollback, steps: Steps, values: Array, points: int) -> Lookup:
    axis, forward = grid.axis, steps.frame(0).nodes(jnp.cumsum(steps.carry))
    reach = _DEVIATIONS * problem.reach.deviation
    low, high = (
        jnp.maximum(axis.nodes[0], forward.min() - 1.5 * reach),
        jnp.minimum(axis.nodes[-1], forward.max() + reach),
    )
    even, root_gap = jnp.linspace(low, high, points), None
    values = values @ _resampler(axis, axis.nodes, even, axis.place_of(even))
    if (factors := grid.factor_axis) is not None:
        factor: Any = grid.model._factor(problem.description.dates[-1])
        top = factors.nodes[-1] - 2 * (jnp.sqrt(factor.high) - jnp.sqrt(factor.usual))
        roots = jnp.linspace(0, top, _FACTOR_POINTS * min(points, _POINTS) // _POINTS)
        weights = _resampler(factors, factors.nodes**2, roots**2, factors.place_of(roots))
        values, root_gap = jnp.einsum("...fp,fg->...gp", values, weights), roots[1]
    ahead = jnp.minimum(steps.ahead, problem.count - 1)
    return Lookup(jnp.nan_to_num(values), steps.frame(0), ahead, problem.graph, low, even[1] - even[0], root_gap)


def _slopes(grid: Rollback, step: Steps, tables: Array) -> Float[Array, "columns books states factors nodes"]:
    log_spots, free = step.frame(0).log_spots(grid.axis.nodes), jnp.array(True)
    slope, bend = (x.applied(tables, 3) for x in derivatives(log_spots, grid.axis, free))
    if grid.is_lined:
        # The table kinks at a barrier, so the nodes beyond it take the slope from inside.
        below, above, _ = grid.cut(log_spots, step.lines[0])
        inside = jnp.clip(grid.axis.places, below.sum(), grid.axis.last - above.sum())
        slope, bend = slope.at[0].set(slope[0][..., inside]), bend.at[0].set(bend[0][..., inside])
    if (factors := grid.factors()) is None or grid.factor_axis is None:
        return jnp.stack([slope, bend / 2])
    terms = grid.model._coefficients(step.times[0], step.times[0] + 1e-4, grid.spots(log_spots), factors[-1:, None])
    lever = (terms.covariance / (terms.factor_variance + tiniest()))[None, None]
    first, second = (
        Stencil(*(x[:, None] for x in stencil)) for stencil in derivatives(factors, grid.factor_axis, free)
    )
    curved = second.applied(tables, 2) + lever * (2 * first.applied(slope, 2) + lever * bend)
    return jnp.stack([slope, bend / 2, first.applied(tables, 2) + lever * slope, curved / 2])


def tabulated(
    contract: Any,
    describe: Callable[[Any], Description],
    model: Model,
    grid: Grid,
    sizes: tuple[int, Number],
    allowed: Bool[Array, "levels dates"] | None = None,
) -> tuple[Hedges, Lookup | None]:
    """For a prepared model, and `sizes` of the contract's states and of its real dates. Given the dates on which each
    level is `allowed` to use a right, also the value of holding on: by the date that comes next, in a column for each.
    """
    contract, model, times, today = frozen((contract, model, grid.times, grid.today))
    problem = Problem.of(contract, describe, model, *sizes, None)
    steps, room = problem.steps_to(times, today), len(times)
    rollback = problem.rollback(
        steps, _CELLS * (1 + (allowed is not None and model._factor(0.0) is None)), _FACTOR_CELLS
    )
    rollback = rollback._replace(
        axis=rollback.axis.thinned(1), factor_axis=rollback.factor_axis and rollback.factor_axis.thinned(1)
    )
    large = rollback.factor_axis is not None and problem.slots > 2
    count = room if allowed is not None else min(room, _MOST_TABLES // (1 + large))
    # A table serves several rows if it must, but none across a date.
    stride = -(-grid.rows // jnp.maximum(count - problem.count - 1, 1)) * (grid.rows > count)
    fresh = (jnp.diff(steps.ahead) > 0) | (jnp.arange(1, room) % jnp.maximum(stride, 1) == 0)
    slots = jnp.minimum(jnp.cumsum(jnp.append(False, fresh), dtype=jnp.int32), count - 1)
    # Dividends that come too late leave empty steps after the one to the last date.
    real = jnp.minimum(grid.rows, room - jnp.argmax(steps.date[::-1] >= 0)).astype(jnp.int32)

    def solved(allowed: Array | None) -> Array:
        return jnp.asarray(rollback._replace(allowed=allowed).rolled(steps, real, False, (count, slots))[1])

    def picked(rows: Array) -> Steps:
        return jax.tree.map(lambda x: x[jnp.minimum(rows, room - 1)], steps)

    tables = solved(None)[None] if allowed is None else jax.lax.map(solved, allowed)
    own = picked(jnp.searchsorted(slots, jnp.arange(count, dtype=jnp.int32)))
    slopes = jax.vmap(lambda *row: _slopes(rollback, *row))(own, tables[0])
    hedges = Hedges(_lookup(problem, rollback, own, slopes, _POINTS // (1 + large)), slots)
    if allowed is None:
        return hedges, None
    rows = jnp.minimum(jnp.searchsorted(steps.ahead, jnp.arange(allowed.shape[1], dtype=jnp.int32)), room - 1)
    return hedges, _lookup(problem, rollback, picked(rows), jnp.swapaxes(tables[:, rows], 0, 1), 4 * _POINTS)
