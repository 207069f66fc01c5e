"""The dates of a note's row: when it is observed, watched, first called and paid."""

import datetime
from typing import Any

from jaxmc.books._cells import CellError, Cells, Expired
from jaxmc.books._dates import tenor
from jaxmc.books._options import times_to_come
from jaxmc.books._schedules import business_days, period_of, scheduled_days


def _scheduled(cells: Cells) -> list[float]:
    """Without a valuation date there is no calendar, so the dates are even."""
    start, maturity = cells.day("start"), cells.day("maturity") or cells.text("maturity")
    if not maturity or (start is None) != isinstance(maturity, str) and (start is None or start != cells.today):
        mend = "give start and maturity as dates, or for a note that starts today, maturity as a tenor"
        raise CellError("maturity" if start or not maturity else "start", f"the frequency needs both ends; {mend}")
    if isinstance(maturity, str) and tenor(maturity) is None:
        maturity = f"{cells.time('maturity') - cells.elapsed:g}Y"
    first = start or cells.today or datetime.date(2001, 1, 1)
    days = scheduled_days(first, maturity, cells.text("frequency"), cells.holidays)
    if cells.today is not None:
        return list(map(cells.years_to, days))
    end, step = cells.time("maturity"), period_of(cells.text("frequency"))
    return [*(step * count for count in range(1, len(days))), end]


def dates_of(cells: Cells, column: str) -> tuple[list[float], int, bool]:
    """The dates to come, how many have passed, and whether the note started before today."""
    if (start := cells.years("start") if cells.text("start") else 0.0) > cells.elapsed:
        raise CellError("start", "a note that is struck later cannot be priced; leave the row out")
    if cells.text("frequency") and not cells.text(column):
        if not (dates := [time for time in _scheduled(cells) if time >= 0]):
            raise Expired("maturity", f"it is before the valuation date, {cells.today}")
        return dates, len(_scheduled(cells)) - len(dates), start < 0
    maturity = cells.time("maturity") if cells.text("maturity") else None
    if (count := cells.even_dates(column)) and maturity is not None and (cells.day("maturity") or start):
        if not cells.text("start"):
            problem = f"{count} dates from today would move with each valuation date"
            raise CellError(column, f"{problem}; list them, or add a column start with the note's first day")
        every = [maturity - (maturity - start) * (1 - step / count) for step in range(1, count + 1)]
        dates = [max(time, 0.0) for time in every if time > -1e-9]
        return dates, count - len(dates), start < 0
    dates, gone = times_to_come(cells, column, maturity), cells.times(column, maturity)[1]
    if maturity is not None and dates[-1] < maturity:
        raise CellError(column, "the last one is before maturity; add maturity to them, or empty it")
    return dates, gone, bool(gone) or start < 0


def watch_of(cells: Cells, watch: Any, maturity: float) -> Any:
    if watch in ("daily", "continuous") and cells.elapsed and not (cells.text("start") or cells.text("knocked_in")):
        raise CellError("start", "the barrier is watched from the note's first day; give that, or fill in knocked_in")
    if watch != "daily" or cells.origin is None:
        return watch
    first, last = (cells.origin + datetime.timedelta(days) for days in (1, round(365 * maturity)))
    return sorted(
        {min(cells.years_to(day), maturity) for day in business_days(first, last, cells.holidays)} or {maturity}
    )


def payment_dates_of(cells: Cells) -> list[float] | None:
    """Those of the observations to come. What was fixed before today and is paid later, only fixings can tell."""
    if not cells.text("payment_dates"):
        return None
    coming, made = cells.times("payment_dates", None)
    if cells.text("frequency") and not cells.text("observation_dates"):
        gone = sum(time < 0 for time in _scheduled(cells))
    else:
        gone = 0 if cells.even_dates("observation_dates") else cells.times("observation_dates", None)[1]
    if gone > made:
        problem = "cash that was fixed before today may still be due, and the past fixings are not known"
        raise CellError("payment_dates", f"{problem}; give the market a table of fixings")
    return coming


def first_call_of(cells: Cells, dates: list[float]) -> float:
    """A tenor counts from the note's start, and means the date that is nearest to it, to a week."""
    if cells.day("first_call"):
        return cells.time("first_call", may_be_past=True)
    if (years := tenor(cells.text("first_call"))) is None:
        raise CellError("first_call", "a number could be years or a count of dates; give a date, or such as 6M")
    years += cells.years("start") if cells.text("start") else cells.elapsed
    return max(next((time for time in dates if abs(time - years) < 7 / 365), years), 0.0)
