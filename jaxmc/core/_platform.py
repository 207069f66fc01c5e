"""What only serves XLA's CPU backend. Each choice is made when a program is lowered, for that program's platform.

On the CPU, XLA repeats cheap work in every loop that reads its result, until a loop is too long to vectorise, and some
of its special functions are calls that keep a whole loop from vectorising. A branch that is always taken stops the
first, and a polynomial the second. Any other platform gets neither.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, PyTree

from jaxmc.core._inputs import Number

_FEWEST_APART = 64
"""A branch costs more than repeating the work on fewer numbers."""


def device_of(tree: PyTree) -> Any:
    """The device on which a call with these arguments runs: one on which they were placed, or else the default."""
    for leaf in jax.tree.leaves(tree):
        if not isinstance(leaf, jax.core.Tracer) and getattr(leaf, "committed", False):
            return min(leaf.devices(), key=lambda device: device.id)
    default = jax.config.values["jax_default_device"]
    return default if isinstance(default, jax.Device) else jax.local_devices(backend=default)[0]


def behind_a_branch(function: Callable[..., PyTree], *arguments: Array) -> PyTree:
    """For the CPU's side of `by_platform`. The compiler does not see that the branch is always taken."""
    once = jax.jit(function)

    def skipped(*arguments: Array) -> PyTree:
        return jax.tree.map(jnp.zeros_like, once.eval_shape(*arguments))

    return jax.lax.cond(jax.lax.optimization_barrier(np.False_), skipped, once, *arguments)


def _same(*values: Array, exactly: bool = False) -> Sequence[Array]:
    return values


def _elsewhere(*values: Array, exactly: bool) -> Sequence[Array]:
    if not exactly:
        return values
    return jax.lax.cond(jnp.isnan(values[0].ravel()[0]), lambda *all: tuple(x * jnp.nan for x in all), _same, *values)


def _kept(tangents: Sequence[Any]) -> list[Any]:
    moving = iter(in_memory([x for x in tangents if type(x) is not ad.Zero]))
    return [x if type(x) is ad.Zero else next(moving) for x in tangents]


_in_memory = Primitive("jaxmc_in_memory")
_in_memory.multiple_results = True
_in_memory.def_impl(_same)
_in_memory.def_abstract_eval(_same)
ad.primitive_jvps[_in_memory] = lambda primals, tangents, **how: (_in_memory.bind(*primals, **how), _kept(tangents))
ad.primitive_transposes[_in_memory] = lambda cotangents, *given, exactly: [
    x if ad.is_undefined_primal(own) else None for x, own in zip(_kept(cotangents), given, strict=True)
]
batching.primitive_batchers[_in_memory] = lambda values, axes, **how: (_in_memory.bind(*values, **how), axes)
mlir.register_lowering(_in_memory, mlir.lower_fun(_elsewhere))
mlir.register_lowering(_in_memory, mlir.lower_fun(lambda *x, exactly: behind_a_branch(_same, *x)), platform="cpu")


def in_memory(values: PyTree, exactly: bool = False) -> PyTree:
    """`values` and their derivatives, which the CPU then works out once.

    With `exactly` every platform does, for floats whose readers must all see the same rounding.
    """
    leaves, structure = jax.tree.flatten(values)
    return jax.tree.unflatten(structure, _in_memory.bind(*map(jnp.asarray, leaves), exactly=exactly) if leaves else ())


@jax.custom_jvp
def stored(values: PyTree) -> PyTree:
    """`values`, of which only the derivatives are kept `in_memory`."""
    return values


@stored.defjvp
def _stored_jvp(primals: tuple[Any], tangents: tuple[Any]) -> tuple[Any, Any]:
    return stored(*primals), in_memory(*tangents)


@functools.cache
def _listed(function: Callable[[Array], PyTree], order: int) -> Callable[[Array], list[Array]]:
    """The results of an elementwise function. For each further `order`, the list goes on with its own slopes."""
    if order == 0:
        return jax.jit(lambda x: jax.tree.leaves(function(x)))
    return jax.jit(lambda x: jax.tree.leaves(jax.jvp(_listed(function, order - 1), (x,), (jnp.ones_like(x),))))


def _on_cpu(x: Array, *, on_cpu: Any, elsewhere: Any, branched: bool, order: int) -> list[Array]:
    function = _listed(on_cpu, order)
    return behind_a_branch(function, x) if branched and x.size >= _FEWEST_APART else function(x)


def _stock(x: Array, *, on_cpu: Any, elsewhere: Any, branched: bool, order: int) -> list[Array]:
    return _listed(elsewhere, order)(x)


def _at_once(x: Array, *, on_cpu: Any, elsewhere: Any, branched: bool, order: int) -> list[Array]:
    return _listed(on_cpu if device_of(x).platform == "cpu" else elsewhere, order)(x)


@functools.cache
def _results_of(function: Callable[[Array], PyTree]) -> Any:
    return jax.tree.structure(jax.eval_shape(function, jax.ShapeDtypeStruct((), jnp.float32)))


def _with_slopes(primals: Sequence[Array], tangents: Sequence[Array], *, order: int, **how: Any) -> tuple[Any, Any]:
    found = _elementwise.bind(*primals, order=order + 1, **how)
    return found[: len(found) // 2], [slope * tangents[0] for slope in found[len(found) // 2 :]]


_elementwise = Primitive("jaxmc_elementwise")
_elementwise.multiple_results = True
_elementwise.def_impl(_at_once)
_elementwise.def_abstract_eval(lambda x, *, elsewhere, order, **_: [x] * (_results_of(elsewhere).num_leaves << order))
ad.primitive_jvps[_elementwise] = _with_slopes
batching.primitive_batchers[_elementwise] = lambda x, axes, **how: (
    found := _elementwise.bind(*x, **how),
    list(axes) * len(found),
)
mlir.register_lowering(_elementwise, mlir.lower_fun(_stock))
mlir.register_lowering(_elementwise, mlir.lower_fun(_on_cpu), platform="cpu")


def by_platform(
    on_cpu: Callable[[Array], PyTree], elsewhere: Callable[[Array], PyTree], branched: bool = False
) -> Callable[[Number], PyTree]:
    """Two forms of one function that treats each entry of its argument alone, and closes over nothing traced. Its
    results are floats like the argument. The CPU's form may be `branched`, so that it is worked out once."""

    def chosen(x: Number) -> PyTree:
        x = jnp.asarray(x, jnp.result_type(x, 0.0))
        found = _elementwise.bind(x, on_cpu=on_cpu, elsewhere=elsewhere, branched=branched, order=0)
        return jax.tree.unflatten(_results_of(elsewhere), found)

    return chosen


def apart(function: Callable[[Array], PyTree]) -> Callable[[Number], PyTree]:
    """For one form that serves every platform."""
    return functools.wraps(function)(by_platform(function, function, branched=True))
