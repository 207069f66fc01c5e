"""The variance that the controls leave, as a smooth function of their dates `t1`.

A twice-exercisable control jumps where the spot at `t1` crosses its critical spot. Given a path on the exercise dates,
that spot is normal, so the rate at which paths cross is known, and each crossing adds the jump in the square.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxmc.core._autodiff import frozen, tangent_of
from jaxmc.core._inputs import Number, epsilon, replaced, tiniest
from jaxmc.estimation._kernel import POINTS
from jaxmc.estimation._regression import fit_controls
from jaxmc.formulas._normal import cdf
from jaxmc.methods.exercise._controls import Control
from jaxmc.methods.exercise._following import follow_rule
from jaxmc.methods.exercise._rules import ExerciseRule
from jaxmc.methods.exercise._setting import Setting, peek_of, step_around
from jaxmc.sampling._samplers import REPLICATES, Draws


class Stopped(NamedTuple):
    """Paths that have followed a rule: by level, their `values` before the regressed controls, and when and
    where they stopped. `normal` fills in a time between dates."""

    values: Float[Array, "levels paths"]
    time: Float[Array, "levels paths"]
    brownian: Float[Array, "levels paths"]
    paths: Float[Array, "dates paths"]
    normal: Float[Array, " paths"]

    @staticmethod
    def of(setting: Setting, rule: ExerciseRule, draws: Draws) -> "Stopped":
        outcome, times = follow_rule(setting._replace(controls=[]), rule, draws), setting.schedule.times
        there = jnp.take_along_axis(outcome.paths, outcome.stops, axis=0)
        return frozen(Stopped(outcome.values, times[outcome.stops], there, outcome.paths, draws.normal(len(times) + 1)))


def _off_the_dates(control: Control, times: Array) -> Control:
    """On an exercise date the variance has a kink, and next to one its slope rests on a few paths. So the slope is
    taken a little way off: at most a quarter of a step, and a 256th of the life."""
    if not hasattr(control, "t1"):
        return control
    _, before, after = step_around(times, control.t1)
    margin = jnp.minimum((after - before) / 4, times[-1] / 256)
    return replaced(control, t1=frozen(jnp.clip(control.t1, before + margin, after - margin)) + tangent_of(control.t1))


def _score_of(edge: Number, time: Number, times: Array, stopped: Stopped) -> Float[Array, " paths"]:
    """The draw that puts each path's Brownian motion on the `edge` at a `time` between its dates."""
    middle, one_up = (peek_of(times, 0.0, stopped.paths, normal)(time) for normal in (0.0, 1.0))
    return jnp.clip((edge - middle) / (one_up - middle), -8.0, 8.0)


def log_variance(setting: Setting, controls: Sequence[Control], stopped: Stopped, sloped: bool = True) -> Array:
    """That of one path's value, for an option without a barrier. Only if it is `sloped` are its derivatives right."""
    times, blend = setting.schedule.times, setting.schedule.blend
    bound = [(_off_the_dates(one, times) if sloped else one)._bound(setting.market) for one in controls]

    def changes(normals: Float[Array, " paths"]) -> Float[Array, "levels controls paths"]:
        def of_block(block: Stopped) -> Array:
            processes = (one(peek_of(times, 0.0, block.paths, block.normal)) for one in bound)
            rows = (one.closing(block.time, block.brownian) - one.opening(0.0, 0.0) for one in processes)
            return jnp.stack([jnp.broadcast_to(jnp.atleast_2d(row), block.time.shape) for row in rows], axis=1)

        size = math.gcd(len(normals), POINTS * REPLICATES)
        blocks = (jnp.moveaxis(x.reshape(*x.shape[:-1], -1, size), -2, 0) for x in stopped._replace(normal=normals))
        found = jnp.moveaxis(jax.lax.map(of_block, Stopped(*blocks)), 0, -2)
        return found.reshape(*found.shape[:2], -1)

    drawn = changes(stopped.normal)
    weights = blend[:, None] * jax.vmap(fit_controls)(frozen(drawn), stopped.values).coefficients

    def taken(rows: Array) -> Float[Array, "controls paths"]:
        return jnp.einsum("lc,lcp->cp", weights, rows)

    left = blend @ stopped.values - taken(drawn).sum(axis=0)
    centre = frozen(left.mean())
    squares = (left - centre) ** 2
    processes = [one(peek_of(times, 0.0, stopped.paths, 0.0)) for one in bound] if sloped else []
    edges = [(place, one.until, edge) for place, one in enumerate(processes) for edge in one.edges]
    if edges:
        scores = jnp.stack([_score_of(edge, until, times, stopped) for _, until, edge in edges])
        beside = frozen(scores)[:, None] + epsilon() ** 0.35 * jnp.array([-1.0, 1.0])[None, :, None]
        sides = frozen(jax.lax.map(lambda normals: taken(changes(normals)), beside.reshape(-1, len(left))))
        for (place, _, _), score, below, above in zip(edges, scores, sides[::2], sides[1::2], strict=True):
            between = blend @ stopped.values - (below + above).sum(axis=0) / 2 - centre
            squares += 2 * between * (above - below)[place] * tangent_of(cdf(score))
    return jnp.log(squares.mean() + tiniest())
