"""Reads moves of spots, vols and rates: a row for each scenario, or for each of its underlyings."""

import re
from collections.abc import Callable, Mapping

from jaxmc.books._aliases import is_descriptive, split_header
from jaxmc.books._cells import CellError, Cells
from jaxmc.books._header import Column
from jaxmc.books._sheet import Knows
from jaxmc.books._sources import sheet_in
from jaxmc.books._words import key_of, letters
from jaxmc.books.markets._moves import Factor, Moves
from jaxmc.books.markets._table import Table
from jaxmc.core._errors import InputError

_MOST = 10_000
_KINDS = {"spot": "spot", "price": "spot", "volatility": "vol", "rate": "rate"}
_KINDS |= {f"{word}s": kind for word, kind in _KINDS.items()}
_PLAIN = {"move", "moves", "shift", "shock", "change", "return", "returns", "implied"}
_LABELS = {"scenario", "scenarioid", "scenarioname", "name", "id", "date", "day"}
_LARGEST_BARE = {"spot": 0.5, "vol": 0.3, "rate": 0.05}
"""A number without a unit that is above these is more likely in percent."""


def _moved_by(header: str, owners: dict[str, str]) -> tuple[Factor, str] | None:
    """What a header moves, and its unit. It may start or end with a name among the `owners`."""
    text, name = key_of(header), ""
    for key in sorted(owners, key=len, reverse=True):
        if found := re.search(rf"(?<![^\W_]){re.escape(key)}(?![^\W_])", text):
            text, name = text[: found.start()] + " " + text[found.end() :], owners[key]
            break
    words, unit = split_header(re.sub("(?<![a-z])points?(?![a-z])", " % ", text.replace("basis points", "bp")))
    kinds = [_KINDS.get(word, "") for word in words if word not in _PLAIN] or ["spot" if name else ""]
    if len(set(kinds)) > 1 or not kinds[0] or unit not in ("", "%", "bp"):
        return None
    return Factor(kinds[0], name), unit


def scenarios_of(
    data: bytes, currencies: Mapping[str, str], encoding: str | None, notify: Callable[[str], None]
) -> dict[str, Moves]:
    """By each scenario's name. `currencies` has that of each underlying, and any others under their own names."""
    owners = {key_of(name): name for name in (*currencies.values(), *currencies) if name}

    def knows(cell: str) -> bool:
        return bool(cell) and (letters(cell) in (*_LABELS, "underlying") or _moved_by(cell[:200], owners) is not None)

    sheet = sheet_in(data, encoding, None, Knows(knows), notify)
    columns, factors = dict[str, Column](), dict[str, Factor]()
    for place, header in ((place, str(cell)) for place, cell in enumerate(sheet.header.cells) if cell):
        if letters(header) in (*_LABELS, "underlying"):
            columns.setdefault("underlying" if letters(header) == "underlying" else "id", Column(place, header))
        elif (found := _moved_by(header[:200], owners)) is None:
            if is_descriptive(header):
                continue
            mend = "head it spot, vol or rate, after an underlying of the market or a currency if it is for one"
            raise InputError(f"column {header!r} is no move that is known; {mend}")
        elif found[0] in factors.values():
            raise InputError(f"column {header!r} moves what another does; keep one")
        else:
            columns[repr(header)], factors[repr(header)] = Column(place, header, found[1]), found[0]
    if not factors or not 0 < len(sheet.rows) <= _MOST * max(len(currencies), 1):
        raise InputError(
            f"give 1 to {_MOST:,} scenarios, under columns such as scenario, spot (%), vol (%) and rate (bp)"
        )
    scenarios = dict[str, dict[Factor, float]]()

    def add(cells: Cells) -> None:
        cells.fractions, listed = tuple(factors), "underlying" in columns
        if (whose := cells.text("underlying")) and key_of(whose) not in owners:
            raise CellError("underlying", f"{whose[:60]!r} is not in the market; add it, or check its spelling")
        label = str(cells.cells.get("id") or (f"row {cells.row}" if not listed or "id" not in columns else ""))
        if not label or (label in scenarios and not listed):
            raise CellError("scenario", "give each scenario a name of its own")
        moves = scenarios.setdefault(label, {})
        for column in filter(cells.text, factors):
            (kind, name, _), size = factors[column], cells.number(column)
            name = name or owners.get(key_of(whose), "")
            if cells.is_bare(column) and abs(size) > _LARGEST_BARE[kind]:
                raise CellError(column, f"{size:g} could be a percentage or a fraction; write its unit, % or bp")
            if not (-1 < size <= 10 if kind == "spot" else abs(size) < 0.9):
                raise CellError(column, f"a move of {size:.0%} is too large; give a change, and not a level")
            if kind == "rate":
                name = currencies.get(name, name)
            elif name and name in currencies.values():
                raise CellError(column, f"{name} is a currency; move its rate, or an exchange rate's spot")
            if moves.setdefault(Factor(kind, name), size) != size:
                raise CellError(column, f"the scenario {label[:40]!r} has another move for this too; keep one")

    Table(sheet, columns, None, notify).tidied().read(add)
    return dict(scenarios)
