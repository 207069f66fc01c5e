"""Office Open XML workbooks. openpyxl's streaming mode pads each row to its last styled cell, and drops what is hidden
or merged, so the sheet's XML is read here."""

import functools
import posixpath
import re
from collections.abc import Iterator

from jaxmc.books import _sheet
from jaxmc.books._sheet import Row
from jaxmc.books.workbooks._package import Package
from jaxmc.books.workbooks._tab import UNCOMPUTED, Layout, Merge, Tab, number_text
from jaxmc.core._errors import InputError

_TRUE = ("1", "true")
_WIDEST = 2**14
"""No spreadsheet has more columns."""


@functools.lru_cache(_WIDEST)
def _place(letters: str) -> int:
    return functools.reduce(lambda total, letter: 26 * total + ord(letter) - 64, letters[:8].upper(), 0) - 1


def _unescaped(text: str) -> str:
    return re.sub("_x(00[0-9A-Fa-f]{2})_", lambda match: chr(int(match[1], 16)), text) if "_x" in text else text


class _Reader:
    """Collects the shared strings or a sheet's rows. Both hold text in runs, some of which only give its sound."""

    def __init__(self, strings: list[str], codes: list[str], from_1904: bool, layout: Layout) -> None:
        self.strings, self.codes, self.from_1904, self.layout = strings, codes, from_1904, layout
        self.text, self.runs, self.done = list[str](), list[str](), list[Row]()
        self.row, self.place, self.hidden, self.phonetic = Row(0, []), -1, False, False
        self.cell, self.has_value, self.has_formula = dict[str, str](), False, False

    def start(self, tag: str, attributes: dict[str, str]) -> None:
        if tag == "c":
            self.place = _place(attributes["r"].rstrip("0123456789")) if attributes.get("r") else self.place + 1
            if self.place >= _WIDEST:
                raise _sheet.too_wide(self.row.number)
            self.cell, self.has_value, self.has_formula = attributes, False, False
        elif tag in ("v", "t"):
            self.text.clear()
        elif tag == "is":
            # An inline string takes the place of any value before it.
            self.runs.clear()
            self.cell["t"] = "inlineStr"
        elif tag == "row":
            self.row, self.place = Row(int(attributes.get("r") or self.row.number + 1), []), -1
            self.hidden = attributes.get("hidden") in _TRUE or attributes.get("ht") == "0"
        elif tag in ("f", "rPh"):
            self.has_formula, self.phonetic = self.has_formula or tag == "f", tag == "rPh"
        elif tag == "col" and attributes.get("hidden") in _TRUE:
            last = min(int(attributes["max"]), _sheet.MOST_COLUMNS)
            self.layout.hidden_columns.update(range(max(int(attributes["min"]) - 1, 0), last))
        elif tag == "mergeCell" and (ends := re.fullmatch(r"([A-Z]+)(\d+):([A-Z]+)(\d+)", attributes["ref"])):
            self.layout.merges.append(Merge(int(ends[2]), int(ends[4]), _place(ends[1]), _place(ends[3])))

    def end(self, tag: str) -> None:
        if tag == "c":
            if (self.has_value or self.has_formula) and (value := self._value()):
                self._keep(value)
        elif (tag == "t" and not self.phonetic) or (tag == "v" and not self.runs):
            self.runs += self.text
            self.has_value = True
        elif tag == "row" and self.row.cells:
            self.done.append(self.row)
            if self.hidden:
                self.layout.hidden_rows.add(self.row.number)
        elif tag == "si":
            self.strings.append(_unescaped(self._taken()))
        elif tag == "rPh":
            self.phonetic = False

    def _taken(self) -> str:
        text = "".join(self.runs)
        self.runs.clear()
        return text

    def _value(self) -> str:
        text, kind = self._taken(), self.cell.get("t") or "n"
        if self.has_formula and self.layout.zeros is not None and text:
            if kind == "n" and float(text) == 0:
                self.layout.zeros.append((self.row.number, self.place))
            else:
                self.layout.zeros = None
        if not text:
            # A formula whose result is the empty text is stored as a string.
            return UNCOMPUTED if self.has_formula and kind != "str" else ""
        if kind == "n":
            style = int(self.cell.get("s") or 0)
            code = self.codes[style] if style < len(self.codes) else ""
            return text if len(text) > 15 and text.isdigit() else number_text(float(text), code, self.from_1904)
        return self.strings[int(text)] if kind == "s" else str(text == "1") if kind == "b" else _unescaped(text)

    def _keep(self, value: str) -> None:
        if self.place >= _sheet.MOST_COLUMNS:
            raise _sheet.too_wide(self.row.number)
        self.row.cells.extend([""] * (self.place + 1 - len(self.row.cells)))
        self.row.cells[self.place] = value


def _format_codes(package: Package, name: str) -> list[str]:
    """By the number of a cell's style."""
    from openpyxl.styles.numbers import BUILTIN_FORMATS

    codes, found, within = dict(BUILTIN_FORMATS), [], ""
    for tag, attributes in package.elements(name, "numFmt", "cellStyleXfs", "cellXfs", "dxfs", "xf"):
        if tag == "numFmt" and not within:
            codes[int(attributes["numFmtId"])] = attributes.get("formatCode", "")[:255]
        elif tag == "xf" and within == "cellXfs":
            found.append(codes.get(int(attributes.get("numFmtId", 0)), ""))
        elif tag not in ("xf", "numFmt"):
            within = tag
    return found


def _links(package: Package, part: str) -> dict[str, str]:
    """The parts that `part` points to, by their ids and by their kinds."""
    folder, name = posixpath.split(part)
    return {
        key: posixpath.normpath(posixpath.join("/", folder, link["Target"])).lstrip("/")
        for _, link in package.elements(posixpath.join(folder, "_rels", f"{name}.rels"), "Relationship")
        for key in (link["Id"], link["Type"].rpartition("/")[2])
    }


def xlsx_tabs(package: Package) -> list[Tab]:
    main = _links(package, "").get("officeDocument", "")
    if not main.endswith(".xml") or not (entries := list(package.elements(main, "sheet", "workbookPr", "calcPr"))):
        raise InputError("the file is an archive, but not an xlsx or ods workbook; save it as one of those, or as CSV")
    # Later versions of Excel add a second workbookPr of their own, in another namespace.
    links, settings, strings = _links(package, main), dict(reversed(entries)), list[str]()
    from_1904 = settings.get("workbookPr", {}).get("date1904") in _TRUE
    stale = settings.get("calcPr", {"fullCalcOnLoad": "1"}).get("fullCalcOnLoad") in _TRUE
    codes = _format_codes(package, links.get("styles", ""))

    def rows(part: str, layout: Layout) -> Iterator[Row]:
        reader = _Reader(strings, codes, from_1904, layout)
        for _ in package.stream(part, reader.start, reader.end, reader.text):
            yield from reader.done
            reader.done.clear()

    if links.get("sharedStrings", "").lower() in package.names:
        list(rows(links["sharedStrings"], Layout()))
    return [
        Tab(
            x["name"], x.get("state", "visible") == "visible", functools.partial(rows, links[x["id"]]), stale, from_1904
        )
        for tag, x in entries
        if tag == "sheet" and x.get("id") in links
    ]
