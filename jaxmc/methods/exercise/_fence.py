"""Barriers as seen from a row of dates: a straight line across each step, and a check at its end."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxmc._inputs import Number
from jaxmc.contracts import American, KnockOut
from jaxmc.methods.barrier._survey import RESOLUTION, resolution_for, survey
from jaxmc.methods.exercise._market import Market, Schedule
from jaxmc.sampling._hitting import passage_in_bridge

_FAR = 1e15
_MOST_FOUND_JUMPS = 16


def with_barrier_dates(schedule: Schedule, contract: Any, spot: Number, steps: int) -> tuple[Schedule, Number]:
    """Adds the times at which the barrier is checked or changes, and whether all of them were found."""
    start, end = contract._span()
    extra, complete = [jnp.zeros(1), jnp.stack([start, end])], jnp.array(True)
    if contract.dates is not None:
        extra.append(jnp.asarray(contract.dates))
    else:
        one_line = len(contract._sides()) == 1 and contract._sides()[0][1]._growth() is not None
        if not (one_line or isinstance(contract.option, American)):
            extra.append(jnp.linspace(start, end, steps + 1))
        for sign, curve in contract._sides():
            side = survey(sign, curve, spot, start, end, resolution_for(RESOLUTION))
            jumps = jnp.sort(side.jumps)
            kept = _MOST_FOUND_JUMPS if curve._may_jump_unannounced else len(jumps)
            extra.append(jumps[:kept])
            complete &= side.resolved & jnp.all(jumps[kept:] == jnp.inf)
    times = jnp.concatenate([jnp.clip(jnp.concatenate(extra), 0, contract.maturity), schedule.times])
    # A stable sort puts a check before an exercise on the same date.
    order = jnp.argsort(times)
    allowed = jnp.pad(schedule.allowed, ((len(times) - len(schedule.times), 0), (0, 0)))
    return schedule._replace(times=times[order], allowed=allowed[order]), complete


class Fence(NamedTuple):
    """By date and side, heights in Brownian units: the line's `starts` and `ends` on the step to the date, and the
    `gates` on the date. `missed` is roughly the probability that the lines misjudge a path. `complete` says
    whether the dates include every jump."""

    contract: Any
    signs: tuple[float, ...]
    times: jax.Array
    waits: jax.Array
    starts: jax.Array
    ends: jax.Array
    gates: jax.Array
    missed: jax.Array
    complete: Number

    @property
    def knocks_out(self) -> bool:
        return isinstance(self.contract, KnockOut)

    def crossing(self, index: Any, before: jax.Array, after: jax.Array, uniform: jax.Array) -> tuple[jax.Array, ...]:
        """Whether each path is hit on the step to date `index`, and whether that happens before the date itself."""
        survival, gated = jnp.ones_like(after), jnp.zeros(after.shape, bool)
        for side, sign in enumerate(self.signs):
            gaps = (
                jnp.maximum(sign * at - line[index, side], 0.0)
                for at, line in ((before, self.starts), (after, self.ends))
            )
            survival *= -jnp.expm1(-2 * next(gaps) * next(gaps) / jnp.maximum(self.waits[index], 1e-30))
            gated |= sign * after <= self.gates[index, side]
        between = (survival <= uniform) & (self.waits[index] > 0)
        return between | gated, between

    def hit(
        self, index: Any, before: jax.Array, after: jax.Array, normal: Number, uniform: Number
    ) -> tuple[jax.Array, ...]:
        """The time and the Brownian motion at the hit, for paths that cross a line on the step to date `index`."""
        first, last = (
            [sign * at - line[index, side] for side, sign in enumerate(self.signs)]
            for at, line in ((before, self.starts), (after, self.ends))
        )
        lower, wait = first[0] * last[0] <= first[-1] * last[-1], jnp.maximum(self.waits[index], 1e-30)
        gap, end_gap, sign = (jnp.where(lower, pair[0], pair[-1]) for pair in (first, last, self.signs))
        share = jnp.where(gap > 0, passage_in_bridge(normal, uniform, gap, end_gap, wait) / wait, 0.0)
        place = (1 - share) * (before - sign * jnp.maximum(gap, 0)) + share * (after - sign * end_gap)
        return self.times[index] - (1 - share) * self.waits[index], place

    def settlement(self, market: Market, time: Number, brownian: Number) -> jax.Array:
        """The deflated value of being knocked out. An American holder exercises just before, if that pays more."""
        paid, option = self.contract.rebate, self.contract.option
        if isinstance(option, American):
            # On the first day of exercise itself, a barrier that is checked then comes first.
            paid = jnp.where(time > option.start, jnp.maximum(market.paid(market.spot(time, brownian)), paid), paid)
        return market.deflator(time, brownian) * paid

    def extended(self, market: Market, index: Any, brownian: jax.Array, values: jax.Array, lookup: Any) -> jax.Array:
        """A knock-out's table on date `index`, continued beyond the barriers so that its plain mean is its value.

        Beyond a line that is the mirror image which makes the expectation on the line equal to the settlement there.
        `lookup` interpolates a table at values of the Brownian motion.
        """
        time, wait, spacing = self.times[index], self.waits[index], brownian[1] - brownian[0]
        for side, sign in enumerate(self.signs):
            inside = jnp.clip((sign * brownian - self.gates[index, side]) / spacing + 0.5, 0, 1)
            settled = inside[None] * values + ((1 - inside) * self.settlement(market, time, brownian))[None]
            values = jnp.where(self.gates[index, side] > self.ends[index, side] + spacing / 2, settled, values)
        result = values
        for side, sign in enumerate(self.signs):
            start, end = self.starts[index, side], self.ends[index, side]
            gap = sign * brownian - end
            depth = jnp.clip(-gap, 0, 6 * jnp.sqrt(wait) + 2 * spacing)
            on_line = self.settlement(market, time - wait / 2, sign * jnp.maximum((start + end) / 2, -100.0))
            lean = jnp.exp(jnp.clip(-2 * (end - start) * depth / jnp.maximum(wait, 1e-30), -20, 3))
            image = on_line - lean[None] * (lookup(values, sign * (end + depth)) - on_line)
            inside = jnp.where(wait > 0, jnp.clip(gap / spacing + 0.5, 0, 1), 1.0)[None]
            result = inside * result + (1 - inside) * image
        return result


def fence_of(contract: Any, market: Market, times: jax.Array, complete: Number) -> Fence:
    waits = jnp.diff(times, prepend=0.0)
    if contract.dates is None:
        checked = contract._watched(times)
        lined = checked & contract._watched(times - waits)
    else:
        distance = jnp.abs(times[:, None] - jnp.minimum(contract.dates, contract.maturity)[None]).min(axis=1)
        checked, lined = (
            contract._watched(times) & (distance <= 4 * jnp.finfo(float).eps * times),
            jnp.zeros(len(times), bool),
        )
    samples = jnp.stack([jnp.append(0.0, times[:-1]), times - waits / 2, jnp.nextafter(times, 0), times])
    columns, missed = [], jnp.zeros(())
    for sign, curve in contract._sides():
        centre = (market.model._drift() + market.tilt * market.model.vol**2) * samples
        start, middle, end, gate = sign * (jnp.log(curve(samples) / market.model.spot) - centre) / market.model.vol
        # The line is the chord, moved by the barrier's mean distance from it.
        lift = jnp.where(lined & (waits > 0), (2 * middle - start - end) / 3, 0.0)
        # Most of what is left cancels within each step.
        missed += 0.1 * jnp.minimum(jnp.sqrt(jnp.sum(waits * lift**2)) / jnp.maximum(times[-1], 1e-30), 1 / len(times))
        columns.append(
            jnp.where(jnp.stack([lined, lined, checked]), jnp.stack([start + lift, end + lift, gate]), -_FAR)
        )
    starts, ends, gates = jnp.stack(columns, axis=-1)
    if len(columns) == 2:
        # The two lines are tested apart, which misses paths that come near both within one step.
        missed += jnp.max(jnp.exp(-starts.sum(axis=1) * ends.sum(axis=1) / jnp.maximum(waits, 1e-30)))
    return Fence(
        contract, tuple(sign for sign, _ in contract._sides()), times, waits, starts, ends, gates, missed, complete
    )
