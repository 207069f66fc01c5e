"""Continuous knock-outs beyond Black-Scholes, beside compiled loops and QuantLib's finite differences."""

import jax.numpy as jnp
import numpy as np
import QuantLib as ql

import jaxmc as jm
from experiments.benchmarks import loops
from experiments.benchmarks.peers import TODAY, Timing, engine_timing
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
        jm.price(OPTION, model, tolerance=TARGET)
        found, seconds = timed(jm.price, OPTION, model, 1, tolerance=TARGET)
        steps = max(round(16 * abs(loops.knock_out(model, 16, 8 * 10**6).value - float(found.value)) / TARGET), 16)
        peer = loops.knock_out(model, steps, 10**8 // steps)
        print(
            f"{name}: {found.value:.4f} ± {found.stderr:.4f}, bias {found.bias:.4f}, in {seconds:.1f} s; the loop "
            f"needs {steps} steps, and takes {peer.seconds_to(TARGET) / seconds:.1f} times as long",
            flush=True,
        )
        for size in sizes:
            value, _, seconds = _finite_differences(model, size)
            print(f"  QuantLib's finite differences on {size} spots: {value:.4f} in {seconds:.2f} s", flush=True)
