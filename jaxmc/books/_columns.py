"""The columns of a book, and the misspellings of them that must not pass as notes."""

import difflib
import re
import unicodedata

from jaxmc.books._words import LINEAR

REQUIRED = ("id", "style", "kind", "strike", "maturity", "spot", "rate", "vol")
BASIC = (*REQUIRED, "dividend_yield", "lower", "upper", "knock", "rebate")
RECOVERY = ("share_at_hit", "floor_at_hit", "share_at_end", "floor_at_end")
TERMS = (
    *("power", "digital_cash", "exercise_dates", "exercise_start", "fixings", "past_fixings", "past_extreme"),
    *("watch_dates", "window_start", "window_end", "pay_at", *RECOVERY),
)
KNOWN = (*BASIC, *TERMS, "dividends", "quantity", "underlying")

LIMITS = ("local_floor", "local_cap", "global_floor", "global_cap")
NOTE_SHARES = ("step_down", "participation", "cap", "bonus", "funding_spread")
BY_STYLE = {
    "autocallable": (
        *("observation_dates", "initial", "call_level", "coupon", "coupon_level", "memory", "knock_in", "watch"),
        *("notional", "issuer_call", "missed", "knocked_in", "start", "frequency", "first_call", "payment_dates"),
        *NOTE_SHARES,
    ),
    "tarf": ("target", "final", "leverage", "accrued", "start", "frequency"),
    "forward start": ("start",),
    "cliquet": ("observation_dates", *LIMITS, "notional", "start", "frequency"),
    **dict.fromkeys(("floating asian", *LINEAR), ()),
}
"""These columns are read only in a book that has their style, so that other books may use the names for notes."""

NOTE_STYLES = tuple(style for style, names in BY_STYLE.items() if names)

SEVERAL = ("basket", "barrier_on")
"""And these only with a market."""

NOTE_TERMS = tuple(dict.fromkeys((*(name for names in BY_STYLE.values() for name in names), *SEVERAL)))
FROM_MARKET = ("spot", "rate", "vol", "dividend_yield", "dividends")

WORDS = (
    *("id", "underlying", "style", "kind", "knock", "pay_at", "side", "barrier_type", "barrier_side"),
    *(
        "memory",
        "watch",
        "issuer_call",
        "knocked_in",
        "final",
        "barrier_on",
        "other",
        "currency",
        "symbol",
        "frequency",
    ),
)
FRACTIONS = (
    *("rate", "vol", "dividend_yield", "call_level", "coupon", "coupon_level", "knock_in", "missed", *LIMITS, "basket"),
    *NOTE_SHARES,
    *("correlation", "v0", "theta", "vol_of_vol", "rho", "mixing", "jump_mean", "jump_vol", "proportional_dividends"),
    *(
        "borrow",
        "par_yield",
        "bid_vol",
        "ask_vol",
        "vol_spread",
        "moneyness",
        "forward_moneyness",
        "log_moneyness",
        "delta",
    ),
)
MONEY = (
    *("strike", "spot", "lower", "upper", "barrier", "rebate", "digital_cash", "dividends"),
    *("past_fixings", "past_extreme", "floor_at_hit", "floor_at_end", "initial", "notional", "target", "amount"),
    *("accrued", "fixing", "forward", "bid", "ask", "mid", "last", "underlying_price"),
)
TIMES = (
    *("maturity", "exercise_dates", "exercise_start", "fixings", "watch_dates", "window_start", "window_end"),
    *("observation_dates", "start", "as_of", "first_call", "payment_dates", "holiday"),
)
LISTS = (
    *("exercise_dates", "fixings", "watch_dates", "past_fixings", "dividends", "proportional_dividends"),
    *("observation_dates", "initial", "call_level", "coupon", "coupon_level", "basket", "payment_dates"),
)

_NOTE_SPELLINGS = {
    "observation_dates": "dates observations obsdates calldates coupondates autocalldates resetdates",
    "initial": "initiallevel initiallevels initialspot initialfixing",
    "call_level": "autocalllevel autocallbarrier autocalltrigger callbarrier calltrigger",
    "coupon": "couponrate couponpa couponratepa annualcoupon yearlycoupon couponperannum couponperyear",
    "coupon_level": "couponbarrier coupontrigger",
    "knock_in": "knockinlevel knockinbarrier kilevel kibarrier protectionbarrier",
    "memory": "memorycoupon couponmemory",
    "notional": "nominal denomination",
    "issuer_call": "issuercallable",
    "missed": "missedcoupons",
    "start": "startdate forwardstart strikedate",
    "frequency": "observationfrequency couponfrequency freq",
    "first_call": "firstcalldate firstautocall firstautocalldate",
    "step_down": "autocallstepdown callstepdown",
    "payment_dates": "paydates couponpaymentdates settlementdates",
    "participation": "upsideparticipation participationrate",
    "cap": "upsidecap",
    "bonus": "bonuscoupon",
    "funding_spread": "funding",
    "basket": "weights basketweights",
}
_NOTE_BY_LETTERS = {
    spelling: name
    for name in NOTE_TERMS
    for spelling in (name.replace("_", ""), *_NOTE_SPELLINGS.get(name, "").split())
}

_BY_LETTERS = {name.replace("_", ""): name for name in KNOWN} | {"qty": "quantity"}
_SYNONYMS = dict.fromkeys(("div", "dividend"), "dividend_yield or dividends")
_EVERYDAY_SYNONYMS = {
    **dict.fromkeys(("cash", "payout"), "digital_cash"),
    **dict.fromkeys(("monitoring", "monitoring_dates", "barrier_dates"), "watch_dates"),
    "divs": "dividends",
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


def note_column(header: str) -> str | None:
    """Which of `NOTE_TERMS` a header names, whatever its unit."""
    return _NOTE_BY_LETTERS.get(re.sub(r"[(\[].*?[)\]]|[\W_]", "", column_name(header)))


def _is_typo(name: str, known: str) -> bool:
    """Whether one letter is added, dropped, changed or swapped with the next."""
    same = next((i for i, pair in enumerate(zip(name, known, strict=False)) if pair[0] != pair[1]), len(known))
    one, other = name[same:], known[same:]
    return one[1:] in (other, other[1:]) or one == other[1:] or (one[1::-1], one[2:]) == (other[:2], other[2:])


def _meant(name: str, names: list[str], basic: bool, more: set[str]) -> str | None:
    unused = [known for known in (*KNOWN, *sorted(more)) if known not in names]
    bare = re.sub(r"[(\[].*?[)\]]|[\W_]", "", name)
    close = [known for known in unused if known == _BY_LETTERS.get(bare) or (len(known) > 2 and _is_typo(name, known))]
    close += difflib.get_close_matches(name, [known for known in unused if known in BASIC and len(known) > 5], 1, 0.75)
    close += difflib.get_close_matches(name, unused, 1, 0.87)
    return _SYNONYMS.get(name) or (None if basic else _EVERYDAY_SYNONYMS.get(name)) or next(iter(close), None)


def misspellings(headers: list[str], names: list[str], basic_rows: bool, more: set[str]) -> list[str]:
    """Complaints about the unknown `headers` that look like a column which is not among `names`.

    `basic_rows` says that every row is a plain European or American call or put, or a touch. The book's styles have
    `more` columns than the usual ones.
    """
    basic = basic_rows and not any(name in (*TERMS, "dividends") for name in names)
    return [
        f"column {column_name(header)!r} is not known, and ignoring it could change prices; did you mean {meant}? "
        f"If not, give --column {f'note={header}'!r}"
        for header in headers
        if (meant := _meant(column_name(header), names, basic, more))
    ]
