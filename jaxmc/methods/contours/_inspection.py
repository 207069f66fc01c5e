"""Where and when a rule on sequential contours exercises."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxmc.core._errors import Status
from jaxmc.estimation._kernel import Block, Kernel
from jaxmc.formulas._passage import time_of_score
from jaxmc.methods._method import Stops
from jaxmc.methods.contours._families import Visit, Visits, final_spots
from jaxmc.methods.contours._passes import ContourRule, Course, follow_contours
from jaxmc.methods.contours._sampled import Hits
from jaxmc.methods.exercise._method import Edges
from jaxmc.methods.exercise._recursion import Opportunity, at_the_end, follow
from jaxmc.methods.exercise._rules import no_far_end
from jaxmc.sampling._samplers import Draws


def stops_on_contours(course: Course, rule: ContourRule, visits: Visits, hits: Hits | None, draws: Draws) -> Stops:
    """The finest level's."""
    stage_at, final, market = course.stages(visits, draws), final_spots(course.contours, draws), course.market
    # A path that has met no contour since its hit is on none.
    at_hit = () if hits is None else (hits.time, hits.spot)

    def opportunity_at(state: Any, index: jax.Array) -> tuple[Any, Opportunity]:
        state, stage, visit = stage_at(state, index)
        stops, last = course.stops(rule, index, stage)[0], final(index, visit, *at_hit)
        if hits is not None:
            stops &= visit.time >= hits.time
        pays = market.paid(last) > 0
        lapse = jnp.where(pays, market.maturity, jnp.inf), jnp.where(pays, last, jnp.nan)
        return state, Opportunity(stops, 0.0, stage.interval._replace(last_marks=lapse), (visit.time, stage.ranked))

    zeros, indices = jnp.zeros((1, draws.size)), jnp.arange(len(course.allowed), dtype=jnp.int32)
    end = follow(opportunity_at, visits[0], at_the_end(zeros, (zeros + jnp.inf, zeros + jnp.nan)), indices)[1]
    times, spots = (marks[0] for marks in end.marks)
    if hits is None:
        return Stops(times, spots, Status.OK.value)
    return Stops(jnp.where(hits.hit, times, jnp.inf), jnp.where(hits.hit, spots, jnp.nan), hits.status)


def edges_on_contours(course: Course, rule: ContourRule, visits: Callable[[Draws], Visits]) -> Edges:
    """On each contour, the point of exercise that is nearest to the strike."""
    fits, contours, count = rule.fits, course.contours, len(course.allowed)
    payoff: Any = course.market.payoff
    sign, maturity = payoff._sign, course.market.maturity

    def edge(index: jax.Array) -> tuple[jax.Array, jax.Array]:
        # The times at which the contour is within six deviations of the paths' median.
        drift, gap = jnp.abs(contours.drift(index)), -contours.starts[index] / contours.model.vol
        scores = jnp.linspace(-6, 6, 2048)
        times = jnp.minimum(time_of_score(scores, gap, drift + 1e-9), maturity)
        stage = course.stage(index, Visit(times, times), times)
        seen = (stage.variable >= fits.low[index]) & (stage.variable <= fits.high[index])
        stops, spots = course.stops(rule, index, stage)[0] & seen, contours.spot(index, times)
        nearest = jnp.argmin(jnp.where(stops, sign * spots, jnp.inf))
        return jnp.where(stops.any(), times[nearest], times[len(scores) // 2]), jnp.where(
            stops.any(), spots[nearest], jnp.nan
        )

    times, near = jax.lax.map(edge, jnp.arange(1, count))
    times, near = jnp.append(times, maturity), jnp.append(near, payoff.strike)

    def exercised(draws: Draws) -> Block:
        ending = follow_contours(course, rule, visits(draws), draws, ())
        paid = (ending.europeans + ending.rewards)[0] > 0
        stops = jnp.where(ending.stops[0] > 0, ending.stops[0], jnp.where(paid, count, 0))
        return Block((jnp.arange(1, count + 1)[:, None] == stops[None]).astype(float))

    return Edges(times, near, no_far_end(near, sign), Kernel(exercised))
