"""Reads a market's tables. Each is known by its columns; its name only says whose it is."""

import contextlib
import datetime
import functools
import re
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

from jaxmc.books._aliases import Alias, words_of
from jaxmc.books._header import Column, units_row, with_units
from jaxmc.books._numbers import CURRENCIES
from jaxmc.books._sheet import Knows, Row
from jaxmc.books._sources import sheet_in
from jaxmc.books._words import key_of, letters
from jaxmc.books.markets._assets import TERMS, Asset
from jaxmc.books.markets._calendar import Calendar, holds_fixings, holds_holidays
from jaxmc.books.markets._carry import curve_through
from jaxmc.books.markets._correlations import Correlations, add_correlations, as_pairs
from jaxmc.books.markets._curves import Curves, by_currency, curves_in, is_curve, is_row_of_yields, row_of_yields
from jaxmc.books.markets._headers import AXES, LISTED_OPTION, PRICES, VOLS, Headers, headers_of, market_alias
from jaxmc.books.markets._listings import AS_GRID, as_list, is_grid, listing_of
from jaxmc.books.markets._table import Source, Table, is_summary
from jaxmc.core._errors import InputError

_TICKER = re.compile(r"(?<![A-Za-z0-9])[A-Z][A-Z0-9]{1,5}(?![A-Za-z0-9])")
_NO_TICKERS = {"QUOTES", "CHAIN", "SMILE", "DATA", "SHEET1", "EOD", "CSV", "FX", "ATM", "CBOE", "CME", *CURRENCIES}


class _Opened(NamedTuple):
    """A table as a list, with complaints about its `unknown` columns."""

    source: Source
    table: Table
    headers: Headers
    unknown: list[str]

    def turn(self) -> int:
        """Tables of named spots come first, since only they can say whose the others are."""
        names = self.headers.columns.keys()
        return 2 if "underlying" not in names or len(names) < 2 else int("spot" not in names)


class Tables:
    """The `assets` by key, of which one may have no name. `readings` say how each table was understood, and `headers`
    holds the letters of all their headers."""

    def __init__(self, today: datetime.date | None, encoding: str | None, chosen: dict[str, Alias]) -> None:
        self.today, self.encoding, self.chosen, self.headers = today, encoding, chosen, set[str]()
        self.assets, self.curves, self.correlations = dict[str, Asset](), Curves(), Correlations()
        self.calendar = Calendar()
        self.notes, self.readings, self._faults = list[str](), list[str](), list[str]()

    def _asset(self, name: str) -> Asset:
        return self.assets.setdefault(key_of(name), Asset(" ".join(name.split())))

    def _is_name(self, cell: str) -> bool:
        return bool(cell) and key_of(cell) in self.assets

    def _table(self, source: Source, knows: Knows) -> Table:
        def notify(note: str) -> None:
            if (text := f"{source.place}: {note}") not in self.readings:
                self.readings.append(text)

        return Table(sheet_in(source.data, self.encoding, source.sheet, knows, notify), {}, self.today, notify)

    @contextlib.contextmanager
    def _blaming(self, source: Source) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            self._faults += [f"{source.place}: {line}" for line in str(error).split("\n")]

    def read(self, sources: list[Source]) -> None:
        opened = []
        for source in sources:
            with self._blaming(source):
                opened.append(self._opened(source))
        for turn in range(3):
            for entry in [entry for entry in opened if entry.turn() == turn and not self._faults]:
                with self._blaming(entry.source):
                    self._read(*entry)
        if self._faults:
            raise InputError("\n".join(self._faults[:40]))

    def _opened(self, source: Source) -> _Opened:
        table = self._table(source, as_list(self.chosen))
        self.headers |= set(map(letters, table.sheet.header.cells))
        if (units := units_row(table.sheet)) is not None:
            table = table.with_rows(table.sheet.rows[1:])
        headers, unknown = headers_of(table.sheet, self.chosen, self.today is None)
        headers = headers._replace(columns=with_units(headers.columns, units))
        return _Opened(source, table._replace(columns=headers.columns), headers, unknown)

    def _read(self, source: Source, table: Table, headers: Headers, unknown: list[str]) -> None:
        if holds_holidays(table, source.title):
            self.calendar.add_holidays(table, self._is_name)
            return table.tell("holidays")
        if holds_fixings(table, source.title):
            return self._add_fixings(source, table, unknown)
        gridded = is_grid(table.sheet, headers)
        if len(self.assets) > 1 and (gridded or sum(map(self._is_name, table.sheet.header.cells)) > 1):
            pairs = as_pairs(self._table(source, Knows(self._is_name)), self._is_name)
            if pairs is not None:
                return add_correlations(pairs, self.correlations)
        if curves := by_currency(table):
            return self._add_curves(curves)
        across = sum(map(AS_GRID.names, table.sheet.header.cells[1:])) > 1
        if gridded and (across or not headers.names() & {"underlying", "spot", "rate", "correlation"}):
            return self._as_grid(source)
        if unknown:
            raise InputError("\n".join(unknown))
        if not table.sheet.rows:
            return table.notify("it has no rows")
        names_all = "spot" in table.columns and not table.columns.keys() & set(AXES)
        table = table.tidied(lambda cell: names_all or self._is_name(cell))
        if headers.unread:
            table.notify(f"these columns are not read: {', '.join(map(repr, dict.fromkeys(headers.unread)))}")
        if "correlation" in table.columns:
            return add_correlations(table, self.correlations)
        if is_curve(table):
            return self._add_curves(curves_in(table, headers.periods, self._curve_owner(source), self.chosen))
        return self._of_underlyings(source, table, headers)

    def _add_fixings(self, source: Source, table: Table, unknown: list[str]) -> None:
        """From a list, or from a column for each underlying. Today's close serves as a spot that is not given."""
        header = table.sheet.header
        table = table.without("repeats of the header", lambda row: row.cells == header.cells)
        table = table.without("totals", lambda row: any(is_summary(x) and not self._is_name(x) for x in row.cells))
        if listed := [table.columns[name] for name in ("fixing", "spot", "mid") if name in table.columns]:
            table.only({"underlying", "as_of", "maturity", "fixing", "spot", "mid", "currency"}, "fixings")
            if unknown:
                raise InputError("\n".join(unknown))
            self.calendar.add_fixings(table, lambda: self._owner(source), listed[0])
        elif wide := [Column(place, str(cell)) for place, cell in enumerate(header.cells) if self._is_name(cell)]:
            for column in wide:
                self.calendar.add_fixings(table, functools.partial(str, column.header), column)
        else:
            raise InputError("it has no column fixing, nor one that is named after an underlying; add one")
        for name in set(table.cells_of("underlying")) if {"spot", "underlying"} <= table.columns.keys() else ():
            if self.today in (closes := self.calendar.fixings.get(key_of(name), {})) and self.today is not None:
                self._asset(name).seen_at.add(closes[self.today])
        table.tell("fixings")

    def _named_in(self, source: Source) -> list[str]:
        title = key_of(source.title)
        words = f" {re.sub('[_-]', ' ', title)} "
        return [asset.name for key, asset in self.assets.items() if key and (f" {key} " in words or key == title)]

    def _owner(self, source: Source) -> str:
        named = self._named_in(source)
        if len(found := named or [asset.name for asset in self.assets.values()] or [""]) > 1:
            raise InputError("it could be for several underlyings; add a column underlying, or name it after one")
        tickers = [word for word in _TICKER.findall(source.title) if word not in _NO_TICKERS and not market_alias(word)]
        if tickers and found[0] and not named:
            mend = f"if it is for {found[0]}, name it so or add a column underlying"
            raise InputError(f"it is named after {tickers[0]}, which has no spot in the market; {mend}")
        return found[0]

    def _curve_owner(self, source: Source) -> str:
        codes = [word.upper() for word in words_of(source.title) if word.upper() in CURRENCIES]
        return key_of(named[0]) if len(named := self._named_in(source)) == 1 else codes[0] if len(codes) == 1 else ""

    def _add_curves(self, curves: Curves) -> None:
        for key, curve in curves.items():
            if self.curves.setdefault(key, curve) != curve:
                mend = "keep one, or name each after its currency or its underlying"
                raise InputError(f"another table has a curve{f' for {key}' * bool(key)} too; {mend}")

    def _as_grid(self, source: Source) -> None:
        grid = self._table(source, AS_GRID)
        if is_row_of_yields(grid):
            return self._add_curves(row_of_yields(grid, source.title, self._curve_owner(source)))
        try:
            listing = listing_of(grid, None, source.title)
        except InputError:
            numeric = sum(cell[:1].isdigit() for row in grid.sheet.rows for cell in row.cells) > 3
            if source.sheet is None or self._is_name(source.title) or numeric:
                raise
            return self.notes.append(f"{source.place} holds no table of a market, and is left out")
        (asset := self._asset(self._owner(source))).quote(listing)
        return grid.tell(f"a grid of vols by {listing.axis.replace('_', ' ')}", [asset.name])

    def _name_in(self, table: Table, row: Row) -> str:
        """That of a row's underlying, if it gives one. A weekly option's root is its underlying's with a W."""
        if "underlying" in table.columns:
            if not (name := row.cell(table.columns["underlying"].place)):
                raise InputError(f"row {row.number}, column underlying: the cell is empty; name it in every row")
            return str(name)
        if "symbol" in table.columns and (symbol := LISTED_OPTION.fullmatch(row.cell(table.columns["symbol"].place))):
            return symbol[1].removesuffix("W") if self._is_name(symbol[1].removesuffix("W")) else symbol[1]
        return ""

    def _of_underlyings(self, source: Source, table: Table, headers: Headers) -> None:
        names = headers.names()
        quoted = bool(names & {*VOLS, *PRICES}) and bool(names & {*AXES, "symbol"})
        if "amount" in names and "maturity" not in names:
            header = table.columns["amount"].header
            raise InputError(f"column {header!r} has no dates; name it dividend_yield, or add them")
        if not quoted and names & set(VOLS) and "maturity" in names:
            raise InputError("it has vols by maturity, but no column strike; add one")
        of_quotes = {*VOLS, *PRICES, *AXES, "kind", "style", "symbol"} if quoted else set()
        timed = {"maturity", "amount", "forward", "discount"} if "maturity" in names else set()
        table.only({"underlying", "as_of", *TERMS, *timed, *of_quotes}, "quotes" if quoted else "underlyings")
        terms = table._replace(columns={x: own for x, own in table.columns.items() if x not in of_quotes}).settled()
        groups, owners = dict[str, list[Row]](), []
        for row in table.sheet.rows:
            groups.setdefault(key_of(self._name_in(table, row)), []).append(row)
        for rows in groups.values():
            asset = self._asset(self._name_in(table, rows[0]) or self._owner(source))
            owners.append(asset.name)
            if terms.columns.keys() - {"underlying", "maturity"}:
                terms.with_rows(rows).read(functools.partial(asset.take, periods=headers.periods))
            if quoted:
                asset.quote(listing_of(table.with_rows(rows), headers, source.title))
        what = "quotes" if quoted else "dividends" if "amount" in names else "terms"
        table._replace(columns=table.columns | terms.columns).tell(what, owners)

    def _rate_of(self, asset: Asset) -> Any:
        """Its own curve or rate, or its currency's curve, or else one that can only be meant for it; or `None`."""
        if curve := asset.curves.get("rate") or (asset.name and self.curves.get(key_of(asset.name))):
            return curve_through(curve)
        if "rate" in asset.terms:
            return asset.terms["rate"]
        currency, codes = asset.terms.get("currency"), [key for key in self.curves if key.isupper()]
        without = {other.terms.get("currency") for other in self.assets.values()} - {None, *codes}
        only = codes[0] if currency is None and len(codes) == 1 else None
        key = currency if currency in codes else "" if "" in self.curves and len(without) < 2 else only
        return None if key is None else curve_through(self.curves[key])

    def settle(self, given: Mapping[str, Any]) -> None:
        """`given` are numbers that the user gives beside the files."""
        if len(self.assets) > 1 and given.keys() - {"rate"}:
            raise InputError("the market has several underlyings, so its tables must give their spots and yields")
        if "rate" in given:
            self.curves.clear()
        for asset in self.assets.values():
            asset.terms |= given
            asset.curves = {name: curve for name, curve in asset.curves.items() if name not in given}
            try:
                asset.settle(self._rate_of(asset))
            except InputError as error:
                raise InputError(f"underlying {asset.name!r}: {error}" if asset.name else str(error)) from None
        priced = {key for key, asset in self.assets.items() if "spot" in asset.terms}
        keys = dict.fromkeys([*self.assets, *(key for key in self.curves if not key.isupper())])
        if priced and (strays := [key for key in keys if key not in {*priced, ""}]):
            listed = ", ".join(repr(self.assets[key].name if key in self.assets else key) for key in strays[:12])
            self.notes.append(f"these have no spot, so their rows are not used; check their spelling: {listed}")
