"""Which devices share a run's blocks."""

import contextlib
import contextvars
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc.core._errors import InputError
from jaxmc.core._inputs import known

T = TypeVar("T")

_AXIS = "jaxmc_blocks"
_chosen: contextvars.ContextVar[tuple[Any, ...] | None] = contextvars.ContextVar("devices", default=None)


@contextlib.contextmanager
def use_devices(devices: Sequence[Any]) -> Iterator[None]:
    """Within this context, runs share their blocks among `devices`. The results do not depend on them.

    With devices of several hosts, every process must make the same calls in the same order.

    Args:
        devices: a list of JAX devices.

    Examples:
        >>> with jm.use_devices(jax.devices()[:1]):
        ...     estimate = jm.price(call, model)
    """
    listed = tuple(devices) if isinstance(devices, Sequence) else ()
    if not listed or not all(isinstance(x, jax.Device) for x in listed) or len(set(listed)) < len(listed):
        raise InputError(f"devices is {devices!r}; give a list of different devices, such as jax.devices()")
    token = _chosen.set(listed)
    try:
        with jax.default_device(listed[0]) if len(listed) == 1 else contextlib.nullcontext():
            yield
    finally:
        _chosen.reset(token)


def devices_for(inputs: Any) -> tuple[Any, ...]:
    """This host's devices, unless the caller has a placement of their own that a mesh could clash with."""
    if (chosen := _chosen.get()) is not None:
        return chosen if len(chosen) > 1 else ()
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
