"""The regions into which triggers cut a standard normal draw, and smooth draws within them.

A path is paid for each region in which the contract ends, by its probability, and goes on in one of the others
(Glasserman and Staum 2001; Alm, Harrach, Harrach and Keller 2013). Triggers and regions are first axes of arrays.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxmc.core._autodiff import frozen, tangent_of
from jaxmc.core._inputs import Number, epsilon
from jaxmc.core._platform import in_memory, stored
from jaxmc.formulas._normal import cdf, density, log, mass, quantile
from jaxmc.methods.paths._common_move import Hold, Split, total


def reach() -> float:
    """No draw goes beyond this many deviations."""
    return 9.0 if epsilon() < 1e-10 else 6.0


class Region(NamedTuple):
    """The draws from `low` to `high`, their `chance`, and that of the nearer `tail` beyond them."""

    low: Float[Array, "*regions paths"]
    high: Float[Array, "*regions paths"]
    chance: Float[Array, "*regions paths"]
    tail: Float[Array, "*regions paths"]

    @property
    def counts(self) -> Bool[Array, "*regions paths"]:
        """Between two triggers at one level the chance is zero, but not its derivative by either level."""
        return (self.chance > 0) | (jnp.abs(self.low) < reach())

    def draw(self, uniform: Float[Array, " paths"]) -> Float[Array, " paths"]:
        """A draw within the region that rises smoothly with `uniform`."""
        upper, possible = self.low > 0, self.chance > 0
        tail = self.tail + jnp.where(upper, 1 - uniform, uniform) * self.chance
        score = quantile(jnp.where(possible, jnp.clip(tail, epsilon() ** 2, 1 - epsilon()), 0.5))
        return jnp.where(possible, jnp.where(upper, -score, score), jnp.where(self.counts, self.low, 0.0))

    def held_draw(self, uniform: Array, step: Split, hold: Hold) -> tuple[Float[Array, " paths"], Array]:
        """The same, with the arrival held still by `hold`, and the log likelihood ratio that makes up for that."""
        low, score, high = stored(tuple(map(step.held_score, (self.low, self.draw(uniform), self.high))))
        random = (step.spread > epsilon() ** 0.5) & (self.chance > epsilon() ** 1.5)
        chance = jnp.where(random, mass(low, high), 1.0)
        share, log_slope = mass(low, score) / chance, -(score**2) / 2 - log(step.spread * chance)
        shift, log_ratio = stored((hold(jnp.where(random, share, 0.0)), hold(jnp.where(random, log_slope, 0.0))))
        return self.draw(uniform + shift), log_ratio

    def moments(self) -> Float[Array, "2 paths"]:
        """The means of z and of z**2 - 1, counting this region only."""
        low, high = (jnp.stack([density(edge), density(edge) * edge]) for edge in self[:2])
        return low - high


class Triggers(NamedTuple):
    """Each is reached where its measure of the spots is at or above its level."""

    measures: Float[Array, "triggers paths"]
    levels: Float[Array, "triggers paths"]

    @property
    def crossable(self) -> Bool[Array, "triggers paths"]:
        """Whether scaling the spots can take the measure across the level."""
        return (self.measures * self.levels > 0) & jnp.isfinite(self.measures * self.levels)

    def ratios(self) -> Float[Array, "triggers paths"]:
        return jnp.where(self.crossable, self.levels, 1.0) / jnp.where(self.crossable, self.measures, 1.0)


def drops_of(
    triggers_at: Callable[[Array], Triggers], triggers: Triggers, spots: Float[Array, "*assets paths"], cash: Number
) -> Float[Array, "#triggers paths"]:
    """For each of the `triggers` at `spots`, the share of its measure that a dividend takes at its threshold.

    On several assets that is found by iteration, which is exact at once unless the dividend changes their ranking.
    """
    if spots.ndim == 1:
        return (cash / spots)[None]

    def measure_after(growth: Array, index: Array) -> Array:
        return triggers_at(jnp.maximum(spots * growth[None] - cash, epsilon() * spots)).measures[index]

    ratios, drops = triggers.ratios(), jnp.zeros_like(triggers.measures)
    for _ in range(2):
        after = jax.vmap(measure_after)(ratios + drops, jnp.arange(len(ratios)))
        found = ratios + drops - after / jnp.where(triggers.crossable, triggers.measures, 1.0)
        drops = jnp.where(triggers.crossable, jnp.maximum(found, -ratios / 2), 0.0)
    return jnp.where(jnp.any(cash > 0), drops, 0.0)


def thresholds_of(triggers: Triggers, spreads: Float[Array, "#triggers #paths"], drops: Number) -> Array:
    """For triggers that are measured where the draw is zero, the draw at which each is met.

    `drops` are from `drops_of`, for a dividend that is paid first.
    """
    crossable, rising = triggers.crossable, triggers.measures >= 0
    distance = log(triggers.ratios() + drops)
    certain = ~crossable | (spreads <= epsilon() ** 1.25)
    reached = jnp.where(crossable & (drops > 0), (distance <= 0) == rising, triggers.measures >= triggers.levels)
    # Without noise, rounding must not decide whether a spot that is on the level has reached it.
    reached |= crossable & (jnp.abs(distance) <= 8 * epsilon())
    sure = jnp.where(reached == rising, -reach(), reach())
    return jnp.where(certain, sure, jnp.clip(distance / jnp.where(certain, 1.0, spreads), -reach(), reach()))


def regions_of(
    thresholds: Float[Array, "triggers paths"], rising: Bool[Array, "triggers paths"]
) -> tuple[Region, list[Bool[Array, "regions paths"]]]:
    """The lowest region and that which starts at each threshold; and for each trigger, the regions in which it is
    reached: those above its threshold, if it is `rising`."""
    low = in_memory(jnp.concatenate([jnp.full_like(thresholds[:1], -reach()), in_memory(thresholds)]), exactly=True)
    order = np.arange(len(low))[:, None]
    depth = jnp.where(low > 0, low, -low)
    below = jnp.where(depth < reach(), cdf(-depth), 0.0)
    high, above, reached = jnp.full_like(low, reach()), jnp.zeros_like(low), []
    # Selections vectorise over the paths, which a sort does not.
    for at, up in enumerate(rising, 1):
        edge, tail = low[at : at + 1], below[at : at + 1]
        later = (edge > low) | ((edge == low) & (at > order))
        nearer = later & (edge < high)
        high, above = jnp.where(nearer, edge, high), jnp.where(nearer, tail, above)
        reached.append(later != up[None])
    chance = jnp.where(low > 0, below - above, jnp.where(high > 0, 1 - above, above) - below)
    return Region(
        low, high, *in_memory((jnp.where(high > low, chance, tangent_of(chance)), jnp.where(low > 0, above, below)))
    ), reached


class Choice(NamedTuple):
    """The region in which a path goes on, its triggers, and a uniform draw for the place in it.

    `chance` is that of going on at all. The choice stays under differentiation, and `log_ratio` makes up for that.
    """

    region: Region
    reached: list[Bool[Array, " paths"]]
    uniform: Float[Array, " paths"]
    chance: Float[Array, " paths"]
    log_ratio: Float[Array, " paths"]


def chosen(
    regions: Region,
    reached: list[Bool[Array, "regions paths"]],
    goes_on: Bool[Array, "regions paths"],
    uniform: Float[Array, " paths"],
) -> Choice:
    """The choice rises with `uniform`, so that it keeps the draws' stratification."""
    chances = jnp.where(goes_on & (regions.chance > 0), regions.chance, 0.0)
    lows, sizes, going = jnp.unstack(regions.low), jnp.unstack(frozen(chances)), total(chances)
    left = (uniform * frozen(going))[None] - sum(
        jnp.where(low[None] < regions.low, size[None], 0.0) for low, size in zip(lows, sizes, strict=True)
    )
    # The highest region that may be taken is the one. A chance that is lost in rounding cannot upset that.
    ranks = jnp.where((chances > 0) & (left > 0), frozen(regions.low), -jnp.inf)
    flat, structure = jax.tree.flatten((ranks, regions._replace(chance=chances), reached, left))
    kept, *others = (jax.tree.unflatten(structure, row) for row in zip(*map(jnp.unstack, flat), strict=True))
    for other in others:
        kept = jax.tree.map(functools.partial(jnp.where, other[0] > kept[0]), other, kept)
    _, region, flags, within = kept
    own, whole = (jnp.where(region.chance > epsilon() ** 2, x, 1.0) for x in (region.chance, going))
    uniform = jnp.clip(within / frozen(own), epsilon(), 1 - epsilon())
    return Choice(region, flags, uniform, going, tangent_of(jnp.log(own / whole)))
