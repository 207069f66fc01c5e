"""The value of the best exercise rule on given contours, by quadrature over each next hit.

It is smooth in the contours and free of noise, so it guides their tuning. The values themselves are simulated.

A table never holds the kink where exercise begins, and no quadrature spans it. Else the error would swing as that kink
passed the nodes: little in the value, but more in its gradient than the gradient itself.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmc.contracts._barriers import Barrier
from jaxmc.core._autodiff import frozen, inverse_root
from jaxmc.core._inputs import Number, epsilon
from jaxmc.formulas._normal import cdf, truncated
from jaxmc.formulas._passage import passage_distribution, time_of_score
from jaxmc.methods.contours._passes import Course
from jaxmc.methods.exact._market import REACH
from jaxmc.methods.exact._tables import interpolate
from jaxmc.models import BlackScholes

_TIMES, _NODES, _REACH = 257, 24, 5.0
_LEAST_PULL = 0.1
_HIT_TIMES, _HIT_NODES = 512, 12
_SHARES = np.sin(np.linspace(0, np.pi / 2, _TIMES)) ** 2


def _read(table: Float[Array, " times"], grid: Float[Array, " times"], times: Array) -> Array:
    """By cubics, on a grid that crowds towards its ends as `_SHARES` do."""
    share = (times - grid[0]) / jnp.maximum(grid[-1] - grid[0], epsilon() * grid[-1] + 1e-12)
    angle = jnp.arcsin(jnp.clip(2 * share - 1, -1 + 1e-6, 1 - 1e-6))
    return interpolate(table[None], angle * (2 * REACH / np.pi), nodes=_TIMES)[0]


def _nodes(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Points in (0, 1) that crowd towards its ends, and their weights."""
    nodes, masses = np.polynomial.legendre.leggauss(count)
    return (1 + np.sin(np.pi / 2 * nodes)) / 2, masses * np.pi / 4 * np.cos(np.pi / 2 * nodes)


def hit_distribution(contract: Barrier, model: BlackScholes) -> tuple[Float[Array, " times"], Float[Array, " times"]]:
    """Times, and the probability of a hit by each, from the integral equation of Fortet (1943): a path that is beyond
    the barrier has hit it before."""
    ((sign, curve),), times = contract._sides(), contract.maturity * np.linspace(0, 1, _HIT_TIMES + 1) ** 2

    def depth(time: Array) -> Array:
        return sign * (jnp.log(model.spot / curve(time)) + model._drift() * time) / model.vol

    ends, middles = times[1:], (times[1:] + times[:-1]) / 2
    durations = jnp.maximum(ends[:, None] - middles[None], 1e-30)
    beyond = cdf((depth(middles)[None] - depth(ends)[:, None]) * inverse_root(durations))
    beyond = jnp.where(np.eye(_HIT_TIMES, dtype=bool), jnp.maximum(beyond, 0.05), beyond)
    masses = jax.scipy.linalg.solve_triangular(beyond, cdf(-depth(ends) * inverse_root(ends)), lower=True)
    return times, jnp.append(0.0, jnp.cumsum(jnp.maximum(masses, 1e-14)))


def _over_hits(function: Callable[[Array], Array], gap: Array, drift: Array, low: Array, high: Array) -> Array:
    """For each `gap`, the mean of a function of the time of its hit, over the hits between `low` and `high`."""
    low, high = (jnp.maximum(time, 1e-9)[:, None] for time in (low, jnp.maximum(low, high)))
    gap, pull, (uniforms, masses) = gap[:, None], jnp.sqrt(drift**2 + _LEAST_PULL**2), _nodes(_NODES)
    ends = (jnp.clip((pull * time - gap) * inverse_root(time), -2 * _REACH, 2 * _REACH) for time in (low, high))
    times = time_of_score(truncated(jnp.asarray(uniforms)[None], *ends)[0], gap, pull)
    times = jnp.clip(times, low, high)
    weights = masses[None] * jnp.exp(_LEAST_PULL**2 * times / 2) / (gap + pull * times)
    # The weights must add up to the chance of a hit exactly, or an optimiser seeks out their error.
    chance = passage_distribution(high, gap, drift) - passage_distribution(low, gap, drift)
    return chance[:, 0] * jnp.sum(weights * function(times), axis=1) / weights.sum(axis=1)


def _stretch(advantage: Float[Array, " times"], counts: Array, grid: Array, maturity: Number) -> tuple[Array, Array]:
    """The first and the last time at which exercise on a contour pays; the same if it never does."""
    pays = counts & (advantage > 0)
    crosses = (advantage[:-1] > 0) != (advantage[1:] > 0)
    shares = jnp.where(crosses, advantage[:-1] / jnp.where(crosses, -jnp.diff(advantage), 1.0), 0.5)
    switches = jnp.concatenate([jnp.zeros(1), grid[:-1] + shares * jnp.diff(grid), jnp.reshape(maturity, 1)])
    first, last = jnp.argmax(pays), _TIMES - jnp.argmax(pays[::-1])
    return switches[first], switches[jnp.where(pays.any(), last, first)]


class _Tables(NamedTuple):
    """On a contour, by level and time: the premium of holding on, and what exercise adds to it. By level, exercise
    pays from `first` to `last`."""

    holding: Float[Array, "levels times"]
    advantage: Float[Array, "levels times"]
    first: Float[Array, " levels"]
    last: Float[Array, " levels"]


def premiums(course: Course, contract: Barrier) -> Float[Array, " levels"]:
    """By level, today's value of the right to exercise early."""
    contours, market, model = course.contours, course.market._replace(anchored=True), course.market.model
    # Each contour has its own times, where paths meet it. On common ones the interpolation's error would grow with the
    # contours' steepness, and an optimiser would climb that error.
    depths, pulls = -contours.starts / model.vol, jnp.abs(contours.drift(slice(None))) + 1e-6
    first = jnp.minimum(time_of_score(-_REACH, depths, pulls), 0.999 * market.maturity)[:, None]
    last = jnp.minimum(time_of_score(_REACH, depths, pulls), market.maturity)[:, None]
    grids, life = first + (last - first) * _SHARES[None], jnp.maximum(market.maturity, 1e-12)

    def before(index: Array, times: Array, heights: Array, on_it: _Tables) -> Array:
        """By level, the premium's mean over the next hit of a contour from these points."""
        gap = jnp.maximum((heights - contours.height(index, times)) / (model.vol * jnp.sqrt(life)), 1e-6)

        def mean(table: Array, first: Number, last: Number) -> Array:
            def arrivals(durations: Array) -> Array:
                return jnp.maximum(_read(table, grids[index], times[:, None] + life * durations), 0.0)

            span = (first - times) / life, (last - times) / life
            return _over_hits(arrivals, gap, contours.drift(index) * jnp.sqrt(life), *span)

        held = jax.vmap(mean, (0, None, None))(on_it.holding, 0.0, market.maturity)
        return held + jax.vmap(mean)(*on_it[1:])

    def earlier(later: Array, index: Array) -> tuple[Array, _Tables]:
        """From the premium on contour `index` without exercise there, to that on the contour before."""
        spots = contours.spot(index, grids[index])
        advantage = course._replace(market=market).reward(grids[index], spots)[None] - later
        counts = course.allowed[index][:, None] & (market.paid(spots) > 0)[None]
        ends = jax.vmap(_stretch, (0, 0, None, None))(advantage, counts, grids[index], market.maturity)
        on_it = _Tables(later, advantage, jnp.maximum(ends[0], course.start), ends[1])
        return before(index, grids[index - 1], contours.height(index - 1, grids[index - 1]), on_it), on_it

    indices = jnp.arange(1, len(depths))
    today, tables = jax.lax.scan(earlier, jnp.zeros((course.allowed.shape[1], _TIMES)), indices, reverse=True)
    if contract._watch is None:
        return today[:, 0]

    # Each contour meets the barrier once. A hit between two such meetings has one next contour.
    times, chances = frozen(hit_distribution(contract, model))
    ((sign, curve),), (shares, masses) = contract._sides(), _nodes(_HIT_NODES)

    def height(time: Array) -> Array:
        return sign * jnp.log(curve(time) / model.spot)

    def meeting(start: Array, slope: Array) -> Array:
        return jnp.interp(-start, jax.lax.cummax(slope * times - height(times)), chances)

    meetings = jax.vmap(meeting)(contours.starts, contours.slopes)

    def after_hit(index: Array, on_it: _Tables) -> Array:
        low, width = meetings[index - 1], meetings[index] - meetings[index - 1]
        hit = jnp.interp(low + width * shares, chances, times)
        return width * before(index, hit, height(hit), on_it) @ masses

    return jnp.where(contract._hit_today(model.spot), today[:, 0], jax.vmap(after_hit)(indices, tables).sum(axis=0))
