"""Runs a compiled program on several of the processor's cores at once.

XLA's own threads split each operation, which gains next to nothing on arrays as small as a block's.
"""

import functools
import os
import weakref
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

_ROOM = 2**29
"""The bytes of working memory that the runs of a program may take together."""

_needs = weakref.WeakKeyDictionary[Any, int]()
"""Those that each program takes, which XLA needs ten milliseconds to tell."""


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def lanes_for(program: Any) -> int:
    """How many runs of a compiled program to have going."""
    devices = program.runtime_executable().local_devices()
    if len(devices) > 1 or devices[0].platform != "cpu":
        return 1
    if program not in _needs:
        _needs[program] = max(getattr(program.memory_analysis(), "temp_size_in_bytes", 0), 1)
    return max(min(cores(), _ROOM // _needs[program]), 1)


@functools.cache
def _helpers() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(max(cores() - 1, 1), "jaxmc")


def side_by_side(runs: Sequence[Callable[[], PyTree]]) -> list[PyTree]:
    """The results of calls to compiled programs, in NumPy. The caller takes on any that find no helper free."""

    def fetched(run: Callable[[], PyTree]) -> PyTree:
        return jax.tree.map(np.asarray, run())

    jobs = [_helpers().submit(fetched, run) for run in runs[1:]]
    first = fetched(runs[0])
    return [first, *(fetched(run) if job.cancel() else job.result() for run, job in zip(runs[1:], jobs, strict=True))]
