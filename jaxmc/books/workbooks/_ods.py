"""OpenDocument spreadsheets. Their repeated rows and cells are counted against the limits before they are spelt out."""

import functools
import re
from collections.abc import Iterator

from jaxmc.books import _sheet
from jaxmc.books._sheet import Row
from jaxmc.books.workbooks._package import Package
from jaxmc.books.workbooks._tab import UNCOMPUTED, Layout, Merge, Tab, number_text

_CELLS = ("table-cell", "covered-table-cell")


class _Reader:
    """All sheets are in one part, so all are collected in one pass."""

    def __init__(self, package: Package) -> None:
        self.package, self.text, self.lines = package, list[str](), list[str]()
        self.tabs, self.hidden_styles, self.style = list[Tab](), set[str](), ""
        self.rows, self.layout, self.cells = list[Row](), Layout(), list[str]()
        self.row, self.cell, self.number, self.place, self.comment = dict[str, str](), dict[str, str](), 1, 0, False

    def start(self, tag: str, attributes: dict[str, str]) -> None:
        attributes = {key.rpartition(":")[2]: value for key, value in reversed(attributes.items())}
        if tag in _CELLS:
            self.cell, self.lines = {} if tag != "table-cell" else attributes, []
            self.cell["repeats"] = attributes.get("number-columns-repeated", "1")
        elif tag == "p":
            self.text.clear()
        elif tag in ("s", "tab", "line-break"):
            self.text.append(" ")
        elif tag == "table-row":
            self.row, self.cells, self.place = attributes, [], 0
        elif tag == "table-column":
            end = min(self.place + int(attributes.get("number-columns-repeated", 1)), _sheet.MOST_COLUMNS)
            if attributes.get("visibility", "visible") != "visible":
                self.layout.hidden_columns.update(range(self.place, end))
            self.place = end
        elif tag == "table":
            self.rows, self.layout, self.number, self.place = [], Layout(), 1, 0
            visible = attributes.get("style-name") not in self.hidden_styles
            self.tabs.append(
                Tab(attributes.get("name", ""), visible, functools.partial(_replay, self.rows, self.layout))
            )
        elif tag == "style":
            self.style = attributes.get("name", "")
        elif tag == "table-properties" and attributes.get("display") == "false":
            self.hidden_styles.add(self.style)
        elif tag == "annotation":
            self.comment = True

    def end(self, tag: str) -> None:
        if tag in _CELLS:
            self._end_cell(self._value(), int(self.cell["repeats"]))
        elif tag == "p" and not self.comment:
            self.lines.append("".join(self.text))
        elif tag == "annotation":
            self.comment = False
        elif tag == "table-row":
            numbers = range(self.number, self.number + int(self.row.get("number-rows-repeated", 1)))
            if self.cells:
                self.package.spend((len(numbers) - 1) * len(self.cells) + len(self.cells) // 16)
                self.rows += [Row(number, self.cells) for number in numbers]
                if self.row.get("visibility", "visible") != "visible":
                    self.layout.hidden_rows.update(numbers)
            self.number = numbers.stop

    def _value(self) -> str:
        kind, shown = self.cell.get("value-type"), "\n".join(self.lines)
        if "formula" in self.cell and kind is None and not any(self.lines):
            return UNCOMPUTED
        if kind == "date":
            return self.cell["date-value"][:10]
        if kind not in ("float", "percentage", "currency"):
            return self.cell.get("string-value") or shown
        printed = re.search(r"%|(?<![a-z])bps?\b", shown, re.IGNORECASE)
        code = "0%" if kind == "percentage" else f'0 "{printed[0].lower()}"' if printed else ""
        return number_text(float(self.cell["value"]), code, False)

    def _end_cell(self, value: str, repeats: int) -> None:
        if value:
            if self.place + repeats > _sheet.MOST_COLUMNS:
                raise _sheet.too_wide(self.number)
            self.cells += [""] * (self.place - len(self.cells)) + [value] * repeats
            down, across = (int(self.cell.get(f"number-{way}-spanned", 1)) - 1 for way in ("rows", "columns"))
            if down or across:
                self.layout.merges.append(Merge(self.number, self.number + down, self.place, self.place + across))
        self.place += repeats


def _replay(rows: list[Row], found: Layout, layout: Layout) -> Iterator[Row]:
    vars(layout).update(vars(found))
    return iter(rows)


def ods_tabs(package: Package) -> list[Tab]:
    reader = _Reader(package)
    list(package.stream("content.xml", reader.start, reader.end, reader.text))
    return reader.tabs
