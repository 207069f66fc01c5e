"""Warm seconds to reach a standard error, beside a peer's; and the cost of a book."""

import platform
import statistics
import time
from typing import Any

import jax
import numpy as np

import jaxmc as jm
from experiments.benchmarks.peers import Timing, dirichlet_touch, quantlib_put
from experiments.common import BARRIERS, market

KEYS = range(1, 10)


def timed(function: Any, *arguments: Any, **options: Any) -> tuple[Any, float]:
    start = time.perf_counter()
    return jax.block_until_ready(function(*arguments, **options)), time.perf_counter() - start


def compare(name: str, contract: Any, model: jm.BlackScholes, target: float, peer: Timing) -> float:
    """Our time is the mean over keys, since a run that just misses the target doubles its paths."""
    _, first = timed(jm.price, contract, model, tolerance=target)
    estimates, seconds = zip(*(timed(jm.price, contract, model, key, tolerance=target) for key in KEYS), strict=True)
    assert all(estimate.stderr <= target for estimate in estimates)
    warm, theirs = statistics.mean(seconds), peer.seconds_to(target)
    error = np.mean([estimate.value for estimate in estimates]) - jm.reference.price(contract, model)
    print(
        f"{name:14}{target:8.0e}{error:11.1e}{max(first - warm, 0):9.1f}{warm:9.3f}"
        f"{peer.value:10.4f}{theirs:9.0f}{theirs / warm:10,.0f}",
        flush=True,
    )
    return theirs / warm


def book() -> None:
    rng, call = np.random.default_rng(0), jm.European(jm.Call(100), 1)
    shapes = [
        lambda x: jm.KnockOut(call, lower=80 + x),
        lambda x: jm.KnockIn(call, lower=jm.curves.Linear(80 + x, 5)),
        lambda x: jm.Touch(5, 1, upper=lambda t: 120 + x - 10 * t),
        lambda x: jm.KnockOut(call, lower=80 + x, upper=140),
        lambda x: jm.Touch(5, 1, lower=jm.curves.Quadratic(80 + x, 10, -10)),
    ]
    contracts, compiled = [shape(float(x)) for x in rng.uniform(0, 10, 200) for shape in shapes], []
    jax.monitoring.register_event_duration_secs_listener(
        lambda event, *_, **__: compiled.append(event.endswith("backend_compile_duration"))
    )
    jax.clear_caches()
    jm.price(contracts, market(), paths=4096)
    print(f"\n{len(contracts)} barrier options of five shapes, 4,096 paths each: {sum(compiled)} compilations")
    together = timed(jm.price, contracts, market(), paths=4096)[1]
    apart = timed(lambda: [jm.price(contract, market(), paths=4096) for contract in contracts])[1]
    print(
        f"warm, per option: {1e3 * together / len(contracts):.1f} ms as a book, "
        f"{1e3 * apart / len(contracts):.1f} ms one at a time"
    )


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    print(f"Python {platform.python_version()}, JAX {jax.__version__}, {jax.default_backend()}; times in seconds")
    print(f"{'':14}{'target':>8}{'our error':>11}{'compile':>9}{'warm':>9}{'peer':>10}{'its time':>9}{'ratio':>10}")
    ratios = [
        compare(name, jm.Touch(5, 1, lower=curve), market(85), 1e-4, dirichlet_touch(5, curve, 85.0, 0.05, 0.2))
        for name, curve in BARRIERS.items()
    ]
    print(f"geometric mean of the six: {statistics.geometric_mean(ratios):,.0f}")
    compare("American put", jm.American(jm.Put(100), 1), market(), 5e-4, quantlib_put(100, 100, 0.05, 0.2))
    book()


if __name__ == "__main__":
    main()
