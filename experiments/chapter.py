"""Tables 9.1 to 9.4 and figure 9.3 of the chapter: estimators on a time grid."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

import jaxmc as jm
from experiments.common import Scale, Table, market
from experiments.figures import figure
from jaxmc.controls import GeometricAverage, StockAtExpiry, WithoutDividends
from jaxmc.methods import TimeGrid

CALL, MODEL = jm.European(jm.Call(100), 1), market(vol=0.25)
PAYING = jm.BlackScholes(100, 0.05, 0.25, dividends=[(quarter / 4, 0.25) for quarter in range(1, 5)])
DOUBLE_KNOCK_OUTS = [(10, 1.2328), (100, 0.7533), (1000, 0.6089), (10_000, 0.5661)]


def estimators(title: str, contract: Any, model: jm.BlackScholes, control: Any, printed: float, scale: Scale) -> None:
    table = Table(scale.paths(10**6))
    table.case(title, contract, model, printed)
    table.row("crude", TimeGrid(()))
    table.row("control, coefficient 1", TimeGrid(control, coefficient=1))
    table.row("control, regressed", TimeGrid(control))
    table.row("antithetic pairs", TimeGrid(()), paths=2 * table.paths, sampler=jm.PseudoRandom(antithetic=True))
    table.row("the defaults, with Sobol", None, sampler=jm.Sobol())


def corridor(count: int | None, rebate: float = 0) -> jm.KnockOut:
    dates = None if count is None else np.arange(1, count + 1) / count
    return jm.KnockOut(CALL, lower=80, upper=120, rebate=rebate, dates=dates)


def double_knock_out(scale: Scale) -> None:
    table = Table(scale.paths(10**6))
    for count, printed in scale.some(DOUBLE_KNOCK_OUTS[:3]):
        for rebate in (0, 1):
            table.case(f"{count} dates, rebate {rebate}", corridor(count, rebate), MODEL, None if rebate else printed)
            table.row("crude", TimeGrid(()))
            table.row("contour walk", None)


@figure("9.3", "years between dates", "excess over the continuous barrier's value")
def monitoring_bias(scale: Scale, axes: Any) -> None:
    counts, continuous = np.array(scale.some([10, 30, 100, 300, 1000], 2)), jm.reference.price(corridor(None), MODEL)
    excess = [jm.price(corridor(count), MODEL, paths=scale.paths(2**16)).value - continuous for count in counts]
    slope = np.polyfit(-np.log(counts), np.log(excess), 1)[0]
    axes.loglog(1 / counts, excess, "o-", label=f"jaxmc: slope {slope:.2f}")
    steps, printed = np.transpose(DOUBLE_KNOCK_OUTS)
    axes.loglog(1 / steps, printed - continuous, "x", label="table 9.4")


TABLES: dict[str, Callable[[Scale], None]] = {
    "9.1": partial(estimators, "European call", CALL, MODEL, StockAtExpiry(), 12.334),
    "9.2": partial(estimators, "with dividends", CALL, PAYING, WithoutDividends(), 11.794),
    "9.3": partial(estimators, "Asian call", jm.Asian(jm.Call(100), [0.5, 0.75, 1]), MODEL, GeometricAverage(), 9.6787),
    "9.4": double_knock_out,
}
