"""A barrier on the dates of a lognormal market, in units of its Brownian motion, and what it does to the tables."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxmc.contracts._barriers import Barrier
from jaxmc.contracts._knocks import Knock
from jaxmc.contracts._slope_table import all_jumps
from jaxmc.core._autodiff import frozen, safe_sqrt, tangent_of
from jaxmc.core._inputs import Number, coincide
from jaxmc.methods.exact._market import DeflatedMarket
from jaxmc.methods.exact._schedule import Schedule
from jaxmc.methods.paths._survival import Hit, Watch, hit_on_step, survival_on_step, watch_of
from jaxmc.models._dividends import on_eves
from jaxmc.models._model import Model
from jaxmc.models._proportional import moment


def with_barrier_dates(schedule: Schedule, contract: Barrier, model: Model, steps: int) -> tuple[Schedule, Number]:
    """Adds the times at which the barrier is checked or changes, and whether all of them were found."""
    start, end = contract._span()
    extra, complete = [jnp.zeros(1), jnp.stack([start, end]), model._changes()], jnp.array(True)
    if contract.dates is not None:
        extra.append(jnp.asarray(contract.dates))
    else:
        one_line = len(contract._sides()) == 1 and contract._sides()[0][1]._growth() is not None
        if not (one_line or contract._style.american):
            extra.append(jnp.linspace(start, end, steps + 1))
        jumps, complete = all_jumps(contract, jnp.mean(model.spot))
        extra.append(jumps)
    times = jnp.concatenate(extra)
    return schedule.joined(jnp.where(times <= contract.maturity, jnp.maximum(times, 0), contract.maturity)), complete


class BarrierLines(NamedTuple):
    """The levels of the `watch` are values of the Brownian motion. `drops` marks the dates on which a hit comes with a
    dividend. `missed` is roughly the probability that the lines misjudge a path. `complete` says whether the dates
    include every jump."""

    contract: Knock
    watch: Watch
    drops: jax.Array
    missed: jax.Array
    complete: Number

    @property
    def knocks_out(self) -> bool:
        return self.contract._style.knocks_out

    def step(self, index: Number) -> Watch:
        return jax.tree.map(lambda rows: rows[index], self.watch)

    def checks_ahead(self) -> jax.Array:
        """For the eve of each drop, the index of the date on which the barrier is checked after it; else -1."""
        times, dates = self.watch.times, jnp.arange(len(self.drops))
        checks = jax.lax.cummin(jnp.where(self.drops & self.watch.checked, dates, len(dates)), reverse=True)
        at_once = (checks < len(dates)) & (times[jnp.minimum(checks, len(dates) - 1)] <= times * (1 + 4 * moment()))
        return jnp.where(at_once & (checks > dates), checks, -1)

    def crossing(self, index: Any, before: jax.Array, after: jax.Array, uniform: jax.Array) -> tuple[jax.Array, ...]:
        """Whether each path is hit on the step to date `index`, whether that happens before the date itself, and the
        log likelihood ratio of the latter."""
        step, before, after = self.step(index), jnp.broadcast_to(before, after.shape)[None], after[None]
        survival, passes = survival_on_step(step, self.contract, None, before, after, after, step.dts)
        survival = jnp.where(step.dts > 0, survival, 1.0)
        between = survival <= uniform
        return between | ~passes, between, tangent_of(jnp.log(jnp.where(between, 1 - survival, survival)))

    def hit(self, index: Any, before: jax.Array, after: jax.Array, normal: Number, uniform: Number) -> Hit:
        """For paths that cross a line on the step to date `index`."""
        step, before = self.step(index), jnp.broadcast_to(before, after.shape)
        return hit_on_step(step, self.contract, None, before[None], after[None], step.dts, normal, uniform)

    def settlement(self, market: DeflatedMarket, index: Any, time: Number, brownian: Number) -> jax.Array:
        """The deflated value of being knocked out."""
        paid = self.contract._paid_at(time, market.spot(time, brownian), self.drops[index])
        return market.deflator(time, brownian) * paid

    def extended(
        self, market: DeflatedMarket, index: Any, brownian: jax.Array, values: jax.Array, lookup: Any
    ) -> jax.Array:
        """A knock-out's table on date `index`, continued beyond the barriers so that its plain mean is its value.

        Beyond a line that is the mirror image which makes the expectation on the line equal to the settlement there.
        `lookup` interpolates a table at values of the Brownian motion.
        """
        step, spacing, signs = self.step(index), brownian[1] - brownian[0], [x for x, _ in self.contract._sides()]
        time, dt = step.times, step.dts
        for side, sign in enumerate(signs):
            inside = jnp.clip(sign * (brownian - step.gates[side]) / spacing + 0.5, 0, 1)
            settled = inside[None] * values + ((1 - inside) * self.settlement(market, index, time, brownian))[None]
            beyond_the_line = ~step.lined | (sign * (step.gates[side] - step.ends[side]) > spacing / 2)
            values = jnp.where(step.checked & beyond_the_line, settled, values)
        result, middle = values, (time + jnp.where(index > 0, self.watch.times[index - 1], 0.0)) / 2
        for side, sign in enumerate(signs):
            start, end = sign * step.starts[side], sign * step.ends[side]
            gap = sign * brownian - end
            depth = jnp.clip(-gap, 0, 6 * safe_sqrt(dt) + 2 * spacing)
            on_line = self.settlement(market, index, middle, sign * jnp.maximum((start + end) / 2, -100.0))
            image_weight = jnp.exp(jnp.clip(-2 * (end - start) * depth / jnp.maximum(dt, 1e-14), -20, 3))
            image = on_line - image_weight[None] * (lookup(values, sign * (end + depth)) - on_line)
            inside = jnp.where(step.lined & (dt > 0), jnp.clip(gap / spacing + 0.5, 0, 1), 1.0)[None]
            result = inside * result + (1 - inside) * image
        return result


def barrier_lines_of(contract: Knock, market: DeflatedMarket, times: jax.Array, complete: Number) -> BarrierLines:
    model, dts, before = market.model, market.dts(times), jnp.append(0.0, times[:-1])
    watch, middles = watch_of(contract, before, times, 1.0), (before + times) / 2
    drops = (market.cash(times) > 0) | model._drops_within(before, times)
    # A check on the day of a dividend comes after the drop.
    checked = watch.checked & ~on_eves(model._dividends(), times)
    again = (dts <= 0) & ~drops & checked & jnp.append(contract.dates is None, checked[:-1])
    if contract.dates is None:
        # A line goes on through a step that takes no time.
        lined = (watch.lined & (dts > 0) & ~drops) | again
    else:
        lined, checked = watch.lined, checked & ~again
        if (shared := model._drop_times()) is not None:
            drops |= coincide(times[:, None], shared[None]).any(axis=1)

    def as_brownian(log_levels: jax.Array, times: jax.Array) -> jax.Array:
        return (log_levels - market.log_centre(times)[:, None]) / market.vol

    curves = [curve for _, curve in contract._sides()]
    starts, ends, gates = map(as_brownian, (watch.starts, watch.ends, watch.gates), (before, times, times))
    middle = as_brownian(jnp.stack([jnp.log(curve(middles)) for curve in curves], axis=1), middles)
    # The line is the chord, moved by the barrier's mean distance from it.
    curved = jnp.array([curve._growth() is None or not model._constant for curve in curves])
    bent = (lined & (dts > 0))[:, None] & curved[None]
    lift = jnp.where(bent, (2 * middle - starts - ends) / 3, 0.0)
    # Most of what is left cancels within each step.
    missed = 0.1 * jnp.minimum(safe_sqrt(dts @ lift**2) / jnp.maximum(times[-1], 1e-30), 1 / len(times)).sum()
    if len(curves) == 2:
        # The tables and the time of a hit take one line at a time, which misses paths that come near both in a step.
        widths = (starts[:, 1] - starts[:, 0]) * (ends[:, 1] - ends[:, 0])
        missed += jnp.max(jnp.where(lined, jnp.exp(-widths / jnp.maximum(dts, 1e-30)), 0.0))
    watch = Watch(times, dts, checked, lined, starts + lift, ends + lift, gates)
    return BarrierLines(contract, watch, drops, frozen(missed), complete)
