"""The thesis's contracts, and one way to time and print an estimate."""

import time
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np

import jaxmc as jm
from jaxmc import curves

T = TypeVar("T")

BARRIERS = {
    "linear up": curves.LinearSine(80, 10, 0, 1),
    "linear down": curves.LinearSine(80, -10, 0, 1),
    "bull spread": curves.BullSpread(80, 10, 8, 0.4),
    "quadratic": curves.Quadratic(80, 30, -30),
    "sine up": curves.LinearSine(79, 10, 5, 15, 0.2),
    "sine down": curves.LinearSine(79, -10, 5, 15, 0.2),
}
"""Table 3.4. The lines are sines of no amplitude, so that four of the six share a compilation."""

DATES = np.arange(1, 65) / 64


def market(spot: float = 100, vol: float = 0.2) -> jm.BlackScholes:
    return jm.BlackScholes(spot, 0.05, vol)


class Scale(NamedTuple):
    quick: bool
    chosen_paths: int | None

    def paths(self, published: int) -> int:
        return self.chosen_paths or (min(published, 4096) if self.quick else published)

    def some(self, cases: Sequence[T], count: int = 1) -> Sequence[T]:
        return cases[:count] if self.quick else cases


class Table:
    """Prints a row per estimate. The gain is the first row's variance times time over this row's, within a case."""

    def __init__(self, paths: int) -> None:
        self.paths, self.baseline, self.exact = paths, None, np.nan
        print(f"{'':36}{'value':>11}{'stderr':>10}{'seconds':>9}{'bias/se':>9}{'gain':>9}")

    def case(self, title: str, contract: Any, model: jm.BlackScholes, printed: float | None = None) -> None:
        self.contract, self.model, self.baseline = contract, model, None
        self.exact = jm.reference.price(contract, model)
        print(f"{title}: {self.exact:.6f} without simulation" + (f"; the paper prints {printed}" if printed else ""))

    def row(
        self, label: str, method: Any, key: int = 0, paths: int | None = None, note: str = "", sampler: Any = None
    ) -> jm.Estimate:
        def run(count: int) -> jm.Estimate:
            drawn = sampler or jm.PseudoRandom()
            return jm.price(self.contract, self.model, key, method=method, paths=count, sampler=drawn)

        paths = paths or self.paths
        with warnings.catch_warnings(action="ignore"):
            run(paths if getattr(method, "phases", 2) == 1 else min(paths, 2048))
            start = time.perf_counter()
            estimate = run(paths)
        seconds = time.perf_counter() - start
        work = float(estimate.stderr) ** 2 * seconds
        self.baseline = self.baseline or work
        bias = (estimate.value - self.exact) / estimate.stderr
        flag = f"  {estimate.status.name}" if estimate.status else ""
        print(
            f"  {label:34}{estimate.value:11.6f}{estimate.stderr:10.2g}{seconds:9.2f}"
            f"{bias:9.1f}{self.baseline / work:9.3g}{note}{flag}",
            flush=True,
        )
        return estimate
