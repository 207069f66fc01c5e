"""Reads a market's tables. Each is known by its columns, whatever its sheet or its file is called."""

import dataclasses
import datetime
import difflib
import unicodedata
from collections.abc import Callable
from typing import Any, NamedTuple

from jaxmc.books._aliases import Alias, alias_of
from jaxmc.books._cells import CellError, Cells
from jaxmc.books._conventions import conventions_of
from jaxmc.books._header import Column
from jaxmc.books._quotes import quote_alias, quotes_in, read_quotes
from jaxmc.books._sheet import Knows, Row, Sheet
from jaxmc.books._sources import sheet_in
from jaxmc.books._words import letters
from jaxmc.core._errors import InputError
from jaxmc.models import Quotes

HESTON = ("v0", "kappa", "theta", "vol_of_vol", "rho")
JUMPS = ("jump_rate", "jump_mean", "jump_vol")
_NUMBERS = ("spot", "rate", "vol", "dividend_yield", *HESTON, *JUMPS)
_SCHEDULES = ("dividends", "proportional_dividends")
_SPELLINGS = {
    **{name.replace("_", ""): name for name in (*_NUMBERS, *_SCHEDULES, "correlation", "amount", "underlying")},
    **dict.fromkeys(("name", "first", "underlying1", "asset1"), "underlying"),
    **dict.fromkeys(("other", "second", "underlying2", "asset2"), "other"),
    **dict.fromkeys(("date", "exdate"), "maturity"),
    **dict.fromkeys(("cash", "dividend"), "amount"),
    **dict.fromkeys(("price", "level", "last"), "spot"),
    **dict.fromkeys(("volvol", "xi"), "vol_of_vol"),
    "corr": "correlation",
}


def key_of(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


class Table(NamedTuple):
    """A text file, or one `sheet` of a workbook. `title` is the sheet's name, or else the file's."""

    data: bytes
    sheet: str | None
    title: str
    place: str


@dataclasses.dataclass
class Asset:
    """`terms` holds what the tables say of it, by column."""

    name: str
    terms: dict[str, Any] = dataclasses.field(default_factory=dict)
    quotes: Quotes | None = None

    def state(self, column: str, value: Any) -> None:
        if self.terms.setdefault(column, value) != value:
            raise CellError(column, f"{self.name or 'it'} has both {self.terms[column]} and {value}; keep one")


def _alias(cell: str) -> Alias | None:
    if (name := _SPELLINGS.get(letters(cell[:200]))) is not None:
        return Alias(name)
    found = quote_alias(cell) or (alias_of(cell[:200]) if cell else None)
    return found if found is not None and found.name in (*_SPELLINGS.values(), "strike") else None


class Tables:
    """By key: the `assets`, of which one may have no name; zero rates, under "" for all; and pairs' correlations."""

    def __init__(self, today: datetime.date | None, encoding: str | None) -> None:
        self.today, self.encoding, self.notes = today, encoding, list[str]()
        self.assets, self.curves = dict[str, Asset](), dict[str, dict[float, float]]()
        self.correlations = dict[tuple[str, ...], float]()

    def _asset(self, name: str) -> Asset:
        return self.assets.setdefault(key_of(name), Asset(" ".join(name.split())))

    def _sheet(self, table: Table, knows: Callable[[str], bool]) -> Sheet:
        return sheet_in(table.data, self.encoding, table.sheet, Knows(knows), self.notes.append)

    def read(self, tables: list[Table]) -> None:
        """Tables that name no underlying come last, since only the others can say which they are for."""
        faults, later = [], []
        for table in tables:
            try:
                sheet = self._sheet(table, lambda cell: _alias(cell) is not None)
                columns = self._columns(sheet)
                if "underlying" in columns and len(columns) > 1:
                    self._list(table, sheet, columns, "")
                else:
                    later.append((table, sheet, columns))
            except InputError as error:
                faults += [f"{table.place}: {line}" for line in str(error).split("\n")]
        for table, sheet, columns in later if not faults else ():
            try:
                self._unnamed(table, sheet, columns)
            except InputError as error:
                faults += [f"{table.place}: {line}" for line in str(error).split("\n")]
        if faults:
            raise InputError("\n".join(faults[:40]))
        priced = {key for key, asset in self.assets.items() if "spot" in asset.terms}
        if priced and (
            strays := [key for key in dict.fromkeys([*self.assets, *self.curves]) if key not in {*priced, ""}]
        ):
            listed = ", ".join(repr(self.assets[key].name if key in self.assets else key) for key in strays[:12])
            self.notes.append(f"these have no spot, so their rows are not used; check their spelling: {listed}")

    def _columns(self, sheet: Sheet) -> dict[str, Column]:
        columns = dict[str, Column]()
        for place, cell in enumerate(sheet.header.cells):
            if (alias := _alias(cell)) is not None:
                if alias.name in columns:
                    raise InputError(
                        f"both {columns[alias.name].header!r} and {cell!r} could be {alias.name}; drop one"
                    )
                columns[alias.name] = Column(place, cell, alias.unit)
        return columns

    def _owner(self, table: Table) -> str:
        words = f" {key_of(table.title).replace('_', ' ').replace('-', ' ')} "
        named = [
            x.name for key, x in self.assets.items() if key and (f" {key} " in words or key == key_of(table.title))
        ]
        if len(found := named or [asset.name for asset in self.assets.values()] or [""]) > 1:
            raise InputError("it could be for several underlyings; add a column underlying, or name it after one")
        return found[0]

    def _unnamed(self, table: Table, sheet: Sheet, columns: dict[str, Column]) -> None:
        if columns.keys() == {"maturity", "rate"} or columns.keys() == {"correlation"} or columns.keys() == {"rate"}:
            return self._list(table, sheet, columns, "")
        if len(columns) > 1 or "spot" in columns:
            return self._list(table, sheet, columns, self._owner(table))
        matrix = self._sheet(table, lambda cell: bool(cell) and key_of(cell) in self.assets)
        if sum(bool(cell) and key_of(cell) in self.assets for cell in matrix.header.cells) > 1:
            return self._matrix(matrix)
        try:
            quotes = read_quotes(table.data, valuation_date=self.today, encoding=self.encoding, sheet=table.sheet)
        except InputError:
            numeric = sum(cell[:1].isdigit() for row in sheet.rows for cell in row.cells) > 3
            if table.sheet is None or key_of(table.title) in self.assets or numeric:
                raise
            return self.notes.append(f"{table.place} holds no table of a market, and is left out")
        return self._quoted(self._asset(self._owner(table)), quotes)

    def _quoted(self, asset: Asset, quotes: Quotes) -> None:
        if asset.quotes is not None:
            raise InputError(f"{asset.name or 'the underlying'} has quotes in another table too; keep one")
        asset.quotes = quotes

    def _tie(self, names: tuple[str, ...], value: float, column: str) -> None:
        pair = tuple(sorted(map(key_of, names)))
        if abs(value) > 1 or (len(set(pair)) == 1 and value != 1):
            raise CellError(column, f"it is {value:g}; give a correlation from -1 to 1, and 1 for an asset with itself")
        if abs(self.correlations.setdefault(pair, value) - value) > 1e-9:
            raise CellError(column, f"{' and '.join(names)} have both {self.correlations[pair]:g} and {value:g}")

    def _matrix(self, sheet: Sheet) -> None:
        edge = next((at for at in range(len(sheet.header.cells)) if any(row.cell(at) for row in sheet.rows)), 0)
        entries = [
            Row(row.number, [row.cell(edge), name, row.cell(place)])
            for row in sheet.rows
            for place, name in enumerate(sheet.header.cells)
            if place > edge and name and row.cell(place)
        ]
        columns = {name: Column(place, name) for place, name in enumerate(("underlying", "other", "correlation"))}
        self._rows(sheet._replace(rows=entries), columns, self._pair)

    def _rows(self, sheet: Sheet, columns: dict[str, Column], read: Callable[[Cells], None]) -> None:
        conventions, faults = conventions_of(sheet, columns, self.notes.append), []
        for row in sheet.rows:
            try:
                if any(row.cells[max(len(sheet.header.cells), 3) :]):
                    raise InputError("it has more cells than the header; put quotes around numbers with commas")
                read(Cells(row, conventions, self.today))
            except InputError as error:
                faults.append(f"row {row.number}{',' if isinstance(error, CellError) else ':'} {error}")
        if faults:
            raise InputError("\n".join(faults))

    def _pair(self, cells: Cells) -> None:
        names = tuple(filter(None, map(cells.text, ("underlying", "other"))))
        if len(names) == 1:
            raise CellError("other", "a correlation needs two underlyings, or none to hold for all pairs")
        self._tie(names, cells.number("correlation"), "correlation")

    def _list(self, table: Table, sheet: Sheet, columns: dict[str, Column], owner: str) -> None:
        read, others = {column.place for column in columns.values()}, []
        for place, header in enumerate(sheet.header.cells):
            if header and place not in read:
                close = difflib.get_close_matches(letters(header), list(_SPELLINGS), 1, 0.8)
                if close and _SPELLINGS[close[0]] not in columns:
                    raise InputError(f"column {header!r} is not known; did you mean {_SPELLINGS[close[0]]}?")
                others.append(repr(header))
        if others:
            self.notes.append(f"{table.place}: these columns are not read: {', '.join(others)}")
        if "correlation" in columns:
            return self._rows(sheet, columns, self._pair)
        if "amount" in columns and "maturity" not in columns:
            raise InputError(f"column {columns['amount'].header!r} has no dates; name it dividend_yield, or add them")
        if "vol" in columns and "maturity" in columns and "strike" not in columns:
            raise InputError("it has vols by maturity, but no column strike; add one")
        names, by_name = list[str](), dict[str, list[Row]]()

        def read_row(cells: Cells) -> None:
            names.append(cells.text("underlying") or owner)
            self._terms(names[-1], cells)

        self._rows(sheet, columns, read_row)
        for name, row in zip(names, sheet.rows if "strike" in columns else (), strict=False):
            by_name.setdefault(key_of(name), []).append(row)
        for key, rows in by_name.items():
            self._quoted(self.assets[key], quotes_in(sheet._replace(rows=rows), self.today))

    def _terms(self, name: str, cells: Cells) -> None:
        timed, given = "maturity" in cells.cells, cells.cells.keys() - {"underlying", "maturity"}
        if timed and cells.text("rate"):
            time, rate = cells.time("maturity"), cells.number("rate")
            if self.curves.setdefault(key_of(name), {}).setdefault(time, rate) != rate:
                raise CellError("rate", f"there are two rates to {time:g} years; keep one")
        elif given == {"rate"} and not name:
            self.curves[""] = {1.0: cells.number("rate")}
        if given == {"rate"} and (timed or not name):
            return
        if "underlying" in cells.cells and not name:
            raise CellError("underlying", "the cell is empty; name it in every row")
        asset = self._asset(name)
        if cells.text("amount") and (time := cells.time("maturity", None, True)) > 0:
            asset.terms["dividends"] = sorted([*asset.terms.get("dividends", ()), (time, cells.number("amount"))])
        for column in (*_NUMBERS, *_SCHEDULES):
            if cells.text(column) and not (timed and column in ("rate", "vol")):
                asset.state(column, cells.dividends(column) if column in _SCHEDULES else cells.number(column))
