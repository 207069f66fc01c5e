"""What a desk's own header means: which column, and in what unit."""

import functools
import re
import unicodedata
from typing import NamedTuple

from jaxmc.books._columns import KNOWN, column_name

_SHORT = {
    "dividend": "div divs dvd divd divi dividends",
    "yield": "yld",
    "price": "px prc",
    "volatility": "vol vols vola",
    "implied": "imp impl",
    "quantity": "qty",
    "number": "no num nbr nr",
    "reference": "ref",
    "expiry": "exp expiration expires expire",
    "maturity": "mat matures",
    "date": "dt",
    "underlying": "und undl ul underlier underlyer",
    "level": "lvl",
    "multiplier": "mult",
    "strike": "strk",
    "barrier": "barr",
    "interest": "int",
    "position": "pos",
}
_LONG = {short: word for word, shorts in _SHORT.items() for short in shorts.split()} | {"ko": "knock out"}
_LONG |= {"ki": "knock in", "knockout": "knock out", "knockin": "knock in", "riskfree": "risk free"}
_FILLERS = {"of", "the", "or", "to", "option", "opt", "annual", "annualised", "annualized", "continuous", "pa"}
_UNITS = {
    "%": "% pct percent percentage",
    "bp": "bp bps",
    "years": "years year yrs yr y",
    "months": "months mths m",
    "weeks": "weeks wks w",
    "days": "days d",
}
_UNIT_OF = {spelling: unit for unit, spellings in _UNITS.items() for spelling in spellings.split()}
_COUNTS = ("units", "contracts", "lots", "shares", "date", "text")
_HARMLESS = re.compile(
    r"[$£¥€]|usd|eur|gbp|chf|jpy|cad|aud|hkd|ccy|decimal|abs|p|a|[dmy]{2,}|c|e|b|s|l|call|put|buy|sell"
    r"|act|actual|365f?|fixed"
)

_PATTERNS = {
    # For each column: words of which a header needs one, words that it may have beside them, and whole phrases.
    "id": (
        "id identifier reference ticket trade deal",
        "position contract number name code booking",
        "contract number, position number",
    ),
    "style": ("style exercise", "type", "european american, american european"),
    "kind": ("", "", "call put, put call, cp, pc, c p, p c, call put flag, put call flag, cp flag, right, payoff"),
    "strike": ("strike k", "price level rate", "exercise price"),
    "maturity": ("maturity expiry tenor term ttm tte dte t", "date time final until", "end date"),
    "spot": (
        "spot s s0",
        "price level rate underlying reference current last stock",
        "underlying price, underlying level, underlying last, underlying last price, stock price, share price, "
        "asset price, index level",
    ),
    "rate": ("rate r rf rfr ir", "risk free interest discount zero domestic", "risk free, interest"),
    "vol": ("volatility iv ivol sigma", "implied mid flat market", ""),
    "dividend_yield": ("yield q", "dividend", "dividend rate, foreign rate, foreign interest rate"),
    "dividends": ("", "", "cash dividend, discrete dividend, dividend schedule"),
    "multiplier": (
        "multiplier",
        "contract price lot",
        "contract size, lot size, point value, shares per contract, units per contract, contract multiple, "
        "contract unit, multiple",
    ),
    "quantity": (
        "quantity contracts lots units position size",
        "number net trade open signed held",
        "number options, options held, holding",
    ),
    "side": (
        "side direction",
        "trade position",
        "buy sell, b s, bs, long short, l s, ls, bought sold, buy sell flag, buy sell indicator",
    ),
    "lower": ("lower", "barrier level", "low barrier, down barrier, barrier down"),
    "upper": ("upper", "barrier level", "high barrier, up barrier, barrier up"),
    "barrier": ("barrier knock", "level price trigger in out", "trigger level"),
    "barrier_type": ("", "", "barrier type, barrier style, barrier kind, knock type, in out, knock in knock out"),
    "barrier_side": ("", "", "barrier direction, barrier side, up down"),
    "rebate": ("rebate", "amount cash barrier", ""),
    "underlying": ("underlying ticker", "name symbol asset code", "symbol, stock, asset"),
    "": ("", "", "type, product, product type, instrument type, contract type, trade type, payoff type, action"),
}
"""A header of the last kind could be any of several columns, so its cells decide."""

DESK = ("side", "multiplier", "barrier", "barrier_type", "barrier_side")


class Alias(NamedTuple):
    """`name` is empty if the cells must decide. `unit` is one of `_UNITS`, or what stood in brackets if that is none.
    `knock` is what a header such as "Knock-out level" says."""

    name: str
    unit: str = ""
    knock: str = ""


def words_of(header: str) -> list[str]:
    text = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", unicodedata.normalize("NFKC", header[:200]))
    text = re.sub(r"\bp\.? ?a\b\.?", " ", text.replace("#", " number ").replace("σ", "sigma").casefold())
    return " ".join(_LONG.get(word, word) for word in re.findall(r"[^\W_]+|[%$£¥€]", text)).split()


def unit_in(cell: str) -> str | None:
    """The unit that a cell under a header names: empty for one that changes nothing, and `None` if it is no unit."""
    word = "".join(words_of(cell))
    return _UNIT_OF.get(word) or ("" if not word or word in _COUNTS or _HARMLESS.fullmatch(word) else None)


_BY_LETTERS = {
    "".join(words): name
    for name, (needed, allowed, phrases) in reversed(_PATTERNS.items())
    for words in (
        *(phrase.split() for phrase in phrases.split(",") if phrase),
        *(
            (one, other)[::way]
            for one in needed.split()
            for other in f"{needed} {allowed}".split()
            for way in (1, -1)
            if one[3:]
        ),
    )
}


def _name_for(words: list[str]) -> str | None:
    joined, given = "".join(words), set(words)
    if (exact := column_name(joined)) in KNOWN and exact != "knock":
        return exact
    for name, (needed, allowed, phrases) in _PATTERNS.items():
        fits = given & set(needed.split()) and given <= {*needed.split(), *allowed.split()}
        if " ".join(words) in phrases.split(", ") or (fits and "".join(words) not in _BY_LETTERS):
            return name
    return "knock" if exact == "knock" else _BY_LETTERS.get(joined.replace("vol", "volatility", joined.endswith("vol")))


def _parts(header: str) -> tuple[list[str], list[str], list[str], str]:
    """Its words, the units among them, and the words and the text in its brackets."""
    aside = " ".join(re.findall(r"[(\[](.*?)[)\]]", header[:200]))
    words = [word for word in words_of(re.sub(r"[(\[].*?[)\]]", " ", header[:200])) if word not in _FILLERS]
    extra = [word for word in words_of(aside) if word not in (*_FILLERS, "in") and not _HARMLESS.fullmatch(word)]
    units = [_UNIT_OF[word] for word in words if word in _UNIT_OF and (word[1:] or word == "%")]
    words = [word for word in words if not (word in _UNIT_OF and (word[1:] or word == "%")) and word not in "$£¥€"]
    return words[:-1] if units and words[-1:] == ["in"] else words, units, extra, aside


def split_header(header: str) -> tuple[list[str], str]:
    """Its words and its unit, as an `Alias` has it. A header that is all in brackets has none."""
    words, units, extra, aside = _parts(header)
    if not words and not units and aside:
        return split_header(aside)
    return words, next(iter([*units, *(_UNIT_OF.get(word, aside) for word in extra)]), "")


@functools.lru_cache(4096)
def alias_of(header: str) -> Alias | None:
    if (exact := column_name(header)) in (*KNOWN, *DESK):
        return Alias(exact)
    words, units, extra, aside = _parts(header)
    name = _name_for(words) if words else "maturity" if units and units[0] not in ("%", "bp") else None
    if name is None:
        return None
    units += [_UNIT_OF.get(word, aside) for word in extra if word in _UNIT_OF or _name_for([*words, word]) != name]
    knocks = [word for word in words if word in ("in", "out") and name == "barrier"]
    return Alias(name, next(iter(units), "days" * (words == ["dte"])), next(iter(knocks), ""))


_DESCRIPTIVE = {
    # Words of which a header needs one, and words that it may have beside them.
    "name id identifier isin cusip sedol figi ric bloomberg bbg ticker symbol code reference description label comment "
    "comments note notes remark remarks memo tag source exchange venue sector industry country region status book desk "
    "trader counterparty client customer account portfolio strategy issuer broker entity owner unnamed row": "trade "
    "contract product instrument security company long short full internal external booking underlying series number "
    "type index 0 1",
    "volume oi open turnover size change chg chng high low net count trades timestamp updated itm delta gamma vega "
    "theta rho vanna volga greeks pv npv mtm pnl theo theoretical intrinsic extrinsic multiplier": "bid ask calls puts "
    "ce pe total interest percent % in last price value trade contract lot issue 1",
}
_DESCRIPTIONS = re.compile(
    r"(last)?(trade|quote|update|snapshot|booking)d?(date|time|datetime)|inmoney|(bid|ask)quantity|calls|puts|type|"
    r"(record|declaration|declared|announcement)date|prev(ious)?(day)?close|product|instrument|index"
)


def is_descriptive(header: str) -> bool:
    """Whether it plainly names no term, but such as a name, an id, a volume or a vendor's Greek."""
    words = [word for word in words_of(header) if word not in _FILLERS and not _HARMLESS.fullmatch(word)]
    vocabularies = ((set(needed.split()), set(beside.split())) for needed, beside in _DESCRIPTIVE.items())
    fits = [bool(needed & set(words)) and set(words) <= needed | beside for needed, beside in vocabularies]
    # Only a figure of the market is said of calls alone; "issuer call" is a term.
    named = fits[0] and not {"call", "put"} & set(words_of(header))
    return named or fits[1] or bool(_DESCRIPTIONS.fullmatch("".join(words).removesuffix("1")))
