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
from jaxmc.core._inputs import Number, known
from jaxmc.core._programs import call_now
from jaxmc.models._dividends import just_before
from jaxmc.models._model import Drivers, Model
from jaxmc.models._pace import USUAL_STEPS
from jaxmc.models._paths import Paths, subdivided
from jaxmc.models._proportional import moment

REFINEMENTS = {Status.BIAS_ABOVE_TOLERANCE: 2, Status.STEPS_TOO_LONG: 4}
"""By the status that calls for them, how many times as many steps to try."""

MOST_STEPS = 4096

_NEARLY, _FEWEST = 1.1, 2.0
"""By default, a model may need this many times the steps that it gets; and this many before the status says so."""

_SNAP = 1 / 256
"""A change of the model that comes less than this share of a date's time before it is left within the step to that
date. The slope of a value through a trigger is wild on a very short step."""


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
        needed = frozen(model)._steps_needed(frozen(self.times[-1]), max(len(self.observed), 1))
        too_long = needed > _FEWEST * jnp.sum(jnp.diff(self.times, prepend=self.today) > 0)
        status = jnp.where(too_long & (self.times[-1] > 0), Status.STEPS_TOO_LONG.value, Status.OK.value)
        return jnp.where(self.complete, status, Status.BARRIER_TOO_ROUGH.value)


def _added(steps: int, dates: int) -> int:
    """Pairs of steps. Dates beyond as many as the steps do their work, though some are kept for a long gap."""
    return max(min(steps - dates, steps // 2), steps // 8)


def _needed(terms: tuple[Model, Number], periods: int) -> jax.Array:
    return jnp.asarray(terms[0]._steps_needed(terms[1], periods), float)


def default_steps(contract: Any, model: Model) -> int:
    """The usual count, doubled until it gives about as many steps as the model needs."""
    option, steps = option_of(contract), USUAL_STEPS
    if model._exact_steps:
        return steps
    periods = max(len(option._dates()), 1) if hasattr(option, "_dates") else 1
    terms = jax.tree.map(known, (model, contract.maturity))
    if len(jax.tree.leaves(terms)) < len(jax.tree.leaves((model, contract.maturity))):
        needed = float(model._steps_unseen)
    else:
        needed = float(call_now(_needed, terms, periods))
    while steps < MOST_STEPS and needed > _NEARLY * 2 * (_added(steps, periods) + min(periods, needed / 2)):
        steps *= 2
    return steps


def barrier_times(barrier: Any, model: Model) -> tuple[jax.Array, Number]:
    """The times at which a barrier is checked or changes, and whether all of them were found."""
    if barrier is None or barrier.dates is not None:
        return jnp.zeros(0) if barrier is None else jnp.asarray(barrier.dates), True
    jumps, complete = all_jumps(barrier, jnp.mean(model.spot))
    if (drops := model._drop_times()) is not None:
        jumps = jnp.append(jumps, jnp.outer(drops, 1 - moment() * jnp.array([2.0, 1.0])))
    return jumps if barrier.window is None else jnp.append(jumps, jnp.stack(barrier._span())), complete


def grid_through(
    own: jax.Array, extra: jax.Array, model: Model, steps: int, today: Number, complete: Number = True, parts: int = 0
) -> Grid:
    """The sorted dates `own`, those of `extra` before their end and those that the model needs, cut up by about `steps`
    more, or each into `parts`. A time that is not needed becomes an empty step today."""
    parts = parts or (2 if steps else 1)
    # A step of several assets has the stated correlation only while their vols stay as they are.
    changes = model._changes()[: None if parts > 1 or (jnp.ndim(model.spot) and not model._steady_vols) else 0]
    if parts > 1:
        following = own[jnp.minimum(jnp.searchsorted(frozen(own), frozen(changes)), len(own) - 1)]
        changes = jnp.where(changes > (1 - _SNAP) * following, following, changes)
    extra = jnp.concatenate([extra, just_before(model._dividends()[:, 0]), changes])
    events, ranks = jnp.where(own > 0, own, today), jnp.arange(len(own))
    if len(extra):
        times, _, _, ranks = merged_dates(own, jnp.sort(jnp.where(extra < own[-1], jnp.maximum(extra, 0.0), own[-1])))
        events = jnp.where(times > 0, times, today)
    times, places = subdivided(events, today, _added(steps, len(own)), parts, model._pace() if parts > 1 else None)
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


def on_both_levels(
    priced_on: Callable[[Grid, Drivers], Priced], grid: Grid, drivers: Drivers, coarse: Number = None
) -> Priced:
    """The values on the grid, with their change on the coarse level. Given `coarse`, only those of that level."""
    if not grid.halved:
        return priced_on(grid, drivers)

    # The coarse level stands still on every other step, so that one loop serves both.
    def level(coarse: Number) -> Priced:
        rows = jnp.where(coarse > 0, (every - 1) | 1, every)

        def from_today(by_date: jax.Array, first: Number = 0.0) -> jax.Array:
            return jnp.where((rows < 0).reshape(-1, *[1] * (by_date.ndim - 1)), first, by_date[jnp.maximum(rows, 0)])

        clock, brownian, hidden = jax.tree.map(from_today, tuple(drivers[:3]))
        times = from_today(grid.times, grid.today)
        return priced_on(grid._replace(times=times), Drivers(clock, brownian, hidden, *drivers[3:]))

    every = np.arange(len(grid.times))
    if coarse is not None:
        return level(coarse)
    both = jax.lax.map(level, jnp.arange(2))
    return jax.tree.map(lambda rows: rows[0], both)._replace(change=both.values[1] - both.values[0])
