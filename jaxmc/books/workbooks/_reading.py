"""Chooses a workbook's sheet, and reads it as it is shown."""

import bisect
import contextlib
import itertools
from collections.abc import Callable, Iterator
from typing import NamedTuple

from jaxmc.books import _sheet
from jaxmc.books._columns import REQUIRED
from jaxmc.books._sheet import Knows, Row, Sheet, Unreadable, header_among, sheet_of
from jaxmc.books._words import listed
from jaxmc.books.workbooks._ods import ods_tabs
from jaxmc.books.workbooks._package import Package
from jaxmc.books.workbooks._tab import UNCOMPUTED, Layout, Tab
from jaxmc.books.workbooks._xls import xls_tabs
from jaxmc.books.workbooks._xlsx import xlsx_tabs
from jaxmc.core._errors import InputError

_ZIPPED, _BINARY = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
_COVERED = Unreadable("it is merged with the cell to its left; unmerge them, and fill in each")


def is_workbook(data: bytes) -> bool:
    return data.startswith((_ZIPPED, _BINARY))


def _tabs(data: bytes) -> list[Tab]:
    if data.startswith(_BINARY):
        return xls_tabs(data)
    package = Package(data)
    return ods_tabs(package) if "content.xml" in package.names else xlsx_tabs(package)


class _Opened(NamedTuple):
    """A sheet with its `early` rows read, so that choosing among sheets reads none of them twice."""

    tab: Tab
    layout: Layout
    early: list[Row]
    rest: Iterator[Row]

    @staticmethod
    def of(tab: Tab) -> "_Opened":
        layout = Layout()
        rows = (row for row in tab.rows(layout) if any(row.cells))
        return _Opened(tab, layout, list(itertools.islice(rows, _sheet.HEADER_SEARCH)), rows)

    def has_table(self) -> bool:
        return any(sum(map(bool, row.cells)) >= len(REQUIRED) - 2 for row in self.early)


def _chosen(tabs: list[Tab], wanted: str | None, knows: Knows) -> tuple[_Opened, int]:
    """The sheet and its header's row. A hidden one is taken only by name, or if no visible one holds a table."""
    if wanted is not None and wanted not in (names := [tab.name for tab in tabs]):
        raise InputError(f"sheet is {wanted!r}; the workbook has {', '.join(map(repr, names))}")
    tabs = [tab for tab in tabs if wanted in (None, tab.name)]
    opened = [_Opened.of(tab) for tab in tabs if tab.visible]
    if not any(sheet.has_table() for sheet in opened):
        opened += [_Opened.of(tab) for tab in tabs if not tab.visible]
    found = [(*header_among(sheet.early, knows), sheet) for sheet in opened]
    if len(books := [sheet.tab.name for count, _, sheet in found if count >= len(REQUIRED) - 1]) > 1:
        raise InputError(f"the sheets {', '.join(map(repr, books))} all hold trades; choose one with --sheet")
    _, number, sheet = max(found, key=lambda entry: entry[0])
    return sheet, number


def _spread_merges(sheet: Sheet, layout: Layout) -> list[int]:
    """Gives a merged cell's value to each row that it spans, and returns the rows that got one."""
    numbers, filled, work = [row.number for row in sheet.rows], set[int](), 0
    for top, bottom, left, right in layout.merges:
        rows = sheet.rows[bisect.bisect_left(numbers, top) : bisect.bisect_right(numbers, bottom)]
        if not rows or rows[0].number != top or left >= len(sheet.header.cells) or not (value := rows[0].cell(left)):
            continue
        spread = [value, *[_COVERED] * (min(right + 1, len(sheet.header.cells)) - left - 1)]
        if (work := work + len(rows) * (left + len(spread))) > 4 * _sheet.MOST_CELLS:
            raise InputError("the sheet has too many merged cells; unmerge them, or save it as CSV")
        for row in rows:
            row.cells.extend([""] * (left - len(row.cells)))
            row.cells[left : left + len(spread)] = spread
        filled.update(row.number for row in rows[1:])
    return sorted(filled)


def _as_shown(opened: _Opened, header_number: int, notify: Callable[[str], None]) -> Sheet:
    tab, layout, early, rest = opened
    sheet = sheet_of(itertools.chain(early, rest), header_number)._replace(from_1904=tab.from_1904)
    rows = {row.number: row for row in sheet.rows}
    if zeros := [(number, place) for number, place in layout.zeros or () if number in rows]:
        if tab.stale:
            for number, place in zeros:
                rows[number].cells[place] = UNCOMPUTED
        else:
            notify("every formula in the sheet gives 0; if they were never computed, open it and save it again")
    if merged := _spread_merges(sheet, layout):
        notify(f"cells that are merged down hold for each of their rows: also for {listed('row', merged)}")
    if not tab.visible:
        notify(f"the sheet {tab.name!r} is hidden")
    if hidden := sorted(layout.hidden_rows & rows.keys()):
        notify(f"hidden rows are priced like the others: {listed('row', hidden)}; delete any that should not count")
    if names := [name for place, name in enumerate(sheet.header.cells) if name and place in layout.hidden_columns]:
        notify(f"hidden columns are read like the others: {', '.join(map(repr, names))}")
    return sheet


def read_workbook(data: bytes, wanted: str | None, knows: Knows, notify: Callable[[str], None]) -> Sheet:
    with _damage_named(data):
        return _as_shown(*_chosen(_tabs(data), wanted, knows), notify)


def visible_sheets(data: bytes) -> list[str]:
    with _damage_named(data):
        return [tab.name for tab in _tabs(data) if tab.visible]


@contextlib.contextmanager
def _damage_named(data: bytes) -> Iterator[None]:
    try:
        yield
    except (InputError, ModuleNotFoundError):
        raise
    except Exception as error:
        # A damaged archive or XML part surfaces as almost any kind of exception.
        kind = "encrypted, damaged or not xls" if data.startswith(_BINARY) else "damaged or not xlsx or ods"
        raise InputError(f"the file is {kind} ({error!r:.100}); save it as xlsx or CSV, without a password") from None
