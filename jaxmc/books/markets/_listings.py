"""Options as a table lists them, in a list, a chain or a grid, before the market turns them into `Quotes`."""

import datetime
import math
import os
import re
from collections.abc import Callable
from typing import BinaryIO, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxmc.books._aliases import Alias, words_of
from jaxmc.books._cells import CellError, Cells
from jaxmc.books._dates import readings, tenor, valuation_day
from jaxmc.books._header import Choices, Column
from jaxmc.books._numbers import plain, written
from jaxmc.books._sheet import Knows, Percentage, Row, Sheet
from jaxmc.books._sources import contents, sheet_in
from jaxmc.books._words import KINDS, STYLES, is_nothing, key_of, letters, listed
from jaxmc.books.markets._deltas import Label, label_of, smile_of
from jaxmc.books.markets._headers import (
    AXES,
    LISTED_OPTION,
    PRICES,
    VOLS,
    Headers,
    chosen_for_markets,
    headers_of,
    market_alias,
)
from jaxmc.books.markets._table import Table, bare_sizes, is_summary
from jaxmc.core._errors import InputError
from jaxmc.models import Quotes

SHAPES = "give the columns maturity, strike and vol, or a grid of strikes by maturities"
_SIGNS = {**{word: kind for word, kind in KINDS.items() if " " not in kind}, "ce": "call", "pe": "put"}
_LEAST_VOL = 0.005
"""Vendors write a vol below this, or zero, where they have none."""


class Options(NamedTuple):
    """By option: its row, its maturity and its place on the listing's axis; 1 for a call, -1 for a put and 0 if that is
    not said; then NaN or its vol, its spread of vols, its bid and its ask; and 1 if it is American, 0 if European."""

    rows: Int[np.ndarray, " options"]
    times: Float[np.ndarray, " options"]
    places: Float[np.ndarray, " options"]
    signs: Float[np.ndarray, " options"]
    vols: Float[np.ndarray, " options"]
    spreads: Float[np.ndarray, " options"]
    bids: Float[np.ndarray, " options"]
    asks: Float[np.ndarray, " options"]
    american: Float[np.ndarray, " options"]

    def at(self, chosen: np.ndarray) -> "Options":
        return Options(*(column[chosen] for column in self))

    def without(self, left_out: np.ndarray, why: str, notify: Callable[[str], None]) -> "Options":
        if count := int(left_out.sum()):
            notify(f"{count} left out, {why}: {listed('row', np.unique(self.rows[left_out]).tolist())}")
        return self.at(~left_out)

    def quotes(self) -> Quotes:
        """For options by strike."""
        if not len(self.rows):
            raise InputError(f"the file holds no quotes that can be used; {SHAPES}")
        return Quotes(self.times, self.places, self.vols, spreads=np.nan_to_num(self.spreads))


class Listing(NamedTuple):
    """`axis` is one of `AXES`. `words` are those in which the file may state its conventions."""

    options: Options
    axis: str
    words: frozenset[str]
    notify: Callable[[str], None]

    @property
    def has_prices(self) -> bool:
        return bool(np.isfinite(self.options.asks).any())


def is_time(cell: str) -> bool:
    """Whether it can be nothing else."""
    return len(cell) < 40 and (tenor(plain(cell)) is not None or bool(readings(plain(cell))))


def _is_value(cell: str) -> bool:
    return bool(cell) and len(cell) < 40 and (is_time(cell) or bool(written(plain(cell)) or label_of(cell)))


def _corner(cell: str) -> list[Alias]:
    """What a grid's first cell says of its rows, and then of its columns, as in "Strike / Maturity"."""
    cell = re.sub(r"(?i)\b(spot|forward|premium\W?adjusted)\W+(?=delta)", "", cell[:200])
    parts = [cell] if letters(cell) in ("ks", "kf") else re.split(r"[\\/|]| by ", cell)
    return [x for part in parts if (x := market_alias(part.strip())) and x.name in ("maturity", "vol", *AXES)]


AS_GRID = Knows(lambda cell: bool(_corner(cell)) or _is_value(cell), 1)


def as_list(chosen: dict[str, Alias]) -> Knows:
    return Knows(lambda cell: bool(cell) and (letters(cell[:200]) in chosen or market_alias(cell) is not None))


def _times_across(corner: list[Alias], across: list[str], down: list[str]) -> bool:
    for tells in (is_time, lambda cell: bool(label_of(cell)) or "%" in cell or isinstance(cell, Percentage)):
        if any(map(tells, across)) != any(map(tells, down)):
            return any(map(tells, across)) == (tells is is_time)
    if said := [alias.name for alias in corner if alias.name != "vol"]:
        return said[0] != "maturity"
    # Years are small numbers, and so can be told from strikes that are all large.
    for times, strikes in ((across, down), (down, across)):
        if max(bare_sizes(times), default=math.inf) <= 10 < min(bare_sizes(strikes), default=0):
            return times is across
    raise InputError("the grid's rows could be strikes or maturities; write which they are in its first cell")


def _as_rows(grid: Table) -> Table:
    """With a row for each vol."""
    sheet = grid.sheet
    edge = next((at for at in range(len(sheet.header.cells)) if any(row.cell(at) for row in sheet.rows)), 0)
    header, *rows = (Row(row.number, row.cells[edge:]) for row in (sheet.header, *sheet.rows))
    rows = [row for row in rows if not is_summary(row.cell(0)) and row.cells != header.cells]
    across = {at: cell for at, cell in enumerate(header.cells) if at and cell and not is_summary(cell)}
    odd = [cell for cell in across.values() if not _is_value(cell)]
    if rows and 0 < 2 * len(odd) < len(across):
        raise InputError(f"{odd[0][:40]!r} heads a column of the grid, but is no strike or maturity; mend it")
    if not rows or not across or odd:
        raise InputError(f"the file has no column for the vol, the strike or the maturity, or no rows; {SHAPES}")
    if long := [
        row.number for row in rows if any(cell and not header.cell(at) for at, cell in enumerate(row.cells) if at)
    ]:
        raise InputError(f"row {long[0]}: a vol is under no header; add it, or put quotes around numbers with commas")
    corner = _corner(header.cell(0))
    order = -1 if _times_across(corner, list(across.values()), [row.cell(0) for row in rows]) else 1
    cells = [(row, at) for row in rows for at in across if row.cell(at) and not is_nothing(row.cell(at))]
    listed = [Row(row.number, [*[row.cell(0), across[at]][::order], row.cells[at]]) for row, at in cells]
    units = {alias.name: alias.unit for alias in corner}
    axis = next((name for name in AXES[::-1] if name in units), "strike")
    columns = {name: Column(at, name, units.get(name, "")) for at, name in enumerate(("maturity", axis, "vol"))}
    places = [f"row {row.number} under {across[at]!r}" for row, at in cells]
    return grid.with_rows(listed)._replace(columns=columns, places=places)


def _one_side_each(table: Table, headers: Headers) -> Table:
    """With a row for each call and each put, and with what an option's symbol says of it."""
    shared = {
        name: x for name, x in table.columns.items() if name in ("maturity", *AXES, "kind", "style", *VOLS, *PRICES)
    }
    sides = headers.sides or {0: {}}
    own = {name: column for side in sides.values() for name, column in side.items()}
    told = [name for name in ("maturity", "strike", "kind") if name not in shared and "symbol" in table.columns]
    names = list(dict.fromkeys((*shared, *own, *told, *["kind"] * bool(own))))

    def cells(row: Row, sign: int) -> list[str]:
        found = {name: row.cell(column.place) for name, column in (shared | sides[sign]).items()}
        if told and (symbol := LISTED_OPTION.fullmatch(row.cell(table.columns["symbol"].place))):
            said = "20{}-{}-{}".format(*symbol.groups()[1:4]), f"{symbol[6]}e-3", symbol[5]
            found = dict(zip(("maturity", "strike", "kind"), said, strict=True)) | found
        found |= {"kind": "call" if sign > 0 else "put"} if sign else {}
        return [found.get(name, "") for name in names]

    rows = [Row(row.number, cells(row, sign)) for row in table.sheet.rows for sign in sides]
    columns = {name: (shared | own).get(name, Column(0, name))._replace(place=at) for at, name in enumerate(names)}
    return table.with_rows(rows)._replace(columns=columns)


def _with_its_axis(table: Table) -> tuple[Table, str]:
    """Strikes that are percentages are moneyness, and those with labels such as 25P are deltas."""
    axis = next(name for name in AXES if name in table.columns)
    cells, column = [cell for cell in table.cells_of(axis) if cell], table.columns[axis]
    if any(label.kind != "atm" for cell in cells if (label := label_of(cell))):
        named = "delta"
    elif axis == "strike" and (column.unit == "%" or any("%" in x or isinstance(x, Percentage) for x in cells)):
        named = "moneyness"
    else:
        return table, axis
    return table._replace(columns={named if name == axis else name: x for name, x in table.columns.items()}), named


def _vol(cells: Cells, name: str, lenient: bool) -> float:
    """In a chain, a vendor's vol that makes no sense is none."""
    if not (text := cells.text(name)):
        return math.nan
    try:
        vol = cells.number(name)
    except CellError:
        if lenient and (written(text) or letters(text) == "nan"):
            return math.nan
        raise
    if vol <= 0 and not lenient:
        raise CellError(name, f"it is {vol:g}; give a number above zero, or leave the vol empty")
    return vol if not lenient or _LEAST_VOL < vol < 5 else math.nan


def _option(cells: Cells, axis: str, lenient: bool) -> tuple[float, ...] | None:
    if not any(map(cells.text, (*VOLS, *PRICES))):
        return None
    time, label = cells.time("maturity", None, True), label_of(cells.text(axis))
    if label is not None and axis == "strike":
        raise CellError(axis, "ATM stands among strikes; give its strike, or write the others as shares such as 90%")
    place = cells.number(axis) if label is None else float(axis != "log_moneyness")
    if time < 0 or (place <= 0 and axis not in ("log_moneyness", "delta")):
        name, value = ("maturity", time) if time < 0 else (axis, place)
        raise CellError(name, f"it is {value:g}; give a number above zero, or leave the vol empty")
    sign = {"call": 1.0, "put": -1.0, "": 0.0}[cells.word("kind", _SIGNS, may_be_empty=True)]
    vol, low, high = (_vol(cells, name, lenient) for name in VOLS)
    prices = {name: cells.number(name) for name in PRICES if cells.text(name) and letters(cells.text(name)) != "nan"}
    quoted = "bid" in cells.cells and "ask" in cells.cells
    single = prices.get("mid", math.nan) if "mid" in cells.cells else prices.get("last", math.nan)
    bid, ask = (prices.get("bid", 0.0), prices.get("ask", 0.0)) if quoted else (single, single)
    style = cells.word("style", {word: x for word, x in STYLES.items() if x in ("european", "american")}, True)
    american = float(style == "american") if style else math.nan
    return (
        cells.row,
        time,
        place,
        sign,
        (low + high) / 2 if math.isnan(vol) else vol,
        abs(high - low),
        bid,
        ask,
        american,
    )


def _labelled(table: Table) -> list[tuple[float, ...]]:
    """Vols by labels of delta. Risk reversals and butterflies take the unit of the vols at the money."""
    axis, vol = (table.columns[name].place for name in ("delta", "vol"))
    plain_vols = [
        row for row in table.sheet.rows if (label_of(row.cell(axis)) or Label("", 0)).kind not in ("rr", "bf")
    ]
    unit = table.with_rows(plain_vols).settled().columns["vol"].unit
    spread = Column(vol, "vol", unit)
    table = table._replace(columns=table.columns | {"vol": spread, "vol_spread": spread})

    def entry(cells: Cells) -> tuple[float, Label, float, int] | None:
        if (label := label_of(cells.text("delta"))) is None:
            raise CellError("delta", f"{cells.text('delta')[:40]!r} is no label; write such as 25P, ATM, 25C or 25RR")
        if not cells.text("vol"):
            return None
        vol = cells.number("vol_spread") if label.kind in ("rr", "bf") else _vol(cells, "vol", False)
        return cells.time("maturity", None, True), label, vol, cells.row

    smiles = dict[float, list[tuple[Label, float, int]]]()
    for time, label, number, row in filter(None, table.read(entry)):
        smiles.setdefault(time, []).append((label, number, row))
    found = ((time, *point) for time, entries in smiles.items() for point in smile_of(entries))
    return [(row, time, delta, 0.0, vol, *[math.nan] * 4) for time, row, delta, vol in found]


def listing_of(table: Table, headers: Headers | None, title: str = "") -> Listing:
    """Of a list or a chain with these `headers`, or else of a grid."""
    said = [title, table.sheet.title, *(cell for cell in table.sheet.header.cells)]
    table = _as_rows(table) if headers is None else _one_side_each(table, headers)
    if "maturity" not in table.columns or not table.columns.keys() & set(AXES):
        raise InputError(f"the file has no column for the {'strike' if 'maturity' in table.columns else 'maturity'}")
    table, axis = _with_its_axis(table)
    lenient = bool(table.columns.keys() & {"kind", *PRICES})
    if axis == "delta" and "vol" in table.columns and any(map(label_of, table.cells_of(axis))):
        found = _labelled(table)
        said += table.cells_of(axis)
    else:
        table = table.settled(lenient)
        found = list(filter(None, table.read(lambda cells: _option(cells, axis, lenient))))
    if not found:
        raise InputError(f"the file holds no quotes; {SHAPES}")
    rows, *columns = np.array(found).T
    options = Options(rows.astype(int), *columns)
    options = options.without(options.times == 0, "since they have expired", table.notify)
    return Listing(options, axis, frozenset(word for text in set(said) for word in words_of(text)), table.notify)


def read_quotes(
    source: str | os.PathLike[str] | BinaryIO | bytes,
    *,
    valuation_date: datetime.date | str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    columns: Choices | None = None,
) -> Quotes:
    """Reads implied vols from a text file or a workbook, with the arguments and the forms of cells of `read_book`.

    The file is a list with the columns `maturity`, `strike` and `vol`, or a grid of strikes by maturities, either way
    round. Empty vols and expired quotes are left out, and the rest keep the file's order, row by row. Prices, moneyness
    and deltas need a spot and a rate, so `read_market` reads those.

    Raises:
        InputError: with a line for each bad cell.

    Examples:
        >>> jm.read_quotes(b"strike,6M,1Y\\n90,25%,24%\\n110,21%,20%").vols.tolist()
        [0.25, 0.24, 0.21, 0.2]
    """
    today, data, chosen = valuation_day(valuation_date), contents(source), chosen_for_markets(columns)
    found = sheet_in(data, encoding, sheet, as_list(chosen), _ignore)
    headers, faults = headers_of(found, chosen, today is None)
    if is_grid(found, headers):
        listing = listing_of(Table(sheet_in(data, encoding, sheet, AS_GRID, _ignore), {}, today, _ignore), None)
    elif faults or not headers.names() & {*VOLS, *PRICES}:
        raise InputError("\n".join(faults) or f"the file has no column for the vol, or holds no quotes; {SHAPES}")
    else:
        table = Table(found, headers.columns, today, _ignore).tidied()
        if (
            len(
                names := dict.fromkeys(map(key_of, table.cells_of("underlying")))
                if "underlying" in table.columns
                else ()
            )
            > 1
        ):
            raise InputError(
                f"the file has several underlyings, such as {' and '.join(list(names)[:2])}; use read_market"
            )
        listing = listing_of(table, headers)
    if listing.axis != "strike" or np.isnan(listing.options.vols).all():
        what = "prices" if listing.axis == "strike" else f"vols by {listing.axis.replace('_', ' ')}"
        raise InputError(f"the file holds {what}, which need a spot and a rate; use read_market")
    return listing.options.at(np.isfinite(listing.options.vols)).quotes()


def is_grid(sheet: Sheet, headers: Headers) -> bool:
    """A grid's header is made of values, so it is looked for only if no row names a list's columns."""
    named = [cell for cell in sheet.header.cells if cell and market_alias(cell) is not None]
    return max(len(named), len(headers.names())) < 2


def _ignore(note: str) -> None:
    return None
