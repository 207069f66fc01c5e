"""What each workbook format's reader hands over."""

import dataclasses
import functools
import re
from collections.abc import Callable, Iterator
from typing import NamedTuple

from jaxmc.books._dates import serial_date
from jaxmc.books._sheet import Percentage, Row, Stored, Unreadable

UNCOMPUTED = Unreadable("its formula was never computed; open the workbook in a spreadsheet, and save it again")


class Merge(NamedTuple):
    """Rows by their numbers and columns by their places, ends included."""

    top: int
    bottom: int
    left: int
    right: int


@dataclasses.dataclass
class Layout:
    """Filled in as the rows are read. `zeros` holds the row and place of each formula, as long as all gave 0."""

    hidden_rows: set[int] = dataclasses.field(default_factory=set)
    hidden_columns: set[int] = dataclasses.field(default_factory=set)
    merges: list[Merge] = dataclasses.field(default_factory=list)
    zeros: list[tuple[int, int]] | None = dataclasses.field(default_factory=list)


class Tab(NamedTuple):
    """One sheet of a workbook. It is `stale` if the program that wrote it left its formulas for another to compute."""

    name: str
    visible: bool
    rows: Callable[[Layout], Iterator[Row]]
    stale: bool = False
    from_1904: bool = False


@functools.lru_cache(1024)
def _meaning(code: str) -> str:
    from openpyxl.styles.numbers import is_date_format

    shown = re.sub(r"[_*].|\[[^\]]*\]", "", code)
    if "%" in re.sub(r'"[^"]*"|\\.', "", shown):
        return "percent"
    if literal := re.search(r"%|\bbps?\b", shown.replace("\\", "").replace('"', " ")):
        return literal[0]
    return "date" if is_date_format(code) else ""


@functools.lru_cache(4096)
def number_text(value: float, code: str, from_1904: bool) -> str:
    """A stored number under its format `code`. A percent sign that the format only prints does not scale it."""
    meaning, digits = _meaning(code), repr(value).removesuffix(".0")
    if meaning == "date" and not 1 <= value < 10**6:
        return Unreadable(f"{digits} is formatted as a date or a time; format it as a number")
    if meaning == "date":
        return serial_date(value + 1e-9, from_1904).isoformat()
    if meaning in ("", "percent"):
        return (Percentage if meaning else Stored)(digits)
    return Stored(digits + meaning)
