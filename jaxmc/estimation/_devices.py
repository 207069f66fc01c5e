"""Which devices share a run's blocks, and how many blocks each takes side by side."""

import contextlib
import contextvars
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jaxmc.core._batches import lanes_within, mapped
from jaxmc.core._errors import InputError
from jaxmc.core._inputs import count, known
from jaxmc.core._platform import device_of

T = TypeVar("T")

_AXIS = "jaxmc_blocks"
_chosen = contextvars.ContextVar[tuple[tuple[Any, ...], int | None]]("devices", default=((), None))

_CPU_ROOM = 2**26
"""The bytes that a batch of runs may take on a CPU. Larger batches were no faster."""

_BLOCKS_A_CORE, _USUAL_CORES = 2, 64
"""A GPU's core holds one block's 2,048 threads at a time, and a second block hides the first one's waits."""


class Placement(NamedTuple):
    """`devices`, if there are several, share a run's blocks. Each takes `width` of them side by side, or if it
    `adapts`, as many of those as fit in `room` bytes."""

    devices: tuple[Any, ...] = ()
    width: int = 1
    adapts: bool = False
    room: int = _CPU_ROOM

    def lanes(self, function: Any, example: PyTree, most: int) -> int:
        """How many calls of a jitted function to make side by side."""
        return (
            min(most, lanes_within(self.room, function.trace(example).jaxpr.jaxpr))
            if most > 1 and self.adapts
            else most
        )

    def mapped(self, function: Callable[[jax.Array], T], count: int) -> T:
        """A function of a block's number, stacked for so many."""
        function = jax.jit(function)
        return mapped(function, jnp.arange(count, dtype=jnp.int32), self.lanes(function, jnp.int32(0), self.width))


def usual_placement(device: Any) -> Placement:
    """By the device's kind, and a quarter of its free memory. Powers of two keep the programs few."""
    if device.platform == "cpu":
        return Placement()
    memory, cores = device.memory_stats() or {}, getattr(device, "core_count", _USUAL_CORES)
    free = memory.get("bytes_limit", 2**32) - memory.get("bytes_in_use", 0)
    return Placement((), 1 << (_BLOCKS_A_CORE * cores).bit_length() - 1, True, 1 << max(free.bit_length() - 3, 0))


@contextlib.contextmanager
def use_devices(devices: Sequence[Any], *, width: int | None = None) -> Iterator[None]:
    """Within this context, runs share their blocks among `devices`. Results depend on neither, beyond rounding.

    With devices of several hosts, every process must make the same calls in the same order.

    Args:
        devices: a list of JAX devices.
        width: how many blocks of 2,048 paths each device takes side by side. By default it is 1 on a CPU, and elsewhere
            as many as keep the device busy and fit in its free memory.

    Examples:
        >>> with jm.use_devices(jax.devices()[:1], width=2):
        ...     estimate = jm.price(call, model)
    """
    listed = tuple(devices) if isinstance(devices, Sequence) else ()
    if not listed or not all(isinstance(x, jax.Device) for x in listed) or len(set(listed)) < len(listed):
        raise InputError(f"devices is {devices!r}; give a list of different devices, such as jax.devices()")
    if len({device.platform for device in listed}) > 1:
        raise InputError(f"devices is {devices!r}; give devices of one kind")
    token = _chosen.set((listed, None if width is None else count("width", width)))
    try:
        with jax.default_device(next((x for x in listed if x.process_index == jax.process_index()), None)):
            yield
    finally:
        _chosen.reset(token)


def placement_for(inputs: PyTree) -> Placement:
    (chosen, width), usual = _chosen.get(), usual_placement(device_of(inputs))
    devices = chosen or _own_devices(inputs)
    usual = usual._replace(devices=devices if len(devices) > 1 else ())
    return usual if width is None else usual._replace(width=width, adapts=False)


def _own_devices(inputs: Any) -> tuple[Any, ...]:
    """This host's devices, unless the caller has a placement of their own that a mesh could clash with."""
    if jax.local_device_count() == 1 or not jax.sharding.get_abstract_mesh().empty:
        return ()
    arrays = [known(leaf) for leaf in jax.tree.leaves((inputs, jnp.zeros(()) + 1)) if isinstance(leaf, jax.Array)]
    placed = any(x is None or getattr(x, "committed", False) for x in arrays)
    return () if placed or jax.config.values["jax_default_device"] is not None else tuple(jax.local_devices())


def on_each(devices: tuple[Any, ...], function: Callable[[jax.Array, Callable[[Any], Any]], T]) -> T:
    """Runs `function(rank, gather)` on every device. `gather` stacks a tree from all, and the results must agree."""
    mesh, whole = jax.sharding.Mesh(np.array(devices), (_AXIS,)), jax.sharding.PartitionSpec()

    def gather(tree: Any) -> Any:
        # One message for the whole tree: on the CPU, each one stops all threads.
        leaves, structure = jax.tree.flatten(tree)
        rows = jax.lax.all_gather(jnp.concatenate([jnp.ravel(leaf).astype(float) for leaf in leaves]), _AXIS)
        parts = jnp.split(rows, np.cumsum([jnp.size(leaf) for leaf in leaves])[:-1], axis=1)
        pairs = zip(parts, leaves, strict=True)
        stacked = [part.reshape(len(rows), *leaf.shape).astype(leaf.dtype) for part, leaf in pairs]
        return jax.tree.unflatten(structure, stacked)

    def body() -> T:
        return function(jax.lax.axis_index(_AXIS), gather)

    return jax.shard_map(body, mesh=mesh, in_specs=(), out_specs=whole, check_vma=False)()
