"""How far a path with jumps strays between two dates, by stick-breaking.

Break a uniform share off the step, then a uniform share off the rest, and so on, and draw the path's change over each
piece. The rises add up to a draw of the path's maximum, jointly with its end (Pitman and Uribe Bravo 2012). What the
last piece hides shrinks geometrically with their number (González Cázares, Mijatović and Uribe Bravo 2022).
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxmc.core._autodiff import frozen, inverse_root, safe_sqrt, tangent_of
from jaxmc.core._inputs import Number, tiniest
from jaxmc.core._platform import stored
from jaxmc.methods.paths._grid import Grid
from jaxmc.methods.paths._whole_paths import Paths
from jaxmc.models._dividends import step_lengths
from jaxmc.models._levy import Levy
from jaxmc.sampling._brownian import bridge_point
from jaxmc.sampling._samplers import Draws, spawned

STICKS = 20
"""Even Brownian motion, the worst case, hides only (2/3)**20 of a step's usual excursion in the last piece."""

_LATER_STEPS = 2**24


class Sticks(NamedTuple):
    """By piece and path: its `share` of the step, and the `mean`, `variance` and `noise` of the log spot's change.

    The noise is held still. `log_ratio` is for the hidden factor's division, and for the step's own noise being given.
    """

    share: jax.Array
    mean: jax.Array
    variance: jax.Array
    noise: jax.Array
    hidden_ratio: jax.Array
    given_ratio: jax.Array


def _total(by_piece: jax.Array) -> jax.Array:
    """As a product, since XLA on the CPU does not vectorise a sum over the first axis, nor the work that feeds it."""
    return jnp.ones(len(by_piece)) @ stored(by_piece)


def _log_density(distance: jax.Array, variance: jax.Array) -> jax.Array:
    """A normal log density, of which only the derivatives count."""
    random = variance > tiniest() ** 0.25
    variance = jnp.where(random, variance, 1.0)
    return tangent_of(jnp.where(random, -((distance * inverse_root(variance)) ** 2 + jnp.log(variance)) / 2, 0.0))


def _broken_step(
    model: Levy, index: jax.Array, dt: Number, hidden: jax.Array, change: jax.Array, shock: jax.Array, draws: Draws
) -> Sticks:
    """The pieces of step number `index`, given the log spot's `change` and the standard normal `shock` in that."""
    loadings, draws = model._loadings(), draws.strided(jnp.where(index == 0, 0, _LATER_STEPS + 4 * STICKS * index))

    def variance_of(share: Number, hidden: jax.Array) -> jax.Array:
        return loadings.diffusion * dt * share + loadings.variance * hidden

    def one_stick(rest: tuple[jax.Array, ...], stick: jax.Array) -> tuple[tuple[jax.Array, ...], tuple[jax.Array, ...]]:
        (left, total, noise, log_ratio), own = rest, draws.strided(4 * stick)
        share, left = left * own.uniform(0), left * (1 - own.uniform(0))
        part, total, ratio = model._divided(total, dt * share, dt * left, spawned(own.uniform(2), own.uniform(3)))
        drawn = frozen(bridge_point(own.normal(1), 0.0, noise, variance_of(share, part), variance_of(left, total)))
        return (left, total, noise - drawn, log_ratio + ratio), (share, part, drawn)

    whole = variance_of(1.0, hidden)
    noise = safe_sqrt(whole) * shock
    start: tuple[jax.Array, ...] = jnp.ones_like(change), hidden, frozen(noise), jnp.zeros_like(change)
    (*last, log_ratio), others = jax.lax.scan(one_stick, start, jnp.arange(STICKS, dtype=jnp.int32))
    share, part, drawn = (jnp.concatenate([rows, row[None]]) for rows, row in zip(others, last, strict=True))
    drift = change - noise - loadings.mean * hidden
    mean = share * drift[None] + loadings.mean * part
    return Sticks(share, mean, variance_of(share, part), drawn, log_ratio, -_log_density(noise, whole))


def over_steps(
    model: Levy,
    grid: Grid,
    paths: Paths,
    draws: Draws,
    function: Callable[[Sticks, Any], tuple[jax.Array, jax.Array]],
    rows: Any,
) -> tuple[jax.Array, jax.Array]:
    """The two results of `function` of each step's sticks and its own entries of `rows`; zeros on an empty step."""

    nothing = (jnp.zeros(draws.size),) * 2

    def one_step(step: tuple[Any, ...]) -> tuple[jax.Array, jax.Array]:
        index, dt, hidden, change, shock, own = step
        return jax.lax.cond(
            dt > 0,
            lambda: function(_broken_step(model, index, dt, hidden, change, shock, draws), own),
            lambda: nothing,
        )

    dts, changes = step_lengths(grid.times, grid.today), (paths.arrivals - paths.departures())[:, 0]
    indices = jnp.arange(len(dts), dtype=jnp.int32)
    return jax.lax.map(one_step, (indices, dts, paths.hidden, changes, paths.shock[:, 0], rows))


def free_rise(sticks: Sticks, sign: float) -> jax.Array:
    """The maximum of `sign` times the log spot, over its start. It moves with the parameters."""
    spread = safe_sqrt(sticks.variance)
    noise = sticks.noise * (1 + tangent_of(spread) / frozen(jnp.where(spread > 0, spread, 1.0)))
    return _total(jnp.maximum(sign * (sticks.mean + noise), 0.0))


def overshoot(
    sticks: Sticks, sign: float, first_gap: jax.Array, last_gap: jax.Array, tilt: Number = 0.0
) -> tuple[jax.Array, jax.Array]:
    """How far `sign` times the log spot gets beyond a line, if it does, and the likelihood ratio that holds that still.

    The line is `first_gap` above the step's start and `last_gap` above its end, and it climbs by `tilt`. When those
    move, the rises are stretched by one factor and the falls by another, so that the overshoot stays the same.
    """
    mean = sign * sticks.mean - tilt * sticks.share
    changes = frozen(mean) + sign * sticks.noise
    rising = changes > 0
    rise, fall = (_total(jnp.where(side, jnp.abs(changes), 0.0)) for side in (rising, ~rising))
    beyond = frozen(jnp.minimum(rise - first_gap, fall - last_gap))
    up, down = (tangent_of(gap) / jnp.where(beyond > 0, x, 1.0) for gap, x in ((first_gap, rise), (last_gap, fall)))
    moved = changes * jnp.where(rising, up[None], down[None]) - tangent_of(mean)
    log_ratio = _total(_log_density(sign * sticks.noise + moved, sticks.variance))
    rises = _total(rising.astype(float))
    log_ratio += (rises - 1) * jnp.log1p(up) + (len(changes) - rises - 1) * jnp.log1p(down)
    log_ratio += sticks.hidden_ratio + sticks.given_ratio
    return beyond, jnp.where(beyond > 0, jnp.exp(jnp.where(beyond > 0, log_ratio, 0.0)), 0.0)
