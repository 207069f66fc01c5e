"""An autocallable with memory coupons by plain compiled loops, on one core, each path ending when it is called."""

import math
import time
from typing import Any

import numba
import numpy as np

from experiments.benchmarks.peers import Timing

RATE, YIELD, QUARTERS = 0.03, 0.01, 12


@numba.njit(fastmath=True)
def three_assets(rng: Any, state: np.ndarray) -> float:
    """Exact steps for vols of 20, 25 and 30%, with correlations of a half."""
    common = rng.standard_normal()
    for asset in range(3):
        vol = 0.2 + 0.05 * asset
        state[asset] += (RATE - YIELD - vol * vol / 2) / 4 + vol * (common + rng.standard_normal()) / math.sqrt(8)
    return math.exp(min(state[0], state[1], state[2]))


@numba.njit(fastmath=True)
def heston(rng: Any, state: np.ndarray) -> float:
    """16 quadratic-exponential steps (Andersen 2008), without dividends. The state is less its first value."""
    kappa, theta, xi, rho, step = 1.5, 0.04, 0.6, -0.7, 1 / 64
    decay, place, variance = math.exp(-kappa * step), state[0], state[1] + theta
    for _ in range(16):
        mean = theta + (variance - theta) * decay
        ratio = xi * xi * (1 - decay) / kappa * (variance * decay + theta * (1 - decay) / 2) / (mean * mean)
        if ratio < 1.5:
            square = 2 / ratio - 1 + math.sqrt(2 / ratio * (2 / ratio - 1))
            after = mean / (1 + square) * (math.sqrt(square) + rng.standard_normal()) ** 2
        else:
            zero, uniform = (ratio - 1) / (ratio + 1), rng.random()
            after = 0.0 if uniform <= zero else mean / (1 - zero) * math.log((1 - zero) / (1 - uniform))
        total = (variance + after) / 2 * step
        place += RATE * step - total / 2 + rho / xi * (after - variance - kappa * (theta * step - total))
        place, variance = place + math.sqrt((1 - rho * rho) * total) * rng.standard_normal(), after
    state[0], state[1] = place, variance - theta
    return math.exp(place)


@numba.njit(fastmath=True)
def local_vol(rng: Any, state: np.ndarray) -> float:
    """64 Euler steps in the log spot. The state also holds the time."""
    step, place, fading = 1 / 256, state[0], 0.2 * math.exp(-state[1])
    for _ in range(64):
        vol = 0.25 * (0.6 + 0.8 / (1 + math.exp(3 * place))) * (1 + fading)
        place += (RATE - YIELD - vol * vol / 2) * step + vol * math.sqrt(step) * rng.standard_normal()
        fading *= math.exp(-step)
    state[0], state[1] = place, state[1] + 0.25
    return math.exp(place)


@numba.njit(fastmath=True)
def _note(rng: Any, paths: int, quarter: Any) -> tuple[float, float]:
    total, squares, state = 0.0, 0.0, np.zeros(3)
    for _ in range(paths):
        state[:], paid = 0.0, 0.0
        for date in range(1, QUARTERS + 1):
            performance = quarter(rng, state)
            if performance >= 1 or date == QUARTERS:
                cash = 100 + 2 * date if performance >= 1 else 100 * performance if performance <= 0.6 else 100
                paid = cash * math.exp(-RATE * date / 4)
                break
        total, squares = total + paid, squares + paid * paid
    return total, squares


def note(quarter: Any, paths: int) -> Timing:
    """`quarter` moves a state on by three months, and returns the performance."""
    rng = np.random.default_rng(0)
    _note(rng, 1, quarter)
    start = time.perf_counter()
    total, squares = _note(rng, paths, quarter)
    mean = total / paths
    return Timing(mean, math.sqrt((squares / paths - mean**2) / paths), time.perf_counter() - start)
