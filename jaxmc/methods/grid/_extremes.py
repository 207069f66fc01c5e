"""The extreme of a continuous path, from the Brownian bridges between its dates."""

import jax
import jax.numpy as jnp

from jaxmc._autodiff import frozen, movement
from jaxmc.contracts import Lookback
from jaxmc.contracts._payoffs import Struck
from jaxmc.models._paths import Paths
from jaxmc.sampling._hitting import bridge_minimum
from jaxmc.sampling._samplers import Draws


def is_one_sided(option: Lookback) -> bool:
    """Whether the payoff is flat up to one level of the extreme and smooth beyond it."""
    return option.payoff is None or (isinstance(option.payoff, Struck) and option.payoff._sign == option._sign)


def lookback_values(option: Lookback, paths: Paths, draws: Draws, pinned: bool) -> tuple[jax.Array, jax.Array]:
    """By path, the amount paid and a log likelihood ratio.

    Heights are signed so that the extreme is a maximum. Under differentiation, a pinned extreme keeps its distance from
    the highest of the known points, the past extreme and the strike; whether it gets beyond them is pinned too.
    """
    sign = option._sign
    first, last, variance = sign * paths.departures()[:, 0], sign * paths.arrivals[:, 0], paths.diffusion[:, 0]
    uniforms = jax.lax.map(draws.uniform, jnp.arange(len(first), dtype=jnp.int32))
    bridged = variance > 1e-14
    peaks = -bridge_minimum(uniforms, -first, -last, jnp.where(bridged, variance, 1.0))
    limit = jnp.max(jnp.concatenate([first, last, sign * paths.places[-1]]), axis=0)
    peak = jnp.maximum(jnp.max(jnp.where(bridged, peaks, -jnp.inf), axis=0), limit)
    final = paths.spots(paths.places[-1, 0])
    if not pinned:
        return option._paid_at(paths.spots(sign * peak), final), jnp.zeros_like(peak)

    known = limit
    for level in (option.past, getattr(option.payoff, "strike", None) if is_one_sided(option) else None):
        if level is not None:
            height = sign * jnp.log(jnp.maximum(level / paths.origin, 1e-30))
            limit = jnp.where(height > limit, height, limit)
    beyond = (peak > limit) & bridged.any(axis=0)
    height = jnp.where(beyond, frozen(peak) + movement(limit), limit)

    exponent = 2 * (height[None] - first) * (height[None] - last) / jnp.where(bridged, variance, 1.0)
    counts = bridged & (exponent > 0)
    exponent = jnp.where(counts, exponent, 1.0)
    log_below = jnp.sum(jnp.where(counts, jnp.log(-jnp.expm1(-exponent)), 0.0), axis=0)
    rates = (2 * height[None] - first - last) / jnp.where(bridged, variance, 1.0) * jnp.exp(-exponent)
    hazard = jnp.sum(jnp.where(counts, rates / -jnp.expm1(-exponent), 0.0), axis=0)
    log_ratio = movement(log_below + jnp.log(jnp.where(beyond & (hazard > 0), hazard, 1.0)))
    return option._paid_at(paths.spots(sign * jnp.where(beyond, height, known)), final), log_ratio
