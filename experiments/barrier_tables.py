"""Tables 3.1 to 3.18: the contour bridge against time stepping."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jaxmc as jm
from experiments.common import BARRIERS, Scale, Table, market
from jaxmc.methods import ContourBridge, ContourWalk, Dirichlet

MILLION = 10**6
VARIANTS = ("vertical", "general", "single-hit", "biggest-bite")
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
    table = Table(scale.paths(MILLION))
    for spot in scale.some([80.5, 85, 100, 115]):
        table.case(f"spot {spot}", CONTRACTS["touch"](80), market(spot, vol))
        table.row("Dirichlet, 1000 steps", Dirichlet(1000))
        table.row("vertical", ContourBridge("vertical"))
        for variant in VARIANTS[2:]:
            for growth in scale.some([0.0645, 0.47, 1.3863, 4.382]):
                table.row(f"{variant}, growth {growth}", ContourBridge(variant, growth=growth))


def parameters(scale: Scale) -> None:
    for name, curve in BARRIERS.items():
        print(f"{name:12} {type(curve).__name__}", {field: float(value) for field, value in vars(curve).items()})


def bounding_contours(scale: Scale) -> None:
    for name in scale.some(list(BARRIERS)):
        hits = jm.hitting_times(CONTRACTS["touch"](BARRIERS[name]), market(85), paths=2048)
        print(f"{name:12} growth {hits.growth:.4f}, from {hits.contours[0]:.2f} down to {hits.contours[-1]:.2f}")


def curved(kind: str, spot: float, vol: float, scale: Scale) -> None:
    table = Table(scale.paths(MILLION))
    for key, name in enumerate(scale.some(list(BARRIERS))):
        table.case(f"{kind}, {name}", CONTRACTS[kind](BARRIERS[name]), market(spot, vol))
        table.row("Dirichlet, 512 steps", Dirichlet(512), key)
        for variant in VARIANTS:
            table.row(variant, ContourBridge(variant), key)
        table.row("ContourWalk", ContourWalk(), key)


def final_spot(scale: Scale) -> None:
    """The thesis interpolates the final spot, and prints the biased values beside which ours are shown."""
    table, growths = Table(scale.paths(MILLION)), [2.1972, 6.8024, 9.105, 11.4076]
    printed = {"knock-out put": [0.10955, 0.09687, 0.09532, 0.09415], "knock-in call": [1.1912, 1.2898, 1.3098, 1.3041]}
    for kind in scale.some(list(printed)):
        table.case(kind, CONTRACTS[kind](BARRIERS["linear up"]), market(85))
        table.row("Dirichlet, 512 steps", Dirichlet(512))
        for growth, value in zip(scale.some(growths), printed[kind], strict=False):
            table.row(
                f"single-hit, growth {growth}", ContourBridge("single-hit", growth=growth), note=f"  thesis {value}"
            )


TABLES: dict[str, Callable[[Scale], None]] = {
    **{f"3.{number}": partial(flat, number / 10) for number in (1, 2, 3)},
    "3.4": parameters,
    "3.5": bounding_contours,
    **{
        f"3.{6 + n}": partial(curved, kind, 85, 0.2)
        for n, kind in enumerate(["touch", "knock-in call", "knock-in put", "recovery"])
    },
    "3.10": final_spot,
    **{
        f"3.{11 + 2 * n + m}": partial(curved, kind, spot, vol)
        for n, (spot, vol) in enumerate([(80.5, 0.2), (100, 0.2), (85, 0.1), (85, 0.3)])
        for m, kind in enumerate(["touch", "knock-in call"])
    },
}
