"""The forward passes over exercise dates: following a rule, and the dual bound."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxmc.core._autodiff import frozen, inverse_root, tangent_of
from jaxmc.core._inputs import Number
from jaxmc.core._loops import over_dates
from jaxmc.estimation._ratios import weighted
from jaxmc.methods.exact._tables import NODES, ValueTables, interpolate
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


class _Paths(NamedTuple):
    """By level and path: the martingale's sum so far, the date and position of stopping, the log likelihood ratio, and
    whether a knock-out has ended the path. By path: the Brownian motion, and the date and the place of a knock-in."""

    total: jax.Array
    stops: jax.Array
    positions: jax.Array
    log_ratio: jax.Array
    ended: jax.Array
    brownian: jax.Array
    armed: jax.Array
    armed_at: jax.Array


def _followed(setting: Setting, rule: ExerciseRule, paths: jax.Array, draws: Draws) -> _Paths:
    """Under differentiation, each path keeps its positions and so its date of exercise.

    When the law of those positions moves, a likelihood ratio of value one accounts for it.
    """
    market, schedule, detached, lines = setting.market, setting.schedule, setting.market.detached(), setting.lines
    times, (middles, spreads) = schedule.times, market.frame(schedule.times)
    dts, cash = market.dts(times), market.cash(times)
    per_step = inverse_root(jnp.where(dts > 0, dts, 1.0))
    crossed = None if lines is None else crossings(setting, draws)

    def one_date(now: _Paths, index: jax.Array) -> tuple[_Paths, None]:
        position = (paths[index] - frozen(middles[index])) / frozen(spreads[index])
        brownian = middles[index] + spreads[index] * position
        if market.pinned:
            brownian = jnp.where(dts[index] > 0, brownian, market.after_drop(times[index], now.brownian, cash[index]))
            position = jnp.where(dts[index] > 0, position, (brownian - middles[index]) / spreads[index])
        step = (brownian - now.brownian) * per_step[index]
        score = jnp.where(dts[index] > 0, tangent_of(jnp.log(spreads[index] * per_step[index]) - step**2 / 2), 0.0)
        going = now.stops >= index
        alive = counted = going if lines is None or lines.knocks_out else going & (now.armed < index)[None]
        total = now.total + jnp.where(counted, _jump(setting, index, cash[index], now.brownian, position), 0.0)
        if crossed is not None and lines is not None:
            crossing = crossed(index, now.brownian, brownian)
            if lines.knocks_out:
                ends = alive & crossing.hit[None]
                total += jnp.where(ends, crossing.surplus, 0.0)
                now = now._replace(stops=jnp.where(ends, index, now.stops), ended=now.ended | ends)
                score = jnp.where(crossing.between, 0.0, score) + crossing.log_ratio
                alive = counted = alive & ~ends
            else:
                hit = crossing.hit & (now.armed > index)
                score += jnp.where(now.armed > index, crossing.log_ratio, 0.0)
                now = now._replace(
                    armed=jnp.where(hit, index, now.armed), armed_at=jnp.where(hit, position, now.armed_at)
                )
                alive |= hit[None]
        paying = detached.paid(detached.spot(frozen(times[index]), paths[index])) > 0
        exercised = rule.exercises(index, detached, paths[index]) & paying[None] & schedule.allowed[index][:, None]
        return now._replace(
            total=total + jnp.where(counted, setting.lookup("shortfall", index, position), 0.0),
            stops=jnp.where(alive & exercised, index, now.stops),
            positions=jnp.where(alive, position[None], now.positions),
            log_ratio=now.log_ratio + jnp.where(going, score[None], 0.0),
            brownian=brownian,
        ), None

    zeros = jnp.zeros((len(schedule.blend), draws.size))
    last = jnp.full(zeros.shape, len(times) - 1, jnp.int32)
    start = _Paths(zeros, last, zeros, zeros, zeros > 0, zeros[0], last[0] + 1, zeros[0])
    return over_dates(one_date, start, jnp.arange(len(times), dtype=jnp.int32))[0]


def follow_rule(setting: Setting, rule: ExerciseRule, draws: Draws) -> Outcome:
    market, lines, times = setting.market, setting.lines, setting.schedule.times
    paths, (middles, spreads) = market.detached().paths(frozen(times), draws), market.frame(times)
    end = _followed(setting, rule, paths, draws)
    time, brownian = times[end.stops], middles[end.stops] + spreads[end.stops] * end.positions
    taken = market.reward(time, brownian) - _on_own_dates(setting, "holding", end.stops, end.positions)
    rest, zeros = end.total + jnp.where(end.ended, 0.0, taken), jnp.zeros_like(taken)
    if lines is None or lines.knocks_out:
        values = _starting_value(setting) + weighted(rest, end.log_ratio)
        opened, counts = (jnp.zeros(()), jnp.zeros(())), jnp.array(True)
    else:
        # The option starts on the first date after the hit, and so do its controls.
        armed, counts = jnp.minimum(end.armed, len(times) - 1), (end.armed < len(times))[None]
        opened = times[armed], middles[armed] + spreads[armed] * end.armed_at
        anchor = market.deflator(*opened) * market.anchor(opened[0], market.spot(*opened))
        place = jnp.broadcast_to(armed, zeros.shape), jnp.broadcast_to(end.armed_at, zeros.shape)
        started = anchor[None] + sum(_on_own_dates(setting, name, *place) for name in ("holding", "curvature"))
        rebate = lines.contract.rebate * market.deflator(market.maturity, end.brownian[None])
        values = weighted(jnp.where(counts, started + rest, rebate), end.log_ratio)
    changes = [
        jnp.where(
            counts & jnp.atleast_2d(opened[0] < process.until),
            jnp.atleast_2d(process.closing(time, brownian)) - jnp.atleast_2d(process.opening(*opened)),
            zeros,
        )
        for process in processes_on(setting, zeros[0], paths, draws)
    ]
    stacked = frozen(jnp.stack(changes, axis=1)) if changes else jnp.zeros((len(zeros), 0, draws.size))
    return Outcome(values, stacked, end.stops, paths)


def dual_values(setting: Setting, draws: Draws) -> jax.Array:
    """Each path's best payoff with hindsight, less the martingale: its mean is at least the finest level's value
    (Rogers 2002; Haugh and Kogan 2004)."""
    market, schedule = setting.market, setting.schedule

    def one_date(carry: tuple[jax.Array, ...], date: tuple[jax.Array, ...]) -> tuple[Any, None]:
        total, best, before = carry
        index, time, cash, brownian = date
        position = market.position(time, brownian)
        total += (setting.lookup("shortfall", index, position) + _jump(setting, index, cash, before, position))[0]
        here = total + market.reward(time, brownian) - setting.lookup("holding", index, position)[0]
        # Stopping for nothing before the end is never needed, and leaving it out tightens the bound.
        counts = (schedule.allowed[index, 0] & (market.paid(market.spot(time, brownian)) > 0)) | (index == last)
        return (total, jnp.where(counts, jnp.maximum(best, here), best), brownian), None

    last = len(schedule.times) - 1
    dates = jnp.arange(last + 1), schedule.times, market.cash(schedule.times), market.paths(schedule.times, draws)
    zero = jnp.zeros(draws.size)
    (_, best, _), _ = jax.lax.scan(one_date, (zero, zero - jnp.inf, zero), dates)
    return _starting_value(setting)[0] + best
