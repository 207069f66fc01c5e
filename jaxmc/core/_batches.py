"""Maps that take as many entries side by side as memory allows."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_batching import custom_vmap
from jax.extend import core
from jaxtyping import PyTree

from jaxmc.core._inputs import padded
from jaxmc.core._programs import runs_now

_FEWEST_LANES = 64
"""If fewer fit, each entry is work enough for a call of its own. A concrete batch then needs no new program."""


def _bytes(variable: Any) -> int:
    aval = variable.aval
    return math.prod(aval.shape) * aval.dtype.itemsize if hasattr(aval, "dtype") else 0


def footprint(jaxpr: Any) -> int:
    """The most bytes of results that are live at once, if nothing is fused. XLA's need is seldom above it."""
    live, peak = {x for x in jaxpr.outvars if isinstance(x, core.Var)}, 0
    made = {x for equation in jaxpr.eqns for x in equation.outvars}
    size = sum(map(_bytes, live & made))
    for equation in reversed(jaxpr.eqns):
        if live.isdisjoint(equation.outvars):
            continue
        read = {x for x in equation.invars if isinstance(x, core.Var) and x in made} - live
        size += sum(map(_bytes, read))
        peak = max(peak, size + max(map(footprint, core.jaxprs_in_params(equation.params)), default=0))
        size -= sum(map(_bytes, live.intersection(equation.outvars)))
        live.difference_update(equation.outvars)
        live.update(read)
    return peak


def lanes_within(room: int, jaxpr: Any) -> int:
    """How many runs of a jaxpr fit side by side in so many bytes: a power of two, and at least one."""
    return 1 << max((room // max(footprint(jaxpr), 1)).bit_length() - 1, 0)


def mapped(function: Callable[[PyTree], PyTree], rows: PyTree, lanes: int) -> PyTree:
    """`jax.lax.map`, for at most so many rows at a time. The last row fills the last turn."""
    count = len(jax.tree.leaves(rows)[0])
    if lanes == 1:
        return jax.lax.map(function, rows)
    if lanes >= count:
        return jax.vmap(function)(rows)
    lanes = -(-count // (turns := -(-count // lanes)))
    by_turn = jax.tree.map(lambda x: padded(jnp.asarray(x), turns * lanes).reshape(turns, lanes, *x.shape[1:]), rows)
    return jax.tree.map(
        lambda x: x.reshape(turns * lanes, *x.shape[2:])[:count], jax.lax.map(jax.vmap(function), by_turn)
    )


def in_chunks(function: Callable[[list[Any]], PyTree], room: int) -> Callable[[list[Any]], PyTree]:
    """A function of a list of arrays that, under `vmap`, takes as many of the batch at a time as fit in `room` bytes.

    It must not be differentiated.
    """

    def rule(count: int, batched: list[list[bool]], leaves: list[Any]) -> tuple[PyTree, PyTree]:
        places = [at for at, own in enumerate(batched[0]) if own]

        def one(leaves: list[Any], row: dict[int, Any]) -> PyTree:
            return function([row.get(at, leaf) for at, leaf in enumerate(leaves)])

        def whole(leaves: list[Any]) -> PyTree:
            return mapped(functools.partial(one, leaves), {at: leaves[at] for at in places}, lanes)

        example = {at: jax.ShapeDtypeStruct(leaves[at].shape[1:], leaves[at].dtype) for at in places}
        lanes = lanes_within(room, jax.make_jaxpr(one)(leaves, example).jaxpr)
        if lanes < min(count, _FEWEST_LANES) and runs_now(leaves):
            rows = [one(leaves, {at: leaves[at][row] for at in places}) for row in range(count)]
            found = jax.tree.map(lambda *x: jnp.asarray(np.stack(x)), *rows)
        else:
            found = in_chunks(whole, room)(leaves)
        return found, jax.tree.map(lambda _: True, found)

    chunked = custom_vmap(function)
    chunked.def_vmap(rule)
    return chunked
