"""What the backward and forward passes over exercise dates have in common."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxmc._autodiff import frozen
from jaxmc._inputs import Number
from jaxmc.methods.barrier._worth import Worth
from jaxmc.methods.exercise._controls import Peek, Process
from jaxmc.methods.exercise._fence import Fence
from jaxmc.methods.exercise._market import Market, Schedule
from jaxmc.methods.exercise._tables import Martingale, interpolate
from jaxmc.sampling._brownian import bridge_point
from jaxmc.sampling._samplers import Draws


class Setting(NamedTuple):
    """`controls` are the regressed ones: all but the martingale."""

    market: Market
    schedule: Schedule
    tables: Martingale | None
    controls: Sequence[Callable[[Peek], Process]]
    fence: Fence | None = None

    def still(self) -> "Setting":
        market = frozen(self.market)._replace(anchored=self.market.anchored)
        return self._replace(market=market, schedule=frozen(self.schedule), tables=frozen(self.tables))

    def floor(self) -> jax.Array:
        """What the holder can have today."""
        model, now = self.market.model, self.schedule.now
        if self.fence is None:
            return jnp.where(now, self.market.paid(model.spot), 0.0)
        alive = Worth(self.fence.contract, model).hit_today() != self.fence.knocks_out
        return jnp.where(now & alive, self.market.paid(model.spot), -jnp.inf)

    def lookup(self, name: str, index: Any, position: jax.Array) -> jax.Array:
        if self.tables is None:
            return jnp.zeros((len(self.schedule.blend), len(position)))
        return interpolate(getattr(self.tables, name)[index], position)


def processes_on(setting: Setting, start: jax.Array, paths: jax.Array, draws: Draws) -> list[Process]:
    times = setting.schedule.times

    def peek(time: Number) -> jax.Array:
        """A time between dates is filled in by a bridge."""
        right = jnp.minimum(jnp.searchsorted(times, time), len(times) - 1)
        before, earlier = jnp.where(right > 0, times[right - 1], 0.0), jnp.where(right > 0, paths[right - 1], start)
        return bridge_point(draws.normal(len(times) + 1), earlier, paths[right], time - before, times[right] - time)

    return [control(peek) for control in setting.controls]


def crossings(setting: Setting, paths: jax.Array, draws: Draws) -> Callable[[Any], tuple[jax.Array, jax.Array]]:
    """A function that says which paths are hit on the step to a date and, for a knock-out, with what surplus.

    That surplus is the settlement less the martingale's value at the hit. The value is the mean of the next table over
    the rest of the step, estimated from a mirrored pair, in which the table's own mirror image nearly cancels.
    """
    market, fence, times = setting.market, setting.fence, setting.schedule.times
    assert fence is not None
    spare = len(times) + 2
    timing, uniform, onward = draws.normal(spare), draws.uniform(spare + 1), draws.normal(spare + 2)

    def crossed(index: Any) -> tuple[jax.Array, jax.Array]:
        before, after = jnp.where(index > 0, paths[index - 1], 0.0), paths[index]
        hit, between = fence.crossing(index, before, after, draws.uniform(spare + 3 + index))
        if not fence.knocks_out:
            return hit, jnp.zeros(())
        assert setting.tables is not None
        time, place = fence.hit(index, before, after, timing, uniform)
        time, place = jnp.where(between, time, times[index]), jnp.where(between, place, after)
        table, rest = (
            setting.tables.holding[index] - setting.tables.shortfall[index],
            jnp.sqrt(times[index] - time) * onward,
        )
        pair = (interpolate(table, (place + sign * rest) / market.spread(times[index])) for sign in (1, -1))
        return hit, fence.settlement(market, time, place)[None] - (next(pair) + next(pair)) / 2

    return crossed
