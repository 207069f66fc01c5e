"""Numbers as spreadsheets show them: with either decimal mark, thousands, brackets, currencies and percent signs."""

import functools
import re
import unicodedata
from collections.abc import Iterable
from typing import NamedTuple

from jaxmc.books._sheet import Stored
from jaxmc.core._errors import InputError

NUMBER = re.compile(r"([+-]?(?:[0-9]+(?:[.,][0-9]*)?|[.,][0-9]+))(?:e([+-]?[0-9]{1,4}))?", re.IGNORECASE)
_GROUPED = re.compile(r"[1-9][0-9]{0,2}(?:,[0-9]{2})*?([,.' ])[0-9]{3}(?:\1[0-9]{3})*(?:(?!\1)([.,])[0-9]+)?")
_CODES = "USD EUR GBP CHF JPY CAD AUD NZD HKD SGD CNY CNH INR KRW SEK NOK DKK PLN CZK HUF BRL MXN ZAR TRY kr zł"
CURRENCIES = frozenset(code for code in _CODES.split() if code.isupper())
_CURRENCY = rf"[A-Z]{{0,2}}[$£¥\u20a0-\u20c0]|{'|'.join(_CODES.split())}"
_SHOWN = re.compile(
    rf"(?P<open>\()? ?(?P<sign>[+-])? ?(?P<before>{_CURRENCY})? ?(?P<inner>[+(-])? ?(?P<digits>[0-9.,][0-9.,' ]*?"
    rf"(?:[eE][+-]?[0-9]{{1,4}})?) ?(?P<unit>%|[bB][pP][sS]?)? ?(?P<close>[)-])? ?(?P<after>{_CURRENCY})?(?P<last>\))?"
)
_SYMBOLS = {"EUR": "€", "GBP": "£", "JPY": "¥", "CNY": "¥", "INR": "₹", "KRW": "₩"}
_FULL_WIDTH = {code + 0xFEE0: code for code in range(0x21, 0x7F)}
_PLAIN = _FULL_WIDTH | {0x2212: ord("-"), 0x2013: ord("-"), 0x2019: ord("'")}


class Written(NamedTuple):
    """A number's parts. `shift` is the power of ten that its percent sign or its basis points stand for."""

    negative: bool
    digits: str
    shift: int
    currency: str


def plain(text: str) -> str:
    """With one kind of space, minus sign and width. Unicode's own normal form would turn 10² into 102."""
    if text.isascii():
        return text
    return "".join(" " if unicodedata.category(x) == "Zs" else x for x in text).translate(_PLAIN)


@functools.lru_cache(4096)
def written(text: str) -> Written | None:
    if len(text) > 400 or not (match := _SHOWN.fullmatch(text)):
        return None
    marks = "".join(match[part] or "" for part in ("open", "sign", "inner", "close", "last"))
    digits, currency = match["digits"].rstrip(), match["before"] or match["after"] or ""
    if marks not in ("", "+", "-", "()") or not (NUMBER.fullmatch(digits) or _GROUPED.fullmatch(digits)):
        return None
    shift = 0 if not match["unit"] else -2 if match["unit"] == "%" else -4
    currency = "$" if currency.endswith("$") or currency in ("USD", "CAD", "AUD", "NZD", "HKD", "SGD") else currency
    return Written(marks in ("-", "()"), digits, shift, _SYMBOLS.get(currency, currency))


def _roles(digits: str) -> tuple[str, str] | None:
    """The decimal mark and the thousands separator, each possibly empty; `None` if one mark could be either."""
    if not (grouped := _GROUPED.fullmatch(digits)):
        return next((mark for mark in ".," if mark in digits), ""), ""
    if grouped[1] in "' " or grouped[2] or len(re.findall("[.,]", digits)) > 1:
        return grouped[2] or "", grouped[1]
    return None


class Marks(NamedTuple):
    """The marks that some cells leave in no doubt as `decimal` ones, and as separators of `thousands`."""

    decimal: frozenset[str] = frozenset()
    thousands: frozenset[str] = frozenset()

    @staticmethod
    def among(texts: Iterable[str]) -> "Marks":
        numbers = (written(plain(text)) for text in texts if not isinstance(text, Stored))
        roles = {_roles(number.digits) for number in numbers if number is not None}
        return Marks(*(frozenset(role[k] for role in roles if role and role[k] in (".", ",")) for k in (0, 1)))

    def joined(self, other: "Marks") -> "Marks":
        return Marks(self.decimal | other.decimal, self.thousands | other.thousands)

    def decimal_mark(self) -> str | None:
        """The one that all these cells agree on."""
        marks = self.decimal | {"." if mark == "," else "," for mark in self.thousands}
        return next(iter(marks)) if len(marks) == 1 else None


class Habits(NamedTuple):
    """The marks of a `column` and of its whole `book`, whether the book shows other `continental` habits, and whether
    it is parted by `commas`, as only a program with decimal points would do."""

    column: Marks
    book: Marks
    continental: bool
    commas: bool

    def is_decimal(self, mark: str, digits: str) -> bool | None:
        """What the mark means in a number such as 1,500 or 18.000; `None` if nothing settles it."""
        if settled := self.column.decimal_mark():
            return mark == settled
        agreed = self.book.decimal_mark()
        # Decimal points are typed into any book, so they alone say nothing of a comma in another column.
        if agreed and (mark == "." or agreed == "," or self.book.thousands):
            return mark == agreed
        doubtful = self.continental or self.book != Marks() or (digits.endswith("00") and not self.commas)
        return True if mark == "." and not doubtful else None


def value_of(number: Written, decimal: bool | None, shift: int) -> float:
    """`decimal` says what a mark that could be either means."""
    digits, roles = number.digits, _roles(number.digits)
    if roles is None:
        mark = digits[-4]
        if decimal is None:
            whole = digits.replace(mark, "")
            raise InputError(f"{digits!r} may hold a thousands separator; write {whole} or {digits}0")
        roles = (mark, "") if decimal else ("", mark)
    mantissa, _, exponent = digits.replace(roles[1], "").replace(",", ".").lower().partition("e")
    return float(f"{'-' * number.negative}{mantissa}e{int(exponent or 0) + shift}")
