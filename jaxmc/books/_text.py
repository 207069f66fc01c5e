"""Delimited text, in whatever encoding."""

import csv
import io
import re
from collections.abc import Callable, Iterator

from charset_normalizer import from_bytes

from jaxmc.books import _sheet
from jaxmc.books._columns import REQUIRED
from jaxmc.books._sheet import Knows, Row, Sheet, header_among, sheet_of
from jaxmc.core._errors import InputError

_ENCODINGS = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "cp1252"]
"""Those that spreadsheets write."""

_WIDEST_LINE = 2**16
"""In cells, empty ones included. A longer line is refused before it is split."""


def _decoded(data: bytes, encoding: str | None, notify: Callable[[str], None]) -> str:
    """Bytes that are valid UTF-8 are that, however odd their text looks."""
    if encoding is None:
        found = from_bytes(data, cp_isolation=_ENCODINGS, threshold=1)
        if (best := min(found, key=lambda match: "utf_8" not in match.could_be_from_charset, default=None)) is None:
            raise InputError("the file is neither Unicode nor Windows-1252; name its encoding, or save it as UTF-8 CSV")
        if (encoding := best.encoding) == "cp1252" and not data.isascii():
            notify("the file is not UTF-8, so it was read as Windows-1252; if text looks wrong, name its encoding")
    try:
        return data.decode(encoding).lstrip("\ufeff")
    except LookupError:
        raise InputError(f"encoding is {encoding!r}; give a name such as utf-8 or cp1251") from None
    except UnicodeError as error:
        raise InputError(f"the file is not valid {encoding} ({error}); save it as UTF-8 CSV") from None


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
