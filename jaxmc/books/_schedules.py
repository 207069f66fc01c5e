"""A term sheet's dates, from its start, its maturity and its frequency."""

import calendar
import datetime
import itertools
from collections.abc import Iterable

import numpy as np
from jaxtyping import Float

from jaxmc.books._dates import day_of, tenor
from jaxmc.books._words import letters
from jaxmc.core._errors import InputError

_NAMED = {
    "1W": "weekly w",
    "2W": "fortnightly",
    "1M": "monthly m",
    "3M": "quarterly q",
    "6M": "semiannual semiannually halfyearly",
    "1Y": "annual annually yearly",
}
_TENORS = {word: length for length, words in _NAMED.items() for word in words.split()}
_LONGEST_STUB = 7
"""A date within so many days before maturity gives way to it."""


def _months_and_days(name: str, text: str) -> tuple[int, int]:
    length = _TENORS.get(letters(text), text)
    years = tenor(length) or 0.0
    if years > 0 and not set("wd") & set(length.lower()) and abs(12 * years - round(12 * years)) < 1e-9:
        return round(12 * years), 0
    if years > 0 and round(365 * years) % 7 == 0:
        return 0, round(365 * years)
    usual = "monthly, quarterly, semi-annual, annual or weekly" if name == "frequency" else "a date"
    raise InputError(f"{name} is {text[:40]!r}; give {usual}, or whole months or weeks such as 6M")


def period_of(frequency: str) -> float:
    months, days = _months_and_days("frequency", frequency)
    return months / 12 + days / 365


def _after(day: datetime.date, months: int, days: int) -> datetime.date:
    """A day that a month lacks becomes its last."""
    year, month = divmod(12 * day.year + day.month - 1 + months, 12)
    last = calendar.monthrange(year, month + 1)[1]
    return datetime.date(year, month + 1, min(day.day, last)) + datetime.timedelta(days)


def business_days(start: datetime.date, end: datetime.date, holidays: Iterable[datetime.date]) -> list[datetime.date]:
    """From `start` to `end`, with both."""
    days = np.array([start + datetime.timedelta(count) for count in range((end - start).days + 1)], "datetime64[D]")
    return days[np.is_busday(days, holidays=sorted(holidays))].tolist()


def scheduled_days(
    start: datetime.date, maturity: datetime.date | str, frequency: str, holidays: Iterable[datetime.date]
) -> list[datetime.date]:
    """`maturity` may be a tenor."""
    months, days = _months_and_days("frequency", frequency)
    end = _after(start, *_months_and_days("maturity", maturity)) if isinstance(maturity, str) else maturity
    if not 0 < (end - start).days <= 36_500:
        raise InputError(f"maturity is {end}; give a day after the start, {start}, and within a century of it")
    every = (_after(start, count * months, count * days) for count in itertools.count(1))
    found = [*itertools.takewhile(lambda day: (end - day).days >= _LONGEST_STUB, every), end]
    return np.unique(np.busday_offset(found, 0, "forward", holidays=sorted(holidays))).tolist()


def schedule(
    start: datetime.date | str,
    maturity: datetime.date | str,
    frequency: str,
    holidays: Iterable[datetime.date | str] = (),
) -> Float[np.ndarray, " dates"]:
    """The dates of a term sheet, in years from its `start`, as actual/365.

    They go by calendar months or weeks from `start`, end at `maturity`, and each moves on to the next weekday that is
    not among the `holidays`.

    Args:
        start: a date, or text such as "2027-03-01".
        maturity: a date, or a tenor such as "2Y".
        frequency: "weekly", "monthly", "quarterly", "semi-annual", "annual", or a tenor such as "4M".

    Examples:
        >>> (365 * jm.schedule("2027-03-01", "6M", "quarterly")).round().tolist()
        [92.0, 184.0]
    """
    first, closed = day_of("start", start), [day_of("a holiday", day) for day in holidays]
    end = maturity if isinstance(maturity, str) and tenor(maturity) else day_of("maturity", maturity)
    return np.array([(day - first).days / 365 for day in scheduled_days(first, end, str(frequency), closed)])
