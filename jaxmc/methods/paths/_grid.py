"""The dates that a contract and a model need, and estimates on them at two step lengths."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxmc.contracts._contract import Contract
from jaxmc.contracts._description import merged_dates
from jaxmc.contracts._knocks import option_of
from jaxmc.contracts._slope_table import all_jumps
from jaxmc.core._autodiff import frozen
from jaxmc.core._errors import Status
from jaxmc.core._inputs import Number
from jaxmc.methods.paths._pacing import Pacing, added_pairs
from jaxmc.methods.paths._whole_paths import Paths
from jaxmc.models._dividends import just_before, step_lengths
from jaxmc.models._model import Drivers, Model
from jaxmc.models._pace import subdivided
from jaxmc.models._proportional import moment
from jaxmc.sampling._samplers import Draws

_FEWEST = 2.0
"""A model may need this many times the steps that it gets, before the status says so."""

_FIRST_PAIRS = 3
"""The pairs of steps that are set aside for the time until the first date, over which tangents are absorbed."""

_SNAP = 1 / 256
"""A change of the model that comes less than this share of a date's time before it is left within the step to that
date. The slope of a value through a trigger is wild on a very short step."""


class Grid(NamedTuple):
    """The first `rows` of the `times` are real, and `observed` says where the option's own dates are among them.

    If the grid is `halved`, its even steps make a coarser one. `status` says whether it is fine enough to be trusted.
    """

    today: Number
    times: Float[Array, " capacity"]
    observed: Int[Array, " dates"]
    rows: Number
    halved: bool
    status: Number

    def indices(self) -> Int[Array, " capacity"]:
        """For each time, its place among the option's own dates, or -1."""
        count = len(self.observed)
        first = jnp.full(len(self.times), count).at[self.observed].min(jnp.arange(count))
        return jnp.where(first < count, first, -1)

    def own(self, draws: Draws) -> Draws:
        """The draws for the real rows alone."""
        return draws if isinstance(self.rows, int) else draws._replace(dates=self.rows)

    def detached(self) -> "Grid":
        return self._replace(today=frozen(self.today), times=frozen(self.times))


class Counts(NamedTuple):
    """The `steps` to take where there is room for more, and the `dates` that are real among padded ones."""

    steps: Number
    dates: Number


def barrier_times(barrier: Any, model: Model) -> tuple[jax.Array, Number]:
    """The times at which a barrier is checked or changes, and whether all of them were found."""
    if barrier is None or barrier.dates is not None:
        return jnp.zeros(0) if barrier is None else jnp.asarray(barrier.dates), True
    jumps, complete = all_jumps(barrier, jnp.mean(model.spot))
    if (drops := model._drop_times()) is not None:
        jumps = jnp.append(jumps, jnp.outer(drops, 1 - moment() * jnp.array([2.0, 1.0])))
    return jumps if barrier.window is None else jnp.append(jumps, jnp.stack(barrier._span())), complete


def _least_pairs(events: Array, indices: Array, today: Number, dates: Number, added: Number) -> Int[Array, " events"]:
    """One for each real date, whose `indices` are from zero on, and for each other event that takes any time."""
    first = jnp.arange(len(events)) == jnp.argmax((indices >= 0) & (events > today))
    own = jnp.where(indices >= 0, indices < dates, step_lengths(events, today) > 0)
    return own + first * jnp.minimum(added, _FIRST_PAIRS)


def grid_through(
    own: Float[Array, " dates"],
    extra: Float[Array, " extra"],
    model: Model,
    pacing: Pacing,
    steps: int,
    today: Number,
    complete: Number = True,
    parts: int = 0,
    counts: Counts | None = None,
) -> Grid:
    """The sorted dates `own`, those of `extra` before their end and those that the model needs, cut up by about `steps`
    more, or each into `parts`. The extra times are `complete` if they hold every jump of a barrier.

    The count of rows follows from the shapes and the `counts` alone, so it is the same for all of a batch. A time that
    is not needed gives its steps to the others or, without any, becomes an empty step today.
    """
    parts = parts or (2 if steps else 1)
    # A step of several assets has the stated correlation only while their vols stay as they are.
    changes = model._changes()[
        : None if parts > 1 or (jnp.ndim(model.spot) and not model._regularity.steady_vols) else 0
    ]
    if parts > 1 and len(changes):
        following = jnp.min(jnp.where(own[None] >= changes[:, None], own[None], own[-1]), axis=1)
        changes = jnp.where(changes > (1 - _SNAP) * following, following, changes)
    extra = jnp.concatenate([extra, just_before(model._dividends()[:, 0]), changes])
    times, indices, ranks = own, jnp.arange(len(own)), jnp.arange(len(own))
    if len(extra):
        times, indices, _, ranks = merged_dates(own, jnp.where(extra < own[-1], jnp.maximum(extra, 0.0), own[-1]))
    times, (used, dates) = jnp.where(times > 0, times, today), counts or Counts(steps, len(own))
    events, capacity = dates + len(extra), parts * int(len(times) + added_pairs(steps, len(times)))
    rows = capacity if counts is None else (parts * (events + added_pairs(used, events))).astype(jnp.int32)
    if parts > 1:
        least = _least_pairs(frozen(times), indices, frozen(today), dates, rows // parts - events)
        times, places = subdivided(
            times, today, rows // parts - least.sum(), parts, frozen(pacing.pace), least, capacity
        )
        ranks = places[ranks]
    too_long = (pacing.needed > _FEWEST * rows) & (times[-1] > 0)
    status = jnp.where(too_long, Status.STEPS_TOO_LONG.value, Status.OK.value)
    return Grid(today, times, ranks, rows, parts > 1, jnp.where(complete, status, Status.BARRIER_TOO_ROUGH.value))


def grid_of(contract: Contract, model: Model, pacing: Pacing, steps: int, today: Number, parts: int = 0) -> Grid:
    """The grid of a contract that observes the spots on some dates, or watches a barrier."""
    own, barrier = contract._dates(), contract._watch
    ends = jnp.where(own <= contract.maturity, own, contract.maturity) if len(own) else jnp.zeros(1)
    if contract is not option_of(contract):
        ends = jnp.append(ends, contract.maturity)
    extra, complete = barrier_times(barrier, model)
    grid = grid_through(ends, extra, model, pacing, steps, today, complete, parts)
    return grid._replace(observed=grid.observed[: max(len(own), 1)])


class Priced(NamedTuple):
    """By path: the `values`, and the `change` on steps twice as long. `Block` describes the others."""

    values: jax.Array
    forward_error: Number = 0.0
    change: Number = 0.0
    paying: Number = None


def forward_error(model: Model, grid: Grid, paths: Paths, log_spots: jax.Array | None = None) -> Number:
    """By path, the weighted excess of the last spots, or of those at `log_spots`, over their forwards, as a share."""
    if model._pays_cash or not model._regularity.known_forward:
        return 0.0
    forwards = jnp.reshape(model.spot * jnp.exp(model._carry(grid.today, grid.times[-1])), (-1, 1))
    excess = jnp.mean(paths.spots(paths.log_spots[-1] if log_spots is None else log_spots) / forwards - 1, axis=0)
    return frozen(excess if paths.weight is None else paths.weight * excess)


def over_both_levels(level: Callable[[Number], Priced], grid: Grid, coarse: Number = None) -> Priced:
    """The values of level 0, with their change on level 1, which is coarse. Given `coarse`, only that level's."""
    if not grid.halved or coarse is not None:
        return level(coarse if grid.halved else 0)
    both = jax.lax.map(level, jnp.arange(2, dtype=jnp.int32))
    return jax.tree.map(lambda rows: rows[0], both)._replace(change=both.values[1] - both.values[0])


def on_both_levels(
    priced_on: Callable[[Grid, Drivers], Priced], grid: Grid, drivers: Drivers, coarse: Number = None
) -> Priced:
    """The same for an estimator of whole paths, whose coarse level stands still on every other step."""

    def level(coarse: Number) -> Priced:
        rows = jnp.where(coarse > 0, (every - 1) | 1, every)

        def from_today(by_date: jax.Array, first: Number = 0.0) -> jax.Array:
            return jnp.where((rows < 0).reshape(-1, *[1] * (by_date.ndim - 1)), first, by_date[jnp.maximum(rows, 0)])

        clock, brownian, hidden = jax.tree.map(from_today, tuple(drivers[:3]))
        times = from_today(grid.times, grid.today)
        return priced_on(grid._replace(times=times), Drivers(clock, brownian, hidden, *drivers[3:]))

    every = np.arange(len(grid.times))
    return over_both_levels(level, grid, coarse) if grid.halved else priced_on(grid, drivers)
