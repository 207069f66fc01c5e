"""The extreme of a path that is watched continuously: from Brownian bridges between its dates, or from sticks.

Heights are signed so that the extreme is a maximum. A pinned path is paid for the highest of its known points, and on
top of that for any peak beyond them. Under differentiation, such a peak keeps its distance from them.
"""

import jax
import jax.numpy as jnp

from jaxmc.contracts import Lookback
from jaxmc.contracts._struck import Struck
from jaxmc.core._autodiff import frozen, tangent_of
from jaxmc.core._inputs import Number
from jaxmc.formulas._normal import expm1, truncated
from jaxmc.formulas._passage import crossing_exponent
from jaxmc.methods.paths._grid import Grid
from jaxmc.methods.paths._stick_breaking import free_rise, over_steps, overshoot
from jaxmc.methods.paths._whole_paths import Paths
from jaxmc.models._levy import Levy
from jaxmc.models._model import Model
from jaxmc.sampling._hitting import bridge_minimum
from jaxmc.sampling._samplers import Draws

_LEAST_VARIANCE = 1e-14


def is_one_sided(option: Lookback) -> bool:
    """Whether the payoff is flat up to one level of the extreme and smooth beyond it."""
    return option.payoff is None or (isinstance(option.payoff, Struck) and option.payoff._sign == option._sign)


def _paid(option: Lookback, paths: Paths, height: jax.Array) -> jax.Array:
    final = paths.spots(paths.log_spots[-1, 0])
    return option._paid_at(paths.spots(option._sign * height), jnp.broadcast_to(final, height.shape))


def _limit(option: Lookback, paths: Paths, known: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The height that a peak must pass to add to the payoff, and what is paid if none does.

    A past extreme or a strike wins a tie with today's spot, so that derivatives are those from the side where it stays
    fixed, as it does when time passes.
    """
    limit, paid = known, _paid(option, paths, known)
    for level, pays in ((option.past, True), (getattr(option.payoff, "strike", None), False)):
        if level is not None and (pays or is_one_sided(option)):
            height = option._sign * jnp.log(jnp.maximum(level / paths.origin, 1e-30))
            paid = paid if pays else jnp.where(height >= limit, 0.0, paid)
            limit = jnp.where(height >= limit, height, limit)
    return limit, paid


def _raised(uniforms: jax.Array, distance: jax.Array, lift: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Twice a bridge's peak over the middle of its ends, which are `distance` apart, and its weight; all in deviations.

    Half of the draws come from a normal law around `lift`, which is where the mean of a growing payoff lies.
    """
    halves = jnp.where(uniforms < 0.5, 2 * uniforms, 2 * uniforms - 1)
    draw, mass = truncated(halves, distance - lift, None)
    peak = jnp.where((uniforms < 0.5) | (mass <= 0), jnp.sqrt(distance**2 - 2 * jnp.log(halves)), draw + lift)
    odds = jnp.exp(peak * lift - (distance**2 + lift**2) / 2) / (peak * mass * jnp.sqrt(2 * jnp.pi))
    return peak, jnp.where(mass > 0, 2 / (1 + odds), 1.0)


def _bridged(
    option: Lookback, paths: Paths, known: jax.Array, draws: Draws, pinned: bool, growth: Number
) -> tuple[jax.Array, jax.Array | None]:
    sign = option._sign
    first, last, variance = sign * paths.departures()[:, 0], sign * paths.arrivals[:, 0], paths.diffusion[:, 0]
    uniforms = jax.lax.map(draws.uniform, jnp.arange(len(first), dtype=jnp.int32))
    bridged, weight = variance > _LEAST_VARIANCE, None
    variance = jnp.where(bridged, variance, 1.0)
    peaks = -bridge_minimum(uniforms, -first, -last, variance)
    if growth is not None:
        spread, wide = frozen(jnp.sqrt(variance)), bridged & (growth**2 * variance > 2)
        raised, weights = _raised(uniforms, frozen(jnp.abs(last - first)) / spread, frozen(growth) * spread / 2)
        peaks = jnp.where(wide, (first + last + spread * raised) / 2, peaks)
        weight = jnp.where(wide, weights, 1.0).prod(axis=0)
    peak = jnp.max(jnp.where(bridged, peaks, -jnp.inf), axis=0)
    if not pinned:
        return _paid(option, paths, jnp.maximum(peak, known)), weight
    limit, paid = _limit(option, paths, known)
    beyond = peak > limit
    height = jnp.where(beyond, frozen(peak) + tangent_of(limit), limit)
    exponent = crossing_exponent(height[None] - first, height[None] - last, variance)
    counts = bridged & beyond[None] & (exponent > 0)
    exponent = jnp.where(counts, exponent, 1.0)
    log_below = jnp.sum(jnp.where(counts, jnp.log(-expm1(-exponent)), 0.0), axis=0)
    rates = (2 * height[None] - first - last) / variance * jnp.exp(-exponent)
    hazard = jnp.sum(jnp.where(counts, rates / -expm1(-exponent), 0.0), axis=0)
    ratio = jnp.exp(tangent_of(log_below + jnp.log(jnp.where(hazard > 0, hazard, 1.0))))
    return paid + jnp.where(beyond, (_paid(option, paths, height) - paid) * ratio, 0.0), weight


def _broken(option: Lookback, model: Levy, grid: Grid, paths: Paths, known: jax.Array, draws: Draws) -> jax.Array:
    sign = option._sign
    first, last = sign * paths.departures()[:, 0], sign * paths.arrivals[:, 0]
    if model._regularity.pinnable:
        limit, paid = _limit(option, paths, known)
        gaps = limit[None] - first, limit[None] - last
        beyond, ratios = over_steps(model, grid, paths, draws, lambda sticks, own: overshoot(sticks, sign, *own), gaps)
    else:
        rises, ratios = over_steps(model, grid, paths, draws, lambda x, _: (free_rise(x, sign), x.hidden_ratio), None)
        paid = _paid(option, paths, jnp.maximum(jnp.max(first + rises, axis=0), known))
        return paid + (paid - _paid(option, paths, known)) * expm1(ratios.sum(axis=0))

    def higher(paid: jax.Array, peak: tuple[jax.Array, ...]) -> tuple[jax.Array, None]:
        """A step's ratio carries the derivatives of the chance that its peak replaces those below it."""
        return paid + (_paid(option, paths, limit + jnp.maximum(peak[0], 0.0)) - paid) * peak[1], None

    order = jnp.argsort(beyond, axis=0)
    return jax.lax.scan(higher, paid, tuple(jnp.take_along_axis(rows, order, axis=0) for rows in (beyond, ratios)))[0]


def lookback_values(
    option: Lookback, model: Model, grid: Grid, paths: Paths, draws: Draws
) -> tuple[jax.Array, jax.Array | None]:
    """By path, the amount paid, and the weight of the draws that it took."""
    ends = jnp.concatenate([paths.departures()[:, 0], paths.arrivals[:, 0], paths.log_spots[-1]])
    known = jnp.max(option._sign * ends, axis=0)
    if isinstance(model, Levy):
        return _broken(option, model, grid, paths, known, draws), None
    # On many steps none is wide, and their weights would multiply up.
    growth = None if grid.halved or option._sign < 0 else option._tail().growth
    return _bridged(option, paths, known, draws, model._regularity.pinnable, growth)
