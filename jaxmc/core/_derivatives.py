"""Which derivative is being asked for, and the one gate that every derivative passes."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from jaxmc.core._autodiff import is_moving, precisely
from jaxmc.core._batches import in_chunks
from jaxmc.core._errors import InputError
from jaxmc.core._inputs import Checked, is_traced, swapped

Moves: TypeAlias = tuple[tuple[int, ...], ...]
"""For each time that a function is differentiated, innermost first, the places of the leaves that move."""


class Input(NamedTuple):
    """A leaf, by the fields that lead to it. It is `declared` if each object on the way lists its field as safe."""

    fields: tuple[str, ...]
    declared: bool = True

    def is_under(self, name: str) -> bool:
        """Whether the fields hold `name`, which may be several in a row, as in "model.vol"."""
        return f".{name}." in f".{'.'.join(self.fields)}."


def inputs_of(tree: PyTree, *fields: str, declared: bool = True) -> list[Input]:
    """One for each leaf of `tree`."""
    if not isinstance(tree, Checked) and not hasattr(tree, "_fields"):
        nodes = jax.tree.leaves(tree, lambda node: isinstance(node, Checked))
        found = (inputs_of(x, *fields, declared=declared) if isinstance(x, Checked) else None for x in nodes)
        return [one for several in found for one in ([Input(fields, declared)] if several is None else several)]
    children = jax.tree.leaves_with_path(tree, lambda node: node is not tree)
    return [
        one
        for (key,), child in children
        for safe in [not isinstance(tree, Checked) or tree._declares(key.name)]
        for one in inputs_of(child, *fields, key.name, declared=declared and safe)
    ]


class Derivative(NamedTuple):
    """For each time that a function is differentiated, innermost first, the inputs that move."""

    by: tuple[tuple[Input, ...], ...] = ()

    @staticmethod
    def along(*names: str) -> "Derivative":
        """Once by each input, named as in "model.spot"."""
        return Derivative(tuple((Input(tuple(name.split("."))),) for name in names))

    @property
    def order(self) -> int:
        return len(self.by)

    def times_by(self, *names: str) -> int:
        """In how many of the differentiations an input moves that lies under one of `names`."""
        return sum(any(one.is_under(name) for one in inputs for name in names) for inputs in self.by)


def with_jacobians(function: Callable[[PyTree], PyTree], moves: Moves) -> Callable[[PyTree], PyTree]:
    """For each differentiation, the function becomes one that gives its Jacobian, by forward mode, and its result."""
    if not moves:
        return function
    inner, live = with_jacobians(function, moves[:-1]), moves[-1]

    def outer(tree: PyTree) -> tuple[PyTree, PyTree]:
        leaves, structure = jax.tree.flatten(tree)

        def of_live(*moving: Array) -> tuple[PyTree, PyTree]:
            return (inner(jax.tree.unflatten(structure, swapped(leaves, live, moving))),) * 2

        return jax.jacfwd(of_live, tuple(range(len(live))), has_aux=True)(*(leaves[place] for place in live))

    return outer


@jax.jit
@precisely
def _pushed(jacobian: list[tuple[Array, ...]], tangents: list[Array]) -> list[Any]:
    """Outside `jit`, JAX's own work on each of these products would take as long as a small price."""
    return [
        sum(jnp.tensordot(column, x.astype(column.dtype), x.ndim) for column, x in zip(row, tangents, strict=True))
        for row in jacobian
    ]


def gated(
    evaluate: Callable[[Any, Moves], PyTree],
    objection: Callable[[Any, Derivative], str | None],
    tree: PyTree,
    room: int | None = None,
    moves: Moves = (),
) -> PyTree:
    """`evaluate(tree, ())`, whose derivatives come from `evaluate(tree, moves)` unless there is an `objection`.

    That gives whole Jacobians, as `with_jacobians` does, so the mode in which they are taken is its own choice and not
    the caller's. The rule outlives the trace, so neither function may close over traced values. Under `vmap`,
    a batch runs in chunks that fit in `room` bytes, if that is given.
    """
    if not is_traced(tree):
        return evaluate(tree, moves)
    leaves, structure = jax.tree.flatten(tree)

    def rule(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[PyTree, PyTree]:
        given = jax.tree.unflatten(structure, primals)
        live, inputs = tuple(place for place, tangent in enumerate(tangents) if is_moving(tangent)), inputs_of(given)
        asked = Derivative(tuple(tuple(inputs[place] for place in places) for places in (*moves, live)))
        if (reason := objection(given, asked)) is not None:
            raise InputError(reason)

        jacobian, result = gated(evaluate, objection, given, room, (*moves, live))
        outputs: Any = jax.tree.structure(result)
        return result, outputs.unflatten(_pushed(outputs.flatten_up_to(jacobian), [tangents[place] for place in live]))

    def flat(leaves: list[Array]) -> PyTree:
        return evaluate(jax.tree.unflatten(structure, leaves), moves)

    bounded = flat if room is None else in_chunks(flat, room)
    function = jax.custom_jvp(lambda *leaves: bounded(list(leaves)))
    function.defjvp(rule, symbolic_zeros=True)
    return function(*leaves)


def without_derivatives(
    function: Callable[[Any], PyTree], tree: PyTree, reason: str, room: int | None = None
) -> PyTree:
    """`function(tree)`. Differentiating it raises `InputError`."""
    return gated(lambda tree, _: function(tree), lambda *_: reason, tree, room)
