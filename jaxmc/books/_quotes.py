"""The verb `read_quotes`."""

import datetime
import os
import re
from collections.abc import Iterator
from typing import BinaryIO

from jaxmc.books._aliases import Alias, alias_of
from jaxmc.books._cells import CellError, Cells
from jaxmc.books._conventions import conventions_of
from jaxmc.books._dates import readings, tenor, valuation_day
from jaxmc.books._header import Column
from jaxmc.books._numbers import plain, written
from jaxmc.books._sheet import Knows, Percentage, Row, Sheet
from jaxmc.books._sources import contents, sheet_in
from jaxmc.books._words import is_nothing, letters
from jaxmc.core._errors import InputError
from jaxmc.models import Quotes

_NAMES = ("maturity", "strike", "vol")
_OTHER_NAMES = {
    **dict.fromkeys(("t", "term", "tenor", "tenors", "maturities", "expiries", "time"), "maturity"),
    **dict.fromkeys(("k", "strikes"), "strike"),
    **dict.fromkeys(("iv", "vols", "midvol", "midiv", "impliedvols"), "vol"),
}
_SHAPES = "give the columns maturity, strike and vol, or a grid of strikes by maturities"


def quote_alias(cell: str) -> Alias | None:
    if (name := _OTHER_NAMES.get(letters(cell[:200]))) is not None:
        return Alias(name, "%" * ("%" in cell))
    found = alias_of(cell[:200]) if cell else None
    return found if found is not None and found.name in _NAMES else None


def _is_time(cell: str) -> bool:
    """Whether it can be nothing else."""
    return len(cell) < 40 and (tenor(plain(cell)) is not None or bool(readings(plain(cell))))


def _is_value(cell: str) -> bool:
    return bool(cell) and len(cell) < 40 and (_is_time(cell) or written(plain(cell)) is not None)


def _corner(cell: str) -> list[Alias]:
    """What a grid's first cell says of its rows, and then of its columns, as in "Strike / Maturity"."""
    return [alias for part in re.split(r"[\\/|]| by ", cell[:200]) if (alias := quote_alias(part.strip())) is not None]


_AS_LIST = Knows(lambda cell: quote_alias(cell) is not None)
_AS_GRID = Knows(lambda cell: bool(_corner(cell)) or _is_value(cell), 1)


def _size(cell: str) -> float:
    number = written(plain(cell))
    return float(re.sub(r"[^0-9.]", "", re.sub("[.,].*", "", number.digits)) or 0) if number else 0.0


def _times_across(sheet: Sheet) -> bool:
    across, down = [x for x in sheet.header.cells[1:] if x], [row.cell(0) for row in sheet.rows]
    if any(map(_is_time, across)) != any(map(_is_time, down)):
        return any(map(_is_time, across))
    if said := [alias.name for alias in _corner(sheet.header.cell(0)) if alias.name != "vol"]:
        return said[0] == "strike"
    # Years are small numbers, and so can be told from strikes that are all large.
    for times, strikes in ((across, down), (down, across)):
        if max(map(_size, times)) <= 10 < min(map(_size, strikes)):
            return times is across
    raise InputError("the grid's rows could be strikes or maturities; write which they are in its first cell")


def _listed(sheet: Sheet) -> tuple[Sheet, dict[str, Column], list[str]]:
    """The sheet with a quote in each row, its columns, and where each quote stands in the file."""
    found: dict[str, Column] = {}
    for place, cell in enumerate(sheet.header.cells):
        if (alias := quote_alias(cell)) is not None:
            if alias.name in found:
                raise InputError(f"both {found[alias.name].header!r} and {cell!r} could be the {alias.name}; drop one")
            found[alias.name] = Column(place, cell, alias.unit)
    if len(found) == len(_NAMES):
        return sheet, found, [f"row {row.number}" for row in sheet.rows]
    edge = 0
    while edge < len(sheet.header.cells) and not any(row.cell(edge) for row in sheet.rows):
        edge += 1
    header, *rows = (Row(row.number, row.cells[edge:]) for row in (sheet.header, *sheet.rows))
    if not rows or not any(header.cells[1:]) or not all(map(_is_value, filter(None, header.cells[1:]))):
        missing = " or ".join(name for name in _NAMES if name not in found)
        raise InputError(f"the file has no column for the {missing}, or no rows; {_SHAPES}")
    order = -1 if _times_across(sheet._replace(header=header, rows=rows)) else 1
    units = {alias.name: alias.unit for alias in _corner(header.cell(0))}
    cells = [(row, place) for row in rows for place in range(1, len(row.cells))]
    quotes = [Row(row.number, [*[row.cell(0), header.cell(at)][::order], row.cells[at]]) for row, at in cells]
    columns = {name: Column(place, name, units.get(name, "")) for place, name in enumerate(_NAMES)}
    return sheet._replace(rows=quotes), columns, [f"row {row.number} under {header.cell(at)!r}" for row, at in cells]


def _all_in_percent(cells: list[str]) -> bool:
    """Bare vols are percentages if most could not be fractions, and none looks like one."""
    numbers = [number for cell in cells if not isinstance(cell, Percentage) and (number := written(plain(cell)))]
    sizes = sorted(_size(number.digits) for number in numbers if not number.shift)
    return bool(sizes) and sizes[0] >= 1 and sizes[len(sizes) // 2] >= 5


def _read(sheet: Sheet, today: datetime.date | None) -> Iterator[tuple[float, float, float]]:
    sheet, columns, places = _listed(sheet)
    vol, faults = columns["vol"], []
    if not vol.unit and _all_in_percent([row.cell(vol.place) for row in sheet.rows]):
        columns["vol"] = vol._replace(unit="%")
    conventions = conventions_of(sheet, columns, lambda note: None)
    width = max(len(sheet.header.cells), len(_NAMES))
    for row, place in zip(sheet.rows, places, strict=True):
        if not (text := row.cell(vol.place)) or is_nothing(text) or text == vol.header:
            continue
        cells = Cells(row, conventions, today)
        try:
            if any(row.cells[width:]):
                raise InputError("it has more cells than the header; put quotes around numbers with commas")
            quote = cells.time("maturity"), cells.number("strike"), cells.number("vol")
            for name, value in zip(_NAMES, quote, strict=True):
                if value <= 0:
                    raise CellError(name, f"it is {value:g}; give a number above zero, or leave the vol empty")
            yield quote
        except InputError as error:
            faults.append(f"{place}{',' if isinstance(error, CellError) else ':'} {error}")
    if faults:
        raise InputError("\n".join(faults[:20] + [f"and {len(faults) - 20} more"] * (len(faults) > 20)))


def quotes_in(sheet: Sheet, today: datetime.date | None) -> Quotes:
    if not (quotes := list(_read(sheet, today))):
        raise InputError(f"the file holds no quotes; {_SHAPES}")
    return Quotes(*zip(*quotes, strict=True))


def read_quotes(
    source: str | os.PathLike[str] | BinaryIO | bytes,
    *,
    valuation_date: datetime.date | str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> Quotes:
    """Reads implied vols from a text file or a workbook, with the arguments and the forms of cells of `read_book`.

    The file is a list with the columns `maturity`, `strike` and `vol`, or a grid of strikes by maturities, either way
    round. Other columns and empty vols are left out. Quotes keep the file's order, row by row.

    Raises:
        InputError: with a line for each bad cell.

    Examples:
        >>> jm.read_quotes(b"strike,6M,1Y\\n90,25%,24%\\n110,21%,20%").vols.tolist()
        [0.25, 0.24, 0.21, 0.2]
    """
    today, data, found = valuation_day(valuation_date), contents(source), None
    # A grid's header is made of values, so it is looked for only if no row names a list's columns.
    for knows in (_AS_LIST, _AS_GRID):
        try:
            found = sheet_in(data, encoding, sheet, knows, lambda note: None)
        except InputError:
            if found is not None or knows is _AS_GRID:
                raise
            continue
        if len({alias.name for cell in found.header.cells if (alias := quote_alias(cell))}) > 1:
            break
    assert found is not None
    return quotes_in(found, today)
