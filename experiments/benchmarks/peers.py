"""The peers. Each gives its value, its standard error and the seconds that took, after any compiling."""

import math
import time
from typing import Any, NamedTuple

import numba
import numpy as np
import QuantLib as ql


class Timing(NamedTuple):
    value: float
    stderr: float
    seconds: float

    def seconds_to(self, target: float) -> float:
        return self.stderr**2 * self.seconds / target**2


@numba.njit(fastmath=True)
def _touch(rng: Any, paths: int, heights: np.ndarray, rate: float, vol: float, maturity: float) -> tuple[float, float]:
    """Sums of a unit touch's payoffs and of their squares. A crossing is tested for only where it is possible."""
    step = maturity / (len(heights) - 1)
    drift, spread, scale = (rate - vol * vol / 2) * step, vol * math.sqrt(step), 2 / (vol * vol * step)
    total = squares = 0.0
    for _ in range(paths):
        place = 0.0
        for index in range(1, len(heights)):
            gap = place - heights[index - 1]
            place += drift + spread * rng.standard_normal()
            exponent = scale * gap * (place - heights[index])
            if exponent <= 0 or (exponent < 25 and rng.random() < math.exp(-exponent)):
                paid = math.exp(-rate * (index - 0.5) * step)
                total += paid
                squares += paid * paid
                break
    return total, squares


def dirichlet_touch(amount: float, barrier: Any, spot: float, rate: float, vol: float, paths: int = 10**6) -> Timing:
    """One year in 512 steps on one core, with a tabulated barrier, the crossing test and early exit."""
    heights, rng = np.log(np.asarray(barrier(np.linspace(0, 1, 513))) / spot), np.random.default_rng(0)
    _touch(rng, 1, heights, rate, vol, 1.0)
    start = time.perf_counter()
    total, squares = _touch(rng, paths, heights, rate, vol, 1.0)
    mean = total / paths
    return Timing(amount * mean, amount * math.sqrt((squares / paths - mean**2) / paths), time.perf_counter() - start)


def quantlib_put(spot: float, strike: float, rate: float, vol: float, samples: int = 200_000) -> Timing:
    """QuantLib's MCAmericanEngine over one year: 64 steps, antithetic pairs."""
    today, days = ql.Date(1, 1, 2025), ql.Actual365Fixed()
    ql.Settings.instance().evaluationDate = today
    process = ql.BlackScholesProcess(
        ql.QuoteHandle(ql.SimpleQuote(spot)),
        ql.YieldTermStructureHandle(ql.FlatForward(today, rate, days)),
        ql.BlackVolTermStructureHandle(ql.BlackConstantVol(today, ql.NullCalendar(), vol, days)),
    )
    option = ql.VanillaOption(ql.PlainVanillaPayoff(ql.Option.Put, strike), ql.AmericanExercise(today, today + 365))
    option.setPricingEngine(
        ql.MCAmericanEngine(process, "pr", timeSteps=64, antitheticVariate=True, requiredSamples=samples, seed=1)
    )
    start = time.perf_counter()
    return Timing(option.NPV(), option.errorEstimate(), time.perf_counter() - start)
