"""Tables 9.1 to 9.4 and figure 9.3 of the chapter: estimators on a time grid."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

import jaxmc as jm
from experiments.common import Paper, Scale, Table, market
from experiments.figures import figure
from jaxmc.controls import GeometricAverage, StockAtExpiry, WithoutDividends
from jaxmc.methods import TimeGrid

CALL, MODEL = jm.European(jm.Call(100), 1), market(vol=0.25)
PAYING = jm.BlackScholes(100, 0.05, 0.25, dividends=[(quarter / 4, 0.25) for quarter in range(1, 5)])
DOUBLE_KNOCK_OUTS = [(10, 1.2328, 0.0035), (100, 0.7533, 0.0027), (1000, 0.6089, 0.0024), (10_000, 0.5661, 0.0023)]


def estimators(contract: Any, model: jm.BlackScholes, control: Any, printed: list[Paper], scale: Scale) -> None:
    """`printed` is for the crude estimate, the controlled one and any antithetic one."""
    table, pairs = Table(scale, 10**6), jm.PseudoRandom(antithetic=True)
    table.case(type(contract).__name__, contract, model)
    table.row("crude", TimeGrid(()), printed[0])
    table.row("control, coefficient 1", TimeGrid(control, coefficient=1), printed[1])
    table.row("control, regressed", TimeGrid(control))
    table.row("antithetic pairs", TimeGrid(()), *printed[2:], paths=2 * table.paths, sampler=pairs)
    table.row("the defaults, with Sobol", None, sampler=jm.Sobol())


def corridor(count: int | None) -> jm.KnockOut:
    dates = None if count is None else np.arange(1, count + 1) / count
    return jm.KnockOut(CALL, lower=80, upper=120, dates=dates)


def double_knock_out(scale: Scale) -> None:
    table = Table(scale, 10**6)
    for count, value, stderr in scale.some(DOUBLE_KNOCK_OUTS):
        table.case(f"{count} dates", corridor(count), MODEL)
        table.row("crude", TimeGrid(()), Paper(value, stderr))
        table.row("contour walk", None, paths=min(table.paths, 2**16))


@figure("9.3", "years between dates", "excess over the continuous barrier's value")
def monitoring_bias(scale: Scale, axes: Any) -> None:
    counts, continuous = np.array(scale.some([10, 30, 100, 300, 1000], 2)), jm.reference.price(corridor(None), MODEL)
    excess = [jm.price(corridor(count), MODEL, paths=scale.paths(2**16)).value - continuous for count in counts]
    slope = np.polyfit(-np.log(counts), np.log(excess), 1)[0]
    axes.loglog(1 / counts, excess, "o-", label=f"jaxmc: slope {slope:.2f}")
    steps, printed, _ = np.transpose(DOUBLE_KNOCK_OUTS)
    axes.loglog(1 / steps, printed - continuous, "x", label="table 9.4")


ASIAN = jm.Asian(jm.Call(100), [0.5, 0.75, 1])
PRINTED = {
    "9.1": [Paper(12.338, 0.018), Paper(12.334, 0.011), Paper(12.34, 0.01)],
    "9.2": [Paper(11.782, 0.018), Paper(11.794, 0.0005), Paper(11.802, 0.01)],
    "9.3": [Paper(9.691, 0.014), Paper(9.6787, 0.0004)],
}
TABLES: dict[str, Callable[[Scale], None]] = {
    "9.1": partial(estimators, CALL, MODEL, StockAtExpiry(), PRINTED["9.1"]),
    "9.2": partial(estimators, CALL, PAYING, WithoutDividends(), PRINTED["9.2"]),
    "9.3": partial(estimators, ASIAN, MODEL, GeometricAverage(), PRINTED["9.3"]),
    "9.4": double_knock_out,
}
