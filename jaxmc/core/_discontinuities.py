"""Finds the jumps of a user's function: whether it may have any, and whether its numbers move one."""

import re
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from jaxmc.core._inputs import Number, epsilon

_CONTINUOUS = re.compile(
    "abs|add|add_any|broadcast_in_dim|concatenate|convert_element_type|copy|cosh?|cum(max|min|prod|sum)|div|dot_general"
    "|dynamic_slice|erfc?|exp|expm1|gather|(integer_)?pow|log|log1p|logistic|max|min|mul|neg|pad|reshape|rev|r?sqrt"
    "|reduce_(max|min|prod|sum)|select_n|sinh?|slice|sort|square|squeeze|(un)?stack|sub|tanh|transpose"
)
_SMOOTH = re.compile(
    "add|broadcast_in_dim|concatenate|convert_element_type|copy|div|dot_general|dynamic_slice|exp|expm1|integer_pow|log"
    "|log1p|mul|neg|reduce_sum|reshape|select_n|slice|square|squeeze|(un)?stack|sub|tanh"
)
_KINKED = ("abs", "max", "min", "sqrt", "rsqrt", "pow")
_ROOTS = ("sqrt", "rsqrt", "pow")
_NEVER_ZERO = ("exp", "cosh", "logistic", "erfc")
_CROSSING_ZERO = ("add", "add_any", "sub", "log", "sin", "cos")
_LINES = 4096

Marks = frozenset[str]
"""What a value that depends on the argument may do: pass through "zero", have a "kink" there, or have a "pole"."""


def _is_positive(atom: Any) -> bool:
    return isinstance(atom, core.Literal) and bool(np.all(np.asarray(atom.val) > 0))


def _marks_after(equation: Any, given: list[Marks]) -> Marks | None:
    """The marks of an operation's result, or `None` if it is a quotient such as `x / abs(x)`, which jumps at zero."""
    name, marks = equation.primitive.name, frozenset().union(*given)
    inverts = name == "rsqrt" or (name == "integer_pow" and equation.params["y"] < 0)
    if name == "div" and "zero" in given[1]:
        marks = given[0] | (given[1] - {"zero"}) | {"pole"}
    elif (inverts or (name == "pow" and not _is_positive(equation.invars[1]))) and "zero" in given[0]:
        marks = (marks - {"zero"}) | {"pole"}
    if name in _NEVER_ZERO or (name in ("add", "max") and any(map(_is_positive, equation.invars)) and "kink" in marks):
        return frozenset()
    if name in _CROSSING_ZERO:
        return frozenset({"zero"}) | (marks - {"pole"} if all(given) else frozenset())
    if name in _KINKED and marks:
        marks |= {"kink"}
    return None if marks == {"zero", "kink", "pole"} else marks


def may_jump(jaxpr: Any, varying: dict[Any, Marks]) -> bool:
    """Whether anything computed from the variables in `varying` passes through an operation that can jump."""
    for equation in jaxpr.eqns:
        reached = [varying.get(atom) if isinstance(atom, core.Var) else None for atom in equation.invars]
        if not equation.outvars or all(marks is None for marks in reached):
            continue
        name = equation.primitive.name
        if name in ("jit", "pjit", "custom_jvp_call", "custom_vjp_call"):
            inner = equation.params.get("jaxpr") or equation.params["call_jaxpr"]
            inner = getattr(inner, "jaxpr", inner)
            within = {x: marks for x, marks in zip(inner.invars, reached, strict=True) if marks is not None}
            if may_jump(inner, within):
                return True
            results = [within.get(x, frozenset()) if isinstance(x, core.Var) else frozenset() for x in inner.outvars]
            varying.update(zip(equation.outvars, results, strict=True))
            continue
        if not (_CONTINUOUS.fullmatch(name) and jnp.issubdtype(equation.outvars[0].aval.dtype, jnp.floating)):
            return True
        if (marks := _marks_after(equation, [marks or frozenset() for marks in reached])) is None:
            return True
        varying.update(dict.fromkeys(equation.outvars, marks))
    return False


def _reached(jaxpr: Any, inputs: Sequence[Any]) -> tuple[set[Any], list[Any]]:
    """The variables that depend on `inputs`, and the equations that give them."""
    found, equations = set(inputs), []
    for equation in jaxpr.eqns:
        if equation.outvars and any(isinstance(atom, core.Var) and atom in found for atom in equation.invars):
            found.update(equation.outvars)
            equations.append(equation)
    return found, equations


def dependents(jaxpr: Any, inputs: Sequence[Any]) -> list[bool]:
    """For each output, whether it depends on `inputs`."""
    found = _reached(jaxpr, inputs)[0]
    return [isinstance(atom, core.Var) and atom in found for atom in jaxpr.outvars]


def may_kink(jaxpr: Any, inputs: Sequence[Any]) -> bool:
    """Whether anything computed from `inputs` passes through an operation that is not known to be smooth."""
    for equation in _reached(jaxpr, inputs)[1]:
        inner = equation.params.get("jaxpr") if equation.primitive.name in ("jit", "pjit") else None
        inner = getattr(inner, "jaxpr", inner)
        if not (_SMOOTH.fullmatch(equation.primitive.name) if inner is None else not may_kink(inner, inner.invars)):
            return True
    return False


def is_smooth_if_positive(jaxpr: Any, varying: dict[Any, Marks]) -> bool:
    """Whether all that is computed from the positive variables in `varying` is smooth, roots and powers included.

    The root of what passes through "zero" is NaN, which shows. That of its square only touches zero, with a "kink".
    """
    for equation in jaxpr.eqns:
        reached = [varying.get(atom) if isinstance(atom, core.Var) else None for atom in equation.invars]
        if not (given := [marks for marks in reached if marks is not None]) or not equation.outvars:
            continue
        name, marks = equation.primitive.name, frozenset().union(*given)
        if name in ("jit", "pjit"):
            inner = getattr(equation.params["jaxpr"], "jaxpr", equation.params["jaxpr"])
            within = {x: marks for x, marks in zip(inner.invars, reached, strict=True) if marks is not None}
            if not is_smooth_if_positive(inner, within):
                return False
            marks = frozenset().union(*(within.get(x, ()) for x in inner.outvars if isinstance(x, core.Var)))
        elif name in _ROOTS and "kink" in marks:
            return False
        elif name in _NEVER_ZERO:
            marks = frozenset()
        elif name in _CROSSING_ZERO:
            touches = len(given) > 1 and all("kink" in one for one in given)
            marks = frozenset({"zero", "kink"} if touches else {"zero"})
        elif name in ("integer_pow", "square", "pow") or (name == "mul" and len(given) > 1 and all(given)):
            marks |= {"kink"} if marks else marks
        elif not (_SMOOTH.fullmatch(name) or name in (*_ROOTS, "sinh", "erf", "atan")):
            return False
        varying.update(dict.fromkeys(equation.outvars, marks))
    return True


def _lines(numbers: Sequence[Number], shape: tuple[int, ...]) -> tuple[jax.Array, jax.Array]:
    """The ends of short lines among the arguments: half at any scale, and half near the function's own numbers."""
    random, half = np.random.default_rng(0), _LINES // 2
    own = jnp.concatenate([jnp.ones(1), *(jnp.ravel(value).astype(float)[:256] for value in numbers)])
    anywhere = np.exp(random.uniform(-9, 16, half)) * random.choice([1, -1], half, p=[0.8, 0.2])
    scales = jnp.concatenate([anywhere, jnp.abs(own)[random.integers(len(own), size=half)]])

    def scatter(size: float) -> np.ndarray:
        common, spread = random.normal(size=(2, _LINES, *[1] * len(shape)))
        return np.exp(size * (common + spread / 2 * random.normal(size=(_LINES, *shape))))

    start = scales.reshape(-1, *[1] * len(shape)) * scatter(0.4)
    return start, start * scatter(0.2)


def moves_a_jump(
    function: Callable[[Sequence[Number], jax.Array], jax.Array],
    numbers: Sequence[Number],
    moving: Sequence[bool],
    shape: tuple[int, ...],
) -> jax.Array:
    """Whether `function(numbers, argument)` has a jump that moves with the numbers that are `moving`.

    A line is cut in three, again and again, and the part that differs most from the others is kept. A change that
    survives that is a jump, and it has moved if it is gone from that part after a nudge to the numbers.
    """
    start, end = _lines(numbers, shape)
    rounds, nudge = (20, 1e-6) if epsilon() < 1e-10 else (9, 1e-3)

    def changes(numbers: Sequence[Number], part: tuple[jax.Array, jax.Array], cuts: int) -> tuple[jax.Array, jax.Array]:
        shares = part[0][None] + part[1] * jnp.linspace(0, 1, cuts + 1)[:, None]
        values = function(numbers, start[None] + shares.reshape(*shares.shape, *[1] * len(shape)) * (end - start)[None])
        values = values.reshape(*shares.shape, -1).sum(axis=-1)
        return jnp.diff(values, axis=0), jnp.abs(values).max(axis=0)

    def narrow(_: int, part: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        (low, width), thirds = part, changes(numbers, part, 3)[0]
        odd = jnp.argmax(jnp.abs(thirds - jnp.median(thirds, axis=0, keepdims=True)), axis=0)
        return low + width / 3 * odd.astype(float), width / 3

    whole = jnp.zeros(_LINES), jnp.ones(())
    last = jax.lax.fori_loop(0, rounds, narrow, whole)
    (jump,), size = changes(numbers, last, 1)
    least = 10 * jnp.sqrt(last[1]) * jnp.abs(changes(numbers, whole, 3)[0]).sum(axis=0) + 1e3 * epsilon() * size

    def nudged(index: int, value: Number) -> Number:
        uneven = 1 + np.sin(index + np.arange(np.size(value))).reshape(np.shape(value)) / 2
        return value + nudge * uneven * (jnp.abs(value) + 1e-2)

    others = [nudged(index, value) if moving[index] else value for index, value in enumerate(numbers)]
    return jnp.any((jnp.abs(jump) > least) & (jnp.abs(changes(others, last, 1)[0][0]) < jnp.abs(jump) / 2))
