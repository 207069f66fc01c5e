"""Finite differences beside QuantLib's, each on the smallest of its grids that is within 1e-3 from there on."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
import QuantLib as ql

import jaxmc as jm
from experiments.benchmarks import loops
from experiments.benchmarks.knock_outs import OPTION
from experiments.benchmarks.peers import TODAY, engine_timing
from experiments.benchmarks.runners import Timing
from experiments.benchmarks.speed import timed

TARGET = 1e-3
_DIVIDENDS = {91: 2.0, 273: 2.0}


def quantlib_market(model: jm.Heston | jm.LocalVol, years: float, highest: float) -> tuple[Any, ...]:
    """The rate, the yield, the spot, and any local vol up to so many `years` and the `highest` spot."""
    ql.Settings.instance().evaluationDate, days = TODAY, ql.Actual365Fixed()
    rate, paid = (
        ql.YieldTermStructureHandle(ql.FlatForward(TODAY, float(x), days)) for x in (model.rate, model.dividend_yield)
    )
    spot, surface = ql.QuoteHandle(ql.SimpleQuote(100.0)), None
    if isinstance(model, jm.LocalVol):
        times, spots = np.linspace(0, years, 102), np.arange(1, highest, 0.25)
        vols = ql.Matrix(np.asarray(model.vol(jnp.asarray(times)[None], jnp.asarray(spots)[:, None])).tolist())
        surface = ql.FixedLocalVolSurface(TODAY, times.tolist(), spots.tolist(), vols, days)
        surface.enableExtrapolation()
    return rate, paid, spot, surface


def _knock_out(model: jm.Heston | jm.LocalVol, size: int) -> Timing:
    (rate, paid, spot, surface), days = quantlib_market(model, 1.01, 140), ql.Actual365Fixed()
    if isinstance(model, jm.Heston):
        process = ql.HestonProcess(rate, paid, spot, loops.THETA, loops.KAPPA, loops.THETA, loops.XI, loops.RHO)
        engine = ql.FdHestonBarrierEngine(ql.HestonModel(process), size // 2, size, size // 2, 4)
    else:
        flat = ql.BlackVolTermStructureHandle(ql.BlackConstantVol(TODAY, ql.NullCalendar(), 0.3, days))
        engine = ql.FdBlackScholesBarrierEngine(
            ql.GeneralizedBlackScholesProcess(spot, paid, rate, flat, ql.LocalVolTermStructureHandle(surface)),
            size,
            size,
            4,
            ql.FdmSchemeDesc.Douglas(),
            True,
        )
    payoff, exercise = ql.PlainVanillaPayoff(ql.Option.Call, 100), ql.EuropeanExercise(TODAY + 365)
    return engine_timing(
        ql.BarrierOption(ql.Barrier.UpOut, loops.UPPER, 0.0, payoff, exercise), engine, simulated=False
    )


def _american(size: int) -> Timing:
    ql.Settings.instance().evaluationDate, days = TODAY, ql.Actual365Fixed()
    rate = ql.YieldTermStructureHandle(ql.FlatForward(TODAY, 0.05, days))
    vol = ql.BlackVolTermStructureHandle(ql.BlackConstantVol(TODAY, ql.NullCalendar(), 0.2, days))
    process = ql.BlackScholesProcess(ql.QuoteHandle(ql.SimpleQuote(100.0)), rate, vol)
    paid = ql.DividendVector([TODAY + day for day in _DIVIDENDS], list(_DIVIDENDS.values()))
    option = ql.VanillaOption(ql.PlainVanillaPayoff(ql.Option.Put, 100), ql.AmericanExercise(TODAY, TODAY + 365))
    return engine_timing(option, ql.FdBlackScholesVanillaEngine(process, paid, size, size), simulated=False)


def _ours(contract: jm.American | jm.KnockOut, model: jm.BlackScholes | jm.LocalVol | jm.Heston, cells: int) -> Timing:
    method = jm.methods.FiniteDifferences(cells // 2 // (1 + isinstance(model, jm.Heston)), cells + 1)
    runs = [timed(jm.price, contract, model, method=method) for _ in range(5)]
    return Timing(float(runs[0][0].value), 0.0, min(seconds for _, seconds in runs))


def _smallest(run: Callable[[int], Timing], sizes: tuple[int, ...], right: float) -> str:
    found = [run(size) for size in sizes]
    misses = np.abs([x.value - right for x in found])
    at = next((at for at in range(len(sizes)) if misses[at:].max() <= TARGET), len(sizes) - 1)
    return f"{misses[at]:.1g} off on {sizes[at]} cells, in {1e3 * found[at].seconds:.1f} ms"


def against_quantlib() -> None:
    put = jm.American(jm.Put(100), 1)
    paying = jm.BlackScholes(100, 0.05, 0.2, dividends=[(day / 365, cash) for day, cash in _DIVIDENDS.items()])
    for name, contract, model, peer, sizes in (
        ("local-vol knock-out", OPTION, loops.SKEW, partial(_knock_out, loops.SKEW), (400, 1600, 6400)),
        ("American put with dividends", put, paying, _american, (100, 200, 283, 400, 566, 800, 1600)),
        ("Heston knock-out", OPTION, loops.HESTON, partial(_knock_out, loops.HESTON), (100, 200, 400)),
    ):
        right = _ours(contract, model, 384 if model is loops.HESTON else 2048).value
        print(f"{name}, {right:.5f}: ours is {_smallest(partial(_ours, contract, model), (64, 128, 192), right)}")
        print(f"  QuantLib's is {_smallest(peer, sizes, right)}", flush=True)
