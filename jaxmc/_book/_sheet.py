"""From a file's bytes to a header and rows of text."""

import codecs
import contextlib
import csv
import datetime
import io
import itertools
import re
import warnings
import zipfile
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

from jaxmc._book._columns import KNOWN, REQUIRED, column_name
from jaxmc._errors import InputError

MOST_BYTES, MOST_ROWS, MOST_COLUMNS = 64 * 2**20, 200_000, 1000
_MOST_UNPACKED = 4 * MOST_BYTES
_HEADER_SEARCH = 50
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


class Stored(str):
    """The text of a cell that a workbook holds as a number, so that its point is surely a decimal point."""

    percent = False


class Row(NamedTuple):
    """`number` counts rows as a spreadsheet does."""

    number: int
    cells: list[str]


class Sheet(NamedTuple):
    header: list[str]
    rows: list[Row]


def _decoded(data: bytes, encoding: str | None, notify: Callable[[str], None]) -> str:
    chosen = encoding or next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if chosen is None and b"\0" in data[:200].rstrip(b"\0"):
        chosen = "utf-16-be" if data[:200:2].count(0) > data[1:200:2].count(0) else "utf-16-le"
    try:
        return data.decode(chosen or "utf-8").lstrip("\ufeff")
    except LookupError:
        raise InputError(f"encoding is {encoding!r}; give a name such as utf-8 or cp1251") from None
    except UnicodeError as error:
        if chosen is not None:
            raise InputError(f"the file is not valid {chosen} ({error}); save it as UTF-8 CSV") from None
    notify("the file is not UTF-8, so it was read as Windows-1252; if text looks wrong, name its encoding")
    return data.removeprefix(codecs.BOM_UTF8).decode("cp1252", errors="replace")


def _records(text: str, delimiter: str) -> Iterator[list[str]]:
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True)
    try:
        yield from reader
    except csv.Error as error:
        raise InputError(f"line {reader.line_num} is not valid CSV: {error}") from None


def _header_among(records: Iterable[list[str]]) -> tuple[int, int]:
    """How many known names the early row with the most of them has, and where it is."""
    early = itertools.islice(records, _HEADER_SEARCH)
    counts = [sum(column_name(cell) in KNOWN for cell in record[:MOST_COLUMNS]) for record in early] or [0]
    return max(counts), counts.index(max(counts))


def _sheet(records: Iterable[list[str]], position: int) -> Sheet:
    header: list[str] = []
    rows = []
    for number, record in itertools.islice(enumerate(records, 1), position, None):
        if any(record[MOST_COLUMNS:]):
            raise InputError(f"row {number} has more than {MOST_COLUMNS:,} columns, which is the limit")
        cells = [cell if isinstance(cell, Stored) else cell.strip() for cell in record[:MOST_COLUMNS]]
        if number == position + 1:
            header = cells
        elif any(cells):
            rows.append(Row(number, cells))
        if len(rows) > MOST_ROWS or number > 2**20:
            raise InputError(f"the book has more than {MOST_ROWS:,} rows, which is the limit; split it")
    return Sheet(header, rows)


def _from_text(text: str) -> Sheet:
    text = text.rstrip("\x1a\0")
    if not text.strip():
        raise InputError(f"the file is empty; it needs a header with the columns {', '.join(REQUIRED)}")
    opening = "\n".join(re.split(r"\r\n?|\n", text[: 2**17], maxsplit=_HEADER_SEARCH)[:_HEADER_SEARCH])
    found = {delimiter: _header_among(_records(opening, delimiter)) for delimiter in ",;\t|"}
    delimiter = max(found, key=lambda delimiter: found[delimiter][0])
    sheet = _sheet(_records(text, delimiter), found[delimiter][1])
    for row in sheet.rows:
        if any(line.count(delimiter) >= len(REQUIRED) - 1 for cell in row.cells for line in cell.splitlines()[1:]):
            raise InputError(f"row {row.number} opens a quote that runs over the next rows; close it or remove it")
    return sheet


def _cell_text(cell: Any, written: Any) -> str:
    value = cell.value
    if value is None:
        # A formula whose result is the empty text is stored as a string.
        return "(a formula with no saved value)" if written.data_type == "f" and cell.data_type != "str" else ""
    if isinstance(value, datetime.datetime):
        return value.date().isoformat() if value.time() == datetime.time() else value.isoformat(" ")
    if isinstance(value, bool) or not isinstance(value, int | float):
        return str(value)
    text = Stored(repr(value).removesuffix(".0"))
    text.percent = "%" in (cell.number_format or "")
    return text


def _from_workbook(data: bytes, wanted: str | None) -> Sheet:
    import openpyxl

    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        if sum(entry.file_size for entry in archive.infolist()) > _MOST_UNPACKED:
            raise InputError(f"the workbook unpacks to more than {_MOST_UNPACKED >> 20} MiB, which is the limit")
    values, formulas = (openpyxl.load_workbook(io.BytesIO(data), True, data_only=only) for only in (True, False))

    def records(name: str) -> Iterator[list[str]]:
        # Some programs state too small a range, which would hide rows.
        for book in (values, formulas):
            book[name].reset_dimensions()
        for cells, written in zip(values[name].rows, formulas[name].rows, strict=True):
            yield list(map(_cell_text, cells, written))

    with contextlib.closing(values), contextlib.closing(formulas):
        names = [sheet.title for sheet in values.worksheets]
        if wanted is not None and wanted not in names:
            raise InputError(f"sheet is {wanted!r}; the workbook has {', '.join(map(repr, names))}")
        found = {name: _header_among(records(name)) for name in ([wanted] if wanted else names)}
        if len(books := [name for name in found if found[name][0] >= len(REQUIRED) - 1]) > 1:
            raise InputError(f"the sheets {', '.join(map(repr, books))} all hold trades; choose one with --sheet")
        name = max(found, key=lambda name: found[name][0])
        return _sheet(records(name), found[name][1])


def read_sheet(data: bytes, encoding: str | None, sheet: str | None, notify: Callable[[str], None]) -> Sheet:
    if len(data) > MOST_BYTES:
        raise InputError(f"the file is larger than {MOST_BYTES >> 20} MiB, which is the limit; split it")
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError("the file is an old or encrypted workbook; save it as xlsx or CSV, without a password")
    if not data.startswith(b"PK\x03\x04"):
        if sheet is not None:
            raise InputError(f"sheet is {sheet!r}, but the file is not a workbook; leave it out")
        return _from_text(_decoded(data, encoding, notify))
    try:
        with warnings.catch_warnings(action="ignore"):
            return _from_workbook(data, sheet)
    except InputError:
        raise
    except Exception as error:
        # A damaged archive or XML part surfaces as almost any kind of exception.
        raise InputError(f"the file is damaged or not xlsx ({error!r:.100}); save it again as xlsx or CSV") from None
