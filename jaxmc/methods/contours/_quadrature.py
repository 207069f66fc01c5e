"""The value of the best exercise rule on given contours, by quadrature over each next hit.

It is smooth in the contours and free of noise, so it guides their tuning. The values themselves are simulated.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmc.core._autodiff import frozen, inverse_root
from jaxmc.formulas._normal import cdf
from jaxmc.formulas._passage import hit_probability, time_of_score
from jaxmc.methods.contours._passes import Course
from jaxmc.methods.contours._step import hit_time
from jaxmc.models import BlackScholes

_TIMES, _NODES, _REACH = 257, 24, 5.0
_HIT_TIMES, _HIT_NODES = 512, 12


def _graded(count: int) -> np.ndarray:
    shares = np.linspace(0, 1, count)
    return shares**2 * (3 - 2 * shares)


def _nodes(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Points in (0, 1) that crowd towards its ends, and their weights."""
    nodes, masses = np.polynomial.legendre.leggauss(count)
    return (1 + np.sin(np.pi / 2 * nodes)) / 2, masses * np.pi / 4 * np.cos(np.pi / 2 * nodes)


def hit_distribution(contract: Any, model: BlackScholes) -> tuple[Float[Array, " times"], Float[Array, " times"]]:
    """Times, and the probability of a hit by each, from the integral equation of Fortet (1943): a path that is beyond
    the barrier has hit it before."""
    ((sign, curve),), times = contract._sides(), contract.maturity * np.linspace(0, 1, _HIT_TIMES + 1) ** 2

    def depth(time: Array) -> Array:
        return sign * (jnp.log(model.spot / curve(time)) + model._drift() * time) / model.vol

    ends, middles = times[1:], (times[1:] + times[:-1]) / 2
    waits = jnp.maximum(ends[:, None] - middles[None], 1e-30)
    beyond = cdf((depth(middles)[None] - depth(ends)[:, None]) * inverse_root(waits))
    beyond = jnp.where(np.eye(_HIT_TIMES, dtype=bool), jnp.maximum(beyond, 0.05), beyond)
    masses = jax.scipy.linalg.solve_triangular(beyond, cdf(-depth(ends) * inverse_root(ends)), lower=True)
    return times, jnp.append(0.0, jnp.cumsum(jnp.maximum(masses, 1e-14)))


def premiums(course: Course, contract: Any) -> Float[Array, " levels"]:
    """By level, today's value of the right to exercise early."""
    contours, market, model = course.contours, course.market._replace(anchored=True), course.market.model
    # Each contour has its own times, where paths meet it. On common ones the interpolation's error would grow with the
    # contours' steepness, and an optimiser would climb that error.
    depths, pulls = -contours.starts / model.vol, jnp.abs(contours.drift(slice(None))) + 1e-6
    first = jnp.minimum(time_of_score(-_REACH, depths, pulls), 0.999 * market.maturity)[:, None]
    last = jnp.minimum(time_of_score(_REACH, depths, pulls), market.maturity)[:, None]
    grids, (uniforms, weights) = first + (last - first) * _graded(_TIMES)[None], _nodes(_NODES)

    def before(index: Array, times: Array, heights: Array, on_it: Array) -> Array:
        """By level, the mean of a table on a contour over its next hit from these points."""
        left = jnp.maximum(market.maturity - times, 1e-9 * market.maturity)[:, None]
        gap = (heights - contours.height(index, times))[:, None] / model.vol
        gap, drift = jnp.maximum(gap / jnp.sqrt(left), 1e-6), contours.drift(index) * jnp.sqrt(left)
        fraction, ratio = hit_time(gap, drift, jnp.asarray(uniforms)[None], 0.0)
        arrivals = jax.vmap(lambda row: jnp.interp(times[:, None] + left * fraction, grids[index], row))(on_it)
        # The weights must add up to the chance of a hit exactly, or an optimiser seeks out their error.
        return (
            (ratio[None] * arrivals) @ weights * (hit_probability(gap, drift)[:, 0] / (ratio @ weights + 1e-20))[None]
        )

    def earlier(later: Array, index: Array) -> tuple[Array, Array]:
        """From the premium on contour `index` without exercise there, to that on the contour before."""
        taken = course._replace(market=market).reward(grids[index], contours.spot(index, grids[index]))[None]
        allowed = course.allowed[index][:, None] & (grids[index] >= course.start)[None]
        on_it = jnp.where((taken > later) & allowed, taken, later)
        return before(index, grids[index - 1], contours.height(index - 1, grids[index - 1]), on_it), on_it

    indices = jnp.arange(1, len(depths))
    today, tables = jax.lax.scan(earlier, jnp.zeros((course.allowed.shape[1], _TIMES)), indices, reverse=True)
    if contract._watch is None:
        return today[:, 0]

    # The contours are parallel, and each meets the barrier once. A hit between two such meetings has one next contour.
    times, chances = frozen(hit_distribution(contract, model))
    ((sign, curve),), (shares, masses) = contract._sides(), _nodes(_HIT_NODES)

    def height(time: Array) -> Array:
        return sign * jnp.log(curve(time) / model.spot)

    meetings = jnp.interp(-contours.starts, jax.lax.cummax(contours.slopes[-1] * times - height(times)), chances)

    def after_hit(index: Array, on_it: Array) -> Array:
        low, width = meetings[index - 1], meetings[index] - meetings[index - 1]
        hit = jnp.interp(low + width * shares, chances, times)
        return width * before(index, hit, height(hit), on_it) @ masses

    return jnp.where(contract._hit_today(model.spot), today[:, 0], jax.vmap(after_hit)(indices, tables).sum(axis=0))
