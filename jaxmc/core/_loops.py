"""Loops that reverse mode can differentiate in bounded memory."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from jaxmc.core._autodiff import closure_converted, is_moving
from jaxmc.core._inputs import Number, is_float

State = TypeVar("State")

_ROOM = 64
"""How many states of a loop are kept at a time. Earlier ones are computed again when the backward sweep needs them."""


def over_dates(step: Callable[[State, Any], tuple[State, Any]], state: State, dates: PyTree, **options: Any) -> Any:
    """`jax.lax.scan` along a path. Reverse mode keeps each date's state alone, and computes the rest again."""
    return jax.lax.scan(jax.checkpoint(step, prevent_cse=False), state, dates, **options)


def branch(index: Number, branches: Sequence[Callable[[], PyTree]]) -> PyTree:
    """`jax.lax.switch`. Reverse mode computes the branch again, or it would fill in what all the others keep."""
    if len(branches) == 1:
        return branches[0]()
    return jax.lax.switch(index, [jax.checkpoint(one, prevent_cse=False) for one in branches])


class Read(NamedTuple):
    """Turn t of a loop reads row `first + stride * t` of each array in `table`, or row 0 if that is below it."""

    table: PyTree
    first: Number = 0
    stride: Number = 1

    def row(self, turn: Array) -> Array:
        return jnp.maximum(self.first + self.stride * turn, 0)


class Turn(NamedTuple):
    """The `state` after a turn, and what is `written` into the loop's slots, at the index `slot`."""

    state: PyTree
    written: PyTree = None
    slot: Number = 0


def _at(table: PyTree, index: Number) -> PyTree:
    return jax.tree.map(lambda x: jax.lax.dynamic_index_in_dim(x, index, 0, False, allow_negative_indices=False), table)


def _put(table: PyTree, row: PyTree, index: Number) -> PyTree:
    put = functools.partial(jax.lax.dynamic_update_index_in_dim, index=index, axis=0, allow_negative_indices=False)
    return jax.tree.map(put, table, row)


def _floats(tree: PyTree) -> PyTree:
    return eqx.filter(tree, is_float)


class _Loop(NamedTuple):
    step: Callable[[Array, PyTree, list[PyTree]], Turn]
    reads: list[Read]
    first: Array
    state: PyTree
    slots: PyTree

    def run(self, unfinished: Callable[[Array, PyTree], Number], room: int = 0) -> tuple[Array, PyTree, PyTree, PyTree]:
        """The turn on which it ends, the state, the slots, and a tape of the states before the last `room` turns."""

        def one(carry: tuple[PyTree, ...]) -> tuple[PyTree, ...]:
            turn, state, slots, tape = carry
            after = self.step(turn, state, [_at(read.table, read.row(turn)) for read in self.reads])
            tape = _put(tape, state, jax.lax.rem(turn, jnp.int32(room))) if room else None
            return turn + 1, after.state, _put(slots, after.written, after.slot), tape

        tape = jax.tree.map(lambda x: jnp.zeros((room, *x.shape), x.dtype), self.state) if room else None
        return jax.lax.while_loop(lambda carry: unfinished(*carry[:2]), one, (self.first, self.state, self.slots, tape))

    def taken_back(self, moving: "_Loop", cotangents: "_Loop", turn: Array, state: PyTree) -> "_Loop":
        """The `cotangents` of what is `moving`, of the state and of the slots, from after a turn to before it."""
        rows = [read.row(turn) for read in self.reads]
        given, live = ([_at(read.table, row) for read, row in zip(x.reads, rows, strict=True)] for x in (self, moving))

        def moved(live: PyTree) -> tuple[PyTree, Number]:
            step, now, read = eqx.combine(live, (self.step, state, given))
            after = step(turn, now, read)
            return _floats((after.state, after.written)), after.slot

        _, pull, slot = jax.vjp(moved, (moving.step, _floats(state), live), has_aux=True)
        by_written = _at(cotangents.slots, slot)
        ((by_step, by_state, by_rows),) = pull((cotangents.state, by_written))
        by_tables = [
            total._replace(table=_put(total.table, jax.tree.map(jnp.add, _at(total.table, row), own), row))
            for total, own, row in zip(cotangents.reads, by_rows, rows, strict=True)
        ]
        # An earlier write to the same slot was lost.
        by_slots = _put(cotangents.slots, jax.tree.map(jnp.zeros_like, by_written), slot)
        return _Loop(jax.tree.map(jnp.add, cotangents.step, by_step), by_tables, moving.first, by_state, by_slots)


@functools.partial(jax.custom_vjp, nondiff_argnums=(0, 1))
def _reversible(most: int, room: int, given: _Loop, unfinished: Any) -> tuple[PyTree, PyTree]:
    return given.run(unfinished)[1:3]


def _forwards(most: int, room: int, *marked: PyTree) -> tuple[PyTree, PyTree]:
    given, unfinished = jax.tree.map(lambda x: x.value, marked)
    stop, state, slots, tape = given.run(unfinished, room)
    moving = jax.tree.map(lambda x: x.value if x.perturbed and is_float(x.value) else None, marked[0])
    return (state, slots), (given, moving, stop, tape)


def _backwards(most: int, room: int, kept: PyTree, cotangents: PyTree) -> tuple[_Loop, None]:
    given, moving, stop, tape = kept

    def over_tape(stop: Array, totals: _Loop, tape: PyTree) -> tuple[Array, _Loop, PyTree]:
        start = jnp.maximum(stop - room, given.first)

        def one(count: Array, totals: _Loop) -> _Loop:
            turn = stop - 1 - count
            return given.taken_back(moving, totals, turn, _at(tape, jax.lax.rem(turn, jnp.int32(room))))

        totals = jax.lax.fori_loop(jnp.int32(0), stop - start, one, totals)
        if most > room:
            again = functools.partial(given.run, lambda turn, _: turn < start, room)
            tape = jax.lax.cond(start > given.first, lambda: again()[3], lambda: tape)
        return start, totals, tape

    state, slots = jax.tree.map(lambda x: x if is_moving(x) else jnp.zeros(x.shape, x.dtype), _floats(cotangents))
    carry = stop, jax.tree.map(jnp.zeros_like, moving)._replace(state=state, slots=slots), tape
    if most > room:
        return jax.lax.while_loop(lambda now: now[0] > given.first, lambda now: over_tape(*now), carry)[1], None
    return over_tape(*carry)[1], None


_reversible.defvjp(_forwards, _backwards, symbolic_zeros=True)


def loop(
    unfinished: Callable[[Array, State], Number],
    step: Callable[[Array, State, list[PyTree]], Turn],
    state: State,
    most: int,
    backwards: bool,
    *,
    first: Number = 0,
    reads: Sequence[Read] = (),
    slots: PyTree = None,
    room: int = _ROOM,
) -> tuple[State, PyTree]:
    """The state and the `slots`, after `step(turn, state, rows)` has run from the `first` turn for as long as it is
    `unfinished(turn, state)`. It must be done by turn `most`.

    JAX can take a loop of unknown length through forward mode only. One that is to go `backwards` has reverse mode
    instead: it keeps the states of `room` turns at a time, and goes back over the pullback of its one step.
    """
    reads = [Read(read.table, *(jnp.asarray(x, jnp.int32) for x in read[1:])) for read in reads]
    given = _Loop(step, reads, jnp.asarray(first, jnp.int32), jax.tree.map(_strong, state), slots)
    if not backwards:
        return given.run(unfinished)[1:3]
    rows = jax.eval_shape(lambda: [_at(read.table, 0) for read in reads])
    given = given._replace(step=closure_converted(step, given.first, given.state, rows))
    return _reversible(most, min(max(most, 1), room), given, closure_converted(unfinished, given.first, given.state))


def _strong(value: Number) -> Array:
    return jnp.asarray(value, jnp.result_type(value))


def repeat(count: Number, step: Callable[[Array, State], State], state: State, most: int, backwards: bool) -> State:
    """`jax.lax.fori_loop` from zero to a traced `count`, which is at most `most`."""
    return loop(lambda turn, _: turn < count, lambda turn, now, _: Turn(step(turn, now)), state, most, backwards)[0]
