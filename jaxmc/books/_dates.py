"""Calendar dates and tenors as spreadsheets and desks write them."""

import contextlib
import datetime
import functools
import re
from collections.abc import Iterable

from jaxmc.core._errors import InputError

_MONTHS = "january february march april may june july august september october november december"
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? +)?"
_CLOCK = r"(?:(?:T|,? +|:)\d\d?:\d\d(?::\d\d(?:\.\d+)?)? ?(?:[ap]m)? ?(?:Z|UTC|GMT|[+-]\d\d:?\d\d)?)?"
_SHAPES = [
    re.compile(_WEEKDAY + shape + _CLOCK, re.ASCII | re.IGNORECASE)
    for shape in (
        r"(\d{1,4}|[a-z]{3,9})(?:st|nd|rd|th)?([-/. ])[-/. ]*(\d\d?|[a-z]{3,9})(?:st|nd|rd|th)?[-/., ]+(\d{1,4})",
        r"(\d\d?|\d{4})( ?)([a-z]{3,9}) ?(\d\d|\d{4})",
        r"((?:19|20|21)\d\d)()(\d\d)(\d\d)",
    )
]
_TENOR = re.compile(r"(\d+(?:[.,]\d+)?) ?(y(?:rs?|ears?)?|m(?:onths?|ths?|os?)?|w(?:ks?|eeks?)?|d(?:ays?)?) ?", re.I)
_SHORT_TENORS = {"ON": "1D", "OVERNIGHT": "1D", "TN": "2D", "SN": "3D", "SW": "1W"}
SERIALS = 20_000, 80_000
"""Numbers in this range are a spreadsheet's dates, from 1954 to 2119."""


def _month(word: str) -> int:
    named = [
        place for place, month in enumerate(_MONTHS.split(), 1) if len(word) > 2 and month.startswith(word.lower())
    ]
    return named[0] if named else int(word)


@functools.lru_cache(4096)
def readings(text: str) -> dict[str, datetime.date] | None:
    """The dates that the text could be, by what comes first in it; `None` if it does not have the shape of one."""
    if len(text) > 60 or not (match := next(filter(None, (shape.fullmatch(text) for shape in _SHAPES)), None)):
        return None
    first, mark, second, third = match.groups()
    orders = {"day": (third, second, first), "month": (third, first, second)}
    if len(first) == 4 and first.isdigit():
        orders = {"year": (first, second, third)}
    elif len(third) not in (2, 4):
        return None
    elif not (first + second).isdigit():
        orders = {"name": orders["day" if first.isdigit() else "month"]}
    elif mark == "-" and len(first) == len(third) == 2 and int(first) > 20:
        orders["short year"] = first, second, third
    found = {}
    for order, (year, month, day) in orders.items():
        with contextlib.suppress(ValueError):
            found[order] = datetime.date(int(year) + 2000 * (len(year) == 2), _month(month), int(day))
    return found


def orders_among(texts: Iterable[str]) -> frozenset[str]:
    """Which of day and month comes first in the dates that can be read one way only."""
    single = (next(iter(found)) for text in texts if (found := readings(text)) and len(found) == 1)
    return frozenset(single) - {"year", "name"}


def calendar_date(text: str, orders: frozenset[str] = frozenset()) -> datetime.date | None:
    """The date, or `None` if the text does not have the shape of one. Raises if it could be two dates, or none.

    `orders` are those that the dates around it are known to have.
    """
    if (found := readings(text)) is None:
        return None
    if not found:
        raise InputError(f"{text!r} is not a date in the calendar; write one such as 2027-03-31")
    dates = sorted({found[order] for order in orders if order in found and len(orders) == 1} or set(found.values()))
    if len(dates) > 1:
        first = "year" if "short year" in found else "month"
        raise InputError(f"{text!r} could be day first or {first} first; write {' or '.join(map(str, dates))}")
    return dates[0]


def serial_date(number: float, from_1904: bool) -> datetime.date:
    return (datetime.date(1904, 1, 1) if from_1904 else datetime.date(1899, 12, 30)) + datetime.timedelta(int(number))


def in_years(count: float, unit: str) -> float:
    """As a quotient, so that 365 days and 12 months are exactly one year."""
    return {"y": count, "m": count / 12, "w": 7 * count / 365, "d": count / 365}[unit[0].lower()]


def tenor(text: str) -> float | None:
    """The years in such as 6M, 1Y6M or O/N."""
    text = _SHORT_TENORS.get(text.upper().replace("/", ""), text)
    if not text or len(text) > 40 or _TENOR.sub("", text) or re.search(r"\d,\d{3}", text):
        return None
    return sum(in_years(float(count.replace(",", ".")), unit) for count, unit in _TENOR.findall(text))


def day_of(name: str, value: datetime.date | str) -> datetime.date:
    if isinstance(value, datetime.date):
        return value.date() if isinstance(value, datetime.datetime) else value
    try:
        day = calendar_date(value.strip()) if isinstance(value, str) else None
    except InputError as error:
        raise InputError(f"{name} {error}") from None
    if day is None:
        raise InputError(f"{name} is {value!r}; write one such as 2027-03-31")
    return day


def valuation_day(value: datetime.date | str | None) -> datetime.date | None:
    return None if value is None else day_of("the valuation date", value)
