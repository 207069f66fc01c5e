"""The thesis's contracts, and one way to time an estimate and to set it beside a paper's."""

import statistics
import time
import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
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


class Paper(NamedTuple):
    """What a paper prints for one estimate. Its `stderr` is for the published number of paths."""

    value: float | None = None
    stderr: float = 0.0
    gain: float | None = None


def verdict(ours: float, printed: float, factor: float) -> str:
    """For a size, such as an error or a gain, which reproduces if it is within `factor` of the printed one."""
    return "reproduces" if 1 / factor <= ours / printed <= factor else f"ours is {ours / printed:.2g} times that"


def agreement(ours: float, printed: float, stderr: float, slack: float = 0.0) -> str:
    """For a value, which agrees if it is within four standard errors, `slack` and the printed figure's rounding."""
    rounding = 10.0 ** -len(f"{printed}".partition(".")[2])
    close = abs(ours - printed) <= 4 * stderr + slack + rounding
    return "agrees" if close else f"differs by {printed / ours - 1:+.2%}"


def seconds_for(run: Callable[[], Any]) -> float:
    """The median time of as many runs as fill a second. It must have been compiled."""
    times = list[float]()
    while sum(times) < 1:
        start = time.perf_counter()
        jax.block_until_ready(run())
        times.append(time.perf_counter() - start)
    return statistics.median(times)


class Table:
    """Prints a row per estimate. The gain is the first row's variance times time over this row's, within a case.

    A quick run is not timed: on so few paths, the time goes into all but the paths.
    """

    def __init__(self, scale: Scale, published_paths: int) -> None:
        self.paths, self.published_paths = scale.paths(published_paths), published_paths
        self.baseline, self.exact, self.gain, self.timed = 0.0, np.nan, np.nan, not scale.quick
        print(f"{'':46}{'value':>11}{'stderr':>10}{'bias/se':>9}{'seconds':>9}{'gain':>9}  the paper, and the verdict")

    def case(self, title: str, contract: Any, model: jm.BlackScholes, value: float = 0, stderr: float = 0) -> None:
        """`value` and `stderr` are those of the paper's benchmark, if it has one."""
        self.contract, self.model, self.baseline = contract, model, 0.0
        self.exact = jm.reference.price(contract, model)
        printed = f"; the paper has {value}: {agreement(self.exact, value, stderr, 2e-5 * value)}" if value else ""
        print(f"{title}: {self.exact:.6f} without simulation{printed}")

    def _verdicts(self, estimate: jm.Estimate, paths: int, paper: Paper) -> list[str]:
        value, stderr, found = float(estimate.value), float(estimate.stderr), []
        if paper.value is not None:
            found.append(f"{paper.value} {agreement(value, paper.value, np.hypot(stderr, paper.stderr))}")
        if paper.stderr:
            scaled = stderr * np.sqrt(int(estimate.paths) / paths * self.paths / self.published_paths)
            found.append(f"stderr {paper.stderr} {verdict(scaled, paper.stderr, 1.25)}")
        if paper.gain is not None:
            found.append(f"gain {paper.gain} {verdict(self.gain, paper.gain, 2) if self.timed else 'is not judged'}")
        return found + [estimate.status.name] * bool(estimate.status)

    def row(
        self,
        label: str,
        method: Any,
        paper: Paper | None = None,
        key: int = 0,
        paths: int | None = None,
        note: str = "",
        sampler: Any = None,
    ) -> jm.Estimate:
        def run(count: int) -> jm.Estimate:
            drawn = sampler or jm.PseudoRandom()
            return jm.price(self.contract, self.model, key, method=method, paths=count, sampler=drawn)

        paths = paths or self.paths
        with warnings.catch_warnings(action="ignore"):
            estimate, timing = run(paths), f"{'-':>9}" * 2
            if self.timed:
                seconds = seconds_for(lambda: run(paths))
                work = float(estimate.stderr) ** 2 * seconds
                self.baseline = self.baseline or work
                self.gain = self.baseline / work
                timing = f"{seconds:9.2f}{self.gain:9.3g}"
        bias = (estimate.value - self.exact) / estimate.stderr
        print(
            f"  {label:44}{estimate.value:11.6f}{estimate.stderr:10.2g}{bias:9.1f}{timing}",
            "; ".join([*self._verdicts(estimate, paths, paper or Paper()), *[note] * bool(note)]),
            sep="  ",
            flush=True,
        )
        return estimate
