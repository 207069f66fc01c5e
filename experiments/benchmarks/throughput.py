"""Paths a second, and cold and warm times, on JAX's default device; beside a hand-written loop on the same one."""

import resource
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import jaxmc as jm
from experiments.benchmarks import loops
from experiments.benchmarks.knock_outs import OPTION
from experiments.benchmarks.notes import NOTE, THREE
from experiments.benchmarks.runners import Path, on_cuda, on_one_core
from experiments.benchmarks.speed import timed
from experiments.common import BARRIERS, market

BEST_OF = jm.Bermudan(jm.OnMax(jm.Call(100)), np.arange(1, 127) / 126)
"""Two steps to a date make 252. It is of the size of STAC-A2's task, but is not that benchmark."""

FIVE = jm.Correlated([jm.Heston(100, loops.RATE, 0.04, loops.KAPPA, 0.04, loops.XI, loops.RHO, 0.1)] * 5, 0.4)
SIZE: dict[str, Any] = {"paths": 25_000, "method": jm.methods.LeastSquares(fit_paths=25_000)}


def _five_assets(key: int) -> jm.Estimate:
    """Every first derivative, and the gammas."""
    jax.block_until_ready(jm.greeks(BEST_OF, FIVE, key, which="gamma", **SIZE))
    return jm.sensitivities(BEST_OF, FIVE, key, **SIZE).price


def _line(name: str, run: Callable[[int], jm.Estimate], path: Path, loop_paths: int, same: bool = True) -> None:
    """Unless the loop prices the `same` contract, only its paths a second are shown."""
    (_, cold), (found, warm) = timed(run, 0), timed(run, 1)
    on_gpu = jax.default_backend() == "gpu"
    peer = on_cuda(path, 256 * loop_paths) if on_gpu else on_one_core(path, loop_paths)
    rate = loop_paths * (256 if on_gpu else 1) / peer.seconds
    lead = f", {peer.value:.4f} ± {peer.stderr:.2g}, and takes {peer.seconds_to(found.stderr) / warm:.3g} times as long"
    print(
        f"{name}: {found}; cold {cold:.1f} s, warm {warm:.2f} s, {found.paths / warm:.3g} paths a second; "
        f"the {'CUDA' if on_gpu else 'numba'} loop has {rate:.3g} a second{lead * same}",
        flush=True,
    )


def throughput() -> None:
    device, scale = jax.devices()[0], 1 if jax.default_backend() == "cpu" else 64
    print(f"on {device.device_kind}; a loop's time is to our error in the price, without risks and without its bias")
    touch, paths = jm.Touch(1, 1, lower=BARRIERS["sine up"]), scale * 2**18
    curved = loops.touch(BARRIERS["sine up"], 85, 0.05, 0.2)
    _line("a curved barrier", lambda key: jm.price(touch, market(85), key, paths=paths), curved, 10**6)
    note = loops.note(loops.three_assets)
    _line("a note's risks", lambda key: jm.sensitivities(NOTE, THREE, key, paths=paths).price, note, 10**7)
    knock_out = loops.knock_out(loops.HESTON, 512)
    _line("a Heston knock-out", lambda key: jm.price(OPTION, loops.HESTON, key, paths=paths), knock_out, 10**5)
    _line("five Heston assets", _five_assets, loops.five_assets, 10**5, same=False)
    print(f"peak memory on the host: {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024:.0f} MB")


def five_asset_differences() -> None:
    """The Greeks of the five-asset task, beside differences of prices on the same draws. Each price fits its own
    rule, so a difference is nearly as noisy as if they were independent."""
    risks, gamma = jm.sensitivities(BEST_OF, FIVE, **SIZE), jm.greeks(BEST_OF, FIVE, which="gamma", **SIZE).gamma
    first, others = FIVE.models[0], FIVE.models[1:]
    terms = {
        name: float(getattr(first, name)) for name in ("spot", "rate", "v0", "kappa", "theta", "vol_of_vol", "rho")
    }

    def prices(name: str, step: float) -> np.ndarray:
        moved = (terms | {name: terms[name] + side * step} for side in (1, -1))
        models = (jm.Correlated([jm.Heston(**x, dividend_yield=0.1), *others], 0.4) for x in moved)
        return np.array([jm.price(BEST_OF, model, **SIZE).value for model in models])

    # The value is far from a parabola in the spot, so two lengths of step cancel the leading error.
    near, far, middle = prices("spot", 5), prices("spot", 10), risks.price.value
    noise = risks.price.stderr / 2**0.5
    delta = (8 * (near[0] - near[1]) - (far[0] - far[1])) / 60
    print(f"by spot: {risks.model.models[0].spot}; differences give {delta:.4f} ± {noise * 0.27:.4f}")
    print(f"gamma: {gamma}; differences give {(16 * near.sum() - far.sum() - 30 * middle) / 300:.4f}", flush=True)
    for name, step in (("v0", 0.01), ("theta", 0.01), ("vol_of_vol", 0.15)):
        (up, down), found = prices(name, step), getattr(risks.model.models[0], name)
        print(f"by {name}: {found}; differences give {(up - down) / (2 * step):.3f} ± {noise / step:.3f}", flush=True)
