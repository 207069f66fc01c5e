"""The columns of a book, and what to make of any others."""

import difflib
import re
import unicodedata

from jaxmc._errors import InputError

REQUIRED = ("id", "style", "kind", "strike", "maturity", "spot", "rate", "vol")
BASIC = (*REQUIRED, "dividend_yield", "lower", "upper", "knock", "rebate")
RECOVERY = ("share_at_hit", "floor_at_hit", "share_at_end", "floor_at_end")
TERMS = (
    *("power", "digital_cash", "exercise_dates", "exercise_start", "fixings", "past_fixings", "past_extreme"),
    *("watch_dates", "window_start", "window_end", "pay_at", *RECOVERY),
)
KNOWN = (*BASIC, *TERMS, "dividends", "quantity", "underlying")

_BY_LETTERS = {name.replace("_", ""): name for name in KNOWN} | {"qty": "quantity"}
_SYNONYMS = {
    **dict.fromkeys(("div", "div_yield", "yield", "q"), "dividend_yield"),
    "barrier": "lower or upper",
    "dividend": "dividend_yield or dividends",
    "lower_barrier": "lower",
    "upper_barrier": "upper",
    "volatility": "vol",
}
_EVERYDAY_SYNONYMS = {
    **dict.fromkeys(("cash", "payout"), "digital_cash"),
    **dict.fromkeys(("monitoring", "monitoring_dates", "barrier_dates"), "watch_dates"),
    **dict.fromkeys(("divs", "cash_dividends"), "dividends"),
    "average": "the style 'geometric asian'",
    "dates": "exercise_dates, fixings or watch_dates",
    "exponent": "power",
    "fixing_dates": "fixings",
    "past": "past_fixings or past_extreme",
    "pay": "pay_at",
    "start": "exercise_start or window_start",
    "window": "window_start and window_end",
}
"""A book with only the basic columns, styles and kinds may use these names for notes of its own."""


def column_name(header: str) -> str:
    name = re.sub(r"[\s_-]+", "_", unicodedata.normalize("NFKC", header[:200]).strip().lower())
    return _BY_LETTERS.get(name.replace("_", ""), name)


def _is_typo(name: str, known: str) -> bool:
    """Whether one letter is added, dropped, changed or swapped with the next."""
    same = next((i for i, pair in enumerate(zip(name, known, strict=False)) if pair[0] != pair[1]), len(known))
    one, other = name[same:], known[same:]
    return one[1:] in (other, other[1:]) or one == other[1:] or (one[1::-1], one[2:]) == (other[:2], other[2:])


def _meant(name: str, names: list[str], basic: bool) -> str | None:
    unused = [known for known in KNOWN if known not in names]
    bare = re.sub(r"[(\[].*?[)\]]|[\W_]", "", name)
    close = [known for known in unused if known == _BY_LETTERS.get(bare) or (len(known) > 2 and _is_typo(name, known))]
    close += difflib.get_close_matches(name, [known for known in unused if known in BASIC and len(known) > 5], 1, 0.75)
    close += difflib.get_close_matches(name, unused, 1, 0.87)
    return _SYNONYMS.get(name) or (None if basic else _EVERYDAY_SYNONYMS.get(name)) or next(iter(close), None)


def check_header(names: list[str], basic_rows: bool) -> None:
    """`basic_rows` says that every row is a plain European or American call or put, or a touch."""
    basic = basic_rows and not any(name in (*TERMS, "dividends") for name in names)
    faults = [f"column {name} appears {names.count(name)} times; keep one" for name in KNOWN if names.count(name) > 1]
    faults += [
        f"column {name!r} is not known, and ignoring it could change prices; did you mean {meant}? If not, rename it"
        for name in names
        if name and name not in KNOWN and (meant := _meant(name, names, basic))
    ]
    faults += [f"column {x} is missing; a book needs {', '.join(REQUIRED)}" for x in REQUIRED if x not in names]
    if faults:
        raise InputError("\n".join(faults))
