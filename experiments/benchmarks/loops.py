"""Plain compiled loops, on one core, in which each path ends when its contract does."""

import math
import time
from typing import Any

import jax.numpy as jnp
import numba
import numpy as np

import jaxmc as jm
from experiments.benchmarks.peers import Timing

RATE, YIELD, QUARTERS, UPPER = 0.03, 0.01, 12, 130.0
KAPPA, THETA, XI, RHO = 1.5, 0.04, 0.6, -0.7
HESTON = jm.Heston(100, RATE, THETA, KAPPA, THETA, XI, RHO)
SKEW = jm.LocalVol(100, RATE, lambda t, s: 0.25 * (0.6 + 0.8 / (1 + (s / 100) ** 3)) * (1 + 0.2 * jnp.exp(-t)), YIELD)


@numba.njit(fastmath=True)
def three_assets(rng: Any, state: np.ndarray) -> float:
    """Exact steps for vols of 20, 25 and 30%, with correlations of a half."""
    common = rng.standard_normal()
    for asset in range(3):
        vol = 0.2 + 0.05 * asset
        state[asset] += (RATE - YIELD - vol * vol / 2) / 4 + vol * (common + rng.standard_normal()) / math.sqrt(8)
    return math.exp(min(state[0], state[1], state[2]))


@numba.njit(fastmath=True, inline="always")
def heston_step(rng: Any, place: float, variance: float, step: float, decay: float) -> tuple[float, float, float]:
    """A quadratic-exponential step (Andersen 2008), without dividends: the log spot, the variance and its integral."""
    mean = THETA + (variance - THETA) * decay
    ratio = XI * XI * (1 - decay) / KAPPA * (variance * decay + THETA * (1 - decay) / 2) / (mean * mean)
    if ratio < 1.5:
        square = 2 / ratio - 1 + math.sqrt(2 / ratio * (2 / ratio - 1))
        after = mean / (1 + square) * (math.sqrt(square) + rng.standard_normal()) ** 2
    else:
        zero, uniform = (ratio - 1) / (ratio + 1), rng.random()
        after = 0.0 if uniform <= zero else mean / (1 - zero) * math.log((1 - zero) / (1 - uniform))
    total = (variance + after) / 2 * step
    place += RATE * step - total / 2 + RHO / XI * (after - variance - KAPPA * (THETA * step - total))
    return place + math.sqrt((1 - RHO * RHO) * total) * rng.standard_normal(), after, total


@numba.njit(fastmath=True, inline="always")
def euler_step(rng: Any, place: float, fading: float, step: float, decay: float) -> tuple[float, float, float]:
    """The same under `SKEW`, by Euler's step in the log spot. `fading` is the vol's term in the time."""
    vol = 0.25 * (0.6 + 0.8 / (1 + math.exp(3 * place))) * (1 + fading)
    place += (RATE - YIELD - vol * vol / 2) * step + vol * math.sqrt(step) * rng.standard_normal()
    return place, fading * decay, vol * vol * step


@numba.njit(fastmath=True)
def heston(rng: Any, state: np.ndarray) -> float:
    """16 steps. The state is less its first value."""
    place, variance, decay = state[0], state[1] + THETA, math.exp(-KAPPA / 64)
    for _ in range(16):
        place, variance, _ = heston_step(rng, place, variance, 1 / 64, decay)
    state[0], state[1] = place, variance - THETA
    return math.exp(place)


@numba.njit(fastmath=True)
def local_vol(rng: Any, state: np.ndarray) -> float:
    """64 steps. The state also holds the time."""
    place, fading, decay = state[0], 0.2 * math.exp(-state[1]), math.exp(-1 / 256)
    for _ in range(64):
        place, fading, _ = euler_step(rng, place, fading, 1 / 256, decay)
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


@numba.njit(fastmath=True)
def _knock_out(rng: Any, paths: int, advance: Any, first: float, speed: float, steps: int) -> tuple[float, float]:
    total, squares, decay, level = 0.0, 0.0, math.exp(-speed / steps), math.log(UPPER / 100)
    for _ in range(paths):
        place, state, alive = 0.0, first, 1.0
        for _ in range(steps):
            gap = level - place
            place, state, variance = advance(rng, place, state, 1 / steps, decay)
            if place >= level:
                alive = 0.0
                break
            if gap * (level - place) < 10 * variance:
                alive *= 1 - math.exp(-2 * gap * (level - place) / variance)
        paid = alive * 100 * max(math.exp(place) - 1, 0.0) * math.exp(-RATE)
        total, squares = total + paid, squares + paid * paid
    return total, squares


def note(quarter: Any, paths: int) -> Timing:
    """An autocallable with memory coupons. `quarter` moves a state on by three months, and returns the performance."""
    return _timed(_note, paths, quarter)


def knock_out(model: Any, steps: int, paths: int) -> Timing:
    """A year's call at the money that knocks out at `UPPER`, with a bridge's chance of a crossing in each step."""
    return _timed(
        _knock_out, paths, *((heston_step, THETA, KAPPA) if model is HESTON else (euler_step, 0.2, 1.0)), steps
    )


def _timed(loop: Any, paths: int, *terms: Any) -> Timing:
    rng = np.random.default_rng(0)
    loop(rng, 1, *terms)
    start = time.perf_counter()
    total, squares = loop(rng, paths, *terms)
    mean = total / paths
    return Timing(mean, math.sqrt((squares / paths - mean**2) / paths), time.perf_counter() - start)
