"""Loops that reverse mode can differentiate in bounded memory."""

import contextlib
import contextvars
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from jaxmc.core._autodiff import is_moving
from jaxmc.core._inputs import Number
from jaxmc.core._stages import closed, is_float

State = TypeVar("State")

_ROOM = 64
"""How many states of a loop are kept at a time. Earlier ones are computed again when the backward sweep needs them."""

_backwards = contextvars.ContextVar("backwards", default=False)


@contextlib.contextmanager
def for_reverse_mode(backwards: bool = True) -> Iterator[None]:
    """Loops that are traced in this context have reverse-mode derivatives, in the place of forward-mode ones."""
    token = _backwards.set(backwards)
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


def branch(index: Number, branches: Sequence[Callable[[], PyTree]]) -> PyTree:
    """`jax.lax.switch`. Reverse mode computes the branch again, or it would fill in what all the others keep."""
    if len(branches) == 1:
        return branches[0]()
    return jax.lax.switch(index, [jax.checkpoint(x, prevent_cse=False) if _backwards.get() else x for x in branches])


class Rows(NamedTuple):
    """Turn t of a loop reads row `first + stride * t` of each array in `table`, or row 0 if that is below it."""

    table: PyTree
    first: Number = 0
    stride: Number = 1


def _at(table: PyTree, index: Number) -> PyTree:
    return jax.tree.map(lambda x: jax.lax.dynamic_index_in_dim(x, index, 0, False, allow_negative_indices=False), table)


def _put(table: PyTree, row: PyTree, index: Number) -> PyTree:
    put = functools.partial(jax.lax.dynamic_update_index_in_dim, index=index, axis=0, allow_negative_indices=False)
    return jax.tree.map(put, table, row)


def over_rows(
    step: Callable[[Array, State, list[PyTree]], tuple[State, Number, PyTree]],
    state: State,
    reads: Sequence[Rows],
    turns: tuple[Number, Number],
    capacity: int,
    slots: PyTree = None,
) -> tuple[State, PyTree]:
    """A scan whose range of `turns`, within `capacity`, is known at run time only.

    `step(turn, state, rows)` gives the next state, an index, and what to write into the `slots` there. Reverse mode
    keeps each turn's state, and goes back over the pullback of that one step.
    """
    bounds = jax.tree.map(lambda x: jnp.asarray(x, jnp.int32), (turns, [read[1:] for read in reads]))
    tables, state = [read.table for read in reads], jax.tree.map(jnp.asarray, state)

    def places(bounds: PyTree, turn: Array) -> list[Array]:
        return [jnp.maximum(first + stride * turn, 0) for first, stride in bounds[1]]

    def run(body: Callable[..., PyTree], bounds: PyTree, tables: PyTree, *carry: PyTree) -> tuple[PyTree, ...]:
        def one(turn: Array, carry: tuple[PyTree, ...]) -> tuple[PyTree, ...]:
            now, slots, tape = carry
            after, slot, written = body((turn, now, list(map(_at, tables, places(bounds, turn)))))
            return after, _put(slots, written, slot), tape if tape is None else _put(tape, now, turn)

        return jax.lax.fori_loop(bounds[0][0], bounds[0][1], one, carry)

    if not _backwards.get():
        return run(lambda given: step(*given), bounds, tables, state, slots, None)[:2]
    example = jnp.int32(0), state, jax.eval_shape(lambda: [_at(table, 0) for table in tables])
    body, arrays = closed(lambda given: step(*given), example)

    def plain(bounds: PyTree, arrays: list[Array], tables: PyTree, state: State, slots: PyTree) -> PyTree:
        return run(functools.partial(body, arrays), bounds, tables, state, slots, None)[:2]

    def forwards(*marked: PyTree) -> tuple[PyTree, PyTree]:
        bounds, arrays, tables, state, slots = jax.tree.map(lambda x: x.value, marked)
        empty = jax.tree.map(lambda x: jnp.zeros((capacity, *x.shape), x.dtype), state)
        *found, tape = run(functools.partial(body, arrays), bounds, tables, state, slots, empty)
        moving = jax.tree.map(lambda x: x.value if x.perturbed and is_float(x.value) else None, marked[1:3])
        return tuple(found), (bounds, arrays, tables, moving, tape)

    def backwards(kept: PyTree, cotangents: PyTree) -> PyTree:
        bounds, arrays, tables, moving, tape = kept
        first, stop = bounds[0]

        def one(count: Array, carry: tuple[PyTree, ...]) -> tuple[PyTree, ...]:
            (by_arrays, by_tables, by_state, by_slots), turn = carry, first + stop - 1 - count
            rows, now = places(bounds, turn), _at(tape, turn)
            given = arrays, now, list(map(_at, tables, rows))

            def moved(live: PyTree) -> tuple[PyTree, Array]:
                arrays, now, read = _filled(live, given)
                after, slot, written = body(arrays, (turn, now, read))
                return _floats((after, written)), slot

            live = moving[0], _floats(now), list(map(_at, moving[1], rows))
            _, pull, slot = jax.vjp(moved, live, has_aux=True)
            ((more, by_state, by_rows),) = pull((by_state, by_written := _at(by_slots, slot)))
            by_tables = [
                _put(total, jax.tree.map(jnp.add, _at(total, row), own), row)
                for total, own, row in zip(by_tables, by_rows, rows, strict=True)
            ]
            # An earlier write to the same slot was lost.
            by_slots = _put(by_slots, jax.tree.map(jnp.zeros_like, by_written), slot)
            return jax.tree.map(jnp.add, by_arrays, more), by_tables, by_state, by_slots

        last = jax.tree.map(lambda x: x if is_moving(x) else jnp.zeros(x.shape, x.dtype), _floats(cotangents))
        return None, *jax.lax.fori_loop(first, stop, one, (*jax.tree.map(jnp.zeros_like, moving), *last))

    reversible = jax.custom_vjp(plain)
    reversible.defvjp(forwards, backwards, symbolic_zeros=True)
    return reversible(bounds, arrays, tables, state, slots)
