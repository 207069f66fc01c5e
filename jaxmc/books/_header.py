"""Decides which column each header is, and refuses to ignore one that could change a value."""

import re
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any, NamedTuple

from jaxmc.books._aliases import DESK, Alias, alias_of, is_descriptive, split_header, unit_in, words_of
from jaxmc.books._columns import (
    BY_STYLE,
    FRACTIONS,
    FROM_MARKET,
    KNOWN,
    NOTE_STYLES,
    NOTE_TERMS,
    REQUIRED,
    SEVERAL,
    TIMES,
    column_name,
    misspellings,
    note_column,
)
from jaxmc.books._numbers import CURRENCIES, plain, written
from jaxmc.books._sheet import Row, Sheet
from jaxmc.books._words import DIRECTIONS, KINDS, KNOCKS, SIDES, STYLES, is_nothing, letters
from jaxmc.core._errors import InputError

NOTE = "note"
_BY_CELLS = {"kind": KINDS, "side": SIDES, "style": STYLES, "barrier_type": KNOCKS, "barrier_side": DIRECTIONS}
_COULD_BE = {
    "": tuple(_BY_CELLS),
    "side": ("kind", "barrier_side"),
    "quantity": ("side",),
    "barrier": ("barrier_type",),
    "barrier_type": ("barrier_side",),
}
_TELLING = {
    "quantity": "notional nominal amount volume shares face quantity lots",
    "multiplier": "multiplier gearing leverage participation",
    "dividend_yield": "dividend yield borrow repo",
    "barrier": "barrier knock",
}
"""Words that suggest that a column of numbers changes the value, unless the book has the column that they stand by."""

_STANDS_IN = {"dividend_yield": ("dividends",), "barrier": ("lower", "upper")}
_BASIC_WORDS = {"style": ("european", "american", "touch"), "kind": ("call", "put", "c", "p", "")}

Choices = Mapping[str, str | Sequence[str]]


class Column(NamedTuple):
    place: int
    header: str
    unit: str = ""
    knock: str = ""


class Header(NamedTuple):
    """The `columns` that are read, by our names; and the places of the `extras` that are passed through, by theirs.
    Those that are `unknown` are neither read, nor plainly descriptive, nor called notes by the user."""

    columns: dict[str, Column]
    extras: dict[str, int]
    unknown: dict[int, str]


def names_currency(header: str) -> bool:
    return re.fullmatch("(payment|pay|settlement|trade|note)?(currency|ccy)", letters(header)) is not None


def _term_of_a_note(header: str, wanted: set[str]) -> Alias | None:
    if (name := note_column(header)) is None or name not in wanted:
        return None
    in_money = name in FRACTIONS and any(word.upper() in CURRENCIES or word in "$£¥€" for word in words_of(header))
    unit = split_header(re.sub(r"(?i)per\W?(annum|year)|yearly", "", header))[1] if column_name(header) != name else ""
    return Alias(name, "money" if in_money else unit)


def chosen_headers(choices: Choices | None) -> dict[str, str]:
    """By the letters of each header that the user has named, our name for it."""
    if not isinstance(choices, Mapping | None):
        raise InputError(f"columns is {choices!r}; give a dict from our names to the file's, such as {{'strike': 'K'}}")
    chosen = dict[str, str]()
    for ours, theirs in (choices or {}).items():
        headers: list[Any] = list(theirs) if isinstance(theirs, list | tuple) else [theirs]
        if not all(isinstance(x, str) and letters(x) and letters(x) not in chosen for x in headers):
            raise InputError(f"--column gives {theirs!r} for {ours}; give a header of the file, and name each once")
        chosen |= dict.fromkeys(map(letters, headers), str(ours))
    return chosen


def chosen_aliases(choices: Choices | None, elsewhere: Collection[str] = ()) -> dict[str, Alias]:
    """The same, as columns of a book. Headers that were found `elsewhere` may be for a market's columns instead."""
    chosen = dict[str, Alias]()
    for header, ours in chosen_headers(choices).items():
        alias = Alias(NOTE) if ours == NOTE else alias_of(ours)
        if alias is None or column_name(ours) in NOTE_TERMS:
            alias = _term_of_a_note(ours, set(NOTE_TERMS))
        if alias is not None and alias.name:
            chosen[header] = alias
        elif header not in elsewhere:
            raise InputError(
                f"--column names {ours!r}; the columns are {', '.join((*KNOWN, *DESK, *NOTE_TERMS))} and {NOTE}"
            )
    return chosen


def _by_cells(alias: Alias, header: str, cells: set[str]) -> Alias | None:
    """A header such as Type or Side is what its cells are."""
    if alias.name not in _COULD_BE:
        return alias
    words = {letters(cell) for cell in cells}
    if alias.name in _BY_CELLS and words & _BY_CELLS[alias.name].keys():
        return alias
    for name in _COULD_BE[alias.name] if words else ():
        # One letter says too little to bring in a column that the book can do without.
        if words <= _BY_CELLS[name].keys() and (name in REQUIRED or alias.name or max(map(len, words)) > 1):
            return Alias(name)
    numeric = any(written(plain(cell)) for cell in cells)
    keeps = {"": False, "side": numeric or not cells or len(words_of(header)) > 1, "quantity": numeric or not cells}
    return alias if keeps.get(alias.name, True) else None


def _guessed(header: str, cells: set[str]) -> Alias | None:
    if [word for word in words_of(header) if word != "%"] == ["dividend"]:
        if any(":" in cell for cell in cells):
            return Alias("dividends")
        if "%" in header or all("%" in cell for cell in cells):
            return Alias("dividend_yield", "%" * ("%" in header))
    alias = alias_of(header)
    return None if alias is None else _by_cells(alias, header, cells)


def _unit_faults(columns: dict[str, Column]) -> list[str]:
    allowed = dict.fromkeys(FRACTIONS, ("%", "bp")) | dict.fromkeys(TIMES, ("years", "months", "weeks", "days"))
    return [
        f"column {column.header!r} looks like {name}, but in a unit that it cannot have; convert it, or if it needs no "
        f"converting give --column {f'{name}={column.header}'!r}"
        for name, column in columns.items()
        if column.unit not in ("", *allowed.get(name, ())) and name not in ("id", "underlying", *_BY_CELLS)
    ]


def _ignored_faults(others: dict[int, str], columns: dict[str, Column], cells: Callable[[int], set[str]]) -> list[str]:
    def are_amounts(texts: set[str]) -> bool:
        numbers = [written(plain(text)) for text in texts]
        return all(numbers) and any(number and number.digits.strip("0.,") for number in numbers)

    def suspected(place: int, header: str) -> str | None:
        words, texts = set(words_of(header)), cells(place)
        for name, telling in _TELLING.items():
            stated = columns.keys() & {name, *_STANDS_IN.get(name, ())}
            if words & set(telling.split()) and not stated and are_amounts(texts):
                return name
        sides = {SIDES.get(letters(text)) if len(text) > 1 else None for text in texts}
        if "side" in columns or "sell" not in sides or None in sides:
            return None
        held = cells(columns["quantity"].place) if "quantity" in columns else ()
        return None if any((number := written(plain(text))) and number.negative for text in held) else "side"

    return [
        f"column {header!r} could change the values, but is not known; "
        f"{'add a quantity in units of the underlying, ' * (name == 'quantity')}read it with --column "
        f"{f'{name}={header}'!r}, or leave it out with --column {f'{NOTE}={header}'!r}"
        for place, header in others.items()
        if (name := suspected(place, header))
    ]


def units_row(sheet: Sheet) -> Row | None:
    """The row under the header, if it holds nothing but units."""
    return sheet.rows[0] if sheet.rows and all(unit_in(cell) is not None for cell in sheet.rows[0].cells) else None


def with_units(columns: dict[str, Column], units: Row | None) -> dict[str, Column]:
    if units is None:
        return columns
    return {name: x._replace(unit=x.unit or unit_in(units.cell(x.place)) or "") for name, x in columns.items()}


def header_of(
    sheet: Sheet,
    units: Row | None,
    chosen: dict[str, Alias],
    has_market: bool,
    has_fixings: bool,
    notify: Callable[[str], None],
) -> Header:
    """The user's choices come first, then our own names, and then a desk's names for whatever is still missing."""
    headers = {place: str(header) for place, header in enumerate(sheet.header.cells) if header}
    if absent := chosen.keys() - set(map(letters, headers.values())):
        raise InputError(f"--column names {min(absent)!r}; the file has {', '.join(map(repr, headers.values()))}")

    def cells(place: int, rows: list[Row] = sheet.rows) -> set[str]:
        return {cell for row in rows if (cell := row.cell(place)) and not is_nothing(cell)}

    columns, faults, others = dict[str, Column](), [], dict(headers)

    def assign(found: dict[int, Alias | None]) -> None:
        settled = set(columns)
        for place, alias in found.items():
            if alias is None or alias.name in settled:
                continue
            if alias.name in columns and column_name(headers[place]) == column_name(columns[alias.name].header):
                faults.append(f"column {alias.name} appears more than once; keep one")
            elif alias.name in columns:
                first = columns[alias.name]
                differs = any(row.cell(place) != row.cell(first.place) for row in sheet.rows)
                if differs and alias.name not in ("id", "underlying") and cells(place):
                    both = f"columns {first.header!r} and {headers[place]!r} could both be {alias.name}"
                    faults.append(f"{both}; choose one, as in --column {f'{alias.name}={first.header}'!r}")
                continue
            elif alias.name != NOTE:
                columns[alias.name] = Column(place, headers[place], alias.unit, alias.knock)
            del others[place]

    assign({place: chosen.get(letters(header)) for place, header in others.items()})
    assign({place: Alias(name) for place, header in others.items() if (name := column_name(header)) in KNOWN})
    styled = [place for place, header in headers.items() if (alias := alias_of(header)) and alias.name in ("", "style")]
    styled = [columns["style"].place] if "style" in columns else styled
    styles = {STYLES.get(letters(cell)) for place in styled for cell in cells(place)} & BY_STYLE.keys()
    more = {name for style in styles for name in BY_STYLE[style or ""]} | set(SEVERAL * has_market)
    relative = has_market and {"basket", "initial"} <= set(map(note_column, others.values()))
    of_options = {"knocked_in", *["start"] * has_fixings, *("initial", "notional") * relative}
    assign({place: _term_of_a_note(header, more | of_options) for place, header in others.items()})
    # Not every style has a kind, a strike or a maturity, so a row that lacks one is left to say so itself.
    required = [name for name in REQUIRED if not (styles and name in ("kind", "strike", "maturity"))]
    required = [*(name for name in required if name not in FROM_MARKET), "underlying"] if has_market else required
    ours, own = {column.place for column in columns.values()}, all(name in columns for name in required)
    guesses = {place: _guessed(header, cells(place)) for place, header in others.items()}
    # In a book with our own names, only what changes the value is guessed at, and its text is still passed through.
    assign({place: None if own and x and x.name == "underlying" else x for place, x in guesses.items()})
    read = {column.place for column in columns.values()}
    extras: dict[str, int] = {}
    for place, header in headers.items():
        if place not in (ours if own else read):
            extras[f"{header} ({place + 1})" if header in extras else header] = place
    unknown = {place: header for place, header in others.items() if guesses.get(place) is None and cells(place)}
    words = ((name, cell) for name in _BASIC_WORDS if name in columns for cell in cells(columns[name].place))
    basic = all(letters(cell) in _BASIC_WORDS[name] for name, cell in words)
    columns = with_units(columns, units)
    faults += _unit_faults(columns)
    # A note's row refuses every column that it does not know itself.
    options = [row for row in sheet.rows if not any(STYLES.get(letters(row.cell(at))) in NOTE_STYLES for at in styled)]
    faults += misspellings(list(unknown.values()), list(columns), basic, more) or _ignored_faults(
        unknown, columns, lambda place: cells(place, options)
    )
    faults += [
        f"column {name} is missing; a book needs {', '.join(required)}. For another name, give --column {name}=NAME"
        + ". Or give --market" * (name in FROM_MARKET)
        for name in required
        if name not in columns
    ]
    if faults:
        raise InputError("\n".join(faults))
    if has_market and (unused := [name for name in FROM_MARKET if name in columns]):
        notify(f"the market takes the place of these columns, which are not read: {', '.join(unused)}")
    passed = [x for x, place in extras.items() if place not in read and not (has_market and names_currency(x))]
    _tell(columns, passed, notify)
    unread = {place: header for place, header in others.items() if not is_descriptive(header)}
    return Header(dict(sorted(columns.items(), key=lambda entry: entry[1].place)), extras, unread)


def _tell(columns: dict[str, Column], unused: list[str], notify: Callable[[str], None]) -> None:
    renamed = [
        f"{column.header!r} as {name}{f' in {column.unit}' * bool(column.unit)}"
        for name, column in sorted(columns.items(), key=lambda entry: entry[1].place)
        if column_name(column.header) != name or name in DESK or column.unit
    ]
    if renamed:
        notify(f"columns are read so: {', '.join(renamed)}")
    if unused:
        notify(f"these columns are passed through, and do not affect prices: {', '.join(map(repr, unused))}")
    if any({"notional", "nominal"} & set(words_of(header)) for header in unused):
        notify("positions go by the quantity, not by the notional")
