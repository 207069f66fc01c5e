"""A barrier that is checked on dates: a row of checks."""

import jax
import jax.numpy as jnp

from jaxmc.core._autodiff import frozen
from jaxmc.core._inputs import coincide
from jaxmc.core._loops import repeat
from jaxmc.methods.contours._hit_value import HitValue
from jaxmc.methods.contours._monitoring import FAR, Approach, monitor
from jaxmc.methods.contours._step import Reservoir
from jaxmc.sampling._samplers import Draws

MANY_DATES = 24
"""With more checks than this, a path's gain is worked out at one of them only, drawn by its chance of a hit there."""


def monitor_dates(
    hit_value: HitValue, paths: Approach, times: jax.Array, checked: jax.Array, draws: Draws, backwards: bool
) -> tuple[jax.Array, Approach]:
    """Monitors the paths at each finite time, in order. Where it is not `checked`, there is only a drop."""
    contract, origin, order = hit_value.contract, frozen(hit_value.model.spot), jnp.argsort(frozen(times))
    times, checked, zero = times[order], checked[order], jnp.zeros_like(paths.weight)
    safe = jnp.where(checked, times, contract._span()[0])
    heights = [jnp.where(checked, sign * jnp.log(curve(safe) / origin), -FAR) for sign, curve in contract._sides()]
    count = jnp.sum(times < jnp.inf, dtype=jnp.int32)

    def through(paths: Approach, index: jax.Array, uniform: jax.Array) -> tuple[jax.Array, Approach]:
        time = jnp.where(count > 0, times[index], contract.maturity)
        return monitor(hit_value, paths, time, [row[index] for row in heights], uniform)

    def paying(index: jax.Array, state: tuple[jax.Array, Approach]) -> tuple[jax.Array, Approach]:
        gain, paths = through(state[1], index, draws.uniform(index))
        return state[0] + gain, paths

    if len(times) <= MANY_DATES:
        return repeat(count, paying, (zero, paths), len(times), backwards)

    def choosing(index: jax.Array, state: tuple[Reservoir, Approach]) -> tuple[Reservoir, Approach]:
        chosen, paths = state
        _, after = through(paths, index, draws.uniform(index + 2))
        chance = 1 - after.weight / jnp.where(paths.weight > 0, paths.weight, 1.0)
        return chosen.offered(paths._replace(ends=[zero + index]), chance), after

    chosen = Reservoir(paths._replace(ends=[zero]), zero, draws.uniform(0))
    chosen, paths = repeat(count, choosing, (chosen, paths), len(times), backwards)
    kept = chosen.approach()
    return through(kept._replace(ends=()), kept.ends[0].astype(jnp.int32), draws.uniform(1))[0], paths


def gain_on_dates(hit_value: HitValue, paths: Approach, draws: Draws, backwards: bool) -> jax.Array:
    """A check at maturity is integrated out, since the payoff may jump there."""
    contract, origin, drops = hit_value.contract, frozen(hit_value.model.spot), hit_value.model._dividends()[:, 0]
    dates = jnp.asarray(contract.dates)
    watched = contract._watched(dates) & (dates > 0)
    at_maturity = watched[-1] & coincide(dates[-1], contract.maturity)
    checks = watched.at[-1].set(watched[-1] & ~at_maturity)
    alone = ~jnp.any(coincide(drops[:, None], dates[None]) & watched[None], axis=1)
    needed = jnp.concatenate([checks, alone & (drops < jnp.max(jnp.where(watched, dates, 0.0)))])
    times = jnp.where(needed, jnp.concatenate([dates, drops]), jnp.inf)
    total, paths = monitor_dates(hit_value, paths, times, jnp.pad(checks, (0, len(drops))), draws, backwards)
    last = paths.weight * hit_value.gain_at_maturity(paths.time, origin * jnp.exp(paths.log_spot))
    return total + jnp.where(at_maturity, last, 0.0)
