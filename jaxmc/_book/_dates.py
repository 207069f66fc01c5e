"""Calendar dates as spreadsheets write them."""

import contextlib
import datetime
import re

from jaxmc._errors import InputError

_MONTHS = "january february march april may june july august september october november december"
_SHAPE = re.compile(r"(\w{1,9})[-/. ]+(\w{1,9})[-/., ]+(\d{1,4})(?:[T ]0?0:00(?::00(?:\.0+)?)?Z?)?", re.ASCII)


def _month(word: str) -> int:
    named = [
        place for place, month in enumerate(_MONTHS.split(), 1) if len(word) > 2 and month.startswith(word.lower())
    ]
    return named[0] if named else int(word)


def calendar_date(text: str) -> datetime.date | None:
    """The date, or `None` if the text does not have the shape of one. Raises if it could be two dates, or none."""
    if not (match := _SHAPE.fullmatch(text)):
        return None
    first, second, third = match.groups()
    if len(first) == 4 and first.isdigit():
        readings = [(first, second, third)]
    elif len(third) == 4:
        readings = [(third, second, first), (third, first, second)]
    else:
        return None
    dates = set()
    for year, month, day in readings:
        with contextlib.suppress(ValueError):
            dates.add(datetime.date(int(year), _month(month), int(day)))
    if len(dates) > 1:
        raise InputError(f"{text!r} could be day first or month first; write {min(dates)} or {max(dates)}")
    if not dates:
        raise InputError(f"{text!r} is not a date in the calendar; write one such as 2027-03-31")
    return dates.pop()


def valuation_day(value: datetime.date | str | None) -> datetime.date | None:
    if value is None or isinstance(value, datetime.date):
        return value.date() if isinstance(value, datetime.datetime) else value
    try:
        day = calendar_date(value.strip()) if isinstance(value, str) else None
    except InputError as error:
        raise InputError(f"the valuation date {error}") from None
    if day is None:
        raise InputError(f"the valuation date is {value!r}; write one such as 2027-03-31")
    return day
