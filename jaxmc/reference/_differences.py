"""Finite differences for any barrier and any exercise right.

Two functions are rolled back together: the value after a hit, on a grid that follows the drift, and the value before
one, on a grid whose ends follow the barriers while they are watched.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from jaxmc.reference._grid import STAGE, Edges, Slice, averaged, step_back
from jaxmc.reference._terms import Function, Terms

_REACH = 6.0
_SAMPLES = 2**17

Observer = Callable[[float, Slice, np.ndarray | None], None]
"""Is shown each time, the values before any exercise on a date, and where an American option is exercised."""


class Solver:
    """`fineness` scales the numbers of nodes and steps together, so that the error falls with its square."""

    def __init__(self, terms: Terms, fineness: int, reach: float = 0.0) -> None:
        self.terms, self.fineness, self.count = terms, fineness, 200 * fineness + 1
        self.continuous = bool(terms.sides) and terms.dates is None
        self.dates = terms.exercise if isinstance(terms.exercise, np.ndarray) else np.zeros(0)
        self.american_from = terms.exercise if isinstance(terms.exercise, float) else np.inf
        spread = terms.vol * np.sqrt(terms.maturity)
        self.below, self.above = _REACH * spread + reach, (_REACH + terms.power * spread) * spread + reach
        self.margin = spread
        dates, cash = terms.dividends.T
        lowest = np.exp(self._centre(dates) - 4.5 * np.sqrt(terms.accrued(dates)[1]))
        self.below -= np.log(max(1 - np.sum(cash / lowest), 1e-4))
        self.samples = np.linspace(*terms.window, _SAMPLES)
        self.travelled = np.zeros(_SAMPLES)
        for side in terms.sides if self.continuous else ():
            centred = np.log(side.level(self.samples)) - self._centre(self.samples)
            steps = np.abs(np.diff(np.clip(centred, -self.below, self.above)))
            steps[np.maximum(np.searchsorted(self.samples, side.jumps) - 1, 0)] = 0
            self.travelled[1:] += np.cumsum(steps) / spread

    def _centre(self, time: Any) -> Any:
        return np.log(self.terms.spot) + self.terms.accrued(time)[2]

    def _events(self) -> np.ndarray:
        terms = self.terms
        checks = [terms.dates] if terms.dates is not None else [terms.window, *(side.jumps for side in terms.sides)]
        checks += [terms.dividends[:, 0], np.minimum(terms.pieces[:, 0], terms.maturity)]
        times = np.unique(
            np.concatenate([[0, terms.maturity, min(self.american_from, terms.maturity)], self.dates, *checks])
        )
        return times[np.append(np.diff(times) > 1e-13 * terms.maturity, True) | (times == 0)]

    def _times(self, start: float, end: float) -> np.ndarray:
        """From `end` down to `start`: short steps just after the event, and wherever a barrier moves fast."""
        share = np.linspace(0, 1, 2**14 + 1)
        times = end - (end - start) * share**2
        travelled = np.interp(end, self.samples, self.travelled) - np.interp(times, self.samples, self.travelled)
        effort = share * (2 + 40 * np.sqrt((end - start) / self.terms.maturity)) + 12 * travelled
        chosen = np.interp(np.linspace(0, effort[-1], int(np.ceil(effort[-1])) * self.fineness + 1), effort, share)
        return np.append(end - (end - start) * chosen[:-1] ** 2, start)

    def _among(self, time: float, dates: np.ndarray) -> bool:
        return bool(np.any(np.abs(dates - time) <= 2e-13 * self.terms.maturity))

    def _free_edges(self, centre: float) -> Edges:
        return Edges(centre - self.below, centre + self.above)

    def _barriers(self, times: Any) -> tuple[Any, Any]:
        found = {side.sign: np.log(side.level(times)) for side in self.terms.sides}
        return found.get(1.0, np.full(np.shape(times), -np.inf)), found.get(-1.0, np.full(np.shape(times), np.inf))

    def _after_hit(self, places: np.ndarray, after: Slice | None) -> np.ndarray:
        now = 0.0 if self.terms.at_hit is None else self.terms.at_hit(np.exp(places))
        return now + (np.zeros(np.shape(places)) if after is None else after.at(places))

    def _watched_edges(
        self, free: Edges, barriers: tuple[float, float], after: Slice | None, payoff: Function | None
    ) -> Edges:
        """An American holder exercises just before the hit if that pays more than the hit does."""
        lower, upper = barriers
        low, high = max(lower, min(free.low, upper - self.margin)), min(upper, max(free.high, lower + self.margin))
        values = self._after_hit(np.array([low, high]), after)
        if payoff is not None:
            values = np.maximum(values, payoff(np.exp([low, high])))
        return Edges(low, high, values[0] if low == lower else None, values[1] if high == upper else None)

    def _exercised(self, time: float, payoff: Function | None, holding: Any, after_drop: bool = False) -> Any:
        """On a dividend's date, a Bermudan holder decides before the drop, unless that is the last date."""
        on_date = self._among(time, self.dates)
        if self._among(time, self.terms.dividends[:, 0]):
            on_date &= after_drop == self._among(time, self.dates[-1:])
        if payoff is None or not (on_date or time >= self.american_from):
            return holding
        return lambda places: np.maximum(holding(places), np.maximum(payoff(np.exp(places)), 0))

    def _before_drop(self, time: float, cash: float, payoff: Function | None, value: Any) -> Any:
        return self._exercised(time, payoff, lambda places: value(np.log(np.maximum(np.exp(places) - cash, 1e-300))))

    def _checked(self, time: float, alive: Callable[[np.ndarray], np.ndarray], hit: Any) -> tuple[Any, list[float]]:
        """The value before the barrier is checked at `time`, and where it jumps."""
        terms = self.terms
        on_watch = self.continuous and terms.window[0] <= time <= terms.window[1]
        if not on_watch and (terms.dates is None or not self._among(time, terms.dates)):
            return alive, []
        lower, upper = self._barriers(time)
        breaks = [float(place) for place in (lower, upper) if np.isfinite(place)]
        return lambda places: np.where((places <= lower) | (places >= upper), hit(places), alive(places)), breaks

    def value(self, observer: Observer | None = None) -> float:
        terms, events = self.terms, self._events()
        strikes = [np.log(strike) for strike in terms.strikes]
        may_exercise = terms.exercise is not None
        rights = [terms.if_hit if may_exercise and terms.exercise_after_hit else None]
        rights.append(terms.if_missed if may_exercise and not terms.exercise_after_hit else None)

        def final(payoff: Function | None) -> Any:
            return lambda places: np.zeros(np.shape(places)) if payoff is None else payoff(np.exp(places))

        after_holding, before_holding = final(terms.if_hit), final(terms.if_missed)
        for index in range(len(events) - 1, -1, -1):
            end = events[index]
            after_now = self._exercised(end, rights[0], after_holding, True)
            alive = self._exercised(end, rights[1], before_holding, True)
            before_now, breaks = self._checked(
                end, alive, lambda x, after=after_now: self._after_hit(x, None) + after(x)
            )
            if index == 0:
                break
            breaks += strikes
            for cash in (cash for date, cash in terms.dividends if self._among(end, date) and cash > 0):
                after_now = self._before_drop(end, cash, rights[0], after_now)
                before_now = self._before_drop(end, cash, rights[1], before_now)
                breaks = [*strikes, *np.log(np.append(np.exp(breaks), 0) + cash)]
            after, before = self._roll(events[index - 1], end, after_now, before_now, breaks, rights, observer)
            after_holding, before_holding = final(None) if after is None else after.at, before.at
        return float(before_now(np.log([terms.spot]))[0])

    def _roll(
        self,
        start: float,
        end: float,
        after_now: Any,
        before_now: Any,
        breaks: list[float],
        rights: list[Any],
        observer: Any,
    ) -> tuple[Slice | None, Slice]:
        terms, times = self.terms.at((start + end) / 2), self._times(start, end)
        stages = np.stack([times[:-1] + STAGE * np.diff(times), times[1:]], axis=1)
        watched = self.continuous and terms.window[0] <= start and end <= terms.window[1]
        after_right, before_right = (right if start >= self.american_from else None for right in rights)
        lower, upper = self._barriers(stages) if watched else (stages, stages)

        # An American holder can exercise just before a check.
        before_now = self._exercised(end, before_right, before_now)
        free, centres = self._free_edges(self._centre(end)), self._centre(stages)
        after = None if terms.if_hit is None else averaged(free.nodes(self.count), after_now, breaks)
        if watched:
            last = self._watched_edges(free, self._barriers(np.nextafter(end, 0)), after, before_right)
            inside = self._inside(before_now, last)
            before = averaged(last.nodes(self.count), inside, breaks)
        else:
            before = averaged(free.nodes(self.count), before_now, breaks)

        exercised = np.zeros((2, self.count), bool)
        for index, pair in enumerate(stages):
            length, edges = times[index] - times[index + 1], [self._free_edges(centre) for centre in centres[index]]
            slices = [after, after]
            if after is not None:
                earlier = step_back(terms, after, length, edges[0], edges[1], after_right, exercised[0])
                midway = Slice(edges[0].nodes(self.count), (1 - STAGE) * after.values + STAGE * earlier.values)
                after, slices = earlier, [midway, earlier]
            if watched:
                places = zip(edges, zip(lower[index], upper[index], strict=True), slices, strict=True)
                edges = [self._watched_edges(free, barriers, known, before_right) for free, barriers, known in places]
            before = step_back(terms, before, length, edges[0], edges[1], before_right, exercised[1])
            if observer is not None and (before_right is not None or index == len(stages) - 1):
                observer(pair[1], before, None if before_right is None else exercised[1])
        return after, before

    @staticmethod
    def _inside(function: Callable[[np.ndarray], np.ndarray], edges: Edges) -> Callable[[np.ndarray], np.ndarray]:
        """`function`, continued past the edges by reflection, so that the end cells' means do not see the hit."""
        low, high = edges.low + 1e-12, edges.high - 1e-12

        def continued(places: np.ndarray) -> np.ndarray:
            nearest = np.clip(places, low, high)
            return 2 * function(nearest) - function(2 * nearest - places)

        return continued
