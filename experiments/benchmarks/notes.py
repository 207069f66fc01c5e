"""Autocallables: their errors, their time beside compiled loops, their first call and their memory."""

from operator import attrgetter
from typing import Any

import numpy as np

import jaxmc as jm
from experiments.benchmarks import loops
from experiments.benchmarks.adjoint import in_prices
from experiments.benchmarks.processes import SETUP, run
from experiments.benchmarks.runners import on_one_core
from experiments.benchmarks.speed import timed
from experiments.benchmarks.startup import PUT, ROOT, calls, released

NOTE = jm.Autocallable(np.arange(1, 13) / 4, 100, coupon=0.02, memory=True)
THREE = jm.BlackScholes([100] * 3, 0.03, [0.2, 0.25, 0.3], 0.01, correlation=0.5)


def errors() -> None:
    """One key's error bar is itself uncertain by an eighth, so those of 16 keys are pooled."""
    runs = [jm.greeks(NOTE, THREE, key, which=("delta", "gamma", "vega")) for key in range(16)]
    for name in ("price", "delta", "gamma", "vega"):
        values, stderrs = np.array(
            [[np.ravel(x)[0] for x in (y.value, y.stderr)] for y in map(attrgetter(name), runs)]
        ).T
        print(f"three assets, {name}: {values[0]:.5f} ± {stderrs[0]:.3g}; pooled, ± {np.mean(stderrs**2) ** 0.5:.3g}")
    in_prices("three assets", NOTE, THREE, jm.sensitivities)


def to_tolerance(contract: Any, model: Any, target: float, keys: int, **options: Any) -> tuple[float, float, str]:
    """The mean value and warm time over some keys, and a line about them."""
    jm.price(contract, model, tolerance=10 * target, **options)
    runs = [timed(jm.price, contract, model, key, tolerance=target, **options) for key in range(1, keys + 1)]
    value, bias, seconds = np.mean([(found.value, found.bias, seconds) for found, seconds in runs], axis=0)
    return value, seconds, f"{value:.5f}, with a bias of {bias:.2g}, in {seconds:.1f} s"


def against_loops() -> None:
    for name, model, target, quarter, paths in (
        ("three assets", THREE, 0.002, loops.three_assets, 10**7),
        ("Heston", loops.HESTON, 0.005, loops.heston, 10**6),
        ("local vol", loops.SKEW, 0.005, loops.local_vol, 4 * 10**5),
    ):
        (_, seconds, line), peer = to_tolerance(NOTE, model, target, 5), on_one_core(loops.note(quarter), paths)
        print(
            f"{name}: {line}; the loop has {peer.value:.3f} ± {peer.stderr:.3f}, and takes "
            f"{peer.seconds_to(target) / seconds:.1f} times as long",
            flush=True,
        )


def first_call_and_memory() -> None:
    terms = "jm.Autocallable(jnp.arange(1, 13) / 4, 100, coupon=0.02, memory=True{}), jm.BlackScholes({}, 0.03, 0.25{})"
    with released() as release:
        put, note = calls(release, PUT)[0], calls(ROOT, terms.format("", 100, ""))[0]
    print(f"a note's first call: {note:.1f} s, or {note / put:.2f} of that of the release's American put")
    large = terms.format(", watch=jnp.arange(1, 757) / 252", [100] * 10, ", correlation=0.5")
    few, many = (run("-c", SETUP + f"jm.price({large}, paths=2**{power})").megabytes for power in (13, 16))
    print(f"10 assets and 756 watch dates: {few:.0f} MB at 2^13 paths, and {many:.0f} MB at 2^16")
