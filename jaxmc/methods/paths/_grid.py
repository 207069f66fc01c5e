"""The dates that a contract and a model need, and estimates on them at two step lengths."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxmc.contracts._barriers import Barrier, option_of
from jaxmc.contracts._options import Observing
from jaxmc.contracts._slope_table import all_jumps
from jaxmc.core._autodiff import frozen
from jaxmc.core._errors import Status
from jaxmc.core._inputs import Number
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

    def status(self, model: Model) -> jax.Array:
        too_long = model._outpaces(frozen(jnp.max(jnp.diff(self.times, prepend=self.today))))
        status = jnp.where(too_long, Status.STEPS_TOO_LONG.value, Status.OK.value)
        return jnp.where(self.complete, status, Status.BARRIER_TOO_ROUGH.value)


def grid_of(contract: Any, model: Model, steps: int, today: Number) -> Grid:
    """The union of the dates that are needed, cut up by about `steps` more."""
    option, maturity, complete = option_of(contract), contract.maturity, True
    own = option._dates() if isinstance(option, Observing) else jnp.zeros(0)
    needed = [own, just_before(model._dividends()[:, 0])]
    if isinstance(contract, Barrier):
        needed += [jnp.reshape(maturity, 1), jnp.zeros(0) if contract.dates is None else jnp.asarray(contract.dates)]
        if contract.dates is None:
            jumps, complete = all_jumps(contract, jnp.mean(model.spot))
            needed += [jumps, jnp.zeros(0) if contract.window is None else jnp.stack(contract._span())]
    if steps:
        needed.append(model._changes())
    events = jnp.concatenate(needed if len(own) or isinstance(contract, Barrier) else [jnp.zeros(1)])
    events = jnp.where(events > 0, jnp.where(events <= maturity, events, maturity), today)
    order = jnp.argsort(events) if len(events) > len(own) else jnp.arange(len(events))
    times, places = subdivided(events[order], today, steps // 2, 2 if steps else 1, model._clock() if steps else None)
    ranks = jnp.argsort(order) if len(events) > len(own) else order
    return Grid(today, times, places[ranks[: len(own)]], steps > 0, complete)


class Priced(NamedTuple):
    """By path: the `values`, the `forward_error` that `Block` describes, and the `change` on steps twice as long."""

    values: jax.Array
    forward_error: Number = 0.0
    change: Number = 0.0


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

    # The coarse level visits every other date twice, so that one loop serves both.
    def level(rows: jax.Array) -> Priced:
        clock, brownian, hidden = jax.tree.map(lambda by_date: by_date[rows], tuple(drivers[:3]))
        return priced_on(grid._replace(times=grid.times[rows]), Drivers(clock, brownian, hidden, *drivers[3:]))

    every = jnp.arange(len(grid.times))
    (fine, coarse), errors, _ = jax.lax.map(level, jnp.stack([every, every | 1]))
    return Priced(fine, errors[0], coarse - fine)
