"""Tables of interest rates: zero rates, discount factors and par yields, down a column or along a row."""

import math
from collections.abc import Collection
from typing import TypeAlias

from jaxmc.books._aliases import words_of
from jaxmc.books._cells import CellError, Cells
from jaxmc.books._header import Column
from jaxmc.books._numbers import CURRENCIES
from jaxmc.books._sheet import Row
from jaxmc.books._words import is_nothing, key_of, letters
from jaxmc.books.markets._carry import continuous, from_par_yields
from jaxmc.books.markets._listings import AS_GRID, is_time
from jaxmc.books.markets._table import Table
from jaxmc.core._errors import InputError

Curves: TypeAlias = dict[str, dict[float, float]]
"""Zero rates by maturity: under an underlying's key, under a currency's code, or under "" for all."""

_KINDS = {"discount": "discount factors", "rate": "zero rates", "par_yield": "par yields of half-yearly bonds"}
_COMPOUNDED = {None: "continuously", 0: "not at all", 1: "yearly", 2: "half-yearly", 4: "quarterly", 12: "monthly"}


def is_curve(table: Table) -> bool:
    names = table.columns.keys()
    only = names <= {*_KINDS, "maturity", "currency", "as_of", "underlying"}
    return only and bool(names & _KINDS.keys()) and ("maturity" in names or "underlying" not in names)


def curves_in(table: Table, periods: float | None, owner: str, chosen: Collection[str] = ()) -> Curves:
    """From the first of `_KINDS` that the table has. `chosen` are the headers whose meaning the user has given."""
    kind, found = next(name for name in _KINDS if name in table.columns), Curves()
    header, timed = table.columns[kind].header, "maturity" in table.columns
    doubtful = kind == "rate" and "discount" in words_of(header) and letters(header) not in chosen
    if doubtful and not table.columns[kind].unit and not all("%" in cell for cell in table.cells_of(kind)):
        mend = f"give --column {f'rate={header}'!r} or {f'discount={header}'!r}"
        raise InputError(f"column {header!r} could hold rates or discount factors; {mend}")

    def pillar(cells: Cells) -> None:
        if not cells.text(kind):
            return
        time, value = cells.time("maturity") if timed else 1.0, cells.number(kind)
        if kind == "discount" and not 0 < value < 2:
            raise CellError(kind, f"it is {value:g}; give a factor such as 0.97")
        if time > 0:
            rate = -math.log(value) / time if kind == "discount" else continuous(value, periods, time * timed)
            curve = found.setdefault(key_of(cells.text("underlying")) or cells.text("currency").upper() or owner, {})
            if curve.setdefault(time, rate) != rate:
                raise CellError(kind, f"the curve has two figures to {time:g} years; keep one")

    table = table._replace(columns={x: own for x, own in table.columns.items() if x == kind or x not in _KINDS})
    (table := table.settled()).read(pillar)
    compounding = f" that compound {_COMPOUNDED[periods and int(periods)]}" * (kind == "rate")  # type: ignore[index]
    table.tell(_KINDS[kind] + compounding, list(found))
    return {key: from_par_yields(curve) if kind == "par_yield" else curve for key, curve in found.items()}


def by_currency(table: Table) -> Curves:
    """From a column of zero rates for each currency; nothing, if the table is not of that kind."""
    headers = {at: words_of(cell) for at, cell in enumerate(table.sheet.header.cells) if cell}
    codes = {at: x[0].upper() for at, x in headers.items() if x and x[0].upper() in CURRENCIES and x[1:] in ([], ["%"])}
    found = Curves()
    for at, code in codes.items() if table.columns.keys() == {"maturity"} and len(codes) + 1 == len(headers) else ():
        rate = Column(at, table.sheet.header.cell(at), "%" * ("%" in headers[at]))
        found |= curves_in(table._replace(columns=table.columns | {"rate": rate}).tidied(), None, code)
    return found


def is_row_of_yields(grid: Table) -> bool:
    """Whether it has tenors across, and down its side days or no values at all."""
    header, side = grid.sheet.header, [row.cell(0) for row in grid.sheet.rows]
    down = all(map(is_time, side)) or not any(map(AS_GRID.names, side)) or (is_time(header.cell(0)) and len(side) == 1)
    return sum(map(is_time, header.cells)) > 1 and any(side) and down


def row_of_yields(grid: Table, title: str, owner: str) -> Curves:
    """Par yields, as treasuries publish them, unless the table says that they are zero rates."""
    header, side = grid.sheet.header, [row.cell(0) for row in grid.sheet.rows]
    words = set(words_of(" ".join((title, grid.sheet.title, header.cell(0), side[0]))))
    if words & {"volatility", "iv", "atm", "swap", "forward", "discount", "dividend", "borrow", "repo"}:
        raise InputError("it has tenors across, but no strikes, and is no row of yields; give it as columns")
    if all(map(is_time, side)):
        grid = grid._replace(columns={"as_of": Column(0, header.cell(0))}).of_today()
    elif not is_time(header.cell(0)) and not words & {"yield", "yields", "rate", "rates", "zero", "par", "curve"}:
        raise InputError("it has tenors across, but does not say what its numbers are; give it as columns")
    if len(grid.sheet.rows) > 1:
        raise InputError("it has tenors across, but neither strikes nor days down its side; name those")
    (row,), name = grid.sheet.rows, "rate" if "zero" in words else "par_yield"
    pillars = [[tenor, row.cell(at)] for at, tenor in enumerate(header.cells) if is_time(tenor)]
    rows = [Row(row.number, cells) for cells in pillars if cells[1] and not is_nothing(cells[1])]
    columns = {"maturity": Column(0, "maturity"), name: Column(1, name, "%" * ("%" in words))}
    return curves_in(grid.with_rows(rows)._replace(columns=columns), None, owner)
