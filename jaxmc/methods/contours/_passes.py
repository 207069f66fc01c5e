"""Paths on contours: fitting a rule with the shared induction, and following it."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxmc.core._autodiff import frozen
from jaxmc.core._inputs import Number, epsilon
from jaxmc.formulas._passage import hit_probability
from jaxmc.methods.contours._families import Contours, Visit, Visits, final_spots
from jaxmc.methods.contours._sampled import Hits
from jaxmc.methods.exact._market import DeflatedMarket
from jaxmc.methods.exercise._bases import Basis
from jaxmc.methods.exercise._induction import Regression, Stage, induct
from jaxmc.methods.exercise._recursion import Interval, Opportunity, at_the_end, follow
from jaxmc.sampling._samplers import Draws


class ContourRule(NamedTuple):
    """By contour, the regression, and each level's critical spot."""

    fits: Regression
    thresholds: jax.Array


class Course(NamedTuple):
    """`allowed` says which levels include each contour; exercise must wait until `start`. With a
    `threshold_sign`, it goes by one critical spot on each contour."""

    contours: Contours
    market: DeflatedMarket
    allowed: jax.Array
    start: Number
    basis: Basis
    projection: str
    threshold_sign: float | None

    def variable(self, index: Any, time: jax.Array, spot: jax.Array) -> jax.Array:
        """What the regression runs on: the spot, the time, or the distance along the contour."""
        if self.projection != "D":
            return spot if self.projection == "S" else time
        slope = self.contours.slopes[index]
        growth = self.contours.sign * jnp.where(jnp.abs(slope) > 1e-6, slope, 1e-6)
        # A steep contour starts so far above the spot that a distance from there would be all rounding.
        origin = jnp.minimum(self.contours.spot(index, 0.0), self.contours.model.spot / epsilon() ** (1 / 3))
        now, first = (jnp.hypot(1.0, growth * level) for level in (spot, origin))
        return time + (now - first - jnp.log((1 + now) / (1 + first))) / growth

    def reward(self, time: Number, spot: jax.Array) -> jax.Array:
        return self.market.model._discount(time) * (self.market.paid(spot) - self.market.anchor(time, spot))

    def european(self, time: Number, spot: Number) -> jax.Array:
        model = self.market.model
        return model._discount(time) * model._european(self.market.payoff, spot, time, self.market.maturity)

    def stage(self, index: Any, visit: Visit, final: jax.Array) -> Stage:
        """With an anchor, the European value is a regressed control as well."""
        market, maturity = self.market, self.market.maturity
        time = jnp.minimum(visit.time, maturity)
        spot, nothing = self.contours.spot(index, time), jnp.zeros((self.allowed.shape[1], len(time)))
        anchor, at_end = market.anchor(time, spot), market.model._discount(maturity) * market.paid(final)
        unit = market.model._discount(time)
        control = (unit * anchor)[None][: int(market.anchored)]
        ends = (visit.time <= maturity) & (visit.next_time > maturity)
        income = 0.0 if market.anchored else jnp.where(ends, at_end, 0.0)
        return Stage(
            variable=self.variable(index, time, spot),
            paying=(index > 0) & (visit.time < maturity) & (time >= self.start) & (market.paid(spot) > 0),
            reward=unit * (market.paid(spot) - anchor),
            unit=unit,
            allowed=self.allowed[index],
            holding=nothing,
            shortfall=nothing,
            opening=control,
            closing=control,
            running=jnp.ones(len(control), bool),
            interval=Interval(income, ~ends, at_end[None][: len(control)]),
            ranked=spot,
        )

    def stages(self, visits: Visits, draws: Draws) -> Any:
        step, final = visits[1], final_spots(self.contours, draws)

        def stage_at(state: Any, index: jax.Array) -> tuple[Any, Stage, Visit]:
            state, visit = step(state, index)
            return state, self.stage(index, visit, final(index, visit)), visit

        return stage_at

    def stops(self, rule: ContourRule, index: Any, stage: Stage) -> jax.Array:
        (fit, thresholds), stage = jax.tree.map(lambda rows: rows[index], rule), frozen(stage)
        if self.threshold_sign is None:
            better = stage.reward[None] > fit.coefficients @ fit.features(self.basis, stage.variable) * stage.unit[None]
        else:
            better = self.threshold_sign * (stage.ranked[None] - thresholds[:, None]) >= 0
        return better & (stage.paying & fit.seen)[None] & stage.allowed[:, None]


def fit_contours(course: Course, visits: Visits, draws: Draws) -> ContourRule:
    stage_at = course.stages(visits, draws)
    levels, controls = course.allowed.shape[1], int(course.market.anchored)
    start = jnp.zeros((levels, draws.size)), jnp.zeros((levels, controls, draws.size))
    terms = visits[0], start, len(course.allowed), course.basis
    return ContourRule(*induct(lambda *place: stage_at(*place)[:2], *terms, threshold_sign=course.threshold_sign))


class ContourOutcome(NamedTuple):
    """By level and path: the deflated payoff less the anchor, the European value then, and the contour of exercise, or
    zero for none. By marked contour: `rebates` are the changes in the rebate controls, and `sold` holds the European
    value when the contour is hit or, if that is sooner, the path ends."""

    rewards: jax.Array
    europeans: jax.Array
    stops: jax.Array
    rebates: jax.Array
    sold: jax.Array


def follow_contours(
    course: Course, rule: ContourRule, visits: Visits, draws: Draws, rebates: tuple[int, ...], hits: Hits | None = None
) -> ContourOutcome:
    """With `hits`, a path may exercise only after its hit."""
    stage_at, contours, maturity = course.stages(visits, draws), course.contours, course.market.maturity
    marked = jnp.array(rebates, jnp.int32)

    def opportunity_at(carry: tuple[Any, jax.Array], index: jax.Array) -> tuple[tuple[Any, jax.Array], Opportunity]:
        state, stage, visit = stage_at(carry[0], index)
        stops = course.stops(rule, index, stage)
        if hits is not None:
            stops &= (hits.hit & (visit.time >= hits.time))[None]
        interval = stage.interval._replace(last_marks=(stage.interval.last_marks.sum(axis=0), 0))
        times = jnp.where((marked == index)[:, None], visit.time[None], carry[1])
        return (state, times), Opportunity(stops, stage.reward, interval, (stage.closing.sum(axis=0), index))

    zeros, times = jnp.zeros((course.allowed.shape[1], draws.size)), jnp.zeros((len(rebates), draws.size))
    last = at_the_end(zeros, (zeros, zeros.astype(jnp.int32)))
    (_, times), end = follow(opportunity_at, (visits[0], times), last, jnp.arange(len(course.allowed), dtype=jnp.int32))
    (europeans, stops), at_hit = end.marks, jnp.minimum(times, maturity)
    sells = (times < maturity)[None] & ((stops == 0)[:, None] | (stops[:, None] > marked[None, :, None]))
    sold = jnp.where(sells, course.european(at_hit, contours.spot(marked[:, None], at_hit))[None], europeans[:, None])

    # The mean is that of Ingersoll (1998). A rate too negative for it is raised, which leaves the control valid.
    root = jnp.sqrt(jnp.maximum(maturity, 1e-30))
    gap, drift = -contours.starts[marked] / (contours.model.vol * root), contours.drift(marked) * root
    rate = jnp.maximum(contours.model.rate, -((drift / root) ** 2) / 2)
    faster = jnp.sqrt(jnp.maximum(drift**2 + 2 * rate * maturity, 0))
    lag = jnp.where(drift > 0, 2 * rate * maturity / (faster + jnp.abs(drift) + 1e-30), faster - drift)
    means = jnp.exp(-gap * lag) * hit_probability(gap, faster)
    paid = jnp.where(times <= maturity, jnp.exp(-rate[:, None] * at_hit), 0.0)
    return ContourOutcome(end.value, europeans, stops, paid - means[:, None], sold)
