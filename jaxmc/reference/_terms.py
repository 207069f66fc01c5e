"""A contract and a model as plain numbers and NumPy functions."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxmc.contracts import American, Bermudan
from jaxmc.contracts._barriers import Barrier, Legs
from jaxmc.contracts._knocks import Knock, KnockIn
from jaxmc.models import BlackScholes

Function = Callable[[Any], np.ndarray]

_SAMPLES = 2**17


def as_numpy(function: Any) -> Function:
    """Arguments are padded to a few lengths, since JAX compiles once for each."""

    def call(argument: Any) -> np.ndarray:
        flat = np.ravel(np.asarray(argument, float))
        padded = (
            np.resize(flat, max(8 ** -(-(max(len(flat), 1) - 1).bit_length() // 3), 64)) if len(flat) else np.ones(64)
        )
        return np.asarray(_applied(function, padded))[: len(flat)].reshape(np.shape(argument))

    return call


@jax.jit
def _applied(function: Any, argument: jax.Array) -> jax.Array:
    return function(argument)


class Side(NamedTuple):
    """`growth` is the slope of the log level if the barrier is one exponential, else `None`."""

    sign: float
    level: Function
    growth: Any
    jumps: np.ndarray


class Terms(NamedTuple):
    """`exercise` is `None`, an array of dates, or the time from which exercise is allowed. It belongs to the leg that
    is paid after a hit if `exercise_after_hit`, and otherwise to the leg that is paid without one.

    `pieces` has a row of a start, a rate, a vol and a drift for each period; `rate`, `vol` and `drift` are their means.
    """

    spot: float
    rate: float
    vol: float
    drift: float
    maturity: float
    at_hit: Function | None
    if_hit: Function | None
    if_missed: Function | None
    strikes: list[float]
    power: float
    exercise: Any
    exercise_after_hit: bool
    sides: list[Side]
    dates: np.ndarray | None
    window: tuple[float, float]
    pieces: np.ndarray
    dividends: np.ndarray

    def at(self, time: float) -> "Terms":
        _, rate, vol, drift = self.pieces[np.searchsorted(self.pieces[:, 0], time, side="right") - 1]
        return self._replace(rate=rate, vol=vol, drift=drift)

    def accrued(self, time: Any) -> tuple[np.ndarray, ...]:
        """The integrals of the rate, the variance and the drift."""
        starts, rates, vols, drifts = self.pieces.T
        spans = np.clip(np.asarray(time)[..., None] - starts, 0, np.diff(starts, append=np.inf))
        return spans @ rates, spans @ vols**2, spans @ drifts


def _jumps(level: Function, start: float, end: float) -> np.ndarray:
    """The first times of new levels, where one step between samples dwarfs both of its neighbours."""
    times = np.linspace(start, end, _SAMPLES + 1)
    steps = np.abs(np.diff(np.log(level(times))))
    around = np.pad(steps, 1, mode="reflect")
    (cells,) = np.nonzero(steps > 8 * np.maximum(around[:-2], around[2:]) + 1e-9)
    left, right = times[cells], times[cells + 1]
    for _ in range(60 if len(cells) else 0):
        middle = (left + right) / 2
        earlier = np.abs(level(middle) - level(left)) > np.abs(level(right) - level(middle))
        left, right = np.where(earlier, left, middle), np.where(earlier, middle, right)
    return right


def _side(sign: float, curve: Any, start: float, end: float) -> Side:
    level, growth = as_numpy(curve), curve._growth()
    jumps = _jumps(level, start, end) if curve._may_jump_unannounced else np.asarray(curve._jumps())
    jumps = jumps[(jumps > start) & (jumps <= end)]
    return Side(sign, level, None if growth is None or len(jumps) else float(growth), jumps)


def terms_of(contract: Any, model: BlackScholes) -> Terms:
    maturity = float(contract.maturity)
    option = contract.option if isinstance(contract, Knock) else contract
    exercise: Any = float(option.start) if isinstance(option, American) else None
    if isinstance(option, Bermudan):
        exercise = np.asarray(option.dates, float)
    legs, sides, dates, window = Legs(at_end_if_missed=getattr(option, "payoff", None)), [], None, (0.0, maturity)
    if isinstance(contract, Barrier):
        start, end = map(float, contract._span())
        legs, window = contract._legs(), (min(start, maturity), end)
        sides = [_side(sign, curve, *window) for sign, curve in contract._sides()]
        if contract.dates is not None:
            dates = np.minimum(contract.dates, maturity)[np.asarray(contract._watched(contract.dates))]
    paid = [leg for leg in legs if leg is not None]
    at_hit, if_hit, if_missed = (None if leg is None else as_numpy(leg) for leg in legs)
    starts = np.unique(np.append(0.0, model._changes()))
    periods, mean = [model._at(start) for start in starts], model._averaged(maturity)
    dividends = np.array(model._dividends())
    dividends = dividends[dividends[:, 0] <= maturity * (1 + 1e-14)]
    dividends[:, 0] = np.minimum(dividends[:, 0], maturity)
    return Terms(
        pieces=np.array([[start, p.rate, p.vol, p._drift()] for start, p in zip(starts, periods, strict=True)], float),
        dividends=dividends,
        spot=float(model.spot),
        rate=float(mean.rate),
        vol=float(mean.vol),
        drift=float(mean._drift()),
        maturity=maturity,
        at_hit=at_hit,
        if_hit=if_hit,
        if_missed=if_missed,
        strikes=[float(level) for leg in paid for level in leg._support() if level is not None and level > 0],
        power=max(1.0, *(float(leg._growth()) for leg in paid)),
        exercise=exercise,
        exercise_after_hit=isinstance(contract, KnockIn),
        sides=sides,
        dates=dates,
        window=window,
    )
