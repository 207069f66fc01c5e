"""Tools for estimators whose derivatives are right."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxmc.core._errors import InputError
from jaxmc.core._inputs import Number, is_traced

frozen = jax.lax.stop_gradient


@jax.custom_jvp
def movement(value: Number) -> jax.Array:
    """Exactly zero, with the derivatives of `value`. A fused multiply-add can spoil `value - frozen(value)`."""
    return jnp.zeros_like(value)


movement.defjvp(lambda primals, tangents: (movement(*primals), tangents[0]))


def held(value: Number, firmly: Number) -> jax.Array:
    """`value`, frozen where `firmly` is one and untouched where it is zero."""
    return value - firmly * movement(value)


def at_least(value: Number, floor: Number) -> jax.Array:
    """`max(value, floor)` with the derivatives of `value`."""
    return frozen(jnp.maximum(value, floor)) + movement(value)


def safe_sqrt(value: Number) -> jax.Array:
    """The square root, with derivative zero instead of infinity at zero."""
    empty = value <= 0
    return jnp.where(empty, 0.0, jnp.sqrt(jnp.where(empty, 1.0, value)))


def undefined(where: jax.Array, argument: Number, order: int) -> jax.Array:
    """Zero, but with NaN for its derivatives by `argument` from this order on, wherever `where` is one."""
    if order == 0:
        return jnp.where(where > 0, jnp.nan, 0.0)

    def rule(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[jax.Array, jax.Array]:
        return zero(*primals), undefined(primals[0], primals[1], order - 1) * jnp.sum(tangents[1])

    zero = jax.custom_jvp(lambda where, argument: jnp.zeros_like(where))
    zero.defjvp(rule)
    return zero(where, argument)


def is_moving(tangent: Any) -> bool:
    return not isinstance(tangent, SymbolicZero) and tangent.dtype != jax.dtypes.float0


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


def underived(value: jax.Array, inputs: Any, reason: str) -> jax.Array:
    """`value`, without derivatives by `inputs`. Other results of the same computation keep theirs.

    Plain `jax.grad` of it raises `InputError`. Under `jit`, and in forward mode, its derivative is NaN.
    """

    def rule(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[jax.Array, Any]:
        refused = [_refusal.bind(x, reason=reason).sum() for x in tangents[1:] if is_moving(x)]
        return same(*primals), sum(refused, jnp.zeros_like(primals[0])) if refused else tangents[0]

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


class Derivative(NamedTuple):
    """For each time that a function is differentiated, the paths of the leaves that move, such as ".model.spot"."""

    by: tuple[tuple[str, ...], ...] = ()

    @property
    def order(self) -> int:
        return len(self.by)

    def times_by(self, *parts: str) -> int:
        """In how many of the differentiations a leaf moves whose path holds one of `parts`."""
        return sum(any(part in path for path in paths for part in parts) for paths in self.by)


def forward_only(function: Callable[..., Any], permit: Callable[..., None]) -> Callable[..., Any]:
    """`function`, with every derivative taken in forward mode, also under `jax.grad`. Its outputs must be floats.

    A price has few inputs and long loops of unknown length. Forward mode differentiates such loops in constant memory,
    where reverse mode cannot differentiate them at all. `permit` is shown each derivative that is asked for, and the
    arguments, and may raise. The rule outlives the trace, so neither function may close over traced values.
    """
    return lambda *arguments: _forward_only(function, permit, arguments, None, ())


def _unflattened(permit: Callable[..., None], structure: Any, derivative: Derivative, leaves: Any) -> None:
    permit(derivative, *jax.tree.unflatten(structure, leaves))


def _forward_only(
    function: Callable[..., Any], permit: Any, arguments: Any, names: Any, earlier: tuple[tuple[str, ...], ...]
) -> Any:
    entries, structure = jax.tree.flatten_with_path(arguments)
    if names is None:
        permit = functools.partial(_unflattened, permit, structure)
    names = names or [jax.tree_util.keystr(path) for path, _ in entries]

    @precisely
    def flat(*leaves: Any) -> Any:
        return function(*jax.tree.unflatten(structure, leaves))

    def rule(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
        live = [index for index, tangent in enumerate(tangents) if is_moving(tangent)]
        so_far = (*earlier, tuple(names[index] for index in live))
        permit(Derivative(so_far), primals)

        def with_jacobian(*leaves: Any) -> tuple[Any, Any]:
            def of_live(*moving: Any) -> tuple[Any, Any]:
                swapped = dict(zip(live, moving, strict=True))
                result = flat(*(swapped.get(index, leaf) for index, leaf in enumerate(leaves)))
                return result, result

            return jax.jacfwd(of_live, tuple(range(len(live))), has_aux=True)(*(leaves[index] for index in live))

        @precisely
        def pushed(_: jax.Array, columns: tuple[jax.Array, ...]) -> Any:
            pairs = zip(columns, (tangents[index] for index in live), strict=True)
            return sum(jnp.tensordot(column, tangent, jnp.ndim(tangent)) for column, tangent in pairs)

        jacobian, result = _forward_only(with_jacobian, permit, primals, names, so_far)
        return result, jax.tree.map(pushed, result, jacobian)

    differentiable = jax.custom_jvp(flat)
    differentiable.defjvp(rule, symbolic_zeros=True)
    return differentiable(*(leaf for _, leaf in entries))
