"""The peers. Each gives its value, its standard error and the seconds that took, after any compiling."""

import time
from typing import Any

import numpy as np
import QuantLib as ql

from experiments.benchmarks.runners import Timing

TODAY = ql.Date(1, 1, 2025)


def _process(rate: float = 0.05, vol: float = 0.2, dividend_yield: float = 0.0) -> Any:
    ql.Settings.instance().evaluationDate = TODAY
    days = ql.Actual365Fixed()
    return ql.BlackScholesMertonProcess(
        ql.QuoteHandle(ql.SimpleQuote(100.0)),
        *(ql.YieldTermStructureHandle(ql.FlatForward(TODAY, flat, days)) for flat in (dividend_yield, rate)),
        ql.BlackVolTermStructureHandle(ql.BlackConstantVol(TODAY, ql.NullCalendar(), vol, days)),
    )


def engine_timing(option: Any, engine: Any, simulated: bool = True) -> Timing:
    option.setPricingEngine(engine)
    start = time.perf_counter()
    return Timing(option.NPV(), option.errorEstimate() if simulated else 0.0, time.perf_counter() - start)


def _put() -> Any:
    return ql.VanillaOption(ql.PlainVanillaPayoff(ql.Option.Put, 100), ql.AmericanExercise(TODAY, TODAY + 365))


def quantlib_put() -> Timing:
    """MCAmericanEngine on the at-the-money put: 64 steps, antithetic pairs."""
    options = {"timeSteps": 64, "antitheticVariate": True, "requiredSamples": 200_000, "seed": 1}
    return engine_timing(_put(), ql.MCAmericanEngine(_process(), "pr", **options))


def quantlib_deterministic_puts() -> dict[str, Timing]:
    engines = {
        "QuantLib QdFp, high precision": ql.QdFpAmericanEngine(_process(), ql.QdFpAmericanEngine.highPrecisionScheme()),
        "QuantLib QdFp, accurate": ql.QdFpAmericanEngine(_process(), ql.QdFpAmericanEngine.accurateScheme()),
        "QuantLib finite differences, 2000 x 2000": ql.FdBlackScholesVanillaEngine(_process(), 2000, 2000),
    }
    return {name: engine_timing(_put(), engine, simulated=False) for name, engine in engines.items()}


def quantlib_asian() -> Timing:
    """The at-the-money call on 52 weekly fixings, with the geometric control variate."""
    fixings, payoff = [TODAY + 7 * week for week in range(1, 53)], ql.PlainVanillaPayoff(ql.Option.Call, 100)
    option = ql.DiscreteAveragingAsianOption(
        ql.Average.Arithmetic, 0.0, 0, fixings, payoff, ql.EuropeanExercise(fixings[-1])
    )
    return engine_timing(
        option, ql.MCDiscreteArithmeticAPEngine(_process(), "pr", controlVariate=True, requiredSamples=400_000, seed=1)
    )


def quantlib_max_call() -> Timing:
    """MCAmericanBasketEngine on five independent assets, with exercise on its nine steps."""
    assets = ql.StochasticProcessArray([_process(dividend_yield=0.1) for _ in range(5)], np.eye(5).tolist())
    payoff = ql.MaxBasketPayoff(ql.PlainVanillaPayoff(ql.Option.Call, 100))
    option = ql.BasketOption(payoff, ql.AmericanExercise(TODAY, TODAY + 3 * 365))
    options = {"timeSteps": 9, "antitheticVariate": True, "requiredSamples": 200_000, "nCalibrationSamples": 32_768}
    return engine_timing(option, ql.MCAmericanBasketEngine(assets, "pr", seed=1, **options))
