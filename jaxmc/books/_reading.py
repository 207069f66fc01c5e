"""The verb `read_book`."""

import datetime
import os
import re
from collections import defaultdict
from collections.abc import Callable, Iterable
from typing import Any, BinaryIO, NamedTuple

from jaxmc.books._aliases import alias_of, words_of
from jaxmc.books._cells import CellError, Cells, Expired
from jaxmc.books._columns import note_column
from jaxmc.books._conventions import conventions_of
from jaxmc.books._dates import valuation_day
from jaxmc.books._header import Choices, Header, chosen_aliases, header_of, names_currency, units_row
from jaxmc.books._notes import NOTES
from jaxmc.books._numbers import plain
from jaxmc.books._positions import quantity_of, sells_unsigned
from jaxmc.books._rows import rejoined, trade_rows
from jaxmc.books._sheet import Knows, Row, Sheet
from jaxmc.books._sources import contents, sheet_in
from jaxmc.books._trades import Paid, terms_of
from jaxmc.books._words import ANSWERS, STYLES, is_nothing, letters, listed
from jaxmc.books.markets._currencies import exchange_rate
from jaxmc.books.markets._market import Market
from jaxmc.core._errors import InputError
from jaxmc.models._model import Model

_HITS = {"knocked", "breached", "triggered", "touched", "hit"}
_TERMS = {"quanto", "funding"}


class Trade(NamedTuple):
    """One row. `row` is its number in the sheet, and `extras` holds its text in the columns that are not known.

    `quantity` is in units of the underlying: it has the row's multiplier in it, and the sign of its side. The value is
    in the trade's `currency`, one unit of which is worth `exchange` in that of the totals. If fixings have aged it,
    `paid` holds the date and the amount of each payment before today, for one unit.
    """

    row: int
    id: str
    contract: Any
    model: Model
    quantity: float
    underlying: str
    extras: dict[str, str]
    currency: str = ""
    exchange: float = 1.0
    paid: Paid = ()

    @property
    def held(self) -> float:
        """What turns one unit's value into the position's, in the report's currency."""
        return self.quantity * self.exchange


class Book(NamedTuple):
    """The `trades`, the known `columns` that the file has, `notes` on how it was read, and why rows were `skipped`."""

    trades: list[Trade]
    columns: tuple[str, ...]
    notes: list[str]
    skipped: list[str]


class _Trades:
    """Reads the rows of one sheet, and collects what the user should know of them."""

    def __init__(
        self,
        sheet: Sheet,
        header: Header,
        today: datetime.date | None,
        market: Market | None,
        currency: str,
        notify: Callable[[str], None],
    ) -> None:
        self.currency = currency
        self.sheet, self.header, self.today, self.market = sheet, header, today, market
        self.conventions = conventions_of(sheet, header.columns, notify)
        self.unsigned = sells_unsigned(sheet.rows, header.columns)
        self.all_overrun = all(len(row.cells) > len(sheet.header.cells) for row in sheet.rows)
        self.remarks, self.currencies = defaultdict[str, list[int]](list), set[str]()
        self.paid_in = set[str]()

    def _read(self, row: Row) -> tuple[Trade, Cells]:
        for place, text in enumerate(row.cells):
            if text and not self.sheet.header.cell(place):
                raise InputError(f"{text[:40]!r} is under no header; put quotes around cells that hold the delimiter")
        cells = Cells(row, self.conventions, self.today)
        if not cells.text("id") and not cells.cells["id"]:
            raise CellError("id", "the cell is empty; name the trade")
        self._check_unread(row, cells)
        currency, exchange = self._currency(row, cells)
        contract, model, paid = terms_of(cells, self.market, currency)
        self.paid_in |= {currency} - {""}
        quantity, underlying = quantity_of(cells, self.unsigned), str(plain(cells.cells.get("underlying", "")))
        extras = {name: str(row.cell(place)) for name, place in self.header.extras.items()}
        terms = contract, model, quantity, underlying, extras, currency, exchange, paid
        return Trade(row.number, str(cells.cells["id"]), *terms), cells

    def _unread(self, row: Row) -> dict[str, str]:
        """By header, the row's filled cells that may matter, but are not read."""
        cells = {header: row.cell(place) for place, header in self.header.unknown.items()}
        return {header: text for header, text in cells.items() if text and not is_nothing(text)}

    def _check_unread(self, row: Row, cells: Cells) -> None:
        """Any term of a note may change its value, and so may a few of other trades."""
        is_note = STYLES.get(letters(cells.cells["style"])) in NOTES
        terms = _TERMS | (_HITS if any(map(cells.is_filled, ("lower", "upper", "barrier"))) else set())
        for header, text in self._unread(row).items():
            telling = is_note or (terms & set(words_of(header)) and ANSWERS.get(letters(text)) != "no")
            if telling and not names_currency(header):
                mend = f"if it does not, give --column {f'note={header}'!r}"
                raise CellError(repr(header), f"it is not a term that can be priced, and may change the value; {mend}")

    def _currency(self, row: Row, cells: Cells) -> tuple[str, float]:
        """That of its payments, if anything says; and what one unit of it is worth in the report's."""
        if self.market is None:
            return "", 1.0
        stated = {header: x.upper() for header, x in self._unread(row).items() if names_currency(header)}
        try:
            own = self.market._currencies(cells.text("underlying"))
            if len(found := set(stated.values()) or own) > 1:
                problem = f"the trade is in the currencies {' and '.join(sorted(found))[:80]}"
                raise InputError(f"{problem}; give the one that it pays in, in one column currency")
            currency = next(iter(found), "")
            return currency, exchange_rate(self.market._tables, currency, self.currency)
        except CellError:
            raise
        except InputError as error:
            raise CellError(next(iter(stated), "underlying"), str(error)) from None

    def _reads(self, row: Row) -> bool:
        try:
            return bool(self._read(row))
        except InputError:
            return False

    def trade(self, row: Row) -> Trade:
        mended = list(rejoined(row, self.sheet, self.header.columns, self.all_overrun))
        cut = next((number for number, other in mended if self._reads(other)), None)
        if cut is not None:
            raise InputError(f"its cells have slipped, if {cut} is one number; drop the comma, or put it in quotes")
        try:
            trade, cells = self._read(row)
        except CellError as error:
            if isinstance(error, Expired) or not mended or self.all_overrun and len(self.sheet.rows) > 1:
                raise
            raise InputError(
                f"it has more cells than the header; put quotes around numbers with commas ({error})"
            ) from None
        for remark in dict.fromkeys(cells.remarks):
            self.remarks[remark].append(row.number)
        self.currencies |= {cells.currency} - {""}
        return trade

    def notes(self) -> list[str]:
        notes = [f"{remark} ({listed('row', numbers)})" for remark, numbers in self.remarks.items()]
        if "quantity" in (columns := self.header.columns):
            empty = sum(not row.cell(columns["quantity"].place) for row in self.sheet.rows)
            notes += [f"quantity is empty in {empty} of the rows, and counts as 1 there"] * (empty > 0)
        if len(self.currencies) > 1:
            notes.append(f"rows are in {' and '.join(sorted(self.currencies))}, and totals do not convert them")
        return notes


def book_of(
    source: Any,
    valuation_date: Any,
    skip_bad: bool,
    encoding: str | None,
    sheet_name: str | None,
    columns: Choices | None,
    market: Market | None = None,
    currency: str | None = None,
    progress: Callable[[list[Row]], Iterable[Row]] = iter,
) -> Book:
    if currency is not None and (market is None or not re.fullmatch("[A-Za-z]{3}", str(currency).strip())):
        raise InputError(f"currency is {currency!r}; give a code such as USD, and a market that has the exchange rates")
    currency = (currency or "").strip().upper()
    elsewhere = set() if market is None else market._tables.headers
    today, chosen, notes = valuation_day(valuation_date), chosen_aliases(columns, elsewhere), list[str]()
    today = today or (None if market is None else market.valuation_date)

    def knows(cell: str) -> bool:
        return bool(cell) and (letters(cell[:200]) in chosen or (alias_of(cell[:200]) or note_column(cell)) is not None)

    sheet = sheet_in(contents(source), encoding, sheet_name, Knows(knows), notes.append)
    if (units := units_row(sheet)) is not None:
        sheet = sheet._replace(rows=sheet.rows[1:])
    own = set(map(letters, sheet.header.cells))
    chosen = {header: alias for header, alias in chosen.items() if header in own or header not in elsewhere}
    has_fixings = market is not None and bool(market._tables.calendar.fixings)
    header = header_of(sheet, units, chosen, market is not None, has_fixings, notes.append)
    sheet = sheet._replace(rows=trade_rows(sheet, header.columns, notes.append))
    reader, trades, faults, expired = _Trades(sheet, header, today, market, currency, notes.append), [], [], []
    for row in progress(sheet.rows):
        try:
            trades.append(reader.trade(row))
        except Expired as error:
            expired.append(f"row {row.number} has expired: {error}")
        except InputError as error:
            faults.append(f"row {row.number}{',' if isinstance(error, CellError) else ':'} {error}")
    if (faults and not skip_bad) or not trades:
        raise InputError("\n".join(faults or expired) or "the book has a header but no rows")
    if len(reader.paid_in) > 1 and not currency:
        currencies = " and ".join(sorted(reader.paid_in))
        mend = "give --currency (in Python, currency) for the totals, and the market the exchange rates"
        raise InputError(f"the trades are in the currencies {currencies}; {mend}")
    held = ("quantity",) if header.columns.keys() & {"side", "multiplier"} else ()
    return Book(trades, tuple(dict.fromkeys((*header.columns, *held))), notes + reader.notes(), faults + expired)


def read_book(
    source: str | os.PathLike[str] | BinaryIO | bytes,
    *,
    valuation_date: datetime.date | str | None = None,
    skip_bad: bool = False,
    encoding: str | None = None,
    sheet: str | None = None,
    columns: Choices | None = None,
    market: Market | None = None,
    currency: str | None = None,
) -> Book:
    """Reads a text file or a workbook as `jaxmc price` does. Each of its `.trades` has a `.contract` and a `.model`.

    Args:
        source: a path, an open file, or the file's bytes.
        valuation_date: today, if the book holds dates. They are turned into years as actual/365.
        skip_bad: lists bad rows in `.skipped` instead of raising. Trades that have expired are always listed there.
        encoding: that of a text file that is not Unicode or Windows-1252.
        sheet: the name of the workbook's sheet, if several hold trades.
        columns: our names for headers that are not understood, such as `{"strike": "Basispreis"}`. A name may have a
            unit, as in `"vol (%)"`; and `"note"` takes a header, or a list of them, to pass through unread.
        market: from `read_market`. Trades then name their underlyings, and take their models from it.
        currency: that of the totals, for trades in several. It sets each trade's `.exchange`.

    Raises:
        InputError: with a line for every bad row.

    Examples:
        >>> text = b"id,style,kind,strike,maturity,spot,rate,vol\\na,european,call,100,1Y,100,5%,20%"
        >>> jm.read_book(text).trades[0].contract == call
        True
    """
    if not isinstance(market, Market | None):
        raise InputError(f"market is {market!r}; give the result of read_market")
    return book_of(source, valuation_date, skip_bad, encoding, sheet, columns, market, currency)
