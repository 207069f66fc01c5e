"""Steps beyond Black-Scholes: knock-outs beside compiled loops and QuantLib's finite differences, and levels."""

from functools import partial

import jax.numpy as jnp
import numpy as np
import QuantLib as ql

import jaxmc as jm
from experiments.benchmarks import loops
from experiments.benchmarks.notes import to_tolerance
from experiments.benchmarks.peers import TODAY, engine_timing
from experiments.benchmarks.runners import Timing, on_one_core
from experiments.benchmarks.speed import timed

TARGET = 0.003
OPTION = jm.KnockOut(jm.European(jm.Call(100), 1), upper=loops.UPPER)


def _finite_differences(model: jm.Heston | jm.LocalVol, size: int) -> Timing:
    ql.Settings.instance().evaluationDate, days = TODAY, ql.Actual365Fixed()
    rate, paid = (
        ql.YieldTermStructureHandle(ql.FlatForward(TODAY, float(x), days)) for x in (model.rate, model.dividend_yield)
    )
    spot = ql.QuoteHandle(ql.SimpleQuote(100.0))
    if isinstance(model, jm.Heston):
        process = ql.HestonProcess(rate, paid, spot, loops.THETA, loops.KAPPA, loops.THETA, loops.XI, loops.RHO)
        engine = ql.FdHestonBarrierEngine(ql.HestonModel(process), size // 2, size, size // 2, 4)
    else:
        times, spots = np.linspace(0, 1.01, 102), np.linspace(1, 140, 557)
        vols = ql.Matrix(np.asarray(model.vol(jnp.asarray(times)[None], jnp.asarray(spots)[:, None])).tolist())
        surface = ql.LocalVolTermStructureHandle(
            ql.FixedLocalVolSurface(TODAY, times.tolist(), spots.tolist(), vols, days)
        )
        flat = ql.BlackVolTermStructureHandle(ql.BlackConstantVol(TODAY, ql.NullCalendar(), 0.3, days))
        engine = ql.FdBlackScholesBarrierEngine(
            ql.GeneralizedBlackScholesProcess(spot, paid, rate, flat, surface),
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


def against_loops() -> None:
    """The loop's bias falls as one over its steps, so a run on 16 says how many bring it down to the target."""
    for name, model, sizes in (("Heston", loops.HESTON, (100, 400)), ("local vol", loops.SKEW, (400, 3200))):
        value, seconds, line = to_tolerance(OPTION, model, TARGET, 3)
        steps = max(round(16 * abs(on_one_core(loops.knock_out(model, 16), 8 * 10**6).value - value) / TARGET), 16)
        peer = on_one_core(loops.knock_out(model, steps), 10**8 // steps)
        print(
            f"{name}: {line}; the loop needs {steps} steps, and takes {peer.seconds_to(TARGET) / seconds:.1f} times as "
            "long",
            flush=True,
        )
        for size in sizes:
            value, _, seconds = _finite_differences(model, size)
            print(f"  QuantLib's finite differences on {size} spots: {value:.4f} in {seconds:.2f} s", flush=True)


def levels() -> None:
    """Corrections on finer steps, beside one run that is told how many steps it needs."""
    put, target = jm.European(jm.Put(100), 1), 5e-5
    for name, steps in (("in levels from 32 steps", 32), ("on 256 steps", 256)):
        price = partial(jm.price, put, loops.SKEW, method=jm.methods.TimeGrid(steps=steps), tolerance=target)
        found, seconds = [timed(price) for _ in range(2)][1]
        print(f"a put under a local vol, {name}: {found}, with a bias of {found.bias:.2g}, in {seconds:.1f} s")
