"""Hand-written paths for `runners`, each of which ends when its contract does."""

import math
from typing import Any

import jax.numpy as jnp
import numba
import numpy as np

import jaxmc as jm
from experiments.benchmarks.runners import Path, normal, uniform

RATE, YIELD, QUARTERS, UPPER = 0.03, 0.01, 12, 130.0
KAPPA, THETA, XI, RHO = 1.5, 0.04, 0.6, -0.7
HESTON = jm.Heston(100, RATE, THETA, KAPPA, THETA, XI, RHO)
SKEW = jm.LocalVol(100, RATE, lambda t, s: 0.25 * (0.6 + 0.8 / (1 + (s / 100) ** 3)) * (1 + 0.2 * jnp.exp(-t)), YIELD)


@numba.njit(fastmath=True)
def three_assets(rng: Any, state: np.ndarray) -> float:
    """Exact steps for vols of 20, 25 and 30%, with correlations of a half."""
    common = normal(rng)
    for asset in range(3):
        vol = 0.2 + 0.05 * asset
        state[asset] += (RATE - YIELD - vol * vol / 2) / 4 + vol * (common + normal(rng)) / math.sqrt(8)
    return math.exp(min(state[0], state[1], state[2]))


@numba.njit(fastmath=True, inline="always")
def heston_step(rng: Any, log_spot: float, variance: float, step: float, decay: float) -> tuple[float, float, float]:
    """A quadratic-exponential step (Andersen 2008), without dividends: the log spot, the variance and its integral."""
    mean = THETA + (variance - THETA) * decay
    ratio = XI * XI * (1 - decay) / KAPPA * (variance * decay + THETA * (1 - decay) / 2) / (mean * mean)
    if ratio < 1.5:
        square = 2 / ratio - 1 + math.sqrt(2 / ratio * (2 / ratio - 1))
        after = mean / (1 + square) * (math.sqrt(square) + normal(rng)) ** 2
    else:
        zero, draw = (ratio - 1) / (ratio + 1), uniform(rng)
        after = 0.0 if draw <= zero else mean / (1 - zero) * math.log((1 - zero) / (1 - draw))
    total = (variance + after) / 2 * step
    log_spot += RATE * step - total / 2 + RHO / XI * (after - variance - KAPPA * (THETA * step - total))
    return log_spot + math.sqrt((1 - RHO * RHO) * total) * normal(rng), after, total


@numba.njit(fastmath=True, inline="always")
def euler_step(rng: Any, log_spot: float, fading: float, step: float, decay: float) -> tuple[float, float, float]:
    """The same under `SKEW`, by Euler's step in the log spot. `fading` is the vol's term in the time."""
    vol = 0.25 * (0.6 + 0.8 / (1 + math.exp(3 * log_spot))) * (1 + fading)
    log_spot += (RATE - YIELD - vol * vol / 2) * step + vol * math.sqrt(step) * normal(rng)
    return log_spot, fading * decay, vol * vol * step


@numba.njit(fastmath=True)
def heston(rng: Any, state: np.ndarray) -> float:
    """16 steps. The state is less its first value."""
    log_spot, variance, decay = state[0], state[1] + THETA, math.exp(-KAPPA / 64)
    for _ in range(16):
        log_spot, variance, _ = heston_step(rng, log_spot, variance, 1 / 64, decay)
    state[0], state[1] = log_spot, variance - THETA
    return math.exp(log_spot)


@numba.njit(fastmath=True)
def local_vol(rng: Any, state: np.ndarray) -> float:
    """64 steps. The state also holds the time."""
    log_spot, fading, decay = state[0], 0.2 * math.exp(-state[1]), math.exp(-1 / 256)
    for _ in range(64):
        log_spot, fading, _ = euler_step(rng, log_spot, fading, 1 / 256, decay)
    state[0], state[1] = log_spot, state[1] + 0.25
    return math.exp(log_spot)


@numba.njit(fastmath=True)
def five_assets(rng: Any, state: np.ndarray) -> float:
    """A call on the best of five independent assets, after 252 steps: the paths alone, with no exercise or Greeks."""
    best, decay = -math.inf, math.exp(-KAPPA / 252)
    for _ in range(5):
        log_spot, variance = 0.0, THETA
        for _ in range(252):
            log_spot, variance, _ = heston_step(rng, log_spot, variance, 1 / 252, decay)
        best = max(best, log_spot)
    return 100 * max(math.exp(best) - 1, 0.0) * math.exp(-RATE)


def note(quarter: Any) -> Path:
    """An autocallable with memory coupons. `quarter` moves a state on by three months, and returns the performance."""

    @numba.njit(fastmath=True)
    def path(rng: Any, state: np.ndarray) -> float:
        state[0] = state[1] = state[2] = 0.0
        for date in range(1, QUARTERS + 1):
            performance = quarter(rng, state)
            if performance >= 1:
                return (100 + 2 * date) * math.exp(-RATE * date / 4)
        return (100 * performance if performance <= 0.6 else 100) * math.exp(-RATE * QUARTERS / 4)

    return path


def knock_out(model: Any, steps: int) -> Path:
    """A year's call at the money that knocks out at `UPPER`, with a bridge's chance of a crossing in each step."""
    advance, first, speed = (heston_step, THETA, KAPPA) if model is HESTON else (euler_step, 0.2, 1.0)
    decay, level = math.exp(-speed / steps), math.log(UPPER / 100)

    @numba.njit(fastmath=True)
    def path(rng: Any, _: np.ndarray) -> float:
        log_spot, state, alive = 0.0, first, 1.0
        for _step in range(steps):
            gap = level - log_spot
            log_spot, state, variance = advance(rng, log_spot, state, 1 / steps, decay)
            if log_spot >= level:
                return 0.0
            if gap * (level - log_spot) < 10 * variance:
                alive *= 1 - math.exp(-2 * gap * (level - log_spot) / variance)
        return alive * 100 * max(math.exp(log_spot) - 1, 0.0) * math.exp(-RATE)

    return path


def touch(barrier: Any, spot: float, rate: float, vol: float, amount: float = 1.0) -> Path:
    """One year in 512 steps, with a tabulated barrier. A crossing is tested for only where it is possible."""
    heights, step = np.log(np.asarray(barrier(np.linspace(0, 1, 513))) / spot), 1 / 512
    drift, spread, scale = (rate - vol * vol / 2) * step, vol * math.sqrt(step), 2 / (vol * vol * step)

    @numba.njit(fastmath=True)
    def path(rng: Any, _: np.ndarray) -> float:
        log_spot = 0.0
        for index in range(1, 513):
            gap = log_spot - heights[index - 1]
            log_spot += drift + spread * normal(rng)
            exponent = scale * gap * (log_spot - heights[index])
            if exponent <= 0 or (exponent < 25 and uniform(rng) < math.exp(-exponent)):
                return amount * math.exp(-rate * (index - 0.5) * step)
        return 0.0

    return path
