"""Paths on exercise dates: the backward pass that fits a rule, and the forward pass that follows one."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxmc._autodiff import frozen, movement
from jaxmc._inputs import Number
from jaxmc.methods.exercise._bases import Basis
from jaxmc.methods.exercise._controls import Peek, Process
from jaxmc.methods.exercise._induction import Regression, Stage, induct
from jaxmc.methods.exercise._market import Market, Schedule
from jaxmc.methods.exercise._rules import Continuation, ExerciseRule, Threshold
from jaxmc.methods.exercise._tables import NODES, Martingale, grid, interpolate
from jaxmc.sampling._brownian import bridge_point, brownian_paths
from jaxmc.sampling._samplers import Draws

_TRUST = 256.0
"""With the martingale control, the tables count for this many paths in each basis function."""


class Setting(NamedTuple):
    """`controls` are the regressed ones: all but the martingale."""

    market: Market
    schedule: Schedule
    tables: Martingale | None
    controls: Sequence[Callable[[Peek], Process]]

    def still(self) -> "Setting":
        market = frozen(self.market._replace(anchored=None))._replace(anchored=self.market.anchored)
        return self._replace(market=market, schedule=frozen(self.schedule), tables=frozen(self.tables))

    def floor(self) -> jax.Array:
        """What the holder can have today."""
        return jnp.where(self.schedule.now, self.market.paid(self.market.model.spot), 0.0)

    def lookup(self, name: str, index: Any, position: jax.Array) -> jax.Array:
        if self.tables is None:
            return jnp.zeros((len(self.schedule.blend), len(position)))
        return interpolate(getattr(self.tables, name)[index], position)


def _processes(setting: Setting, start: jax.Array, paths: jax.Array, draws: Draws) -> list[Process]:
    times = setting.schedule.times

    def peek(time: Number) -> jax.Array:
        """A time between dates is filled in by a bridge."""
        right = jnp.minimum(jnp.searchsorted(times, time), len(times) - 1)
        before, earlier = jnp.where(right > 0, times[right - 1], 0.0), jnp.where(right > 0, paths[right - 1], start)
        return bridge_point(draws.normal(len(times) + 1), earlier, paths[right], time - before, times[right] - time)

    return [control(peek) for control in setting.controls]


def _stacked(rows: Sequence[jax.Array], size: int) -> jax.Array:
    return jnp.stack([jnp.broadcast_to(row, size) for row in rows]) if rows else jnp.zeros((0, size))


def fit_rule(setting: Setting, basis: Basis, draws: Draws, threshold_sign: float | None) -> ExerciseRule:
    """Regresses on the paths of `draws`. With `threshold_sign`, each date's decision is one critical spot."""
    market, schedule = setting.market, setting.schedule
    times = schedule.times
    start = jnp.sqrt(market.lead) * draws.normal(len(times))
    paths = start[None] + brownian_paths(times, draws)
    processes = _processes(setting, start, paths, draws)

    def stage_at(_: None, index: Any) -> tuple[None, Stage]:
        time, brownian = times[index], paths[index]
        spot, position = market.spot(time, brownian), brownian / market.spread(time)
        return None, Stage(
            variable=spot,
            paying=market.paid(spot) > 0,
            reward=market.reward(time, brownian),
            unit=market.deflator(time, brownian),
            allowed=schedule.allowed[index],
            holding=setting.lookup("holding", index, position),
            shortfall=setting.lookup("shortfall", index, position),
            opening=_stacked([process.opening(time, brownian) for process in processes], draws.size),
            closing=_stacked([process.closing(time, brownian) for process in processes], draws.size),
            running=jnp.array([time < process.until for process in processes], bool),
        )

    prior = 0.0 if setting.tables is None else _TRUST
    last = stage_at(None, len(times) - 1)[1]
    fits, levels = induct(stage_at, None, last, len(times) - 1, basis, prior, threshold_sign)
    # Every path stops on the last date, whatever the rule says there.
    fits, levels = jax.tree.map(lambda rows: jnp.pad(rows, [(0, 1)] + [(0, 0)] * (rows.ndim - 1)), (fits, levels))
    if threshold_sign is not None:
        return Threshold(times, levels, threshold_sign)
    return _tabulated(setting, basis, fits)


def _tabulated(setting: Setting, basis: Basis, fits: Regression) -> Continuation:
    market, times = setting.market, setting.schedule.times

    def one_date(index: jax.Array, fit: Regression) -> jax.Array:
        time = times[index]
        brownian = market.spread(time) * grid()
        spot = market.spot(time, brownian)
        values = market.anchor(time, spot)[None] + fit.coefficients @ fit.features(basis, spot)
        if setting.tables is None:
            # With nothing to go on, hold: a finite stand-in for infinity survives the interpolation.
            return jnp.where(fit.seen, values, 2 * jnp.max(market.paid(spot)))
        return values + setting.tables.holding[index] / market.deflator(time, brownian)[None]

    widths = jnp.maximum(market.model.vol * market.spread(times), jnp.finfo(float).eps)
    return Continuation(times, market.log_centre(times), widths, jax.vmap(one_date)(jnp.arange(len(times)), fits))


class Outcome(NamedTuple):
    """By level and path: the value with the martingale control and the anchor taken out, the changes of the regressed
    controls (a middle axis), the index of the date of exercise, and the Brownian motion then."""

    values: jax.Array
    controls: jax.Array
    stops: jax.Array
    brownian: jax.Array


def _starting_value(setting: Setting) -> jax.Array:
    today = jnp.zeros(len(setting.schedule.blend)) if setting.tables is None else setting.tables.today
    return (today + setting.market.anchor(0.0, setting.market.model.spot))[:, None]


def _holding(tables: Martingale, level: int, stops: jax.Array, positions: jax.Array) -> jax.Array:
    return interpolate(tables.holding[:, level].reshape(1, -1), positions[level], stops[level] * NODES)


def follow_rule(setting: Setting, rule: ExerciseRule, draws: Draws) -> Outcome:
    """Under differentiation, each path keeps its positions and so its date of exercise.

    When dates move, so does the law of those positions, and a likelihood ratio of value one accounts for it.
    """
    market, schedule, still = setting.market, setting.schedule, setting.still()
    times, levels = schedule.times, len(schedule.blend)
    paths = brownian_paths(frozen(times), draws)
    spreads = market.spread(times)
    waits = jnp.diff(times, prepend=0.0)
    per_step = jax.lax.rsqrt(jnp.where(waits > 0, waits, 1.0))

    def one_date(carry: tuple[jax.Array, ...], index: jax.Array) -> tuple[tuple[jax.Array, ...], None]:
        total, stops, stopped_at, log_ratio, previous = carry
        alive = stops >= index
        position = paths[index] / frozen(spreads[index])
        paying = still.market.paid(still.market.spot(frozen(times[index]), paths[index])) > 0
        exercised = rule.exercises(index, still.market, paths[index]) & paying[None] & schedule.allowed[index][:, None]
        brownian = spreads[index] * position
        step = (brownian - previous) * per_step[index]
        score = jnp.where(waits[index] > 0, movement(jnp.log(spreads[index] * per_step[index]) - step**2 / 2), 0.0)
        return (
            total + jnp.where(alive, setting.lookup("shortfall", index, position), 0.0),
            jnp.where(alive & exercised, index, stops),
            jnp.where(alive, position[None], stopped_at),
            log_ratio + jnp.where(alive, score[None], 0.0),
            brownian,
        ), None

    zeros = jnp.zeros((levels, draws.size))
    carry = zeros, jnp.full(zeros.shape, len(times) - 1, jnp.int32), zeros, zeros, zeros[0]
    (total, stops, positions, log_ratio, _), _ = jax.lax.scan(one_date, carry, jnp.arange(len(times), dtype=jnp.int32))

    time, brownian = times[stops], spreads[stops] * positions
    total += market.reward(time, brownian)
    if setting.tables is not None:
        total -= jnp.concatenate([_holding(setting.tables, level, stops, positions) for level in range(levels)])
    processes = _processes(setting, zeros[0], paths * (spreads / frozen(spreads))[:, None], draws)
    changes = [process.closing(time, brownian) - process.opening(0.0, 0.0) for process in processes]
    changes = [jnp.broadcast_to(frozen(change), zeros.shape) for change in changes]
    controls = jnp.stack(changes, axis=1) if changes else jnp.zeros((levels, 0, draws.size))
    return Outcome(_starting_value(setting) + total * jnp.exp(log_ratio), controls, stops, brownian)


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
