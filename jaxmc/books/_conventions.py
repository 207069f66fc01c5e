"""How a book writes its numbers and dates. A cell that can be read one way only settles those that could be two."""

import functools
import re
from collections.abc import Callable
from typing import NamedTuple

from jaxmc.books._columns import LISTS, MONEY, TIMES, WORDS
from jaxmc.books._dates import orders_among, readings
from jaxmc.books._header import Column
from jaxmc.books._numbers import Habits, Marks, plain
from jaxmc.books._sheet import Sheet, Stored

_DOTTED_DATE = re.compile(r"[0-9]{1,2}\. ?[0-9]{1,2}\. ?[0-9]{2,4}")
_WITH_THOUSANDS = re.compile(
    r"[1-9][0-9]{0,2}((,[0-9]{3})*,0[0-9]{2}(,[0-9]{3})*|,[0-9]{3}(?=\.))(\.[0-9]+)?|[0-9]+(\.[0-9]{3})+,[0-9]{1,2}"
)


def _is_spelt_date(text: str) -> bool:
    """Only a month's name makes spaces or commas part of a date: 1 2 10 is three times."""
    return bool(re.search("[A-Za-z]{3}", text) and readings(text))


def entries_of(text: str) -> list[str]:
    """A list's entries. Commas alone part them only where they cannot be decimal marks or thousands separators."""
    if isinstance(text, Stored):
        return [text]
    parts = [part.strip() for part in re.split(r"[;|\r\n\t]", text)]
    parts = [x.strip() for part in parts for x in ([part] if _is_spelt_date(part) else re.split(r", +", part))]
    entries = [x for part in parts for x in ([part] if _is_spelt_date(part) else part.split(" ")) if x]
    if len(entries) != 1 or _is_spelt_date(text) or _WITH_THOUSANDS.fullmatch(text):
        return entries
    pieces = text.split(",")
    if ":" in text:
        return pieces if all(":" in piece for piece in pieces) else entries
    return pieces if all(pieces) and (len(pieces) > 2 or not pieces[0].isdigit() or "." in text) else entries


class Conventions(NamedTuple):
    """By column: its `habits` with marks, and the `orders` of day and month that its dates are known to have.

    `numbers` remembers plain cells that have been read, since most of a book's cells repeat.
    """

    columns: dict[str, Column]
    habits: dict[str, Habits]
    orders: dict[str, frozenset[str]]
    has_decimal_commas: bool
    from_1904: bool
    numbers: dict[tuple[str, str, type], float]

    def lists_have_decimal_commas(self, column: str) -> bool:
        own, book, continental, _ = self.habits[column]
        return "," in own.decimal | book.decimal or (continental and "." not in book.decimal)


def conventions_of(sheet: Sheet, columns: dict[str, Column], notify: Callable[[str], None]) -> Conventions:
    texts = {}
    for name, column in columns.items():
        cells = set() if name in WORDS else {x for row in sheet.rows if type(x := row.cell(column.place)) is str and x}
        if name in LISTS:
            # A lone "1,2" is what is in doubt, so it settles nothing.
            cells = {x for x in cells if not re.fullmatch("[1-9][0-9]*,[0-9]+", x)}
            cells = {part for cell in cells for entry in entries_of(plain(cell)) for part in entry.split(":")}
        texts[name] = cells
    marks = {name: Marks.among(cells) for name, cells in texts.items()}
    book = functools.reduce(Marks.joined, marks.values())
    dated = {name: texts[name] for name in columns if name in TIMES or name.endswith("dividends")}
    dotted = {name: any(map(_DOTTED_DATE.fullmatch, cells)) for name, cells in dated.items()}
    orders = {name: orders_among(map(plain, cells)) for name, cells in dated.items()}
    anywhere = frozenset().union(*orders.values())
    for name, cells in dated.items():
        orders[name] = orders[name] or anywhere
        doubtful = [x for x in cells if len(set((readings(x) or {}).values())) > 1]
        if doubtful and not orders[name] and all(map(_DOTTED_DATE.fullmatch, doubtful)):
            orders[name] = frozenset({"day"})
            notify(f"dates with dots in column {name}, such as {min(doubtful)}, are read with the day first")
    euros = any("€" in cell for name in MONEY for cell in texts.get(name, ()))
    continental = sheet.delimiter == ";" or any(dotted.values()) or euros
    habits = {name: Habits(marks[name], book, continental, sheet.delimiter == ",") for name in columns}
    return Conventions(columns, habits, orders, "," in book.decimal, sheet.from_1904, {})
