"""The checks of a contract's barrier, as triggers for the engine to integrate over."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from jaxmc.contracts._description import Date, Description, Flow, Trigger, merged_dates
from jaxmc.core._inputs import Number, coincide
from jaxmc.models._model import Model


def with_barrier_triggers(inner: Description, model: Model) -> Description:
    """The same contract. It still has a barrier only if that is watched throughout."""
    if inner.barrier is None:
        return inner
    return _throughout(inner) if inner.barrier.dates is None else _on_dates(inner, model)


def _throughout(inner: Description) -> Description:
    """The engine finds the chance of a hit. That has a kink where the last spot is on the barrier."""
    barrier, sides = inner.barrier, len(inner.barrier._sides())

    def triggers(date: Date, state: PyTree, spot: Array) -> list[Trigger]:
        own = list(inner.triggers(date, state, spot))
        return own + barrier._triggers(date.time, spot, barrier._watched(date.time)) if date.last else own

    def pay(date: Date, state: PyTree, spot: Array, reached: Sequence[Array], hit: Number) -> Flow:
        return inner.pay(date, state, spot, reached[:-sides] if date.last else reached, hit)

    return inner._replace(triggers=triggers, pay=pay)


def _on_dates(inner: Description, model: Model) -> Description:
    """The checks are dates of their own, and the hit is part of the state."""
    barrier, at_hit = inner.barrier, inner.at_hit
    dates, indices, checked, places = merged_dates(inner.dates, jnp.minimum(barrier.dates, inner.dates[-1]))
    checked, sides, alone = checked & barrier._watched(dates), len(barrier._sides()), len(inner.dates) == 1
    drops = jnp.append(model._dividends()[:, 0], jnp.zeros(0) if model._drop_times() is None else model._drop_times())
    sudden = jnp.any(coincide(dates[:, None], drops[None]), axis=1)

    def own(date: Date) -> tuple[Date, Array]:
        return date._replace(index=jnp.maximum(indices[date.index], 0)), indices[date.index] >= 0

    def triggers(date: Date, state: PyTree, spot: Array) -> list[Trigger]:
        (there, is_own), found = own(date), list[Trigger]()
        if date.last or not alone:
            found = [(x, jnp.where(is_own, level, -jnp.inf)) for x, level in inner.triggers(there, state[1], spot)]
        return found + barrier._triggers(date.time, spot, checked[date.index] & (state[0] == 0))

    def pay(date: Date, state: PyTree, spot: Array, reached: Sequence[Array], _: Number) -> Flow:
        (there, is_own), hit = own(date), (state[0] > 0) | jnp.any(jnp.array(reached[-sides:]))
        flow = inner.pay(there, state[1], spot, reached[:-sides], hit) if date.last or not alone else Flow()
        after = state[1] if flow.state is None else flow.state
        after = jax.tree.map(lambda new, old: jnp.where(is_own, new, old), after, state[1])
        cash, ends = jnp.where(is_own, flow.cash, 0.0), is_own & flow.ends
        if at_hit is not None:
            return Flow(jnp.where(hit, at_hit(date.time, spot, sudden[date.index]), cash), (0.0, after), ends | hit)
        return Flow(cash, (hit, after), ends)

    right = inner.right
    if right is not None:
        amount = right.amount
        right = right._replace(
            rows=places[right.rows],
            amount=lambda date, state, spot, _: amount(own(date)[0], state[1], spot, state[0] > 0),
        )
    return Description(dates, (0.0, inner.state), triggers, pay, right, lasts=inner.lasts)
