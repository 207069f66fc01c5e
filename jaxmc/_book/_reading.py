"""The verb `read_book`."""

import datetime
import os
import re
from collections.abc import Callable, Iterable
from typing import Any, BinaryIO, NamedTuple

from jaxmc._book._cells import CellError, Cells, letters
from jaxmc._book._columns import KNOWN, check_header, column_name
from jaxmc._book._dates import valuation_day
from jaxmc._book._sheet import MOST_BYTES, Row, Sheet, read_sheet
from jaxmc._book._trades import terms_of
from jaxmc._errors import InputError
from jaxmc.models import BlackScholes

_BASIC_WORDS = {"style": ("european", "american", "touch"), "kind": ("call", "put", "c", "p", "")}
_DECIMAL_COMMA = re.compile(r"[+-]?(0?,[0-9]+|[0-9.]+,([0-9]{1,2}|[0-9]{4,}))(e[+-]?[0-9]+)? ?%?", re.IGNORECASE)


class Trade(NamedTuple):
    """One row. `row` is its number in the sheet, and `extras` holds its text in the columns that are not known."""

    row: int
    id: str
    contract: Any
    model: BlackScholes
    quantity: float
    underlying: str
    extras: dict[str, str]


class Book(NamedTuple):
    """The `trades`, the known `columns` that the file has, `notes` on how it was read, and why rows were `skipped`."""

    trades: list[Trade]
    columns: tuple[str, ...]
    notes: list[str]
    skipped: list[str]


def _contents(source: Any) -> bytes:
    try:
        if isinstance(source, str | os.PathLike):
            with open(source, "rb") as file:
                return file.read(MOST_BYTES + 1)
        data = source.read(MOST_BYTES + 1) if hasattr(source, "read") else source
    except (OSError, ValueError) as error:
        raise InputError(f"cannot read {source}: {getattr(error, 'strerror', error)}") from None
    if not isinstance(data, bytes | str):
        raise InputError(f"source is {source!r}; give a path, an open file or bytes")
    return data.encode() if isinstance(data, str) else data


def _extra_columns(sheet: Sheet, names: list[str]) -> dict[str, int]:
    extras: dict[str, int] = {}
    for place, (header, name) in enumerate(zip(sheet.header, names, strict=True)):
        if name and name not in KNOWN:
            extras[f"{header} ({place + 1})" if header in extras else str(header)] = place
    return extras


def _trade(row: Row, names: list[str], extras: dict[str, int], cells: Cells) -> Trade:
    for place, text in enumerate(row.cells):
        if text and (place >= len(names) or not names[place]):
            raise InputError(f"{text[:40]!r} is under no header; put quotes around a cell that holds the delimiter")
    if not cells.text("id"):
        raise CellError("id", "the cell is empty; name the trade")
    contract, model = terms_of(cells)
    quantity = cells.number("quantity", 1.0)
    others = {name: str(row.cells[place]) if place < len(row.cells) else "" for name, place in extras.items()}
    return Trade(row.number, str(cells.cells["id"]), contract, model, quantity, str(cells.text("underlying")), others)


def book_of(
    source: Any,
    valuation_date: Any,
    skip_bad: bool,
    encoding: str | None,
    sheet_name: str | None,
    progress: Callable[[list[Row]], Iterable[Row]] = iter,
) -> Book:
    today, notes = valuation_day(valuation_date), list[str]()
    sheet = read_sheet(_contents(source), encoding, sheet_name, notes.append)
    names = [column_name(header) for header in sheet.header]
    known = {name: place for place, name in enumerate(names) if name in KNOWN}

    def column(name: str) -> Iterable[str]:
        return (row.cells[known[name]] for row in sheet.rows if known.get(name, len(row.cells)) < len(row.cells))

    check_header(names, all(letters(text) in words for name, words in _BASIC_WORDS.items() for text in column(name)))
    if extras := _extra_columns(sheet, names):
        notes.append(f"these columns are passed through, and do not affect prices: {', '.join(map(repr, extras))}")
    if "quantity" in known and (empty := len(sheet.rows) - sum(map(bool, column("quantity")))):
        notes.append(f"quantity is empty in {empty} of the rows, and counts as 1 there")
    numeric = (text for name in known if name not in ("id", "underlying") for text in column(name))
    decimal_comma = any("," in text and _DECIMAL_COMMA.fullmatch(text) for text in numeric)
    trades, faults = [], []
    for row in progress(sheet.rows):
        texts = {name: row.cells[place] if place < len(row.cells) else "" for name, place in known.items()}
        try:
            trades.append(_trade(row, names, extras, Cells(texts, decimal_comma, today)))
        except InputError as error:
            faults.append(f"row {row.number}{',' if isinstance(error, CellError) else ':'} {error}")
    if (faults and not skip_bad) or not trades:
        raise InputError("\n".join(faults) or "the book has a header but no rows")
    return Book(trades, tuple(known), notes, faults)


def read_book(
    source: str | os.PathLike[str] | BinaryIO | bytes,
    *,
    valuation_date: datetime.date | str | None = None,
    skip_bad: bool = False,
    encoding: str | None = None,
    sheet: str | None = None,
) -> Book:
    """Reads a CSV, TSV or xlsx book as `jaxmc price` does. Each of its `.trades` has a `.contract` and a `.model`.

    Args:
        source: a path, an open file, or the file's bytes.
        valuation_date: today, if the book holds dates. They are turned into years as actual/365.
        skip_bad: lists bad rows in `.skipped` instead of raising.
        encoding: that of a text file that is not Unicode or Windows-1252.
        sheet: the name of the workbook's sheet, if several hold trades.

    Raises:
        InputError: with a line for every bad row.
    """
    return book_of(source, valuation_date, skip_bad, encoding, sheet)
