"""Barriers as seen from a row of dates: a straight line across each step, and a check at its end."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxmc.contracts._barriers import Barrier
from jaxmc.contracts._knocks import Knock
from jaxmc.contracts._slope_table import all_jumps
from jaxmc.core._autodiff import frozen, safe_sqrt, tangent_of
from jaxmc.core._inputs import Number, epsilon
from jaxmc.formulas._passage import crossing_exponent
from jaxmc.methods.exact._market import DeflatedMarket
from jaxmc.methods.exact._schedule import Schedule
from jaxmc.models._model import Model
from jaxmc.sampling._hitting import passage_in_bridge

_FAR = 1e15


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
    """By date and side, heights in Brownian units: the line's `starts` and `ends` on the step to the date, and the
    `gates` on the date. `drops` marks dividends. `missed` is roughly the probability that the lines misjudge a
    path. `complete` says whether the dates include every jump."""

    contract: Knock
    signs: tuple[float, ...]
    times: jax.Array
    dts: jax.Array
    drops: jax.Array
    starts: jax.Array
    ends: jax.Array
    gates: jax.Array
    missed: jax.Array
    complete: Number

    @property
    def knocks_out(self) -> bool:
        return self.contract._style.knocks_out

    def crossing(self, index: Any, before: jax.Array, after: jax.Array, uniform: jax.Array) -> tuple[jax.Array, ...]:
        """Whether each path is hit on the step to date `index`, whether that happens before the date itself, and the
        log likelihood ratio of the latter."""
        survival, gated = jnp.ones_like(after), jnp.zeros(after.shape, bool)
        for side, sign in enumerate(self.signs):
            gaps = (
                jnp.clip(sign * at - line[index, side], 0.0, 1e6)
                for at, line in ((before, self.starts), (after, self.ends))
            )
            survival *= -jnp.expm1(-crossing_exponent(next(gaps), next(gaps), jnp.maximum(self.dts[index], 1e-14)))
            gated |= sign * after <= self.gates[index, side]
        between = (survival <= uniform) & (self.dts[index] > 0)
        chance = jnp.where(self.dts[index] > 0, jnp.where(between, 1 - survival, survival), 1.0)
        return between | gated, between, tangent_of(jnp.log(chance))

    def hit(
        self, index: Any, before: jax.Array, after: jax.Array, normal: Number, uniform: Number
    ) -> tuple[jax.Array, ...]:
        """For paths that cross a line on the step to date `index`: the share of the step that is left at the hit, the
        Brownian motion then, and the log likelihood ratio of that share, which stays still under differentiation."""
        first, last = (
            [sign * at - line[index, side] for side, sign in enumerate(self.signs)]
            for at, line in ((before, self.starts), (after, self.ends))
        )
        lower, dt = first[0] * last[0] <= first[-1] * last[-1], jnp.maximum(self.dts[index], 1e-14)
        gap, end_gap, sign = (jnp.where(lower, pair[0], pair[-1]) for pair in (first, last, self.signs))
        rise, apart = (self.ends - self.starts)[index, jnp.where(lower, 0, -1)], (gap > 0) & (gap < 1e6)
        share = frozen(jnp.where(apart, passage_in_bridge(normal, uniform, gap, end_gap, dt) / dt, 0.0))
        gap, apart = jnp.where(apart, gap, 0.0), share > 0
        log_density = jnp.log(jnp.where(apart, gap, 1.0) / jnp.sqrt(dt))
        log_density -= (gap - rise * share) ** 2 / (2 * dt * jnp.where(apart, share, 1.0))
        return 1 - share, before - sign * (gap - rise * share), jnp.where(apart, tangent_of(log_density), 0.0)

    def settlement(self, market: DeflatedMarket, index: Any, time: Number, brownian: Number) -> jax.Array:
        """The deflated value of being knocked out. An American holder exercises just before, if that pays more."""
        paid, option = self.contract.rebate, self.contract.option
        if option._style.american:
            # A barrier that is checked on the first day of exercise comes first, and so does one that a drop crosses.
            in_time = (time > option.start) & ~self.drops[index]
            paid = jnp.where(in_time, jnp.maximum(market.paid(market.spot(time, brownian)), paid), paid)
        return market.deflator(time, brownian) * paid

    def extended(
        self, market: DeflatedMarket, index: Any, brownian: jax.Array, values: jax.Array, lookup: Any
    ) -> jax.Array:
        """A knock-out's table on date `index`, continued beyond the barriers so that its plain mean is its value.

        Beyond a line that is the mirror image which makes the expectation on the line equal to the settlement there.
        `lookup` interpolates a table at values of the Brownian motion.
        """
        time, dt, spacing = self.times[index], self.dts[index], brownian[1] - brownian[0]
        for side, sign in enumerate(self.signs):
            inside = jnp.clip((sign * brownian - self.gates[index, side]) / spacing + 0.5, 0, 1)
            settled = inside[None] * values + ((1 - inside) * self.settlement(market, index, time, brownian))[None]
            values = jnp.where(self.gates[index, side] > self.ends[index, side] + spacing / 2, settled, values)
        result, middle = values, (time + jnp.where(index > 0, self.times[index - 1], 0.0)) / 2
        for side, sign in enumerate(self.signs):
            start, end = self.starts[index, side], self.ends[index, side]
            gap = sign * brownian - end
            depth = jnp.clip(-gap, 0, 6 * safe_sqrt(dt) + 2 * spacing)
            on_line = self.settlement(market, index, middle, sign * jnp.maximum((start + end) / 2, -100.0))
            image_weight = jnp.exp(jnp.clip(-2 * (end - start) * depth / jnp.maximum(dt, 1e-14), -20, 3))
            image = on_line - image_weight[None] * (lookup(values, sign * (end + depth)) - on_line)
            inside = jnp.where(dt > 0, jnp.clip(gap / spacing + 0.5, 0, 1), 1.0)[None]
            result = inside * result + (1 - inside) * image
        return result


def barrier_lines_of(contract: Knock, market: DeflatedMarket, times: jax.Array, complete: Number) -> BarrierLines:
    dts, before, drops = market.dts(times), jnp.append(0.0, times[:-1]), market.cash(times) > 0
    drops |= market.model._drops_within(before, times)
    if contract.dates is None:
        checked = contract._watched(times)
        lined = checked & contract._watched(before) & ~drops
    else:
        distance = jnp.abs(times[:, None] - jnp.minimum(contract.dates, contract.maturity)[None]).min(axis=1)
        checked = contract._watched(times) & (distance <= 4 * epsilon() * times)
        lined = jnp.zeros(len(times), bool)
    samples = jnp.stack([before, (before + times) / 2, jnp.nextafter(frozen(times), 0) + tangent_of(times), times])
    columns, missed = [], jnp.zeros(())
    for sign, curve in contract._sides():
        start, middle, end, gate = sign * (jnp.log(curve(samples)) - market.log_centre(samples)) / market.vol
        # The line is the chord, moved by the barrier's mean distance from it.
        bent = lined & (dts > 0) & (curve._growth() is None or not market.model._constant)
        lift = jnp.where(bent, (2 * middle - start - end) / 3, 0.0)
        # Most of what is left cancels within each step.
        missed += 0.1 * jnp.minimum(safe_sqrt(jnp.sum(dts * lift**2)) / jnp.maximum(times[-1], 1e-30), 1 / len(times))
        columns.append(
            jnp.where(jnp.stack([lined, lined, checked]), jnp.stack([start + lift, end + lift, gate]), -_FAR)
        )
    starts, ends, gates = jnp.stack(columns, axis=-1)
    if len(columns) == 2:
        # The two lines are tested apart, which misses paths that come near both within one step.
        missed += jnp.max(jnp.exp(-starts.sum(axis=1) * ends.sum(axis=1) / jnp.maximum(dts, 1e-30)))
    signs = tuple(sign for sign, _ in contract._sides())
    return BarrierLines(contract, signs, times, dts, drops, starts, ends, gates, frozen(missed), complete)
