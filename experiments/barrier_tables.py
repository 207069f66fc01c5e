"""Tables 3.1 to 3.18: the contour bridge against time stepping."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

import jaxmc as jm
from experiments.common import BARRIERS, Paper, Scale, Table, market, seconds_for, verdict
from experiments.printed import barriers as printed
from jaxmc.methods import ContourBridge, ContourWalk, Dirichlet

MILLION = 10**6
CONTRACTS: dict[str, Callable[[Any], Any]] = {
    "touch": lambda lower: jm.Touch(5, 1, lower=lower),
    "knock-in call": lambda lower: jm.KnockIn(jm.European(jm.Call(100), 1), lower=lower),
    "knock-in put": lambda lower: jm.KnockIn(jm.European(jm.Put(100), 1), lower=lower),
    "knock-out put": lambda lower: jm.KnockOut(jm.European(jm.Put(100), 1), lower=lower),
    "recovery": lambda lower: jm.Recovery(
        1, lower=lower, share_at_hit=0.1, floor_at_hit=5, share_at_end=0.05, floor_at_end=5
    ),
}


def flat(vol: float, scale: Scale) -> None:
    table = Table(scale, MILLION)
    for spot, (exact, vertical, *by_growth) in scale.some(list(printed.FLAT[vol].items())):
        table.case(f"spot {spot}", CONTRACTS["touch"](80), market(spot, vol), exact)
        table.row("Dirichlet, 1000 steps", Dirichlet(1000))
        table.row("vertical", ContourBridge("vertical"), Paper(gain=vertical))
        for variant, gains in zip(("single-hit", "biggest-bite"), by_growth, strict=True):
            for growth, gain in zip(scale.some(printed.FLAT_GROWTHS), gains, strict=False):
                table.row(f"{variant}, growth {growth}", bridge(variant, growth, 1e-10), Paper(gain=gain))


def bridge(variant: str, growth: float, test_below: float = 1e-4) -> ContourBridge:
    """With the thesis's growth, and its threshold for the test of a crossing."""
    return ContourBridge(variant, growth=growth, test_below=test_below)


def parameters(scale: Scale) -> None:
    for name, curve in BARRIERS.items():
        print(f"{name:12} {type(curve).__name__}", {field: float(value) for field, value in vars(curve).items()})


def bounding_contours(scale: Scale) -> None:
    for name, growth in zip(scale.some(list(BARRIERS)), printed.GROWTHS, strict=False):
        hits = jm.hitting_times(CONTRACTS["touch"](BARRIERS[name]), market(85), paths=2048)
        ours = f"{name:12} growth {hits.growth:.4f}, from {hits.contours[0]:.2f} down to {hits.contours[-1]:.2f}"
        bounds = ", from {} down to {}".format(*printed.BOUNDS[name]) if name in printed.BOUNDS else ""
        print(f"{ours}; the paper has {growth}{bounds}: the growth {verdict(float(hits.growth), growth, 1.1)}")


def curved(paper: printed.Curved, scale: Scale) -> None:
    table, model = Table(scale, MILLION), market(paper.spot, paper.vol)
    for at, name in enumerate(scale.some(list(BARRIERS))):
        contract = CONTRACTS[paper.kind](BARRIERS[name])
        table.case(f"{paper.kind}, {name}", contract, model, paper.benchmarks[at], paper.largest_stderr)
        table.row("Dirichlet, 512 steps", Dirichlet(512), key=at)
        table.row("vertical", ContourBridge("vertical"), Paper(gain=paper.vertical[at]), at)
        for variant, gains in (("single-hit", paper.single_hit), ("biggest-bite", paper.biggest_bite)):
            table.row(variant, bridge(variant, printed.GROWTHS[at]), Paper(gain=gains[at]), at)
        for variant in ("biggest-bite", "general"):
            table.row(f"{variant}, our defaults", ContourBridge(variant), key=at)
        table.row("ContourWalk", ContourWalk(), key=at)


def final_spot(scale: Scale) -> None:
    """The thesis interpolates the final spot, which biases its values."""
    table = Table(scale, MILLION)
    for kind, (benchmark, values, stderr) in scale.some(list(printed.FINAL_SPOT.items())):
        table.case(kind, CONTRACTS[kind](BARRIERS["linear up"]), market(85), *benchmark)
        table.row("Dirichlet, 512 steps", Dirichlet(512))
        for growth, value in zip(scale.some(printed.FINAL_GROWTHS), values, strict=False):
            table.row(f"single-hit, growth {growth}", bridge("single-hit", growth), Paper(value, stderr))


def draws(scale: Scale) -> None:
    """Table 3.6's gains by counts. A scalar Dirichlet loop leaves at the hit; ours steps a whole block to its end."""

    def seconds(contract: Any, method: Any) -> float:
        run = partial(jm.price, contract, market(85), method=method, paths=paths, sampler=jm.PseudoRandom())
        return seconds_for(run) / paths

    paths = scale.paths(2**17)
    print(f"{'':12}{'steps':>7}{'rounds':>8}{'ratio':>7}{'ns a step':>11}{'ns a round':>12}{'gain':>7}  the paper's")
    for at, name in enumerate(scale.some(list(BARRIERS))):
        contract, method = CONTRACTS["touch"](BARRIERS[name]), bridge("biggest-bite", printed.GROWTHS[at])
        hits = jm.hitting_times(contract, market(85), method=method, paths=paths, sampler=jm.PseudoRandom())
        steps, rounds, timed = 512 * float(np.minimum(hits.times, 1).mean()), float(hits.rounds), f"{'not timed':>30}"
        if not scale.quick:
            stepping, bridging = seconds(contract, Dirichlet(512)), seconds(contract, method)
            timed = f"{stepping / 512e-9:11.0f}{bridging / rounds / 1e-9:12.0f}{stepping / bridging:7.1f}"
        gain = printed.CURVED["3.6"].biggest_bite[at]
        print(
            f"{name:12}{steps:7.0f}{rounds:8.1f}{steps / rounds:7.1f}{timed}  {gain}: the ratio of counts",
            verdict(steps / rounds, gain, 2),
            flush=True,
        )


TABLES: dict[str, Callable[[Scale], None]] = {
    **{f"3.{number}": partial(flat, number / 10) for number in (1, 2, 3)},
    "3.4": parameters,
    "3.5": bounding_contours,
    "3.10": final_spot,
    **{number: partial(curved, paper) for number, paper in printed.CURVED.items()},
    "draws": draws,
}
