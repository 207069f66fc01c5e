"""Steps beyond Black-Scholes: knock-outs beside compiled loops, and levels."""

from functools import partial

import jaxmc as jm
from experiments.benchmarks import loops
from experiments.benchmarks.notes import to_tolerance
from experiments.benchmarks.runners import on_one_core
from experiments.benchmarks.speed import timed

TARGET = 0.003
OPTION = jm.KnockOut(jm.European(jm.Call(100), 1), upper=loops.UPPER)


def against_loops() -> None:
    """The loop's bias falls as one over its steps, so a run on 16 says how many bring it down to the target."""
    for name, model in (("Heston", loops.HESTON), ("local vol", loops.SKEW)):
        value, seconds, line = to_tolerance(OPTION, model, TARGET, 3)
        steps = max(round(16 * abs(on_one_core(loops.knock_out(model, 16), 8 * 10**6).value - value) / TARGET), 16)
        peer = on_one_core(loops.knock_out(model, steps), 10**8 // steps)
        print(
            f"{name}: {line}; the loop needs {steps} steps, and takes {peer.seconds_to(TARGET) / seconds:.1f} times as "
            "long",
            flush=True,
        )


def levels() -> None:
    """Corrections on finer steps, beside one run that is told how many steps it needs."""
    put, target = jm.European(jm.Put(100), 1), 5e-5
    for name, steps in (("in levels from 32 steps", 32), ("on 256 steps", 256)):
        price = partial(jm.price, put, loops.SKEW, method=jm.methods.TimeGrid(steps=steps), tolerance=target)
        found, seconds = [timed(price) for _ in range(2)][1]
        print(f"a put under a local vol, {name}: {found}, with a bias of {found.bias:.2g}, in {seconds:.1f} s")
