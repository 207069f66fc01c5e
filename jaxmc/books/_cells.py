"""Reading one row's cells as words, numbers and times. What could mean two things is refused."""

import datetime
import re
from collections.abc import Callable, Mapping
from typing import Any

from jaxmc.books._columns import FRACTIONS, LIMITS, MONEY, TIMES
from jaxmc.books._conventions import Conventions, entries_of
from jaxmc.books._dates import SERIALS, calendar_date, in_years, serial_date, tenor
from jaxmc.books._formula import parse_formula
from jaxmc.books._numbers import plain, value_of, written
from jaxmc.books._sheet import Percentage, Row, Stored, Unreadable
from jaxmc.books._words import is_nothing, letters
from jaxmc.contracts._curves import later
from jaxmc.core._errors import InputError

MOST_DATES = 5000
_LARGEST_FRACTION = {
    **dict.fromkeys(("vol", "bid_vol", "ask_vol"), 5.0),
    **dict.fromkeys(("rate", "dividend_yield", "borrow", "par_yield", *LIMITS), 1.0),
}
"""From these sizes on, a number without a percent sign is more likely a percentage than a fraction."""

_LONG, _LONGEST = 10, 100
"""A bare whole number of years above the first may be days, and one above the second surely is not years."""


class CellError(InputError):
    def __init__(self, column: str, problem: str) -> None:
        super().__init__(f"column {column}: {problem}")

    def joined(self, other: "CellError") -> "CellError":
        self.args = (f"{self}; and {other}",)
        return self


class Expired(CellError):
    """A trade's last date has passed."""


def _shown(text: str) -> str:
    return repr(text if len(text) <= 40 else text[:40] + "…")


class Cells:
    """`used` collects the columns that were read, so that a filled cell is never ignored. `remarks` collects readings
    that the user should know of, and `currency` is the row's, if a cell shows one. `fractions` are the columns that
    may hold percentages, and `spots` those of the row's underlyings, if a market gives them.

    Times count from the `origin`, which is today unless the trade is to be aged from there by its `fixings`."""

    def __init__(self, row: Row, conventions: Conventions, today: datetime.date | None) -> None:
        self.cells = {name: row.cell(column.place) for name, column in conventions.columns.items()}
        self.conventions, self.today, self.row = conventions, today, row.number
        self.used, self.remarks, self.currency = set[str](), list[str](), ""
        self.fractions: tuple[str, ...] = FRACTIONS
        self.spots: list[float] = []
        self.origin, self.holidays = today, set[datetime.date]()
        self.fixings: Callable[[float], Any] | None = None

    @property
    def elapsed(self) -> float:
        return 0.0 if self.today is None else self.years_to(self.today)

    def years_to(self, day: datetime.date) -> float:
        assert self.origin is not None
        return (day - self.origin).days / 365

    def first_day(self) -> datetime.date | None:
        """The earliest date in the row."""
        used, filled = set(self.used), filter(self.is_filled, TIMES)
        days = [self._date(column, entry) for column in filled for entry in entries_of(self.text(column))]
        self.used = used
        return min(filter(None, days), default=None)

    def spot(self) -> float:
        return min(self.spots) if self.spots else self.number("spot")

    def is_filled(self, column: str) -> bool:
        return bool(text := self.cells.get(column)) and not is_nothing(text or "")

    def text(self, column: str) -> str:
        self.used.add(column)
        if not (text := self.cells.get(column, "")):
            return ""
        if isinstance(text, Unreadable):
            raise CellError(column, text)
        return plain(text) if not is_nothing(text) else ""

    def word(self, column: str, spellings: Mapping[str, str], may_be_empty: bool = False) -> str:
        text = self.text(column)
        if letters(text) in spellings or (may_be_empty and not text):
            return spellings.get(letters(text), "")
        listed = " or ".join(dict.fromkeys(spellings.values()))
        raise CellError(column, f"{_shown(text) + ' is not allowed here' if text else 'it is empty'}; write {listed}")

    def _unit(self, column: str) -> str:
        return self.conventions.columns[column].unit

    def _number(self, column: str, text: str) -> float:
        if (value := self.conventions.numbers.get(key := (column, text, type(text)))) is None:
            value = self._parsed(column, text)
            if not self.currency and self.fractions is FRACTIONS:
                self.conventions.numbers[key] = value
        return value

    def _parsed(self, column: str, text: str) -> float:
        number = written(text)
        if isinstance(text, Percentage) and column not in self.fractions:
            raise CellError(column, "it is formatted as a percentage; give a plain number")
        if (
            number is None
            or (number.shift and column not in self.fractions)
            or (number.currency and column not in MONEY)
        ):
            raise CellError(column, f"{_shown(text)} is not a plain number; write one such as 0.25")
        if number.currency and self.currency not in ("", number.currency):
            raise CellError(column, f"it is in {number.currency}, and another cell in {self.currency}; convert one")
        self.currency = number.currency or self.currency
        bare = not (number.shift or isinstance(text, Percentage))
        shift = {"%": -2, "bp": -4}.get(self._unit(column), 0) if bare else number.shift
        # No rate in percent, and no count of years, has thousands.
        small = (column in self.fractions and shift != -4) or (column in TIMES and self._unit(column) != "days")
        mark = number.digits[-4:-3]
        decimal = self.conventions.habits[column].is_decimal(mark, number.digits) if mark in (".", ",") else None
        if isinstance(text, Stored) or (small and not (column in TIMES and mark == "," and not decimal)):
            decimal = True
        try:
            value = value_of(number, decimal, shift)
        except InputError as error:
            raise CellError(column, str(error)) from None
        if abs(value) == float("inf"):
            raise CellError(column, f"{_shown(text)} is too large; give a finite number")
        if bare and not shift and abs(value) >= _LARGEST_FRACTION.get(column, 2e308):
            raise CellError(column, f"{text} would be {100 * value:g}%; write {value:g}% or {100 * value:g}%")
        if bare and shift == -2 and column == "vol" and 0 < value < 0.01:
            percent = f"{100 * value:g}% or {1e4 * value:g}%"
            raise CellError(column, f"{text} under a header in percent may be a fraction; write {percent}")
        return value

    def number(self, column: str, default: float | None = None) -> float:
        if text := self.text(column):
            return self._number(column, text)
        if default is None:
            raise CellError(column, "the cell is empty; give a number")
        return default

    def _date(self, column: str, text: str) -> datetime.date | None:
        try:
            day = calendar_date(text, self.conventions.orders[column])
        except InputError as error:
            raise CellError(column, str(error)) from None
        serial = day is None and re.fullmatch(r"[0-9]{5}([.,][0-9]+)?", text) and self._unit(column) != "days"
        if serial and SERIALS[0] <= int(text[:5]) < SERIALS[1]:
            self.remarks.append(f"numbers in column {column} are read as a spreadsheet's serial dates")
            return serial_date(int(text[:5]), self.conventions.from_1904)
        return day

    def day(self, column: str) -> datetime.date | None:
        """The cell's date, if it is one."""
        return self._date(column, text) if (text := self.text(column)) else None

    def _time(self, column: str, text: str) -> tuple[float, bool]:
        """Years from the origin, and whether the text was a date."""
        if (day := self._date(column, text)) is not None:
            if self.today is None:
                raise CellError(column, f"{text!r} is a date; give --valuation-date (in Python, valuation_date)")
            return self.years_to(day), True
        if (years := tenor(text)) is not None:
            return self.elapsed + years, False
        if written(text) is None:
            raise CellError(
                column, f"{_shown(text)} is not a time; write years, a tenor such as 6M, or such as 2027-03-31"
            )
        years = in_years(self._number(column, text), self._unit(column) or "years")
        if not self._unit(column) and years > _LONGEST:
            raise CellError(
                column, f"{_shown(text)} would be years; if it is days, write {years:g}D, and if not, {years:g}Y"
            )
        if not self._unit(column) and years > _LONG and years.is_integer():
            self.remarks.append(f"whole numbers above {_LONG} in column {column} are years; write days such as 30D")
        return self.elapsed + years, False

    def time(self, column: str, default: float | None = None, may_be_past: bool = False) -> float:
        if not (text := self.text(column)):
            return self.number(column, default)
        years, dated = self._time(column, text)
        if dated and years < 0 and not may_be_past:
            raise (Expired if column == "maturity" else CellError)(
                column, f"{text} is before the valuation date, {self.today}"
            )
        return max(years, 0.0) if dated else years

    def _entries(self, column: str) -> list[str]:
        entries = entries_of(self.text(column))
        self._within_limit(column, len(entries))
        pair = len(entries) == 1 and re.fullmatch("([0-9]+),([0-9]+)", entries[0])
        if pair and not self.conventions.lists_have_decimal_commas(column):
            mends = f"{pair[1]}.{pair[2]} for one, or '{pair[1]} {pair[2]}' for two"
            raise CellError(column, f"{entries[0]!r} could be one entry or two; write {mends}")
        return entries

    def _within_limit(self, column: str, count: int) -> None:
        if count > MOST_DATES:
            raise CellError(column, f"it has {count:,} entries; the limit is {MOST_DATES:,}")

    def numbers(self, column: str, none: float | None = None) -> list[float]:
        """With `none`, that stands for the word in a list."""
        entries = self._entries(column)
        return [none if none is not None and letters(x) == "none" else self._number(column, x) for x in entries]

    def is_bare(self, column: str) -> bool:
        """Whether the cell holds numbers with no unit, of their own or in their header."""
        text = self.text(column)
        return bool(text) and not (
            self._unit(column) or isinstance(text, Percentage) or re.search("%|bp", text.lower())
        )

    def even_dates(self, column: str) -> int:
        """The count in such as "12 dates"; else zero."""
        even = re.fullmatch(r"([0-9]{1,12})\s*dates?", self.text(column), re.IGNORECASE)
        self._within_limit(column, count := int(even[1]) if even else 0)
        return count

    def years(self, column: str) -> float:
        """As `time`, but below zero for a date that has passed."""
        return self._time(column, self.text(column))[0]

    def times(self, column: str, maturity: float | None) -> tuple[list[float], int]:
        """The times still to come, and how many dates lie before today."""
        if count := self.even_dates(column):
            end = self.time("maturity") if maturity is None else maturity
            start = 0.0 if self.is_filled("start") else self.elapsed
            return [start + (end - start) * (step / count) for step in range(1, count)] + [end], 0
        times = [self._time(column, entry) for entry in self._entries(column)]
        if maturity is not None and any(years > maturity for years, _ in times):
            raise CellError(column, "a time is after maturity; for twelve even dates, write '12 dates'")
        coming = [years for years, dated in times if years >= 0 or not dated]
        return coming, len(times) - len(coming)

    def dividends(self, column: str = "dividends") -> list[tuple[float, float]]:
        """Those dated today or earlier are in the spot already."""
        if not self.text(column):
            return []
        self.cells[column] = re.sub(" ?: ?", ":", self.text(column))
        found = dict[float, float]()
        for entry in self._entries(column):
            if entry.count(":") == 1:
                when, amount = entry.split(":")
                (years, dated), paid = self._time(column, when), self._number(column, amount)
                # Two on one day add up.
                before = found.get(years, 0.0)
                found |= (
                    {years: before + paid - before * paid * (column != "dividends")} if years > 0 or not dated else {}
                )
            elif entry != "0":
                raise CellError(column, f"{_shown(entry)} is not time:cash; write such as 0.25:1.5 0.75:1.5")
        return list(found.items())

    def barrier(self, column: str) -> Any:
        text = self.text(column)
        if len(self.spots) > 1 and len(levels := entries_of(text)) > 1 and all(map(written, levels)):
            return self.numbers(column)
        if not text or (written(text) and not text.startswith("(")):
            return self.number(column) if text else None
        try:
            return later(parse_formula(text, self.conventions.has_decimal_commas, self.spot()), -self.elapsed)
        except CellError:
            raise
        except InputError as error:
            raise CellError(column, str(error)) from None
