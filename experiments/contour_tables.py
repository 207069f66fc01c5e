"""Tables 6.4 to 7.9: sequential contours, and American knock-ins."""

import itertools
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

import jaxmc as jm
from experiments.common import Paper, Scale, Table, agreement, market, verdict
from experiments.exercise_tables import PATHS, PUT_TAU, put
from experiments.levels import BLEND, level_values
from experiments.printed import exercise as printed
from jaxmc import controls
from jaxmc.methods import ContourWalk, LeastSquares, SequentialContours

ROOT_CALL = jm.American(jm.PowerCall(100, 0.5), 1)
PERPETUAL_BOUNDARY = 71.43
LIKE_FOR_LIKE: dict[str, Any] = {"basis": jm.bases.Laguerre(12), "phases": 1, "exercise": "threshold"}
"""The thesis fits and prices on the same paths, and exercises beyond one threshold, on dates and on contours alike."""


def contours(strike: float = 100, **settings: Any) -> SequentialContours:
    """The thesis's settings: family 4 from a level of 5, crossing the strike."""
    usual = {"family": 4, "last_level": 5, "start_level": strike, "end_level": strike, "k_max": 0.95, "k_min": 0.1}
    return SequentialContours(**LIKE_FOR_LIKE | usual | settings)


def parallel(**settings: Any) -> SequentialContours:
    return contours(**{"family": 5, "last_level": 0.001} | settings)


def rising(end_level: float = 120, **settings: Any) -> SequentialContours:
    """The thesis's contours for a call also come from below."""
    return parallel(side="below", end_level=end_level, start_level=None, k_max=0.85, **settings)


def on_dates(**settings: Any) -> LeastSquares:
    return LeastSquares(PUT_TAU, spacing="even", **LIKE_FOR_LIKE | {"dates": 64} | settings)


def powers(scale: Scale) -> None:
    table = Table(scale, PATHS)
    table.case("family 4", put(), market(), printed.AMERICAN[100])
    for k_max, values in scale.some(list(printed.POWERS.items())):
        for k_min, value in zip(scale.some(range(k_max, 0, -1), 2), values, strict=False):
            method = contours(k_max=k_max / 10, k_min=k_min / 10)
            table.row(f"k_max {k_max / 10}, k_min {k_min / 10}", method, Paper(value, 0.0016))


def families(scale: Scale) -> None:
    print(f"Families 1 and 2 start at the perpetual boundary, {PERPETUAL_BOUNDARY}; table 6.5 prints 85.71.")
    table = Table(scale, PATHS)
    for spot, (dates, *by_family) in scale.some(list(printed.FAMILIES.items())):
        table.case(f"spot {spot}", put(), market(spot))
        table.row("dates", on_dates(), Paper(*dates))
        for family, paper in list(enumerate(by_family, 1))[:: 3 if scale.quick else 1]:
            table.row(f"family {family}", contours(family=family, first_level=PERPETUAL_BOUNDARY), Paper(*paper))


def strikes(coarse: bool, rebates: bool, scale: Scale) -> None:
    if coarse:
        print("The v(0) control has its mean from four times as many other paths; `own-mean` runs the thesis's form.")
    table, extra = Table(scale, PATHS), {"coarse_paths": 4 * scale.paths(PATHS)} if coarse else {}
    for strike in scale.some(list(printed.REBATE_GAINS if rebates else printed.STRIKES)):
        dates, blended, *levels = (printed.STRIKES_WITH_COARSE if coarse else printed.STRIKES)[strike]
        table.case(f"strike {strike}", put(strike), market(), printed.AMERICAN[strike])
        table.row("dates", on_dates(**extra), Paper(*dates))
        table.row("contours", contours(strike, **extra), Paper(*blended))
        if rebates:
            for contour, gain in zip(scale.some([32, 16, 48]), printed.REBATE_GAINS[strike][coarse], strict=False):
                method = contours(strike, controls=[PUT_TAU, controls.ExponentialRebate(contour)], **extra)
                table.row(f"with a rebate on contour {contour}", method, Paper(gain=gain))
        for count, paper in zip(() if rebates or scale.quick else (64, 32, 16), levels, strict=False):
            table.row(f"{count} contours", contours(strike, count=count, extrapolate=False), Paper(*paper))


def level_correlations(scale: Scale) -> None:
    for name, method in (("dates", on_dates()), ("contours", contours())):
        values = level_values(method, put(), market(), 0, scale.paths(PATHS))
        for count, level, paper in zip((64, 32, 16), values, printed.CORRELATIONS[name], strict=True):
            ours = np.corrcoef(BLEND @ values, level)[0, 1]
            print(f"{count} {name:9} correlate with the extrapolated value at {ours:.3f};", end=" ")
            print(f"the paper has {paper}: {verdict(ours, paper, 1.1)}")


def root_calls(scale: Scale) -> None:
    for spot, figures in scale.some(list(printed.ROOT_CALLS.items())):
        for option, paper in zip((ROOT_CALL, jm.European(ROOT_CALL.payoff, 1)), figures, strict=True):
            ours = jm.reference.price(option, market(spot))
            print(f"spot {spot}, {type(option).__name__} {ours:.5f}; the paper has {paper}:", end=" ")
            print(agreement(ours, paper, 0.0, 1e-4 * paper))


def end_levels(scale: Scale) -> None:
    table = Table(scale, PATHS)
    for spot, (benchmark, values, stderr) in scale.some(list(printed.END_LEVELS.items())):
        table.case(f"spot {spot}", ROOT_CALL, market(spot), benchmark, 1e-4)
        for level, value in zip(scale.some([110, 120, 130, 140], 2), values, strict=False):
            table.row(f"last contour ends at {level}", rising(level), Paper(value, stderr))


def _rows(contract: Any, figures: dict[int, Any], methods: dict[str, Any], scale: Scale) -> None:
    table = Table(scale, PATHS)
    for spot, (values, stderr) in scale.some(list(figures.items())):
        table.case(f"spot {spot}", contract, market(spot))
        rows = list(zip(methods.items(), values, strict=False))
        for (label, method), value in rows[-1:] if scale.quick else rows:
            table.row(label, method, Paper(value, stderr))


def directions(scale: Scale) -> None:
    kinds = itertools.product(("forward", "backward"), "SD")
    methods = {f"{way}, {on}": parallel(sampling=way, projection=on) for way, on in kinds}
    _rows(put(), printed.DIRECTIONS, {"dates": on_dates()} | methods, scale)


def time_projection(scale: Scale) -> None:
    backward = partial(parallel, sampling="backward", projection="T", start_level=None)
    methods = {f"T, last contour from {level}": backward(last_level=level) for level in (0.001, 10, 20)}
    _rows(put(), printed.TIME_PROJECTION, methods, scale)


def projections(scale: Scale) -> None:
    _rows(ROOT_CALL, printed.PROJECTIONS, {"dates": on_dates()} | {on: rising(projection=on) for on in "STD"}, scale)


def default_projections(scale: Scale) -> None:
    """The bias of each projection with the default contours, on the at-the-money put."""
    table = Table(scale, 2**21)
    table.case("spot 100", put(), market())
    for projection in scale.some("STD"):
        table.row(projection, SequentialContours(projection=projection))


def _knock_in_rows(table: Table, gains: tuple[float, ...], scale: Scale) -> None:
    table.row("dates", on_dates())
    for projection, gain in zip(scale.some("STD"), gains, strict=False):
        table.row(f"contours, {projection}", rising(projection=projection), Paper(gain=gain))
    table.row("ContourWalk", ContourWalk())


def flat_knock_ins(scale: Scale) -> None:
    table, contract = Table(scale, PATHS), jm.KnockIn(jm.American(jm.Call(100), 1), lower=95)
    for spot, (benchmark, gains) in scale.some(list(printed.FLAT_KNOCK_INS.items())):
        table.case(f"spot {spot}", contract, jm.BlackScholes(spot, 0.1, 0.3, 0.08), benchmark)
        _knock_in_rows(table, gains, scale)


def sloped_knock_ins(spot: int, scale: Scale) -> None:
    table = Table(scale, PATHS)
    for slope, (benchmark, gains) in zip(scale.some([-15, -10, -5, 5]), printed.SLOPED_KNOCK_INS[spot], strict=False):
        contract = jm.KnockIn(ROOT_CALL, lower=jm.curves.Linear(95, slope))
        table.case(f"slope {slope}", contract, market(spot), benchmark, 0.0017)
        _knock_in_rows(table, gains, scale)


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
    **{f"7.{7 + n}": partial(sloped_knock_ins, spot) for n, spot in enumerate(printed.SLOPED_KNOCK_INS)},
    "projections": default_projections,
}
