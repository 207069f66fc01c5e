"""The forward passes over exercise dates: following a rule, and the dual bound."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxmc._autodiff import frozen, movement
from jaxmc.methods.exercise._rules import ExerciseRule
from jaxmc.methods.exercise._setting import Setting, crossings, processes_on
from jaxmc.methods.exercise._tables import NODES, interpolate
from jaxmc.sampling._brownian import brownian_paths
from jaxmc.sampling._samplers import Draws


class Outcome(NamedTuple):
    """By level and path: the value with the martingale control and the anchor taken out, the changes of the regressed
    controls (a middle axis), and the index of the date on which it stops."""

    values: jax.Array
    controls: jax.Array
    stops: jax.Array


def _starting_value(setting: Setting) -> jax.Array:
    today = jnp.zeros(len(setting.schedule.blend)) if setting.tables is None else setting.tables.today
    return (today + setting.market.anchor(0.0, setting.market.model.spot))[:, None]


def _holding(setting: Setting, dates: jax.Array, positions: jax.Array) -> jax.Array:
    """By level and path, the table of holding on at each path's own date."""
    if setting.tables is None:
        return jnp.zeros(positions.shape)
    tables = (setting.tables.holding[:, level].reshape(1, -1) for level in range(len(dates)))
    return jnp.concatenate(
        [interpolate(table, positions[level], dates[level] * NODES) for level, table in enumerate(tables)]
    )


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


def follow_rule(setting: Setting, rule: ExerciseRule, draws: Draws) -> Outcome:
    """Under differentiation, each path keeps its positions and so its date of exercise.

    When dates move, so does the law of those positions, and a likelihood ratio of value one accounts for it.
    """
    market, schedule, still, fence = setting.market, setting.schedule, setting.still(), setting.fence
    times, levels, count = schedule.times, len(schedule.blend), len(schedule.times)
    paths = brownian_paths(frozen(times), draws)
    spreads, waits = market.spread(times), jnp.diff(times, prepend=0.0)
    per_step = jax.lax.rsqrt(jnp.where(waits > 0, waits, 1.0))
    crossed = None if fence is None else crossings(setting, paths, draws)
    knocks_in = fence is not None and not fence.knocks_out

    def one_date(now: _Paths, index: jax.Array) -> tuple[_Paths, None]:
        alive, position = now.stops >= index, paths[index] / frozen(spreads[index])
        counted = alive
        if crossed is not None:
            hit, surplus = crossed(index)
            if knocks_in:
                hit &= now.armed > index
                now = now._replace(
                    armed=jnp.where(hit, index, now.armed), armed_at=jnp.where(hit, position, now.armed_at)
                )
                alive &= (now.armed <= index)[None]
                counted = alive & ~hit[None]
            else:
                ends = alive & hit[None]
                now = now._replace(
                    total=now.total + jnp.where(ends, surplus, 0.0),
                    stops=jnp.where(ends, index, now.stops),
                    ended=now.ended | ends,
                )
                alive = counted = alive & ~ends
        paying = still.market.paid(still.market.spot(frozen(times[index]), paths[index])) > 0
        exercised = rule.exercises(index, still.market, paths[index]) & paying[None] & schedule.allowed[index][:, None]
        brownian = spreads[index] * position
        step = (brownian - now.brownian) * per_step[index]
        score = jnp.where(waits[index] > 0, movement(jnp.log(spreads[index] * per_step[index]) - step**2 / 2), 0.0)
        return now._replace(
            total=now.total + jnp.where(counted, setting.lookup("shortfall", index, position), 0.0),
            stops=jnp.where(alive & exercised, index, now.stops),
            positions=jnp.where(alive, position[None], now.positions),
            log_ratio=now.log_ratio + jnp.where(alive, score[None], 0.0),
            brownian=brownian,
        ), None

    zeros, last = jnp.zeros((levels, draws.size)), jnp.full((levels, draws.size), count - 1, jnp.int32)
    start = _Paths(zeros, last, zeros, zeros, zeros > 0, zeros[0], last[0] + 1, zeros[0])
    end, _ = jax.lax.scan(one_date, start, jnp.arange(count, dtype=jnp.int32))

    time, brownian = times[end.stops], spreads[end.stops] * end.positions
    taken = market.reward(time, brownian) - _holding(setting, end.stops, end.positions)
    rest = (end.total + jnp.where(end.ended, 0.0, taken)) * jnp.exp(end.log_ratio)
    values, opened, counts = _starting_value(setting) + rest, (jnp.zeros(()), jnp.zeros(())), jnp.array(True)
    if knocks_in:
        # The option starts on the first date after the hit, and so do its controls.
        assert fence is not None
        armed, counts = jnp.minimum(end.armed, count - 1), (end.armed < count)[None]
        opened = times[armed], spreads[armed] * end.armed_at
        anchor = market.deflator(*opened) * market.anchor(opened[0], market.spot(*opened))
        started = anchor[None] + _holding(setting, armed[None] + 0 * last, end.armed_at[None] + zeros)
        values = jnp.where(counts, started + rest, fence.contract.rebate * market.deflator(market.maturity, paths[-1:]))
    changes = [
        jnp.where(
            counts & jnp.atleast_2d(opened[0] < process.until),
            jnp.atleast_2d(process.closing(time, brownian)) - jnp.atleast_2d(process.opening(*opened)),
            zeros,
        )
        for process in processes_on(setting, zeros[0], paths, draws)
    ]
    return Outcome(
        values, frozen(jnp.stack(changes, axis=1)) if changes else jnp.zeros((levels, 0, draws.size)), end.stops
    )


def dual_values(setting: Setting, draws: Draws) -> jax.Array:
    """Each path's best payoff with hindsight, less the martingale: its mean is at least the finest level's value
    (Rogers 2002; Haugh and Kogan 2004)."""
    market, schedule = setting.market, setting.schedule

    def one_date(carry: tuple[jax.Array, jax.Array], date: tuple[jax.Array, ...]) -> tuple[Any, None]:
        total, best = carry
        index, time, brownian = date
        position = brownian / market.spread(time)
        total += setting.lookup("shortfall", index, position)[0]
        here = total + market.reward(time, brownian) - setting.lookup("holding", index, position)[0]
        # Stopping for nothing before the end is never needed, and leaving it out tightens the bound.
        counts = (schedule.allowed[index, 0] & (market.paid(market.spot(time, brownian)) > 0)) | (index == last)
        return (total, jnp.where(counts, jnp.maximum(best, here), best)), None

    last = len(schedule.times) - 1
    dates = jnp.arange(last + 1), schedule.times, brownian_paths(schedule.times, draws)
    (_, best), _ = jax.lax.scan(one_date, (jnp.zeros(draws.size), jnp.full(draws.size, -jnp.inf)), dates)
    return _starting_value(setting)[0] + best
