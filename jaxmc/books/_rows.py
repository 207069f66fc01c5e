"""Rows that are not trades, and trades whose cells have slipped."""

import re
from collections.abc import Callable, Iterator

from jaxmc.books._columns import REQUIRED, WORDS
from jaxmc.books._header import Column
from jaxmc.books._sheet import Row, Sheet, Unreadable
from jaxmc.books._words import STYLES, is_nothing, letters, listed

_TOTAL = re.compile(r"\b((sub|grand)?totals?|sum|summe|gesamt|zwischensumme|totale|net)\b|^[Σ∑]", re.IGNORECASE)


def trade_rows(sheet: Sheet, columns: dict[str, Column], notify: Callable[[str], None]) -> list[Row]:
    """Leaves out totals and repeats of the header. A row with a style and a strike or a maturity is always a trade."""

    def filled(row: Row, *names: str) -> list[str]:
        cells = (row.cell(columns[name].place) for name in names if name in columns)
        return [cell for cell in cells if cell and not is_nothing(cell) and not isinstance(cell, Unreadable)]

    def is_total(row: Row) -> bool:
        terms = filled(row, "strike", "maturity", "observation_dates", "fixings")
        if any(letters(style) in STYLES for style in filled(row, "style")) and terms:
            return False
        if any(_TOTAL.search(cell[:200]) for cell in row.cells) and len(filled(row, "style", "kind", "maturity")) < 2:
            return True
        return row is sheet.rows[-1] and not filled(row, *REQUIRED) and bool(filled(row, "quantity"))

    kinds = ["totals" if is_total(row) else "header" if row.cells == sheet.header.cells else "" for row in sheet.rows]
    for kind, what in (("totals", "totals"), ("header", "repeats of the header")):
        if numbers := [row.number for row, found in zip(sheet.rows, kinds, strict=True) if found == kind]:
            notify(f"{what} are left out: {listed('row', numbers)}")
    return [row for row, kind in zip(sheet.rows, kinds, strict=True) if not kind]


def rejoined(row: Row, sheet: Sheet, columns: dict[str, Column], all_overrun: bool) -> Iterator[tuple[str, Row]]:
    """Each number that an unquoted comma may have cut in two, and the row as it would be with that mended.

    That is likely in a row with more cells than the header, unless `all_overrun` because every line ends in a comma.
    """
    overruns = len(row.cells) > len(sheet.header.cells)
    if sheet.delimiter != "," or not (overruns or "000" in row.cells):
        return
    for name, (place, *_) in columns.items():
        whole, rest = row.cell(place), row.cell(place + 1)
        if name in WORDS or not re.fullmatch(r"[-+($£€]{0,2}[0-9]{1,9}", whole):
            continue
        thousands = re.fullmatch(r"[0-9]{3}(\.[0-9]+)?\)?" if overruns else "000", rest)
        if thousands or (overruns and not all_overrun and re.fullmatch("[0-9]+%?", rest)):
            joined = whole + "." * (not thousands) + rest
            yield f"{whole},{rest}", Row(row.number, [*row.cells[:place], joined, *row.cells[place + 2 :]])
