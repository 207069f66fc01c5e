"""Compiles programs for concrete arguments: each once, side by side, and from the cache on disk if that is on."""

import contextlib
import ctypes
import dataclasses
import functools
import operator
import threading
from collections.abc import Callable, Hashable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core
from jaxtyping import PyTree

from jaxmc.core import _cache
from jaxmc.core._autodiff import frozen_if_traced, precisely
from jaxmc.core._compiling import Source
from jaxmc.core._cores import side_by_side
from jaxmc.core._inputs import is_float, is_traced
from jaxmc.core._platform import device_of


def as_floats(tree: PyTree) -> PyTree:
    """Casts every float leaf to JAX's default type, so that mixed inputs give one precision."""
    return jax.tree.map(lambda x: jnp.asarray(x, float) if is_float(x) else x, tree)


def _is_concrete(tree: PyTree) -> bool:
    """Whether a call on `tree` is compiled, and is outside every transformation."""
    return not jax.config.values["jax_disable_jit"] and not is_traced((tree, jax.device_put(np.int32(0))))


def _has_one_device() -> bool:
    """A host with one GPU has its CPU too."""
    return jax.device_count() == 1 and jax.devices()[0].platform == "cpu"


def runs_now(tree: PyTree) -> bool:
    """Whether a call on `tree` is outside every transformation, on one host, and free to place its stages."""
    if _has_one_device():
        return _is_concrete(tree)
    if jax.process_count() > 1 or not jax.sharding.get_abstract_mesh().empty or not _is_concrete(tree):
        return False
    return not any(getattr(leaf, "committed", False) for leaf in jax.tree.leaves(tree))


def _has_own_program(tree: PyTree) -> bool:
    """Whether a call on `tree` is compiled here, and not left to `jit`."""
    if jax.process_count() == 1:
        return _is_concrete(tree)
    _cache.say_not_kept("when JAX runs on several hosts")
    return False


def _placement(leaves: list[Any]) -> tuple[Any, ...]:
    """The caller's mesh and default device, and the shardings of the leaves that the caller has placed."""
    if _has_one_device():
        return ()
    shardings = (leaf.sharding if getattr(leaf, "committed", False) else None for leaf in leaves)
    # JAX will not name its mesh under `grad`, but a new result lies on it.
    mesh = None if jax.sharding.get_abstract_mesh().empty else (jnp.zeros(()) + 1).sharding
    return mesh, jax.config.values["jax_default_device"], *shardings


def _described_place(place: Any) -> tuple[str, list[int]]:
    devices = place.mesh.devices.flat if isinstance(place, jax.NamedSharding) else ()
    return repr(place), [device.id for device in devices]


class _Unnamed(Exception):
    """An object has no description that would mean the same in another process."""


def _described(item: Any) -> Any:
    if item is None or isinstance(item, bool | int | float | str | bytes | np.dtype | np.generic | jax.lax.Precision):
        return repr(item)
    if type(item) is object:
        return "a marker"  # Older versions of Equinox put one in the place of a missing field.
    if isinstance(item, tuple | list | frozenset):
        parts = [_described(part) for part in item]
        return sorted(parts, key=repr) if isinstance(item, frozenset) else parts
    if isinstance(item, jax.tree_util.PyTreeDef):
        return _described((item.node_data(), item.children()))
    if isinstance(item, core.Primitive | jax.core.ShapedArray):
        return repr(item)
    if hasattr(item, "fingerprint"):
        return _described(item.fingerprint)
    module = getattr(item, "__module__", None) or ""
    if hasattr(item, "__qualname__"):
        # The source of the package is part of every key, and a user's is not.
        if module.split(".")[0] in ("builtins", "equinox", "jaxmc") and "<" not in item.__qualname__:
            return module, item.__qualname__
    elif module.split(".")[0] in ("jax", "jaxlib") and " at 0x" not in (text := repr(item)):
        return text
    elif module.split(".")[0] == "equinox":
        # How Equinox holds a module's static fields differs between its versions.
        if dataclasses.is_dataclass(item):
            # The wrapper's fields are names and docstrings, in an order that differs between processes.
            names = (field.name for field in dataclasses.fields(item) if field.name != "wrapper_fields")
            return _described([getattr(item, name) for name in names])
        if hasattr(item, "__dict__"):
            return _described(list(vars(item).values()))
    raise _Unnamed


@jax.tree_util.register_static
@dataclasses.dataclass(eq=False)
class _Shelf:
    programs: list[Any] | None = None
    lock: threading.Lock = dataclasses.field(default_factory=threading.Lock)


_shelf = jax.jit(lambda static, leaves: _Shelf(), static_argnums=0)
"""JAX knows which arguments and settings need a program of their own, and `jax.clear_caches` empties the shelves."""

_one_shelf = threading.Lock()

_one_tracer = threading.RLock()
"""Threads that trace at once share Python's one core, and all are late to give the compiler its work."""


def _built(sources: Iterable[Source], platform: str) -> list[Any]:
    with ThreadPoolExecutor(2) as pool:
        with _one_tracer:
            jobs = [pool.submit(source.compiled, platform) for source in sources]
        programs = [job.result() for job in jobs]
    # The compiler's threads are gone, but glibc would keep their hundreds of megabytes from everything else.
    with contextlib.suppress(AttributeError, OSError, TypeError):
        ctypes.CDLL(None).malloc_trim(0)
    return programs


def _fetched(lower: Callable[..., Iterable[Source]], static: tuple[Hashable, ...], leaves: list[Any]) -> list[Any]:
    sources, platform = lower(leaves, *static), device_of(leaves).platform
    if not _cache.is_on():
        return _built(sources, platform)

    def traced() -> list[Source]:
        nonlocal sources
        with _one_tracer:
            sources = list(sources)
        return sources

    try:
        what, named = _described((lower, static)), True
    except _Unnamed:
        what, named = [source.digest() for source in traced()], False
    types = _described((jnp.result_type(float), [jax.typeof(leaf) for leaf in leaves]))
    description = repr((what, types, list(map(_described_place, _placement(leaves)))))
    programs = _cache.load(description, lambda: [(x.lowered.in_tree, x.lowered.out_tree) for x in traced()])
    if programs is None:
        _cache.store(description, programs := _built(sources, platform), with_trees=named)
    return programs


def programs_for(lower: Callable[..., Iterable[Source]], leaves: list[Any], *static: Hashable) -> list[Any]:
    """The compiled form of what the generator `lower(leaves, *static)` yields."""
    with _one_shelf:
        shelf = _shelf.eval_shape((lower, static, _placement(leaves)), leaves)
    with shelf.lock:
        if shelf.programs is None:
            shelf.programs = _fetched(lower, static, leaves)
    return shelf.programs


@functools.partial(jax.jit, static_argnums=(1, 2, 3))
@precisely
def _applied(leaves: list[Any], structure: Any, function: Callable[..., PyTree], static: tuple[Any, ...]) -> PyTree:
    return function(as_floats(jax.tree.unflatten(structure, leaves)), *static)


def _whole(leaves: list[Any], structure: Any, function: Callable[..., PyTree], static: Any) -> Iterable[Source]:
    yield Source.of(_applied, leaves, structure, function, static)._replace(hurried=hasattr(function, "hurried"))


def call(function: Callable[..., PyTree], tree: PyTree, *static: Hashable) -> PyTree:
    """`function(tree, *static)` as one compiled program."""
    leaves, structure = jax.tree.flatten(tree)
    if not _has_own_program(leaves):
        return _applied(leaves, structure, function, static)
    return programs_for(_whole, leaves, structure, function, static)[0](leaves)


def call_now(function: Callable[..., PyTree], tree: PyTree, *static: Hashable) -> PyTree:
    """`call` on concrete numbers, with a concrete result even while something else is being traced."""
    if runs_now(tree):
        return call(function, tree, *static)
    with jax.core.eval_context():
        return call(function, tree, *static)


def call_detached(function: Callable[..., PyTree], tree: PyTree, *static: Hashable) -> PyTree:
    """`call` without derivatives. The result is in NumPy wherever the numbers are known now."""
    detached = frozen_if_traced(tree)
    if is_traced(detached):
        return call(function, detached, *static)
    return jax.tree.map(np.asarray, call_now(function, detached, *static))


def call_each(function: Callable[..., PyTree], trees: Sequence[PyTree], *static: Hashable) -> list[PyTree]:
    """`call` on trees of one shape; if they are concrete, side by side."""
    leaves, structure = jax.tree.flatten(trees[0])
    if not _has_own_program(trees):
        stacked = jax.tree.map(lambda *rows: jnp.stack(rows), *trees)
        found = jax.lax.map(lambda tree: call(function, tree, *static), stacked)
        return [jax.tree.map(operator.itemgetter(at), found) for at in range(len(trees))]
    (program,) = programs_for(_whole, leaves, structure, function, static)
    return side_by_side([functools.partial(program, jax.device_put(jax.tree.leaves(tree))) for tree in trees])
