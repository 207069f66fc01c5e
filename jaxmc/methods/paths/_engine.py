"""The general engine: any described contract under any model, with a value that is smooth in every parameter.

Given a model's hidden factors, the log spots take a normal step to each date. The triggers cut that step's common move
into regions, and each path is split among them instead of being tested. This is one step of that; `_walks.py` loops.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from jaxmc.contracts._description import Date, Description, Flow, Roughness
from jaxmc.core._autodiff import frozen, tangent_of, undefined
from jaxmc.core._inputs import Number, epsilon
from jaxmc.core._loops import branch
from jaxmc.core._platform import in_memory, stored
from jaxmc.formulas._normal import cdf, log
from jaxmc.methods.paths._common_move import Factors, Hold, Split, split, total
from jaxmc.methods.paths._grid import Grid
from jaxmc.methods.paths._legs import Leg, after_dividend, by_path, free_move, is_stepwise
from jaxmc.methods.paths._regions import Region, Triggers, chosen, drops_of, regions_of, thresholds_of
from jaxmc.methods.paths._step_table import Ending, StepTable, first_date_row
from jaxmc.methods.paths._survival import survival_on_step
from jaxmc.models._model import Model

_FADING = 8.0
"""Under a contract that lasts, later tangents fade by this many factors of e over the usual variance of its life."""


class Position(NamedTuple):
    """Where paths are: their log spots over the origin, the model's hidden factors and the contract's state."""

    log_spot: Float[Array, "assets paths"]
    hidden: PyTree
    state: PyTree


class Period(NamedTuple):
    """What has happened since the last chance to exercise, for a weight of one then.

    `cash` is in today's money. It has a row for paths that had not hit a continuous barrier then and, if that knocks
    in, one for those that had. `alive` is the weight that goes on, and `clear` the chance of no hit since. `gains` and
    `swings` have mean zero: they follow the moves of each spot, and their squares. So has the `hedge`, which
    holds the gains by book if the engine has tables; of those, some were `early`, before the first date.
    """

    cash: Float[Array, "books paths"]
    alive: Float[Array, " paths"]
    clear: Float[Array, " columns"]
    log_ratio: Float[Array, " paths"]
    gains: Float[Array, "assets columns"]
    swings: Float[Array, "assets columns"]
    hedge: Float[Array, "books paths"] | None = None
    early: Float[Array, " paths"] | None = None

    def hedged_by(self, gains: Float[Array, "books paths"], early: Number) -> "Period":
        """With more `gains`, for a weight of one in each book."""
        assert self.hedge is not None and self.early is not None
        clear = self.clear * gains[0] + (1 - self.clear) * gains[1] if len(gains) > 1 else self.clear * gains[0]
        gains = self.alive[None] * jnp.stack([clear, *gains[1:]])
        return self._replace(hedge=self.hedge + gains, early=self.early + jnp.where(early, gains[0], 0.0))

    def controlled(self) -> Float[Array, "books paths"]:
        return self.cash if self.hedge is None else self.cash - self.hedge


class _Passage(NamedTuple):
    """The `arrival` of the paths that go on, the `chance` that they do, and the triggers that they have `reached`.

    `cash` is for the regions in which the contract ends. `growth` and `square` are the means over all regions of the
    exponential of the leg's noise, and of its square. Without triggers there are no regions, and no `cash`.
    `surprise` is the arrival less its mean in its own region, and the square of that less the mean square.
    """

    arrival: Float[Array, "assets paths"]
    log_ratio: Number
    growth: Float[Array, "assets paths"]
    square: Float[Array, "assets paths"]
    cash: Float[Array, "books paths"] | None = None
    chance: Float[Array, " paths"] | None = None
    reached: Sequence[Bool[Array, " paths"]] = ()
    surprise: tuple[Array, Array] | None = None


class Engine(NamedTuple):
    """Paths move with the parameters, but for the derivatives that `hold` lets through, which likelihood ratios carry.

    That holds the ratios of the spots still on a date, and the spots themselves on every step if they are `held`.
    What is held is a spot over the `origin`. Periods have `gains` and `swings` only if they are `hedged`. The engine
    leaves out all that only serves derivatives beyond its `order`, and its loop can go `backwards` or forwards.
    On one asset it may have the `Hedges` of a grid for its `tables`.
    """

    description: Description
    model: Model
    grid: Grid
    steps: StepTable
    factors: Factors | None
    roughness: Roughness
    origin: Float[Array, ""]
    order: int = 0
    backwards: bool = False
    hold: Hold | None = None
    held: bool = False
    hedged: bool = True
    tables: Any = None

    @property
    def knocks_in(self) -> bool:
        return self.description.barrier is not None and self.description.knocks_in

    @property
    def stepwise(self) -> bool:
        return is_stepwise(self.model, self.description.barrier is not None)

    def discount(self, time: Number) -> Array:
        return self.model._discount(time, self.grid.today)

    def spots(self, log_spot: Float[Array, "assets paths"]) -> Float[Array, "*assets paths"]:
        """As a contract is given them, but with paths on the last axis."""
        return self.origin * jnp.exp(log_spot if jnp.ndim(self.model.spot) else log_spot[0])

    def kept(self, values: PyTree) -> PyTree:
        """Values at which a long history branches, whose second derivatives the compiler must not work out again."""
        return stored(values) if self.order > 1 else values

    def today(self, size: int) -> tuple[Position, Period]:
        log_spot = jnp.log(jnp.reshape(self.model.spot, (-1, 1)) / self.origin)
        state = jax.tree.map(lambda x: by_path(x, size), self.description.state)
        position = Position(jnp.broadcast_to(log_spot, (len(log_spot), size)), self.model._initial_state(size), state)
        period, barrier = self.fresh(size), self.description.barrier
        if barrier is None:
            return position, period
        hit = barrier._hit_today(self.model.spot)
        cash = period.cash + (0.0 if self.knocks_in else barrier._paid_today(self.model.spot))
        return position, period._replace(cash=cash, clear=jnp.where(hit, 0.0, period.clear))

    def fresh(self, size: int) -> Period:
        zeros, by_asset = jnp.zeros(size), jnp.zeros((jnp.size(self.model.spot), size if self.hedged else 1))
        clear = jnp.ones(1 if self.description.barrier is None else size)
        cash = jnp.zeros((1 + self.knocks_in, size))
        return Period(
            cash, zeros + 1, clear, zeros, by_asset, by_asset, *((cash, zeros) if self.tables is not None else ())
        )

    def _flow(self, date: Date, state: PyTree, log_spot: Array, reached: Sequence[Array], hit: bool = False) -> Flow:
        def one(state: PyTree, spot: Array, reached: Sequence[Array]) -> Flow:
            flow = self.description.pay(date, state, spot, reached, hit)
            after = jax.tree.map(lambda x: jnp.asarray(x, float), state if flow.state is None else flow.state)
            return Flow(jnp.asarray(flow.cash, float), after, jnp.asarray(flow.ends, bool) | date.last)

        return jax.vmap(one, -1, -1)(state, self.spots(log_spot), reached)

    def _triggers_at(self, date: Date, state: PyTree) -> Callable[[Array], Triggers]:
        def one(state: PyTree, spot: Array) -> list[Array]:
            return [jnp.asarray(x, float) for pair in self.description.triggers(date, state, spot) for x in pair]

        def at(spots: Array) -> Triggers:
            found = jax.vmap(one, -1)(state, in_memory(spots))
            return Triggers(*in_memory((jnp.stack(found[::2]), jnp.stack(found[1::2]))))

        return at

    def _has_triggers(self, date: Date, state: PyTree) -> bool:
        first = jax.tree.map(lambda rows: rows[..., 0], state)
        return len(self.description.triggers(date, first, self.model.spot)) > 0

    def _paid_at_hits(
        self, step: StepTable, leg: Leg, path: tuple[Array, Array, Array], crossed: Array, checked: Array
    ) -> Array:
        """For the shares of each path that have `crossed` the barrier on the way, and that are `checked` beyond it."""
        barrier, (departure, arrival, log_spot) = self.description.barrier, path
        assert self.description.at_hit is not None and step.watch is not None
        assert step.drop is not None and step.hit_discount is not None
        at_hit = jax.vmap(self.description.at_hit, (None, -1, 0))
        middle, on_it = step.span.end - step.watch.dts / 2, self.spots(step.watch.crossed(barrier, departure, arrival))
        on_the_way = step.hit_discount * at_hit(middle, on_it, step.drop | leg.jumped)
        if not barrier._pays_by_spot:
            return (crossed + checked) * on_the_way
        drops = jnp.full(len(crossed), step.dividend is not None and jnp.any(step.dividend > 0))
        return crossed * on_the_way + checked * step.discount * at_hit(step.span.end, self.spots(log_spot), drops)

    def _arrived(
        self,
        now: Position,
        clear: Array,
        step: StepTable,
        leg: Leg,
        date: Date | None,
        arrival: Array,
        reached: Sequence[Array],
    ) -> tuple[Position, Array, Flow]:
        """For paths that arrive there: their position, the chance that they are still clear, and their cash by book."""
        log_spot, before, paid = arrival, clear, jnp.zeros((1 + self.knocks_in, arrival.shape[-1]))
        if step.dividend is not None:
            log_spot = after_dividend(arrival, step.dividend / self.origin)
        if step.watch is not None:
            barrier, watch, path = self.description.barrier, step.watch, (now.log_spot, arrival, log_spot)
            between, passes = survival_on_step(watch, barrier, self.factors, *path, leg.diffusion, self.model._skew())
            clear *= jnp.where(passes, between, 0.0)
            if self.description.at_hit is not None:
                lost = before * (1 - between), before * between - clear
                paid += self._paid_at_hits(step, leg, path, *lost)[None]
        if date is None:
            return now._replace(log_spot=log_spot), clear, Flow(paid)
        flow = self._flow(date, now.state, log_spot, reached)
        cash = [clear * flow.cash]
        if self.knocks_in:
            if_hit = self._flow(date, now.state, log_spot, reached, True).cash
            cash = [cash[0] + (1 - clear) * if_hit, if_hit]
        after = Position(log_spot, now.hidden, flow.state)
        return after, clear, flow._replace(cash=paid + step.discount * jnp.stack(cash))

    def _split(self, now: Position, leg: Leg) -> Split:
        if leg.summed is not None:
            return leg.summed.split(now.log_spot + leg.mean, now.log_spot, leg.normals[0], self.hold)
        return split(now.log_spot + leg.mean, leg.variance, leg.normals, self.factors, self.hold, self.stepwise)

    def _faded(self, now: Position, leg: Leg, last: bool) -> Float[Array, " paths"] | None:
        """For gamma, what is taken out of the paths' later tangents on a leg. Else a rare crossing on any later date
        would have the square of its large score for a weight.

        The ratio has mean one over all of a date's regions, so the contract must go on in each.
        """
        if self.hold is None or self.held or last or self.factors is not None or not self.description.lasts:
            return None
        usual, own = frozen((8 * jnp.abs(self.model._moment(0.5, self.grid.times[-1])), leg.variance[0]))
        return self.hold(now.log_spot[0]) * own / (own + usual / _FADING + epsilon())

    def _free_passage(self, now: Position, step: StepTable, leg: Leg) -> _Passage:
        hold = self.hold if self.held else None
        if leg.summed is None:
            turned = leg if self.factors is None else leg._replace(normals=self.factors.rotation @ leg.normals)
            arrival, _, log_ratio = free_move(now.log_spot, turned, self.factors, hold, step.absorbed)
        else:
            move = self._split(now, leg)
            score, log_ratio = move.score, move.log_ratio
            if hold is not None:
                random, moved = move.spread > epsilon() ** 0.5, move.held_score(score)
                score += hold(jnp.where(random, moved, 0.0))
                log_ratio += hold(jnp.where(random, -(moved**2) / 2 - log(move.spread), 0.0))
            arrival = move.arrival(self.kept(score))
        noise = arrival - now.log_spot - leg.mean
        return _Passage(arrival, log_ratio, jnp.exp(noise), noise**2, surprise=(noise[0], (noise**2 - leg.variance)[0]))

    def _regions(
        self, now: Position, step: StepTable, leg: Leg, date: Date, move: Split
    ) -> tuple[Region, list[Array], Array]:
        """The regions, their triggers, and a zero that has no derivatives if there is no common move to integrate."""
        triggers_at, spots = self._triggers_at(date, now.state), self.spots(move.base)
        triggers, spreads, blind = triggers_at(spots), move.spread[None], jnp.zeros(())
        drops = drops_of(triggers_at, triggers, spots, step.dividend) if self.model._pays_cash else 0.0
        if move.spread_tangent is not None and self.order:
            change = triggers_at(self.spots(move.base + move.spread_tangent)).measures - triggers.measures
            spreads += tangent_of(change / jnp.where(triggers.measures == 0, 1.0, triggers.measures))
        if self.factors is not None and self.order:
            widest = frozen(leg.variance).max(axis=0)
            narrow = (move.spread < 1e-4 * jnp.sqrt(widest)) & (widest > epsilon())
            blind = undefined(narrow.any().astype(float), triggers.measures + triggers.levels, 1)
        regions, reached = regions_of(thresholds_of(triggers, spreads, drops), triggers.measures >= 0)
        return regions, reached, blind

    def _passage(self, now: Position, clear: Array, step: StepTable, leg: Leg, date: Date, move: Split) -> _Passage:
        """Pays for the regions in which the contract ends and, before the last date, goes on in one of the others."""
        faded = self._faded(now, leg, date.last)
        move = move if faded is None else move._replace(base=move.base - faded[None])
        regions, reached, blind = self._regions(now, step, leg, date, move)
        uniform = jnp.clip(cdf(move.score), epsilon(), 1 - epsilon())

        def drawn(region: Region, uniform: Array, held: bool) -> tuple[Array, Number]:
            found = region.held_draw(uniform, move, self.hold) if held and self.hold else (region.draw(uniform), 0.0)
            return self.kept(found[0]), found[1]

        def ending(region: Region, reached: Sequence[Array]) -> tuple[Array, Array, Array]:
            score, log_ratio = drawn(region, uniform, self.roughness > Roughness.SMOOTH)
            flow = self._arrived(now, clear, step, leg, date, move.arrival(score), reached)[2]
            weight, paid = self.kept((region.chance * jnp.exp(log_ratio), flow.cash))
            cash = jnp.where((flow.ends & region.counts)[None], weight[None] * paid, 0.0)
            return cash, ~flow.ends, weight[None] * jnp.stack([score, score**2 - 1])

        cash, goes_on, moments = jax.vmap(ending)(regions, reached)
        score, log_ratio, choice = move.score, move.log_ratio + blind, None
        if date.last:
            moments = total(moments)
        else:
            choice = chosen(regions, reached, goes_on, uniform)
            score, held_ratio = drawn(choice.region, choice.uniform, self.held)
            log_ratio += choice.log_ratio + held_ratio
            moments = choice.chance[None] * jnp.stack([score, score**2 - 1])
            moments -= total(jnp.where(goes_on[:, None], jax.vmap(Region.moments)(regions), 0.0))
        if faded is not None:
            log_ratio += faded / move.spread * (score - faded / move.spread / 2)
        (first, second), spread = moments[:, None], move.spreads
        growth = jnp.exp(move.rest + spread**2 / 2) * (1 + spread * first + spread**2 * second / 2)
        square = move.rest**2 + 2 * move.rest * spread * first + spread**2 * (second + 1)
        way = _Passage(move.arrival(score), log_ratio, growth, square, total(cash))
        if choice is None:
            return way
        mean, excess = (
            choice.region.moments() / jnp.where(choice.region.chance > epsilon(), choice.region.chance, jnp.inf)[None]
        )
        odd = jnp.where(choice.region.chance > epsilon(), move.spread, 0.0)
        surprise = odd * (score - mean), odd**2 * (score * (score - 2 * mean) + 2 * mean**2 - excess - 1)
        return way._replace(chance=choice.chance, reached=choice.reached, surprise=surprise)

    def over_date(self, now: Position, period: Period, step: StepTable, leg: Leg) -> tuple[Position, Period]:
        """Takes paths over a leg that ends on one of the contract's dates, and through what the contract does there."""
        move = self._split(now, leg)
        move = move._replace(base=self.kept(move.base), spread=self.kept(move.spread))

        def advanced(last: bool) -> tuple[Position, Period]:
            date = Date(step.date, step.span.end, last)
            if self._has_triggers(date, now.state):
                way = self._passage(now, period.clear, step, leg, date, move)
            else:
                way = self._free_passage(now, step, leg)
            return self._after(now, period, step, leg, date, way)

        if len(self.description.dates) == 1:
            return advanced(True)
        return branch((step.ending == Ending.LAST_DATE).astype(int), [lambda: advanced(False), lambda: advanced(True)])

    def over_leg(self, now: Position, period: Period, step: StepTable, leg: Leg) -> tuple[Position, Period]:
        """The same for a leg that ends on none."""
        return self._after(now, period, step, leg, None, self._free_passage(now, step, leg))

    def _after(
        self, now: Position, period: Period, step: StepTable, leg: Leg, date: Date | None, way: _Passage
    ) -> tuple[Position, Period]:
        if way.cash is not None and way.chance is None:
            after, clear, cash, chance = now._replace(log_spot=way.arrival), period.clear, way.cash, jnp.zeros(())
        else:
            after, clear, flow = self._arrived(now, period.clear, step, leg, date, way.arrival, way.reached)
            cash, chance = flow.cash, jnp.where(flow.ends, 0.0, 1.0)
            if way.cash is not None and way.chance is not None:
                cash, chance = way.cash + jnp.where(way.chance[None] > 0, cash * way.chance[None], 0.0), way.chance
        weight, gains, swings = period.alive[None], period.gains, period.swings
        if self.hedged:
            spots = self.origin * jnp.exp(now.log_spot)
            gains += weight * spots * (jnp.exp(leg.mean - leg.carry) * way.growth - 1)
            swings += weight * frozen(spots) * (way.square - leg.variance)
        if self.tables is not None and way.surprise is not None and not (date is not None and date.last):
            # A date's regions have integrated over its jumps, so the hedge is that of what follows.
            row, state = (step.rows[0], now.state) if date is None else (step.rows[1], after.state)
            where = way.arrival[0] - way.surprise[0], leg.factor, state
            going = 1.0 if date is None else chance[None]
            period = period.hedged_by(
                going * self.tables.gain(row, slice(2), where, way.surprise), step.rows[0] < first_date_row(self.grid)
            )
        totals = period.cash + weight * cash, period.alive * chance, clear, period.log_ratio + way.log_ratio
        return after, Period._make((*totals, gains, swings, period.hedge, period.early))
