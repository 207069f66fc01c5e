"""The regions into which triggers cut a standard normal draw, and smooth draws within them.

A path is paid for each region in which the contract ends, by its probability, and goes on in one of the others
(Glasserman and Staum 2001; Alm, Harrach, Harrach and Keller 2013).
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxmc.core._autodiff import frozen, movement, stored
from jaxmc.core._inputs import Number, epsilon
from jaxmc.formulas._normal import cdf, density, log, mass, quantile
from jaxmc.methods.paths._common_move import Hold, Split


def reach() -> float:
    """No draw goes beyond this many deviations."""
    return 9.0 if epsilon() < 1e-10 else 6.0


class Edge(NamedTuple):
    """A threshold, and the probabilities on its two sides."""

    score: Array
    below: Array
    above: Array

    @staticmethod
    def at(score: Array) -> "Edge":
        depth = jnp.where(score > 0, score, -score)
        tail = jnp.where(depth < reach(), cdf(-depth), 0.0)
        return Edge(*stored((score, jnp.where(score > 0, 1 - tail, tail), jnp.where(score > 0, tail, 1 - tail))))


class Region(NamedTuple):
    low: Edge
    high: Edge

    @property
    def chance(self) -> Float[Array, " paths"]:
        chance = jnp.where(self.low.score > 0, self.low.above - self.high.above, self.high.below - self.low.below)
        return jnp.where(self.high.score > self.low.score, chance, 0.0)

    def draw(self, uniform: Float[Array, " paths"]) -> Float[Array, " paths"]:
        """A draw within the region that rises smoothly with `uniform`."""
        chance, upper = self.chance, self.low.score > 0
        tail = jnp.where(upper, self.high.above + (1 - uniform) * chance, self.low.below + uniform * chance)
        score = quantile(jnp.where(chance > 0, jnp.clip(tail, epsilon() ** 2, 1 - epsilon()), 0.5))
        return stored(jnp.where(chance > 0, jnp.where(upper, -score, score), 0.0))

    def held_draw(self, uniform: Array, step: Split, hold: Hold) -> tuple[Float[Array, " paths"], Array]:
        """The same, with the arrival held still by `hold`, and the log likelihood ratio that makes up for that."""
        low, score, high = stored(tuple(map(step.held_score, (self.low.score, self.draw(uniform), self.high.score))))
        firm = (step.spread > epsilon() ** 0.5) & (self.chance > epsilon() ** 1.5)
        chance = jnp.where(firm, mass(low, high), 1.0)
        share, log_slope = mass(low, score) / chance, -(score**2) / 2 - log(step.spread * chance)
        shift, log_ratio = stored((hold(jnp.where(firm, share, 0.0)), hold(jnp.where(firm, log_slope, 0.0))))
        return self.draw(uniform + shift), log_ratio

    def moments(self) -> Float[Array, "2 paths"]:
        """The means of z and of z**2 - 1, counting this region only."""
        low, high = (jnp.stack([density(edge.score), density(edge.score) * edge.score]) for edge in self)
        return low - high


Flagged: TypeAlias = tuple[Region, list[Array]]
"""A region, and whether each trigger is reached in it."""


def drops_of(
    triggers_at: Callable[[Array], Sequence[tuple[Array, Array]]],
    triggers: Sequence[tuple[Array, Array]],
    spots: Float[Array, "*assets paths"],
    cash: Number,
) -> list[Any]:
    """For each of the `triggers` at `spots`, the share of its measure that a dividend takes at its threshold.

    On several assets that is found by iteration, which is exact at once unless the dividend changes their ranking.
    """
    if spots.ndim == 1:
        return [cash / spots] * len(triggers)
    drops = []
    for at, (measure, level) in enumerate(triggers):
        crosses, drop = (measure * level > 0) & jnp.isfinite(level * measure), jnp.zeros_like(measure)
        measure, level = (jnp.where(crosses, x, 1.0) for x in (measure, level))
        for _ in range(2):
            growth = level / measure + drop
            after = triggers_at(jnp.maximum(spots * growth[None] - cash, epsilon() * spots))[at][0]
            drop = jnp.where(crosses, jnp.maximum(growth - after / measure, -0.5 * level / measure), 0.0)
        drops.append(jnp.where(jnp.any(cash > 0), drop, 0.0))
    return drops


def scores_of(
    triggers: Sequence[tuple[Array, Array]], spreads: Sequence[Array], drops: Sequence[Number]
) -> tuple[list[Float[Array, " paths"]], list[Bool[Array, " paths"]]]:
    """For each trigger, measured where the draw is zero: its threshold, and whether it is reached above that.

    `drops` are from `drops_of`, for a dividend that is paid first.
    """
    scores, rising = [], []
    for (measure, level), spread, drop in zip(triggers, spreads, drops, strict=True):
        reached, up = measure >= level, measure >= 0
        crosses = (measure * level > 0) & jnp.isfinite(level * measure)
        distance = log(jnp.where(crosses, level, 1.0) / jnp.where(crosses, measure, 1.0) + drop)
        certain = ~crosses | (spread <= epsilon() ** 1.25)
        reached = jnp.where(crosses & (drop > 0), (distance <= 0) == up, reached)
        # Without noise, rounding must not decide whether a spot that is on the level has reached it.
        reached |= crosses & (jnp.abs(distance) <= 8 * epsilon())
        sure = jnp.where(reached == up, -reach(), reach())
        scores.append(jnp.where(certain, sure, jnp.clip(distance / jnp.where(certain, 1.0, spread), -reach(), reach())))
        rising.append(up)
    return stored(scores), rising


def regions_of(scores: Sequence[Array], rising: Sequence[Array], size: int) -> list[Flagged]:
    """From the lowest up, each region with its triggers."""
    ordered = list(scores)
    for last in range(len(ordered) - 1, 0, -1):
        for at in range(last):
            pair, swap = ordered[at : at + 2], ordered[at] > ordered[at + 1]
            ordered[at : at + 2] = jnp.where(swap, pair[1], pair[0]), jnp.where(swap, pair[0], pair[1])
    ones = jnp.ones(size)
    edges = [Edge(-reach() * ones, 0 * ones, ones), *map(Edge.at, ordered), Edge(reach() * ones, ones, 0 * ones)]
    return [
        (Region(low, high), [(score <= low.score) == up for score, up in zip(scores, rising, strict=True)])
        for low, high in zip(edges, edges[1:], strict=False)
    ]


class Choice(NamedTuple):
    """The region in which a path goes on, its triggers, and a uniform draw for the place in it.

    `chance` is that of going on at all. The choice stays under differentiation, and `log_ratio` makes up for that.
    """

    region: Region
    reached: list[Array]
    uniform: Array
    chance: Array
    log_ratio: Array


def chosen(regions: Sequence[Flagged], goes_on: Sequence[Array], uniform: Array) -> Choice:
    chances = [jnp.where(goes, region.chance, 0.0) for (region, _), goes in zip(regions, goes_on, strict=True)]
    total, kept, own = sum(chances[1:], chances[0]), regions[0], chances[0]
    left = within = uniform * frozen(total)
    for before, chance, entry in zip(chances, chances[1:], regions[1:], strict=False):
        left -= frozen(before)
        taken = (chance > 0) & ((left > 0) | (own <= 0))
        kept, own, within = jax.tree.map(
            lambda new, old, taken=taken: jnp.where(taken, new, old), (entry, chance, left), (kept, own, within)
        )
    own, total, region = stored((own, total, kept[0]))
    own, whole = (jnp.where(own > epsilon() ** 2, x, 1.0) for x in (own, total))
    uniform = jnp.clip(within / frozen(own), epsilon(), 1 - epsilon())
    return Choice(region, kept[1], uniform, total, movement(log(own / whole)))
