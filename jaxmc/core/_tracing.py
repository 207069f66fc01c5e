"""Turns a user's function into a pytree: its operations become static structure and its numbers become leaves.

`jit` would otherwise key on the function's identity. Then every new lambda would compile again, a changed global would
go unseen, and numbers that the function closes over could not be differentiated.
"""

import functools
import math
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from jaxmc.core._autodiff import frozen, is_moving, precisely
from jaxmc.core._discontinuities import is_smooth_if_positive, may_jump, may_kink, moves_a_jump
from jaxmc.core._errors import InputError
from jaxmc.core._guards import along_itself, equations_in, guarded, jacobian_of, needs_guard, require_no_side_effects
from jaxmc.core._inputs import Number, is_traced, known, replaced

_RULES = ("jvp_jaxpr_fun", "fwd_jaxpr_thunk", "bwd", "out_trees")
"""These parameters hold custom rules, which are new objects in every trace."""


def as_pytree(function: Callable[..., Any]) -> Callable[..., Any]:
    """Wraps a plain function so that the contract holding it can pass through `jit`, `vmap` and `grad`."""
    leaves = jax.tree.leaves(function)
    return jax.tree_util.Partial(function) if len(leaves) == 1 and leaves[0] is function else function


class _Identity:
    """Stands for an object that cannot be hashed."""

    def __init__(self, item: Any) -> None:
        self.item = item

    def __hash__(self) -> int:
        return id(self.item)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Identity) and self.item is other.item


def _fingerprint(item: Any) -> Hashable:
    """A value that is equal for two jaxprs, or two of their parameters, that compute the same thing."""
    if isinstance(item, core.Jaxpr | core.ClosedJaxpr):
        jaxpr: Any = getattr(item, "jaxpr", item)
        seen: dict[Any, int] = {}

        def atoms(variables: Any) -> Hashable:
            return tuple(
                _fingerprint(np.asarray(v.val))
                if isinstance(v, core.Literal)
                else (seen.setdefault(v, len(seen)), v.aval)
                for v in variables
            )

        inputs = atoms([*jaxpr.constvars, *jaxpr.invars])
        steps = tuple((e.primitive, atoms(e.invars), atoms(e.outvars), _fingerprint(e.params)) for e in jaxpr.eqns)
        constants = tuple(_fingerprint(np.asarray(constant)) for constant in getattr(item, "consts", ()))
        return inputs, steps, atoms(jaxpr.outvars), constants
    if isinstance(item, dict):
        return tuple((key, _fingerprint(value)) for key, value in sorted(item.items()) if key not in _RULES)
    if isinstance(item, tuple | list):
        return tuple(map(_fingerprint, item))
    if isinstance(item, np.ndarray):
        return item.shape, item.dtype.str, item.tobytes()
    return item if isinstance(item, Hashable) else _Identity(item)


def _two_derivatives(closed: Any, derivative_of: Callable[[Any], Any]) -> list[Any]:
    """The jaxprs of the first and the second, as far as there are any."""
    first = derivative_of(closed)
    second = None if first is None else derivative_of(first)
    return [found for found in (first, second) if found is not None]


class _Program:
    """A jaxpr that compares by structure, and by its derivatives, which spell out every custom rule as it stands now.

    It has derivatives up to `order`, and `refusal` is the reason against any more.
    """

    def __init__(self, name: str, jaxpr: Any) -> None:
        self.jaxpr = core.ClosedJaxpr(jaxpr, [])
        self.is_guarded, derivatives = needs_guard(jaxpr), []
        if not self.is_guarded and any("jvp_jaxpr_fun" in equation.params for equation in equations_in(jaxpr)):
            derivatives = _two_derivatives(self.jaxpr, along_itself)
            self.is_guarded = len(derivatives) < 2 or needs_guard(derivatives[1].jaxpr)
        if self.is_guarded:
            derivatives = _two_derivatives(self.jaxpr, jacobian_of)
        self.order = len(derivatives) if self.is_guarded and len(derivatives) < 2 else math.inf
        self.refusal = (
            f"{name} has no {'further ' * bool(self.order)}derivative: a callback in it has no rule, or a custom rule "
            "fails or closes over a traced number; use jax.numpy, or a custom_jvp rule that takes all its numbers as "
            "arguments"
        )
        self.fingerprint = _fingerprint((self.jaxpr, derivatives[-1:], self.is_guarded and self.refusal))
        self._hash = hash(self.fingerprint)

    def __call__(self, *values: Number) -> list[jax.Array]:
        if self.is_guarded:
            return guarded(self.jaxpr, self.order, self.refusal)(*values)
        return core.jaxpr_as_fun(self.jaxpr)(*values)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Program) and self.fingerprint == other.fingerprint


class Traced(eqx.Module):
    """A user's function. Calling it maps its one argument, an array of `shape`, along any leading axes."""

    numbers: list[Number]
    program: _Program = eqx.field(static=True)
    shape: tuple[int, ...] = eqx.field(static=True)
    may_jump: bool = eqx.field(static=True)

    @property
    def result_shape(self) -> tuple[int, ...]:
        return self.program.jaxpr.out_avals[0].shape

    def apply(self, *arguments: Number) -> list[jax.Array]:
        """The results for one set of arguments. Each input takes the type that it was traced with."""
        pairs = zip((*self.numbers, *arguments), self.program.jaxpr.in_avals, strict=True)
        typed = (jnp.asarray(x, aval.dtype) if jnp.issubdtype(aval.dtype, jnp.floating) else x for x, aval in pairs)
        return self.program(*typed)

    def __call__(self, argument: Number) -> jax.Array:
        argument = jnp.asarray(argument, dtype=float)
        apart = len(self.program.jaxpr.in_avals) > len(self.numbers) + 1
        values = jax.vmap(lambda entry: self.apply(*entry if apart else (entry,))[0])(argument.reshape(-1, *self.shape))
        return values.reshape(*argument.shape[: argument.ndim - len(self.shape)], *self.result_shape)

    def may_kink_in(self, argument: int) -> bool:
        """For a function that takes its arguments apart."""
        jaxpr = self.program.jaxpr.jaxpr
        return may_kink(jaxpr, [jaxpr.invars[len(self.numbers) + argument]])

    def is_smooth(self) -> bool:
        """In its arguments, while they are positive."""
        jaxpr = self.program.jaxpr.jaxpr
        return is_smooth_if_positive(jaxpr, dict.fromkeys(jaxpr.invars[len(self.numbers) :], frozenset()))

    def landmarks(self) -> jax.Array:
        """The sizes of its numbers. A spike at t = 0.3 is nearly always written with the number 0.3 or -0.3."""
        return jnp.concatenate([jnp.zeros(0), *(jnp.abs(jnp.ravel(x)).astype(float)[:256] for x in self.numbers)])


def missing_derivative(tree: Any, order: int) -> str | None:
    """The reason, if a user's function in `tree` has no derivative of this order."""
    nodes = jax.tree.leaves(tree, lambda node: isinstance(node, Traced))
    return next((x.program.refusal for x in nodes if isinstance(x, Traced) and x.program.order < order), None)


def trace_arrays(name: str, function: Callable[..., Any], shapes: Sequence[tuple[int, ...]], given: str) -> Traced:
    """`function` takes float arrays of these `shapes`, which `given` describes, and returns arrays."""
    real = jnp.result_type(float)
    try:
        closed: Any = jax.make_jaxpr(precisely(function))(*(jax.ShapeDtypeStruct(x, real) for x in shapes))
    except InputError:
        raise
    except (TypeError, ValueError, IndexError) as error:
        raise InputError(
            f"{name} is a function that JAX cannot trace ({type(error).__name__}: {str(error).splitlines()[0]}); "
            f"it must take {given} and use jax.numpy, with jnp.where for `if` and jnp.maximum for `max`"
        ) from error
    jaxpr = closed.jaxpr
    require_no_side_effects(name, jaxpr)
    variables, values = list(jaxpr.constvars), list(closed.consts)

    def lifted(atom: Any) -> Any:
        if not isinstance(atom, core.Literal) or getattr(atom.aval, "dtype", None) != real:
            return atom
        variables.append(core.Var(atom.aval))
        values.append(np.asarray(atom.val, dtype=real)[()])
        return variables[-1]

    equations = [equation.replace(invars=[lifted(atom) for atom in equation.invars]) for equation in jaxpr.eqns]
    outputs = [lifted(atom) for atom in jaxpr.outvars]
    inputs = [*variables, *jaxpr.invars]
    names = jaxpr.debug_info._replace(arg_names=None)
    program = _Program(name, core.Jaxpr([], inputs, outputs, equations, jaxpr.effects, names))
    return Traced(values, program, shapes[0], may_jump(jaxpr, dict.fromkeys(jaxpr.invars, frozenset())))


@functools.partial(jax.jit, static_argnums=1)
def _moves_a_jump(traced: Traced, moving: tuple[bool, ...]) -> jax.Array:
    return moves_a_jump(lambda numbers, x: replaced(traced, numbers=numbers)(x), traced.numbers, moving, traced.shape)


def _without_moving_jumps(name: str, traced: Traced) -> Traced:
    """The same function, but without derivatives by numbers that move a jump, which autodiff would miss."""
    detached = replaced(traced, numbers=[])

    def rule(primals: tuple[Number, ...], tangents: tuple[Number, ...]) -> tuple[Any, Any]:
        moving = tuple(map(is_moving, tangents))
        moved = _moves_a_jump(replaced(detached, numbers=frozen(list(primals))), moving)
        if known(moved):
            raise InputError(
                f"{name} has a jump that moves with the numbers that are differentiated, which autodiff cannot see; "
                "state the jump with Piecewise for a payoff, or curves.Steps for a barrier"
            )
        trust = jnp.where(moved, jnp.nan, 1.0)
        pairs = zip(tangents, moving, strict=True)
        return primals, tuple(x * trust.astype(x.dtype) if moves else x for x, moves in pairs)

    checked = jax.custom_jvp(lambda *numbers: numbers)
    checked.defjvp(rule, symbolic_zeros=True)
    return replaced(traced, numbers=list(checked(*traced.numbers)))


def trace(
    name: str,
    function: Callable[..., Any],
    shape: tuple[int, ...] = (),
    given: str = "",
    result: tuple[int, ...] = (),
    apart: bool = False,
) -> Traced:
    """A function from one array of `shape` to an array of shape `result`. It may take that array's entries `apart`."""
    given = given or (f"an array of shape {shape}" if shape else "one number")
    shapes = [()] * shape[0] if apart else [shape]
    traced = replaced(trace_arrays(name, lambda *x: jnp.asarray(function(*x), dtype=float), shapes, given), shape=shape)
    if traced.result_shape != result:
        wanted = f"an array of shape {result}" if result else "one number"
        raise InputError(f"{name} returns shape {traced.result_shape} for {given}; return {wanted}")
    may_move_a_jump = traced.may_jump and traced.program.order and is_traced(traced)
    return _without_moving_jumps(name, traced) if may_move_a_jump else traced
