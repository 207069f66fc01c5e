"""Delimited text, in whatever encoding."""

import codecs
import csv
import io
import re
from collections.abc import Callable, Iterator

from jaxmc.books import _sheet
from jaxmc.books._columns import REQUIRED
from jaxmc.books._sheet import Knows, Row, Sheet, header_among, sheet_of
from jaxmc.core._errors import InputError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_WIDEST_LINE = 2**16
"""In cells, empty ones included. A longer line is refused before it is split."""


def _decoded(data: bytes, encoding: str | None, notify: Callable[[str], None]) -> str:
    chosen = encoding or next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if chosen is None and len(re.findall(b"\0[^\0]", data[:200])) > 4:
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


def _rows(text: str, delimiter: str) -> Iterator[Row]:
    def lines() -> Iterator[str]:
        for number, line in enumerate(io.StringIO(text, newline=""), 1):
            if len(line) > _WIDEST_LINE and line.count(delimiter) > _WIDEST_LINE:
                raise _sheet.too_wide(number)
            yield line

    reader = csv.reader(lines(), delimiter=delimiter, skipinitialspace=True)
    try:
        yield from (Row(number, cells) for number, cells in enumerate(reader, 1))
    except csv.Error as error:
        raise InputError(f"line {reader.line_num} is not valid CSV: {error}") from None


def read_text(data: bytes, encoding: str | None, knows: Knows, notify: Callable[[str], None]) -> Sheet:
    text = _decoded(data, encoding, notify).rstrip("\x1a\0")
    text = text.replace("\0", "")
    if text.lstrip().startswith("```"):
        text = text.rstrip().removesuffix("```")
    if not text.strip():
        raise InputError("the file is empty; it needs a header and rows, such as `jaxmc example` writes")
    if re.match(r"\s*<(\?xml|!doctype|html|table)|%PDF", text[:200], re.IGNORECASE):
        raise InputError("the file is HTML, XML or PDF; open it in a spreadsheet, and save it as xlsx or CSV")
    found = {delimiter: header_among(_rows(text[: 2**17], delimiter), knows) for delimiter in ",;\t|"}
    delimiter = max(found, key=lambda delimiter: found[delimiter][0])
    sheet = sheet_of(_rows(text, delimiter), found[delimiter][1])
    for row in sheet.rows:
        if any(line.count(delimiter) >= len(REQUIRED) - 1 for cell in row.cells for line in cell.splitlines()[1:]):
            raise InputError(f"row {row.number} opens a quote that runs over the next rows; close it or remove it")
    return sheet._replace(delimiter=delimiter)
