"""Benchmarks that each need fresh processes: devices, memory and the command. They run on Linux."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np

SETUP = """
import time, jax, jax.numpy as jnp, jaxmc as jm
jax.config.update("jax_enable_x64", True)
model = jm.BlackScholes(85, 0.05, 0.2)
curved = jm.KnockIn(jm.European(jm.Call(100), 1), lower=lambda t: 79 + 10 * t + 5 * jnp.sin(15 * (t + 0.2)))
"""


class Process(NamedTuple):
    words: list[str]
    seconds: float
    megabytes: float


WATCHER = """
import resource, subprocess, sys, time
start = time.perf_counter()
subprocess.run(sys.argv[1:], check=True)
print(time.perf_counter() - start, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 1024)
"""
"""A process inherits its parent's peak memory, so a small one must stand in between."""


def run(*arguments: str, **variables: str) -> Process:
    command = [sys.executable, "-c", WATCHER, sys.executable, *arguments]
    *words, seconds, megabytes = subprocess.check_output(command, env=os.environ | variables, text=True).split()
    return Process(words, float(seconds), float(megabytes))


def devices() -> None:
    timing = """
for contract in (curved, jm.American(jm.Put(100), 1)):
    seconds = []
    for key in range(4):
        start = time.perf_counter()
        jm.price(contract, model, key, paths=2**18)
        seconds.append(time.perf_counter() - start)
    print(min(seconds))
"""
    pinned = "import os; os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])"
    rounds = [
        [run("-c", pinned + SETUP + timing).words, run("-c", SETUP + timing, JAX_NUM_CPU_DEVICES="2").words]
        for _ in range(2)
    ]
    for name, alone, together in zip(("curved knock-in", "American put"), *np.array(rounds, float).min(0), strict=True):
        print(f"{name}: {alone:.2f} s on one pinned core; two host devices are {alone / together:.2f} times as fast")


def memory() -> None:
    touch = "jm.price(jm.Touch(5, 1, lower=jm.curves.Linear(80, 10)), model, paths=2**{})"
    few, many = (run("-c", SETUP + touch.format(power)).megabytes for power in (20, 25))
    print(f"peak memory: {few:.0f} MB at 2^20 paths, and {many / few:.2f} times that at 2^25")


def batch_memory() -> None:
    greeks = "lambda strike: jm.greeks(jm.American(jm.Put(strike), 1), model, paths=2048).delta.value"
    for name, call in (("one put", "({})(100.0)"), ("256 puts under vmap", "jax.vmap({})(jnp.linspace(70, 100, 256))")):
        done = run("-c", SETUP + call.format(greeks) + ".block_until_ready()")
        print(f"the Greeks of {name}: {done.seconds:.0f} s and {done.megabytes:.0f} MB", flush=True)


def max_call_memory() -> None:
    script = """
option = jm.Bermudan(jm.OnMax(jm.Call(100)), jnp.arange(1, 10) / 3)
print(jm.price(option, jm.BlackScholes([100] * {}, 0.05, 0.2, 0.1), paths=2**14))
"""
    for assets in (25, 50, 100):
        done = run("-c", SETUP + script.format(assets))
        print(
            f"max-call on {assets} assets: {' '.join(done.words)} in {done.seconds:.0f} s and {done.megabytes:.0f} MB"
        )


def _book(rows: int) -> str:
    shapes = [
        "european,call,{strike},,,,,,",
        "european,digital put,{strike},,,,,,0.3:1 0.8:1",
        "american,put,{strike},,,,,,",
        "bermudan,put,{strike},,,,4 dates,,",
        "asian,call,{strike},,,,,12 dates,",
        "european,call,{strike},{low},140,out,,,",
        "european,call,{strike},{low}{slope:+}*t,,in,,,",
    ]
    lines = [
        "id,underlying,quantity,maturity,spot,rate,vol,style,kind,strike,lower,upper,knock,exercise_dates,fixings,dividends"
    ]
    for row, (strike, low, slope) in enumerate(np.random.default_rng(0).uniform((90, 70, -5), (110, 85, 5), (rows, 3))):
        terms = shapes[row % len(shapes)].format(strike=strike, low=low, slope=slope)
        lines.append(f"{row},U{row % 20},{row % 9 - 4},1,100,5%,20%,{terms}")
    return "\n".join(lines)


def books() -> None:
    with tempfile.TemporaryDirectory() as folder:

        def priced(rows: int) -> Process:
            path = Path(folder) / "book.csv"
            path.write_text(_book(rows))
            return run("-m", "jaxmc", "price", str(path), "--paths", "4096", XDG_CACHE_HOME=folder)

        first, small, large = priced(7), priced(1000), priced(10_000)
    print(f"books of seven shapes, at 4,096 paths a row: {first.seconds:.0f} s to fill the compilation cache; then")
    print(f"1,000 rows take {small.seconds:.0f} s and {small.megabytes:.0f} MB")
    print(
        f"10,000 rows take {large.seconds / small.seconds:.1f} and {large.megabytes / small.megabytes:.2f} times those"
    )
