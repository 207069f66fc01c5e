"""Which column each header of a market's table is. One that is filled and not understood is refused."""

import difflib
import re
from collections.abc import Mapping
from typing import NamedTuple

from jaxmc.books._aliases import Alias, alias_of, is_descriptive, split_header
from jaxmc.books._header import NOTE, Choices, Column, chosen_headers
from jaxmc.books._sheet import Sheet
from jaxmc.books._words import KINDS, LINEAR, STYLES, is_nothing, letters
from jaxmc.core._errors import InputError

HESTON = ("v0", "kappa", "theta", "vol_of_vol", "rho")
JUMPS = ("jump_rate", "jump_mean", "jump_vol")
SCHEDULES = ("dividends", "proportional_dividends")
AXES = ("strike", "moneyness", "forward_moneyness", "log_moneyness", "delta")
VOLS, PRICES = ("vol", "bid_vol", "ask_vol"), ("bid", "ask", "mid", "last")

LISTED_OPTION = re.compile(r"(?:O:)?([A-Z][A-Z0-9.]*?) *(\d\d)(\d\d)(\d\d)([CP])(\d{8})")
"""The symbol of the Options Clearing Corporation: root, year, month, day, kind, and the strike in thousandths."""

_SPELLINGS = {
    "underlying": "name first underlying1 asset1 root underlyingsymbol actsymbol pair currencypair",
    "other": "second underlying2 asset2",
    "correlation": "corr",
    "maturity": "term tenor tenors maturities expiries pillar exdate exdividenddate dividenddate expirydate",
    "as_of": "asofdate quotedate valuationdate curvedate tradedate datadate snapshotdate fixingdate",
    "fixing": "fixings fixingprice fixinglevel fixingvalue",
    "holiday": "holidays holidaydate",
    "spot": "",
    "underlying_price": "underlyinglast underlyinglastprice stockprice indexprice",
    "currency": "ccy curr",
    "rate": "zero zerorate zeroyield zerocoupon zerocouponrate spotrate",
    "discount": "discountfactor df zeroprice",
    "par_yield": "par parrate",
    "dividend_yield": "",
    "borrow": "repo borrowcost borrowrate borrowfee reporate stockborrow lendingfee",
    "forward": "fwd forwardprice forwardlevel fwdprice outright",
    "amount": "cash dividend dividendamount cashamount cashdividend grossamount dividendpershare dps grossdividend",
    "strike": "k strikes",
    "moneyness": "ks spotmoneyness relativestrike strikespot",
    "forward_moneyness": "kf fwdmoneyness strikeforward",
    "log_moneyness": "",
    "delta": "",
    "kind": "cpflag putcall callput",
    "style": "",
    "vol": "iv volatility midvolatility midiv markiv ivmid impliedvolatilitymid midimpliedvolatility ivmean",
    "bid_vol": "bidvolatility bidiv ivbid volatilitybid bidimpliedvolatility impliedvolatilitybid",
    "ask_vol": "askvolatility askiv ivask volatilityask askimpliedvolatility impliedvolatilityask",
    "bid": "bidprice bestbid pricebid",
    "ask": "askprice offer offerprice bestask bestoffer priceask",
    "mid": "midprice mark markprice price premium settle settlement settlementprice settleprice level",
    "last": "lastprice lastsale close closeprice ltp pricelast lasttradeprice",
    "vol_of_vol": "volatilityvolatility volvol xi",
    **dict.fromkeys(("v0", "kappa", "theta", "rho", "mixing", *JUMPS, *SCHEDULES), ""),
}
NAMES = tuple(_SPELLINGS)
_BY_LETTERS = {x: name for name, others in _SPELLINGS.items() for x in (letters(name), *others.split())}
_LOOSE_TIMES = ("date", "time", "t")
"""These are the maturity only if nothing else is."""

_SIDES = {**dict.fromkeys(("call", "calls", "c", "ce"), 1), **dict.fromkeys(("put", "puts", "p", "pe"), -1)}
_COMPOUNDING = re.compile(
    r"\b(continuous|cont|annual|semi[- ]?annual|semi|quarter|month|simple)(?:ly)?\b(?:\W*comp\w*)?", re.IGNORECASE
)
_PERIODS = {"annual": 1.0, "semi": 2.0, "quarter": 4.0, "month": 12.0, "simple": 0.0}


class Headers(NamedTuple):
    """The `columns` by our names; those that are for the calls or the puts of a row alone, in `sides`; and the headers
    of those that are `unread`. `periods` is how often a year the rate compounds, if not continuously."""

    columns: dict[str, Column]
    sides: dict[int, dict[str, Column]]
    unread: list[str]
    periods: float | None

    def names(self) -> set[str]:
        return {*self.columns, *(name for side in self.sides.values() for name in side)}


def _periods(header: str) -> tuple[str, float | None]:
    """The header without its compounding, and that. Outside brackets, "annual" alone only says that it is a year's."""
    if (said := _COMPOUNDING.search(header)) is None:
        return header, None
    word, before = said[1].lower(), header[: said.start()]
    if word == "annual" and "comp" not in said[0].lower() and not re.search(r"[(\[,]", before):
        return header, None
    return before + header[said.end() :], _PERIODS.get("semi" if word.startswith("semi") else word)


def market_alias(header: str) -> Alias | None:
    """Its `knock` is "call" or "put" for a column of one side."""
    if (name := _BY_LETTERS.get(letters(header[:200]))) is not None:
        return Alias(name)
    header = re.sub(r"(?<=[A-Za-z])\.1$", "", header[:200])
    for text in dict.fromkeys((header, _periods(header)[0])[::-1]):
        words, unit = split_header(text)
        sides, rest = [x for x in words if x in _SIDES], "".join(x for x in words if x not in _SIDES)
        if len(sides) == 1 and _BY_LETTERS.get(rest.replace("implied", "")) in (*VOLS, *PRICES):
            return Alias(_BY_LETTERS[rest.replace("implied", "")], unit, "call" if _SIDES[sides[0]] > 0 else "put")
        found = alias_of(text) if text else None
        name = _BY_LETTERS.get("".join(words)) or ("maturity" if "".join(words) in _LOOSE_TIMES else None)
        name = name or (found.name if found and found.name in (*NAMES, "") else None)
        if name is not None and (text == header or name == "rate"):
            return Alias(name, found.unit if found and found.name == name else unit)
    return None


def chosen_for_markets(choices: Choices | None) -> dict[str, Alias]:
    """By the letters of each header that the user has named for a column that a market can have."""
    found = {
        header: Alias(NOTE) if ours == NOTE else market_alias(ours) for header, ours in chosen_headers(choices).items()
    }
    return {header: alias for header, alias in found.items() if alias is not None and alias.name}


def _by_cells(alias: Alias | None, cells: set[str]) -> Alias | None:
    """A symbol may be an option's own, and a Type may hold kinds or styles."""
    words = {letters(cell) for cell in cells}
    if sum(bool(LISTED_OPTION.fullmatch(cell)) for cell in cells) > len(cells) / 2:
        return Alias("symbol")
    if alias is not None and alias.name not in ("", "kind", "style"):
        return alias
    if words & {*KINDS, "ce", "pe"} and (alias is not None or words <= KINDS.keys()):
        return Alias("kind")
    return Alias("style") if alias is not None and {STYLES.get(word) for word in words} - {None, *LINEAR} else None


def _preference(column: Column, name: str, undated: bool) -> tuple[int, ...]:
    """Of several columns that could be `name`, the least is."""
    spelt = letters(column.header)
    if name == "maturity":
        counts = bool(column.unit) or spelt in ("ttm", "tte", "tenor", "term", "t")
        return spelt in _LOOSE_TIMES[:2], counts != undated, not column.unit
    return (spelt != name, spelt == "name") if name == "underlying" else (0,)


def _the_one(name: str, found: list[Column], undated: bool) -> Column:
    first, *others = sorted(found, key=lambda column: _preference(column, name, undated))
    alike = [x for x in others if _preference(x, name, undated) == _preference(first, name, undated)]
    if alike and name not in ("underlying", "symbol", "underlying_price", "last"):
        choose = f"leave one out, as in --column {f'{NOTE}={alike[0].header}'!r}"
        raise InputError(f"both {first.header!r} and {alike[0].header!r} could be {name}; {choose}")
    return first


def _sides(found: dict[str, list[Column]]) -> dict[int, dict[str, Column]]:
    """Takes the columns of one side out of `found`. Without a word for it, calls lie to the left of the strike."""
    sides, strike = dict[int, dict[str, Column]](), found.get("strike", [Column(0, "")])[0].place
    twice = any(len(own := found.get(name, [])) == 2 and own[0].place < strike < own[1].place for name in VOLS + PRICES)
    for name in [name for name in found if name in VOLS + PRICES]:
        for column in [x for x in found[name] if x.knock or twice]:
            sign = _SIDES[column.knock] if column.knock else 1 if column.place < strike else -1
            if sides.setdefault(sign, {}).setdefault(name, column) is column:
                found[name].remove(column)
    return sides


def _in_context(found: dict[str, list[Column]]) -> list[Column]:
    """Renames what means another thing in this kind of table, and takes out what only describes its rows."""
    quotes = bool(found.keys() & {*AXES, "symbol"}) and bool(found.keys() & {*VOLS, *PRICES})
    dated = quotes or found.keys() & {"amount", "rate", "discount", "par_yield", "forward", "vol", "borrow"}
    times = found.get("maturity", [])
    loose = [x for x in times if letters(x.header) == "date" and (len(times) > 1 or not dated or "spot" in found)]
    if loose and not (quotes and len(times) == 1):
        found.setdefault("as_of", []).extend(loose[: "amount" not in found])
        found["maturity"] = [x for x in times if x not in loose]
    if quotes:
        axis = "strike" if "symbol" in found else next(name for name in AXES if name in found)
        return [x for name in (*AXES, "theta", "rho") if name != axis for x in found.pop(name, [])]
    for name in ("underlying_price", "mid", "last"):
        if "spot" not in found and name in found and not (name == "mid" and found.get("maturity")):
            found["spot"] = found.pop(name)
    return [x for name in ("bid", "ask", "mid", "last") if "spot" in found for x in found.pop(name, [])]


def _unknown(header: str, found: Mapping[str, object]) -> str:
    close = [_BY_LETTERS[x] for x in difflib.get_close_matches(letters(header), list(_BY_LETTERS), 1, 0.8)]
    hint = f"did you mean {close[0]}? If not" if close and close[0] not in found else "if it does not"
    return (
        f"column {header!r} is not known, and could change the values; {hint}, give --column {f'{NOTE}={header}'!r}, "
        "and else --column OURS=THEIRS"
    )


def headers_of(sheet: Sheet, chosen: dict[str, Alias], undated: bool) -> tuple[Headers, list[str]]:
    """And a complaint about each column that may matter, but is not known. Empty columns count for nothing."""
    found, unread, unknown = dict[str, list[Column]](), list[str](), list[str]()
    for place, header in enumerate(map(str, sheet.header.cells)):
        cells = {cell for row in sheet.rows if (cell := row.cell(place)) and not is_nothing(cell)} - {header}
        if not header or not cells:
            continue
        alias = chosen.get(letters(header)) or _by_cells(market_alias(header), cells)
        if alias is not None and alias.name == "strike" and (alias.unit == "%" or all("%" in x for x in cells)):
            alias = alias._replace(name="moneyness")
        if alias is None or alias.name == NOTE:
            (unread if alias is not None or is_descriptive(header) else unknown).append(header)
        else:
            found.setdefault(alias.name, []).append(Column(place, header, alias.unit, alias.knock))
    unread += [column.header for column in _in_context(found)]
    sides = _sides(found)
    columns = {name: _the_one(name, own, undated) for name, own in found.items() if own}
    unread += [x.header for name, own in found.items() for x in own if x is not columns[name]]
    periods = _periods(columns["rate"].header)[1] if "rate" in columns else None
    return Headers(columns, sides, unread, periods), [_unknown(header, columns) for header in unknown]
