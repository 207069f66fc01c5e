"""The general engine: any described contract under any model, with a value that is smooth in every parameter.

Given a model's hidden factors, the log spots take a normal step to each date. The triggers cut that step's common move
into regions, and each path is split among them instead of being tested.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from jaxmc.contracts._description import Date, Description, Flow, Roughness
from jaxmc.core._autodiff import frozen, later_movement, movement, stored, undefined
from jaxmc.core._inputs import Number, epsilon
from jaxmc.core._loops import over_dates
from jaxmc.formulas._normal import cdf, log
from jaxmc.methods.paths._common_move import Factors, Split, split
from jaxmc.methods.paths._grid import Grid
from jaxmc.methods.paths._intervals import Interval, Leg, intervals_of, is_stepwise, leg_of
from jaxmc.methods.paths._regions import Flagged, Region, chosen, drops_of, regions_of, scores_of
from jaxmc.methods.paths._survival import Watch, by_date, survival_to, watch_of
from jaxmc.models._dividends import dropped
from jaxmc.models._model import Drivers, Model


class Position(NamedTuple):
    """Where paths are: their log spots over the origin, the model's hidden factors and the contract's state."""

    place: Float[Array, "assets paths"]
    hidden: Any
    state: PyTree


class Period(NamedTuple):
    """What has happened since the last chance to exercise, for a weight of one then.

    `cash` is in today's money. It has a row for paths that had not hit a continuous barrier then and, if that knocks
    in, one for those that had. `alive` is the weight that goes on, and `clear` the chance of no hit since. `gains` and
    `swings` have mean zero: they follow the moves of each spot, and their squares.
    """

    cash: Float[Array, "books paths"]
    alive: Float[Array, " paths"]
    clear: Float[Array, " paths"]
    log_ratio: Float[Array, " paths"]
    gains: Float[Array, "assets paths"]
    swings: Float[Array, "assets paths"]


class _Passage(NamedTuple):
    """The common move on which paths go on, with the `chance` that they do and the triggers that they have `reached`.

    `cash` is for the regions in which the contract ends, and `moments` then stand in for z and z**2 - 1.
    """

    score: Float[Array, " paths"]
    log_ratio: Number
    cash: Number = 0.0
    chance: Number = 1.0
    reached: Sequence[Array] = ()
    moments: Float[Array, "2 paths"] | None = None


class Engine(NamedTuple):
    """Paths move with the parameters unless they are `held`, when likelihood ratios carry the derivatives instead.

    Held paths are held for second and later derivatives, which would miss a kink, and also for the first where `firm`
    is one, since that would miss a jump. `inputs` moves with every parameter. Periods have `gains` and `swings` only if
    they are `hedged`.
    """

    description: Description
    model: Model
    grid: Grid
    factors: Factors | None
    roughness: Roughness
    held: bool
    firm: Number
    inputs: Number
    hedged: bool = True

    @property
    def origin(self) -> Array:
        return frozen(jnp.mean(self.model.spot))

    @property
    def knocks_in(self) -> bool:
        return self.description.barrier is not None and self.description.at_hit is None

    def discount(self, time: Number) -> Array:
        return self.model._discount(time, self.grid.today)

    def spots(self, place: Array) -> Array:
        """As a contract is given them, but with paths on the last axis."""
        return self.origin * jnp.exp(place if jnp.ndim(self.model.spot) else place[0])

    def hold(self, value: Number) -> Array:
        return later_movement(value, self.inputs, self.firm)

    def today(self, size: int) -> tuple[Position, Period]:
        place = jnp.log(jnp.reshape(self.model.spot, (-1, 1)) / self.origin)
        state = jax.tree.map(lambda x: _by_path(x, size), self.description.state)
        position = Position(jnp.broadcast_to(place, (len(place), size)), self.model._initial_state(size), state)
        period, barrier = self.fresh(size), self.description.barrier
        if barrier is None:
            return position, period
        hit = barrier._hit_today(self.model.spot)
        cash = period.cash + (0.0 if self.knocks_in else barrier._paid_today(self.model.spot))
        return position, period._replace(cash=cash, clear=jnp.where(hit, 0.0, period.clear))

    def fresh(self, size: int) -> Period:
        zeros, by_asset = jnp.zeros(size), jnp.zeros((jnp.size(self.model.spot), size))
        return Period(jnp.zeros((1 + self.knocks_in, size)), zeros + 1, zeros + 1, zeros, by_asset, by_asset)

    def _flow(self, date: Date, state: PyTree, place: Array, reached: Sequence[Array], hit: bool) -> Flow:
        def one(state: PyTree, spot: Array, reached: Sequence[Array]) -> Flow:
            flow = self.description.pay(date, state, spot, reached, hit)
            after = jax.tree.map(lambda x: jnp.asarray(x, float), state if flow.state is None else flow.state)
            return Flow(jnp.asarray(flow.cash, float), after, jnp.asarray(flow.ends, bool))

        return jax.vmap(one, -1, -1)(state, self.spots(place), reached)

    def _arrived(
        self, now: Position, period: Period, leg: Leg, arrival: Array, date: Date | None, reached: Sequence[Array]
    ) -> tuple[Position, Array, Array]:
        """For paths that arrive there: their position, the chance that they are still clear, and their cash by book."""
        place, clear, paid = arrival, period.clear, jnp.zeros_like(period.cash)
        if self.model._pays_cash:
            place = jnp.log(dropped(jnp.exp(arrival), leg.dividend / self.origin, 1.0))
        if leg.watch is not None:
            watch = self._watch_on(leg)
            clear *= survival_to(
                watch,
                self.description.barrier,
                self.factors,
                now.place,
                arrival,
                place,
                leg.diffusion,
                self.model._skew(),
            )
            if (at_hit := self.description.at_hit) is not None:
                time, spots = leg.time - watch.waits / 2, self.spots(watch.crossed(now.place, place))
                # Nobody can act on a hit that comes with a dividend's drop.
                foreseen = jnp.where(self.model._drops_within(leg.time - watch.waits, leg.time), -1.0, time)
                paid += ((period.clear - clear) * self.discount(time) * jax.vmap(at_hit, (None, -1))(foreseen, spots))[
                    None
                ]
        if date is None:
            return Position(place, leg.hidden, now.state), clear, paid
        flow = self._flow(date, now.state, place, reached, False)
        cash = [clear * flow.cash]
        if self.knocks_in:
            if_hit = self._flow(date, now.state, place, reached, True).cash
            cash = [cash[0] + (1 - clear) * if_hit, if_hit]
        return Position(place, leg.hidden, flow.state), clear, paid + self.discount(leg.time) * jnp.stack(cash)

    def _watch_on(self, leg: Leg) -> Watch:
        barrier = self.description.barrier
        return leg.watch._replace(signs=tuple(sign for sign, _ in barrier._sides()), on=barrier.on)

    def _regions(self, now: Position, leg: Leg, step: Split, date: Date | None) -> list[Flagged]:
        if date is None:
            return []

        def one(state: PyTree, spot: Array) -> list[tuple[Array, Array]]:
            return [
                (jnp.asarray(x, float), jnp.asarray(y, float)) for x, y in self.description.triggers(date, state, spot)
            ]

        spots = self.spots(step.base)
        triggers = jax.vmap(one, -1)(now.state, spots)
        spreads, drops = [step.spread] * len(triggers), [0.0] * len(triggers)
        if self.model._pays_cash:
            drops = drops_of(lambda spots: jax.vmap(one, -1)(now.state, spots), triggers, spots, leg.dividend)
        if step.lean is not None:
            leaning = jax.vmap(one, -1)(now.state, self.spots(step.base + step.lean))
            sizes = ((jnp.where(x == 0, 1.0, x), y - x) for (x, _), (y, _) in zip(triggers, leaning, strict=True))
            spreads = [step.spread + movement(change / size) for size, change in sizes]
        return regions_of(*scores_of(triggers, spreads, drops), spots.shape[-1]) if triggers else []

    def _drawn(self, region: Region, uniform: Array, step: Split, held: bool) -> tuple[Array, Number]:
        return region.held_draw(uniform, step, self.hold) if held else (region.draw(uniform), 0.0)

    def _held_score(self, step: Split, score: Array, taken: Number) -> tuple[Array, Array]:
        """The common move that holds the arrival still, and the log likelihood ratio that makes up for that."""
        firm = step.spread > epsilon() ** 0.5
        moved = (step if taken is None else step._replace(base=step.base - taken[None])).held_score(score)
        score += self.hold(jnp.where(firm, moved, 0.0))
        log_ratio = self.hold(jnp.where(firm, -(moved**2) / 2 - log(step.spread), 0.0))
        if taken is not None:
            tilt = jnp.where(firm, taken / step.spread, 0.0)
            score, log_ratio = score - tilt, log_ratio + tilt * (score - tilt / 2)
        return stored((score, log_ratio))

    def _through_regions(
        self, now: Position, period: Period, leg: Leg, step: Split, date: Date, regions: Sequence[Flagged]
    ) -> _Passage:
        """Pays for the regions in which the contract ends and, before the last date, goes on in one of the others."""
        score, cash, goes_on = leg.normals[0], jnp.zeros_like(period.cash), []
        uniform, moments = jnp.clip(cdf(score), epsilon(), 1 - epsilon()), jnp.zeros((2, len(score)))
        for region, flags in regions:
            goes_on.append(~(date.last | self._flow(date, now.state, step.base, flags, False).ends))
            there, ratio = self._drawn(region, uniform, step, self.roughness > Roughness.SMOOTH)
            paid = self._arrived(now, period, leg, step.arrival(there), date, flags)[2]
            weight, paid = stored((region.chance * jnp.exp(ratio), paid))
            cash += jnp.where((~goes_on[-1] & (region.chance > 0))[None], weight[None] * paid, 0.0)
            if date.last:
                moments += weight[None] * jnp.stack([there, there**2 - 1])
            else:
                moments -= jnp.where(goes_on[-1][None], region.moments(), 0.0)
        # A step with no common move leaves nothing to integrate over.
        widest = frozen(leg.variance).max(axis=0)
        blind = (step.spread < 1e-4 * jnp.sqrt(widest)) & (widest > epsilon())
        log_ratio = 0.0 if self.factors is None else undefined(blind.any().astype(float), self.inputs, 1)
        if date.last:
            return _Passage(score, log_ratio, cash, 0.0, [], moments)
        choice = chosen(regions, goes_on, uniform)
        score, ratio = self._drawn(choice.region, choice.uniform, step, self.held)
        moments += choice.chance[None] * jnp.stack([score, score**2 - 1])
        return _Passage(score, log_ratio + choice.log_ratio + ratio, cash, choice.chance, choice.reached, moments)

    def advanced(self, now: Position, period: Period, leg: Leg, date: Date | None) -> tuple[Position, Period]:
        """Takes paths over one leg and, if it ends on a `date`, through what the contract does there."""
        if leg.summed is None:
            step = split(now.place + leg.mean, leg.variance, leg.normals, self.factors, self.hold)
        else:
            step = leg.summed.split(now.place, leg.mean, self.hold)
        taken = None if self.held else leg.taken
        base, spread = stored((step.base if taken is None else step.base - taken[None], step.spread))
        step = step._replace(base=base, spread=spread)
        regions = self._regions(now, leg, step, date)
        if regions and date is not None:
            way = self._through_regions(now, period, leg, step, date, regions)
        else:
            score = leg.normals[0]
            way = _Passage(*(self._held_score(step, score, leg.taken) if self.held else (score, 0.0)))
        if taken is not None:
            way = way._replace(log_ratio=way.log_ratio + taken / spread * (way.score - taken / spread / 2))
        arrival, cash, chance = step.arrival(way.score), way.cash, way.chance
        if regions and date is not None and date.last:
            after, clear = Position(arrival, leg.hidden, now.state), period.clear
        else:
            after, clear, paid = self._arrived(now, period, leg, arrival, date, way.reached)
            chance = jnp.broadcast_to(chance, way.score.shape)
            cash += jnp.where(chance[None] > 0, paid * chance[None], 0.0)
            if date is not None and not regions:
                chance = jnp.where(date.last | self._flow(date, now.state, step.base, [], False).ends, 0.0, 1.0)
        gains, swings = self._moves(now, leg, step, way.score, way.moments) if self.hedged else (0.0, 0.0)
        weight, log_ratio = period.alive[None], period.log_ratio + step.log_ratio + way.log_ratio
        totals = log_ratio, period.gains + weight * gains, period.swings + weight * swings
        return after, Period._make((period.cash + weight * cash, period.alive * chance, clear, *totals))

    def _moves(self, now: Position, leg: Leg, step: Split, score: Array, moments: Array | None) -> tuple[Array, Array]:
        spread, spots = step.spreads, self.origin * jnp.exp(now.place)
        first, second = (score[None], score[None] ** 2 - 1) if moments is None else moments[:, None]
        common = jnp.exp(spread * first)
        if moments is not None:
            common = jnp.exp(spread**2 / 2) * (1 + spread * first + spread**2 * second / 2)
        gains = jnp.exp(leg.mean - leg.carry + step.rest) * common - 1
        swings = step.rest**2 - (leg.variance - spread**2) + 2 * step.rest * spread * first + spread**2 * second
        return spots * gains, frozen(spots) * swings

    def _spot_taken(self, leg: Leg, wait: Number) -> Number:
        """Under a local vol, most of a move of the spot is taken out of the paths before the first date, in step with
        their variance (Fournié and others 1999). Else it would reach a trigger, over whose short step slopes are noisy.
        """
        clock = frozen(getattr(self.model, "_variance_clock", None))
        if self.model._scale_free or jnp.ndim(self.model.spot) or clock is None:
            return None
        times, rows = frozen(jnp.append(0.0, self.grid.times)), self.grid.observed
        row = rows[jnp.argmax(times[rows + 1] > 0)]
        end, whole = frozen(leg.time), clock.gathered(0.0, times[row]) + clock.gathered(0.0, times[-1]) / 512
        share = jnp.minimum(4 * frozen(leg.variance[0]), clock.gathered(end - frozen(wait), end)) / (whole + epsilon())
        return jnp.where(end <= times[row], share, 0.0) * movement(jnp.log(self.model.spot))

    def _with_spot_taken(self, intervals: Interval) -> Interval:
        """For gamma, a move of the spot is taken out of the paths over the first quarter of their usual variance. Else
        a rare crossing on any later date would have the square of its large score for a weight.

        The ratio has mean one over all of a date's regions, so the contract must go on in each.
        """
        if intervals.leg is None or self.held or self.factors is not None or not self.description.lasts:
            return intervals
        gathered = jnp.cumsum(frozen(intervals.leg.variance[:, 0]), axis=0)
        gone = jnp.minimum(4 * gathered / (gathered[-1].mean() + epsilon()), 1.0)
        taken = jnp.diff(gone, axis=0, prepend=0.0) * self.hold(jnp.log(self.model.spot))
        return intervals._replace(leg=intervals.leg._replace(taken=taken))

    def over(self, now: Position, period: Period, interval: Interval, last: bool) -> tuple[Position, Period]:
        def onward(date: Date | None) -> tuple[Position, Period]:
            leg = leg_of(self.model, interval, self.origin * jnp.exp(now.place), now.hidden)
            if last:
                leg = leg._replace(taken=None)
            elif date is None and interval.step is not None:
                leg = leg._replace(taken=self._spot_taken(leg, interval.step[0]))
            return self.advanced(now, period, leg, date)

        date = Date(jnp.maximum(interval.index, 0), interval.time, last)
        if last or (interval.step is None and not self.model._pays_cash):
            return onward(date)
        branches = [lambda: (now, period), lambda: onward(None), lambda: onward(date)]
        kind = jnp.where(interval.index >= 0, 2, interval.moves)
        return jax.lax.switch(kind, branches[: 2 + (len(self.description.dates) > 1)])

    @property
    def stepwise(self) -> bool:
        return is_stepwise(self.model, self.description.barrier is not None)

    def watch(self) -> Watch | None:
        barrier, grid = self.description.barrier, self.grid
        return None if barrier is None else by_date(watch_of(barrier, grid.times, grid.today, self.origin))

    def walked(self, drivers: Drivers, dates: Array | None = None) -> tuple[Position, Period]:
        """The periods that end on these of the dates and on the last, stacked; and the positions at their edges."""
        size = drivers.brownian.shape[-1]
        intervals = intervals_of(self.model, self.grid, drivers, self.stepwise, self.watch(), self.factors)
        intervals = self._with_spot_taken(intervals)
        by_step = self.stepwise or self.model._pays_cash
        rows = self.grid.observed[dates] if dates is not None and by_step else dates
        first, count = self.today(size), len(intervals.time) - 1

        def one(carry: tuple[Position, Period], given: tuple[Interval, Array]) -> tuple[Any, Any]:
            now, period = self.over(*carry, given[0], False)
            if rows is None:
                return (now, period), None
            return (now, jax.tree.map(lambda x, y: jnp.where(given[1], x, y), self.fresh(size), period)), (now, period)

        closes = jnp.zeros(count, bool) if rows is None else jnp.zeros(count, bool).at[rows].set(True)
        earlier, final = (jax.tree.map(lambda x, part=part: x[part], intervals) for part in (slice(-1), -1))
        carry, kept = over_dates(one, first, (earlier, closes)) if count else (first, None)
        start, (end, last) = jax.tree.map(lambda x: x[None], (first[0], self.over(carry[0], carry[1], final, True)))
        middle = [] if kept is None else [jax.tree.map(lambda x: x[rows], kept)]
        positions, periods = [start, *(x[0] for x in middle), end], [*(x[1] for x in middle), last]
        return tuple(jax.tree.map(lambda *x: jnp.concatenate(x), *parts) for parts in (positions, periods))


def _by_path(value: Number, size: int) -> Array:
    return jnp.broadcast_to(jnp.asarray(value, float)[..., None], (*jnp.shape(value), size))
