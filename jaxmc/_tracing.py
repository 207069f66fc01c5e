"""Turns a user's function into a pytree: its operations become static structure and its numbers become leaves.

`jit` would otherwise key on the function's identity. Then every new lambda would compile again, a changed global would
go unseen, and numbers that the function closes over could not be differentiated.
"""

import re
from collections.abc import Callable, Hashable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from jaxmc._errors import InputError
from jaxmc._inputs import Number


def as_pytree(function: Callable[..., Any]) -> Callable[..., Any]:
    """Wraps a plain function so that the contract holding it can pass through `jit`, `vmap` and `grad`."""
    leaves = jax.tree.leaves(function)
    return jax.tree_util.Partial(function) if len(leaves) == 1 and leaves[0] is function else function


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
        # A custom derivative rule is a new object in every trace; the jaxpr that it belongs to stands for it.
        return tuple((key, _fingerprint(value)) for key, value in sorted(item.items()) if key != "jvp_jaxpr_fun")
    if isinstance(item, tuple | list):
        return tuple(map(_fingerprint, item))
    if isinstance(item, np.ndarray):
        return item.shape, item.dtype.str, item.tobytes()
    return item if isinstance(item, Hashable) else id(item)


class _Program:
    """A jaxpr that compares by structure."""

    def __init__(self, jaxpr: Any) -> None:
        self.jaxpr = core.ClosedJaxpr(jaxpr, [])
        self._key = _fingerprint(self.jaxpr)
        self._hash = hash(self._key)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Program) and self._key == other._key


_CONTINUOUS = re.compile(
    "abs|add|add_any|broadcast_in_dim|concatenate|convert_element_type|copy|cosh?|cum(max|min|prod|sum)|div|dot_general"
    "|dynamic_slice|erfc?|exp|expm1|gather|(integer_)?pow|log|log1p|logistic|max|min|mul|neg|pad|reshape|rev|r?sqrt"
    "|reduce_(max|min|prod|sum)|select_n|sinh?|slice|sort|square|squeeze|(un)?stack|sub|tanh|transpose"
)


def _may_jump(jaxpr: Any, varying: set[Any]) -> bool:
    """Whether anything computed from the variables in `varying` passes through an operation that can jump."""
    for equation in jaxpr.eqns:
        reached = [isinstance(atom, core.Var) and atom in varying for atom in equation.invars]
        if not any(reached):
            continue
        varying.update(equation.outvars)
        name = equation.primitive.name
        if name in ("jit", "pjit", "custom_jvp_call"):
            inner = equation.params.get("jaxpr") or equation.params["call_jaxpr"]
            inner = getattr(inner, "jaxpr", inner)
            if _may_jump(inner, {variable for variable, flag in zip(inner.invars, reached, strict=True) if flag}):
                return True
        elif not (_CONTINUOUS.fullmatch(name) and jnp.issubdtype(equation.outvars[0].aval.dtype, jnp.floating)):
            return True
    return False


class Traced(eqx.Module):
    """A function from an array of `shape` to one number, applied along any leading axes."""

    numbers: list[Number]
    program: _Program = eqx.field(static=True)
    shape: tuple[int, ...] = eqx.field(static=True)
    may_jump: bool = eqx.field(static=True)

    def __call__(self, argument: Number) -> jax.Array:
        run, argument = core.jaxpr_as_fun(self.program.jaxpr), jnp.asarray(argument, dtype=float)
        values = jax.vmap(lambda entry: run(*self.numbers, entry)[0])(argument.reshape(-1, *self.shape))
        return values.reshape(argument.shape[: argument.ndim - len(self.shape)])


def trace(name: str, function: Callable[..., Any], shape: tuple[int, ...] = (), given: str = "") -> Traced:
    real, given = jnp.result_type(float), given or (f"an array of shape {shape}" if shape else "one number")
    try:
        closed: Any = jax.make_jaxpr(lambda x: jnp.asarray(function(x), dtype=real))(jax.ShapeDtypeStruct(shape, real))
    except (TypeError, ValueError, IndexError) as error:
        raise InputError(
            f"{name} is a function that JAX cannot trace ({type(error).__name__}: {str(error).splitlines()[0]}); "
            f"it must take {given} and use jax.numpy, with jnp.where for `if` and jnp.maximum for `max`"
        ) from error
    if closed.out_avals[0].shape != ():
        raise InputError(f"{name} returns shape {closed.out_avals[0].shape} for {given}; return one number")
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
    return Traced(values, program, shape, _may_jump(jaxpr, set(jaxpr.invars)))
