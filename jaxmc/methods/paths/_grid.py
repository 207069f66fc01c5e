"""The dates that a contract and a model need, and estimates on them at two step lengths."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc.contracts._description import merged_dates
from jaxmc.contracts._knocks import option_of
from jaxmc.contracts._options import Observing
from jaxmc.contracts._slope_table import all_jumps
from jaxmc.core._autodiff import frozen
from jaxmc.core._errors import Status
from jaxmc.core._inputs import Number
from jaxmc.core._loops import in_reverse_mode
from jaxmc.models._dividends import just_before
from jaxmc.models._model import Drivers, Model
from jaxmc.models._paths import Paths, subdivided

REFINEMENTS = {Status.BIAS_ABOVE_TOLERANCE: 2, Status.STEPS_TOO_LONG: 4}
"""By the status that calls for them, how many times as many steps to try."""


class Grid(NamedTuple):
    """`observed` says where the option's own dates are among `times`, and `complete` whether those hold every jump of
    a barrier. If the grid is `halved`, its even steps make a coarser one."""

    today: Number
    times: jax.Array
    observed: jax.Array
    halved: bool
    complete: Number

    def indices(self) -> jax.Array:
        """For each time, its place among the option's own dates, or -1."""
        return jnp.full(len(self.times), -1).at[self.observed].set(jnp.arange(len(self.observed)))

    def status(self, model: Model) -> jax.Array:
        too_long = model._outpaces(frozen(jnp.max(jnp.diff(self.times, prepend=self.today))))
        status = jnp.where(too_long, Status.STEPS_TOO_LONG.value, Status.OK.value)
        return jnp.where(self.complete, status, Status.BARRIER_TOO_ROUGH.value)


def barrier_times(barrier: Any, model: Model) -> tuple[jax.Array, Number]:
    """The times at which a barrier is checked or changes, and whether all of them were found."""
    if barrier is None or barrier.dates is not None:
        return jnp.zeros(0) if barrier is None else jnp.asarray(barrier.dates), True
    jumps, complete = all_jumps(barrier, jnp.mean(model.spot))
    return jumps if barrier.window is None else jnp.append(jumps, jnp.stack(barrier._span())), complete


def grid_through(
    own: jax.Array, extra: jax.Array, model: Model, steps: int, today: Number, complete: Number = True, parts: int = 0
) -> Grid:
    """The sorted dates `own`, those of `extra` before their end and those that the model needs, cut up by about `steps`
    more, or each into `parts`. A time that is not needed becomes an empty step today."""
    parts = parts or (2 if steps else 1)
    # A step of several assets has the stated correlation only while their vols stay as they are.
    changes = model._changes()[: None if parts > 1 or (jnp.ndim(model.spot) and not model._steady_vols) else 0]
    extra = jnp.concatenate([extra, just_before(model._dividends()[:, 0]), changes])
    events, ranks = jnp.where(own > 0, own, today), jnp.arange(len(own))
    if len(extra):
        times, _, _, ranks = merged_dates(own, jnp.sort(jnp.where(extra < own[-1], jnp.maximum(extra, 0.0), own[-1])))
        events = jnp.where(times > 0, times, today)
    # Dates beyond as many as the steps do the steps' work, though some are kept for a long gap between them.
    more = max(min(steps - len(events), steps // 2), steps // 8)
    times, places = subdivided(events, today, more, parts, model._clock() if parts > 1 else None)
    return Grid(today, times, places[ranks], parts > 1, complete)


def grid_of(contract: Any, model: Model, steps: int, today: Number, parts: int = 0) -> Grid:
    """The grid of a contract that observes the spots on some dates, or watches a barrier."""
    option, barrier = option_of(contract), contract._watch
    own = option._dates() if isinstance(option, Observing) else jnp.zeros(0)
    ends = jnp.where(own <= contract.maturity, own, contract.maturity)
    if barrier is not None or not len(own):
        ends = jnp.append(ends, 0.0 if barrier is None else contract.maturity)
    extra, complete = barrier_times(barrier, model)
    grid = grid_through(ends, extra, model, steps, today, complete, parts)
    return grid._replace(observed=grid.observed[: len(own)])


class Priced(NamedTuple):
    """By path: the `values`, and the `change` on steps twice as long. `Block` describes the others."""

    values: jax.Array
    forward_error: Number = 0.0
    change: Number = 0.0
    paying: Number = None


def forward_error(model: Model, grid: Grid, paths: Paths, places: jax.Array | None = None) -> Number:
    """By path, the weighted excess of the last spots, or of those at `places`, over their forwards, as a share."""
    if model._pays_cash:
        return 0.0
    forwards = jnp.reshape(model.spot * jnp.exp(model._carry(grid.today, grid.times[-1])), (-1, 1))
    excess = jnp.mean(paths.spots(paths.places[-1] if places is None else places) / forwards - 1, axis=0)
    return frozen(excess if paths.weight is None else paths.weight * excess)


def on_both_levels(priced_on: Callable[[Grid, Drivers], Priced], grid: Grid, drivers: Drivers) -> Priced:
    if not grid.halved:
        return priced_on(grid, drivers)

    # The coarse level stands still on every other step, so that one loop serves both.
    def level(rows: jax.Array) -> Priced:
        def from_today(by_date: jax.Array, first: Number = 0.0) -> jax.Array:
            return jnp.where((rows < 0).reshape(-1, *[1] * (by_date.ndim - 1)), first, by_date[jnp.maximum(rows, 0)])

        clock, brownian, hidden = jax.tree.map(from_today, tuple(drivers[:3]))
        times = from_today(grid.times, grid.today)
        return priced_on(grid._replace(times=times), Drivers(clock, brownian, hidden, *drivers[3:]))

    every = np.arange(len(grid.times))
    if in_reverse_mode():
        # A sweep needs the fine level alone, and would go back through both turns of a loop.
        first, second = priced_on(grid, drivers), frozen(level(jnp.asarray((every - 1) | 1)))
        return first._replace(change=second.values - first.values)
    both = jax.lax.map(level, jnp.asarray(np.stack([every, (every - 1) | 1])))
    return jax.tree.map(lambda rows: rows[0], both)._replace(change=both.values[1] - both.values[0])
