"""Tables 6.4 to 7.9: sequential contours, and American knock-ins."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

import jaxmc as jm
from experiments.common import Scale, Table, market
from jaxmc import controls
from jaxmc.methods import ContourWalk, LeastSquares, SequentialContours

PATHS = 50_000
PUT_TAU = controls.EuropeanAtExercise()
ROOT_CALL = jm.American(jm.PowerCall(100, 0.5), 1)
SPOTS = [100, 90, 95, 105, 110]
PERPETUAL_BOUNDARY = 71.43
PRINTED_KNOCK_INS = {
    105: [0.3746, 0.5204, 0.7293, 1.2893],
    100: [0.7948, 0.9329, 1.0953, 1.4616],
    98: [1.0816, 1.1895, 1.305, 1.5485],
}


def put(strike: float = 100) -> jm.American:
    return jm.American(jm.Put(strike), 1)


def contours(scale: Scale, strike: float = 100, **settings: Any) -> SequentialContours:
    """The thesis's settings: family 4 from a level of 5, crossing the strike."""
    defaults = {"family": 4, "last_level": 5, "start_level": strike, "end_level": strike, "k_max": 0.95, "k_min": 0.1}
    return SequentialContours(
        **{**defaults, "basis": jm.bases.Laguerre(12), "fit_paths": scale.paths(PATHS), **settings}
    )


def parallel(scale: Scale, **settings: Any) -> SequentialContours:
    return contours(scale, **{"family": 5, "last_level": 0.001, **settings})


def on_dates(scale: Scale, **settings: Any) -> LeastSquares:
    return LeastSquares(PUT_TAU, spacing="even", fit_paths=scale.paths(PATHS), **{"dates": 64, **settings})


def powers(scale: Scale) -> None:
    table = Table(scale.paths(PATHS))
    table.case("family 4", put(), market())
    for k_max in scale.some([10, 9, 8, 7]):
        for k_min in scale.some(range(k_max, 0, -1), 2):
            table.row(f"k_max {k_max / 10}, k_min {k_min / 10}", contours(scale, k_max=k_max / 10, k_min=k_min / 10))


def families(scale: Scale) -> None:
    print(f"Families 1 and 2 start at the perpetual boundary, {PERPETUAL_BOUNDARY}; table 6.5 prints 85.71.")
    table = Table(scale.paths(PATHS))
    for spot in scale.some(SPOTS):
        table.case(f"spot {spot}", put(), market(spot))
        table.row("dates", on_dates(scale))
        for family in (1, 2, 3, 4):
            table.row(f"family {family}", contours(scale, family=family, first_level=PERPETUAL_BOUNDARY))


def strikes(coarse: bool, rebates: bool, scale: Scale) -> None:
    if coarse:
        print(
            "The v(0) control takes its mean from four times as many other paths; see `own-mean` for the thesis's form."
        )
    table, extra = Table(scale.paths(PATHS)), {"coarse_paths": 4 * scale.paths(PATHS)} if coarse else {}
    for strike in scale.some([100, 95, 105, 110]):
        table.case(f"strike {strike}", put(strike), market())
        table.row("dates", on_dates(scale, **extra))
        table.row("contours", contours(scale, strike, **extra))
        for contour in scale.some([32, 16, 48]) if rebates else ():
            listed = [PUT_TAU, controls.ExponentialRebate(contour)]
            table.row(f"with a rebate on contour {contour}", contours(scale, strike, controls=listed, **extra))
        for count in () if rebates else scale.some([64, 32, 16]):
            table.row(f"{count} contours, not extrapolated", contours(scale, strike, count=count, extrapolate=False))


def level_correlations(scale: Scale) -> None:
    """Runs with one key share their paths if they differ only in which of the same contours they may exercise on, and
    the correlation of two such estimates over keys is that of their paths' values."""
    keys, paths = range(12 if scale.quick else 200), 2048
    pairs = {
        "dates": [on_dates(scale, extrapolation=levels) for levels in (3, 1)],
        "contours": [contours(scale), contours(scale, extrapolate=False)],
    }
    for name, methods in pairs.items():
        rows = [
            [
                jm.price(put(), market(), key, method=method, paths=paths, sampler=jm.PseudoRandom()).value
                for key in keys
            ]
            for method in methods
        ]
        print(
            f"{name:10} correlation of the extrapolated value with the finest level's: {np.corrcoef(rows)[0, -1]:.2f}"
        )


def root_calls(scale: Scale) -> None:
    for spot in scale.some([90, 100, 110]):
        american, european = (
            jm.reference.price(option, market(spot)) for option in (ROOT_CALL, jm.European(ROOT_CALL.payoff, 1))
        )
        print(f"spot {spot}: American {american:.5f}, European {european:.5f}")


def rising(scale: Scale, end_level: float = 120, **settings: Any) -> SequentialContours:
    """The thesis's contours for a call also come from below."""
    return parallel(scale, side="below", end_level=end_level, start_level=None, k_max=0.85, **settings)


def end_levels(scale: Scale) -> None:
    table = Table(scale.paths(PATHS))
    for spot in scale.some([100, 90, 110, 120]):
        table.case(f"spot {spot}", ROOT_CALL, market(spot))
        for level in scale.some([110, 120, 130, 140], 2):
            table.row(f"last contour ends at {level}", rising(scale, level))


def directions(scale: Scale) -> None:
    table = Table(scale.paths(PATHS))
    for spot in scale.some(SPOTS):
        table.case(f"spot {spot}", put(), market(spot))
        table.row("dates", on_dates(scale))
        for sampling in ("forward", "backward"):
            for projection in scale.some("SD"):
                table.row(f"{sampling}, {projection}", parallel(scale, sampling=sampling, projection=projection))


def time_projection(scale: Scale) -> None:
    table = Table(scale.paths(PATHS))
    for spot in scale.some(SPOTS):
        table.case(f"spot {spot}", put(), market(spot))
        for level in (0.001, 10, 20):
            table.row(
                f"T, last contour from {level}",
                parallel(scale, sampling="backward", projection="T", last_level=level, start_level=None),
            )


def projections(scale: Scale) -> None:
    table = Table(scale.paths(PATHS))
    for spot in scale.some([100, 90, 110, 120]):
        table.case(f"spot {spot}", ROOT_CALL, market(spot))
        table.row("dates", on_dates(scale))
        for projection in scale.some("STD"):
            table.row(projection, rising(scale, projection=projection))


def default_projections(scale: Scale) -> None:
    """The bias of each projection with the default contours, on the at-the-money put."""
    table = Table(scale.paths(2**21))
    table.case("spot 100", put(), market())
    for projection in "STD":
        table.row(projection, SequentialContours(projection=projection))


def _knock_in_rows(table: Table, scale: Scale) -> None:
    table.row("dates", on_dates(scale))
    for projection in scale.some("STD"):
        table.row(f"contours, {projection}", SequentialContours(projection=projection, fit_paths=scale.paths(PATHS)))
    table.row("ContourWalk", ContourWalk())


def flat_knock_ins(scale: Scale) -> None:
    table = Table(scale.paths(PATHS))
    for spot in scale.some([105, 102, 100, 98]):
        table.case(
            f"spot {spot}", jm.KnockIn(jm.American(jm.Call(100), 1), lower=95), jm.BlackScholes(spot, 0.1, 0.3, 0.08)
        )
        _knock_in_rows(table, scale)


def sloped_knock_ins(spot: int, scale: Scale) -> None:
    table = Table(scale.paths(PATHS))
    for slope, printed in zip(scale.some([-15, -10, -5, 5]), PRINTED_KNOCK_INS[spot], strict=False):
        table.case(f"slope {slope}", jm.KnockIn(ROOT_CALL, lower=jm.curves.Linear(95, slope)), market(spot), printed)
        _knock_in_rows(table, scale)


TABLES: dict[str, Callable[[Scale], None]] = {
    "6.4": powers,
    "6.6": families,
    "6.7": partial(strikes, False, False),
    "6.8": partial(strikes, True, False),
    "6.9": level_correlations,
    "6.10": partial(strikes, False, True),
    "6.11": partial(strikes, True, True),
    "7.1": root_calls,
    "7.2": end_levels,
    "7.3": directions,
    "7.4": time_projection,
    "7.5": projections,
    "7.6": flat_knock_ins,
    **{f"7.{7 + n}": partial(sloped_knock_ins, spot) for n, spot in enumerate(PRINTED_KNOCK_INS)},
    "projections": default_projections,
}
