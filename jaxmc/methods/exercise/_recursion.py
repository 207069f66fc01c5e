"""What paths earn under an exercise rule, or with hindsight: one recursion, from the last opportunity to the first.

Fitting a rule, pricing by it and the dual bound all take this step. They differ in who decides to stop. Arrays run over
levels first and paths last, and whatever is given need only broadcast to them.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxmc.core._inputs import Number
from jaxmc.core._loops import over_dates
from jaxmc.core._platform import in_memory

State = TypeVar("State")


class Realised(NamedTuple):
    """From one opportunity on: the `value` that a path earns, the `marks` of the place where it ends, the count of
    `intervals` that it enters, and the sum of their log likelihood ratios.

    Under a knock-in that is a weight and not a draw, `if_hit` is the same for a path that has been hit already.
    """

    value: Float[Array, "levels paths"]
    marks: PyTree[Array]
    intervals: Int[Array, "levels paths"]
    log_ratio: Float[Array, "levels paths"]
    if_hit: "Realised | None" = None


def at_the_end(value: Float[Array, "levels paths"], marks: PyTree[Array] = None) -> Realised:
    return Realised(value, marks, jnp.zeros(value.shape, jnp.int32), jnp.zeros_like(value))


def _chosen(where: Number, first: PyTree, second: PyTree[Array]) -> PyTree[Array]:
    """`where` is by level and path; `second` gives the shapes, which may have axes between those."""

    def one(first: Number, second: Array) -> Array:
        mask = jnp.expand_dims(jnp.atleast_2d(where), range(1, second.ndim - 1))
        return jnp.where(jnp.broadcast_to(mask, second.shape), jnp.broadcast_to(first, second.shape), second)

    return jax.tree.map(one, first, second)


class Interval(NamedTuple):
    """The way to the next opportunity. A path earns `income` on it, and gets there if it is `alive`, or with that
    weight. One that does not leaves `last_marks`. Under a knock-in, the share `clear` of it is still not hit."""

    income: Number = 0.0
    alive: Number = True
    last_marks: PyTree = None
    log_ratio: Number = 0.0
    clear: Number = None

    def surviving(self, later: Float[Array, "levels paths"]) -> Float[Array, "levels paths"]:
        alive = jnp.broadcast_to(self.alive, later.shape)
        return jnp.where(alive, later, 0.0) if alive.dtype == bool else alive * later

    def before(self, later: Realised) -> Realised:
        """What a path realises if it holds on at the start of this interval."""
        if later.if_hit is not None:
            later = _mixed(later, later.if_hit, jnp.broadcast_to(self.clear, later.value.shape))
        shape, ends = later.value.shape, jnp.logical_not(jnp.asarray(self.alive) > 0)
        intervals, log_ratio = _chosen(ends, (0, 0.0), (later.intervals, later.log_ratio))
        return Realised(
            jnp.broadcast_to(self.income, shape) + self.surviving(later.value),
            later.marks if self.last_marks is None else _chosen(ends, self.last_marks, later.marks),
            intervals + 1,
            log_ratio + jnp.broadcast_to(self.log_ratio, shape),
        )


def _mixed(missed: Realised, hit: Realised, clear: Float[Array, "levels paths"]) -> Realised:
    """Both share one likelihood ratio, which must cover the longer life."""
    longer = (clear <= 0) | ((clear < 1) & (hit.intervals > missed.intervals))
    mixed = _chosen(longer, hit, missed._replace(if_hit=None))
    return mixed._replace(value=clear * missed.value + (1 - clear) * hit.value)


def decided(stops: Bool[Array, "levels paths"], reward: Number, marks: PyTree, holding: Realised) -> Realised:
    return _chosen(stops, Realised(reward, marks, 0, 0.0), holding)  # type: ignore[arg-type]


class Opportunity(NamedTuple):
    """A path that `stops` takes the `reward` and leaves the `marks`, and the others enter the `interval`. With None for
    `stops`, each path does what turns out best."""

    stops: Bool[Array, "levels paths"] | None
    reward: Number
    interval: Interval = Interval()
    marks: PyTree = None
    if_hit: "Opportunity | None" = None

    def before(self, later: Realised) -> Realised:
        # Every field of the result reads these, and would look them up in the tables again.
        stops, alive = self.stops, self.interval.alive
        stops, alive = in_memory((stops, alive)) if jnp.ndim(alive) else (in_memory(stops), alive)
        holding = self.interval._replace(alive=alive).before(later)
        if stops is None:
            stops = jnp.broadcast_to(self.reward, holding.value.shape) > holding.value
        found = decided(stops, self.reward, self.marks, holding)
        if self.if_hit is None or later.if_hit is None:
            return found
        return found._replace(if_hit=self.if_hit.before(later.if_hit))


def follow(
    opportunity_at: Callable[[State, PyTree], tuple[State, Opportunity]], state: State, last: Realised, rows: PyTree
) -> tuple[State, Realised]:
    """What is realised from the first of the `rows` on, given what is after the `last`. The `state` goes backwards."""

    def earlier(carry: tuple[State, Realised], row: PyTree) -> tuple[tuple[State, Realised], None]:
        state, opportunity = opportunity_at(carry[0], row)
        return (state, opportunity.before(carry[1])), None

    return over_dates(earlier, (state, last), rows, reverse=True)[0]
