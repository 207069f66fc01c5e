"""Loops that reverse mode can differentiate in bounded memory."""

import contextlib
import contextvars
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from jaxmc.core._inputs import Number
from jaxmc.core._stages import closed, is_float

State = TypeVar("State")

_ROOM = 64
"""How many states of a loop are kept at a time. Earlier ones are computed again when the backward sweep needs them."""

_backwards = contextvars.ContextVar("backwards", default=False)


@contextlib.contextmanager
def for_reverse_mode() -> Iterator[None]:
    """Loops that are traced in this context have reverse-mode derivatives, in the place of forward-mode ones."""
    token = _backwards.set(True)
    try:
        yield
    finally:
        _backwards.reset(token)


def _floats(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: leaf if is_float(leaf) else None, tree)


def _filled(floats: PyTree, tree: PyTree) -> PyTree:
    return jax.tree.map(lambda new, old: old if new is None else new, floats, tree, is_leaf=lambda node: node is None)


def loop(unfinished: Callable[[State], Number], advance: Callable[[State], State], state: State, most: int) -> State:
    """`jax.lax.while_loop`, for a loop that is known to end within `most` turns."""
    if not _backwards.get():
        return jax.lax.while_loop(unfinished, advance, state)
    room, state = min(max(most, 1), _ROOM), jax.tree.map(jnp.asarray, state)
    (goes_on, limits), (step, arrays) = closed(unfinished, state), closed(advance, state)

    def recorded(arrays: list[Array], start: State, goes: Callable[[Array, State], Number]) -> tuple[Any, ...]:
        def one(carry: tuple[Any, ...]) -> tuple[Any, ...]:
            turn, now, tape = carry
            return turn + 1, step(arrays, now), jax.tree.map(lambda rows, x: rows.at[turn % room].set(x), tape, now)

        empty = jax.tree.map(lambda x: jnp.zeros((room, *x.shape), x.dtype), start)
        return jax.lax.while_loop(lambda carry: goes(*carry[:2]), one, (jnp.int32(0), start, empty))

    def forwards(limits: list[Array], arrays: list[Array], start: State) -> tuple[State, tuple[Any, ...]]:
        turns, end, tape = recorded(arrays, start, lambda _, now: goes_on(limits, now))
        return end, (arrays, start, turns, tape)

    def backwards(kept: tuple[Any, ...], cotangent: PyTree) -> tuple[PyTree, ...]:
        arrays, start, turns, tape = kept

        def one(carry: tuple[Any, ...], tape: PyTree) -> tuple[Any, ...]:
            turn, by_arrays, by_state = carry
            given = arrays, jax.tree.map(lambda rows: rows[(turn - 1) % room], tape)
            more, by_state = jax.vjp(lambda x: _floats(step(*_filled(x, given))), _floats(given))[1](by_state)[0]
            return turn - 1, jax.tree.map(jnp.add, by_arrays, more), by_state

        def one_tape(both: tuple[Any, ...]) -> tuple[Any, ...]:
            carry, tape = both
            first = jnp.maximum(carry[0] - room, 0)
            carry = jax.lax.while_loop(lambda now: now[0] > first, lambda now: one(now, tape), carry)
            if most > room:
                again = lambda: recorded(arrays, start, lambda turn, _: turn < first)[2]  # noqa: E731
                tape = jax.lax.cond(first > 0, again, lambda: tape)
            return carry, tape

        carry = turns, jax.tree.map(jnp.zeros_like, _floats(arrays)), _floats(cotangent)
        return None, *jax.lax.while_loop(lambda both: both[0][0] > 0, one_tape, (carry, tape))[0][1:]

    reversible = jax.custom_vjp(lambda *arguments: forwards(*arguments)[0])
    reversible.defvjp(forwards, backwards)
    return reversible(limits, arrays, state)


def repeat(count: Number, advance: Callable[[Array, State], State], state: State, most: int) -> State:
    """`jax.lax.fori_loop` from zero to a traced `count`, which is at most `most`."""
    start = jnp.int32(0), state
    return loop(lambda now: now[0] < count, lambda now: (now[0] + 1, advance(*now)), start, most)[1]


def over_dates(step: Callable[[State, Any], tuple[State, Any]], state: State, dates: PyTree, **options: Any) -> Any:
    """`jax.lax.scan` along a path. Reverse mode keeps each date's state alone, and computes the rest again."""
    return jax.lax.scan(jax.checkpoint(step, prevent_cse=False) if _backwards.get() else step, state, dates, **options)
