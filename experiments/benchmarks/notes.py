"""Autocallables: their errors, their time beside compiled loops, their first call and their memory."""

import numpy as np

import jaxmc as jm
from experiments.benchmarks import loops
from experiments.benchmarks.adjoint import in_prices
from experiments.benchmarks.processes import SETUP, run
from experiments.benchmarks.speed import timed
from experiments.benchmarks.startup import PUT, ROOT, calls, released

NOTE = jm.Autocallable(np.arange(1, 13) / 4, 100, coupon=0.02, memory=True)
THREE = jm.BlackScholes([100] * 3, 0.03, [0.2, 0.25, 0.3], 0.01, correlation=0.5)


def errors() -> None:
    found = jm.greeks(NOTE, THREE, which=("delta", "gamma", "vega"))
    for name in ("price", "delta", "gamma", "vega"):
        estimate = getattr(found, name)
        print(f"three assets, {name}: {np.ravel(estimate.value)[0]:.5f} ± {np.ravel(estimate.stderr)[0]:.2g}")
    in_prices("three assets", NOTE, THREE, jm.sensitivities)


def against_loops() -> None:
    for name, model, target, quarter, paths in (
        ("three assets", THREE, 0.002, loops.three_assets, 4 * 10**6),
        ("Heston", loops.HESTON, 0.005, loops.heston, 10**6),
        ("local vol", loops.SKEW, 0.005, loops.local_vol, 4 * 10**5),
    ):
        jm.price(NOTE, model, tolerance=target)
        (found, seconds), peer = timed(jm.price, NOTE, model, 1, tolerance=target), loops.note(quarter, paths)
        print(
            f"{name}: {found.value:.4f} ± {found.stderr:.4f}, bias {found.bias:.4f}, in {seconds:.1f} s; the loop has "
            f"{peer.value:.3f} ± {peer.stderr:.3f}, and takes {peer.seconds_to(target) / seconds:.1f} times as long",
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
