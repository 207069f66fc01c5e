"""The walk along one stretch of time in which the barriers do not jump.

Each step draws the time at which the path hits a straight contour that starts on the barrier and stays clear of it.
The draw is conditional on a hit before the stretch ends, and a weight accounts for that. `docs/barriers.md` has the
derivation.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxmc.contracts._slope_table import SlopeTable
from jaxmc.core._autodiff import frozen, held, inverse_root, tangent_of
from jaxmc.core._inputs import Number, epsilon
from jaxmc.core._platform import stored
from jaxmc.formulas._normal import truncated
from jaxmc.formulas._passage import first_of_two, hit_probability, time_of_score
from jaxmc.methods.contours._hit_value import HitValue
from jaxmc.methods.contours._monitoring import Approach
from jaxmc.models import BlackScholes
from jaxmc.models._black_scholes import holds_paths

_LEAST_PULL = 0.5
"""Hit times are proposed under a drift towards the contour of at least this many deviations over the time left."""


class Stretch(NamedTuple):
    """`guesses` tabulate each side's gain by cell. `last` is the latest time before the curves jump. `model` has
    the constant parameters that hold on the stretch."""

    hit_value: HitValue
    model: BlackScholes
    sides: Sequence[SlopeTable]
    guesses: Sequence[jax.Array]
    end: Number
    last: Number


class Walkers(NamedTuple):
    """Paths between steps. `heights` are those of each barrier at `time`, and `total` is the value so far.

    `doubt` bounds the probability lost if a path were counted as a hit now, and is zero once it has stopped. `dip` is
    the same for paths that were found beyond the barrier.
    """

    time: jax.Array
    log_spot: jax.Array
    weight: jax.Array
    heights: Sequence[jax.Array]
    total: jax.Array
    doubt: jax.Array
    dip: jax.Array


class Reservoir(NamedTuple):
    """Keeps one of the approaches that it is offered, with a probability in proportion to its weight and its chance."""

    kept: Approach
    mass: jax.Array
    uniform: jax.Array

    def offered(self, candidate: Approach, odds: jax.Array) -> "Reservoir":
        share = frozen(candidate.weight * odds)
        share = jnp.where(share > epsilon() ** 2, share, 0.0)
        mass = self.mass + share
        chance = share / jnp.where(mass > 0, mass, 1.0)
        taken, uniform = _split(self.uniform, chance)
        candidate = candidate._replace(weight=candidate.weight / jnp.where(taken, share, 1.0))
        return Reservoir(jax.tree.map(lambda new, old: jnp.where(taken, new, old), candidate, self.kept), mass, uniform)

    def approach(self) -> Approach:
        return self.kept._replace(weight=self.kept.weight * self.mass)


def _split(uniform: jax.Array, chance: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Whether an event of probability `chance` happened, and a uniform draw that is independent of that."""
    happened = uniform < chance
    rest = jnp.where(happened, uniform, uniform - chance) / jnp.where(happened, chance, 1 - chance)
    eps = epsilon()
    return happened, jnp.clip(rest, eps, 1 - eps)


def arrived(stretch: Stretch, walkers: Walkers, nearest: jax.Array | None = None) -> Walkers:
    """Looks up the barriers at the walkers' new times, and stops the walkers that have reached one.

    After a step, `nearest` tells whether it ended on the first side's contour.
    """
    model, time = stretch.model, walkers.time
    heights = [side.height(frozen(jnp.minimum(time, stretch.last)) + tangent_of(time)) for side in stretch.sides]
    at_stake = jnp.where(walkers.doubt > 0, frozen(walkers.weight), 0.0)
    doubt, dip, variance = at_stake, walkers.dip, frozen(model.vol**2)
    wander = inverse_root(variance * jnp.maximum(frozen(stretch.end - time), epsilon() ** 2))
    for index, (side, height) in enumerate(zip(stretch.sides, heights, strict=True)):
        gap = frozen(side.sign * walkers.log_spot - height)
        rounding = 4 * epsilon() * (1 + jnp.abs(frozen(height)))
        reached = gap <= rounding
        if nearest is not None and side.curve._growth() is not None:
            reached |= nearest == (index == 0)
        closing = jnp.abs(frozen(side.slope(time) - side.sign * model._drift()))
        escape = at_stake * jnp.minimum(jnp.abs(gap) * (wander + 2 * closing / variance), 1.0)
        dip += jnp.where(gap < -8 * rounding, escape, 0.0)
        doubt = jnp.where(reached, 0.0, jnp.minimum(doubt, escape))
    return walkers._replace(heights=heights, doubt=doubt, dip=dip)


def settled(stretch: Stretch, walkers: Walkers) -> jax.Array:
    """The walkers' values, each counted as a hit of the nearer barrier."""
    pairs = list(zip(stretch.sides, walkers.heights, strict=True))
    gaps = [side.sign * walkers.log_spot - height for side, height in pairs]
    levels = [side.origin * jnp.exp(side.sign * height) for side, height in pairs]
    gain = stretch.hit_value.gain(walkers.time, jnp.where(gaps[0] <= gaps[-1], levels[0], levels[-1]))
    return walkers.total + walkers.weight * gain


def hit_time(gap: jax.Array, drift: jax.Array, uniform: jax.Array, holds: Number) -> tuple[jax.Array, jax.Array]:
    """A time in (0, 1) and a weight whose mean against any function of it is that function's mean over hits.

    The score `(pull * time - gap) / sqrt(time)` of the hit time has density `φ(score) * 2 * gap / (gap + pull * time)`,
    so a truncated normal score and that ratio give the law under the drift `pull`. Girsanov's theorem turns it into
    the law under `drift`, and carries the derivatives that the held time does not.
    """
    free_pull = jnp.where(drift > _LEAST_PULL, drift, jnp.where(drift < -_LEAST_PULL, -drift, _LEAST_PULL))
    pull, held_gap = held(free_pull, holds), held(gap, holds)
    score, probability = truncated(uniform, None, pull - held_gap)
    time = jnp.where(probability > 0, time_of_score(score, held_gap, pull), 0.5)
    extra_drift = jnp.where(drift > _LEAST_PULL, 0.0, drift - free_pull) + holds * tangent_of(free_pull)
    drift_sum = jnp.where(drift < -_LEAST_PULL, 0.0, drift + free_pull) - holds * tangent_of(free_pull)
    extra_gap = holds * tangent_of(gap)
    exponent = extra_drift * (gap - drift_sum * time / 2) + extra_gap * (pull - (gap + held_gap) / (2 * time))
    return time, probability * 2 * gap / (held_gap + pull * time) * jnp.exp(exponent)


def step_to_contour(
    stretch: Stretch, walkers: Walkers, survivors: Reservoir | None, uniform: jax.Array
) -> tuple[Walkers, Reservoir | None]:
    model, sides = stretch.model, stretch.sides
    maturity = stretch.hit_value.contract.maturity
    left = stretch.end - walkers.time
    # Finished paths compute with harmless numbers, so that no NaN meets their zero weight.
    stopped = walkers.doubt == 0
    moving = ~stopped & (left > epsilon() * maturity)
    horizon = jnp.where(moving, left, 1.0)
    per_spread = inverse_root(horizon) / model.vol
    slopes = [side.slope(walkers.time) for side in sides]
    gaps, drifts = [], []
    for side, height, slope in zip(sides, walkers.heights, slopes, strict=True):
        gaps.append(jnp.where(moving, (side.sign * walkers.log_spot - height) * per_spread, 1.0))
        drifts.append(jnp.where(moving, (slope - side.sign * model._drift()) * horizon * per_spread, 1.0))
    gaps, drifts = stored((gaps, drifts))
    hits = stored(
        [jnp.where(moving, hit_probability(gap, drift), 0.0) for gap, drift in zip(gaps, drifts, strict=True)]
    )

    if survivors is not None:
        # Of all the steps at which a path might have missed its contour, one goes on to the next check.
        ends = [height + slope * left for height, slope in zip(walkers.heights, slopes, strict=True)]
        candidate = Approach(walkers.time, walkers.log_spot, walkers.weight, walkers.heights, ends)
        survivors = survivors.offered(candidate, jnp.where(stopped, 0.0, math.prod(1 - hit for hit in hits)))

    # The gain at the contour's start is a control for the gain at its end: the step's weight has the mean `hits`.
    cell = sides[0].cell(walkers.time)
    controls = stored([guess.at[cell].get(mode="promise_in_bounds") for guess in stretch.guesses])
    first, odds = jnp.array(True), jnp.ones(())
    if len(sides) == 2:
        # Without drift, a side is hit first with a probability in proportion to the other side's gap.
        priors = [gaps[1] / (gaps[0] + gaps[1]), gaps[0] / (gaps[0] + gaps[1])]
        controls = [prior * gain for prior, gain in zip(priors, controls, strict=True)]
        shares = [jnp.sqrt(frozen(prior * hit)) + 1e-18 for prior, hit in zip(priors, hits, strict=True)]
        chance = shares[0] / (shares[0] + shares[1])
        first, uniform = _split(uniform, chance)
        odds = 1 / jnp.where(first, chance, 1 - chance)

    def chosen(pair: Sequence[Number]) -> jax.Array:
        return jnp.where(first, pair[0], pair[-1])

    fraction, ratio = hit_time(chosen(gaps), chosen(drifts), uniform, holds_paths(model, maturity))
    fraction, ratio = stored((fraction, jnp.where(moving, ratio * odds, 0.0)))
    expected = sum(control * hit for control, hit in zip(controls, hits, strict=True))
    total = walkers.total + walkers.weight * stored(expected - chosen(controls) * ratio)
    if len(sides) == 2:
        width = gaps[0] + gaps[1]
        ratio *= first_of_two(chosen(gaps), width, width - (drifts[0] + drifts[1]) * fraction, fraction)

    weight = jnp.where(stopped, 1.0, ratio) * walkers.weight
    alive = weight > epsilon() ** 3
    elapsed = jnp.where(alive & moving, left * fraction, 0.0)
    log_spot = chosen([side.sign for side in sides]) * (chosen(walkers.heights) + chosen(slopes) * elapsed)
    log_spot, weight = jnp.where(stopped, walkers.log_spot, log_spot), jnp.where(alive, weight, 0.0)
    moved = walkers._replace(time=walkers.time + elapsed, log_spot=log_spot, weight=weight, total=total)
    return arrived(stretch, moved, first), survivors
