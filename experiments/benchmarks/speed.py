"""Warm seconds to reach a standard error, beside a peer's."""

import statistics
import time
from typing import Any

import jax
import numpy as np

import jaxmc as jm
from experiments.benchmarks import loops, peers
from experiments.benchmarks.runners import Timing, on_one_core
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
        f"{name:14}{target:8.0e}{error:11.1e}{max(first - warm, 0):9.1f}{warm:9.4f}"
        f"{peer.value:10.4f}{theirs:9.0f}{theirs / warm:10,.0f}",
        flush=True,
    )
    return theirs / warm


def against_peers() -> None:
    print(f"{'':14}{'target':>8}{'our error':>11}{'compile':>9}{'warm':>9}{'peer':>10}{'its time':>9}{'ratio':>10}")
    ratios = [
        compare(name, jm.Touch(5, 1, lower=curve), market(85), 1e-4, on_one_core(loop, 10**6))
        for name, curve in BARRIERS.items()
        for loop in [loops.touch(curve, 85.0, 0.05, 0.2, 5)]
    ]
    print(f"geometric mean of the six: {statistics.geometric_mean(ratios):,.0f}")
    put = jm.American(jm.Put(100), 1)
    compare("American put", put, market(), 1e-4, peers.quantlib_put())
    compare("Asian call", jm.Asian(jm.Call(100), np.arange(1, 53) * 7 / 365), market(), 1e-4, peers.quantlib_asian())
    solved, seconds = timed(jm.reference.price, put, market())
    alone = [timed(jm.price, put, market(), method=jm.methods.Convolution()) for _ in range(2)][1]
    others = {
        "Convolution": Timing(alone[0].value, 0.0, alone[1]),
        **peers.quantlib_deterministic_puts(),
        "jaxmc.reference.price": Timing(solved, 0.0, seconds),
    }
    for name, (value, _, seconds) in others.items():
        print(f"American put by {name}: {value:.7f} in {seconds:.2g} s")


def max_call() -> None:
    option = jm.Bermudan(jm.OnMax(jm.Call(100)), np.arange(1, 10) / 3)
    model = jm.BlackScholes([100] * 5, 0.05, 0.2, 0.1, correlation=0)
    for verb in (jm.price, jm.price_bounds):
        first, (result, warm) = timed(verb, option, model, 1)[1], timed(verb, option, model)
        low, high = result.interval()
        print(
            f"max-call, {verb.__name__}: [{low:.3f}, {high:.3f}] in {warm:.1f} s, after {first - warm:.0f} s compiling"
        )
    value, stderr, seconds = peers.quantlib_max_call()
    print(f"max-call, QuantLib: {value:.3f} ± {stderr:.3f} in {seconds:.1f} s")


def inverse_gaussian() -> None:
    """Beside JAX's own sampler, whose derivatives are wrong."""
    ours = jax.jit(lambda key: jm.sampling.inverse_gaussian(key, 1.5, 2.0, 10**6))
    theirs = jax.jit(lambda key: 2 * jax.random.wald(key, 0.75, (10**6,)))
    times = np.min([[timed(draw, jax.random.key(key))[1] for draw in (ours, theirs)] for key in KEYS], axis=0)
    print(f"a draw takes {1e3 * times[0]:.0f} ns, or {times[0] / times[1]:.1f} times as long as one of jax.random.wald")
