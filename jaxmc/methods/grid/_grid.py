"""The dates that a contract and a model need, and estimates on them at two step lengths."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxmc._inputs import Number
from jaxmc.contracts._barriers import Barrier, option_of
from jaxmc.contracts._options import Observing
from jaxmc.methods.barrier._survey import all_jumps
from jaxmc.models._dividends import just_before
from jaxmc.models._model import Drivers, Model
from jaxmc.models._paths import subdivided
from jaxmc.sampling._samplers import Draws


class Grid(NamedTuple):
    """`observed` says where the option's own dates are among `times`, and `complete` whether those hold every jump of
    a barrier. If the grid is `halved`, its even steps make a coarser one."""

    today: Number
    times: jax.Array
    observed: jax.Array
    halved: bool
    complete: Number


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
    times, places = subdivided(events[order], today, steps // 2, 2 if steps else 1)
    ranks = jnp.argsort(order) if len(events) > len(own) else order
    return Grid(today, times, places[ranks[: len(own)]], steps > 0, complete)


def on_both_levels(
    values_on: Callable[[Grid, Drivers], jax.Array], grid: Grid, model: Model, draws: Draws
) -> tuple[jax.Array, Number]:
    """The values by path, and by how much each would change if the steps were twice as long."""
    drivers = model._drivers(grid.times, draws, grid.today)
    if not grid.halved:
        return values_on(grid, drivers), 0.0

    # The coarse level visits every other date twice, so that one loop serves both.
    def level(rows: jax.Array) -> jax.Array:
        clock, brownian, hidden = jax.tree.map(lambda by_date: by_date[rows], tuple(drivers[:3]))
        return values_on(grid._replace(times=grid.times[rows]), Drivers(clock, brownian, hidden, drivers.log_ratio))

    every = jnp.arange(len(grid.times))
    fine, coarse = jax.lax.map(level, jnp.stack([every, every | 1]))
    return fine, coarse - fine
