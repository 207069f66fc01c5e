"""The words that cells may hold, as desks spell them."""

import functools
import re
import unicodedata
from collections.abc import Sequence


@functools.lru_cache(4096)
def letters(text: str) -> str:
    return re.sub(r"[\s_&./-]+", "", unicodedata.normalize("NFKC", text).lower())


@functools.lru_cache(4096)
def key_of(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split()).rstrip(".")


def listed(noun: str, numbers: Sequence[int]) -> str:
    more = f" and {len(numbers) - 5:,} more" if len(numbers) > 5 else ""
    return f"{noun}{'s' * (len(numbers) > 1)} {', '.join(map(str, numbers[:5]))}{more}"


def _spelt(spellings: dict[str, str]) -> dict[str, str]:
    return {letters(each): word for word, others in spellings.items() for each in (word, *others.split())}


STYLES = _spelt(
    {
        "european": "e eu eur euro",
        "american": "a am amer",
        "bermudan": "berm bermuda",
        "asian": "arithmetic-asian",
        "geometric asian": "",
        "lookback": "",
        "touch": "one-touch",
        "recovery": "",
        "autocallable": "autocall phoenix autocallable-note",
        "tarf": "target-redemption-forward",
        "forward start": "forward-starting",
        "cliquet": "ratchet",
        "floating asian": "average-strike average-strike-asian",
        "stock": "stocks share shares equity",
        "forward": "fwd",
        "future": "futures fut",
    }
)
LINEAR = ("stock", "forward", "future")
KINDS = _spelt(
    {
        "call": "c calls call-option",
        "put": "p puts put-option",
        "digital call": "binary-call",
        "digital put": "binary-put",
        "power call": "",
        "power put": "",
    }
)
SIDES = _spelt(
    {
        "buy": "b bought bot long l purchase bto btc buy-to-open buy-to-close",
        "sell": "s sold sld short sale write written sto stc sell-to-open sell-to-close sell-short short-sell",
    }
)
DIRECTIONS = _spelt({"down": "d lower below", "up": "u upper above"})
KNOCKS = _spelt(
    {"in": "ki knock-in", "out": "ko knock-out"}
    | {
        f"{way} {knock}": f"{way}-and-{knock} {way[0]}{knock[0]} {way[0]}a{knock[0]} {way[0]}k{knock[0]} "
        f"{way}-k{knock[0]} {way}-knock-{knock} knock-{knock}-{way} k{knock[0]}-{way}"
        for way in ("down", "up")
        for knock in ("in", "out")
    }
)
PAYMENTS = _spelt({"hit": "at-hit", "maturity": "at-maturity expiry at-expiry"})

ANSWERS = _spelt({"yes": "y true 1 x", "no": "n false 0"})
WATCHES = _spelt(
    {"maturity": "at-maturity expiry european", "dates": "observation-dates", "continuous": "american"}
    | {"daily": "daily-close daily-closes"}
)
FINALS = _spelt({"none": "nothing no-gain", "capped": "exact exact-gain", "full": "full-gain"})
MEASURES = _spelt({"worst": "worst-of min", "best": "best-of max", "any": "each", "basket": ""})

_NOTHING = re.compile(r"\W?\s*[-\u2010-\u2015\u2212]{1,3}\s*\W?|n/?a|n\.a\.|none|null", re.IGNORECASE)


@functools.lru_cache(4096)
def is_nothing(text: str) -> bool:
    """Whether a cell says that it is empty, with a dash or a word."""
    return len(text) < 12 and _NOTHING.fullmatch(text) is not None
