"""From a file's bytes to rows of named cells."""

import codecs
import csv
import difflib
import io
import re
from collections.abc import Callable, Sequence
from typing import NamedTuple

from jaxmc._errors import InputError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_HEADER_SEARCH = 20
_SYNONYMS = {
    "barrier": "lower or upper",
    "dividend": "dividend_yield",
    "div": "dividend_yield",
    "div_yield": "dividend_yield",
    "yield": "dividend_yield",
    "q": "dividend_yield",
    "lower_barrier": "lower",
    "upper_barrier": "upper",
    "volatility": "vol",
}


class Row(NamedTuple):
    """`number` counts rows as a spreadsheet does. `stray` holds text that lies under no header."""

    number: int
    cells: dict[str, str]
    stray: list[str]


class Sheet(NamedTuple):
    rows: list[Row]
    delimiter: str


def _decoded(data: bytes, notify: Callable[[str], None]) -> str:
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise InputError("the file is a workbook or an archive; save the sheet as CSV")
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8")
    if encoding == "utf-8" and b"\0" in data[:4]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    try:
        return data.decode(encoding).lstrip("\ufeff")
    except UnicodeDecodeError as error:
        if encoding != "utf-8":
            raise InputError(f"the file is not valid {encoding} at byte {error.start}; save it as UTF-8 CSV") from None
    notify("the file is not UTF-8, so it was read as Windows-1252; if ids look wrong, save it as UTF-8")
    return data.decode("cp1252", errors="replace")


def _name(header: str) -> str:
    name = re.sub(r"[\s_-]+", "_", header.strip().lower())
    return "dividend_yield" if name == "dividendyield" else name


def _records(text: str, delimiter: str) -> list[list[str]]:
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True)
    try:
        return list(reader)
    except csv.Error as error:
        raise InputError(f"line {reader.line_num} is not valid CSV: {error}") from None


def _check_header(
    names: list[str], required: Sequence[str], known: Sequence[str], notify: Callable[[str], None]
) -> None:
    faults = [f"column {name} appears {names.count(name)} times; keep one" for name in known if names.count(name) > 1]
    unused = [name for name in known if name not in names]
    extras = []
    for name in filter(lambda name: name and name not in known, names):
        meant = _SYNONYMS.get(name) or next(iter(difflib.get_close_matches(name, unused, 1, 0.75)), None)
        if meant:
            faults.append(f"column {name!r} is not known, and ignoring it could change prices; did you mean {meant}?")
        else:
            extras.append(repr(name))
    faults += [
        f"column {name} is missing; a book needs {', '.join(required)}" for name in required if name not in names
    ]
    if faults:
        raise InputError("\n".join(faults))
    if extras:
        notify(f"these columns are not used: {', '.join(extras)}")


def read_sheet(data: bytes, required: Sequence[str], optional: Sequence[str], notify: Callable[[str], None]) -> Sheet:
    """The header is the early row, and the delimiter the one, that shows the most known column names."""
    text, known = _decoded(data, notify).rstrip("\x1a"), (*required, *optional)
    if not text.strip():
        raise InputError(f"the file is empty; it needs a header with the columns {', '.join(required)}")
    opening = "\n".join(re.split(r"\r\n?|\n", text, maxsplit=_HEADER_SEARCH)[:_HEADER_SEARCH])
    _, position, delimiter = min(
        (-sum(_name(cell) in known for cell in record), position, delimiter)
        for delimiter in ",;\t"
        for position, record in enumerate(_records(opening, delimiter))
    )
    records = _records(text, delimiter)
    names = [_name(cell) for cell in records[position]]
    _check_header(names, required, known, notify)
    rows = []
    for number, record in enumerate(records[position + 1 :], position + 2):
        cells = [cell.strip() for cell in record]
        if any(cells):
            stray = [cell for index, cell in enumerate(cells) if cell and (index >= len(names) or not names[index])]
            rows.append(Row(number, dict(zip(names, cells, strict=False)), stray))
    return Sheet(rows, delimiter)
