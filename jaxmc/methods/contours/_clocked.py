"""The vertical contour variant for models on a random clock (Ribeiro and Webber 2003, 2004).

A point's `ceiling` holds the clock. The path visits only some points of a Brownian bridge on that clock, so the
bridge's chance of a crossing bounds its own.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from jaxmc.contracts._slope_table import SlopeTable
from jaxmc.core._errors import Status
from jaxmc.core._inputs import epsilon, tiniest
from jaxmc.formulas._normal import quantile
from jaxmc.formulas._passage import crossing_exponent
from jaxmc.methods.contours._sampled import Hits
from jaxmc.methods.contours._search import Point, Rows, Strategy, Verdict, search
from jaxmc.methods.contours._strategies import Frame, Tolerances, next_jump_of
from jaxmc.models._subordinated import Subordinated
from jaxmc.sampling._brownian import bridge_point
from jaxmc.sampling._samplers import FAR_DIMENSION, Draws, spawned


def _strategy(frame: Frame, model: Subordinated, tolerances: Tolerances) -> Strategy:
    next_jump = next_jump_of(frame)

    def judge(left: Point, right: Point, draw: Rows) -> Verdict:
        length, tick = right.time - left.time, jnp.maximum(right.ceiling - left.ceiling, tiniest())
        least = left.barrier + jnp.minimum(frame.slope - frame.side.slope(left.time), 0.0) / frame.vol * length
        risk = jnp.exp(-crossing_exponent(least - left.depth, least - right.depth, tick))
        short = length <= jnp.maximum(tolerances.time, 4 * epsilon() * frame.side.end)
        crossed = right.depth >= right.barrier
        passed = (
            (risk < tolerances.probability) & (length < tolerances.test_below) & (next_jump(left.time) >= right.time)
        )
        return Verdict(short & crossed, ~crossed & (short | passed), jnp.where(short, 0.0, risk))

    def split(left: Point, right: Point, draw: Rows) -> Point:
        jump = next_jump(left.time)
        time, total = jnp.where(jump < right.time, jump, (left.time + right.time) / 2), right.ceiling - left.ceiling
        tick = model._divided(total, time - left.time, right.time - time, spawned(draw[1], draw[2]))[0]
        depth = bridge_point(quantile(draw[0]), left.depth, right.depth, tick, total - tick)
        return frame.point(time, depth, jnp.minimum(left.ceiling + tick, right.ceiling))

    return Strategy(judge, split, 4, frame.side.end)


def clocked_finder(
    side: SlopeTable, model: Subordinated, tolerances: Tolerances, stack: int
) -> Callable[[Draws], Hits]:
    frame = Frame(side, side.sign * model._drift(), model.vol)
    strategy = _strategy(frame, model, tolerances)

    def find(draws: Draws) -> Hits:
        clock, _ = model._tick(side.end, draws.strided(1), draws.strided(FAR_DIMENSION))
        depth, zero = jnp.sqrt(clock) * draws.normal(3) - side.sign * model.theta / model.vol * clock, 0 * clock
        core = frame.point(jnp.array([[0.0], [1.0]]) * side.end, jnp.stack([zero, depth]), jnp.stack([zero, clock]))
        found = search(strategy, core, draws, stack)
        status = jnp.where(side.resolved, found.status, Status.CONTOUR_CROSSES_BARRIER.value)
        # The shortest stretches are checked at their ends only, which loses a share of the order of their length.
        missed = found.risk + jax.lax.min(tolerances.time / jnp.minimum(model.nu, side.end + 1e-3), 1.0)
        return Hits(
            found.hit, found.right.time, frame.spot(found.right.time, found.right.depth), missed, status, found.work
        )

    return find
