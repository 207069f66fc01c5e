"""Stochastic local vol and rough vol: beside QuantLib's fit, a compiled loop and a NumPy hybrid scheme."""

import math
from typing import Any

import numba
import numpy as np
import QuantLib as ql

import jaxmc as jm
from experiments import independent
from experiments.benchmarks import loops
from experiments.benchmarks.grids import quantlib_market
from experiments.benchmarks.notes import NOTE, to_tolerance
from experiments.benchmarks.peers import TODAY
from experiments.benchmarks.processes import SETUP, run
from experiments.benchmarks.runners import on_one_core
from experiments.benchmarks.speed import timed

PARAMETERS = loops.THETA, loops.KAPPA, loops.THETA, loops.XI, loops.RHO
MIXED = jm.StochasticLocalVol(loops.SKEW, *PARAMETERS)
ROUGH = jm.RoughBergomi(100, 0, 0.04, 0.1, 1.6, -0.75)
_STRIKES, _STEPS = (70, 100, 125), 64
FIRST_NOTE = """
skew = jm.LocalVol(100, 0.03, lambda t, s: 0.25 * (0.6 + 0.8 / (1 + (s / 100) ** 3)))
heston = jm.Heston(100, 0.03, 0.04, 1.5, 0.04, 0.4, -0.7)
start = time.process_time()
jm.price(jm.Autocallable(jnp.arange(1, 13) / 4, 100, coupon=0.02, memory=True), {}, paths=4096)
print(time.process_time() - start)
"""


def _quantlib_fit(spots: int, steps: int) -> tuple[Any, Any]:
    rate, paid, spot, surface = quantlib_market(loops.SKEW, 3.01, 1000)
    heston = ql.HestonModel(ql.HestonProcess(rate, paid, spot, *PARAMETERS))
    terms = (
        spots,
        spots // 2,
        4 * steps,
        steps // 2,
        2.0,
        0,
        2,
        0.1,
        1e-4,
        10000,
        1e-5,
        1e-5,
        2.5e-6,
        1.0,
        0.1,
        0.9,
        1e-5,
    )
    green, form = ql.FdmHestonGreensFct.Gaussian, ql.FdmSquareRootFwdOp.Log
    settings = ql.HestonSLVFokkerPlanckFdmParams(*terms, green, form, ql.FdmSchemeDesc.ModifiedCraigSneyd())
    return heston, ql.HestonSLVFDMModel(surface, heston, TODAY + 3 * 365, settings).leverageFunction()


def _loop(leverage: Any) -> Any:
    """Euler's step in the leverage, which is read from a table, and the quadratic-exponential one in the variance."""
    log_spots, step = np.linspace(-2, 1.5, 351), 1 / (4 * _STEPS)
    table = np.array(
        [[leverage.localVol(t, 100 * math.exp(x), True) for x in log_spots] for t in np.arange(12 * _STEPS) * step]
    )

    @numba.njit(fastmath=True)
    def quarter(rng: Any, state: np.ndarray) -> float:
        log_spot, variance, decay = state[0], state[1] + loops.THETA, math.exp(-loops.KAPPA * step)
        for row in range(int(state[2]), int(state[2]) + _STEPS):
            place = min(max(100 * (log_spot + 2), 0.0), 349.99)
            cell = int(place)
            lever = table[row, cell] + (place - cell) * (table[row, cell + 1] - table[row, cell])
            move, variance, total = loops.heston_step(rng, 0.0, variance, step, decay)
            noise = move - loops.RATE * step + total / 2
            log_spot += (loops.RATE - loops.YIELD) * step + lever * (noise - lever * total / 2)
        state[0], state[1], state[2] = log_spot, variance - loops.THETA, state[2] + _STEPS
        return math.exp(log_spot)

    return loops.note(quarter)


def stochastic_local_vol() -> None:
    grid, puts = jm.methods.FiniteDifferences(), [jm.European(jm.Put(strike), 2) for strike in _STRIKES]
    right = np.array([x.value for x in jm.price(puts, loops.SKEW, method=grid)])
    ours = np.array([x.value for x in jm.price(puts, MIXED, method=grid)])
    moved = jm.StochasticLocalVol(loops.SKEW, *PARAMETERS[:-1], loops.RHO + 1e-9)
    seconds = timed(jm.price, puts[0], moved, method=grid)[1] - timed(jm.price, puts[0], moved, method=grid)[1]
    print(f"our fit to 30 years takes {seconds:.2f} s, and misses two-year puts by {np.abs(ours - right).max():.3f}")
    for size in ((101, 50), (201, 100)):
        (heston, leverage), seconds = timed(_quantlib_fit, *size)
        engine, found = ql.FdHestonVanillaEngine(heston, 100, 200, 100, 0, ql.FdmSchemeDesc.Hundsdorfer(), leverage), []
        for strike in _STRIKES:
            put = ql.VanillaOption(ql.PlainVanillaPayoff(ql.Option.Put, strike), ql.EuropeanExercise(TODAY + 730))
            put.setPricingEngine(engine)
            found.append(put.NPV())
        print(f"QuantLib, 3 years, {size[0]} spots: {seconds:.2f} s, missing by {np.abs(found - right).max():.3f}")
    (_, seconds, line), peer = to_tolerance(NOTE, MIXED, 0.005, 2), on_one_core(_loop(leverage), 3 * 10**5)
    print(
        f"a note: {line}; the loop has {peer.value:.2f}, and takes {peer.seconds_to(0.005) / seconds:.1f} times as long"
    )


def rough_vol() -> None:
    """Both take 256 steps, and a time is scaled to a standard error of 0.002."""
    put, method = jm.European(jm.Put(100), 1), jm.methods.TimeGrid(steps=256)
    runs = [timed(jm.price, put, ROUGH, key, method=method, paths=2**16) for key in range(4)][1:]
    value, bias, seconds = np.mean([(x.value, x.bias, time * (x.stderr / 0.002) ** 2) for x, time in runs], axis=0)
    (theirs, stderr), peer = timed(independent.rough_put, 100, 1, ROUGH, 256, 2**15)
    print(f"a rough put: {value:.3f}, with a bias of {bias:.2g}, in {seconds:.0f} s")
    print(f"the hybrid scheme has {theirs:.2f}, and takes {peer * (stderr / 0.002) ** 2 / seconds:.0f} times as long")


def first_notes() -> None:
    for name, model in {
        "Heston": "heston",
        "a quanto of that": "jm.Quanto(heston, 0.01, 0.1, -0.3)",
        "stochastic local vol": "jm.StochasticLocalVol(skew, 0.04, 1.5, 0.04, 0.4, -0.7)",
        "rough vol": "jm.RoughBergomi(100, 0.03, 0.04, 0.1, 1.6, -0.75)",
    }.items():
        print(f"a first note under {name}: {float(run('-c', SETUP + FIRST_NOTE.format(model)).words[0]):.1f} s")
