"""Lets a user's function pass through `vmap` and forward mode when JAX's own rules would not.

A `custom_vjp` has no forward mode, a callback has no derivative and may have no batching rule, and `vmap` repeats a
`jax.debug.print` in the program for every path.
"""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_batching import sequential_vmap
from jax.extend import core

from jaxmc.core._autodiff import in_a_row, is_moving, refused, tangent_of
from jaxmc.core._derivatives import without_derivatives
from jaxmc.core._errors import InputError
from jaxmc.core._inputs import is_float, is_traced, swapped

Flat: TypeAlias = Callable[..., list[jax.Array]]
"""A function from arrays to a list of arrays."""

_BACKWARDS_ONLY = ("custom_vjp_call", "custom_lin")


def equations_in(jaxpr: Any) -> Iterator[Any]:
    """At every depth."""
    for equation in jaxpr.eqns:
        yield equation
        for inner in core.jaxprs_in_params(equation.params):
            yield from equations_in(inner)


def _goes_one_by_one(equation: Any) -> bool:
    unbatched = equation.primitive.name == "pure_callback" and equation.params["vmap_method"] is None
    return unbatched or bool(equation.effects)


def needs_guard(jaxpr: Any) -> bool:
    return any(x.effects or x.primitive.name in ("pure_callback", *_BACKWARDS_ONLY) for x in equations_in(jaxpr))


@functools.cache
def _harmless_effects() -> frozenset[Any]:
    return frozenset(jax.make_jaxpr(lambda: jax.debug.print(""))().effects)


def _is_harmless(jaxpr: Any) -> bool:
    return _harmless_effects().issuperset(jaxpr.effects)


def require_no_side_effects(name: str, jaxpr: Any) -> None:
    if not _is_harmless(jaxpr):
        raise InputError(
            f"{name} has a side effect, such as an io_callback or an ordered print, but it runs in no fixed order and "
            "also at trial points; use jax.pure_callback, or jax.debug.callback without `ordered`"
        )


def _traced(function: Flat, like: Sequence[Any]) -> Any:
    """The jaxpr of a derivative, or `None` if JAX cannot take it."""
    try:
        closed = jax.make_jaxpr(function)(*(jax.ShapeDtypeStruct(x.shape, x.dtype) for x in like))
    except Exception:  # A rule may raise anything, and that matters only to whoever asks for its derivative.
        return None
    # JAX takes no derivative by what a rule closes over, and a program must not keep a tracer.
    return None if is_traced(closed.consts) or not _is_harmless(closed.jaxpr) else closed


def along_itself(closed: Any) -> Any:
    """The jaxpr of one derivative in forward mode, or `None`."""

    def derivative(*values: jax.Array) -> list[jax.Array]:
        tangents = [x if is_float(x) else np.zeros(x.shape, jax.dtypes.float0) for x in values]
        return list(filter(is_float, jax.tree.leaves(jax.jvp(core.jaxpr_as_fun(closed), values, tuple(tangents)))))

    return _traced(derivative, closed.in_avals)


def _is_forwards(closed: Any) -> bool:
    return closed is not None and not any(x.primitive.name == "custom_lin" for x in equations_in(closed.jaxpr))


def _jacobian(closed: Any, moving: Sequence[int], backwards: bool) -> Flat:
    """One matrix, from the inputs at the places `moving` to the results. A loop builds it, so no rule is batched."""

    def by_rows(linear: Callable[[jax.Array], jax.Array], like: jax.Array) -> jax.Array:
        return jax.lax.map(linear, jnp.eye(len(like), dtype=like.dtype))

    def slopes(*values: jax.Array) -> list[jax.Array]:
        moved = [values[at] for at in moving]

        def flat(row: jax.Array) -> jax.Array:
            parts = jnp.split(row, np.cumsum([x.size for x in moved])[:-1])
            given = (part.reshape(x.shape).astype(x.dtype) for part, x in zip(parts, moved, strict=True))
            return in_a_row(core.jaxpr_as_fun(closed)(*swapped(values, moving, given)))

        start = in_a_row(moved)
        if not backwards:
            return [by_rows(lambda unit: jax.jvp(flat, (start,), (unit,))[1], start).T]
        results, pull = jax.vjp(flat, start)
        return [by_rows(lambda unit: pull(unit)[0], results)]

    return slopes


def jacobian_of(closed: Any, moving: Sequence[int] | None = None) -> Any:
    """The jaxpr of the Jacobian, in whichever mode JAX can take it, or `None`. By default all the floats move."""
    moving = [at for at, x in enumerate(closed.in_avals) if is_float(x)] if moving is None else moving
    if (found := _traced(_jacobian(closed, moving, True), closed.in_avals)) is not None:
        return found
    return found if _is_forwards(found := _traced(_jacobian(closed, moving, False), closed.in_avals)) else None


def guarded(closed: Any, order: float, reason: str) -> Flat:
    """The jaxpr's function, for any transformation. Derivatives beyond `order` are refused for `reason`."""
    run: Any = core.jaxpr_as_fun(closed)
    if any(map(_goes_one_by_one, equations_in(closed.jaxpr))):
        run = sequential_vmap(lambda *values: core.jaxpr_as_fun(closed)(*values))

    def rule(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[list[jax.Array], list[jax.Array]]:
        results: Any = wrapped(*primals)
        moving = [at for at, x in enumerate(tangents) if is_moving(x)]
        change = in_a_row([tangents[at] for at in moving])
        if order and (slopes := jacobian_of(closed, moving)) is not None:
            changes = jnp.matmul(guarded(slopes, order - 1, reason)(*primals)[0], change, precision="highest")
        else:
            # The factor is one, and keeps all higher derivatives from being zero.
            factor = jnp.exp(tangent_of(in_a_row([primals[at] for at in moving]).sum()))
            changes = jnp.zeros_like(in_a_row(results)) + refused(factor * change, reason)
        parts = jnp.split(changes, np.cumsum([x.size for x in results])[:-1])
        return results, [part.reshape(x.shape).astype(x.dtype) for part, x in zip(parts, results, strict=True)]

    wrapped = jax.custom_jvp(lambda *values: run(*values))
    wrapped.defjvp(rule, symbolic_zeros=True)
    return wrapped


def require_plain(name: str, function: Callable[[], Any]) -> None:
    """For a user's code that runs as it stands, on whole blocks. Raises now, or when it is differentiated."""
    closed = jax.make_jaxpr(function)()
    require_no_side_effects(name, jaxpr := closed.jaxpr)
    if not needs_guard(jaxpr):
        return
    names = jaxpr.debug_info._replace(arg_names=None)
    opened = core.ClosedJaxpr(core.Jaxpr([], jaxpr.constvars, jaxpr.outvars, jaxpr.eqns, jaxpr.effects, names), [])
    if not _is_forwards(along_itself(opened)):
        reason = f"{name} has a custom_vjp or a callback, which forward mode cannot pass; give it a custom_jvp rule"
        without_derivatives(lambda same: same, closed.consts, reason)
