"""A sheet as a header and rows of text, whatever file it came from, and the limits on its size."""

import itertools
from collections.abc import Callable, Iterable
from typing import NamedTuple

from jaxmc.core._errors import InputError

MOST_BYTES, MOST_ROWS, MOST_COLUMNS = 64 * 2**20, 200_000, 1000
MOST_CELLS = 2**23
HEADER_SEARCH = 50


class Knows(NamedTuple):
    """How to find a header: whether a cell `names` a column, and by how many such cells the header may fall short of
    another row, as a grid's does by its corner."""

    names: Callable[[str], bool]
    slack: int = 0


class Stored(str):
    """The text of a cell that a workbook holds as a number, so that its point is surely a decimal point."""

    __slots__ = ()


class Percentage(Stored):
    """A stored fraction that is shown as a percentage."""

    __slots__ = ()


class Unreadable(str):
    """Says why a cell has no value, and the mend. It is an error only in a column that is used."""

    __slots__ = ()


class Row(NamedTuple):
    """`number` counts rows as a spreadsheet does."""

    number: int
    cells: list[str]

    def cell(self, place: int) -> str:
        return self.cells[place] if place < len(self.cells) else ""


class Sheet(NamedTuple):
    """`delimiter` is empty for a workbook, and `from_1904` says from when its dates count. `title` is the text that
    stands above the header."""

    header: Row
    rows: list[Row]
    delimiter: str = ""
    from_1904: bool = False
    title: str = ""


def too_wide(number: int) -> InputError:
    return InputError(f"row {number} has more than {MOST_COLUMNS:,} columns, which is the limit")


def header_among(rows: Iterable[Row], knows: Knows) -> tuple[int, int]:
    """The most known cells that an early row has, and the number of the first row with that many, or nearly."""
    early = itertools.islice((row for row in rows if any(row.cells)), HEADER_SEARCH)
    counts = {row.number: sum(map(knows.names, row.cells[:MOST_COLUMNS])) for row in early}
    most = max(counts.values(), default=0)
    enough = max(most - knows.slack, min(most, 1))
    return most, next((number for number, count in counts.items() if count >= enough), 0)


def sheet_of(rows: Iterable[Row], header_number: int) -> Sheet:
    """Takes the rows one at a time, so that a limit stops it early."""
    header, kept, size, title = Row(header_number, []), [], 0, ""
    for number, record in rows:
        if number < header_number:
            title = " ".join((title, *filter(None, record[:MOST_COLUMNS])))[:200].strip()
            continue
        if any(record[MOST_COLUMNS:]):
            raise too_wide(number)
        cells = [cell.strip() if type(cell) is str else cell for cell in record[:MOST_COLUMNS]]
        if number == header_number:
            header = Row(number, cells)
        elif any(cells):
            kept.append(Row(number, cells))
            size += len(cells)
        if len(kept) > MOST_ROWS or number > 2**20:
            raise InputError(f"the book has more than {MOST_ROWS:,} rows, which is the limit; split it")
        if size > MOST_CELLS:
            raise InputError(f"the book has more than {MOST_CELLS:,} cells, which is the limit; split it")
    return Sheet(header, kept, title=title)
