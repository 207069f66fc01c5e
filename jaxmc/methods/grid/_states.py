"""The values that a contract's state can take on each date, and which follows which."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxmc.contracts._description import Date, Description
from jaxmc.core._autodiff import frozen
from jaxmc.core._inputs import Number, epsilon, is_float


class Intervals(NamedTuple):
    """The spots from zero to infinity, cut at the triggers' levels, and whether each trigger is reached in each."""

    edges: Float[Array, " intervals+1"]
    reached: list[Bool[Array, " intervals"]]


def intervals_of(description: Description, date: Date, state: PyTree) -> Intervals:
    triggers = description.triggers(date, state, jnp.ones(()))
    if not triggers:
        return Intervals(jnp.array([0.0, jnp.inf]), [])
    measures, levels = (jnp.array(column, float) for column in zip(*triggers, strict=True))
    crossable = (measures * levels > 0) & jnp.isfinite(levels)
    always = jnp.where((measures >= levels) == (measures >= 0), 0.0, jnp.inf)
    cuts = jnp.where(crossable, jnp.where(crossable, levels, 1.0) / jnp.where(crossable, measures, 1.0), always)
    order = np.arange(len(cuts))
    ranks = jnp.sum((cuts[None] < cuts[:, None]) | ((cuts[None] == cuts[:, None]) & (order[None] < order[:, None])), 1)
    above = ranks[:, None] < np.arange(len(cuts) + 1)[None]
    edges = jnp.where(ranks[None] == order[:, None], cuts[None], 0.0).sum(axis=1)
    return Intervals(
        jnp.concatenate([jnp.zeros(1), edges, jnp.full(1, jnp.inf)]), list(above == (measures >= 0)[:, None])
    )


class StateGraph(NamedTuple):
    """By date and slot, the `states` in which the date is reached, and the slot that follows in each interval.
    Slots that are not needed repeat the first. The graph is `complete` if there were enough."""

    states: PyTree
    successors: Int[Array, "dates slots intervals"] | None
    complete: Number

    def before(self, index: Number) -> PyTree:
        return jax.tree.map(lambda rows: rows[index], self.states)

    def slots_of(self, index: Number, states: PyTree) -> Number:
        """For the states of paths, on a last axis."""
        pairs = zip(jax.tree.leaves(self.before(index)), jax.tree.leaves(states), strict=True)
        gaps = [jnp.abs(own[..., None] - x[None]).reshape(len(own), -1, x.shape[-1]).sum(axis=1) for own, x in pairs]
        return jnp.argmin(sum(gaps), axis=0).astype(jnp.int32) if gaps and len(gaps[0]) > 1 else 0


def _floats(state: PyTree) -> PyTree:
    return jax.tree.map(lambda x: jnp.asarray(x, float), state)


def _following(description: Description, index: Array, states: PyTree) -> tuple[PyTree, Bool[Array, " candidates"]]:
    """For each slot and interval in turn: the next state, and whether the contract can go on in it."""
    date = Date(index, description.dates[index], False)

    def of_state(state: PyTree) -> tuple[PyTree, Array]:
        edges, reached = intervals_of(description, date, state)

        def one(reached: list[Array]) -> tuple[PyTree, Array]:
            flow = description.pay(date, state, jnp.ones(()), reached, False)
            return _floats(state if flow.state is None else flow.state), jnp.asarray(flow.ends, bool)

        after, ends = jax.vmap(one, axis_size=len(edges) - 1)(reached)
        return after, ~ends & (edges[1:] > 0) & (edges[:-1] < jnp.inf)

    return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), jax.vmap(of_state)(states))


def graph_of(contract: Any, describe: Callable[[Any], Description], count: Number, slots: int) -> StateGraph:
    """For the first `count` of a contract's dates.

    Two states are one only if they also move alike with the contract's numbers. Else a coupon of zero would merge all
    counts of missed coupons, and have the wrong derivative. One arbitrary direction tells them apart.
    """
    description = describe(contract)

    def first(description: Description) -> PyTree:
        return jax.tree.map(lambda x: jnp.broadcast_to(x, (slots, *x.shape)), _floats(description.state))

    if not jax.tree.leaves(description.state):
        return StateGraph(description.state, None, True)
    numbers, rest = eqx.partition(contract, is_float)
    numbers, random = _floats(frozen(numbers)), np.random.default_rng(0)
    direction = jax.tree.map(lambda x: jnp.asarray(random.uniform(1, 2, x.shape), float), numbers)

    def described(numbers: PyTree) -> Description:
        return describe(eqx.combine(numbers, rest))

    def one_date(carry: tuple[PyTree, PyTree], index: Array) -> tuple[tuple[PyTree, PyTree], tuple[PyTree, ...]]:
        states, slopes = carry
        after, possible = _following(description, index, states)
        moved = jax.jvp(
            lambda x, y: _following(described(x), index, y)[0], (numbers, frozen(states)), (direction, slopes)
        )
        keys = jnp.hstack([x.reshape(len(x), -1) for x in jax.tree.leaves(moved)])
        same = possible[None]
        for key in keys.T:
            same &= jnp.abs(key[:, None] - key[None]) <= 64 * epsilon() * jnp.abs(key[None])
        earliest = jnp.argmax(same, axis=1)
        new = possible & (earliest == jnp.arange(len(keys)))
        kept = jnp.nonzero(new, size=slots, fill_value=jnp.argmax(new))[0]
        successors = jnp.clip(jnp.cumsum(new)[earliest] - 1, 0, slots - 1).reshape(slots, -1).astype(jnp.int32)
        return jax.tree.map(lambda x: x[kept], (after, moved[1])), (states, successors, new.sum())

    start = first(description), jax.jvp(lambda x: first(described(x)), (numbers,), (direction,))[1]
    indices = jnp.arange(len(description.dates), dtype=jnp.int32)
    states, successors, needed = jax.lax.scan(one_date, start, indices)[1]
    return StateGraph(states, successors, jnp.all((needed <= slots) | (indices >= count - 1)))
