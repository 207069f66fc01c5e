"""Reading one row's cells as words, numbers and times. What could mean two things is refused."""

import datetime
import re
import unicodedata
from collections.abc import Collection
from typing import Any

from jaxmc._book._dates import calendar_date
from jaxmc._book._formula import parse_formula
from jaxmc._book._sheet import Stored
from jaxmc._errors import InputError

MOST_DATES = 5000
NUMBER = re.compile(r"([+-]?(?:[0-9]+(?:[.,][0-9]*)?|[.,][0-9]+))(?:e([+-]?[0-9]{1,4}))?", re.IGNORECASE)
_GROUPED = re.compile(r"[+-]?[1-9][0-9]{0,2}(?:([,.' ])[0-9]{3})(?:\1[0-9]{3})*(?:(?!\1)[.,][0-9]+)?")
_LARGEST_FRACTION = {"vol": 5.0, "rate": 1.0, "dividend_yield": 1.0}
"""From these sizes on, a number without a percent sign is more likely a percentage than a fraction."""


class CellError(InputError):
    def __init__(self, column: str, problem: str) -> None:
        super().__init__(f"column {column}: {problem}")


def letters(text: str) -> str:
    return re.sub(r"[\s_-]+", "", text.lower())


def _shown(text: str) -> str:
    return repr(text if len(text) <= 40 else text[:40] + "…")


class Cells:
    """`used` collects the columns that were read, so that a filled cell is never ignored."""

    def __init__(self, cells: dict[str, str], decimal_comma: bool, today: datetime.date | None) -> None:
        self.cells, self.decimal_comma, self.today = cells, decimal_comma, today
        self.used: set[str] = set()

    def text(self, column: str) -> str:
        self.used.add(column)
        text = self.cells.get(column, "")
        if text.isascii():
            return text
        # Digits are not normalised: that would turn 10² into 102.
        return "".join(" " if unicodedata.category(x) == "Zs" else x for x in text).replace("\u2212", "-")

    def word(self, column: str, options: Collection[str]) -> str:
        text = self.text(column)
        for option in options:
            if letters(option) == letters(text):
                return option
        listed = " or ".join(option for option in options if len(option) > 1)
        raise CellError(column, f"{_shown(text) + ' is not allowed here' if text else 'it is empty'}; write {listed}")

    def _number(self, column: str, text: str) -> float:
        percent = text.endswith("%") and column in _LARGEST_FRACTION
        digits = text[:-1].rstrip() if percent else text
        if isinstance(text, Stored):
            if text.percent and column not in _LARGEST_FRACTION:
                raise CellError(column, "it is formatted as a percentage; give a plain number")
        elif grouped := _GROUPED.fullmatch(digits):
            mark = grouped[1]
            if mark in "' " or len(re.findall("[.,]", digits)) > 1:
                digits = digits.replace(mark, "")
            elif mark == "," or self.decimal_comma:
                whole, decimal = digits.replace(mark, ""), digits + "0"
                raise CellError(column, f"{text!r} may hold a thousands separator; write {whole} or {decimal}")
        if not (match := NUMBER.fullmatch(digits)):
            raise CellError(column, f"{_shown(text)} is not a plain number; write one such as 0.25")
        value = float(f"{match[1].replace(',', '.')}e{int(match[2] or 0) - 2 * percent}")
        if abs(value) == float("inf"):
            raise CellError(column, f"{_shown(text)} is too large; give a finite number")
        if not (percent or getattr(text, "percent", False)) and abs(value) >= _LARGEST_FRACTION.get(column, 2e308):
            raise CellError(column, f"{text} would be {100 * value:g}%; write {value:g}% or {100 * value:g}%")
        return value

    def number(self, column: str, default: float | None = None) -> float:
        if text := self.text(column):
            return self._number(column, text)
        if default is None:
            raise CellError(column, "the cell is empty; give a number")
        return default

    def _time(self, column: str, text: str) -> tuple[float, bool]:
        """Years from today, and whether the text was a date."""
        try:
            day = calendar_date(text)
        except InputError as error:
            raise CellError(column, str(error)) from None
        if day is not None:
            if self.today is None:
                raise CellError(column, f"{text!r} is a date; give --valuation-date (in Python, valuation_date)")
            return (day - self.today).days / 365, True
        if not NUMBER.fullmatch(text) or (years := self._number(column, text)) >= 1000:
            raise CellError(column, f"{_shown(text)} is not a time; write years, or a date such as 2027-03-31")
        return years, False

    def time(self, column: str, default: float | None = None, may_be_past: bool = False) -> float:
        if not (text := self.text(column)):
            return self.number(column, default)
        years, dated = self._time(column, text)
        if dated and years < 0 and not may_be_past:
            raise CellError(column, f"{text} is before the valuation date, {self.today}")
        return max(years, 0.0) if dated else years

    def _entries(self, column: str) -> list[str]:
        text = self.text(column)
        entries: list[str]
        entries = [text] if isinstance(text, Stored) else [x for x in re.split(r",? +|[;|\r\n\t]", text) if x]
        self._within_limit(column, len(entries))
        return entries

    def _within_limit(self, column: str, count: int) -> None:
        if count > MOST_DATES:
            raise CellError(column, f"it has {count:,} entries; the limit is {MOST_DATES:,}")

    def numbers(self, column: str) -> list[float]:
        return [self._number(column, entry) for entry in self._entries(column)]

    def times(self, column: str, maturity: float | None) -> tuple[list[float], int]:
        """The times still to come, and how many dates lie before today."""
        if even := re.fullmatch(r"([0-9]{1,12}) *dates?", self.text(column), re.IGNORECASE):
            self._within_limit(column, count := int(even[1]))
            end = self.time("maturity") if maturity is None else maturity
            return [end * (step / count) for step in range(1, count + 1)], 0
        times = [self._time(column, entry) for entry in self._entries(column)]
        if maturity is not None and any(years > maturity for years, _ in times):
            raise CellError(column, "a time is after maturity; for twelve even dates, write '12 dates'")
        coming = [years for years, dated in times if years >= 0 or not dated]
        return coming, len(times) - len(coming)

    def dividends(self) -> list[tuple[float, float]]:
        """Those dated today or earlier are in the spot already."""
        self.cells["dividends"] = re.sub(" ?: ?", ":", self.text("dividends"))
        found = []
        for entry in self._entries("dividends"):
            if entry.count(":") == 1:
                when, cash = entry.split(":")
                years, dated = self._time("dividends", when)
                found += [(years, self._number("dividends", cash))] * (years > 0 or not dated)
            elif entry != "0":
                raise CellError("dividends", f"{_shown(entry)} is not time:cash; write such as 0.25:1.5 0.75:1.5")
        return found

    def barrier(self, column: str) -> Any:
        text = self.text(column)
        if not text or NUMBER.fullmatch(text) or _GROUPED.fullmatch(text):
            return self.number(column) if text else None
        try:
            return parse_formula(text, self.decimal_comma)
        except InputError as error:
            raise CellError(column, str(error)) from None
