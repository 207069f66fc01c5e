"""Paths of one lognormal spot over exercise dates: what they earn under a rule, and the dual bound."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxmc.core._autodiff import frozen, inverse_root, tangent_of
from jaxmc.core._inputs import Number
from jaxmc.estimation._ratios import weighted
from jaxmc.methods.exact._tables import NODES, ValueTables, interpolate
from jaxmc.methods.exercise._recursion import Interval, Opportunity, Realised, at_the_end, follow
from jaxmc.methods.exercise._rules import ExerciseRule
from jaxmc.methods.exercise._setting import Setting, crossings, processes_on
from jaxmc.sampling._samplers import Draws


class Outcome(NamedTuple):
    """By level and path: the value with the martingale control and the anchor taken out, the changes of the regressed
    controls (a middle axis), and the index of the date on which it stops. `paths` holds the Brownian motion by date."""

    values: jax.Array
    controls: jax.Array
    stops: jax.Array
    paths: jax.Array


def _starting_value(setting: Setting) -> jax.Array:
    today = jnp.zeros(len(setting.schedule.blend)) if setting.tables is None else setting.tables.today
    return (today + setting.market.anchor(0.0, setting.market.model.spot))[:, None]


def _on_own_dates(setting: Setting, name: str, dates: jax.Array, positions: jax.Array) -> jax.Array:
    """By level and path, a table on each path's own date."""
    if setting.tables is None:
        return jnp.zeros(positions.shape)
    tables = (getattr(setting.tables, name)[:, level].reshape(1, -1) for level in range(len(dates)))
    return jnp.concatenate(
        [interpolate(table, positions[level], dates[level] * NODES) for level, table in enumerate(tables)]
    )


def _jump(setting: Setting, index: jax.Array, cash: jax.Array, before: jax.Array, position: jax.Array) -> Number:
    """The tables' change at a drop. It is known in advance, so it is no part of the martingale."""
    if not setting.market.model._pays_cash or setting.tables is None:
        return 0.0

    def change() -> jax.Array:
        holding, shortfall, curvature = (setting.lookup(name, index, position) for name in ValueTables._fields[:3])
        earlier = setting.market.position(setting.schedule.times[index - 1], before)
        return holding - shortfall + curvature - setting.lookup("holding", index - 1, earlier)

    nothing = jnp.zeros((len(setting.schedule.blend), len(position)))
    return jax.lax.cond(cash > 0, change, lambda: nothing)


class _Place(NamedTuple):
    """Paths on a date, in the tables and as a Brownian motion."""

    position: Float[Array, " paths"]
    brownian: Float[Array, " paths"]


class _Paths(NamedTuple):
    """The Brownian motion as it was `drawn`. Under differentiation, each path keeps its positions and so its date of
    exercise. When the law of those positions moves, a likelihood ratio of value one accounts for it.

    By date, `frame` is the market's, `dts` and `cash` are the variance and the dividend of the step to it, `sources`
    holds the last date whose step took any time, and `dropped` the dividends since. `checks_ahead` are a barrier's.
    """

    setting: Setting
    drawn: Float[Array, "dates paths"]
    frame: tuple[Float[Array, " dates"], Float[Array, " dates"]]
    dts: Float[Array, " dates"]
    cash: Float[Array, " dates"]
    sources: Int[Array, " dates"]
    dropped: Float[Array, " dates"]
    checks_ahead: Int[Array, " dates"] | None

    @staticmethod
    def of(setting: Setting, draws: Draws) -> "_Paths":
        market, times = setting.market, setting.schedule.times
        dts, cash = market.dts(times), market.cash(times)
        sources = jax.lax.cummax(jnp.where(dts > 0, jnp.arange(len(times), dtype=jnp.int32), -1))
        paid = jnp.append(0.0, jnp.cumsum(cash))
        drawn = market.detached().paths(frozen(times), draws)
        ahead = None if setting.lines is None else setting.lines.checks_ahead()
        return _Paths(setting, drawn, market.frame(times), dts, cash, sources, paid[1:] - paid[sources + 1], ahead)

    def dates(self) -> Int[Array, " dates"]:
        return jnp.arange(len(self.dts), dtype=jnp.int32)

    def place(self, index: Number) -> _Place:
        """-1 is today. In a pinned market, a step that takes no time has no law to move, so the path moves instead."""
        market, (middles, spreads), date = self.setting.market, self.frame, jnp.maximum(index, 0)
        source = self.sources[date] if market.pinned else date
        position = (self.drawn[source] - frozen(middles[source])) / frozen(spreads[source])
        brownian = jnp.where(jnp.minimum(index, source) < 0, 0.0, middles[source] + spreads[source] * position)
        if not market.pinned:
            return _Place(position, brownian)
        stands = (index >= 0) & (source != date)
        after = market.after_drop(self.setting.schedule.times[date], brownian, self.dropped[date])
        position = jnp.where(stands, (after - middles[date]) / spreads[date], position)
        return _Place(position, jnp.where(stands, after, brownian))

    def score(self, index: Number, start: _Place, end: _Place) -> Float[Array, " paths"]:
        """The log likelihood ratio of the step to a date."""
        moves = self.dts[index] > 0
        per_step = inverse_root(jnp.where(moves, self.dts[index], 1.0))
        step = (end.brownian - start.brownian) * per_step
        return jnp.where(moves, tangent_of(jnp.log(self.frame[1][index] * per_step) - step**2 / 2), 0.0)

    def gains(self, index: Number, start: _Place, end: _Place) -> tuple[Number, Float[Array, "levels paths"]]:
        """What the martingale control adds on the step to a date: at a dividend, and on arrival."""
        jump = _jump(self.setting, index, self.cash[index], start.brownian, end.position)
        return jump, self.setting.lookup("shortfall", index, end.position)

    def may_exercise(self, index: Number) -> Bool[Array, "levels paths"]:
        """Stopping for nothing before the end is never needed."""
        market, schedule, date = self.setting.market.detached(), self.setting.schedule, jnp.maximum(index, 0)
        paying = market.paid(market.spot(frozen(schedule.times[date]), self.drawn[date])) > 0
        return (index >= 0) & paying[None] & schedule.allowed[date][:, None]


def _first_hits(paths: _Paths, draws: Draws) -> Realised:
    """A knock-in is a rule too. Its `intervals` are the date of the hit, or one past the last, and its marks the
    position then."""
    crossed = crossings(paths.setting, draws)

    def opportunity_at(end: _Place, index: Array) -> tuple[_Place, Opportunity]:
        start = paths.place(index - 1)
        crossing = crossed(index, start.brownian, end.brownian)
        interval = Interval(crossing.hit, ~crossing.hit, end.position, crossing.log_ratio)
        return start, Opportunity(jnp.array(False), 0.0, interval, 0.0)

    zeros = jnp.zeros((1, draws.size))
    found = follow(opportunity_at, paths.place(len(paths.dts) - 1), at_the_end(zeros, zeros), paths.dates())[1]
    return found._replace(intervals=jnp.where(found.value > 0, found.intervals - 1, len(paths.dts)))


def _exercises(paths: _Paths, rule: ExerciseRule, date: Array) -> Bool[Array, "levels paths"]:
    """Before a drop that may knock out, the value of holding on jumps at a spot that a table would blur. There the
    holder looks at where the drop will land."""
    setting, lines, market = paths.setting, paths.setting.lines, paths.setting.market
    usual = rule.exercises(date, market.detached(), paths.drawn[date])
    if lines is None or not lines.knocks_out or not (market.model._pays_cash or market.model._drop_times() is not None):
        return usual
    assert paths.checks_ahead is not None
    check, times = paths.checks_ahead[date], setting.schedule.times

    def before_a_drop() -> Array:
        landed = paths.place(check)
        hit = lines.crossing(check, landed.brownian, landed.brownian, jnp.zeros(()))[0]
        paid = lines.settlement(market, check, times[check], landed.brownian)
        holding = jnp.where(hit[None], paid[None], setting.lookup("holding", check, landed.position))
        return market.reward(times[date], paths.drawn[date])[None] > holding

    return jax.lax.cond(check >= 0, before_a_drop, lambda: usual)


def _followed(paths: _Paths, rule: ExerciseRule, draws: Draws, armed: Number = -1) -> Realised:
    """The martingale's sum from the date `armed` until the path stops. The marks are its position then, and whether it
    was exercised and not knocked out. A reward is costly, so it is left to be worked out once, from those."""
    setting = paths.setting
    crossed = crossings(setting, draws) if setting.lines is not None and setting.lines.knocks_out else None

    def opportunity_at(end: _Place, index: Array) -> tuple[_Place, Opportunity]:
        """That on the date before `index`."""
        start, date = paths.place(index - 1), jnp.maximum(index - 1, 0)
        score, (jump, shortfall) = paths.score(index, start, end), paths.gains(index, start, end)
        interval = Interval(jnp.where(index > armed, jump + shortfall, 0.0), log_ratio=score)
        if crossed is not None:
            crossing = crossed(index, start.brownian, end.brownian)
            income = jump + jnp.where(crossing.hit[None], crossing.surplus, shortfall)
            log_ratio = jnp.where(crossing.between, 0.0, score) + crossing.log_ratio
            interval = Interval(income, ~crossing.hit, (end.position, False), log_ratio)
        stops = _exercises(paths, rule, date) & paths.may_exercise(index - 1) & (index > armed)
        return start, Opportunity(stops, 0.0, interval, (start.position, True))

    last, zeros = paths.place(len(paths.dts) - 1), jnp.zeros((len(setting.schedule.blend), draws.size))
    marks = zeros + last.position[None], zeros == 0
    return follow(opportunity_at, last, at_the_end(zeros, marks), paths.dates())[1]


def follow_rule(setting: Setting, rule: ExerciseRule, draws: Draws) -> Outcome:
    market, lines, times, paths = setting.market, setting.lines, setting.schedule.times, _Paths.of(setting, draws)
    hits, (middles, spreads) = None if lines is None or lines.knocks_out else _first_hits(paths, draws), paths.frame
    end = _followed(paths, rule, draws, -1 if hits is None else hits.intervals)
    stops, (positions, exercised) = end.intervals - 1, end.marks
    time, brownian = times[stops], middles[stops] + spreads[stops] * positions
    taken = market.reward(time, brownian) - _on_own_dates(setting, "holding", stops, positions)
    rest, zeros = end.value + jnp.where(exercised, taken, 0.0), jnp.zeros_like(taken)
    if lines is None or hits is None:
        values = _starting_value(setting) + weighted(rest, end.log_ratio)
        opened, counts = (jnp.zeros(()), jnp.zeros(())), jnp.array(True)
    else:
        # The option starts on the first date after the hit, and so do its controls.
        armed, counts = jnp.minimum(hits.intervals[0], len(times) - 1), hits.value > 0
        opened = times[armed], middles[armed] + spreads[armed] * hits.marks[0]
        anchor = market.deflator(*opened) * market.anchor(opened[0], market.spot(*opened))
        place = jnp.broadcast_to(armed, zeros.shape), jnp.broadcast_to(hits.marks, zeros.shape)
        started = anchor[None] + sum(_on_own_dates(setting, name, *place) for name in ("holding", "curvature"))
        rebate = lines.contract.rebate * market.deflator(market.maturity, paths.place(len(times) - 1).brownian[None])
        values = weighted(jnp.where(counts, started + rest, rebate), end.log_ratio + hits.log_ratio)
    changes = [
        jnp.where(
            counts & jnp.atleast_2d(opened[0] < process.until),
            jnp.atleast_2d(process.closing(time, brownian)) - jnp.atleast_2d(process.opening(*opened)),
            zeros,
        )
        for process in processes_on(setting, zeros[0], paths.drawn, draws)
    ]
    stacked = frozen(jnp.stack(changes, axis=1)) if changes else jnp.zeros((len(zeros), 0, draws.size))
    return Outcome(values, stacked, stops, paths.drawn)


def dual_values(setting: Setting, draws: Draws) -> jax.Array:
    """Each path's best payoff with hindsight, less the martingale: its mean is at least the finest level's value
    (Rogers 2002; Haugh and Kogan 2004)."""
    paths, times = _Paths.of(setting, draws), setting.schedule.times

    def reward(index: Number, place: _Place) -> Float[Array, "1 paths"]:
        holding = setting.lookup("holding", index, place.position)[:1]
        return setting.market.reward(times[index], place.brownian)[None] - holding

    def opportunity_at(end: _Place, index: Array) -> tuple[_Place, Opportunity]:
        start = paths.place(index - 1)
        jump, shortfall = paths.gains(index, start, end)
        taken = jnp.where(paths.may_exercise(index - 1)[:1], reward(index - 1, start), -jnp.inf)
        return start, Opportunity(None, taken, Interval((jump + shortfall)[:1]))

    last = paths.place(len(times) - 1)
    best = follow(opportunity_at, last, at_the_end(reward(len(times) - 1, last)), paths.dates())[1]
    return _starting_value(setting)[0] + best.value[0]
