"""First passage of Brownian motion through straight lines.

Everything is in units where the horizon and the volatility are one: a path starts `gap` away from a line that closes
in on it at speed `drift`. The series for two lines are those of Anderson (1960).
"""

import jax
import jax.numpy as jnp

from jaxmc.core._autodiff import inverse_root
from jaxmc.core._inputs import Number
from jaxmc.formulas._normal import cdf, density, expm1, mills

_IMAGES = 6
_NARROWEST = 0.25
"""Below this product of widths per unit time, a path stays inside with probability under 1e-7, taken as zero."""


def hit_probability(gap: Number, drift: Number) -> jax.Array:
    """The probability of a hit within the horizon. It stays finite where `exp(2 * gap * drift)` overflows."""
    ahead, mirrored = drift - gap, drift + gap
    peak = density(ahead)
    direct = peak * mills(jnp.where(ahead > 0, ahead, -ahead))
    image = peak * mills(jnp.where(mirrored > 0, mirrored, -mirrored))
    ever = jnp.exp(2 * gap * jnp.where(mirrored > 0, 0.0, drift))
    return jnp.where(ahead > 0, 1 - direct, direct) + jnp.where(mirrored > 0, image, ever - image)


def passage_distribution(time: Number, gap: Number, drift: Number) -> jax.Array:
    """The probability of a hit by `time`."""
    return hit_probability(gap * inverse_root(time), drift * jnp.sqrt(time))


def odds_distribution(odds: Number, gap: Number, rest: Number) -> jax.Array:
    """Given that `gap` and then `rest` were covered just at the horizon, the probability that the time for the first,
    over that for the second, is at most `odds`."""
    ahead, behind = rest * jnp.sqrt(odds), gap * inverse_root(odds)
    return cdf(ahead - behind) + (rest - gap) / (rest + gap) * density(ahead - behind) * mills(ahead + behind)


def time_of_score(score: Number, gap: Number, drift: Number) -> jax.Array:
    """The time at which `(drift * time - gap) / sqrt(time)` equals `score`, for `drift > 0`, without cancellation."""
    root = jnp.sqrt(score**2 + 4 * drift * gap)
    early = score < 0
    return (jnp.where(early, 2 * gap, root + score) / jnp.where(early, root - score, 2 * drift)) ** 2


def _images(like: Number) -> jax.Array:
    return jnp.arange(-_IMAGES, _IMAGES + 1, dtype=float).reshape(-1, *[1] * jnp.ndim(like))


def _corridor(width: Number, end_width: Number, time: Number) -> tuple[jax.Array, jax.Array]:
    """Whether the corridor is wide enough to count, and a final width that is safe to compute with."""
    passable = width * end_width > _NARROWEST * time
    return passable, jnp.where(passable, end_width, width)


def first_of_two(gap: Number, width: Number, end_width: Number, time: Number) -> jax.Array:
    """The probability that a path that first hits one line at `time` has not hit the opposite line before."""
    passable, end_width = _corridor(width, end_width, time)
    n = _images(gap)
    distance = gap[None] + 2 * n * width[None]
    terms = distance * jnp.exp(-2 * n * (end_width / time)[None] * (gap[None] + n * width[None]))
    return jnp.where(passable, terms.sum(axis=0) / gap, 0.0)


def crossing_exponent(gap: Number, end_gap: Number, variance: Number = 1.0) -> jax.Array:
    """Minus the log of the probability that a Brownian bridge crosses a line; zero if an end is beyond it."""
    return jnp.where((gap > 0) & (end_gap > 0), 2 * gap * end_gap / variance, 0.0)


def bridge_survival(gap: Number, end_gap: Number, width: Number = None, end_width: Number = None) -> jax.Array:
    """The probability that a Brownian bridge misses a line, or both lines of a corridor, given its gaps at the ends."""
    if width is None:
        return -expm1(-2 * gap * end_gap)
    passable, safe_width = _corridor(width, end_width, 1.0)
    end_gap = jnp.where(passable, end_gap, gap)
    n = _images(gap)
    gap, end_gap, width, safe_width = gap[None], end_gap[None], width[None], safe_width[None]
    direct = jnp.exp(-2 * n * (n * width * safe_width + width * end_gap - safe_width * gap))
    mirrored = jnp.exp(-2 * (gap + n * width) * (end_gap + n * safe_width))
    return jnp.where(passable, (direct - mirrored).sum(axis=0), 0.0)
