"""Tools for estimators whose derivatives are right."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import PyTree

from jaxmc.core._errors import InputError
from jaxmc.core._inputs import Number, is_traced, swapped
from jaxmc.core._platform import in_memory

frozen = jax.lax.stop_gradient


def frozen_if_traced(tree: PyTree) -> PyTree:
    """`frozen`, but concrete leaves stay as they are, even under `jit`."""
    return jax.tree.map(lambda leaf: frozen(leaf) if is_traced(leaf) else leaf, tree)


def _zero_like(value: Number) -> jax.Array:
    """Under `vmap`, the result of a custom rule must be batched if its derivative is. The compiler drops the choice."""
    return jnp.where(False, value, 0.0)


@jax.custom_jvp
def tangent_of(value: Number) -> jax.Array:
    """Exactly zero, with the derivatives of `value`. A fused multiply-add can spoil `value - frozen(value)`."""
    return _zero_like(value)


tangent_of.defjvp(lambda primals, tangents: (tangent_of(*primals), tangents[0]))


@functools.partial(jax.custom_jvp, nondiff_argnums=(2,))
def _after(value: Number, inputs: Number, orders: int) -> jax.Array:
    return jnp.asarray(value)


@_after.defjvp
def _after_jvp(orders: int, primals: tuple[Number, Number], _: Any) -> tuple[jax.Array, jax.Array]:
    value = jnp.asarray(primals[0]) if orders == 1 else _after(*primals, orders - 1)
    return value, jnp.zeros_like(value)


def moving_with(tree: PyTree) -> jax.Array:
    """Zero, with a derivative by every float in `tree`."""
    floats = (x for x in jax.tree.leaves(tree) if jnp.issubdtype(jnp.result_type(x), jnp.floating))
    return sum((jnp.sum(tangent_of(x)) for x in floats), jnp.zeros(()))


def later_tangent_of(value: Number, inputs: Number, always: Number, orders: int = 1) -> jax.Array:
    """The `tangent_of` of `value`, but frozen for the first `orders` differentiations unless it is `always`.

    `inputs` must move with everything that can be differentiated, so that each differentiation is noticed.
    """
    moved = tangent_of(value)
    later = _after(moved, inputs, orders)
    return (moved if always else later) if isinstance(always, bool) else jnp.where(always, moved, later)


def elementwise(function: Callable[[jax.Array, PyTree], jax.Array]) -> Callable[[jax.Array, PyTree], jax.Array]:
    """For `function(x, terms)` that treats each entry of `x` alone: its slope is worked out once for all directions."""

    def rule(primals: tuple[Any, Any], tangents: tuple[Any, Any]) -> tuple[jax.Array, jax.Array]:
        (x, terms), (leaves, structure), moves = primals, jax.tree.flatten(primals[1]), jax.tree.leaves(tangents[1])
        value = wrapped(x, terms)
        change = jnp.zeros_like(value)
        if is_moving(tangents[0]):
            slope = jax.jvp(lambda x: function(x, terms), (x,), (jnp.ones_like(x),))[1]
            change += in_memory(slope) * tangents[0]
        if moving := {at: move for at, move in enumerate(moves) if is_moving(move)}:

            def by_terms(moved: dict[int, Number]) -> jax.Array:
                return function(x, jax.tree.unflatten(structure, swapped(leaves, moved, moved.values())))

            change += jax.jvp(by_terms, ({at: leaves[at] for at in moving},), (moving,))[1]
        return value, change

    wrapped = jax.custom_jvp(lambda x, terms: function(x, terms) + _zero_like(x))
    wrapped.defjvp(rule, symbolic_zeros=True)
    return wrapped


def held(value: Number, holds: Number) -> jax.Array:
    """`value`, frozen where `holds` is one and untouched where it is zero."""
    return value - holds * tangent_of(value)


def at_least(value: Number, floor: Number) -> jax.Array:
    """`max(value, floor)` with the derivatives of `value`."""
    return frozen(jnp.maximum(value, floor)) + tangent_of(value)


def safe_sqrt(value: Number) -> jax.Array:
    """The square root, with derivative zero instead of infinity at zero."""
    empty = value <= 0
    return jnp.where(empty, 0.0, jnp.sqrt(jnp.where(empty, 1.0, value)))


@jax.custom_jvp
def inverse_root(value: Number) -> jax.Array:
    """One over the square root. XLA's own is a call on the CPU, which keeps a whole loop from vectorising."""
    return jnp.sqrt(1 / jnp.asarray(value))


@inverse_root.defjvp
def _inverse_root_jvp(primals: tuple[Number], tangents: tuple[Number]) -> tuple[jax.Array, jax.Array]:
    root = inverse_root(*primals)
    return root, -0.5 * root / primals[0] * tangents[0]


def undefined(where: jax.Array, argument: Number, order: int) -> jax.Array:
    """Zero, but with NaN for its derivatives by `argument` from this order on, wherever `where` is one."""
    if order == 0:
        return jnp.where(where > 0, jnp.nan, 0.0)

    def rule(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[jax.Array, jax.Array]:
        return zero(*primals), undefined(primals[0], primals[1], order - 1) * jnp.sum(tangents[1])

    zero = jax.custom_jvp(lambda where, argument: _zero_like(where + jnp.sum(argument)))
    zero.defjvp(rule)
    return zero(where, argument)


def is_moving(tangent: Any) -> bool:
    return not isinstance(tangent, SymbolicZero) and tangent.dtype != jax.dtypes.float0


def have_derivatives(values: Sequence[jax.Array]) -> list[bool]:
    """Which of them the innermost differentiation moves."""
    found = [False] * len(values)

    def rule(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
        found[:] = map(is_moving, tangents)
        return (), ()

    probe = jax.custom_jvp(lambda *_: ())
    probe.defjvp(rule, symbolic_zeros=True)
    probe(*values)
    return found


def closure_converted(function: Callable[..., PyTree], *example: PyTree) -> Callable[..., PyTree]:
    """`function` as a pytree, whose leaves are the traced arrays that it closes over."""
    arrays, rest = eqx.partition(eqx.filter_closure_convert(function, *example), is_traced)
    return jax.tree_util.Partial(lambda arrays, *given: eqx.combine(arrays, rest)(*given), arrays)


def _spoilt(tangent: jax.Array, *, reason: str) -> jax.Array:
    return jnp.where(tangent == 0, tangent, jnp.nan)


def _refuse_cotangent(cotangent: Any, _: Any, *, reason: str) -> list[Any]:
    if not is_traced(cotangent) and jnp.any(cotangent != 0):
        raise InputError(reason)
    return [_refusal.bind(cotangent, reason=reason)]


# A `custom_jvp` rule cannot tell whether its result is used, and a `custom_vjp` rule would forbid forward mode.
_refusal = Primitive("jaxmc_refused_derivative")
_refusal.def_impl(_spoilt)
_refusal.def_abstract_eval(lambda tangent, reason: tangent)
ad.deflinear2(_refusal, _refuse_cotangent)
batching.defvectorized(_refusal)
mlir.register_lowering(_refusal, mlir.lower_fun(_spoilt, multiple_results=False))


@jax.jit
def in_a_row(arrays: Sequence[Number]) -> jax.Array:
    """All their entries, as one vector of floats."""
    return jnp.concatenate([jnp.zeros(0), *(jnp.ravel(x).astype(float) for x in arrays)])


def refused(tangent: jax.Array, reason: str) -> jax.Array:
    """One number to stand for a derivative along `tangent` that is not known; see `underived`."""
    return _refusal.bind(tangent, reason=reason).sum()


def underived(value: jax.Array, inputs: Any, reason: str, allowed: int = 0) -> jax.Array:
    """`value`, without derivatives by more than `allowed` numbers among `inputs`.

    Other results of the same computation keep theirs. Plain `jax.grad` of it raises `InputError`. Under `jit`, and in
    forward mode, its derivative is NaN.
    """

    def rule(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[jax.Array, Any]:
        moving = list(filter(is_moving, tangents[1:]))
        if sum(x.size for x in moving) <= allowed:
            return same(*primals), tangents[0]
        return same(*primals), jnp.zeros_like(primals[0]) + refused(in_a_row(moving), reason)

    same = jax.custom_jvp(lambda value, *_: value)
    same.defjvp(rule, symbolic_zeros=True)
    return same(value, *filter(is_traced, jax.tree.leaves(inputs)))


def precisely(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function` with full precision in its matrix products, which a GPU would otherwise round to ten bits."""

    @functools.wraps(function)
    def precise(*arguments: Any, **options: Any) -> Any:
        with jax.default_matmul_precision("highest"):
            return function(*arguments, **options)

    return precise
