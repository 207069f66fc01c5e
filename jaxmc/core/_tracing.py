"""Turns a user's function into a pytree: its operations become static structure and its numbers become leaves.

`jit` would otherwise key on the function's identity. Then every new lambda would compile again, a changed global would
go unseen, and numbers that the function closes over could not be differentiated.
"""

import functools
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from jaxmc.core._autodiff import frozen, is_moving, precisely
from jaxmc.core._discontinuities import may_jump, moves_a_jump
from jaxmc.core._errors import InputError
from jaxmc.core._inputs import Number, is_traced, known, replaced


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
        # A custom derivative rule is a new object in every trace; `_rules_fingerprint` stands for it.
        return tuple((key, _fingerprint(value)) for key, value in sorted(item.items()) if key != "jvp_jaxpr_fun")
    if isinstance(item, tuple | list):
        return tuple(map(_fingerprint, item))
    if isinstance(item, np.ndarray):
        return item.shape, item.dtype.str, item.tobytes()
    return item if isinstance(item, Hashable) else _Identity(item)


def _has_rules(jaxpr: Any) -> bool:
    inner = (x for equation in jaxpr.eqns for x in jax.tree.leaves(equation.params))
    return any("jvp_jaxpr_fun" in equation.params for equation in jaxpr.eqns) or any(
        _has_rules(getattr(x, "jaxpr", x)) for x in inner if isinstance(x, core.Jaxpr | core.ClosedJaxpr)
    )


def _rules_fingerprint(closed: Any) -> Hashable:
    """That of the second derivative, which spells out every `custom_jvp` rule as it stands now."""
    if not _has_rules(closed.jaxpr):
        return None
    shapes = [jax.ShapeDtypeStruct(aval.shape, aval.dtype) for aval in closed.in_avals]

    def derivative(function: Callable[..., Any]) -> Callable[..., Any]:
        def along_itself(*values: jax.Array) -> Any:
            real = [jnp.issubdtype(value.dtype, jnp.floating) for value in values]
            tangents = [
                x if flag else np.zeros(x.shape, jax.dtypes.float0) for x, flag in zip(values, real, strict=True)
            ]
            return jax.jvp(function, values, tuple(tangents))

        return along_itself

    for function in (derivative(first := derivative(core.jaxpr_as_fun(closed))), first):
        try:
            return _fingerprint(jax.make_jaxpr(function)(*shapes))
        except Exception:  # A rule may raise anything, and that matters only to whoever asks for its derivative.
            continue
    return None


class _Program:
    """A jaxpr that compares by structure."""

    def __init__(self, jaxpr: Any) -> None:
        self.jaxpr = core.ClosedJaxpr(jaxpr, [])
        self.fingerprint = _fingerprint(self.jaxpr), _rules_fingerprint(self.jaxpr)
        self._hash = hash(self.fingerprint)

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
        return core.jaxpr_as_fun(self.program.jaxpr)(*typed)

    def __call__(self, argument: Number) -> jax.Array:
        argument = jnp.asarray(argument, dtype=float)
        apart = len(self.program.jaxpr.in_avals) > len(self.numbers) + 1
        values = jax.vmap(lambda entry: self.apply(*entry if apart else (entry,))[0])(argument.reshape(-1, *self.shape))
        return values.reshape(*argument.shape[: argument.ndim - len(self.shape)], *self.result_shape)

    def landmarks(self) -> jax.Array:
        """The sizes of its numbers. A spike at t = 0.3 is nearly always written with the number 0.3 or -0.3."""
        return jnp.concatenate([jnp.zeros(0), *(jnp.abs(jnp.ravel(x)).astype(float)[:256] for x in self.numbers)])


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
    program = _Program(core.Jaxpr([], inputs, outputs, equations, jaxpr.effects, names))
    return Traced(values, program, shapes[0], may_jump(jaxpr, dict.fromkeys(jaxpr.invars, frozenset())))


@functools.partial(jax.jit, static_argnums=1)
def _moves_a_jump(traced: Traced, moving: tuple[bool, ...]) -> jax.Array:
    return moves_a_jump(lambda numbers, x: replaced(traced, numbers=numbers)(x), traced.numbers, moving, traced.shape)


def _with_still_jumps(name: str, traced: Traced) -> Traced:
    """The same function, but without derivatives by numbers that move a jump, which autodiff would miss."""
    still = replaced(traced, numbers=[])

    def rule(primals: tuple[Number, ...], tangents: tuple[Number, ...]) -> tuple[Any, Any]:
        moving = tuple(map(is_moving, tangents))
        moved = _moves_a_jump(replaced(still, numbers=frozen(list(primals))), moving)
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
    return _with_still_jumps(name, traced) if traced.may_jump and is_traced(traced) else traced
