"""Splits a computation into what all blocks share and what each block adds, by following the data.

A method writes both in one function, and the preparation's results that its sampler reads become a list of arrays.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.extend import core
from jaxtyping import Array, PyTree

from jaxmc.core._inputs import is_float

_RESHAPES = ("broadcast_in_dim", "convert_element_type", "reshape", "squeeze")
"""These are repeated where they are used, since the compiler makes them free there."""


def _variables(atoms: Sequence[Any]) -> list[core.Var]:
    return [atom for atom in atoms if isinstance(atom, core.Var)]


def _reached(equations: Sequence[Any], start: Sequence[core.Var], follows: Callable[[Any], bool] = bool) -> set[Any]:
    found = set(start)
    for equation in equations:
        if follows(equation) and not found.isdisjoint(_variables(equation.invars)):
            found.update(equation.outvars)
    return found


def _part(
    whole: Any, inputs: Sequence[core.Var], outputs: Sequence[Any], shown: set[int]
) -> Callable[..., list[Array]]:
    """The function from `inputs` to `outputs`, with only the equations between them and those whose `id` is `shown`."""
    needed, given, kept = set(_variables(outputs)), set(inputs), []
    for equation in reversed(whole.jaxpr.eqns):
        if id(equation) in shown or not needed.isdisjoint(set(equation.outvars) - given):
            kept.append(equation)
            needed.update(_variables(equation.invars))
    constants = {name: value for name, value in zip(whole.jaxpr.constvars, whole.consts, strict=True) if name in needed}
    names = whole.jaxpr.debug_info._replace(arg_names=None, result_paths=None)
    effects = {effect for equation in kept for effect in equation.effects}
    jaxpr = core.Jaxpr([], [*constants, *inputs], list(outputs), kept[::-1], effects, names)
    run = core.jaxpr_as_fun(core.ClosedJaxpr(jaxpr, []))
    return lambda *arguments: [jnp.asarray(x) for x in run(*constants.values(), *arguments)]


class Stages(NamedTuple):
    """`prepare(*leaves)` gives the prepared values and the fixed result; `sample(values, *indices)` the varying one.

    `active(moving)` says which of the values have derivatives when those leaves move.
    """

    prepare: Callable[..., tuple[list[Array], PyTree]]
    sample: Callable[..., PyTree]
    active: Callable[[Sequence[int]], list[int]]
    values: list[jax.ShapeDtypeStruct]
    varying: PyTree[jax.ShapeDtypeStruct]


def in_stages(function: Callable[..., tuple[PyTree, PyTree]], leaves: Sequence[Any], indices: int = 1) -> Stages:
    """`function(leaves, *indices)` returns a result that does not depend on the integer indices, and one that does."""
    whole, (fixed, varying) = jax.make_jaxpr(function, return_shape=True)(
        list(leaves), *[jax.ShapeDtypeStruct((), jnp.int32)] * indices
    )
    jaxpr, count = whole.jaxpr, len(jax.tree.leaves(fixed))
    inputs, counters = jaxpr.invars[: len(leaves)], jaxpr.invars[len(leaves) :]
    by_block = _reached(jaxpr.eqns, counters)
    shared = _reached(jaxpr.eqns, inputs) - by_block
    # A print goes with the stage that works out what it shows.
    prints = [equation for equation in jaxpr.eqns if equation.effects]
    late = {id(equation) for equation in prints if not by_block.isdisjoint(_variables(equation.invars))}
    needed = dict.fromkeys(_variables(jaxpr.outvars[count:]))
    for equation in reversed(jaxpr.eqns):
        if equation.primitive.name in _RESHAPES:
            shared.difference_update(equation.outvars)
        if id(equation) in late or any(name in needed and name not in shared for name in equation.outvars):
            needed.update(dict.fromkeys(_variables(equation.invars)))
    values = [name for name in needed if name in shared]
    first = _part(whole, inputs, [*values, *jaxpr.outvars[:count]], set(map(id, prints)) - late)
    second = _part(whole, [*values, *counters], jaxpr.outvars[count:], late)

    def prepare(*leaves: Array) -> tuple[list[Array], PyTree]:
        found = first(*leaves)
        return found[: len(values)], jax.tree.unflatten(jax.tree.structure(fixed), found[len(values) :])

    def sample(values: Sequence[Array], *indices: Array) -> PyTree:
        return jax.tree.unflatten(jax.tree.structure(varying), second(*values, *indices))

    def active(moving: Sequence[int]) -> list[int]:
        moved = _reached(jaxpr.eqns, [inputs[at] for at in moving], lambda x: x.primitive.name != "stop_gradient")
        return [at for at, name in enumerate(values) if name in moved and is_float(name.aval)]

    types: list[Any] = [name.aval for name in values]
    shapes = [jax.ShapeDtypeStruct(x.shape, x.dtype, weak_type=x.weak_type) for x in types]
    return Stages(prepare, sample, active, shapes, varying)
