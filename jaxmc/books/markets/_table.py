"""One table's rows, with the units of its bare numbers settled by their header or their neighbours."""

import datetime
import math
import re
import statistics
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple, TypeVar

from jaxmc.books._cells import CellError, Cells
from jaxmc.books._columns import FRACTIONS
from jaxmc.books._conventions import conventions_of
from jaxmc.books._dates import readings
from jaxmc.books._header import Column
from jaxmc.books._numbers import plain, value_of, written
from jaxmc.books._sheet import Percentage, Row, Sheet
from jaxmc.books._words import listed
from jaxmc.core._errors import InputError

T = TypeVar("T")

_MOST_FAULTS = 20
_RATES = ("rate", "par_yield", "dividend_yield", "borrow")
_HIGHEST_RATE, _HIGHEST_VOL, _LOWEST_PERCENT_VOL = 0.15, 2.0, 3.0
"""A bare rate above the first, or a usual vol above the second, may be a percentage. One from the third on is."""

_SUMMARY = re.compile(r"((sub|grand)? ?totals?|sum|summe|gesamt|average|avg|mean|[Σ∑]):?( .*)?", re.IGNORECASE)


class Source(NamedTuple):
    """A text file, or one `sheet` of a workbook. `title` is the sheet's name, or else the file's."""

    data: bytes
    sheet: str | None
    title: str
    place: str


def is_summary(cell: str) -> bool:
    return len(cell) < 40 and _SUMMARY.fullmatch(cell) is not None


def bare_sizes(cells: Iterable[str]) -> list[float]:
    """Those of the numbers without a unit, sorted. A mark in doubt counts as a decimal one."""
    numbers = (written(plain(cell)) for cell in cells if not isinstance(cell, Percentage) and len(cell) < 40)
    return sorted(abs(value_of(x, True, 0)) for x in numbers if x and not x.shift)


def _settled(name: str, column: Column, cells: list[str], lenient: bool) -> Column:
    """With a unit if its bare numbers are surely percentages. Raises if they may be."""
    sizes = [] if column.unit else [size for size in bare_sizes(cells) if size > 0]
    if not sizes:
        return column
    usual, doubtful = statistics.median_high(sizes), False
    if name in _RATES:
        percent, doubtful = len(sizes) > 1 and sizes[-1] >= 1 and usual >= _HIGHEST_RATE, _HIGHEST_RATE < sizes[-1] < 1
    elif name.endswith("vol") and name in FRACTIONS and name not in ("vol_of_vol", "jump_vol"):
        percent = usual >= (_LOWEST_PERCENT_VOL if len(sizes) > 1 else 5) and (lenient or sizes[0] >= 1)
        doubtful = sizes[0] >= 1 and _HIGHEST_VOL < usual < 5
    else:
        percent = name in ("moneyness", "forward_moneyness", "delta", "correlation") and usual > 5
    if doubtful and not percent:
        size = sizes[-1]
        mend = f"write {size:g}% or {100 * size:g}%, or put (%) in the header if all are percentages"
        raise CellError(name, f"{size:g} could be a percentage or a fraction; {mend}")
    return column._replace(unit="%") if percent else column


def _check_years(column: Column, cells: list[str]) -> None:
    """Years that run past ten hold ten itself or a part of one, which days and months do not."""
    sizes = [] if column.unit else bare_sizes(x for x in cells if not readings(x) and not re.match(r"\d{5}", x))
    if sizes and sizes[-1] > 10 and (sizes[-1] > 100 or all(x.is_integer() and x != 10 for x in sizes)):
        mend = f"write such as {sizes[-1]:g}D, or put the unit in the header, as in 'maturity (days)'"
        raise CellError("maturity", f"{sizes[-1]:g} could be days, months or years; {mend}")


class Table(NamedTuple):
    """`places` say where each row stands in the file, if not by its number alone."""

    sheet: Sheet
    columns: dict[str, Column]
    today: datetime.date | None
    notify: Callable[[str], None]
    places: list[str] | None = None

    def cells_of(self, name: str) -> list[str]:
        return [row.cell(self.columns[name].place) for row in self.sheet.rows]

    def with_rows(self, rows: list[Row]) -> "Table":
        return self._replace(sheet=self.sheet._replace(rows=rows))

    def settled(self, lenient: bool = False) -> "Table":
        """A `lenient` table may hold some vols that make no sense."""
        for name, column in self.columns.items():
            allowed = ("%", "bp") if name in FRACTIONS else ("years", "months", "weeks", "days") * (name == "maturity")
            if column.unit not in ("", *allowed) and name not in ("underlying", "kind", "style", "as_of"):
                mend = f"convert it, or if it needs no converting give --column {f'{name}={column.header}'!r}"
                raise InputError(
                    f"column {column.header!r} looks like {name}, but in a unit that it cannot have; {mend}"
                )
        if "maturity" in self.columns:
            _check_years(self.columns["maturity"], self.cells_of("maturity"))
        columns = {name: _settled(name, x, self.cells_of(name), lenient) for name, x in self.columns.items()}
        return self._replace(columns=columns)

    def read(self, one: Callable[[Cells], T]) -> list[T]:
        """What `one` makes of each row. Raises with a line for each that is bad."""
        conventions, found, faults = conventions_of(self.sheet, self.columns, self.notify), [], []
        for at, row in enumerate(self.sheet.rows):
            try:
                found.append(one(Cells(row, conventions, self.today)))
            except InputError as error:
                place = f"row {row.number}" if self.places is None else self.places[at]
                faults.append(f"{place}{',' if isinstance(error, CellError) else ':'} {error}")
        if faults:
            more = len(faults) - _MOST_FAULTS
            raise InputError("\n".join(faults[:_MOST_FAULTS] + [f"and {more} more"] * (more > 0)))
        return found

    def without(self, what: str, left_out: Callable[[Row], bool]) -> "Table":
        if numbers := [row.number for row in self.sheet.rows if left_out(row)]:
            self.notify(f"{what} are left out: {listed('row', numbers)}")
        return self.with_rows([row for row in self.sheet.rows if not left_out(row)]) if numbers else self

    def of_today(self) -> "Table":
        """From a history, the rows of the valuation date."""
        if "as_of" not in self.columns or len({cell[:10] for cell in self.cells_of("as_of")}) < 2:
            return self
        days = self._replace(columns={"as_of": self.columns["as_of"]}).read(lambda cells: cells.day("as_of"))
        if len(set(days) - {None}) < 2:
            return self
        if self.today not in days or self.today is None:
            header = self.columns["as_of"].header
            raise InputError(f"column {header!r} has several days; keep one, or give it as the valuation date")
        self.notify(f"only the rows of {self.today} are read")
        return self.with_rows([row for row, day in zip(self.sheet.rows, days, strict=True) if day == self.today])

    def tidied(self, is_name: Callable[[str], bool] = lambda _: False) -> "Table":
        """Without totals, repeats of the header and other days. `is_name` tells a company called Total from a sum."""
        header, last = self.sheet.header, self.sheet.rows[-1]

        def sums_up(name: str, fewest: int) -> bool:
            sizes = bare_sizes(self.cells_of(name)) if name in self.columns else []
            largest = len(sizes) > fewest and bare_sizes([last.cell(self.columns[name].place)]) == sizes[-1:]
            return largest and math.isclose(sum(sizes[:-1]), sizes[-1])

        summed = sums_up("strike", 3) or (sums_up("spot", 1) and any(map(is_summary, last.cells)))

        def is_total(row: Row) -> bool:
            return (summed and row is last) or any(is_summary(x) and not is_name(x) for x in row.cells)

        table = self.without("totals", is_total).without("repeats of the header", lambda row: row.cells == header.cells)
        for row in table.sheet.rows:
            if any(row.cells[len(header.cells) :]):
                mend = "put quotes around numbers with commas"
                raise InputError(f"row {row.number}: it has more cells than the header; {mend}")
            if at := next((at for at, cell in enumerate(row.cells) if cell and not header.cell(at) and at), 0):
                raise InputError(f"row {row.number}: {row.cells[at][:40]!r} is under no header; name its column")
        return table.of_today()

    def only(self, used: set[str], what: str) -> None:
        """Refuses a known column that a table of `what` has no use for."""
        for header in (column.header for name, column in self.columns.items() if name not in used):
            mend = f"move it, or give --column {f'note={header}'!r}"
            raise InputError(f"column {header!r} has no meaning in a table of {what}; {mend}")

    def tell(self, what: str, owners: Sequence[str] = ()) -> None:
        """Says how it was read, with the columns whose meaning is not plain from their headers."""
        whose = f", for {', '.join(owners[:6])}{' and others' * (len(owners) > 6)}" * any(owners)
        read = ", ".join(
            f"{column.header!r} as {name}{f' in {column.unit}' * bool(column.unit)}"
            for name, column in self.columns.items()
            if column.header.lower() != name or column.unit
        )
        self.notify(f"read as {what}{whose}" + f", with {read}" * bool(read))
