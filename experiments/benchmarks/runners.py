"""Runs a hand-written function of one path: on one core, or with a CUDA thread for each stream of paths."""

import math
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numba
import numpy as np
from numba import cuda, types
from numba.cuda import random
from numba.extending import overload

SCRATCH = 10
"""The floats that a path may use for its state."""

Path = Callable[[Any, np.ndarray], float]
"""From a source of draws and scratch memory to a discounted payoff."""


class Timing(NamedTuple):
    value: float
    stderr: float
    seconds: float

    def seconds_to(self, target: float) -> float:
        return self.stderr**2 * self.seconds / target**2


def normal(source: Any) -> float:
    """The source is a NumPy generator, or the states of all CUDA threads and the number of one."""
    return random.xoroshiro128p_normal_float64(source[0], source[1])


def uniform(source: Any) -> float:
    return random.xoroshiro128p_uniform_float64(source[0], source[1])


@overload(normal, target="generic", strict=False)
def _normal(source: Any) -> Any:
    return normal if isinstance(source, types.BaseTuple) else lambda source: source.standard_normal()


@overload(uniform, target="generic", strict=False)
def _uniform(source: Any) -> Any:
    return uniform if isinstance(source, types.BaseTuple) else lambda source: source.random()


def _timed(sums: Callable[[int], tuple[int, float, float]], paths: int) -> Timing:
    sums(1)
    start = time.perf_counter()
    paths, total, squares = sums(paths)
    mean = total / paths
    return Timing(mean, math.sqrt((squares / paths - mean**2) / paths), time.perf_counter() - start)


def on_one_core(path: Path, paths: int) -> Timing:
    @numba.njit(fastmath=True)
    def sums(source: Any, paths: int) -> tuple[int, float, float]:
        total, squares, scratch = 0.0, 0.0, np.zeros(SCRATCH)
        for _ in range(paths):
            paid = path(source, scratch)
            total, squares = total + paid, squares + paid * paid
        return paths, total, squares

    source = np.random.default_rng(0)
    return _timed(lambda paths: sums(source, paths), paths)


def on_cuda(path: Path, paths: int, threads: int = 2**18) -> Timing:
    @cuda.jit(fastmath=True)
    def kernel(states: Any, each: int, sums: np.ndarray) -> None:
        thread, total, squares, scratch = cuda.grid(1), 0.0, 0.0, cuda.local.array(SCRATCH, numba.float64)
        for _ in range(each):
            paid = path((states, thread), scratch)
            total, squares = total + paid, squares + paid * paid
        cuda.atomic.add(sums, 0, total)
        cuda.atomic.add(sums, 1, squares)

    def sums(paths: int) -> tuple[int, float, float]:
        found, each = cuda.to_device(np.zeros(2)), -(-paths // threads)
        kernel[threads // 128, 128](states, each, found)
        return each * threads, *found.copy_to_host()

    states = random.create_xoroshiro128p_states(threads, seed=0)
    return _timed(sums, paths)
