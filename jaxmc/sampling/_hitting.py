"""Exact draws of hitting times, and of the path around them, as maps from normal and uniform draws.

All are for Brownian motion of unit volatility, `gap` away from a level that it approaches at speed `drift`.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from jaxmc.core._autodiff import frozen, inverse_root, safe_sqrt
from jaxmc.core._bisection import crossing
from jaxmc.core._inputs import Number, epsilon, tiniest
from jaxmc.formulas._passage import time_of_score


def at_its_quantile(distribution: Callable[[jax.Array], jax.Array], draw: jax.Array) -> jax.Array:
    """A `draw` from `distribution`, however it was made, with the derivatives of the inverse distribution function
    (Figurnov, Mohamed and Mnih 2018). Those of a choice between two roots would be wrong."""

    def divided(linear: Callable[[jax.Array], jax.Array], change: jax.Array) -> jax.Array:
        slope = linear(jnp.ones_like(change))
        return change / jnp.where(slope > 0, slope, jnp.inf)

    return jax.lax.custom_root(distribution, frozen(draw), lambda _, same: same, divided)


def inverted(
    distribution: Callable[[jax.Array], jax.Array], uniform: jax.Array, centre: Number, halvings: int = 62
) -> jax.Array:
    """The positive number at which `distribution` is `uniform`, by bisection of its logarithm around `centre`."""
    reach = jnp.finfo(uniform.dtype).max ** 0.4
    low, high = (jnp.broadcast_to(frozen(centre) * x, uniform.shape).astype(uniform.dtype) for x in (1 / reach, reach))
    found = crossing(lambda point: ~(frozen(distribution(point)) < uniform), low, high, halvings, geometric=True)
    return at_its_quantile(lambda x: distribution(x) - uniform, found)


def _roots(normal: Number, gap: Number, drift: Number) -> tuple[jax.Array, jax.Array]:
    """The two times whose score has the size of `normal`. Neither is computed as a difference."""
    size = jnp.maximum(jnp.abs(normal), epsilon())
    return time_of_score(-size, gap, drift), time_of_score(size, gap, drift)


def passage_time(normal: Number, uniform: Number, gap: Number, drift: Number) -> jax.Array:
    """The method of Michael, Schucany and Haas (1976), for a drift of zero or more."""
    early, late = _roots(normal, gap, drift)
    return jnp.where(uniform * (gap + drift * early) <= gap, early, late)


def odds_after(normal: Number, uniform: Number, first_gap: Number, second_gap: Number, total: Number) -> jax.Array:
    """The time for `second_gap` over that for `first_gap`, given that both took `total` (Ribeiro and Webber 2003)."""
    scale = inverse_root(total)
    small, large = _roots(normal, second_gap * scale, first_gap * scale)
    chance = second_gap * first_gap * (1 + small) / ((first_gap + second_gap) * (second_gap + first_gap * small))
    return jnp.where(uniform <= chance, small, large)


def passage_between(normal: Number, uniform: Number, first_gap: Number, second_gap: Number, total: Number) -> jax.Array:
    """The time to cover `first_gap`, given that both gaps took `total`."""
    return jnp.where(second_gap > 0, total / (1 + odds_after(normal, uniform, first_gap, second_gap, total)), total)


def passage_in_bridge(normal: Number, uniform: Number, gap: Number, end_gap: Number, total: Number) -> jax.Array:
    """When a bridge of length `total` first hits, given that it does. The odds of the time are inverse Gaussian."""
    scale = inverse_root(total)
    return total / (1 + 1 / passage_time(normal, uniform, gap * scale, jnp.abs(end_gap) * scale))


def gap_without_hit(
    normals: Number, uniform: Number, gap: Number, end_gap: Number, before: Number, after: Number
) -> jax.Array:
    """The gap between two times at which it is known, given no hit in between; `end_gap` is zero for a first hit.

    This is a three-dimensional Bessel bridge: the length of a bridge in space, from three `normals`. The angle between
    its ends has a density in proportion to the exponential of their scalar product over the time.
    """
    total = jnp.maximum(before + after, tiniest())
    share, pull = before / total, jnp.maximum(gap * end_gap / total, epsilon())
    bend = jnp.clip(-jnp.log1p(uniform * jnp.expm1(-2 * pull)) / pull, 0.0, 2.0)
    distance = safe_sqrt(((1 - share) * gap + share * end_gap) ** 2 - 2 * share * (1 - share) * gap * end_gap * bend)
    spread = safe_sqrt(share * after)
    return safe_sqrt(
        (jnp.nan_to_num(distance) + spread * normals[0]) ** 2 + spread**2 * (normals[1] ** 2 + normals[2] ** 2)
    )


def bridge_minimum(uniform: Number, start: Number, end: Number, variance: Number) -> jax.Array:
    room = -2 * variance * jnp.log(uniform)
    # One choice serves both, so that their kinks cancel where the ends are equal.
    low, distance = jnp.where(start < end, start, end), jnp.where(start < end, end - start, start - end)
    reach = distance + jnp.sqrt(jnp.where(room > 0, distance**2 + room, 1.0))
    return low - jnp.where(room > 0, room / (2 * reach), 0.0)
