"""From rows of text to contracts and models."""

import re
from collections.abc import Callable
from typing import Any, NamedTuple

from jaxmc._errors import InputError
from jaxmc._inputs import enforce
from jaxmc.cli._formula import parse_formula
from jaxmc.cli._sheet import Row, read_sheet
from jaxmc.contracts import American, Call, European, KnockIn, KnockOut, Put, Touch
from jaxmc.methods._choice import method_for
from jaxmc.models import BlackScholes

_REQUIRED = ("id", "style", "kind", "strike", "maturity", "spot", "rate", "vol")
_OPTIONAL = ("dividend_yield", "lower", "upper", "knock", "rebate")
_KINDS = {"call": Call, "put": Put, "c": Call, "p": Put}
_NUMBER = re.compile(r"[+-]?([0-9]+[.,]?[0-9]*|[.,][0-9]+)(e[+-]?[0-9]+)?", re.IGNORECASE)
_LARGEST_FRACTION = {"vol": 5.0, "rate": 1.0, "dividend_yield": 1.0}
"""From these sizes on, a number without a percent sign is more likely a percentage than a fraction."""


class Trade(NamedTuple):
    row: int
    id: str
    contract: Any
    model: BlackScholes


class _CellError(InputError):
    def __init__(self, column: str, problem: str) -> None:
        super().__init__(f"column {column}: {problem}")


class _Cells(NamedTuple):
    cells: dict[str, str]
    decimal_comma: bool

    def text(self, column: str) -> str:
        return self.cells.get(column, "").replace("\u2212", "-")

    def word(self, column: str, options: Any) -> str:
        word = self.text(column).lower()
        if word not in options:
            listed = " or ".join(option for option in options if len(option) > 1)
            raise _CellError(column, f"{self.text(column)!r} is not allowed here; write {listed}")
        return word

    def number(self, column: str, default: float | None = None) -> float:
        text = self.text(column)
        if not text:
            if default is None:
                raise _CellError(column, "the cell is empty; give a number")
            return default
        percent = text.endswith("%") and column in _LARGEST_FRACTION
        digits = text[:-1].rstrip() if percent else text
        if not _NUMBER.fullmatch(digits):
            raise _CellError(column, f"{text!r} is not a plain number; write one such as 0.25")
        if re.fullmatch(r"[+-]?[1-9][0-9]{0,2}" + ("[.,]" if self.decimal_comma else ",") + "[0-9]{3}", digits):
            raise _CellError(
                column, f"{text!r} may hold a thousands separator; drop it, or add a zero after the decimals"
            )
        value = float(digits.replace(",", "."))
        if not percent and abs(value) >= _LARGEST_FRACTION.get(column, float("nan")):
            raise _CellError(column, f"{text} would be {100 * value:g}%; write {value:g}% or {100 * value:g}%")
        return value / 100 if percent else value

    def barrier(self, column: str) -> Any:
        text = self.text(column)
        if not text or _NUMBER.fullmatch(text):
            return self.number(column) if text else None
        try:
            return parse_formula(text)
        except InputError as error:
            raise _CellError(column, str(error)) from None


def _contract(cells: _Cells) -> Any:
    style, maturity = cells.word("style", ("european", "american", "touch")), cells.number("maturity")
    barriers = {side: cells.barrier(side) for side in ("lower", "upper")}
    watched = any(barrier is not None for barrier in barriers.values())
    if style == "touch":
        cells.word("knock", ("", "in"))
        if not watched:
            raise _CellError("lower", "a touch needs a barrier; fill in lower or upper")
        return Touch(cells.number("rebate"), maturity, **barriers)
    payoff = _KINDS[cells.word("kind", _KINDS)](cells.number("strike"))
    option = European(payoff, maturity) if style == "european" else American(payoff, maturity)
    if watched:
        knock = KnockIn if cells.word("knock", ("in", "out")) == "in" else KnockOut
        return knock(option, rebate=cells.number("rebate", 0.0), **barriers)
    for column, given in (("knock", cells.text("knock")), ("rebate", cells.number("rebate", 0.0))):
        if given:
            raise _CellError(column, "it has no meaning without a barrier; fill in lower or upper, or empty this cell")
    return option


def _trade(row: Row, decimal_comma: bool) -> Trade:
    if row.stray:
        raise InputError(f"{row.stray[0]!r} is under no header; put quotes around a cell that holds the delimiter")
    cells = _Cells(row.cells, decimal_comma)
    if not cells.text("id"):
        raise _CellError("id", "the cell is empty; name the trade")
    try:
        contract = _contract(cells)
        spot, rate, vol = map(cells.number, ("spot", "rate", "vol"))
        model = BlackScholes(spot, rate, vol, cells.number("dividend_yield", 0.0))
        resolved = contract._resolved()
        enforce(resolved._curve_rules())
        method_for(resolved, model, None)
    except _CellError:
        raise
    except InputError as error:
        # The library's messages begin with the argument's name.
        argument = str(error).split()[0]
        raise _CellError({"amount": "rebate", "contract": "style"}.get(argument, argument), str(error)) from None
    return Trade(row.number, row.cells["id"], contract, model)


def read_book(data: bytes, notify: Callable[[str], None]) -> list[Trade]:
    """Raises one `InputError` with a line for every bad row."""
    sheet = read_sheet(data, _REQUIRED, _OPTIONAL, notify)
    decimal_comma = any(
        "," in text and _NUMBER.fullmatch(text.rstrip("% "))
        for row in sheet.rows
        for column, text in row.cells.items()
        if column in (*_REQUIRED[1:], *_OPTIONAL)
    )
    trades, faults = [], []
    for row in sheet.rows:
        try:
            trades.append(_trade(row, decimal_comma))
        except InputError as error:
            faults.append(f"row {row.number}{',' if isinstance(error, _CellError) else ':'} {error}")
    if faults or not trades:
        raise InputError("\n".join(faults) or "the book has a header but no rows")
    return trades
