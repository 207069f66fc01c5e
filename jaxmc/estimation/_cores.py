"""Runs a compiled program on several of the processor's cores at once.

XLA's own threads split each operation, which gains next to nothing on arrays as small as a block's.
"""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

_ROOM = 2**29
"""The bytes of working memory that the runs of a program may take together."""


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def lanes_for(program: Any) -> int:
    """How many runs of a compiled program to have going."""
    if jax.default_backend() != "cpu":
        return 1
    needed = getattr(program.memory_analysis(), "temp_size_in_bytes", 0)
    return max(min(cores(), _ROOM // max(needed, 1)), 1)


def side_by_side(runs: Sequence[Callable[[], PyTree]]) -> list[PyTree]:
    """The results of calls to compiled programs, in NumPy. JAX would queue the calls of one thread."""

    def fetched(run: Callable[[], PyTree]) -> PyTree:
        return jax.tree.map(np.asarray, run())

    with ThreadPoolExecutor(len(runs)) as pool:
        others = [pool.submit(fetched, run) for run in runs[1:]]
        return [fetched(runs[0]), *(other.result() for other in others)]
