"""Exact draws of hitting times, and of the path around them, as maps from normal and uniform draws.

All are for Brownian motion of unit volatility, `gap` away from a level that it approaches at speed `drift`.
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp

from jaxmc.core._autodiff import frozen, inverse_root, safe_sqrt
from jaxmc.core._inputs import Number, epsilon, tiniest
from jaxmc.formulas._normal import density, log, mills, quantile
from jaxmc.formulas._passage import odds_distribution, passage_distribution, time_of_score


def _at_its_quantile(distribution: Callable[[jax.Array], jax.Array], draw: jax.Array) -> jax.Array:
    """A root of `distribution`, with its implicit derivatives (Figurnov, Mohamed and Mnih 2018)."""

    def divided(linear: Callable[[jax.Array], jax.Array], change: jax.Array) -> jax.Array:
        slope = linear(jnp.ones_like(change))
        return change / jnp.where(slope > 0, slope, jnp.inf)

    return jax.lax.custom_root(distribution, frozen(draw), lambda _, same: same, divided)


def _halley(uniform: jax.Array, product: Number, image: Number, width: jax.Array, steps: int) -> jax.Array:
    """Improves a `width` w at which Φ(x) + `image` φ(x) M(x + w) is `uniform`, for x = (`product` / w - w) / 2 and the
    Mills ratio M. Both laws below have that form. The steps are Halley's, on the logs of w and of the nearer tail."""
    side, tail = jnp.where(uniform > 0.5, -1.0, 1.0), jnp.minimum(uniform, 1 - uniform)

    def improved(_: int, width: jax.Array) -> jax.Array:
        x = (product / width - width) / 2
        y, peak = x + width, density(x)
        own, mirrored = peak * mills(jnp.abs(x)), side * image * peak * mills(y)
        reached = jnp.maximum(jnp.where(side * x > 0, 1 - own, own) + mirrored, epsilon() * own + tiniest())
        rate = (1 - image) * x + width
        slope = -side * jnp.maximum(peak * rate / reached, epsilon())
        newton, bend = -log(reached / tail) / slope, x * y + (image * y - x) / rate - slope
        return width * jnp.exp(jnp.clip(newton / jnp.maximum(1 + newton * bend / 2, 0.3), -2.0, 2.0))

    return jax.lax.fori_loop(0, steps, improved, width)


def _width_at(score: jax.Array, product: Number) -> jax.Array:
    root = jnp.sqrt(score**2 + product)
    return jnp.where(score > 0, product / (root + jnp.abs(score)), root - score)


def _usual_width(uniform: jax.Array, product: Number, image: Number) -> jax.Array:
    """A first guess. Its constant, and those of the next, were tuned for the least error after two steps."""
    root = jnp.sqrt(-2 * log(jnp.maximum(jnp.minimum(uniform, 1 - uniform), tiniest())))
    # The normal quantile to 0.003 (Abramowitz and Stegun, 26.2.22).
    normal = jnp.sign(uniform - 0.5) * (root - (2.30753 + 0.27061 * root) / (1 + root * (0.99229 + 0.04481 * root)))
    return _width_at(normal - image / (jnp.sqrt(normal**2 + product) + 1.4), product)


def _late_width(tail: jax.Array, product: Number) -> jax.Array:
    """One for the upper `tail` under a weak drift. That is about w (φ(m) - m Φ(-m)), for m = `product` / 2w."""
    ratio = jnp.maximum(product / (2 * math.sqrt(2 * math.pi) * tail), 1e-3)
    depth = log(1 + ratio)
    return math.sqrt(2 * math.pi) * tail * ratio / depth * jnp.sqrt(1 + depth * (0.65 + 1.1 / (1 + depth / 2)))


def passage_quantile(uniform: jax.Array, gap: Number, drift: Number) -> jax.Array:
    """The time by which there is a hit with the probability `uniform`; infinite if that is more than there ever is.

    Two steps bring the probability within 1e-8 of its tail's size, at any gap and drift.
    """
    chance = jnp.exp(2 * gap * jnp.minimum(drift, 0.0))
    ever = uniform < chance
    gap, drift, given = jnp.where(ever, gap, 1.0), jnp.where(ever, drift, 0.0), jnp.where(ever, uniform, 0.5)
    # Given that there is a hit, its time has the law that it would have if the drift were turned round.
    share, product = frozen((jnp.where(ever, given / chance, 0.5), 4 * gap * jnp.abs(drift)))
    late = (share > 0.5) & (product < 1)
    guess = jnp.where(late, _late_width(1 - share, product), _usual_width(share, product, 1.0))
    width = _halley(share, product, 1.0, guess, 2)
    time = _at_its_quantile(lambda t: passage_distribution(t, gap, drift) - given, (2 * frozen(gap) / width) ** 2)
    return jnp.where(ever, time, jnp.inf)


def odds_quantile(uniform: jax.Array, gap: Number, rest: Number) -> jax.Array:
    """The inverse of `odds_distribution`. It is solved for the smaller of the two gaps."""
    turned, (small, large) = gap > rest, frozen((jnp.minimum(gap, rest), jnp.maximum(gap, rest)))
    share, product = frozen(jnp.where(turned, 1 - uniform, uniform)), 4 * small * large
    image = (large - small) / (large + small)
    # For small gaps, the law is two halves of a normal one with unequal weights.
    early = 2 * share < 1 + image
    half = quantile(jnp.where(early, share / (1 + image), (1 - share) / (1 - image)))
    guess = jnp.where(
        product < 1, _width_at(jnp.where(early, half, -half), product), _usual_width(share, product, image)
    )
    odds = (2 * small / _halley(share, product, image, guess, 5)) ** 2
    return _at_its_quantile(
        lambda odds: odds_distribution(odds, gap, rest) - uniform, jnp.where(turned, 1 / odds, odds)
    )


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
